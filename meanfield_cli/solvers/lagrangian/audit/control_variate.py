"""This module estimates the networks' errors with the terminal condition G as a control variate.

It serves problems that are nearly linear but not smooth, such as options on a maximum. There the
noise of one step is not mostly quadratic, so the residuals stay noisy. Along a single path,
however, they add up to G plus a small integral. The mean of G needs no network, and can be
estimated from far more samples.

U_k is the network for the value v at time step k, and its error is v - U_k. The PDE's nonlinearity
H(t, x, y, z) takes y = v and z = Dv. The linearised equation replaces H by its tangent at the
networks, source + rate y + H_z . z (see `steering.py`). An unsteered path follows the forward
process, and a steered path has the extra drift H_z.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.sampling import Estimate, in_batches, sample_until
from meanfield_cli.numerics.simulation.step import Transition
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, Terminal
from meanfield_cli.solvers.backward.steering import linearise
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.audit.payoff import MeanPayoff

# G can be sampled on this many clouds for the work of one step of a residual.
PAYOFFS_PER_STEP = 80
# The variate is used only if steering moves the particles' end points by less than this on average,
# in units of their spread.
MAX_STEERING = 0.2


def _error_samples(
    grid: TimeGrid, order: int, steps: Sequence[Snapshot], rng: Rng, bonus: float, paths: int
) -> Tensor:
    """Return [paths, 2 + N_T], from steered and unsteered paths that share their noise.

    Column 0 is G at the unsteered end, and column 1 is the distance between the two ends in units
    of the particles' spread. The others are samples of the error of each network U_k in `steps`:
    the equation -dy/dt = source + rate y is integrated backward from G along the steered path, and
    U_k is subtracted from y. That integration is by the trapezoidal rule for `order` 2, and
    otherwise by the implicit Euler rule.

    On every second path, `bonus` is added to G. That reveals how the errors depend on G even if G
    is almost always zero.
    """
    problem, dynamics, times, tangents = grid.problem, grid.dynamics, grid.times, []

    def velocity(snapshot: Snapshot, t: float, x: Tensor) -> Tensor:
        """Return H_z, and record the network's value and the tangent of H in `tangents`."""
        linear = linearise(problem, snapshot, t, x, grid.traits.steerable)
        tangents.append((linear.value, linear.source, linear.rate))
        return linear.velocity

    def step(k: int, t: float, dt: float, both: Tensor) -> Transition:
        push, increment = dt * velocity(steps[k], t, both[0]), dynamics.draw(rng, both[0], dt)
        steered, unsteered = (dynamics.move(t, x, dt, increment) for x in both)
        return Transition(torch.stack([steered + push, unsteered]))

    x, unsteered = dynamics.end(
        times, problem.sample_initial(rng, paths).expand(2, -1, -1, -1), step
    )
    velocity(Terminal(problem), problem.T, x)
    paid = bonus * (torch.arange(paths, device=x.device) % 2).to(x)
    y, errors = tangents[-1][0] + paid, list[Tensor]()
    for k in reversed(range(len(steps))):
        (value, source, rate), (_, later_source, later_rate) = tangents[k : k + 2]
        dt = times[k + 1] - times[k]
        later = dt / 2 if order == 2 and not (grid.traits.jumps and not errors) else 0.0
        y = y + later * (later_source + later_rate * y) + (dt - later) * source
        y = y / (1 - (dt - later) * rate)
        errors.append(y - value)
    frame = Frame.around(unsteered, grid.traits.logarithmic)
    moved = (frame(x) - frame(unsteered)).square().mean((1, 2)).sqrt()
    return torch.stack([problem.terminal(unsteered) + paid, moved, *reversed(errors)], 1)


class ControlVariate:
    """This estimates the errors of the networks `steps` as slope * E G plus a remainder.

    The constructor spends an eighth of the budget of `paths` on regressing each error on G, which
    gives `slopes` [N_T]. `slope` is that of U_0. The remainder is then averaged over new paths,
    while `payoff` estimates E G from samples of its own. `order` is the scheme's order in time.
    Call `sharpen` before reading the errors.
    """

    def __init__(
        self,
        grid: TimeGrid,
        order: int,
        steps: Sequence[Snapshot],
        rng: Rng,
        payoff: MeanPayoff,
        paths: int,
    ) -> None:
        self.payoff, self.steps = payoff, len(steps)
        self.size = clouds_per_chunk(grid.problem.N, rng.device, steps[0].cost)
        self._draw, first = (
            in_batches(partial(_error_samples, grid, order, steps, rng, bonus), self.size)
            for bonus in (0.0, grid.traits.rare_payoff)
        )
        self._first = first(max(paths // 8, 32))
        centred = self._first[:, 0] - self._first[:, 0].mean()
        self.slopes = centred @ self._first[:, 2:] / centred.square().sum().clamp_min(1e-300)
        self.slope = float(self.slopes[0])
        self._remainders: Tensor | None = None

    def path_error(self, paths: int) -> float:
        """Return the standard error that this many paths would leave if E G were known."""
        return float(self._unexplained(self._first)[:, 0].std()) / math.sqrt(paths)

    def beats(self, error: float, paths: int) -> bool:
        """Return whether the work of `paths` paths would give a standard error below `error`.

        The answer is also false if steering moves the paths by more than `MAX_STEERING`.
        """
        expected = math.hypot(
            self.path_error(paths),
            self.slope * float(self._first[:, 0].std()) / math.sqrt(2 * self._pairs(paths)),
        )
        return expected < error and bool(self._first[:, 1].mean() < MAX_STEERING)

    def sharpen(self, paths: int, goal: float) -> None:
        """Sample on to a standard error of about `goal`, within the work of `paths` paths."""
        # The slopes were fitted on the first rows, so reusing those would bias the estimate.
        start = len(self._first) if self._remainders is None else self._remainders
        self._remainders = sample_until(
            lambda count: self._unexplained(self._draw(count)), start, paths, goal / 2
        )
        self.payoff.sharpen(self._pairs(paths), goal / max(abs(self.slope), 1e-300), self.size)

    @property
    def errors(self) -> tuple[Estimate, Tensor]:
        """Return the estimated error of U_0, and the mean errors [N_T] of every U_k."""
        assert self._remainders is not None
        payoff, remainder = self.payoff.estimate, Estimate.of(self._remainders[:, 0])
        errors = self._remainders.mean(0) + self.slopes * payoff.mean
        return Estimate(
            float(errors[0]), math.hypot(remainder.ci95, self.slope * payoff.ci95)
        ), errors

    @property
    def work_in_paths(self) -> int:
        """Return the work so far in paths: the remainder's or that of E G, if that is more."""
        assert self._remainders is not None
        return max(len(self._remainders), 2 * self.payoff.pairs // (self.steps * PAYOFFS_PER_STEP))

    def _pairs(self, paths: int) -> int:
        """Return how many antithetic pairs of G cost as much as this many paths."""
        return paths * self.steps * PAYOFFS_PER_STEP // 2

    def _unexplained(self, rows: Tensor) -> Tensor:
        """Return [rows, N_T]: the sampled errors less their slopes times G."""
        return rows[:, 2:] - rows[:, :1] * self.slopes
