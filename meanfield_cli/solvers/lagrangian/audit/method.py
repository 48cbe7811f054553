"""The base of the methods whose value is corrected, and checked, by the semi-Lagrangian scheme."""

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import typed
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

# A check may sample this many particles for each one that was trained on. Beyond that, a finer
# round is the cheaper way to reduce the error.
SAMPLING_SHARE = 6


class AuditedMethod(Method):
    """A method for a planner's problem or a PDE, whose networks hold the value of a whole cloud."""

    def solved_path(self, model: Timeline, rng: Rng) -> tuple[TimeGrid, Trajectory]:
        """A few clouds where the solution takes them, and the grid that they are of."""
        grid, steered = self.grid.with_steps(SOLVED_STEPS), self.grid.traits.steerable
        grid = grid.with_particles(CLOUD_SIZE[0]) if self.settings.net.kind.symmetric else grid
        if not steered and not grid.dynamics.exact:
            grid = grid.with_steps(max(len(model.steps), SOLVED_STEPS))  # a stiff drift needs them
        return grid, solved_path(grid, Greedy(model.alone().at) if steered else FORWARD, rng)

    def estimate(
        self, made: Pass, allowance: Allowance, journal: Journal
    ) -> tuple[Timeline, Report]:
        """The networks with their levels corrected, and their value."""
        settings, grid = made.settings, self.grid.with_steps(made.settings.N_T)
        estimator = ValueEstimator(
            grid, settings, made.timeline, made.detail, allowance.floor, self.rng, journal
        )
        if settings.accuracy is None or not settings.adapts:
            return estimator.on_own_grid()
        work = allowance.left / 4  # for the check's three grids' worth
        share = work if allowance.last else min(work, SAMPLING_SHARE * allowance.training)
        path = max(grid.steps, settings.check.steps) * scheme_named(SEMI_LAGRANGIAN).effort(grid)
        particles, reserve = int(share / path), int(work / path)
        if typed(settings.check.particles):
            particles = reserve = settings.check.particles
        return estimator.at_step_zero(particles, reserve, allowance.last)
