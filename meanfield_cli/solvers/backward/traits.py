"""Facts about a problem that are measured, so that its author need not declare them."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, derivatives, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import flag, one_of, real, require
from meanfield_cli.model.base import Problem, covariance
from meanfield_cli.model.checks.probes import DiagonalHessian
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Terminal
from meanfield_cli.solvers.backward.shapes import with_wider_tails
from meanfield_cli.solvers.backward.steering import linearise

PROBE_PARTICLES = 20_000
PROBE_STEPS = 16
SEGMENT_PIECES = 32
# In a cloud of fewer particles than this, their noise does not average out.
CROWD = 30
# A payoff is rare on a smaller share of the paths than this.
RARELY = 0.02
# The traits that are numbers, and the most that each may be.
NUMBERS = {"reach": 1.0, "rare_payoff": math.inf}


@dataclass(frozen=True)
class Traits:
    """`logarithmic`: particles are prices. `jumps`: G is discontinuous.

    `steerable`: H depends on derivatives of v. `reach`: how far a whole cloud can be moved,
    from 0 to 1, before it poses a different problem. `extremal`: one particle decides G.
    `linear`: H is affine in v and its derivatives. `few_directions`: the noise of a label is that
    of a few collective directions, and not a mean over many particles. `uneven_growth`: errors
    grow much faster along some paths than along others. `running_jumps`: a running cost, the
    generator or the drift jumps in x. `control_jumps`: one does so in the control.
    `payoff_jumps`: the payoff for stopping jumps in x. `rare_payoff`: the size of a PDE's G where
    it is not zero, if it seldom is; or else 0.
    """

    logarithmic: bool
    jumps: bool
    steerable: bool
    reach: float
    extremal: bool
    linear: bool
    few_directions: bool
    uneven_growth: bool
    running_jumps: bool = False
    control_jumps: bool = False
    payoff_jumps: bool = False
    rare_payoff: float = 0.0

    def fewest_paths(self, error: float) -> float:
        """A payoff that so many paths all miss is worth less than `error`, with 95% confidence."""
        return 3 * self.rare_payoff / error if self.rare_payoff and error else 0.0

    @property
    def rough(self) -> bool:
        """Taylor's formula says little about G."""
        return self.jumps or self.extremal


def declared(problem: Problem) -> dict[str, Any]:
    """The traits that the problem's class sets for itself."""
    told, names = problem.traits, [field.name for field in fields(Traits)]
    require(isinstance(told, dict), f'traits must be a dict, as {{"jumps": True}}, not {told!r}')
    return {
        one_of("trait", name, names): real(f"traits['{name}']", value, least=0, most=NUMBERS[name])
        if name in NUMBERS
        else flag(f"traits['{name}']", value)
        for name, value in told.items()
    }


