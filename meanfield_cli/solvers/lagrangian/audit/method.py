"""This module defines the base class of the methods whose value is checked by an audit.

The residual of a time step is the value that one semi-Lagrangian step computes from the next
network, minus the value of the present network. An audit sums these residuals along simulated
paths, which estimates the networks' error. `value.py` uses such sums to correct the value and to
give it an error bar.
"""

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import set_by_user
from meanfield_cli.kinds import SEMI_LAGRANGIAN
from meanfield_cli.model.checks.probes import Trajectory
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.numerics.report import Report
from meanfield_cli.solvers.backward.method import Allowance, Method, Pass
from meanfield_cli.solvers.backward.networks.timeline import Timeline
from meanfield_cli.solvers.backward.policies import FORWARD
from meanfield_cli.solvers.backward.scheme import scheme_named
from meanfield_cli.solvers.backward.sizes import CLOUD_SIZE
from meanfield_cli.solvers.backward.survey import SOLVED_STEPS, solved_path
from meanfield_cli.solvers.backward.time_grid import TimeGrid
from meanfield_cli.solvers.lagrangian.audit.value import ValueEstimator
from meanfield_cli.solvers.lagrangian.greedy import Greedy

# Except in the last round, a check may sample for at most this many times the work of the training.
# Beyond that, a finer round is the cheaper way to reduce the error.
SAMPLING_RATIO = 6


class AuditedMethod(Method):
    """This is a method for a planner's problem or a PDE, whose error is estimated by an audit.

    Its networks give one value for a whole cloud. A subclass defines how they are trained.
    """

    def solved_path(self, model: Timeline, rng: Rng) -> tuple[TimeGrid, Trajectory]:
        """Return a coarse time grid, and the paths of a few clouds that are simulated on it.

        The clouds follow the control of the trained networks `model`. If H does not depend on the
        derivatives of the value, there is no control, and they follow the forward process. The
        grid's problem may have fewer particles than the original one.
        """
        grid, steered = self.grid.with_steps(SOLVED_STEPS), self.grid.traits.steerable
        grid = grid.with_particles(CLOUD_SIZE[0]) if self.settings.net.kind.symmetric else grid
        if not steered and not grid.dynamics.exact:
            # A stiff drift may need as many steps as the networks have.
            grid = grid.with_steps(max(len(model.steps), SOLVED_STEPS))
        return grid, solved_path(grid, Greedy(model.alone().at) if steered else FORWARD, rng)

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        """Audit the training pass `made`, and return its corrected networks and their report.

        The correction adds to each network a constant, which is its estimated mean error.

        If the solve adapts itself to an `accuracy`, the value is extrapolated to a time step of
        zero, and the sampling is limited by the work that is left in the `allowance`. Otherwise the
        value is that of the run's own time grid.
        """
        settings, grid = made.settings, self.grid.with_steps(made.settings.N_T)
        estimator = ValueEstimator(
            grid, settings, made.timeline, made.detail, allowance.floor, self.rng, journal
        )
        if settings.accuracy is None or not settings.adapts:
            return estimator.on_own_grid()
        # This is the work for the audit's coarser grid. The finer one has twice the steps, so the
        # two together take at most three quarters of the work that is left.
        work = allowance.left / 4
        share = work if allowance.last else min(work, SAMPLING_RATIO * allowance.training)
        particle_work = max(grid.steps, settings.check.steps) * scheme_named(
            SEMI_LAGRANGIAN
        ).effort(grid)
        particles, reserve = int(share / particle_work), int(work / particle_work)
        if set_by_user(settings.check.particles):
            particles = reserve = settings.check.particles
        return estimator.extrapolated(particles, reserve, allowance.last)
