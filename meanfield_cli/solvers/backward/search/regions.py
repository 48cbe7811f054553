"""This module searches for a cheaper region, far from where the solved control takes particles.

A network knows the value only near its training clouds, so the search simulates simple controls
instead. A push is a constant control that is applied for a part of the horizon, and a trip is the
policy that makes a push and then uses the problem's nominal control. Pushes are tried in many
directions and sizes: on one particle among the others, and for a planner also on the whole cloud.
The particles that are pushed are called movers.

If the cheapest trip leads far from the solved law, it is simulated beside the solved control on the
same noise. The cost of any admissible control is an upper bound on the optimal cost, so a
significant saving shows that the solution is not optimal.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import noise_factors
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Line, is_continuous
from meanfield_cli.model.discontinuities import spread_of
from meanfield_cli.model.laws import wrapped
from meanfield_cli.model.stand_in import resized
from meanfield_cli.model.states import admissible
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.numerics.scales import discounted_length
from meanfield_cli.numerics.simulation.feedback import Control, Feedback, follow_feedback, instants
from meanfield_cli.numerics.simulation.step import Increment, Transition
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers.backward.policies import Policy
from meanfield_cli.solvers.backward.time_grid import TimeGrid

# Pushes last for these shares of the horizon. The strongest carries a particle up to this many
# standard deviations of the solved law.
DURATIONS, FARTHEST = (1.0, 1 / 3, 1 / 12), 1000.0
# This many pushes are tried for each duration, if the control has one component and if it has more.
# Large clouds get fewer pushes, to keep the batch within this many particles.
PUSHES, MOST_PARTICLES = (256, 768), 40_000
# The cheapest push is improved in this many rounds of random changes, of this many pushes each.
POLISHING_ROUNDS, POLISHING_PUSHES = 3, 96
# A cloud has this many particles in the search, and this many in the comparison with the solved
# control. The comparison uses this many clouds of that size.
SEARCH_SIZE, COMPARED_SIZE, COMPARED_CLOUDS = 8, 32, 64
# The final comparison takes this many time steps for each step of the search.
FINER = 3
# A place is far if less than this share of the solved law lies within half a standard deviation.
FAR_SHARE = 0.01
# These rates of pull towards a trip's path are tried, in units of 1 / horizon.
PULLS = (0.0, 3.0, 12.0)
# A push may multiply the variance of the noise by at most this.
MOST_NOISE = 4.0
# With T = inf, a trip has come to rest if it covers at most this share of its distance in the last
# quarter of the time.
AT_REST = 0.1

# Such a function takes the problem with any cloud size, and returns the solved control for it.
SolvedControl = Callable[[ControlProblem], Control]


@dataclass(frozen=True, eq=False)
class Trip(Policy):
    """A policy that takes some of the particles to a distant region.

    The movers are that `share` of each cloud, and at least one particle. They use the constant
    control `push` [m] before the time `until`, and the nominal control afterwards. Throughout, an
    extra drift at the rate `pull` draws them towards `places` [times, d], which is the path that a
    mover follows at the `times` if it has no noise. The other particles keep the `solved` control.
    """

    push: Tensor
    until: float
    times: Sequence[float]
    places: Tensor
    solved: SolvedControl
    share: float = 1.0
    pull: float = 0.0

    def movers(self, x: Tensor) -> Tensor:
        """Return [N]: whether each particle of the clouds x makes the trip."""
        return torch.arange(x.shape[1], device=x.device) < max(self.share * x.shape[1], 1)

    def control(self, problem: ControlProblem, t: float, x: Tensor) -> Tensor:
        """Return the controls [batch, N, m] of the movers and of the other particles."""
        a = problem.nominal_control(t, x)
        a = self.push.expand_as(a) if t < self.until else a
        if self.pull:
            place = self.places[min(bisect_left(self.times, t), len(self.places) - 1)]
            gaps = wrapped(place - x, list(problem.named_coordinates.values()))
            a = _with_velocity(problem, t, x, a, self.pull * gaps)
        movers = self.movers(x)
        return a if movers.all() else a.where(movers[:, None], self.solved(problem)(t, x))

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        """Move the clouds x across the grid's k-th step, by Euler steps on the trip's times."""
        problem = grid.problem
        assert isinstance(problem, ControlProblem)

        def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
            now = Coefficients.of(problem, t, x, self.control(problem, t, x), paid=False)
            noise = grid.dynamics.draw(rng, x, dt).scaled(now.sigma, now.common, len(x))
            return Transition(x + dt * now.drift + noise)

        start, end = grid.times[k : k + 2]
        times = [start, *(t for t in self.times if start < t < end), end]
        return grid.dynamics.end(times, x, step)


class CheaperTrip(NamedTuple):
    """A `trip`, and its `saving` in a planner's mean cost or in one player's own cost."""

    trip: Trip
    saving: Estimate


class _Sample(NamedTuple):
    """Initial clouds `x` of a problem, to be simulated on these `times` with fixed noise."""

    problem: ControlProblem
    times: list[float]
    x: Tensor
    rng: Rng


@torch.enable_grad()
def _with_velocity(problem: ControlProblem, t: float, x: Tensor, a: Tensor, more: Tensor) -> Tensor:
    """Return the controls a, changed so as to add about `more` [batch, N, d] to the drift.

    With J the Jacobian of the drift in the control, the change is along g = J' more. Its length is
    the least-squares one, which gives the change g |g|^2 / |J g|^2. The result is clamped to the
    control's bounds.
    """
    point = tracked(a.detach())
    drift = problem.drift(t, x, point) + torch.zeros_like(x)
    direction = derivative(drift * more, point, graph=False)
    dual = torch.zeros_like(x, requires_grad=True)
    change = derivative(derivative(drift * dual, point) * direction, dual, graph=False)
    length = direction.square().sum(2, keepdim=True) / change.square().sum(2, keepdim=True)
    a, bounds = a + (length * direction).nan_to_num(0, 0, 0), problem.bounds_like(x)
    return a if bounds is None else a.clamp(*bounds)


@dataclass(frozen=True)
class _TripFeedback(Feedback):
    """Controlled dynamics in which a trip that cannot be trusted has an infinite cost.

    `movers` [N] marks the particles on the trip. A mover's cost is infinite if its drift points out
    through a constraining wall on which it stands, since that is not admissible. It is also
    infinite if its control adds much noise, because a small sample would miss the rare large
    losses.

    If `held_path` is given, the coefficients are evaluated with the other particles placed on that
    path, and not where the simulation has taken them.
    """

    movers: Tensor
    held_path: Trajectory | None = None

    def at(self, t: float, x: Tensor) -> Coefficients:
        problem = self.problem
        if self.held_path and not self.movers.all():
            others = min(self.held_path, key=lambda each: abs(each[0] - t))[1][:1, : x.shape[1]]
            x = admissible(problem, x.where(self.movers[:, None], others))
        now = super().at(t, x)
        cost = now.cost
        if problem.controls_noise:
            with problem.situated(self.population):
                usual = Coefficients.of(problem, t, x, problem.nominal_control(t, x), paid=False)
            is_noisy = (now.variances() > MOST_NOISE * usual.variances()).any(2)
            cost = cost.masked_fill(self.movers & is_noisy, torch.inf)
        for i, kind in enumerate(problem.named_coordinates.values()):
            for side, sign in enumerate((-1, 1)) if isinstance(kind, Line) else ():
                if isinstance(kind, Line) and kind.wall(side) == "constrain":
                    on_it = self.movers & (x[..., i] == (kind.low, kind.high)[side])
                    cost = cost.masked_fill(on_it & (sign * now.drift[..., i] > 0), torch.inf)
        return now._replace(cost=cost)


class RegionSearch:
    """A search for a trip that is cheaper than the solved control. Its result is `cheaper()`.

    `path` holds clouds of the solved process, and trips are simulated on the `times`. `planner` is
    false for a game. Each cloud represents a `population` of that many particles. `resizes` says
    that the `solved` control takes clouds of any size, so that the comparison can use small ones.
    """

    def __init__(
        self,
        problem: ControlProblem,
        path: Trajectory,
        times: list[float],
        solved: SolvedControl,
        planner: bool,
        population: float,
        resizes: bool,
        rng: Rng,
    ) -> None:
        self.whole, self.path, self.times, self.solved = problem, path, times, solved
        self.planner, self.population, self.resizes, self.rng = planner, population, resizes, rng
        self.problem = self._with_size(SEARCH_SIZE)
        self.kinds = list(problem.named_coordinates.values())
        self.moves = rng.tensor([is_continuous(kind) for kind in self.kinds])
        seen = torch.cat([x for _, x in path])
        self.spread, self.seen = spread_of(seen), seen.flatten(0, 1)
        self.seen = self.seen[rng.permutation(len(self.seen))[:1000]]
        self.start = self._starts(self.problem, 1, rng.child("start"))
        # The first particle is the one that travels alone, so it starts in the middle of its cloud.
        distances = ((self.start - self.start.mean(1, keepdim=True)) / self.spread).norm(dim=2)
        self.start = self.start.roll(-int(distances.argmin()), 1)
        self.speeds = self._unit_pushes()
        count = min(
            PUSHES[problem.control_size > 1], MOST_PARTICLES // len(DURATIONS) // self.problem.N
        )
        self.count = max(count, 8) if self.speeds.any() else 0

    @property
    def extent(self) -> str:
        """A description, for the report, of how many pushes are tried and how far they go."""
        return (
            f"{len(DURATIONS) * self.count} constant pushes, up to {FARTHEST:g} standard deviations"
        )

    def cheaper(self) -> CheaperTrip | None:
        """Return the trip to a far region with the largest significant saving, or None.

        Savings are ranked by their mean less twice the half-width of their 95% interval, and are
        significant if that is positive.
        """
        shares = (0.0, 1.0) if self.planner and self.problem.N > 1 else (0.0,)
        trips = [trip for share in shares if self.count and (trip := self._cheapest(share))]
        found = [each for trip in trips for each in self._compared(trip)]
        best = max(found, key=lambda each: each.saving.mean - 2 * each.saving.ci95, default=None)
        return best if best and best.saving.mean > 2 * best.saving.ci95 else None

    def _with_size(self, size: int) -> ControlProblem:
        """Return the problem with at most `size` particles, if it can be resized."""
        with self.whole.situated(self.population):
            problem = resized(self.whole, size, self.rng.child("resized"))
        assert isinstance(problem, ControlProblem)
        return problem

    def _starts(self, problem: ControlProblem, batch: int, rng: Rng) -> Tensor:
        """Draw initial clouds. A stationary start takes them from the end of the solved path."""
        if not problem.starts_stationary:
            return admissible(problem, problem.sample_initial(rng, batch).to(self.spread))
        clouds = self.path[-1][1]
        return clouds[rng.integers(len(clouds), batch), : problem.N]

    def _unit_pushes(self) -> Tensor:
        """Return [m]: the unit in which each component of the control is pushed.

        It is the smallest power of two that, added to or taken from the nominal control, moves a
        particle by one standard deviation over the horizon. It is zero for a component that does
        not enter the drift.
        """
        problem, m, length = self.problem, self.problem.control_size, self.times[-1] - self.times[0]
        least = self.start.new_full((m,), torch.inf)
        sizes = 2.0 ** self.rng.tensor(list(range(-30, 31)))
        changes = (sizes[:, None, None] * torch.eye(m).to(sizes)).flatten(0, 1)
        x, bounds = self.start.expand(len(changes), -1, -1), problem.bounds_like(self.start)
        for t in (self.times[0], self.times[len(self.times) // 2], *problem.piece_times):
            rest = problem.nominal_control(t, x)
            usual = self._drift(t, x, rest)
            for sign in (1, -1):
                a = rest + sign * changes[:, None]
                a = a if bounds is None else a.clamp(*bounds)
                speeds = ((self._drift(t, x, a) - usual) / self.spread)[:, 0].abs().amax(1)
                speeds = speeds.nan_to_num(0, 0, 0).view(-1, m)
                # A bounded control may never reach that speed. Its highest speed is then enough.
                enough = (speeds > 0) & (speeds >= speeds.amax(0).clamp_max(1 / length))
                least = least.minimum(sizes[:, None].where(enough, torch.inf).amin(0))
        return least.nan_to_num(0, 0, 0)

    def _drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """Return the drift [batch, N, d] of the clouds x under the controls a."""
        with self.problem.situated(self.population):
            return Coefficients.of(self.problem, t, x, a, paid=False).drift

    def _cheapest(self, share: float) -> Trip | None:
        """Return the cheapest trip of that `share` of the cloud, or None unless it leads far away.

        A share of 0 means one particle. The first pushes have random directions and geometrically
        spaced sizes. The best one is then improved by ever smaller random changes.
        """
        rng, m = self.rng.child("pushes", str(share)), self.problem.control_size
        durations = rng.tensor(DURATIONS).repeat_interleave(self.count)[:, None]
        # Regularly spaced radii and alternating signs leave no wide gap if the control is a scalar.
        numbers = torch.arange(len(durations), device=rng.device)[:, None]
        radii = FARTHEST ** ((numbers % self.count + 0.5) / self.count) / 2
        directions = functional.normalize(rng.normal(len(durations), m), dim=1)
        directions[:, :1] = directions[:, :1].abs() * (1 - 2 * (numbers % 2))
        changes = self.speeds * directions * radii / durations
        # The first push of each duration is the nominal control itself.
        changes[:: self.count] = 0
        for n in range(POLISHING_ROUNDS + 1):
            costs, trip = self._tried(changes, durations, share)
            if not (costs.min().isfinite() and self._is_far(trip.places)):
                return None
            best, width = int(costs.argmin()), 0.1 / 3**n * (changes / self.speeds).nan_to_num(0)
            noise = width[best].norm() * self.speeds * rng.normal(POLISHING_PUSHES, m)
            changes = torch.cat([changes[best, None], changes[best] + noise])
            durations = durations[best].expand(len(changes), 1)
        return trip

    def _tried(self, changes: Tensor, durations: Tensor, share: float) -> tuple[Tensor, Trip]:
        """Simulate a batch of pushes, and return their costs [count] and the cheapest one's trip.

        Each push is the nominal control plus a row of `changes` [count, m], and lasts for its share
        `durations` [count, 1] of the horizon. With T = inf, a trip that has not come to rest by the
        end of the simulation gets an infinite cost.
        """
        problem, times, rng = self.problem, self.times, self.rng.child("search")
        x, bounds = self.start.expand(len(changes), -1, -1), problem.bounds_like(self.start)
        pushes = problem.nominal_control(times[0], self.start)[:, 0] + changes
        pushes = pushes if bounds is None else pushes.clamp(*bounds)
        # The margin keeps rounding from ending a push one step early.
        ends = times[0] + (times[-1] - times[0]) * durations * (1 + 1e-6)
        movers = torch.arange(problem.N, device=x.device) < max(share * problem.N, 1)

        def control(t: float, x: Tensor) -> Tensor:
            pushing = (t < ends)[..., None] & movers[:, None]
            return pushes[:, None].where(pushing, problem.nominal_control(t, x))

        feedback = _TripFeedback(problem, control, movers, self.path, population=self.population)
        # All pushes meet the same noise, and the first particle meets none.
        own = rng.normal(len(times), 1, *x.shape[1:])
        own[:, :, 0] = 0
        common = x.new_zeros(len(x), 1, noise_factors(feedback.at(times[0], x).common, x))
        noise = (
            Increment(math.sqrt(later - t) * draws.expand_as(x), common)
            for draws, (t, later) in zip(own, pairwise(times), strict=False)
        )
        rows = [
            (each.x[:, 0], each.paid) for each in follow_feedback(feedback, times, x, noise, rng)
        ]
        places, paid = (torch.stack(column) for column in zip(*rows, strict=True))
        costs = self._costs(times, paid)
        if math.isinf(problem.T):
            way = (wrapped(places.diff(dim=0), self.kinds) * self.moves / self.spread).norm(dim=2)
            resting = way[-(len(way) // 4) :].sum(0) <= AT_REST * way.sum(0).clamp_min(1)
            costs = costs.where(resting, torch.inf)
        k = int(costs.argmin())
        return costs, Trip(pushes[k], float(ends[k]), times, places[:, k], self.solved, share)

    def _costs(self, times: Sequence[float], paid: Tensor) -> Tensor:
        """Return each cloud's total cost [batch]: the mean, or in a game the first player's.

        `paid` [times, batch, N] holds the cost accumulated up to each time. With T = inf, the cost
        is taken to continue for ever at its mean rate over the last quarter of the times. If there
        is no discount either, that rate itself is the result.
        """
        problem, k = self.problem, 3 * len(times) // 4
        total = paid[-1]
        if math.isinf(problem.T):
            rate = (total - paid[k]) / discounted_length(problem, times[k], times[-1])
            rest = discounted_length(problem, times[-1], math.inf)
            total = total + rate * rest if problem.discount else rate
        costs = total.mean(1) if self.planner else total[:, 0]
        return costs.nan_to_num(torch.inf, torch.inf, torch.inf)

    def _is_far(self, places: Tensor) -> bool:
        """Return whether a path [times, d] is far from the solved law, half-way or at its end.

        It is enough that one continuous coordinate is far from that coordinate's marginal law.
        """
        gaps = wrapped(places[[len(places) // 2, -1], None] - self.seen, self.kinds)
        shares = (gaps.abs() <= self.spread / 2).to(gaps).mean(1)
        return bool(((shares < FAR_SHARE) & (self.moves > 0)).any())

    def _compared(self, trip: Trip) -> list[CheaperTrip]:
        """Return the variants of the trip that cost less than the solved control under noise.

        The rate of pull is chosen first, with the other particles held on the solved path, which
        needs no network. A planner's trip of one particle is also tried with a quarter of the
        cloud. Each variant is compared on a small sample, and only if it saves there, on a larger
        sample with finer steps.
        """
        problem = self._with_size(COMPARED_SIZE) if self.resizes else self.whole
        rng, length = self.rng.child("comparison"), self.times[-1] - self.times[0]
        x = self._starts(problem, max(COMPARED_CLOUDS * COMPARED_SIZE // max(problem.N, 4), 8), rng)
        small = _Sample(problem, self.times, x[: max(len(x) // 4, 4)], rng.child("small"))
        alone = replace(trip, solved=lambda problem: problem.nominal_control)
        cost, pull = min(
            (float(self._paid(small, replace(alone, pull=rate / length), self.path).mean()), rate)
            for rate in PULLS
        )
        shares = (0.0, 0.25) if self.planner and not trip.share else (trip.share,)
        trips = [replace(trip, pull=pull / length, share=share) for share in shares]
        found = list[CheaperTrip]()
        finer = divided(self.times, [FINER] * (len(self.times) - 1))
        for sample in (small, _Sample(problem, finer, x, rng.child("large"))):
            if not (trips and math.isfinite(cost)):
                return []
            usual = self._paid(sample, None)
            found = [
                CheaperTrip(each, Estimate.of(usual - self._paid(sample, each))) for each in trips
            ]
            found = [each for each in found if 0 < each.saving.mean < math.inf]
            trips = [each.trip for each in found]
        return found

    def _paid(
        self, sample: _Sample, trip: Trip | None, held_path: Trajectory | None = None
    ) -> Tensor:
        """Return each cloud's cost [batch] under the trip, or under the solved control if None.

        If `held_path` is given, the particles that are not movers are held on that path.
        """
        problem, times, x, rng = sample
        control = partial(trip.control, problem) if trip else self.solved(problem)
        movers = trip.movers(x) if trip else x.new_zeros(problem.N, dtype=torch.bool)
        feedback = _TripFeedback(problem, control, movers, held_path, population=self.population)
        paid = torch.stack([each.paid for each in instants(feedback, times, x, rng)])
        return self._costs(times, paid)
