"""This module trains spline networks in a backward pass, under `train=fast`.

Each time step is one regression on the scheme's labels, for one batch of clouds. A pass fits every
step, from T backward. A cloud is a joint state of the N particles, and a label is an estimate of
the value there. `solvers/backward/__init__.py` defines the other terms.
"""

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Blend, Snapshot, Trained
from meanfield_cli.solvers.backward.sizes import resolution
from meanfield_cli.solvers.backward.trainer import Trainer, TrainingTask
from meanfield_cli.solvers.lagrangian.splines.penalised import Penalised
from meanfield_cli.solvers.lagrangian.splines.regression import SplineRegression


class SplineTrainer(Trainer):
    """This trainer fits a `SplineSet` for each step, at the task's level of detail."""

    def __init__(self, task: TrainingTask) -> None:
        super().__init__(task)
        self.resolution = resolution(task.settings, task.grid.problem, task.detail)

    def base(self, k: int, step: Trained) -> Snapshot | None:
        """Return the function that the k-th network corrects, or None if there is none."""
        return None

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        """Fit the k-th network, `now`, on the clouds x, and return its relative loss."""
        train, shares = self.task.settings.train, self.task.sampler.shares(x)
        iterations = train.first_iterations if cold else train.iterations
        regression = SplineRegression(
            now, x, shares, self.resolution, cold, iterations, self.base(k, now)
        )
        self.scheme.train(interval, x, rng, regression)
        return regression.loss

    def solution(self, k: int, step: Trained) -> Snapshot:
        """Return the value at the k-th time: the network, plus its base if it has one."""
        base = self.base(k, step)
        return step if base is None else Blend([(1.0, base), (1.0, step)])

    def ahead(self, k: int, step: Trained) -> Snapshot:
        """Return the k-th value as the step before it reads it, with the task's penalty if any."""
        task = self.task
        return (
            Penalised(step, task.clouds(k)[0], task.penalty)
            if task.penalty
            else self.solution(k, step)
        )
