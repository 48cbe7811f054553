"""Test that every solver either uses each member that a model declares, or refuses it by name."""

from math import inf

import pytest
import torch
from small_models import UNSTEERED, assert_holds, on_grid, walkers

from meanfield_cli import InputError, Line, Regime, solve

WALLS = {"x": Line(-5, 5)}
MOOD = {"mood": Regime((0, 1), [[0, 1], [1, 0]])}
UNUSABLE = [
    ("coordinates must be a method", {"coordinates": WALLS}),
    ("coordinates must be a method", {"coordinates": property(lambda self: WALLS)}),
    ("coordinates.. must return a dict", {"coordinates": lambda self: [Line(0, 1)]}),
    ("observables must be a method.*rename it", {"observables": lambda self, x: x}),
    ("exit_cost must be a method", {"exit_cost": 2.0}),
    ("nothing uses exit_cost", {"exit_cost": lambda self, t, x: 1.0}),
    ("nothing uses excess_demand", {"excess_demand": lambda self, t, x, a: {}}),
    (
        "nothing uses switching_rates",
        {"coordinates": lambda self: MOOD, "switching_rates": lambda self, t, x, a: {}},
    ),
    ("rename your own alive", {"alive": lambda self, x: x[..., 0] > 0}),
    ("controls must be a tuple of names.*rename it", {"controls": 3}),
    ("controls must be a tuple of names", {"controls": "speed"}),
    ("controls must be a tuple of names", {"controls": lambda self, x: x}),
    ("'x', which tables use for another column", {"controls": ("x",)}),
    ("'speed', which tables use for another column", {"controls": ("speed", "speed")}),
    ("control_size contradicts controls", {"controls": ("speed",), "control_size": 2}),
]


@pytest.mark.parametrize(("message", "methods"), UNUSABLE)
def test_a_member_that_no_solver_would_use_is_refused(message, methods):
    with pytest.raises(InputError, match=message):
        walkers(methods=methods)


def test_controls_sets_the_size_of_the_control_and_names_its_columns():
    methods = {"controls": ("left", "right"), "drift": lambda s, t, x, a: a[..., 1:] - a[..., :1]}
    solution = on_grid(walkers(ending=lambda x: -x[..., 0], methods=methods, std0=0.3))
    assert list(solution.law()) == ["x", "mass", "left", "right"]
    assert list(solution.paths().to_frame())[3:] == ["x", "left", "right", "cost"]
    means = solution.moments([0.5])[["left_mean", "right_mean"]].iloc[0]
    assert list(means) == pytest.approx([-1, 1], 1e-3)


def test_a_plain_number_is_a_cost():
    """From the middle of (0, 1), the mean of exp(-exit time) is 1 / cosh(1 / (sigma sqrt 2))."""
    methods = UNSTEERED | {"exit_cost": lambda self, t, x: 3}
    exits = {"x": Line(0, 1, walls="absorb")}
    problem = walkers(None, None, 0.5, exits, methods, x0=0.5, T=inf, discount=1.0)
    assert_holds(on_grid(problem), 3 / torch.tensor(2.0).double().sqrt().cosh().item())


@pytest.mark.parametrize(("lives_in", "N"), [(None, 20), (WALLS, 20), (WALLS, inf)])
def test_each_solver_checks_the_minimiser(lives_in, N):
    wrong = walkers(lives_in=lives_in, methods={"minimiser": lambda s, t, x, p, g: p}, N=N)
    with pytest.raises(InputError, match="minimiser does not minimise"):
        solve(wrong, listener=pytest.fail)


@pytest.mark.parametrize("lives_in", [None, WALLS])
def test_a_wall_does_not_hide_a_cut_gradient(lives_in):
    methods = {"running_cost": lambda self, t, x, a: (a.detach() ** 2 + x**2)[..., 0]}
    with pytest.raises(InputError, match="running_cost has a wrong derivative in a"):
        solve(walkers(lives_in=lives_in, methods=methods, N=20, std0=0.3), listener=pytest.fail)


@pytest.mark.parametrize("fields", [{"N": 10}, {"N": inf, "initial": "stationary"}])
def test_a_late_window_in_time_is_seen_without_an_end(fields):
    fields = fields | {"T": inf, "discount": 0.1}
    problem = walkers(lambda t, x: x[..., 0] ** 2 + (50 < t < 50.01), **fields)
    with pytest.raises(InputError, match="running_cost depends on t"):
        solve(problem, listener=pytest.fail)


def test_a_function_may_read_t_and_not_change():
    """The value of x^2 at rest is sigma^2 / sqrt(2)."""
    problem = walkers(lambda t, x: x[..., 0] ** 2 + 0 * t, T=inf, initial="stationary")
    assert_holds(on_grid(problem), 0.09 / 2**0.5)


@pytest.mark.parametrize(
    ("operation", "cost"),
    [
        ("amax", lambda x: x.amax(1)),
        ("cov", lambda x: torch.stack([cloud.T.cov() for cloud in x])[:, None]),
        ("norm", lambda x: x.norm(dim=1) / x.shape[1] ** 0.5),
        ("the maximum", lambda x: x.sort(1).values[:, -1]),
        ("the maximum", lambda x: x[..., 0].sort().values[..., :1]),
        ("the maximum", lambda x: x.quantile(1.0, 1)),
        ("an operation", lambda x: x.log_softmax(1)[..., 0]),
    ],
)
def test_a_grid_refuses_an_unweighted_reduction_however_small_its_term(operation, cost):
    problem = walkers(None, lambda x: 10 * x.mean(1) + 1e-5 * cost(x), std0=0.3)
    with pytest.raises(InputError, match=f"terminal_cost reads the law through \\w*{operation}"):
        on_grid(problem, listener=pytest.fail)
