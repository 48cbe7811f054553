"""Small control problems that a test can state in one line."""

from math import inf

from meanfield_cli import ControlProblem, solve

UNSTEERED = {"drift": lambda self, t, x, a: 0 * a}
AT_REST = {"T": inf, "initial": "stationary"}


def walkers(cost=None, ending=None, sigma=0.3, lives_in=None, methods=(), **fields):
    """Particles with dX = a dt + sigma dW pay a^2 / 2 + cost(t, x), and then ending(x)."""
    members = {
        "__module__": __name__,
        "drift": lambda self, t, x, a: a,
        "volatility": lambda self, t, x, a: sigma,
        "running_cost": lambda self, t, x, a: (a**2).sum(2) / 2 + (cost(t, x) if cost else 0),
    }
    if ending:
        members["terminal_cost"] = lambda self, x: ending(x) + 0 * x[..., 0]
    if lives_in:
        members["coordinates"] = lambda self: lives_in
    return type("Mine", (ControlProblem,), members | dict(methods))(**{"N": inf} | fields)


def on_grid(problem, **options):
    return solve(problem, **{"scheme": "grid", "goal": "nash", "accuracy": 1e-3} | options)


def assert_holds(solution, right):
    """The run is ok, and its error bar reaches the right value."""
    report = solution.report
    assert report.status == "ok", report.warnings
    assert abs(report.value - right) <= report.value_error
