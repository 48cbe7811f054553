"""This module defines the base of the methods that semi-Lagrangian residuals check and correct."""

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
    """This is a method for a planner's problem or a PDE, whose networks give a cloud's value."""

    def solved_path(self, model: Timeline, rng: Rng) -> tuple[TimeGrid, Trajectory]:
        """Return a coarse grid, and the paths on it of a few clouds that follow the model's
        control.

        The grid's problem may have fewer particles than the original one.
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
        """Return the networks with their levels corrected, and the report of their value.

        If the solve adapts itself to an `accuracy`, the value is extrapolated to a time step of
        zero, and the `allowance` limits the sampling. Otherwise the value is that of the run's own
        time grid.
        """
        settings, grid = made.settings, self.grid.with_steps(made.settings.N_T)
        estimator = ValueEstimator(
            grid, settings, made.timeline, made.detail, allowance.floor, self.rng, journal
        )
        if settings.accuracy is None or not settings.adapts:
            return estimator.on_own_grid()
        # This is the work for one grid. The check's two grids together cost three times as much.
        work = allowance.left / 4
        share = work if allowance.last else min(work, SAMPLING_RATIO * allowance.training)
        particle_work = max(grid.steps, settings.check.steps) * scheme_named(
            SEMI_LAGRANGIAN
        ).effort(grid)
        particles, reserve = int(share / particle_work), int(work / particle_work)
        if set_by_user(settings.check.particles):
            particles = reserve = settings.check.particles
        return estimator.extrapolated(particles, reserve, allowance.last)
