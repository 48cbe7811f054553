"""This module trains all the time steps of DBDP, or of its second-order variant, at one resolution.

A pass fits the networks of each time step, backward from T. The networks are accurate only near
their training clouds, so the main pass may be preceded by policy iteration, which finds where the
optimally controlled particles go. It may be followed by the paper's forward induction. A policy is
the rule that moves the training clouds: `FORWARD` follows the forward process, and `Steered` adds
the drift that given networks imply.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import replace

from meanfield_cli.core.deadline import expired
from meanfield_cli.kinds import DBDP
from meanfield_cli.numerics.controller import Size
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.settings import FastTraining, Net, Scheme, Settings
from meanfield_cli.solvers.backward.choices import with_network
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

# Policy iteration only has to locate the optimal law, so its time grid is coarse. It takes at least
# this many steps, and enough to keep `stiffness` below this value, well inside the stable range.
FEWEST_STEPS, COARSE_STIFFNESS = 10, 0.5
# Policy iteration stops when a pass moves the law by fewer standard deviations than this. The
# training paths are spread widely enough to cover the rest of the distance.
SETTLED_MOVEMENT = 0.7


class DbdpMethod(AuditedMethod):
    """This method trains an explicit scheme, which evaluates H on a network's derivatives."""

    def train(self, size: Size, iterate: Iterate, journal: Journal) -> Pass:
        """Find a policy, make the main pass under it, and run forward induction if it is set."""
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
        """Return the trainer of one pass, with a sampler of clouds that follow the policy.

        `train=paper` draws fresh clouds at every iteration. `train=fast` simulates one batch of
        paths, from a law wider than the policy's own. With `blend`, the strength of the policy's
        steering varies between those paths. `detail` counts how often the fit has been refined.
        """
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
        """Return the policy that the main pass trains under, found by coarse policy iteration.

        The policy of a similar earlier solution is reused if it is close enough. The result is the
        forward process if H does not depend on the derivatives of v, under `train=paper`, and
        if `train.pilots` is 0.
        """
        problem, train, net = grid.problem, settings.train, settings.net
        known = self.known and _steered_by(self.known.times, self.known.steps)
        if known and self.skips_iteration and grid.traits.steerable and train.kind.regression:
            return known
        if not (grid.traits.steerable and isinstance(train, FastTraining) and train.pilots):
            return FORWARD
        if not uses_gauss_newton(settings, problem.d):
            # The default network is enough to locate the law, and Gauss-Newton fits it quickly. All
            # other networks are then trained on the same clouds, so that they can be compared.
            train = replace(train, optimizer="auto")
            net = Net(basis=net.basis, pooling=net.pooling if net.kind.separable else "auto")
            usual = replace(settings, net=net, train=train)
            net = with_network(usual, problem.d, grid.traits.extremal).net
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
            """Make a coarse pass, and return its policy with the distance that it moves the law."""
            coarse = replace(grid, grading=1.0).with_steps(iterate.steps)
            steps = fit_backward(self._trainer(coarse, rough, detail, iterate.policy, stage))
            policy, rng = _steered_by(coarse.times, steps), self.rng.child("distance")
            old, new = (law_of(coarse, each, rng) for each in (iterate.policy, policy))
            movement = law_distance(coarse, old, new, steps[0].U.frame)
            return replace(iterate.then(policy, steps), movement=movement)

        terminal = Terminal(problem)
        start = FORWARD if problem.fully_nonlinear else Steered(lambda t: terminal)
        start = known or start
        iteration = PolicyIteration(improve, journal, finest=grid.steps, settled=SETTLED_MOVEMENT)
        return iteration.run(Iterate(start, steps=self._coarse_steps(grid)), train.pilots).policy

    def _coarse_steps(self, grid: TimeGrid) -> int:
        """Return the number of time steps with which policy iteration starts.

        It is a sixth of the grid's steps, raised to `FEWEST_STEPS` and to the number that brings
        the last step's stiffness down to `COARSE_STIFFNESS`. It never exceeds the grid's steps.
        """
        steps, rng, problem = grid.steps, self.rng.child("pilot steps"), grid.problem
        batch = max(LAW_PARTICLES // problem.N, 4)
        x = FreshSampler(grid.dynamics, grid.times, self.settings.explore, batch).clouds(
            steps - 1, rng
        )
        last = grid.interval(steps - 1, None)
        needed = stiffness(last, x, rng) * problem.horizon / last.dt / COARSE_STIFFNESS
        return int(min(steps, max(FEWEST_STEPS, steps // 6, needed)))

    def _forward_induction(
        self,
        grid: TimeGrid,
        settings: Settings,
        detail: int,
        steps: list[Trained],
        journal: Journal,
    ) -> list[Trained]:
        """Retrain the networks `steps` along the optimal process, as in the paper's section 4.3.

        For j = 1, 1 + stride, ..., the clouds follow the learned control up to t_j, and the steps
        from t_j to T are trained again. Each pass starts from the networks of the one before, so it
        takes one iteration a step under `train=fast`, and a tenth of the usual number otherwise.
        """
        train, fast = settings.train, settings.train.kind.regression
        iterations = min(train.iterations, 1) if fast else max(train.iterations // 10, 1)
        brief = replace(settings, train=replace(train, iterations=iterations))
        for j in range(1, grid.steps, settings.scheme.induction_stride):
            if expired():
                break
            # The paper returns to the forward process after t_j. train=fast keeps the learned
            # control there too, since its main pass may already have trained along it.
            policy = _steered_by(grid.times, steps, math.inf if fast else grid.times[j])
            stage = journal.stage(f"induction {j}")
            steps = fit_backward(
                self._trainer(grid, brief, detail, policy, stage, blend=False), steps, j
            )
        return steps


def _steered_by(
    times: Sequence[float], steps: Sequence[Trained], until: float = math.inf
) -> Policy:
    """Return the policy that steers at time t by the networks of the last grid time not after t.

    From the time `until` on, it follows the forward process.
    """
    return Steered(
        lambda t: steps[bisect.bisect(times, t + 1e-12, hi=len(steps)) - 1] if t < until else None
    )


class DbdpStoppingMethod(Stopping, DbdpMethod):
    """This method trains the same explicit scheme for a problem with optimal stopping."""

    pass
