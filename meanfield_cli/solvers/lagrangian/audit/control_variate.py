"""Level corrections for problems that are nearly linear but rough, such as options on a maximum.

There the noise of one step is not mostly quadratic, so residuals stay noisy. Summed along a
single path they add up to G plus a small integral. G then serves as a control variate: its
mean needs no network, and can be had from far more samples.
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

# How many clouds of G can be sampled for the price of one step of a residual.
PAYOFFS_PER_STEP = 80
MAX_STEERING = 0.2


def _paths(
    grid: TimeGrid, order: int, steps: Sequence[Snapshot], rng: Rng, bonus: float, paths: int
) -> Tensor:
    """Columns: G at the end of the unsteered path, how far steering moved it, each U_k's error.

    Every other path is paid a `bonus` with G, which shows the slope in a G that is seldom paid.
    """
    problem, dynamics, times, tangents = grid.problem, grid.dynamics, grid.times, []

    def velocity(snapshot: Snapshot, t: float, x: Tensor) -> Tensor:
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
    """The errors of `steps`. The first of `paths` paths give G's slope in each of them."""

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
            in_batches(partial(_paths, grid, order, steps, rng, bonus), self.size)
            for bonus in (0.0, grid.traits.rare_payoff)
        )
        self._first = first(max(paths // 8, 32))
        centred = self._first[:, 0] - self._first[:, 0].mean()
        self.slopes = centred @ self._first[:, 2:] / centred.square().sum().clamp_min(1e-300)
        self.slope = float(self.slopes[0])
        self._rest: Tensor | None = None

    def path_error(self, paths: int) -> float:
        """The standard error that so many paths would leave, were E G known."""
        return float(self._unexplained(self._first)[:, 0].std()) / math.sqrt(paths)

    def beats(self, error: float, paths: int) -> bool:
        """Whether it would have a smaller standard `error`, for the price of so many `paths`."""
        expected = math.hypot(
            self.path_error(paths),
            self.slope * float(self._first[:, 0].std()) / math.sqrt(2 * self._pairs(paths)),
        )
        return expected < error and bool(self._first[:, 1].mean() < MAX_STEERING)

    def sharpen(self, paths: int, goal: float) -> None:
        """Sample on to about that standard error, for the price of `paths` paths in all."""
        # Fresh rows, since the slopes were fitted on the first ones.
        start = len(self._first) if self._rest is None else self._rest
        self._rest = sample_until(
            lambda count: self._unexplained(self._draw(count)), start, paths, goal / 2
        )
        self.payoff.sharpen(self._pairs(paths), goal / max(abs(self.slope), 1e-300), self.size)

    @property
    def errors(self) -> tuple[Estimate, Tensor]:
        """Of U_0 and of every U_k."""
        assert self._rest is not None
        payoff, rest = self.payoff.estimate, Estimate.of(self._rest[:, 0])
        errors = self._rest.mean(0) + self.slopes * payoff.mean
        return Estimate(float(errors[0]), math.hypot(rest.ci95, self.slope * payoff.ci95)), errors

    @property
    def price(self) -> int:
        """In paths of residuals: as in `sharpen`, that of the part that has taken more."""
        assert self._rest is not None
        return max(len(self._rest), 2 * self.payoff.pairs // (self.steps * PAYOFFS_PER_STEP))

    def _pairs(self, paths: int) -> int:
        return paths * self.steps * PAYOFFS_PER_STEP // 2

    def _unexplained(self, rows: Tensor) -> Tensor:
        return rows[:, 2:] - rows[:, :1] * self.slopes
