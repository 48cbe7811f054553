"""What the backward loop asks of a trainer, and what a trainer is told."""

from dataclasses import dataclass

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import CLOUD_OVERHEAD
from meanfield_cli.kinds import BASES
from meanfield_cli.model.checks.slopes import check_finite_slopes
from meanfield_cli.numerics.journal import Journal
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.backward.networks.build import build_pair
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, Trained
from meanfield_cli.solvers.backward.samplers import Sampler, particles_of_all_times
from meanfield_cli.solvers.backward.scheme import scheme_named
from meanfield_cli.solvers.backward.time_grid import TimeGrid

# The normal equations of n unknowns take about the time of n^3 / this many particle-steps.
CUBES_PER_STEP = 50_000


@dataclass(frozen=True)
class TrainingTask:
    """One backward pass. `detail` counts how often the fit has been made finer, and `penalty` is
    the weight against unfamiliar laws: see `Penalised`.
    """

    grid: TimeGrid
    settings: Settings
    sampler: Sampler
    rng: Rng
    journal: Journal
    detail: int = 0
    penalty: float = 0.0

    def clouds(self, k: int) -> tuple[Tensor, Rng]:
        """The first batch of the k-th step, and the stream that it was drawn from."""
        rng = self.rng.child(self.journal.name, k)
        return self.sampler.clouds(k, rng), rng


class Trainer:
    """Fits one time step after another. `final`, if there is one, stands at T in place of G.

    The loop keeps the steps that are done in `later`, the latest in time first.
    """

    final: Trained | None = None
    later: list[Trained]

    def __init__(self, task: TrainingTask) -> None:
        self.task, self.scheme = task, scheme_named(task.settings.scheme.name)

    def first_networks(self) -> tuple[Network, Network | None]:
        """U and Z, for the step that ends on G."""
        task, rng = self.task, self.task.rng.child(self.task.journal.name)
        particles = particles_of_all_times(task.sampler, task.grid.steps, rng.child("overview"))
        frame = Frame.around(particles, task.grid.traits.logarithmic)
        pair = build_pair(task.settings, frame, task.grid.problem.N, rng)
        for network in filter(None, pair):
            self.prepare(network, particles)
        return pair

    def prepare(self, network: Network, particles: Tensor) -> None:
        """Adapt a new network to the particles [count, d] that it will see."""

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        """Train `now` in place, given a first batch x. It is `cold` if new. Returns the loss."""
        raise NotImplementedError

    def check_derivatives(self, interval: Interval, x: Tensor, rng: Rng) -> None:
        """After a failed step, name any function of the model whose gradient is not finite there.

        Such a gradient may show only on this step's clouds x, and no setting would cure it.
        """
        x, t, dt, dynamics = (
            x[:: 1 + x.numel() // 50_000],
            interval.t,
            interval.dt,
            interval.dynamics,
        )
        later = dynamics.move(t, x, dt, dynamics.draw(rng, x, dt))
        if later.abs().max() < 1e6 * (1 + x.abs().median()):
            check_finite_slopes(interval.problem, [(t, x), (t + dt, later)], rng, vary=0.0)

    def solution(self, k: int, step: Trained) -> Snapshot:
        """The solution at the k-th time, given that step's networks."""
        return step

    def ahead(self, k: int, step: Trained) -> Snapshot:
        """What the step before the k-th reads."""
        return self.solution(k, step)

    def work(self, step: Trained) -> float:
        """Of one step: its labels, and its linear solves."""
        particles = self.task.sampler.batch * (self.task.grid.problem.N + CLOUD_OVERHEAD)
        return particles * self.effort + step.U.unknowns**3 / CUBES_PER_STEP

    @property
    def effort(self) -> int:
        return self.scheme.effort(self.task.grid)


def fast_trainer(task: TrainingTask) -> Trainer:
    """Return the trainer of `train=fast`, which fits the network's basis by regression."""
    trainer: Trainer = BASES["splines" if task.settings.net.has_splines else "layers"].load()(task)
    return trainer
