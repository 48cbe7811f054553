"""Test problems that users write themselves, including the documented examples."""

import importlib.util
import math
import shutil
import sys
from dataclasses import dataclass

import pytest
import torch
from support import BRIEF, LIGHT, ROOT, SOLVED, finish

from meanfield_cli import (
    ControlProblem,
    FullyNonlinearPDE,
    InputError,
    Net,
    SemilinearPDE,
    SolveError,
    solve,
)
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.minimise import minimise
from meanfield_cli.problems.mean_variance import MeanVariance
from meanfield_cli.problems.systemic import Systemic


def example(name):
    spec = importlib.util.spec_from_file_location(f"example_{name}", ROOT / f"examples/{name}.py")
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return getattr(module, name.title())


@dataclass(kw_only=True)
class Heat(SemilinearPDE):
    N: int = 4

    def volatility(self, t, x):
        return 1.0

    def terminal(self, x):
        return x.square().mean((1, 2))


@dataclass(kw_only=True)
class Steering(ControlProblem):
    N: int = 4

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 1.0

    def running_cost(self, t, x, a):
        return a.square().sum(2) / 2

    def terminal_cost(self, x):
        return x.square().sum(2)


def changed(base, **methods):
    return type("Mine", (base,), methods)


def test_the_documented_examples_are_the_files():
    page = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for path in [*(ROOT / "examples").glob("*.py"), *(ROOT / "examples/problem").glob("*.yaml")]:
        assert path.read_text() in page, path


@pytest.mark.slow
def test_the_semilinear_example_is_logistic_growth_of_a_gaussian_mean():
    problem = example("fisher")(N=300, std0=0.5)
    report = solve(problem, N_T=8, scheme="second_order", **SOLVED).report
    variance = 0.25 * math.exp(-2) + 0.25 * (1 - math.exp(-2)) / 2
    start = 0.5 / math.sqrt(1 + 2 * variance)
    assert report.raw_value == pytest.approx(1 / (1 + (1 / start - 1) / math.e), rel=0.01)


@pytest.mark.slow
def test_the_control_example_respects_its_bounds_and_agrees_with_its_own_cost():
    problem = example("herding")(N=8, std0=0.3)
    options = {"scheme": "second_order", "derivative": "shared", "net": Net(phi=(48,))}
    solution = solve(problem, N_T=6, **options, **LIGHT)
    assert solution.report.policy_cost.mean == pytest.approx(solution.report.value, rel=0.03)
    control = solution.control(0.0, problem.sample_initial(Rng(0), 20))
    assert control.max() == pytest.approx(0.8) and control.min() >= -0.8


@pytest.mark.parametrize("name", ["fisher", "herding"])
@pytest.mark.slow
def test_the_examples_run_from_a_folder_and_load_from_another(work, name, monkeypatch):
    shutil.copytree(ROOT / "examples", work.path / "mine")
    words = [f"problem={name}", "N=3", "N_T=2", "net.phi=[12]", "problem.T=0.2", *BRIEF]
    work.ok("--config-dir", "mine", *words, "hydra.run.dir=run")
    assert work.result("run")["reference"] is None
    (work.path / "cloud.csv").write_text(
        "0.1,0.2\n0.2,0.1\n0,0.1\n" if name == "herding" else "0.1\n0.2\n-0.3\n"
    )
    monkeypatch.chdir(work.path / "outputs")
    assert finish(work.start("eval", "../run", "../cloud.csv")).code == 0


@pytest.mark.slow
def test_a_control_that_moves_the_law_far_from_where_it_starts():
    far = changed(
        Steering,
        volatility=lambda self, t, x, a: 20.0,
        terminal_cost=lambda self, x: (x - 1300).square().sum(2),
    )
    report = solve(far(N=100, x0=1000), N_T=12, scheme="second_order", **SOLVED).report
    assert report.raw_value == pytest.approx(300**2 / 3 + 200 * math.log(3), rel=0.01)


@pytest.mark.slow
def test_a_discount_and_no_terminal_cost():
    idle = changed(
        Steering,
        terminal_cost=ControlProblem.terminal_cost,
        running_cost=lambda self, t, x, a: 1 + a.square().sum(2),
    )
    report = solve(idle(discount=0.5), N_T=8, scheme="second_order", **LIGHT).report
    assert report.raw_value == pytest.approx(2 * (1 - math.exp(-0.5)), rel=1e-3)
    assert report.policy_cost.mean == pytest.approx(report.value, rel=1e-3)


