"""This module solves a planner's problem or a PDE by semi-Lagrangian policy iteration.

A pass fits the value backward in time on training clouds that follow a policy, and gives a new
greedy policy. Policy iteration repeats cheap, coarse passes until the distribution of the particles
converges. Each round of the solve then makes one main pass around that distribution, at a finer
resolution. A `Size` is such a resolution: a number of time steps, and a level of detail for the
networks.

A cloud is a joint state of the N particles, and the law is their distribution. H is the PDE's
nonlinearity, a function of the value y and its gradient. `solvers/backward/__init__.py` states that
PDE and defines the other terms.
"""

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
from meanfield_cli.solvers.lagrangian.passes import evaluate_policy, improved, network_value

# One run of policy iteration makes at most this many passes. A distribution that still moves after
# them lies in a flat basin of the cost, where its position matters little.
MOST_PASSES = 10
# Policy iteration takes more time steps if their stiffness exceeds this. Stiffness is dt times the
# rate at which H's drift varies in x, or H in y. A stiffer step is still stable, but it distorts
# the distribution.
MAX_STEP_STIFFNESS = 1.0
# A main pass is repeated with a penalty if its control costs more than its networks predict, by
# this share of the cost.
MAIN_SLACK = 0.02
# This is the same share during policy iteration. There the distribution is still leaving the clouds
# that the networks were trained on, so only a gross error counts.
ITERATION_SLACK = 0.8
# If policy iteration fits its labels with a loss below this, the least detail is enough for the
# first round.
LEAST_DETAIL_LOSS = 1e-4
# Annealing multiplies the volatility by each of these factors in turn. They are so close that each
# distribution lies within the training clouds of the one before.
NOISE_FACTORS = (4.0, 2.5, 1.6)
# Annealing makes at most this many passes for each factor, since they need not converge.
NOISY_PASSES = 4


