"""Test that mistakes in a user's model are corrected or reported before any training."""

import inspect
import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
import torch
from grid import GridModel, solve_on_grid
from hypothesis import given
from hypothesis import strategies as st
from models import CASES
from random_models import mean, on_particles, random_model
from support import GLANCE, relative

from meanfield_cli import (
    Check,
    ControlProblem,
    FastTraining,
    InputError,
    Rng,
    Scheme,
    SemilinearPDE,
    Settings,
    UnusedName,
    solve,
)
from meanfield_cli.kinds import SCHEMES
from meanfield_cli.model.checks.slopes import check_slopes
from meanfield_cli.model.discontinuities import with_jump_slopes
from meanfield_cli.problems.basket import Basket
from meanfield_cli.problems.different_rates import DifferentRates
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.toy import Toy
from meanfield_cli.settings import GOALS
from meanfield_cli.solver import preflight
from meanfield_cli.solvers.backward import grid_limit
from meanfield_cli.solvers.backward.survey import surveyed

QUICK = {
    "train": FastTraining(clouds=96, pilots=2, level_budget=200_000),
    "check": GLANCE,
    "max_work": 0.01,
}


class Heat(SemilinearPDE):
    def volatility(self, t, x):
        return 1.0

    def terminal(self, x):
        return x.sum(2).square().mean(1)


class Steering(ControlProblem):
    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.5

    def running_cost(self, t, x, a):
        return a.square().sum(2) / 2

    def terminal_cost(self, x):
        return x.square().sum(2) / 2


def changed(base, **methods):
    return type("Mine", (base,), {"__module__": __name__, **methods})


def traits_of(problem):
    preflight(problem, Settings())
    rng = Rng(0)
    return surveyed(problem, Settings(), rng).traits


def through_numpy(function, x):
    return torch.from_numpy(function(x.detach().numpy()))


def in_place(self, x):
    gain = x.exp()
    gain -= 1
    return gain.mean((1, 2))


def root_under_where(self, x):
    root = x.sqrt()
    return torch.where(x > 0, root, 0.0).mean((1, 2))


class Slip(NamedTuple):
    """A faulty `method` that replaces the one called `name`, and the refusal that it must get.

    `harmless` maps each scheme, or pair of a scheme and a goal, that need not refuse it to the
    reason. That solver must give the same answer with the `sound` method, whose values are equal.
    """

    base: type
    name: str
    method: Callable
    message: str
    harmless: dict | None = None
    sound: Callable | None = None

    def why_harmless(self, scheme, goal):
        reasons = self.harmless or {}
        return reasons.get(scheme) or reasons.get((scheme, goal))


