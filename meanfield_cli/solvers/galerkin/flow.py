"""Clouds that have followed a control, and the times that such a simulation needs."""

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
from meanfield_cli.numerics.scales import observable_scales
from meanfield_cli.numerics.simulation.feedback import Feedback, instants
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers.backward.policies import LEAST_SPREAD, Policy
from meanfield_cli.solvers.galerkin.network import median_and_spread
from meanfield_cli.solvers.galerkin.solution import GalerkinSolution
from meanfield_cli.solvers.grid.solution import GridSolution

# The fewest and the most steps of a simulation, and the chance of a jump that a step may have.
LEAST_STEPS, MOST_STEPS, STEP_SHARE = 40, 320, 0.5
# Without an end, a simulation lasts so many times the slowest motion's time, or 1 / discount.
RELAXATIONS = 6
# A law as a whole relaxes about this much more slowly than a particle crosses it.
SLOWER = 6
KEPT_TIMES = 41
# What a cloud costs beside its particles, in particles.
CLOUD_COST = 8


class Pace(NamedTuple):
    """The rates of the fastest and the slowest motion: a jump, or a move across the law."""

    fast: float
    slow: float

    @classmethod
    def of(cls, feedback: Feedback, t: float, x: Tensor, spreads: Tensor) -> "Pace":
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
                leaving = table.sum(-1).flatten().nan_to_num(0, 0, 0)
                move = float(leaving.kthvalue(math.ceil(0.995 * len(leaving))).values)
            rates.append(move)
        usual = getattr(feedback.problem, "discount", 0) or 1.0
        rates = [rate for rate in rates if rate > 1e-4 * max(rates)] or [usual]
        return cls(max(rates), min(rates) / SLOWER)

    def times(self, problem: ControlProblem) -> list[float]:
        """Of a simulation from t0 to T, or until the law has settled."""
        length = problem.horizon
        if math.isinf(length):
            length = RELAXATIONS / max(self.slow, problem.discount)
            length = min(length, MOST_STEPS * STEP_SHARE / self.fast)
        steps = min(max(math.ceil(length * self.fast / STEP_SHARE), LEAST_STEPS), MOST_STEPS)
        return divided([problem.t0, min(problem.t0 + length, problem.T)], [steps])


@dataclass
class CloudFlow(Policy):
    """`paths` [times, batch, N, d] under the `feedback`, which may be that of a `known` solution.

    `paid` [times, batch, N] is each particle's cost so far, and `typical` as in `OwnCosts`.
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
        kept = {times[round(n * (len(times) - 1) / (KEPT_TIMES - 1))] for n in range(KEPT_TIMES)}
        steps = breaks_of(feedback.problem, rng).added_to(times)
        rows = [each for each in instants(feedback, steps, x, rng) if each.t in kept]
        paths = torch.stack([row.x for row in rows])
        if not paths.isfinite().all():
            cure = "raise N_T" if math.inf > feedback.problem.T else "use a finite T"
            raise SolveError(
                "the controlled particles leave every bound: check that the problem's functions "
                f"stay finite; if they do, {cure}"
            )
        living = torch.cat([row.control[feedback.problem.alive(row.x)] for row in rows[::8]])
        typical = median_and_spread(living if len(living) else rows[0].control[0])
        paid = torch.stack([row.paid for row in rows])
        return cls(feedback, [row.t for row in rows], paths, typical, paid, known)

    @property
    def model(self) -> GalerkinSolution | None:
        return self.known if isinstance(self.known, GalerkinSolution) else None

    @cached_property
    def spreads(self) -> Tensor:
        """[times, d]: the law's deviation, and no less than a share of the widest."""
        return spreads_of(self.paths)

    @cached_property
    def pace(self) -> Pace:
        """From three times."""
        picks, few = (0, len(self.times) // 4, -2), slice(max(2000 // self.paths.shape[2], 4))
        spreads = self.paths.flatten(0, 2).std(0, correction=0).maximum(self.spreads.amax(0))
        paces = [Pace.of(self.feedback, self.times[k], self.paths[k, few], spreads) for k in picks]
        return Pace(max(pace.fast for pace in paces), sorted(pace.slow for pace in paces)[1])

    @cached_property
    def observable_sizes(self) -> tuple[dict[str, float], dict[str, float]]:
        """Each observable's rough mean, and the size that it is judged against near zero."""
        problem, few = self.feedback.problem, max(2000 // self.paths.shape[2], 4)
        if not problem.has_observables:
            return {}, {}
        clouds = list(zip(self.times, self.paths[:, :few], strict=True))[::8]
        instants = [(t, x, self.feedback.control(t, x)) for t, x in clouds]
        with problem.situated(self.feedback.population):
            rows = [problem.observables(*each) for each in instants]
            scales = observable_scales(problem, instants)
        return {n: fmean(float(row[n].double().mean()) for row in rows) for n in scales}, scales

    def variation(self) -> float:
        """The costs' mean deviation among the particles, summed over time as in `sizes`."""
        parts = self._cost_increments()
        deviations = (parts - parts.mean((1, 2), keepdim=True)).abs()
        return float(deviations.sum(0).mean().nan_to_num(0, 0, 0))

    def _cost_increments(self) -> Tensor:
        problem, parts = self.feedback.problem, self.paid.diff(dim=0)
        if math.isinf(problem.T):
            length, rate = self.times[-1] - self.times[0], problem.discount
            parts = parts / (1 - math.exp(-rate * length) if rate else length)
        return parts

    def sizes(self) -> tuple[float, float]:
        """A particle's mean gains and its mean losses, in the units of the value."""
        parts = self._cost_increments()
        gains, losses = (
            (sign * parts).relu().sum(0).mean().nan_to_num(0, 0, 0) for sign in (-1, 1)
        )
        return float(gains), float(losses)

    def distance(self, other: "CloudFlow") -> float:
        """The largest Wasserstein-1 distance between the two laws of an own coordinate, in this
        one's spread: at any time, or without an end over all of them.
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
    points = paths.flatten(1, 2)
    spreads, whole = points.std(1, correction=0), points.flatten(0, 1).std(0, correction=0)
    # A law that stays at one point has no scale but its place.
    size = points.abs().amax((0, 1))
    lone = 0.1 * size.where(size > 0, 1.0)
    return spreads.maximum(LEAST_SPREAD * whole.maximum(spreads.amax(0))).where(
        whole > 1e-6 * size, lone
    )
