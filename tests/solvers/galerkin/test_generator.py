"""Test the Galerkin solver's generator against autograd and against explicit sums over jumps."""

from math import inf

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian
from worlds import Corridor

from meanfield_cli import Circle, ControlProblem, Line, Regime, Rng, density
from meanfield_cli.model import laws
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.numerics.simulation.walls import confined
from meanfield_cli.solvers.galerkin import moves
from meanfield_cli.solvers.galerkin.controls import ControlChoice
from meanfield_cli.solvers.galerkin.network import OwnCosts
from meanfield_cli.solvers.galerkin.placement import basis_for_clouds
from meanfield_cli.solvers.galerkin.probes import some_states
from meanfield_cli.solvers.galerkin.stage import TimeSlice

SIGMA = torch.tensor([[0.3, 0.1, 0], [0.2, 0.4, 0], [0, 0, 0.5]], dtype=torch.float64)
LOADING = torch.tensor([[0.3, 0.0], [0.1, 0.2], [0.0, 0.4]], dtype=torch.float64)


class Diffusing(ControlProblem):
    std0, x0 = 0.5, 0.5

    def coordinates(self):
        return {"place": Line(), "angle": Circle(-3, 3), "weather": Line(common=True)}

    def drift(self, t, x, a):
        return torch.cat([a + x[..., :2].mean(1, True), -x[..., 2:]], 2)

    def volatility(self, t, x, a):
        return SIGMA

    def common_volatility(self, t, x, a):
        return torch.cat([1 + a, torch.ones_like(a[..., :1])], 2)[..., None] * LOADING

    def running_cost(self, t, x, a):
        return 20 * a.square().sum(2)


class Jumping(ControlProblem):
    def coordinates(self):
        return {"mood": Regime((0, 1, 3)), "times": Regime((1, 2), [[0, 0.3], [0.7, 0]], True)}

    def control_bounds(self):
        return 0.0, 1.0

    def switching_rates(self, t, x, a):
        return {"mood": (a + a.mean(1, True)) * x[..., 1:] + x.new_tensor([0.1, 0.2, 0.3])}

    def running_cost(self, t, x, a):
        return 5 * (a[..., 0] - 0.5) ** 2


def staged(problem, seed=0):
    """A stage under a network with random weights, and some controls."""
    rng = Rng(seed)
    clouds = some_states(problem, rng, 400)
    low, high = clouds.flatten(0, 1).aminmax(dim=0)
    box = torch.stack([low - 1, high + 1])
    box[:, 1] = torch.tensor([-3, 3])
    basis = basis_for_clouds(problem, clouds, box, 0)
    weights = 0.01 * rng.normal(basis.unknowns)
    network = OwnCosts(basis, weights, torch.zeros(2, problem.control_size).double())
    x = clouds[:1]
    a = 0.5 * rng.uniform(1, problem.N, problem.control_size)
    return TimeSlice(problem, problem.N, network, 0.0, x), a


@pytest.fixture
def short_moves(monkeypatch):
    monkeypatch.setattr(moves, "LENGTH", 1e-3)


def derivatives(stage, whose):
    """In the own coordinates of all, and then the common one."""
    N = stage.x.shape[1]

    def value(y):
        x = torch.cat([y[:-1].view(N, 2), y[-1].expand(N, 1)], 1)
        return stage.network.values(x[None])[0, whose].sum()

    y = torch.cat([stage.x[0, :, :2].flatten(), stage.x[0, :1, 2]])
    first, second = jacobian(value, y), []
    for step in 1e-5 * torch.eye(len(y)).double():
        second.append((jacobian(value, y + step) - jacobian(value, y - step)) / 2e-5)
    return first, torch.stack(second)


def flat(values):
    return torch.cat([values[0, :, :2].flatten(0, 1), values[0, :1, 2]])


def test_the_generator_of_a_diffusion_is_itos(short_moves):
    stage, a = staged(Diffusing(N=3))
    now = stage.coefficients(a, paid=True)
    own = torch.block_diag(*[SIGMA[:2, :2]] * 3, SIGMA[2:, 2:])
    spread = own @ own.T + flat(now.common) @ flat(now.common).T
    found = stage.residuals(stage.generator(a)) - now.cost
    for i in range(3):
        first, second = derivatives(stage, i)
        right = flat(now.drift) @ first + (spread * second).sum() / 2
        assert found[0, i].item() == pytest.approx(right.item(), rel=2e-3)


