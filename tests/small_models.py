"""Small control problems that a test can state in one line."""

from math import inf

from meanfield_cli import Check, ControlProblem, FastTraining, solve

UNSTEERED = {"drift": lambda self, t, x, a: 0 * a}
AT_REST = {"T": inf, "initial": "stationary"}
# With these settings a DeepSet solves `few_walkers` in a second or two.
QUICK = {
    "N_T": 6,
    "max_work": 0.01,
    "check": Check(particles=1500, steps=4),
    "train": FastTraining(clouds=100, pilots=1, level_budget=10_000),
    "listener": lambda event: None,
}


def walkers(cost=None, ending=None, sigma=0.3, lives_in=None, methods=(), **fields):
    """Return a problem with dX = a dt + sigma dW, cost a^2 / 2 + cost(t, x), then ending(x)."""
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


def few_walkers(running=lambda t, x: 0, terminal=lambda x: 0, **others):
    """Four `walkers` on a line, whose costs take the positions as [batch, N]."""
    costs = (lambda t, x: running(t, x[..., 0])), (lambda x: terminal(x[..., 0]))
    return walkers(*costs, **{"N": 4, "std0": 0.3} | others)


def on_grid(problem, **options):
    """Solve the problem on a grid, by default as a game and to an accuracy of 1e-3."""
    return solve(problem, **{"scheme": "grid", "goal": "nash", "accuracy": 1e-3} | options)


def assert_holds(solution, right):
    """Assert that the run's status is ok, and that its error bar covers the `right` value."""
    report = solution.report
    assert report.status == "ok", report.warnings
    assert abs(report.value - right) <= report.value_error