# These are the schemes and goals that take the sound model of each class.
PDE_SOLVERS = [(s, "optimum") for s in ("dbdp", "second_order", "semi_lagrangian", "deep_bsde")]
SOLVERS = {
    Heat: PDE_SOLVERS,
    Steering: [
        *PDE_SOLVERS,
        ("global_policy", "optimum"),
        ("semi_lagrangian", "nash"),
        *product(("galerkin", "grid"), GOALS),
    ],
}
NO_SLOPE_IN_A = {"grid": "it finds the best control from values alone, by fitting parabolas"}
NO_SLOPE_IN_X = {
    "grid": "it takes differences between nodes, and differentiates only in their weights",
    "galerkin": "it takes differences in the state, and differentiates only in the control",
}
SLIPS = {
    "drift in NumPy": Slip(
        Steering, "drift", lambda s, t, x, a: torch.tensor(a.numpy()), "Use torch functions"
    ),
    "drift cut from a": Slip(
        Steering,
        "drift",
        lambda s, t, x, a: through_numpy(lambda a: 2 * a, a),
        "derivative in a",
        NO_SLOPE_IN_A,
        lambda s, t, x, a: 2 * a,
    ),
    "drift cut from x": Slip(
        Steering,
        "drift",
        lambda s, t, x, a: a - x.detach().mean(1, True),
        "derivative in x",
        NO_SLOPE_IN_X,
        lambda s, t, x, a: a - x.mean(1, True),
    ),
    "volatility cut from a": Slip(
        Steering,
        "volatility",
        lambda s, t, x, a: 1 + a.detach() / 9,
        "derivative in a",
        NO_SLOPE_IN_A,
        lambda s, t, x, a: 1 + a / 9,
    ),
    "cost cut from a": Slip(
        Steering,
        "running_cost",
        lambda s, t, x, a: (a.detach() ** 2)[..., 0],
        "derivative in a",
        NO_SLOPE_IN_A,
        lambda s, t, x, a: (a**2)[..., 0],
    ),
    "cost cut from x late": Slip(
        Steering,
        "running_cost",
        lambda s, t, x, a: (a * a + (t > 0.6) * through_numpy(np.cos, x))[..., 0],
        "derivative in x",
        NO_SLOPE_IN_X,
        lambda s, t, x, a: (a * a + (t > 0.6) * x.cos())[..., 0],
    ),
    "cost cut from the law": Slip(
        Steering,
        "running_cost",
        lambda s, t, x, a: (a * a + (x - x.mean(1, True).detach() / 2) ** 2)[..., 0],
        "derivative in (x|the law)",
        {
            "galerkin": NO_SLOPE_IN_X["galerkin"],
            ("grid", "nash"): "players take the law as given, so nothing is differentiated in it",
        },
        lambda s, t, x, a: (a * a + (x - x.mean(1, True) / 2) ** 2)[..., 0],
    ),
    "cost with a NaN slope": Slip(
        Steering,
        "running_cost",
        lambda s, t, x, a: a.square().sum(2) ** 0.75,
        "gradient in a is NaN",
        NO_SLOPE_IN_A,
        lambda s, t, x, a: a[..., 0].abs() ** 1.5,
    ),
    "terminal cost cut from x": Slip(
        Steering,
        "terminal_cost",
        lambda s, x: through_numpy(np.square, x).sum(2) / 2,
        "derivative in x",
        NO_SLOPE_IN_X,
        Steering.terminal_cost,
    ),
    "terminal cost in place": Slip(
        Steering, "terminal_cost", lambda s, x: x.sub_(1).square().sum(2), "in place"
    ),
    "generator cut from y": Slip(
        Heat, "generator", lambda s, t, x, y, z: through_numpy(np.sin, y), "derivative in y"
    ),
    "generator cut from z": Slip(
        Heat, "generator", lambda s, t, x, y, z: z.detach().sum((1, 2)), "derivative in z"
    ),
    "terminal in single precision": Slip(
        Heat,
        "terminal",
        lambda s, x: through_numpy(lambda x: np.cos(x.astype("float32")), x).to(x).sum((1, 2)),
        "derivative in x",
    ),
    "common noise cut from x": Slip(
        Heat, "common_volatility", lambda s, t, x: x.detach().cos(), "derivative in x"
    ),
    "terminal with a NaN slope": Slip(
        Heat, "terminal", lambda s, x: ((x - x.mT) ** 2).sqrt().mean((1, 2)), "is NaN"
    ),
    "terminal in place": Slip(Heat, "terminal", lambda s, x: x.sub_(1).mean((1, 2)), "in place"),
    "wrong shape": Slip(Steering, "running_cost", lambda s, t, x, a: a * a, "returned shape"),
    "not symmetric": Slip(Steering, "drift", lambda s, t, x, a: a + x.cumsum(1), "not symmetric"),
    "mixed clouds": Slip(
        Steering, "terminal_cost", lambda s, x: (x - x.mean()).square().sum(2), "mixes the clouds"
    ),
    "not finite": Slip(Steering, "terminal_cost", lambda s, x: x.log().sum(2), "not finite"),
    "exception": Slip(Steering, "terminal_cost", lambda s, x: 1 / 0, "raised ZeroDivisionError"),
    "free control": Slip(
        Steering, "running_cost", lambda s, t, x, a: 0 * a[..., 0], "control unbounded"
    ),
    "wrong minimiser": Slip(Steering, "minimiser", lambda s, t, x, p, g: p, "does not minimise"),
}


def slips_and_solvers(harmless):
    """Return the cases of each slip under each solver that it is `harmless` to, or is not."""
    return [
        pytest.param(slip, scheme, goal, id=f"{label}-{scheme}-{goal}")
        for label, slip in SLIPS.items()
        for scheme, goal in SOLVERS[slip.base]
        if bool(slip.why_harmless(scheme, goal)) == harmless
    ]


def checked(kind, scheme, goal):
    preflight(kind(N=math.inf if scheme == "grid" else 10), Settings(scheme=scheme, goal=goal))


