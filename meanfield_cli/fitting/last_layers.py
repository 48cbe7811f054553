"""Least squares for the last layers of psi and phi, on the samples of one round."""

import copy

import torch
from torch import Tensor

from meanfield_cli.calculus import derivative, tracked
from meanfield_cli.fitting.approximant import Approximant
from meanfield_cli.networks.deepset import DeepDerSet
from meanfield_cli.networks.encoder import Encoder
from meanfield_cli.sampling.rng import Rng

# For psi and for phi. A ReLU unit that few samples reach needs a firmer ridge than a smooth one,
# but smooth units are nearly collinear, and a long step in them leaves the linear regime.
RIDGES, RELU_RIDGES = (1e-14, 1e-4), (1e-9, 1e-8)
MOST_FEATURE_WEIGHTS = 300


def refined(model: Approximant, rng: Rng, particles: int | None) -> Approximant:
    """A copy, since the large weights of least squares would throw Adam off.

    `rng` is the round's own stream, so no new samples are seen.
    """
    model, network = copy.deepcopy(model), model.network
    if isinstance(network, DeepDerSet) and network.encoder.knots:
        if network.encoder.mixing.numel() <= MOST_FEATURE_WEIGHTS:
            _step(model, rng.child(), particles, max(model.problem.iterations // 4, 1), True)
    _step(model, rng.child(), particles, model.problem.iterations, False)
    return model


@torch.no_grad()
def _step(
    model: Approximant, rng: Rng, particles: int | None, batches: int, with_features: bool
) -> None:
    """Exact in psi's last layer, in which the network is linear; Gauss-Newton in phi's."""
    head, problem, seen = model.head, model.problem, []
    encoder = model.network.encoder if with_features else None
    hook = head.hidden.register_forward_hook(lambda _, given, h: seen.append((given[0], h)))
    scale = model.network.scale / (problem.N * problem.std if problem.is_gradient else 1)
    moments: list[Tensor] = []
    centre = None
    for _ in range(batches):
        t, x, target = model.draw(rng, problem.batch, tails=True)
        output = model(t, x, particles)
        inputs, hidden = seen[0]
        columns = [hidden, inputs, torch.ones_like(inputs[..., :1])]
        if encoder is not None:
            basis = _pooled_basis(encoder, x)
            centre = basis.mean(0) if centre is None else centre
            with torch.enable_grad():
                inputs = tracked(inputs)
                slope = derivative(head(inputs), inputs, graph=False)[..., :-1]
            columns.append(torch.einsum("bm,bnk->bnmk", basis - centre, slope).flatten(2))
        seen.clear()
        rows = torch.cat(columns, -1).flatten(0, -2).double()
        missing = ((target[:, : output.shape[1]] - output) / scale).reshape(len(rows), -1).double()
        moments = [sum(moments, rows.T @ torch.cat([rows, missing], 1))]
    hook.remove()
    size, sizes = len(moments[0]), [len(head.output), len(head.linear), 1]
    gram, cross = moments[0][:, :size], moments[0][:, size:]
    own, others = gram.diagonal().split([sum(sizes), size - sum(sizes)])
    ridges = RELU_RIDGES if head.hidden.activation == "relu" else RIDGES
    for diagonal, ridge in zip((own, others), ridges, strict=True):
        diagonal.add_(ridge * diagonal.mean())
    *parts, features = torch.linalg.solve(gram, cross).to(scale.dtype).split([*sizes, len(others)])
    if encoder is not None:
        encoder.mixing.add_(features.view_as(encoder.mixing))
        encoder.origin = encoder.origin + centre @ features.view_as(encoder.mixing)
        return
    for parameter, part in zip((head.output, head.linear, head.bias), parts, strict=True):
        parameter.add_(part.view_as(parameter))


def _pooled_basis(encoder: Encoder, x: Tensor) -> Tensor:
    table = encoder.basis(encoder.knot_positions())
    return encoder.factor * encoder.tabulated_mean(encoder.frame(x), table)
