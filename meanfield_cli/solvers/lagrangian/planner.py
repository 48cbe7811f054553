"""A planner's problem or a PDE, by policy iteration and the semi-Lagrangian scheme."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial

from torch import Tensor

from meanfield_cli.core.deadline import expired
from meanfield_cli.errors import InputError
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.controller import Size
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import SETTLED
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import Net, Settings
from meanfield_cli.solvers.backward.followed import Followed
from meanfield_cli.solvers.backward.iteration import (
    FIRST_STEPS,
    MOST_STEPS,
    NOISY_LOSS,
    Iterate,
    PolicyIteration,
)
from meanfield_cli.solvers.backward.method import Pass, most_iterations
from meanfield_cli.solvers.backward.networks.snapshot import Terminal
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.policies import (
    FORWARD,
    LAW_PARTICLES,
    Policy,
    law_distance,
    law_of,
)
from meanfield_cli.solvers.backward.sizes import CLOUD_SIZE
from meanfield_cli.solvers.backward.stability import stiffness
from meanfield_cli.solvers.backward.steering import linearise
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.grid.solution import GridSolution
from meanfield_cli.solvers.lagrangian.audit.method import AuditedMethod
from meanfield_cli.solvers.lagrangian.basins import basins, some_may_leave, with_more_noise
from meanfield_cli.solvers.lagrangian.greedy import Greedy
from meanfield_cli.solvers.lagrangian.passes import improved, own_value, trial

# A law that still moves after so many passes lies in a flat basin, where it matters little.
MOST_PASSES = 10
# A stiffer step is stable, but its law is a caricature. Stiffness is dt times the rate H pulls at.
STIFFNESS = 1.0
# The share of its cost by which a control may exceed its networks' value. In policy iteration the
# law is still leaving the clouds that it was trained on, so only a wild value counts.
MAIN_SLACK, ITERATION_SLACK = 0.02, 0.8
# Passes that fit their labels this well show that the least detail is enough.
PLAIN_LOSS = 1e-4
# Factors on the noise. Each law lies within the training clouds of the one before, and need not
# settle.
NOISE_FACTORS, NOISY_PASSES = (4.0, 2.5, 1.6), 4


class Planner(AuditedMethod):
    crosses_ridges = True

    def start(self, journal: Journal) -> tuple[Iterate, Size]:
        iterate = self.policy_iteration(journal)
        plain = iterate.loss < PLAIN_LOSS or self.settings.is_loose
        plain = plain and not self.grid.traits.few_directions
        detail = int(self.settings.net.has_splines and not plain)
        return iterate, self.first_size(Size(self.first_steps(iterate), detail), 0)

    def train(self, size: Size, iterate: Iterate, journal: Journal) -> Pass:
        settings, grid = self.settings_at(size), self.grid.with_steps(size.steps)
        small = grid.with_particles(CLOUD_SIZE[size.detail]) if settings.net.has_splines else grid
        steps, after = improved(
            small, settings, size.detail, iterate, MAIN_SLACK, self.rng, journal.stage("solve")
        )
        # A penalty biases the fit, and a finer round may do with less.
        after = replace(after, penalty=max(after.penalty - 1, 0))
        return Pass(Timeline(grid.problem, grid.times, steps), settings, size.detail, after)

    def policy_iteration(self, journal: Journal) -> Iterate:
        """From the control that is greedy for G, and from any other start that may end cheaper."""
        if not self.grid.traits.steerable or not (
            self.near or self.trip or most_iterations(self.settings)
        ):
            return Iterate()
        grid = self.grid.with_particles(CLOUD_SIZE[0]) if self._rough.net.has_splines else self.grid
        grid = replace(grid, loose=True)
        iteration, terminal = self._iteration(grid, journal), Terminal(grid.problem)
        start = FORWARD if grid.problem.fully_nonlinear else Greedy(lambda t: terminal)
        iterate = Iterate(start, steps=min(FIRST_STEPS, iteration.finest))
        if self.trip:
            iterate = replace(iterate, policy=self.trip, before=self.trip)
        elif known := self.known:
            policy = Greedy(known.alone().at)
            iterate = replace(iterate, policy=policy, before=policy)
            if self.skips_iteration:
                iterate = replace(iterate.then(policy, known.steps), movement=0.0)
        elif self.near and isinstance(self.near.model, GridSolution):
            iterate = replace(iterate, policy=Followed(self.near.model))
        iterate = iteration.run(iterate, 2)
        if iteration.count and self._steps_needed(grid, iterate) <= iterate.steps:
            iterate = iteration.run(iterate, MOST_PASSES)
        if iterate.loss < math.inf and iteration.limit == math.inf and not (self.trip or expired()):
            iterate = self._multistart(grid.with_steps(iterate.steps), iteration, iterate)
        if self.skips_iteration:
            return iterate
        steps = min(self._steps_needed(grid, iterate), iteration.finest)
        # For a loose accuracy a settled law will do: if it misleads, another round follows.
        if steps <= iterate.steps or (self.settings.is_loose and iterate.movement < SETTLED):
            return replace(iterate, steps=max(steps, iterate.steps))
        return iteration.run(replace(iterate, steps=steps, movement=math.inf), MOST_PASSES)

    @property
    def _rough(self) -> Settings:
        """Whatever network the main pass has, splines find the way fastest. A wrong way misses any
        accuracy, so a loose one saves nothing here.
        """
        net = self.settings.net
        own = net.has_splines or net.pooling_kind.extremal
        return replace(self.settings, net=net if own else Net(basis="splines"), accuracy=None)

    def _iteration(self, grid: TimeGrid, journal: Journal) -> PolicyIteration:
        def improve(iterate: Iterate, stage: Journal) -> Iterate:
            coarse = grid.with_steps(iterate.steps)
            _, after = improved(coarse, self._rough, 0, iterate, ITERATION_SLACK, self.rng, stage)
            if after.policy is iterate.policy:
                return after
            return replace(after, movement=self._distance(coarse, after.policy, iterate.policy))

        finest = MOST_STEPS if self.free_steps else min(self.settings.N_T, MOST_STEPS)
        return PolicyIteration(improve, journal, finest, most_iterations(self.settings))

    @cached_property
    def _law(self) -> Callable[[TimeGrid, Policy], Tensor]:
        """Each policy's law is compared with the one before it, and with the one after."""
        return lru_cache(maxsize=3)(partial(law_of, rng=self.rng.child("distance")))

    def _distance(self, grid: TimeGrid, first: Policy, second: Policy) -> float:
        return law_distance(grid, self._law(grid, first), self._law(grid, second))

    def _multistart(self, grid: TimeGrid, iteration: PolicyIteration, best: Iterate) -> Iterate:
        """A start is given up when its law joins the best one, and wins only if surely cheaper."""
        if not isinstance(grid.problem, ControlProblem) or grid.problem.fully_nonlinear:
            return best

        @cache
        def cost(policy: Policy) -> Estimate:
            return trial(grid, policy, LAW_PARTICLES, self.rng, iteration.journal.meter).cost

        def joins(iterate: Iterate) -> bool:
            return self._distance(grid, iterate.policy, best.policy) < 2 * SETTLED

        def starts() -> Iterator[Iterate]:
            value = own_value(grid, best.policy, self.rng)
            pushes = basins(grid, value, self.rng)
            splits = grid.problem.N > 1 and some_may_leave(grid, best.policy, value, self.rng)
            # A grid searches all the basins at once, and far better.
            if (pushes or splits) and (rough := self.limit.rough()):
                followed = Followed(rough)
                start = Iterate(followed, followed)
                yield from () if joins(start) else (start,)
                return
            for policy in pushes:
                yield Iterate(policy, best.policy)
            if splits:
                yield self._annealed(grid, iteration.journal)

        for start in starts():
            other = iteration.run(replace(start, steps=grid.steps), MOST_PASSES, until=joins)
            if other.loss < math.inf and not joins(other):
                gap = cost(other.policy) - cost(best.policy)
                best = other if gap.mean + gap.ci95 < 0 else best
        return best

    def _annealed(self, grid: TimeGrid, journal: Journal) -> Iterate:
        """A start that may split the cloud. More noise spreads it over many basins and flattens the
        ridges between them; as the noise falls, each basin keeps the share that pays.
        """
        iterate = Iterate()
        for factor in NOISE_FACTORS:
            noisy = grid.with_problem(with_more_noise(grid.problem, factor))
            iteration = self._iteration(noisy, journal.variant(f"with {factor:g} x noise"))
            # So much noise may carry a cloud out of the model's domain, through no fault of the
            # model.
            with suppress(InputError):
                iterate = iteration.run(iterate, NOISY_PASSES)
            iterate = Iterate(iterate.policy, iterate.before)
        return iterate

    def _steps_needed(self, grid: TimeGrid, iterate: Iterate) -> int:
        """For a pass whose law is not a caricature."""
        grid = grid.with_steps(iterate.steps)
        middle, policy = grid.steps // 2, iterate.policy
        if not isinstance(policy, Greedy) or iterate.loss == math.inf or not middle:
            return MOST_STEPS
        rng, t = self.rng.child("stiffness"), grid.times[middle]
        x, interval = self._law(grid, policy)[middle], grid.interval(middle - 1, policy.values(t))
        growth = 2 * interval.dt * float(linearise(grid.problem, policy.values(t), t, x).rate.max())
        pull = max(stiffness(interval, x, rng), growth)
        excess = max(pull / STIFFNESS if math.isfinite(pull) else 4, 1)
        return iterate.steps * 2 ** max(math.ceil(math.log2(excess)), iterate.loss > NOISY_LOSS)