@pytest.mark.parametrize("base", SOLVERS)
@pytest.mark.parametrize(("scheme", "goal"), list(product(SCHEMES, GOALS)))
def test_the_slips_are_tried_on_every_solver_that_takes_the_sound_model(base, scheme, goal):
    with nullcontext() if (scheme, goal) in SOLVERS[base] else pytest.raises(InputError):
        checked(base, scheme, goal)


@pytest.mark.parametrize(("slip", "scheme", "goal"), slips_and_solvers(harmless=False))
def test_each_solver_names_a_slip_with_its_file(slip, scheme, goal):
    wanted = f"Mine: {slip.name} .*{slip.message}.*test_slips.py, line"
    with pytest.raises(InputError, match=wanted) as error:
        checked(changed(slip.base, **{slip.name: slip.method}), scheme, goal)
    assert "N_T" not in str(error.value) and "detach().numpy" not in str(error.value)


@pytest.mark.slow
@pytest.mark.parametrize(("slip", "scheme", "goal"), slips_and_solvers(harmless=True))
def test_a_solver_that_never_takes_a_derivative_is_not_misled_by_a_wrong_one(
    monkeypatch, slip, scheme, goal
):
    """Both solves are as coarse as can be, since they need only agree with each other."""
    # A grid that refuses the slip would give a start to only one of the two solves.
    monkeypatch.setattr(grid_limit, "limit_refusals", lambda *_: ["no start"])
    if scheme == "grid":
        N, options = math.inf, {"scheme": Scheme(name=scheme, nodes=33), "N_T": 8}
    else:
        train, check = FastTraining(clouds=24, pilots=0), Check(particles=50, steps=2)
        N, options = 2, {"scheme": scheme, "N_T": 2, "train": train, "check": check}

    def value(method):
        problem = changed(slip.base, **{slip.name: method})(N=N, std0=0.3)
        return solve(problem, goal=goal, max_work=0.01, **options).report.value

    # A volatility that is seen to be controlled has another nominal control, and so another mesh.
    tolerance = 1e-3 if slip.name == "volatility" else 1e-6
    reason = slip.why_harmless(scheme, goal)
    assert value(slip.method) == pytest.approx(value(slip.sound), rel=tolerance), reason


@pytest.mark.parametrize("N", [2, 4, 5])
def test_a_function_of_one_particle_is_refused_under_every_seed(N):
    """A random order of a few particles often leaves one of them in its place."""
    problem = changed(Heat, terminal=lambda self, x: x[:, 0, 0])(N=N)
    for seed in range(12):
        with pytest.raises(InputError, match="terminal is not symmetric"):
            preflight(problem, Settings(seed=seed))


@pytest.mark.parametrize(("method", "cause"), [(in_place, "in place"), (root_under_where, "NaN")])
def test_the_line_that_breaks_a_gradient_is_named(method, cause):
    line = inspect.getsourcelines(method)[1] + 1
    with pytest.raises(InputError, match=rf"{cause}.*line {line}\)"):
        solve(changed(Heat, terminal=method)(N=10), listener=pytest.fail)


@pytest.mark.slow
def test_a_nan_gradient_that_only_training_meets_is_not_blamed_on_the_step():
    def generator(self, t, x, y, z):
        return torch.where(x > 0, x.sqrt(), 0.0).mean((1, 2)) if t == 0.5 else 0 * y

    with pytest.raises(InputError, match="generator is finite, but its gradient in x is NaN"):
        solve(changed(Heat, generator=generator)(N=10), N_T=4, scheme="dbdp", **QUICK)


