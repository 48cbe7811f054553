"""This module measures a problem's traits, the properties by which the solvers adapt to it.

They are found by probing the model's functions on simulated clouds, so that its author need not
declare them. A problem can override any of them in its `traits`. G is the terminal condition, and H
is the PDE's nonlinearity, a function of the value y and its gradient z.
"""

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

# The traits are measured on about this many particles.
PROBE_PARTICLES = 20_000
# Those particles are simulated to T in this many steps.
PROBE_STEPS = 16
# The test for a jump integrates the gradient of G by the midpoint rule on this many pieces.
SEGMENT_PIECES = 32
# In a cloud of fewer particles than this, their noise does not average out.
MANY_PARTICLES = 30
# A payoff is rare if less than this share of the paths receive it.
RARE_SHARE = 0.02
# These traits are numbers, with these upper limits. The others are true or false.
NUMBERS = {"reach": 1.0, "rare_payoff": math.inf}


@dataclass(frozen=True)
class Traits:
    """The measured properties of a problem.

    - `logarithmic`: the particles stay positive, as prices do, so the networks take log x.
    - `jumps`: G is discontinuous.
    - `steerable`: H depends on derivatives of v.
    - `reach`: how strongly a whole cloud can be perturbed, from 0 to 1, before it poses a very
      different problem.
    - `extremal`: a single particle, such as the largest, determines G.
    - `linear`: H is affine in v and its derivatives.
    - `few_directions`: a label's noise comes from a few collective directions, and does not average
      out over many particles.
    - `uneven_growth`: the growth rate H_y is much higher along some paths than along others.
    - `running_jumps`: a running cost, the generator or the drift is discontinuous in x.
    - `control_jumps`: a cost or a coefficient is discontinuous in the control.
    - `payoff_jumps`: the payoff for stopping is discontinuous in x.
    - `rare_payoff`: if a PDE's G is zero on nearly all paths, its mean size where it is not zero,
      and otherwise 0.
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
        """Return how many paths are needed to bound an unseen rare payoff by `error`.

        If n paths all miss it, its probability is below 3 / n with 95% confidence (the rule of
        three). The result is 0 if the payoff is not rare.
        """
        return 3 * self.rare_payoff / error if self.rare_payoff and error else 0.0

    @property
    def rough(self) -> bool:
        """True if G jumps or is extremal, so that its Taylor expansion says little about it."""
        return self.jumps or self.extremal


def declared(problem: Problem) -> dict[str, Any]:
    """Return the traits that the problem sets for itself, after checking names and values."""
    declared_traits, names = problem.traits, [field.name for field in fields(Traits)]
    require(
        isinstance(declared_traits, dict),
        f'traits must be a dict, as {{"jumps": True}}, not {declared_traits!r}',
    )
    return {
        one_of("trait", name, names): real(f"traits['{name}']", value, least=0, most=NUMBERS[name])
        if name in NUMBERS
        else flag(f"traits['{name}']", value)
        for name, value in declared_traits.items()
    }


def measured_traits(dynamics: Dynamics, rng: Rng) -> Traits:
    """Measure the traits on clouds of the forward process at T. Declared ones take precedence.

    Jumps in functions other than G are not measured here, but in `survey`.
    """
    problem = dynamics.problem
    x = problem.sample_initial(rng, min(max(PROBE_PARTICLES // problem.N, 8), 2000))
    dt = problem.horizon / PROBE_STEPS
    x = dynamics.end(problem.probing_times(PROBE_STEPS + 1), x, dynamics.free(rng))
    declared_traits = declared(problem)
    logarithmic = declared_traits.get("logarithmic", _stays_positive(problem, x, rng.child("sign")))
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
    return replace(measured, **declared_traits)


@torch.enable_grad()
def _stays_positive(problem: Problem, x: Tensor, rng: Rng) -> bool:
    """Return whether the particles stay positive under any control.

    The clouds x must be positive. Every second particle is then put at zero, where it must have no
    noise and no negative drift, for random gradients z of many sizes.
    """
    if not (x > 0).all():
        return False
    even = torch.arange(problem.N, device=x.device)[:, None] % 2 == 0
    x, N = problem.with_types_of(torch.where(even, 0.0, x[:4]), x[:4]), problem.N
    z = (rng.normal(*x.shape) * 10 ** rng.uniform(*x.shape, low=-1, high=2) / N).requires_grad_()
    blocks = DiagonalHessian(torch.diag_embed(torch.ones_like(x)).requires_grad_() / N)
    for t in problem.probing_times(9):
        H = problem.nonlinearity(t, x, x[:, 0, 0], z, blocks if problem.fully_nonlinear else None)
        velocity, variance = derivatives(H, [z, blocks.diagonal])
        for sigma in (problem.forward_volatility(t, x), problem.common_volatility(t, x)):
            variance = variance.abs() + (0 if sigma is None else covariance(sigma, x))
        velocity = velocity + problem.forward_drift(t, x)
        if (velocity[:, ::2] < 0).any() or (variance[:, ::2] > 0).any():
            return False
    return True


def _uneven_growth(problem: Problem, x: Tensor) -> bool:
    """Return whether horizon * H_y differs by more than 1 between the clouds x, with G for v."""
    if isinstance(problem, ControlProblem):
        return False
    rates = (linearise(problem, Terminal(problem), t, x).rate for t in problem.probing_times(5))
    return any(problem.horizon * (rate.max() - rate.min()) > 1 for rate in rates)


def _rare_payoff(problem: Problem, frame: Frame, x: Tensor) -> float:
    """Return the mean of |G| where it is not zero, if that is rare on the clouds x, or else 0.

    The clouds are stretched away from their centre until enough of them pay. The result is also 0
    if that never happens, and for a control problem.
    """
    if isinstance(problem, ControlProblem):
        return 0.0
    for stretch in (1, 1.5, 2, 3):
        wide = problem.with_types_of(frame.inverse(stretch * frame(x)), x)
        payoffs = Terminal(problem).value(x if stretch == 1 else wide).nan_to_num(0, 0, 0).abs()
        if (paying := int(payoffs.count_nonzero())) >= RARE_SHARE * len(x):
            return 0.0 if stretch == 1 else float(payoffs.sum()) / paying
    return 0.0


def _linear(problem: Problem, x: Tensor, rng: Rng) -> bool:
    """Return whether H is affine in (y, z), by second differences in random directions."""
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
    """Return whether the noise of a label comes from a few directions.

    It does in a small cloud or under common noise, and otherwise not in a mean-field problem. In
    the remaining cases, the second difference of G is taken along one step's noise, and along that
    noise's component in the direction of G's gradient. The answer is yes if the latter is at least
    1 / sqrt(`MANY_PARTICLES`) of the former.
    """
    problem = dynamics.problem
    if problem.N < MANY_PARTICLES or dynamics.has_common_noise or problem.mean_field:
        return problem.N < MANY_PARTICLES or dynamics.has_common_noise
    noise = problem.noise(problem.T, x, dt**0.5 * rng.normal(*x.shape), x.new_zeros(()))
    z = problem.with_types_of(Terminal(problem).gradient(x).detach(), 0.0)
    along = z * ((z * noise).sum((1, 2)) / z.square().sum((1, 2)).clamp_min(1e-30))[:, None, None]
    whole, part = (
        (problem.terminal(x + step) + problem.terminal(x - step) - 2 * problem.terminal(x)).norm()
        for step in (noise, along)
    )
    return not MANY_PARTICLES**0.5 * part < whole


def _extremal(problem: Problem, x: Tensor) -> bool:
    """Return whether one particle of each cloud carries over 95% of the gradient of G.

    This is tested only for d = 1, with several particles, in a problem that is not mean-field.
    """
    if problem.N == 1 or problem.d > 1 or problem.mean_field:
        return False
    sizes = Terminal(problem).gradient(x).detach().abs()
    return bool(sizes.amax(1).sum() > 0.95 * sizes.sum())


def _jumps(problem: Problem, frame: Frame, x: Tensor, rng: Rng) -> bool:
    """Return whether G is discontinuous near the clouds x.

    It is if the integral of its gradient along random segments differs much from its change.
    """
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
    """Return whether H depends on the Hessian, or has an autograd graph in z at some time."""
    if problem.fully_nonlinear:
        return True
    z = torch.zeros_like(x[:2], requires_grad=True)
    return any(
        problem.nonlinearity(t, x[:2], x.new_zeros(2), z, None).requires_grad
        for t in problem.sampled_times(65)
    )


def _reach(problem: Problem, frame: Frame, x: Tensor, rng: Rng) -> float:
    """Return the strength, at most 1, with which training clouds may be perturbed.

    It is halved until a perturbation changes the gradient of the problem's data by at most half of
    its norm, or until it is at most 2 / sqrt(N), which is the order of a cloud's own fluctuations.
    A mean-field problem always gets 1.
    """
    if problem.mean_field:
        return 1.0

    @torch.enable_grad()
    def data_gradient(clouds: Tensor) -> Tensor:
        """Return the gradient of G + horizon * H(y = 0, z = 0) in the frame's coordinates."""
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