@pytest.mark.slow
def test_a_fully_nonlinear_generator_can_use_hessian_products():
    """A common noise that the forward process lacks, put back through H."""

    class Common(FullyNonlinearPDE):
        def volatility(self, t, x):
            return 1.0

        def generator(self, t, x, y, z, hessian):
            return 0.09 / 2 * hessian.times(torch.ones_like(x)).sum((1, 2))

        def terminal(self, x):
            return x.mean((1, 2)) ** 2

    assert solve(Common(N=5), N_T=5, **SOLVED).report.raw_value == pytest.approx(
        1 / 5 + 0.09, rel=0.01
    )


@pytest.mark.slow
def test_a_full_matrix_of_noise_loadings():
    def common(self, t, x):
        return (torch.eye(4) + 0.5).to(x)[None, :, None, :]

    problem = changed(Heat, common_volatility=common)()
    assert solve(problem, N_T=3, **SOLVED).report.raw_value == pytest.approx(
        1 + 1.5**2 + 0.75, rel=0.03
    )


def test_the_numerical_minimiser_finds_the_known_one():
    rng, unknown = Rng(0), changed(Systemic, minimiser=ControlProblem.minimiser)(N=6)
    x, p = rng.normal(2, 3, 6, 1)
    known = Systemic(N=6).feedback(0, x, p, None)
    torch.testing.assert_close(unknown.feedback(0, x, p, None), known)
    gamma = 1 + rng.uniform(3, 6, 1, 1)
    holding = -0.15 / 0.35**2 * p / gamma[..., 0]
    torch.testing.assert_close(MeanVariance(N=6).feedback(0, x, p, gamma), holding)


def test_the_minimiser_handles_bounds_coupling_and_kinks():
    p = 2 * Rng(0).normal(4, 50, 2)
    box, zero = (p.new_full((2,), -1), p.new_ones(2)), torch.zeros_like(p)
    torch.testing.assert_close(minimise(lambda a: (a * p).sum(-1), zero, box), -p.sign())
    sparse = minimise(lambda a: (a * p + a.abs() + a * a / 2).sum(-1), zero[..., :1], None)
    shrunk = -(p.sum(-1, keepdim=True).sign() * (p.sum(-1, keepdim=True).abs() - 2).relu()) / 2
    torch.testing.assert_close(sparse, shrunk)

    def coupled(a):
        return (a * p + a * a).sum(-1) + 1.5 * a[..., 0] * a[..., 1]

    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 41).double()] * 2)
    assert (
        coupled(minimise(coupled, zero, box)) <= coupled(grid[:, None, None]).amin(0) + 1e-9
    ).all()


@pytest.mark.parametrize(
    ("base", "methods", "message"),
    [
        (Heat, {"terminal": lambda s, x: x[:, 0, 0]}, "terminal is not symmetric"),
        (Heat, {"terminal": lambda s, x: x.mean(1)}, r"terminal returned shape \[3, 1\]"),
        (
            Heat,
            {"terminal": lambda s, x: x.log().mean((1, 2))},
            "terminal gives values that are not finite",
        ),
        (
            Heat,
            {"terminal": lambda s, x: (x - x.mean()).square().mean((1, 2))},
            "terminal mixes the clouds",
        ),
        (Heat, {"terminal": lambda s, x: x.numpy().mean((1, 2))}, "terminal raised RuntimeError"),
        (Heat, {"generator": lambda s, t, x, y, z: z[:, 0, 0]}, "generator is not symmetric"),
        (Heat, {"drift": lambda s, t, x: x.cumsum(1)}, "drift is not symmetric"),
        (Heat, {"drift": lambda s, t, x: x[..., 0]}, "drift returned shape"),
        (Heat, {"volatility": SemilinearPDE.volatility}, "volatility is not defined"),
        (
            Heat,
            {"common_volatility": lambda s, t, x: 1 + x[:, :1]},
            "common_volatility is not symmetric",
        ),
        (Steering, {"running_cost": lambda s, t, x, a: a * a}, "running_cost returned shape"),
        (Steering, {"running_cost": ControlProblem.running_cost}, "control unbounded"),
        (Steering, {"terminal_cost": lambda s, x: 1 / 0}, "terminal_cost raised ZeroDivisionError"),
        (Steering, {"minimiser": lambda s, t, x, p, gamma: p}, "minimiser does not minimise"),
    ],
)
def test_a_faulty_function_is_named_before_training(base, methods, message):
    with pytest.raises(InputError, match=f"Mine: .*{message}"):
        solve(changed(base, **methods)(), listener=pytest.fail)


@pytest.mark.slow
def test_values_that_stop_being_finite_name_their_step():
    def generator(self, t, x, y, z):
        return y * (math.nan if 0.45 < t < 0.55 else 0.0)

    with pytest.raises(SolveError, match=r"time step 2 \(t = 0.5\).*not finite"):
        solve(changed(Heat, generator=generator)(), N_T=4, scheme="dbdp", **SOLVED)
