"""A network as the approximation of one test function."""

import math

import torch
from torch import Tensor, nn

from meanfield_cli.core.rng import Rng
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.networks.build import build_network
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.dbdp.networks.deepset import DeepDerSet, DeepSet, SymmetricNetwork
from meanfield_cli.solvers.dbdp.networks.perceptron import Perceptron

BOX = 5.5
KINK_RANGE = 4.5
FEATURE_SLOPE = 0.3


class Approximant(nn.Module):
    """Gradients are fitted by DeepDerSet (derivative=direct) or AD-DeepSet (otherwise)."""

    def __init__(self, problem: FitFunction, settings: Settings, rng: Rng) -> None:
        super().__init__()
        self.problem = problem
        self.differentiated = problem.is_gradient and settings.derivative != "direct"
        frame = Frame(rng.tensor(0.0), 1)
        frame.scale, frame.low, frame.high = (rng.tensor([v]) for v in (problem.std, -BOX, BOX))
        self.network = build_network(
            settings.net,
            frame,
            problem.N,
            settings.activation,
            rng,
            field=problem.is_gradient and not self.differentiated,
            timed=problem.timed,
            tabulated=settings.train.kind.regression,
        )
        if isinstance(self.network, DeepSet):
            self.network.can_freeze = False  # least squares reads psi's layers as they are called
        if not self.network.has_value:
            self.network.scale = rng.tensor(problem.N * problem.std)

    @property
    def head(self) -> Perceptron:
        return next(module for module in self.network.modules() if isinstance(module, Perceptron))

    def draw(self, rng: Rng, batch: int, tails: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """With `tails`, each cloud's extremes come first, to be among the particles trained on."""
        t, x = rng.uniform(batch), self.problem.std * rng.normal(batch, self.problem.N, 1)
        if tails and isinstance(self.network, DeepDerSet) and self.problem.N > 2:
            for place, extreme in enumerate((torch.argmin, torch.argmax)):
                index, moved = extreme(x, 1, keepdim=True), x[:, place : place + 1].clone()
                x[:, place : place + 1] = x.gather(1, index)
                x.scatter_(1, index, moved)
        return t, x, self.problem.target(t, x)

    def standardise(self, rng: Rng) -> None:
        """Bring outputs and pooled features to order one: means of N terms barely vary."""
        network, problem = self.network, self.problem
        _, x, target = self.draw(rng, problem.batch)
        if isinstance(network, SymmetricNetwork):
            encoder, u = network.encoder, network.frame(x)
            if encoder.kind.linear:
                encoder.factor = encoder.factor * math.sqrt(problem.N)
            encoder.origin = encoder.origin + encoder(u).mean(0)
        if self.differentiated:
            network.scale = target.square().mean().sqrt() * problem.std * math.sqrt(problem.N)
        elif problem.is_gradient:
            network.scale = network.scale * target.std()
        else:
            network.level, network.scale = target.mean(), target.std()
        if isinstance(network, DeepDerSet) and self.head.hidden.activation == "relu":
            self._spread_kinks(rng)

    @torch.no_grad()
    def _spread_kinks(self, rng: Rng) -> None:
        """A ReLU network bends only at its kinks, so they start wherever particles can be."""
        weight, bias = self.head.hidden.weights[0], self.head.hidden.biases[0]
        weight.copy_(rng.normal(*weight.shape))
        weight[:-1] *= FEATURE_SLOPE
        weight /= weight.norm(dim=0)
        bias.copy_(rng.uniform(len(bias), low=-KINK_RANGE, high=KINK_RANGE))
        self.head.output.mul_(0.01)

    def forward(self, t: Tensor, x: Tensor, particles: int | None = None) -> Tensor:
        """Shaped like the target. A DeepDerSet can answer for the first `particles` alone."""
        network = self.network
        if isinstance(network, DeepDerSet):
            u = network.frame(x)
            lions = network.head(network.encoder(u), u[:, :particles])
            return lions[..., 0] / (self.problem.N * self.problem.std)
        if self.problem.is_gradient:
            return network.gradient(x)[..., 0]
        return (network(x, 2 * t - 1) if self.problem.timed else network(x))[:, None]
