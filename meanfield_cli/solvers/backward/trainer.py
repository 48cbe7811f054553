"""This module defines the interface of a trainer, which fits the networks of one time step.

`loop.fit_backward` calls it for each step in turn. The trainers are in the solvers' folders.
"""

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

# Solving the normal equations in n unknowns counts as n^3 / this many particle-steps of work.
CUBES_PER_STEP = 50_000


@dataclass(frozen=True)
class TrainingTask:
    """Everything that one backward pass needs.

    `detail` is the level of detail. `penalty` is the weight of a cost on laws far from the training
    clouds, which keeps a control from exploiting the network's errors there: see `Penalised`.
    """

    grid: TimeGrid
    settings: Settings
    sampler: Sampler
    rng: Rng
    journal: Journal
    detail: int = 0
    penalty: float = 0.0

    def clouds(self, k: int) -> tuple[Tensor, Rng]:
        """Return the k-th step's first batch of clouds, and the stream that it was drawn from."""
        rng = self.rng.child(self.journal.name, k)
        return self.sampler.clouds(k, rng), rng


class Trainer:
    """The base class of trainers. A subclass implements `step`, which fits one time step.

    If `final` is set, it replaces the terminal condition G at T. The loop keeps the finished steps
    in `later`, starting with the one nearest to T.
    """

    final: Trained | None = None
    later: list[Trained]

    def __init__(self, task: TrainingTask) -> None:
        self.task, self.scheme = task, scheme_named(task.settings.scheme.name)

    def first_networks(self) -> tuple[Network, Network | None]:
        """Return new networks U and Z for the step that is trained first, the one nearest to T."""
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
        """Train the k-th step's networks `now` in place, and return the loss.

        x is the first batch of clouds. `cold` says that the networks are new, and not a copy of
        trained ones.
        """
        raise NotImplementedError

    def check_derivatives(self, interval: Interval, x: Tensor, rng: Rng) -> None:
        """After a failed step, raise an error if a function of the model has no finite gradient.

        Such a fault may show only on this step's clouds x, and no setting would cure it. The check
        is skipped if the clouds themselves blow up during the step.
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
        """Return the value function at the k-th time, given that step's networks.

        It differs from them in a trainer whose networks are only a correction to another function.
        """
        return step

    def ahead(self, k: int, step: Trained) -> Snapshot:
        """Return the function at the k-th time from which the labels of step k - 1 are made."""
        return self.solution(k, step)

    def work(self, step: Trained) -> float:
        """Return the work of training that step, in particle-steps: its labels and its solves."""
        particles = self.task.sampler.batch * (self.task.grid.problem.N + CLOUD_OVERHEAD)
        return particles * self.effort + step.U.unknowns**3 / CUBES_PER_STEP

    @property
    def effort(self) -> int:
        """The work of one particle's label, as a multiple of that in the simplest problem."""
        return self.scheme.effort(self.task.grid)


def fast_trainer(task: TrainingTask) -> Trainer:
    """Return the trainer of `train=fast`, which fits the network's basis by regression."""
    trainer: Trainer = BASES["splines" if task.settings.net.has_splines else "layers"].load()(task)
    return trainer
