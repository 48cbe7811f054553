"""This module simulates clouds under a control, and measures the scales of their motion.

Such a set of paths is called a flow. It supplies the training clouds of the next pass, and the time
steps of later simulations.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import SolveError
from meanfield_cli.model.breaks import breaks_of
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Regime, is_common
from meanfield_cli.model.events import has_statistics, statistics
from meanfield_cli.numerics.scales import observable_scales
from meanfield_cli.numerics.simulation.feedback import Feedback, instants
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers.backward.policies import LEAST_SPREAD, Policy
from meanfield_cli.solvers.galerkin.network import median_and_spread
from meanfield_cli.solvers.galerkin.solution import GalerkinSolution
from meanfield_cli.solvers.grid.solution import GridSolution

# A simulation has between `LEAST_STEPS` and `MOST_STEPS` steps. Within those limits, a step is
# `STEP_SHARE` of the time scale of the fastest motion.
LEAST_STEPS, MOST_STEPS, STEP_SHARE = 40, 320, 0.5
# With T = inf, a simulation lasts this many times the time scale of the slowest motion, or this
# many times 1 / discount if that is shorter.
RELAXATIONS = 6
# The law converges about this many times more slowly than one particle moves across it.
SLOWER = 6
# A flow keeps its clouds at no more than this many times.
KEPT_TIMES = 41
# In budgets of work, each cloud has an overhead of this many particles.
CLOUD_COST = 8


class Pace(NamedTuple):
    """The rates, per unit of time, of the fastest and the slowest motion under a control."""

    fast: float
    slow: float

    @classmethod
    def of(cls, feedback: Feedback, t: float, x: Tensor, spreads: Tensor) -> "Pace":
        """Measure the rates at the clouds x, for a law with the standard deviations `spreads` [d].

        A continuous coordinate has the rate variance / spread^2 + |drift| / spread, at which a
        particle crosses the law. A regime has the 99.5% quantile of the rate of leaving it, and
        the jumps that of their total rate.
        Coordinates that hardly move are ignored. `fast` is the largest rate, and `slow` is the
        smallest divided by `SLOWER`.
        """
        now, rates = feedback.at(t, x), list[float]()
        variances, drifts = now.variances().mean((0, 1)), now.drift.square().mean((0, 1)).sqrt()
        moves = (variances / spreads**2 + drifts / spreads).nan_to_num(0, 0, 0).tolist()
        for move, (name, kind) in zip(
            moves, feedback.problem.named_coordinates.items(), strict=True
        ):
            if isinstance(kind, Regime):
                table = x.new_tensor(kind.rates) if kind.rates is not None else now.jumps[name]
                if kind.rates is None:
                    own = kind.index(x[..., len(rates), None])
                    table = table.scatter(2, own, 0.0)
                move = _high_total(table)
            rates.append(move)
        if now.events:
            rates.append(_high_total(now.events.rate))
        usual = getattr(feedback.problem, "discount", 0) or 1.0
        rates = [rate for rate in rates if rate > 1e-4 * max(rates)] or [usual]
        return cls(max(rates), min(rates) / SLOWER)

    def times(self, problem: ControlProblem) -> list[float]:
        """Return evenly spaced times from t0 to T, or with T = inf until the law has converged.

        With T = inf the interval is cut short if it would need more than `MOST_STEPS` steps.
        """
        length = problem.horizon
        if math.isinf(length):
            length = RELAXATIONS / max(self.slow, problem.discount)
            length = min(length, MOST_STEPS * STEP_SHARE / self.fast)
        steps = min(max(math.ceil(length * self.fast / STEP_SHARE), LEAST_STEPS), MOST_STEPS)
        return divided([problem.t0, min(problem.t0 + length, problem.T)], [steps])


def _high_total(rates: Tensor) -> float:
    """Return the 99.5% quantile of the sums of the `rates` along their last dimension."""
    totals = rates.sum(-1).flatten().nan_to_num(0, 0, 0)
    return float(totals.kthvalue(math.ceil(0.995 * len(totals))).values)


@dataclass
class CloudFlow(Policy):
    """Simulated `paths` [times, batch, N, d] under a `feedback`, recorded at the `times`.

    `paid` [times, batch, N] is each particle's discounted cost up to each time. `typical`
    [2, control_size] is the `median_and_spread` of the controls. `known` is the solution whose
    control the feedback uses, if there is one.
    """

    feedback: Feedback
    times: list[float]
    paths: Tensor
    typical: Tensor
    paid: Tensor
    known: GalerkinSolution | GridSolution | None = None

    @classmethod
    def of(
        cls,
        feedback: Feedback,
        times: list[float],
        x: Tensor,
        rng: Rng,
        known: GalerkinSolution | GridSolution | None,
    ) -> "CloudFlow":
        """Simulate from the clouds x on those `times`, and keep at most `KEPT_TIMES` of them."""
        kept = {times[round(n * (len(times) - 1) / (KEPT_TIMES - 1))] for n in range(KEPT_TIMES)}
        steps = breaks_of(feedback.problem, rng).added_to(times)
        rows = [each for each in instants(feedback, steps, x, rng) if each.t in kept]
        paths = torch.stack([row.x for row in rows])
        if not paths.isfinite().all():
            cure = "raise N_T" if math.inf > feedback.problem.T else "use a finite T"
            raise SolveError(
                "the simulated states are not finite under the current control: check that the "
                f"problem's functions stay finite; if they do, {cure}"
            )
        living = torch.cat([row.control[feedback.problem.alive(row.x)] for row in rows[::8]])
        typical = median_and_spread(living if len(living) else rows[0].control[0])
        paid = torch.stack([row.paid for row in rows])
        return cls(feedback, [row.t for row in rows], paths, typical, paid, known)

    @property
    def model(self) -> GalerkinSolution | None:
        """The Galerkin solution whose control was followed, or None for any other control."""
        return self.known if isinstance(self.known, GalerkinSolution) else None

    @cached_property
    def spreads(self) -> Tensor:
        """The law's standard deviations [times, d], with the floor that `spreads_of` applies."""
        return spreads_of(self.paths)

    @cached_property
    def pace(self) -> Pace:
        """The rates of motion, measured at the start, after a quarter, and near the end.

        Of the three, this takes the largest fast rate and the median slow rate.
        """
        picks, few = (0, len(self.times) // 4, -2), slice(max(2000 // self.paths.shape[2], 4))
        spreads = self.paths.flatten(0, 2).std(0, correction=0).maximum(self.spreads.amax(0))
        paces = [Pace.of(self.feedback, self.times[k], self.paths[k, few], spreads) for k in picks]
        return Pace(max(pace.fast for pace in paces), sorted(pace.slow for pace in paces)[1])

    @cached_property
    def observable_sizes(self) -> tuple[dict[str, float], dict[str, float]]:
        """Each observable's rough mean, and the scale for its error if that mean is near zero."""
        problem, few = self.feedback.problem, max(2000 // self.paths.shape[2], 4)
        if not has_statistics(problem):
            return {}, {}
        clouds = list(zip(self.times, self.paths[:, :few], strict=True))[::8]
        instants = [(t, x, self.feedback.control(t, x)) for t, x in clouds]
        with problem.situated(self.feedback.population):
            rows = [statistics(problem, *each) for each in instants]
            scales = observable_scales(problem, instants)
        return {n: fmean(float(row[n].double().mean()) for row in rows) for n in scales}, scales

    def variation(self) -> float:
        """Return the mean absolute deviation of the costs among particles, summed over time."""
        parts = self._cost_increments()
        deviations = (parts - parts.mean((1, 2), keepdim=True)).abs()
        return float(deviations.sum(0).mean().nan_to_num(0, 0, 0))

    def _cost_increments(self) -> Tensor:
        """Return [times - 1, batch, N]: the cost paid in each interval, in the value's units.

        With T = inf they are scaled so that their sum estimates the discounted cost of the whole
        horizon, or without a discount the cost per unit of time.
        """
        problem, parts = self.feedback.problem, self.paid.diff(dim=0)
        if math.isinf(problem.T):
            length, rate = self.times[-1] - self.times[0], problem.discount
            parts = parts / (1 - math.exp(-rate * length) if rate else length)
        return parts

    def sizes(self) -> tuple[float, float]:
        """Return a particle's mean total of negative costs (gains), and that of positive costs.

        Both are nonnegative, and in the units of the value.
        """
        parts = self._cost_increments()
        gains, losses = (
            (sign * parts).relu().sum(0).mean().nan_to_num(0, 0, 0) for sign in (-1, 1)
        )
        return float(gains), float(losses)

    def distance(self, other: "CloudFlow") -> float:
        """Return the distance to the other flow's law, in this one's standard deviations.

        It is the Wasserstein-1 distance between the marginals of one coordinate, at its largest
        over the times and over the coordinates that are not common. A circle is compared by its
        cosine and its sine. With T = inf, the second half of the times is pooled into one law.
        """
        problem, gaps = self.feedback.problem, [0.0]
        for i, kind in enumerate(problem.named_coordinates.values()):
            first, second = (flow.paths[..., i].flatten(1) for flow in (self, other))
            spread = self.spreads[:, i]
            if isinstance(kind, Circle):
                turn = 2 * math.pi / (kind.high - kind.low)
                first, second = (
                    torch.cat([(turn * x).cos(), (turn * x).sin()]) for x in (first, second)
                )
                first, second, spread = first / turn, second / turn, spread.repeat(2)
            if math.isinf(problem.T):
                half = len(self.times) // 2
                first, second = (
                    x.view(-1, len(self.times), x.shape[1])[:, half:].flatten(1)
                    for x in (first, second)
                )
                spread = spread.max()
            if not is_common(kind):
                moved = (first.sort().values - second.sort().values).abs().mean(1) / spread
                gaps.append(float(moved.max()))
        return max(gaps)


def spreads_of(paths: Tensor) -> Tensor:
    """Return [times, d]: the standard deviations of the paths [times, batch, N, d].

    They serve as units of length, so each is at least `LEAST_SPREAD` times the largest over time.
    """
    points = paths.flatten(1, 2)
    spreads, whole = points.std(1, correction=0), points.flatten(0, 1).std(0, correction=0)
    # A coordinate that is constant has no spread, so a tenth of its magnitude stands in.
    size = points.abs().amax((0, 1))
    lone = 0.1 * size.where(size > 0, 1.0)
    return spreads.maximum(LEAST_SPREAD * whole.maximum(spreads.amax(0))).where(
        whole > 1e-6 * size, lone
    )
