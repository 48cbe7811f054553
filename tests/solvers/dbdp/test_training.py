"""Test the least-squares loss and its minimisation by Levenberg-Marquardt."""

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from meanfield_cli import Net
from meanfield_cli.core.rng import Rng
from meanfield_cli.settings import ACTIVATIONS
from meanfield_cli.solvers.backward.networks.build import build_network
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.dbdp.regression.basis import CloudSummary, HiddenBasis, Smoothing
from meanfield_cli.solvers.dbdp.regression.gauss_newton import (
    DeepDerSetLeastSquares,
    DeepSetLeastSquares,
)
from meanfield_cli.solvers.dbdp.regression.marquardt import LeastSquares, levenberg_marquardt
from meanfield_cli.solvers.dbdp.regression.shallow import ShallowLeastSquares


@pytest.mark.parametrize(
    ("pooling", "d", "kind", "activation"),
    [
        ("mean", 1, DeepSetLeastSquares, "tanh"),
        ("sum", 2, DeepSetLeastSquares, "tanh"),
        ("softmax", 1, DeepSetLeastSquares, "tanh"),
        ("mean", 1, DeepDerSetLeastSquares, "tanh"),
        ("mean", 2, DeepDerSetLeastSquares, "tanh"),
        *(("mean", 2, ShallowLeastSquares, activation) for activation in ACTIVATIONS),
    ],
)
def test_the_summed_loss_and_its_curvature_match_particle_by_particle_ones(
    pooling, d, kind, activation
):
    rng, N, field, psi = (
        Rng(0),
        5,
        kind is DeepDerSetLeastSquares,
        (4,) if kind is ShallowLeastSquares else (4, 3),
    )
    x = rng.normal(12, N, d) + rng.normal(12, 1, d)
    net = Net(pooling=pooling, phi=(5,), features=2, psi=psi, knots=40)
    network = build_network(net, Frame.around(x), N, activation, rng, field=field, regression=True)
    value, gradient, before = rng.normal(12), rng.normal(12, N, d), network(x)
    u, slope = network.frame(x), network.frame.slope(x)
    summary = CloudSummary(HiddenBasis(network.encoder, rng), u, Smoothing(0, 0))
    model = kind(network, summary, value, N * gradient / slope)
    model.whiten_features()
    model.write_back()
    torch.testing.assert_close(network(x), before)

    for parameter in (*model.parameters, network.encoder.mixing):
        parameter.requires_grad_()
    encoder = network.encoder
    encoder.origin = encoder.factor * model.centre @ encoder.mixing
    missed = N * (network.gradient(x) - gradient) / slope / (network.scale * N**0.5)
    residuals = missed.flatten()
    if not field:
        residuals = torch.cat([model.weight**0.5 * residuals, (network(x) - value) / network.scale])
    residuals = torch.cat(
        [residuals / len(x) ** 0.5, model.decay**0.5 * network.psi.output.flatten()]
    )
    rows = []
    for residual in residuals:
        unknowns = [encoder.mixing, *network.psi.parameters()]
        mixing, *head = torch.autograd.grad(
            residual, unknowns, retain_graph=True, materialize_grads=True
        )
        rows.append(
            parameters_to_vector(
                [mixing.T.contiguous() / encoder.factor, *map(torch.Tensor.contiguous, head)]
            )
        )
    jacobian = torch.stack(rows)
    torch.testing.assert_close(model.loss(), residuals.square().sum())
    torch.testing.assert_close(model.half_gradient(model.loss()), jacobian.T @ residuals)
    torch.testing.assert_close(model.curvature(), jacobian.T @ jacobian)


class Rosenbrock(LeastSquares):
    """Its curved valley defeats an undamped step, and gradient descent takes thousands."""

    def __init__(self):
        self.parameters = [torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)]
        self.metric, self.curvatures = torch.eye(2, dtype=torch.float64), 0

    @staticmethod
    def residuals(point):
        return torch.stack([10 * (point[1] - point[0] ** 2), 1 - point[0]])

    def loss(self):
        return self.residuals(self.parameters[0]).square().sum()

    def curvature(self):
        self.curvatures += 1
        jacobian = torch.autograd.functional.jacobian(self.residuals, self.parameters[0])
        return jacobian.T @ jacobian


def test_levenberg_marquardt_finds_the_minimum_and_stops_there():
    model = Rosenbrock()
    loss = levenberg_marquardt(model, 100, damping=1.0, stall=0.0, negligible=1e-20)
    assert model.parameters[0].tolist() == pytest.approx([1, 1], abs=1e-9)
    assert loss == model.loss().item() and model.curvatures < 30


def test_levenberg_marquardt_never_climbs_and_stops_when_it_stalls():
    losses = [levenberg_marquardt(Rosenbrock(), count, 1e-9, 0.0, 0.0) for count in range(5)]
    assert losses == sorted(losses, reverse=True) and losses[-1] < losses[0]
    model = Rosenbrock()
    assert levenberg_marquardt(model, 100, 1e3, 0.9, 0.0) > 1 and model.curvatures == 1