@pytest.mark.parametrize("planner", [False, True])
def test_the_slopes_of_a_hamiltonian_are_those_of_the_value(short_moves, planner):
    stage, a = staged(Diffusing(N=3))
    first, second = derivatives(stage, slice(None) if planner else 0)
    slopes, others = stage.slopes(planner), flat(stage.coefficients(a).common)[2:]
    close = {"rtol": 1e-2, "atol": 1e-4}
    torch.testing.assert_close(slopes.gradient[0, 0, :2], first[:2], **close)
    torch.testing.assert_close(slopes.hessian[0, 0, :2, :2], second[:2, :2], **close)
    found = stage.with_others(planner, a)[0, 0, :2]
    torch.testing.assert_close(found, second[:2, 2:] @ others, **close)


def summed_jumps(stage, a):
    """[N]: f + L V, by making each jump in turn."""
    problem, x, values = stage.problem, stage.x, stage.network.values
    rates, total = problem.switching_rates(0, x, a)["mood"], problem.running_cost(0, x, a)
    for j in range(problem.N):
        for k, mood in enumerate((0, 1, 3)):
            y = x.clone()
            y[0, j, 0] = mood
            total = total + rates[0, j, k] * (values(y) - values(x))
    y = x.clone()
    y[..., 1] = 3 - x[..., 1]
    return (total + (0.3 if x[0, 0, 1] == 1 else 0.7) * (values(y) - values(x)))[0]


@pytest.mark.parametrize("seed", [0, 1])
def test_the_generator_of_regimes_is_the_sum_over_all_jumps(seed):
    stage, a = staged(Jumping(N=5), seed)
    torch.testing.assert_close(stage.residuals(stage.generator(a))[0], summed_jumps(stage, a))


@pytest.mark.parametrize("planner", [False, True])
def test_no_one_gains_by_another_control_where_each_steers_the_others(planner):
    stage, _ = staged(Jumping(N=5))
    a = ControlChoice(stage, planner).controls()
    slopes = jacobian(lambda a: summed_jumps(stage, a), a)[:, 0, :, 0]
    assert (a - 0.5).abs().max() > 1e-3
    assert (slopes.sum(0) if planner else slopes.diagonal()).abs().max() < 1e-4


@given(st.permutations(range(4)), st.booleans())
def test_particles_are_alike(order, planner):
    stage = SHUFFLED
    other = TimeSlice(stage.problem, 4, stage.network, 0.0, stage.x[:, order])
    first, second = (ControlChoice(each, planner).controls() for each in (stage, other))
    torch.testing.assert_close(first[:, order], second)
    residuals = stage.residuals(stage.generator(first))
    torch.testing.assert_close(residuals[:, order], other.residuals(other.generator(second)))


SHUFFLED = staged(Diffusing(N=4))[0]


def test_a_step_leaves_a_cloud_one_value_of_each_common_coordinate():
    for problem, axis in ((Diffusing(N=6), 2), (Jumping(N=6), 1)):
        rng = Rng(0)
        x = some_states(problem, rng, 200)
        now = Coefficients.of(problem, 0, x, 0 * x[..., : problem.control_size])
        end = confined(problem, x, x + rng.normal(*x.shape), now.variances(), now.jumps, 1, rng)
        assert (end[..., axis] == end[:, :1, axis]).all() and (end != x)[..., axis].any()


@pytest.mark.parametrize("kind", [Line(), Line(0, 1), Line(0, 1, "absorb"), Circle(0, 1)])
def test_the_density_of_a_large_cloud_is_that_of_the_sum_over_pairs(kind, monkeypatch):
    x = (1.1 * Rng(0).uniform(2, 300, 1) ** 2).clamp_max(1)
    with laws.within({"x": kind}):
        binned = density(x)
        monkeypatch.setattr(laws, "FEW_PARTICLES", inf)
        summed = density(x)
    torch.testing.assert_close(binned, summed, rtol=0.01, atol=0.02)
    assert binned.mean().item() == pytest.approx(summed.mean().item(), rel=2e-3)


def test_a_small_cloud_takes_the_kernel_of_the_particles_that_it_stands_for():
    x = Corridor(N=50).sample_initial(Rng(0), 1)
    with Corridor().situated(N=1e5):
        torch.testing.assert_close(density(x), density(x, x.std(correction=0).item() / 10))