class Planner(AuditedMethod):
    """This method finds the optimal distribution by policy iteration, and trains around it."""

    crosses_ridges = True

    def start(self, journal: Journal) -> tuple[Iterate, Size]:
        """Run policy iteration, and return its result and the size of the first round."""
        iterate = self.policy_iteration(journal)
        least_detail = iterate.loss < LEAST_DETAIL_LOSS or self.settings.is_loose
        least_detail = least_detail and not self.grid.traits.few_directions
        detail = int(self.settings.net.has_splines and not least_detail)
        return iterate, self.first_size(Size(self.first_steps(iterate), detail), 0)

    def train(self, size: Size, iterate: Iterate, journal: Journal) -> Pass:
        """Make a round's main pass at that size, around the iterate's distribution.

        Spline networks of a mean-field problem are trained on smaller clouds, but are returned for
        the problem's own N.
        """
        settings, grid = self.settings_at(size), self.grid.with_steps(size.steps)
        small = grid.with_particles(CLOUD_SIZE[size.detail]) if settings.net.has_splines else grid
        steps, after = improved(
            small, settings, size.detail, iterate, MAIN_SLACK, self.rng, journal.stage("solve")
        )
        # A penalty biases the fit, so the next, finer round first tries a smaller one.
        after = replace(after, penalty=max(after.penalty - 1, 0))
        return Pass(Timeline(grid.problem, grid.times, steps), settings, size.detail, after)

    def policy_iteration(self, journal: Journal) -> Iterate:
        """Run policy iteration, and return the policy around which the first round is trained.

        It starts from `trip` (a path to a cheaper region) or `near` (the solution of a nearby
        problem) if there is one. Otherwise it starts from the control that is greedy for the
        terminal condition G, or from the forward process if the problem is fully nonlinear. Other
        starts that may end cheaper are tried next. Last, the iteration continues on more time steps
        if the first ones were too coarse. If H does not depend on derivatives of the value, there
        is no policy to find.
        """
        if not self.grid.traits.steerable or not (
            self.near or self.trip or most_iterations(self.settings)
        ):
            return Iterate()
        grid = (
            self.grid.with_particles(CLOUD_SIZE[0])
            if self._iteration_settings.net.has_splines
            else self.grid
        )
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
        # Two passes show whether these time steps are fine enough to go on with.
        iterate = iteration.run(iterate, 2)
        if iteration.count and self._steps_needed(grid, iterate) <= iterate.steps:
            iterate = iteration.run(iterate, MOST_PASSES)
        if iterate.loss < math.inf and iteration.limit == math.inf and not (self.trip or expired()):
            iterate = self._multistart(grid.with_steps(iterate.steps), iteration, iterate)
        if self.skips_iteration:
            return iterate
        steps = min(self._steps_needed(grid, iterate), iteration.finest)
        # For a loose accuracy, a distribution that has converged on the coarse steps is enough.
        # If it is misleading, another round follows.
        if steps <= iterate.steps or (self.settings.is_loose and iterate.movement < SETTLED):
            return replace(iterate, steps=max(steps, iterate.steps))
        return iteration.run(replace(iterate, steps=steps, movement=math.inf), MOST_PASSES)

    @property
    def _iteration_settings(self) -> Settings:
        """Return the settings for the passes of policy iteration.

        They use splines whatever network the main pass has, because splines find the optimal
        distribution fastest. The exception is a network that pools by an extreme particle.
        `accuracy` is dropped: a wrong distribution misses any accuracy, so a loose one must not
        make these passes cheaper.
        """
        net = self.settings.net
        keeps_net = net.has_splines or net.pooling_kind.extremal
        return replace(self.settings, net=net if keeps_net else Net(basis="splines"), accuracy=None)

    def _iteration(self, grid: TimeGrid, journal: Journal) -> PolicyIteration:
        """Return a policy iteration on that grid, whose passes measure how far the law moves."""

        def improve(iterate: Iterate, stage: Journal) -> Iterate:
            """Make one pass at the level of detail 0, and record how far it moved the law."""
            coarse = grid.with_steps(iterate.steps)
            _, after = improved(
                coarse, self._iteration_settings, 0, iterate, ITERATION_SLACK, self.rng, stage
            )
            if after.policy is iterate.policy:
                return after
            return replace(after, movement=self._distance(coarse, after.policy, iterate.policy))

        finest = MOST_STEPS if self.free_steps else min(self.settings.N_T, MOST_STEPS)
        return PolicyIteration(improve, journal, finest, most_iterations(self.settings))

    @cached_property
    def _law(self) -> Callable[[TimeGrid, Policy], Tensor]:
        """Return a function that simulates a policy's paths on a grid, always with the same noise.

        It caches its results, since each policy is compared with the one before it and the one
        after.
        """
        return lru_cache(maxsize=3)(partial(law_of, rng=self.rng.child("distance")))

    def _distance(self, grid: TimeGrid, first: Policy, second: Policy) -> float:
        """Return the Wasserstein distance of two policies' laws, relative to the first's spread."""
        return law_distance(grid, self._law(grid, first), self._law(grid, second))

    def _multistart(self, grid: TimeGrid, iteration: PolicyIteration, best: Iterate) -> Iterate:
        """Run policy iteration from other starts, and return the cheapest iterate, `best` included.

        A start is abandoned when its distribution comes close to that of the best iterate. It
        replaces that iterate only if it is cheaper by more than the 95% interval of the difference.
        Only control problems whose volatility is not controlled are searched.
        """
        if not isinstance(grid.problem, ControlProblem) or grid.problem.fully_nonlinear:
            return best

        @cache
        def cost(policy: Policy) -> Estimate:
            return evaluate_policy(
                grid, policy, LAW_PARTICLES, self.rng, iteration.journal.meter
            ).cost

        def joins_best(iterate: Iterate) -> bool:
            return self._distance(grid, iterate.policy, best.policy) < 2 * SETTLED

        def starts() -> Iterator[Iterate]:
            """Yield the other starts: a rough grid solution, or else the pushes and an annealing.

            There are none unless the searches of `basins.py` find more than one basin.
            """
            value = network_value(grid, best.policy, self.rng)
            pushes = basins(grid, value, self.rng)
            splits = grid.problem.N > 1 and some_may_leave(grid, best.policy, value, self.rng)
            # A solve of the mean-field limit on a grid searches all basins at once, and far better.
            if (pushes or splits) and (rough := self.limit.rough()):
                followed = Followed(rough)
                start = Iterate(followed, followed)
                if not joins_best(start):
                    yield start
                return
            for policy in pushes:
                yield Iterate(policy, best.policy)
            if splits:
                yield self._annealed(grid, iteration.journal)

        for start in starts():
            other = iteration.run(replace(start, steps=grid.steps), MOST_PASSES, until=joins_best)
            if other.loss < math.inf and not joins_best(other):
                gap = cost(other.policy) - cost(best.policy)
                best = other if gap.mean + gap.ci95 < 0 else best
        return best

    def _annealed(self, grid: TimeGrid, journal: Journal) -> Iterate:
        """Return a start that may split the cloud, found by passes with decreasing noise.

        More noise spreads the cloud over many basins and flattens the ridges between them. As the
        noise falls, each basin keeps the share of the particles for which it is worthwhile.
        """
        iterate = Iterate()
        for factor in NOISE_FACTORS:
            noisy = grid.with_problem(with_more_noise(grid.problem, factor))
            iteration = self._iteration(noisy, journal.variant(f"with {factor:g} x noise"))
            # The added noise may carry a cloud out of the model's domain. That is no error in the
            # model, so it is not reported.
            with suppress(InputError):
                iterate = iteration.run(iterate, NOISY_PASSES)
            iterate = Iterate(iterate.policy, iterate.before)
        return iterate

    def _steps_needed(self, grid: TimeGrid, iterate: Iterate) -> int:
        """Return how many time steps a pass needs so as not to distort the distribution.

        The iterate's steps are doubled until the stiffness at the middle of the horizon would be at
        most `MAX_STEP_STIFFNESS`, and at least once if its labels were noisy. If there are no
        trained networks to measure that on, the result is `MOST_STEPS`.
        """
        grid = grid.with_steps(iterate.steps)
        middle, policy = grid.steps // 2, iterate.policy
        if not isinstance(policy, Greedy) or iterate.loss == math.inf or not middle:
            return MOST_STEPS
        rng, t = self.rng.child("stiffness"), grid.times[middle]
        x, interval = self._law(grid, policy)[middle], grid.interval(middle - 1, policy.values(t))
        # The growth rate H_y counts double. A stiffness that is not finite quadruples the steps.
        growth = 2 * interval.dt * float(linearise(grid.problem, policy.values(t), t, x).rate.max())
        step_stiffness = max(stiffness(interval, x, rng), growth)
        excess = max(step_stiffness / MAX_STEP_STIFFNESS if math.isfinite(step_stiffness) else 4, 1)
        least_doublings = 1 if iterate.loss > NOISY_LOSS else 0
        return iterate.steps * 2 ** max(math.ceil(math.log2(excess)), least_doublings)