def measured_traits(dynamics: Dynamics, rng: Rng) -> Traits:
    problem = dynamics.problem
    x = problem.sample_initial(rng, min(max(PROBE_PARTICLES // problem.N, 8), 2000))
    dt = problem.horizon / PROBE_STEPS
    x = dynamics.end(problem.probing_times(PROBE_STEPS + 1), x, dynamics.free(rng))
    told = declared(problem)
    logarithmic = told.get("logarithmic", _stays_positive(problem, x, rng.child("sign")))
    require(
        not logarithmic or bool((x > 0).all(2).any()),
        "traits['logarithmic'] is for particles that stay positive, and these do not",
    )
    frame = Frame.around(x, logarithmic)
    measured = Traits(
        logarithmic=logarithmic,
        jumps=_jumps(problem, frame, x, rng),
        steerable=_steerable(problem, x),
        reach=_reach(problem, frame, x, rng),
        extremal=_extremal(problem, x),
        linear=_linear(problem, x, rng.child("linear")),
        few_directions=_few_directions(dynamics, x, dt, rng.child("directions")),
        uneven_growth=_uneven_growth(problem, x),
        rare_payoff=_rare_payoff(problem, frame, x),
    )
    return replace(measured, **told)


@torch.enable_grad()
def _stays_positive(problem: Problem, x: Tensor, rng: Rng) -> bool:
    """A particle at zero has no noise, and neither the drift nor any control takes it lower."""
    if not (x > 0).all():
        return False
    even = torch.arange(problem.N, device=x.device)[:, None] % 2 == 0
    x, N = problem.with_types_of(torch.where(even, 0.0, x[:4]), x[:4]), problem.N
    z = (rng.normal(*x.shape) * 10 ** rng.uniform(*x.shape, low=-1, high=2) / N).requires_grad_()
    blocks = DiagonalHessian(torch.diag_embed(torch.ones_like(x)).requires_grad_() / N)
    for t in problem.probing_times(9):
        H = problem.nonlinearity(t, x, x[:, 0, 0], z, blocks if problem.fully_nonlinear else None)
        velocity, bend = derivatives(H, [z, blocks.diagonal])
        for sigma in (problem.forward_volatility(t, x), problem.common_volatility(t, x)):
            bend = bend.abs() + (0 if sigma is None else covariance(sigma, x))
        velocity = velocity + problem.forward_drift(t, x)
        if (velocity[:, ::2] < 0).any() or (bend[:, ::2] > 0).any():
            return False
    return True


def _uneven_growth(problem: Problem, x: Tensor) -> bool:
    if isinstance(problem, ControlProblem):
        return False
    rates = (linearise(problem, Terminal(problem), t, x).rate for t in problem.probing_times(5))
    return any(problem.horizon * (rate.max() - rate.min()) > 1 for rate in rates)


def _rare_payoff(problem: Problem, frame: Frame, x: Tensor) -> float:
    """Clouds are stretched until some of them pay."""
    if isinstance(problem, ControlProblem):
        return 0.0
    for stretch in (1, 1.5, 2, 3):
        wide = problem.with_types_of(frame.inverse(stretch * frame(x)), x)
        payoffs = Terminal(problem).value(x if stretch == 1 else wide).nan_to_num(0, 0, 0).abs()
        if (paying := int(payoffs.count_nonzero())) >= RARELY * len(x):
            return 0.0 if stretch == 1 else float(payoffs.sum()) / paying
    return 0.0


def _linear(problem: Problem, x: Tensor, rng: Rng) -> bool:
    if problem.fully_nonlinear:
        return False
    terminal = Terminal(problem)
    y, z = terminal.value(x), terminal.gradient(x).detach()
    sizes = 10 ** rng.uniform(len(x), low=-2, high=1)
    dy = sizes * rng.normal(len(x)) * (y.abs().mean() + 1)
    dz = sizes[:, None, None] * rng.normal(*x.shape) * (z.abs().mean() + 1 / problem.N)
    for t in problem.sampled_times():
        low, middle, high = (
            problem.nonlinearity(t, x, y + n * dy, z + n * dz, None) for n in (-1, 0, 1)
        )
        rounding = 1000 * torch.finfo(x.dtype).eps * (low.abs() + high.abs()).max()
        if not (low + high - 2 * middle).abs().max() <= rounding:
            return False
    return True


def _few_directions(dynamics: Dynamics, x: Tensor, dt: float, rng: Rng) -> bool:
    """G bends along its own gradient by a fair share of what it does along all the noise."""
    problem = dynamics.problem
    if problem.N < CROWD or dynamics.has_common_noise or problem.mean_field:
        return problem.N < CROWD or dynamics.has_common_noise
    noise = problem.noise(problem.T, x, dt**0.5 * rng.normal(*x.shape), x.new_zeros(()))
    z = problem.with_types_of(Terminal(problem).gradient(x).detach(), 0.0)
    along = z * ((z * noise).sum((1, 2)) / z.square().sum((1, 2)).clamp_min(1e-30))[:, None, None]
    whole, part = (
        (problem.terminal(x + step) + problem.terminal(x - step) - 2 * problem.terminal(x)).norm()
        for step in (noise, along)
    )
    return not CROWD**0.5 * part < whole


def _extremal(problem: Problem, x: Tensor) -> bool:
    if problem.N == 1 or problem.d > 1 or problem.mean_field:
        return False
    sizes = Terminal(problem).gradient(x).detach().abs()
    return bool(sizes.amax(1).sum() > 0.95 * sizes.sum())


def _jumps(problem: Problem, frame: Frame, x: Tensor, rng: Rng) -> bool:
    """G jumps if its gradient, integrated along segments, fails to give its change."""
    terminal = Terminal(problem)
    end = problem.with_types_of(frame.inverse(frame(x) + 0.5 * rng.normal(*x.shape)), x)
    piece = (end - x) / SEGMENT_PIECES
    change = terminal.value(end) - terminal.value(x)
    missed = change.clone()
    for n in range(SEGMENT_PIECES):
        missed -= (terminal.gradient(x + (n + 0.5) * piece).detach() * piece).sum((1, 2))
    return bool(missed.norm() > 0.15 * change.norm() + 1e-4 * terminal.value(x).abs().max())


@torch.enable_grad()
def _steerable(problem: Problem, x: Tensor) -> bool:
    if problem.fully_nonlinear:
        return True
    z = torch.zeros_like(x[:2], requires_grad=True)
    return any(
        problem.nonlinearity(t, x[:2], x.new_zeros(2), z, None).requires_grad
        for t in problem.sampled_times(65)
    )


def _reach(problem: Problem, frame: Frame, x: Tensor, rng: Rng) -> float:
    """Halve the widening until it changes the data's gradient by less than half."""
    if problem.mean_field:
        return 1.0

    @torch.enable_grad()
    def data_gradient(clouds: Tensor) -> Tensor:
        clouds = tracked(clouds)
        data = problem.terminal(clouds)
        if not problem.fully_nonlinear:
            zeros = torch.zeros_like(clouds)
            source = problem.nonlinearity(problem.t0, clouds, zeros[:, 0, 0], zeros, None)
            data = data + problem.horizon * source
        return derivative(data, clouds, graph=False) / frame.slope(clouds.detach())

    before, reach = data_gradient(x), 1.0
    while reach * problem.N**0.5 > 2:
        after = data_gradient(problem.with_types_of(with_wider_tails(frame, x, reach, rng), x))
        if (after - before).norm() <= before.norm() / 2:
            break
        reach /= 2
    return reach