@pytest.mark.parametrize(
    "problem",
    [
        *(case.problem for case in CASES.values()),
        *(on_particles(random_model(seed)[1], N=100) for seed in range(12)),
        *(Toy(), MeanVariance(), DifferentRates(), Basket()),
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_kinks_ranks_and_steep_slopes_are_neither_slips_nor_jumps(problem):
    traits = traits_of(problem)
    assert not (traits.jumps or traits.running_jumps or traits.control_jumps)


@pytest.mark.parametrize("seed", range(3))
def test_particles_that_tie_in_a_sort_are_not_a_broken_gradient(seed):
    problem = changed(Heat, terminal=lambda self, x: x.sort(1).values[:, -20:].mean((1, 2)))(N=100)
    rng = Rng(seed)
    check_slopes(problem, [(0.5, rng.normal(15, 100, 1).double().clamp_min(1.5))], rng)
    cut = changed(Heat, terminal=lambda self, x: x.detach().sort(1).values[:, -20:].mean((1, 2)))
    with pytest.raises(InputError, match="wrong derivative"):
        check_slopes(cut(N=100), [(0.5, rng.normal(15, 100, 1).double())], rng)


class Undecorated(Heat):
    T: float = 2.0
    x0: float = 1.0
    size: float = 0.5
    weights: list = field(default_factory=list)
    later: float


@dataclass(kw_only=True)
class Unannotated(Heat):
    T = 2.0
    x0 = 1.0
    size = 0.5


class Neither(Heat):
    T, x0, size = 2.0, 1.0, 0.5


@dataclass(kw_only=True)
class Child(Neither):
    other: float = 3.0


@pytest.mark.parametrize("kind", [Undecorated, Unannotated, Neither, Child])
def test_class_attributes_are_parameters_however_they_are_written(kind):
    assert (kind().T, kind().x0, kind().size) == (2, 1, 0.5)
    other = replace(kind(T=3, size=4), N=7)
    assert (other.T, other.x0, other.size, other.N) == (3, 1, 4, 7)


def test_arrays_methods_and_later_changes_as_class_attributes():
    kind = changed(Heat, d=2, x0=np.array([1.0, 2.0]), size=1)
    kind.size = 2
    assert (kind().x0, kind().size) == ((1.0, 2.0), 2)
    own = changed(Heat, initial=lambda self, rng, shape: self.T + 0 * rng.normal(*shape))(T=5)
    assert own.sample_initial(Rng(0), 2).eq(5).all()


@pytest.mark.parametrize("wrapper", [property, cached_property])
def test_a_property_may_replace_a_constant(wrapper):
    assert changed(Neither, size=wrapper(lambda self: 3 * self.T))().size == 6


def test_a_class_with_its_own_init_keeps_it():
    class Own(Heat):
        size = 1.0

        def __init__(self, size, **others):
            super().__init__(**others)
            self.size = size

    assert (Own(3, N=5).size, Own(3, N=5).N) == (3, 5)
    with pytest.raises(InputError, match=r"pass T to super\(\)"):
        changed(Own, T=2.0)(3)


@pytest.mark.parametrize(
    ("base", "name", "meant"),
    [
        (Heat, "generater", "generator"),
        (Heat, "Drift", "drift"),
        (Heat, "driver", "generator"),
        (Heat, "common_volatilty", "common_volatility"),
        (Steering, "control_bound", "control_bounds"),
        (Steering, "discont", "discount"),
        (Steering, "X0", "x0"),
    ],
)
def test_a_misspelt_name_gets_the_nearest_valid_one(base, name, meant):
    value = (lambda self: None) if callable(getattr(base, meant)) else 0.5
    with pytest.raises(InputError, match=f"nothing uses {name}. Did you mean '{meant}'"):
        preflight(changed(base, **{name: value})(), Settings())


def test_a_helper_is_no_misspelling_and_an_optional_name_only_warns():
    class Helped(Heat):
        def drifts(self, x):
            return x

        def terminal(self, x):
            return self.drifts(x).mean((1, 2))

    with warnings.catch_warnings(action="error"):
        preflight(Helped(), Settings())
    with pytest.warns(UnusedName, match="minimiser"):
        preflight(changed(Steering, minimizer=lambda self: None)(), Settings())


@pytest.mark.parametrize(
    ("problem", "right"),
    [
        (Heat(N=np.int64(10), d=2, x0=np.array([1.0, 2.0]), T=np.array(1.0)), 11),
        (changed(Heat, volatility=lambda s, t, x: np.array(1 + t))(N=10, x0=np.float32(0)), 7 / 3),
        (changed(Heat, volatility=lambda s, t, x: np.array([[1, 0], [0.8, 0.6]]))(N=2, d=2), 3.6),
    ],
)
@pytest.mark.slow
def test_numpy_numbers_and_one_matrix_for_all_particles(problem, right):
    assert solve(problem, N_T=np.int64(4), **QUICK).report.raw_value == pytest.approx(right, 0.03)


@pytest.mark.slow
def test_a_drift_that_sets_in_late():
    late = changed(
        Heat,
        terminal=lambda s, x: 1 + x.mean((1, 2)),
        generator=lambda s, t, x, y, z: z.sum((1, 2)) if t > 0.5 else 0 * y,
    )
    report = solve(late(N=10), N_T=20, scheme="second_order", **QUICK).report
    assert report.traits["steerable"] and report.raw_value == pytest.approx(1.5, abs=0.03)


@pytest.mark.slow
def test_proportional_noise_under_a_control_that_crosses_zero():
    crossing = changed(
        Steering,
        volatility=lambda s, t, x, a: 0.2 * x,
        terminal_cost=lambda s, x: 2 * (x + 1).square().sum(2),
    )
    report = solve(crossing(N=50, x0=1.0), N_T=10, **QUICK).report
    assert not report.traits["logarithmic"] and report.raw_value == pytest.approx(1.60666, 0.003)


@pytest.mark.parametrize(("edge", "target"), [(0.0, None), (5.0, 8.0)], ids=["near", "far"])
@pytest.mark.slow
def test_a_running_cost_that_jumps(edge, target):
    """The far zone is out of the forward process's reach."""

    def zone(x, mass):
        # A grid's point on the edge stands for a cell that is half inside.
        step = (
            ((x[:, 0] - edge) / (x[1, 0] - x[0, 0]) + 0.5).clamp(0, 1)
            if x.ndim == 2
            else x[..., 0] > edge
        )
        return 2 * mean(step.to(x), mass)

    def end(x, mass):
        return mean(0 * x[..., 0] if target is None else 2 * (x[..., 0] - target) ** 2, mass)

    model = GridModel(0.7, 1.0, (0.0,), 0.2, zone, end)
    problem = changed(
        Steering,
        volatility=lambda s, t, x, a: 0.7,
        running_cost=lambda s, t, x, a: (a * a / 2 + 2 * (x > edge))[..., 0],
        terminal_cost=lambda s, x: end(x[..., None, :], 1.0),
    )(N=100, std0=0.2)
    solution, grid = solve(problem, N_T=16, **QUICK), solve_on_grid(model)
    cloud, best = grid.halfway(100)
    assert solution.report.traits["running_jumps"] and solution.problem == problem
    assert solution.report.value == pytest.approx(grid.value, rel=0.05 if target is None else 0.005)
    assert relative(solution.control(0.5, cloud), best) < (0.15 if target is None else 0.02)


@given(st.floats(-1, 1), st.booleans())
def test_a_jump_gets_its_mean_slope_and_keeps_its_values(edge, shared):
    problem = changed(Heat, drift=lambda s, t, x: x.sin() + 3 * (x > edge))(N=4)
    sloped = with_jump_slopes(problem, {"drift": shared}, torch.ones(1))
    x = Rng(0).normal(40_000, 4, 1).requires_grad_()
    drift = sloped.drift(0, x)
    (slope,) = torch.autograd.grad(drift.sum(), x)
    density = math.exp(-(edge**2) / 2) / math.sqrt(2 * math.pi)
    assert drift.equal(problem.drift(0, x))
    assert float(slope.mean()) == pytest.approx(math.exp(-0.5) + 3 * density, rel=0.05)


@pytest.mark.slow
def test_a_fixed_cost_of_acting_is_not_ok():
    fixed = changed(Steering, running_cost=lambda s, t, x, a: (a * a + 0.1 * (a != 0))[..., 0])
    report = solve(fixed(N=10, x0=1), N_T=2, **QUICK).report
    assert any("define minimiser" in warning for warning in report.warnings)


def test_each_trait_is_measured():
    small_jump = changed(Heat, terminal=lambda s, x: (x * x + 0.05 * (x > 0.3)).mean((1, 2)))
    for problem, wanted in [
        (Heat(N=50), {"linear"}),
        (small_jump(N=50), {"linear", "jumps"}),
        (Steering(), {"steerable"}),
        (Steering(N=5), {"steerable", "few_directions"}),
        (Basket(N=5), {"logarithmic", "extremal", "linear", "few_directions"}),
        (CASES["merton"].problem, {"logarithmic", "steerable"}),
        (CASES["steep_burgers"].problem, {"steerable", "few_directions", "uneven_growth"}),
    ]:
        assert {name for name, value in vars(traits_of(problem)).items() if value is True} == wanted
    assert traits_of(Toy()).reach < 0.2 and traits_of(Steering()).reach == 1


def test_a_class_overrides_a_trait():
    assert not traits_of(changed(Basket, traits={"logarithmic": False})(N=5)).logarithmic
    assert traits_of(changed(Heat, traits={"running_jumps": True})()).running_jumps
    with pytest.raises(InputError, match="Did you mean 'jumps'"):
        traits_of(changed(Heat, traits={"jump": True})())
