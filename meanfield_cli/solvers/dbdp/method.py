"""The paper's method: an explicit scheme, trained on paths of the forward process."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import replace

from meanfield_cli.core.deadline import expired
from meanfield_cli.kinds import DBDP
from meanfield_cli.numerics.controller import Size
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.settings import FastTraining, Net, Scheme, Settings
from meanfield_cli.solvers.backward.iteration import Iterate, PolicyIteration
from meanfield_cli.solvers.backward.loop import fit_backward
from meanfield_cli.solvers.backward.method import Pass
from meanfield_cli.solvers.backward.networks.snapshot import Terminal, Trained
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.policies import (
    FORWARD,
    LAW_PARTICLES,
    Policy,
    Steered,
    law_distance,
    law_of,
)
from meanfield_cli.solvers.backward.samplers import FreshSampler, PathSampler, Sampler
from meanfield_cli.solvers.backward.sizes import JUMP_CLOUDS, cloud_count, uses_gauss_newton
from meanfield_cli.solvers.backward.stability import stiffness
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.backward.trainer import Trainer, TrainingTask
from meanfield_cli.solvers.lagrangian.audit.method import AuditedMethod
from meanfield_cli.solvers.lagrangian.stopping.method import Stopping

# A pass of policy iteration only finds the way, so it is coarse, but stays well inside the limit
# of stiffness.
FEWEST_STEPS, STIFFNESS = 10, 0.5
# A move of the law, in its own standard deviations, that blended and widened paths still cover.
COVERED = 0.7


class Explicit(AuditedMethod):
    def train(self, size: Size, iterate: Iterate, journal: Journal) -> Pass:
        grid, settings = self.grid.with_steps(size.steps), self.settings_at(size)
        policy = self._policy(grid, settings, size.detail, journal)
        steps = fit_backward(
            self._trainer(grid, settings, size.detail, policy, journal.stage("solve"))
        )
        if settings.scheme.induction:
            steps = self._forward_induction(grid, settings, size.detail, steps, journal)
        return Pass(Timeline(grid.problem, grid.times, steps), settings, size.detail, iterate)

    def _trainer(
        self,
        grid: TimeGrid,
        settings: Settings,
        detail: int,
        policy: Policy,
        journal: Journal,
        blend: bool = True,
    ) -> Trainer:
        train, traits = settings.train, grid.traits
        values = policy.values if isinstance(policy, Steered) else lambda t: None
        common, batch = (
            (grid.dynamics, grid.times, settings.explore),
            cloud_count(settings, grid.problem, detail),
        )
        sampler: Sampler = FreshSampler(*common, batch, values)
        if isinstance(train, FastTraining):
            batch *= JUMP_CLOUDS if traits.jumps and train.clouds is None else 1
            rng, reach = self.rng.child(journal.name, "paths"), train.widen * traits.reach
            sampler = PathSampler(*common, batch, rng, traits.logarithmic, reach, values, blend)
        trainer: Trainer = train.kind.load()(
            TrainingTask(grid, settings, sampler, self.rng, journal, detail)
        )
        return trainer

    def _policy(self, grid: TimeGrid, settings: Settings, detail: int, journal: Journal) -> Policy:
        """Cheap solves find where the controlled process goes."""
        problem, train, net = grid.problem, settings.train, settings.net
        known = self.known and _steered_by(self.known.times, self.known.steps)
        if known and self.skips_iteration and grid.traits.steerable and train.kind.regression:
            return known
        if not (
            grid.traits.steerable
            and isinstance(train, FastTraining)
            and net.kind.separable
            and train.pilots
        ):
            return FORWARD
        if not uses_gauss_newton(settings, problem.d):
            # A network of the usual size will do to find the way.
            net, train = Net(basis=net.basis, pooling=net.pooling), replace(train, optimizer="auto")
        rough = replace(
            settings,
            net=net,
            derivative="shared",
            activation=settings.gradient_activation,
            z_activation=None,
            scheme=Scheme(name=DBDP, truncation=settings.scheme.truncation),
            train=replace(train, first_iterations=min(train.first_iterations, 15)),
        )

        def improve(iterate: Iterate, stage: Journal) -> Iterate:
            coarse = replace(grid, grading=1.0).with_steps(iterate.steps)
            steps = fit_backward(self._trainer(coarse, rough, detail, iterate.policy, stage))
            policy, rng = _steered_by(coarse.times, steps), self.rng.child("distance")
            old, new = (law_of(coarse, each, rng) for each in (iterate.policy, policy))
            movement = law_distance(coarse, old, new, steps[0].U.frame)
            return replace(iterate.then(policy, steps), movement=movement)

        terminal = Terminal(problem)
        start = FORWARD if problem.fully_nonlinear else Steered(lambda t: terminal)
        start = known or start
        iteration = PolicyIteration(improve, journal, finest=grid.steps, settled=COVERED)
        return iteration.run(Iterate(start, steps=self._coarse_steps(grid)), train.pilots).policy

    def _coarse_steps(self, grid: TimeGrid) -> int:
        steps, rng, problem = grid.steps, self.rng.child("pilot steps"), grid.problem
        batch = max(LAW_PARTICLES // problem.N, 4)
        x = FreshSampler(grid.dynamics, grid.times, self.settings.explore, batch).clouds(
            steps - 1, rng
        )
        last = grid.interval(steps - 1, None)
        needed = stiffness(last, x, rng) * problem.horizon / last.dt / STIFFNESS
        return int(min(steps, max(FEWEST_STEPS, steps // 6, needed)))

    def _forward_induction(
        self,
        grid: TimeGrid,
        settings: Settings,
        detail: int,
        steps: list[Trained],
        journal: Journal,
    ) -> list[Trained]:
        """The paper's section 4.3: fix the control up to t_j, solve again on [t_j, T], move on.

        Each pass starts from the networks of the one before, so one iteration a step is enough.
        """
        train, fast = settings.train, settings.train.kind.regression
        iterations = min(train.iterations, 1) if fast else max(train.iterations // 10, 1)
        brief = replace(settings, train=replace(train, iterations=iterations))
        for j in range(1, grid.steps, settings.scheme.induction_stride):
            if expired():
                break
            # train=fast keeps steering after t_j, since it has no reason to forget the way.
            policy = _steered_by(grid.times, steps, math.inf if fast else grid.times[j])
            stage = journal.stage(f"induction {j}")
            steps = fit_backward(
                self._trainer(grid, brief, detail, policy, stage, blend=False), steps, j
            )
        return steps


def _steered_by(
    times: Sequence[float], steps: Sequence[Trained], until: float = math.inf
) -> Policy:
    """By the networks of the latest time not after t, for t before `until`."""
    return Steered(
        lambda t: steps[bisect.bisect(times, t + 1e-12, hi=len(steps)) - 1] if t < until else None
    )


class ExplicitStopping(Stopping, Explicit):
    pass
