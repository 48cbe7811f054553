"""This module is the trainer of `train=fast` for networks of layers (`net.basis=layers`).

At each time step the scheme computes labels, which are Monte Carlo estimates of the value and its
gradient on one batch of clouds. The networks are then fitted to them by least squares.
"""

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.trainer import Trainer, TrainingTask
from meanfield_cli.solvers.dbdp.regression.fit import LayerFit, LayerRegression
from meanfield_cli.solvers.dbdp.regression.smoothing import smoothing_needed


class LayerTrainer(Trainer):
    """This trainer fits each time step's networks to the scheme's labels by regression."""

    def __init__(self, task: TrainingTask) -> None:
        super().__init__(task)
        self.fit = LayerFit(task.settings, task.grid.problem.d, task.rng.child(task.journal.name))

    def prepare(self, network: Network, particles: Tensor) -> None:
        self.fit.prepare(network, particles)

    def step(
        self, interval: Interval, now: Trained, k: int, x: Tensor, rng: Rng, cold: bool
    ) -> float:
        """Fit the networks `now` in place on the clouds x, and return the value's relative loss.

        `cold` is true if the networks are new, and false if they were copied from a trained step.
        """
        steps, factor = self.task.grid.steps, self.fit.train.smoothing
        smoothing = smoothing_needed(interval, now.U.frame, x, steps, factor)
        regression = LayerRegression(self.fit, now, x, rng, cold, smoothing, bool(interval.draws))
        self.scheme.train(interval, x, rng, regression)
        return regression.loss
