"""This module finds a Nash equilibrium by policy iteration, and estimates the error of its value.

Policy iteration runs on a coarse time grid until the law converges, and each round then solves more
finely around that law. A player's cost is not stationary in the other players' controls, so no
residual bounds its error. The error is measured by comparing whole solves instead, on two or three
time grids and at two levels of detail.

The law is the distribution of the players. A pass fits the value at each time step, backward in
time, and a round trains and checks the networks at one resolution. `solvers/backward/__init__.py`
defines the other terms.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from meanfield_cli.core.deadline import OutOfTime
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import MAX_DETAIL
from meanfield_cli.core.values import set_by_user
from meanfield_cli.errors import SolveError
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.response import heights_of
from meanfield_cli.numerics.controller import Controller, Size
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import SETTLED, ErrorParts, Report
from meanfield_cli.numerics.richardson import richardson_correction
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import FastTraining, Settings
from meanfield_cli.solvers.backward.flow_sampler import FlowSampler
from meanfield_cli.solvers.backward.initial_value import (
    finite_value,
    initial_gradient,
    initial_value,
)
from meanfield_cli.solvers.backward.iteration import (
    FIRST_STEPS,
    MOST_STEPS,
    NOISY_LOSS,
    Iterate,
    PolicyIteration,
)
from meanfield_cli.solvers.backward.method import Allowance, Method, Pass, most_iterations
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.policies import law_distance, law_of
from meanfield_cli.solvers.backward.scheme import BackwardScheme
from meanfield_cli.solvers.backward.search.controls import HamiltonianView
from meanfield_cli.solvers.backward.sizes import LEAST_GAME_DETAIL, PLAYERS, player_clouds
from meanfield_cli.solvers.backward.survey import solved_path
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.backward.trainer import TrainingTask
from meanfield_cli.solvers.control_error import Comparison, control_error
from meanfield_cli.solvers.games.equilibrium import Equilibrium
from meanfield_cli.solvers.games.exploitability import NOISE_SHARE, USUAL_GOAL, best_response_gain
from meanfield_cli.solvers.games.played import SolvedPolicy
from meanfield_cli.solvers.games.plays import MeanCost, game_effort
from meanfield_cli.solvers.games.stage_game import StageGame
from meanfield_cli.solvers.games.trainer import players_pass
from meanfield_cli.solvers.lagrangian.audit.residual import Sweep
from meanfield_cli.solvers.lagrangian.planner import Planner
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.solved import for_problem

# Policy iteration gives up after this many passes, since the law is then probably cycling.
MOST_PASSES = 16
# If the first pass has a larger loss than this at some step, it was trained far from where its
# control leads. Policy iteration then restarts from the planner's law.
POOR_FIT_LOSS = 0.05
# That law need only be rough, so the planner makes at most this many passes.
PLANNER_PASSES = 3
# A check may simulate this many players to reach `accuracy`, divided by the effort of a step.
CHECK_PARTICLES = 1_000_000
# With two time grids, the error of the time step is taken to be the whole Richardson correction. A
# third grid can reduce it, but only to this share, since a kink in the value lowers the order.
LEAST_TIME_ERROR = 0.25
# The standard error of a solve's cost aims at `COST_NOISE` times the accuracy. On the coarser
# grids, whose weight in the extrapolation is a third, it may be `COARSE_NOISE` times larger.
COST_NOISE, COARSE_NOISE = 0.11, 2.0


class _Cost(NamedTuple):
    """The measured `cost` of a model's control, and the networks' own `raw` value at the start.

    `levels` [steps] are the constants that correct the mean error of each step's network.
    """

    raw: float
    cost: Estimate
    levels: Tensor


class Game(Method):
    """This is the game solver's part in the loop of rounds.

    A size is a number of time steps and a level of detail. Each size is solved once, around the law
    of the finest solve before it. `solves` keeps each size's networks and how far they moved the
    law, and `costs` keeps their measured costs.
    """

    least_detail, coarsening, crosses_ridges = LEAST_GAME_DETAIL, 2, True

    def __init__(
        self, grid: TimeGrid, settings: Settings, rng: Rng, near: Outcome | None = None
    ) -> None:
        super().__init__(grid, settings, rng, near)
        self.solves: dict[Size, tuple[Equilibrium, float]] = {}
        self.costs: dict[Size, _Cost] = {}

    def first_steps(self, iterate: Iterate) -> int:
        """Return the first round's time steps, which are N_T unless the solver chooses them.

        A chosen number is even, because the round is compared with a solve on half as many.
        """
        return (
            2 * max(self.settings.check.steps, iterate.steps)
            if self.free_steps
            else self.settings.N_T
        )

    def start(self, journal: Journal) -> tuple[Iterate, Size]:
        """Run policy iteration, and return its last iterate and the size of the first round.

        It starts from `trip` (a simple control that leads to a cheaper region) if one is set, or
        else from a nearby solution, or else from the uncontrolled law. The time steps are doubled
        if the loss stays high, and once more if the law has not converged after half the passes.
        """

        def improve(iterate: Iterate, stage: Journal) -> Iterate:
            """Make one pass, or restart from the planner's law if the first pass is poor."""
            is_first, steps = iteration.count == 1, iterate.steps
            try:
                model, movement = self._pass(Size(steps, 0), iterate, stage, explorers=True)
            except SolveError:
                if not is_first:
                    raise
                return self._planners_start(journal)
            if is_first and max(step.loss for step in model.steps) > POOR_FIT_LOSS:
                return self._planners_start(journal)
            after = iterate.then(SolvedPolicy(model), model.steps)
            rough = (
                iteration.count > 2 and after.loss > NOISY_LOSS
            ) or iteration.count == MOST_PASSES // 2 + 1
            steps *= 1 + (rough and 2 * steps <= iteration.finest)
            return replace(after, steps=steps, movement=movement)

        finest = (
            MOST_STEPS if self.free_steps else min(max(self.settings.N_T, FIRST_STEPS), MOST_STEPS)
        )
        limit = most_iterations(self.settings)
        iteration = PolicyIteration(improve, journal, finest, limit)
        iterate = Iterate()
        if self.trip:
            # If the trip pays for one player, all may take it.
            everyone = replace(self.trip, share=1.0)
            iterate = Iterate(everyone, everyone)
        elif self.near:
            policy = SolvedPolicy(self.known or self.near.model)
            iterate = Iterate(policy, policy, movement=0.0 if self.skips_iteration else math.inf)
        iterate = iteration.run(iterate, MOST_PASSES if limit == math.inf else int(limit))
        # With an accuracy, a later round makes up for too little detail.
        detail = int(self.settings.accuracy is None)
        return iterate, self.first_size(Size(self.first_steps(iterate), detail), detail)

    def solve_near(self, model: Timeline) -> Equilibrium:
        """Solve by one pass at detail 0, around the law of a nearby problem's equilibrium."""
        policy = SolvedPolicy(model)
        return self._pass(Size(self.grid.steps, 0), Iterate(policy, policy), Journal())[0]

    def _planners_start(self, journal: Journal) -> Iterate:
        """Return an iterate that follows a rough solution of the planner's problem.

        The planner's time step is stable however far the law must travel, which a game's is not.
        """
        assert isinstance(self.settings.train, FastTraining)
        train = replace(self.settings.train, pilots=min(self.settings.train.pilots, PLANNER_PASSES))
        planner = Planner(self.grid, replace(self.settings, train=train, N_T=FIRST_STEPS), self.rng)
        planner.trip = self.trip and replace(self.trip, share=1.0)
        return Iterate(planner.policy_iteration(journal.variant("of a planner")).policy)

    def _pass(
        self, size: Size, iterate: Iterate, journal: Journal, explorers: bool = False
    ) -> tuple[Equilibrium, float]:
        """Train one pass around the iterate's law, and return the networks and the law's movement.

        The movement is the distance between the new law and the old one, in standard deviations.
        With `explorers`, some training players are placed far from the law.
        """
        grid, settings = (
            self.grid.with_particles(PLAYERS[size.detail]).with_steps(size.steps),
            self.settings,
        )
        batch, draws = (
            player_clouds(settings, grid.problem.N, size.detail),
            self.rng.child(journal.name, "paths"),
        )
        sampler = FlowSampler(
            grid, settings, batch, iterate.policy, iterate.before, draws, explorers
        )
        model = players_pass(TrainingTask(grid, settings, sampler, self.rng, journal, size.detail))
        rng = self.rng.child("distance")
        new, old = (law_of(grid, policy, rng) for policy in (SolvedPolicy(model), iterate.policy))
        return for_problem(model, self.grid.problem), law_distance(grid, new, old)

    def _plan(self, size: Size) -> list[Size]:
        """Return the four sizes that a round compares, some of which may coincide.

        The first three have the next lower detail. They are a coarse grid and one twice as fine,
        which measure the error of the time step, and the round's own grid. The last is `size`.
        """
        least, rough = max(self.settings.check.steps, FIRST_STEPS), size.detail - 1
        fine = size.steps if size.steps >= least else 2 * max(size.steps, least // 2)
        return [Size(fine // 2, rough), Size(fine, rough), Size(size.steps, rough), size]

    def _solve(self, size: Size, iterate: Iterate, journal: Journal, more: int = 0) -> Iterate:
        """Solve at that size unless it has been done, and return the iterate for the next solve.

        An explicit step occasionally amplifies the noise of a fit. So if the law had converged, and
        this solve diverges or moves it too far, it is tried again on other clouds with `more`
        further levels of detail. The attempt that moves the law less is kept. A solve on fewer
        steps than the iterate's leaves the iterate unchanged.
        """
        if size in self.solves:
            return iterate
        around, settled = replace(iterate, before=iterate.policy), iterate.movement < SETTLED
        finer = Size(size.steps, min(size.detail + more, MAX_DETAIL))
        again = partial(self._pass, finer, around, journal.variant("once more"))
        try:
            tries = [self._pass(size, around, journal)]
        except SolveError:
            if not settled:
                raise
            tries = [again()]
        else:
            if settled and tries[0][1] > SETTLED:
                with suppress(SolveError, OutOfTime):
                    tries.append(again())
        model, movement = self.solves[size] = min(tries, key=lambda done: done[1])
        if size.steps < iterate.steps:
            return iterate
        return Iterate(SolvedPolicy(model), steps=size.steps, movement=movement)

    def train(self, size: Size, iterate: Iterate, journal: Journal) -> Pass:
        """Solve at that size, after the cheaper solves with which `estimate` compares it."""
        for other in self._plan(size)[:-1] if size.detail > self.least_detail else ():
            iterate = self._solve(
                other, iterate, journal.stage(f"comparison on {other.steps} steps")
            )
        iterate = self._solve(size, iterate, journal.stage("solve"), more=1)
        return Pass(self.solves[size][0], self.settings_at(size), size.detail, iterate)

    def residuals(self, model: Timeline) -> BackwardScheme:
        return MeanCost(model)

    def solved_path(self, model: Timeline, rng: Rng) -> tuple[TimeGrid, Trajectory]:
        grid = self.grid.with_particles(PLAYERS[0]).with_steps(len(model.steps))
        return grid, solved_path(grid, SolvedPolicy(model), rng)

    def instant(
        self, model: Timeline, problem: ControlProblem, t: float, x: Tensor
    ) -> HamiltonianView:
        """Return the equilibrium controls at the clouds x, and the players' Hamiltonians."""
        assert isinstance(model, Equilibrium)
        stage = StageGame(problem, t, x, model.players(t))
        heights = heights_of(problem, t, x, stage.p, stage.gamma)
        return HamiltonianView(stage.equilibrium(), heights, stage.form.coupled, problem.alive(x))

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        """Measure the costs of the round's solves, and return the corrected networks and a report.

        The cost is extrapolated to a time step of zero at the lower level of detail, where solves
        are cheaper. The change from the lower to the full detail is added to it, and is also the
        error of the fit. If the error of the time step looks too large, a third and coarser grid is
        solved to test the extrapolation.
        """
        problem, model, floor = self.grid.problem, made.timeline, allowance.floor
        plan = self._plan(Size(len(model.steps), made.detail))
        # `coarse`, `fine` and `rougher` are the costs at the lower detail, on the three grids of
        # the plan. `best` is the cost at the round's own size, and `rest` the correction of `fine`
        # to a time step of zero.
        fine, rougher, best = (self._cost(size, floor, journal) for size in plan[1:])
        coarse = self._cost(plan[0], floor, journal, COARSE_NOISE)
        rest, coarsest = _time_correction(coarse, fine), Size(plan[0].steps // 2, plan[0].detail)
        limit, time = fine.cost.mean + rest.mean, abs(rest.mean)
        goal = self.settings.tolerance * max(abs(limit), floor)
        if (
            coarsest.steps >= max(FIRST_STEPS, self.grid.least_steps)
            and time > Controller.share * goal
        ):
            with suppress(SolveError, OutOfTime):
                self._solve(
                    coarsest, made.iterate, journal.stage(f"comparison on {coarsest.steps} steps")
                )
                least = self._cost(coarsest, floor, journal, COARSE_NOISE)
                earlier = coarse.cost + _time_correction(least, coarse)
                time = max(abs(limit - earlier.mean) / 2, LEAST_TIME_ERROR * time)
        value = limit + best.cost.mean - rougher.cost.mean
        parts = ErrorParts(time, abs(best.cost.mean - rougher.cost.mean), (best.cost + rest).ci95)
        report = Report(
            value,
            initial_gradient(problem, model.steps[0], self.rng),
            parts.sampling,
            correction=value - best.raw,
            policy_cost=best.cost,
            value_error=parts.total,
            error_parts=parts,
            raw_value=best.raw,
            control_error=self._control_error(plan),
            # A solve on a coarser grid would move the law merely by its time step's error, so the
            # movement is taken from the finest.
            law_movement=self.solves[plan[1] if plan[1].steps > len(model.steps) else plan[3]][1],
        )
        # Each network gets a share of the extrapolation, in proportion to the time that is left.
        left = self.rng.tensor([(problem.T - t) / problem.horizon for t in model.times[:-1]])
        return model.raised(best.levels + left * (value - best.cost.mean)), report

    def _control_error(self, plan: list[Size]) -> float:
        """Return the error of the control, from the four solves of a round's `_plan`."""
        models = {size: self.solves[size][0] for size in plan}
        small, path = self.solved_path(models[plan[3]], self.rng.child("control"))
        problem = small.problem
        assert isinstance(problem, ControlProblem)
        feedbacks = {size: model.feedback(problem, problem.N) for size, model in models.items()}
        coarse, fine, rougher, best = (feedbacks[size] for size in plan)
        # A round on fewer steps than `fine` also has the whole difference from that solve.
        pairs = [(0.5, coarse, fine), (1.0, fine, rougher), (1.0, rougher, best)]
        return control_error(best, [Comparison(*pair) for pair in pairs], path[:-1] or path)

    def completed(self, model: Timeline, report: Report, journal: Journal) -> Report:
        """Add the exploitability to the report, and to the error of the fit.

        It counts as an error because solves that agree may still all be far from an equilibrium.
        """
        if report.exploitability:
            return report
        grid, check = (
            self.grid.with_steps(len(model.steps)),
            replace(self.settings.check, particles=self._particles),
        )
        noise = NOISE_SHARE * self._goal * report.size
        gain = best_response_gain(grid, model, check, noise, self.rng, journal)
        # An interval that is wider than the accuracy cannot rule out a large gain, so its upper end
        # counts. Otherwise only the gain beyond the noise does.
        wide = report.exceeds(gain.ci95, self.settings.tolerance)
        more = gain.mean + gain.ci95 if wide else max(gain.mean - gain.ci95, 0.0)
        return replace(report.widened("fit", more), exploitability=gain)

    @property
    def _goal(self) -> float:
        return self.settings.accuracy or USUAL_GOAL

    @property
    def _particles(self) -> int:
        """The number of players that a check may simulate, which `check.particles` can set."""
        particles = self.settings.check.particles
        free = self.settings.accuracy and not set_by_user(particles)
        return CHECK_PARTICLES // game_effort(self.grid.dynamics) if free else particles

    def _cost(self, size: Size, floor: float, journal: Journal, slack: float = 1.0) -> _Cost:
        """Return the mean cost of the control solved at that size, measuring it only once.

        It is the networks' value at the start plus their residuals along simulated paths. The
        standard error is relative to the larger of that value and `floor`, and `slack` loosens it.
        """
        if size not in self.costs:
            journal.announce("check")
            noise = slack * COST_NOISE * self._goal
            model, grid, rng = self.solves[size][0], self.grid.with_steps(size.steps), self.rng
            raw = initial_value(grid.problem, model.steps[0], rng, noise / 2, floor)
            sweep = Sweep(
                grid,
                MeanCost(model),
                model.steps,
                rng.child("check"),
                self.settings.check.particles,
            )
            rest, levels = sweep.sharpen(self._particles, noise * max(abs(raw.mean), floor))
            journal.meter.work += sweep.work
            self.costs[size] = _Cost(raw.mean, finite_value(raw + rest), levels)
        return self.costs[size]


def _time_correction(coarse: _Cost, fine: _Cost) -> Estimate:
    """Return the Richardson correction of the finer cost to step zero, for a second-order error."""
    return richardson_correction(
        coarse.cost, fine.cost, (len(fine.levels) / len(coarse.levels)) ** 2
    )
