"""train=fast: each step is a regression on one batch of clouds."""

from meanfield_cli.approx.layers.regression import LayerTrainer
from meanfield_cli.approx.sizes import uses_gauss_newton
from meanfield_cli.approx.splines.regression import SplineTrainer
from meanfield_cli.engine.trainer import Task, Trainer
from meanfield_cli.settings import Settings


def fast_trainer(task: Task) -> Trainer:
    return SplineTrainer(task) if task.settings.net.has_splines else LayerTrainer(task)


def optimizer_name(settings: Settings, d: int) -> str:
    if not (settings.train.kind.regression and settings.scheme.kind.backward):
        return "adam"
    if settings.net.has_splines:
        return "linear"
    return "gauss_newton" if uses_gauss_newton(settings, d) else "lbfgs"
