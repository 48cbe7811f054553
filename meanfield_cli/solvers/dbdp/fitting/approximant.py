"""This module wraps a network as the approximation of one of the paper's test functions."""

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

# A tabulated phi covers this many standard deviations of the particles on each side of zero.
BOX = 5.5
# The kinks of a ReLU DeepDerSet start within this many standard deviations of zero.
KINK_RANGE = 4.5
# Its units' initial weights on the pooled features are this fraction of those on the particle.
FEATURE_SLOPE = 0.3


class Approximant(nn.Module):
    """This is a network that is built to fit a test function, with the means to sample that.

    A function with one output for each particle is fitted by a DeepDerSet under
    `derivative=direct`, and otherwise by an AD-DeepSet, for which `differentiated` is true. With
    `net=feedforward`, or a network of the user's own, that takes the place of both.
    """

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
            # `last_layers` reads psi's hidden layer through a hook, which the closed forms of a
            # frozen network would bypass.
            self.network.can_freeze = False
        if not self.network.has_value:
            self.network.scale = rng.tensor(problem.N * problem.std)

    @property
    def head(self) -> Perceptron:
        """This is the perceptron that gives the output: psi, or the whole of a dense network."""
        return next(module for module in self.network.modules() if isinstance(module, Perceptron))

    def draw(self, rng: Rng, batch: int, tails: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Draw times [batch] and clouds [batch, N, 1], and return them with the function's values.

        A DeepDerSet may be trained on only the first particles of each cloud. With `tails`, the
        smallest and the largest particle are moved to the front for it, so that they are included.
        """
        t, x = rng.uniform(batch), self.problem.std * rng.normal(batch, self.problem.N, 1)
        if tails and isinstance(self.network, DeepDerSet) and self.problem.N > 2:
            for place, extreme in enumerate((torch.argmin, torch.argmax)):
                index, moved = extreme(x, 1, keepdim=True), x[:, place : place + 1].clone()
                x[:, place : place + 1] = x.gather(1, index)
                x.scatter_(1, index, moved)
        return t, x, self.problem.target(t, x)

    def standardise(self, rng: Rng) -> None:
        """Rescale the network, in place, so that its features and psi's output are of order one.

        A mean of N terms varies only by about 1 / sqrt(N), so such features are multiplied by
        sqrt(N). They are also centred, and the output takes its scale from a sample of the target.
        """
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
        """Draw psi's first layer again, so that its ReLU kinks cover the range of the particles.

        A ReLU network is linear between its kinks, so it cannot fit a curve where it has none.
        """
        weight, bias = self.head.hidden.weights[0], self.head.hidden.biases[0]
        weight.copy_(rng.normal(*weight.shape))
        weight[:-1] *= FEATURE_SLOPE
        weight /= weight.norm(dim=0)
        bias.copy_(rng.uniform(len(bias), low=-KINK_RANGE, high=KINK_RANGE))
        self.head.output.mul_(0.01)

    def forward(self, t: Tensor, x: Tensor, particles: int | None = None) -> Tensor:
        """Return the approximation at the times t [batch] and the clouds x [batch, N, 1].

        It is [batch, 1] for a value, and [batch, N] for a gradient. If `particles` is given, a
        DeepDerSet returns only that many first columns.
        """
        network = self.network
        if isinstance(network, DeepDerSet):
            u = network.frame(x)
            lions = network.head(network.encoder(u), u[:, :particles])
            return lions[..., 0] / (self.problem.N * self.problem.std)
        if self.problem.is_gradient:
            return network.gradient(x)[..., 0]
        return (network(x, 2 * t - 1) if self.problem.timed else network(x))[:, None]
