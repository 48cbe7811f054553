"""train=fast: each step is a regression on the scheme's labels, for one batch of clouds."""

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Blend, Snapshot, Trained
from meanfield_cli.solvers.backward.sizes import resolution
from meanfield_cli.solvers.backward.trainer import Trainer, TrainingTask
from meanfield_cli.solvers.lagrangian.splines.penalised import Penalised
from meanfield_cli.solvers.lagrangian.splines.regression import SplineRegression


class SplineTrainer(Trainer):
    def __init__(self, task: TrainingTask) -> None:
        super().__init__(task)
        self.resolution = resolution(task.settings, task.grid.problem, task.detail)

    def base(self, k: int, step: Trained) -> Snapshot | None:
        """What the k-th network is added to, if it is a correction."""
        return None

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        train, shares = self.task.settings.train, self.task.sampler.shares(x)
        iterations = train.first_iterations if cold else train.iterations
        regression = SplineRegression(
            now, x, shares, self.resolution, cold, iterations, self.base(k, now)
        )
        self.scheme.train(interval, x, rng, regression)
        return regression.loss

    def solution(self, k: int, step: Trained) -> Snapshot:
        base = self.base(k, step)
        return step if base is None else Blend([(1.0, base), (1.0, step)])

    def ahead(self, k: int, step: Trained) -> Snapshot:
        task = self.task
        return (
            Penalised(step, task.clouds(k)[0], task.penalty)
            if task.penalty
            else self.solution(k, step)
        )
