"""train=fast: each step is a regression on the scheme's labels, for one batch of clouds."""

from torch import Tensor

from meanfield_cli.approx.base import Network
from meanfield_cli.approx.layers.regression import LayerFit, LayerRegression
from meanfield_cli.approx.sizes import resolution
from meanfield_cli.approx.snapshot import Blend, Snapshot, Trained
from meanfield_cli.approx.splines.penalised import Penalised
from meanfield_cli.approx.splines.regression import SplineRegression
from meanfield_cli.core.rng import Rng
from meanfield_cli.engine.trainer import Task, Trainer
from meanfield_cli.schemes.interval import Interval
from meanfield_cli.schemes.stability import smoothing_needed


def fast_trainer(task: Task) -> Trainer:
    return SplineTrainer(task) if task.settings.net.has_splines else LayerTrainer(task)


class LayerTrainer(Trainer):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.fit = LayerFit(task.settings, task.grid.problem.d, task.rng.child(task.journal.name))

    def prepare(self, network: Network, particles: Tensor) -> None:
        self.fit.prepare(network, particles)

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        steps, factor = self.task.grid.steps, self.fit.train.smoothing
        smoothing = smoothing_needed(interval, now.U.frame, x, steps, factor)
        regression = LayerRegression(self.fit, now, x, rng, cold, smoothing, bool(interval.draws))
        self.scheme.train(interval, x, rng, regression)
        return regression.loss


class SplineTrainer(Trainer):
    def __init__(self, task: Task) -> None:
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
