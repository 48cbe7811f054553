"""The trainer of spline networks: each step gets its own box, and one linear fit."""

import copy

from torch import Tensor

from meanfield_cli.approx.base import Network
from meanfield_cli.approx.sizes import resolution
from meanfield_cli.approx.snapshot import Trained
from meanfield_cli.approx.splines.fit import fit_splines
from meanfield_cli.approx.splines.network import SplineSet
from meanfield_cli.approx.splines.penalised import Penalised, robust_weights
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics.samplers import Sampler
from meanfield_cli.engine.trainer import Task
from meanfield_cli.schemes.interval import Interval, Labels
from meanfield_cli.settings import FastTraining


class SplineTrainer:
    def __init__(self, task: Task) -> None:
        self.task = task
        self.resolution = resolution(task.settings, task.problem, task.detail)

    def prepare(self, network: Network, particles: Tensor) -> None:
        """Nothing is shared between steps."""

    def step(
        self,
        interval: Interval,
        now: Trained,
        sampler: Sampler,
        k: int,
        x: Tensor,
        rng: Rng,
        cold: bool,
    ) -> float:
        regression = _Regression(self, now, x, sampler.shares(x), cold)
        if isinstance(interval.ahead, Penalised):
            regression.gradient_ahead = interval.ahead.step.gradient(x).detach()
        self.task.scheme.train(interval, x, rng, regression)
        return regression.loss


class _Regression:
    has_z = False

    def __init__(
        self, trainer: SplineTrainer, now: Trained, x: Tensor, shares: Tensor, cold: bool
    ) -> None:
        self.trainer, self.now, self.x, self.shares, self.cold = trainer, now, x, shares, cold
        self.loss = 0.0
        # If given, labels that lie far from it count less.
        self.gradient_ahead: Tensor | None = None

    def fit_value(self, labels: Labels) -> None:
        labels.require_finite()
        task, before = self.trainer.task, self.now.U
        train = task.settings.train
        assert isinstance(train, FastTraining) and isinstance(before, SplineSet)
        shares = self.shares
        if self.gradient_ahead is not None:
            shares = shares * robust_weights(labels.gradient - self.gradient_ahead)
        fitted, self.loss = fit_splines(
            self.x,
            labels,
            shares,
            self.trainer.resolution,
            task.logarithmic,
            None if self.cold else before,
        )
        # One iteration reaches the minimum. With none, a step keeps the shape that it began with.
        if (train.first_iterations if self.cold else train.iterations) == 0:
            if self.cold:
                fitted.own, fitted.weights = 0 * fitted.own, 0 * fitted.weights
            else:
                fitted = copy.deepcopy(before)
                fitted.level = fitted.level + (labels.value - fitted(self.x)).mean()
            self.loss = 1.0
        self.now.U = fitted

    fit_gradient = fit_value
