"""This module improves the fit of a test function by least squares for the last layers.

A network's output is linear in the last layer of psi, so one linear solve finds that layer's best
weights, which Adam approaches only slowly.
"""

import copy

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.dbdp.fitting.approximant import Approximant
from meanfield_cli.solvers.dbdp.networks.deepset import DeepDerSet
from meanfield_cli.solvers.dbdp.networks.encoder import Encoder

# These are the ridge penalties on the last layers of psi and of phi, relative to the mean diagonal
# of the normal equations. In psi, ReLU needs the larger one, because few samples may reach a unit.
# In phi, smooth units do: they are nearly collinear, and a long step invalidates the linearisation.
RIDGES, RELU_RIDGES = (1e-14, 1e-4), (1e-9, 1e-8)
# The last layer of phi is solved for only if it has at most this many weights.
MOST_FEATURE_WEIGHTS = 300


def with_solved_last_layers(model: Approximant, rng: Rng, particles: int | None) -> Approximant:
    """Return a copy of the model in which psi's last layer solves the least squares.

    For a small, tabulated DeepDerSet, phi's last layer first takes one Gauss-Newton step. The model
    itself is unchanged, because the large weights that least squares finds would disturb Adam.
    `rng` must be the stream of the round that has just ended, so that no new samples are used.
    `particles` is the number of each cloud's particles at which a DeepDerSet is fitted.
    """
    batches, network = model.problem.iterations, model.network
    candidates = [copy.deepcopy(model)]
    if (
        isinstance(network, DeepDerSet)
        and network.encoder.knots
        and network.encoder.mixing.numel() <= MOST_FEATURE_WEIGHTS
    ):
        (moved,) = candidates
        assert isinstance(moved.network, DeepDerSet)
        _solve_in_place(moved, rng.child(), particles, max(batches // 4, 1), moved.network.encoder)
        if model.head.hidden.activation != "relu":
            # The step in phi can overshoot with smooth units, so a copy without it is tried too.
            candidates.insert(0, copy.deepcopy(model))
    misfits = []
    for candidate in candidates:
        misfits.append(_solve_in_place(candidate, rng.child(), particles, batches))
    return candidates[misfits.index(min(misfits))]


@torch.no_grad()
def _solve_in_place(
    model: Approximant,
    rng: Rng,
    particles: int | None,
    batches: int,
    encoder: Encoder | None = None,
) -> float:
    """Solve for psi's last layer on that many `batches`, and return the remaining squared error.

    With an `encoder`, the network is also linearised in phi's last layer, and the two layers are
    solved for together. Only the change to phi is then applied.
    """
    head, problem, seen = model.head, model.problem, []
    hook = head.hidden.register_forward_hook(lambda _, given, h: seen.append((given[0], h)))
    scale = model.network.scale / (problem.N * problem.std if problem.is_gradient else 1)
    moments: list[Tensor] = []
    centre, misfit = None, 0.0
    for _ in range(batches):
        t, x, target = model.draw(rng, problem.batch, tails=True)
        output = model(t, x, particles)
        inputs, hidden = seen[0]
        columns = [hidden, inputs, torch.ones_like(inputs[..., :1])]
        if encoder is not None:
            table = encoder.spline_map().flatten(0, 1) @ encoder.basis(encoder.knot_positions())
            basis = encoder.factor * encoder.locate(encoder.frame(x)).moments(4) @ table
            centre = basis.mean(0) if centre is None else centre
            with torch.enable_grad():
                inputs = tracked(inputs)
                slope = derivative(head(inputs), inputs, graph=False)[..., :-1]
            columns.append(torch.einsum("bm,bnk->bnmk", basis - centre, slope).flatten(2))
        seen.clear()
        rows = torch.cat(columns, -1).flatten(0, -2).double()
        residual = ((target[:, : output.shape[1]] - output) / scale).reshape(len(rows), -1).double()
        moments = [sum(moments, rows.T @ torch.cat([rows, residual], 1))]
        misfit += float(residual.square().sum())
    hook.remove()
    size, sizes = len(moments[0]), [len(head.output), len(head.linear), 1]
    gram, cross = moments[0][:, :size], moments[0][:, size:]
    diagonals = gram.diagonal().split([sum(sizes), size - sum(sizes)])
    ridges = RELU_RIDGES if head.hidden.activation == "relu" else RIDGES
    for diagonal, ridge in zip(diagonals, ridges, strict=True):
        diagonal.add_(ridge * diagonal.mean())
    change = torch.linalg.solve(gram, cross)
    *parts, features = change.to(scale.dtype).split([*sizes, len(diagonals[1])])
    if encoder is None:
        for parameter, part in zip((head.output, head.linear, head.bias), parts, strict=True):
            parameter.add_(part.view_as(parameter))
    else:
        encoder.mixing.add_(features.view_as(encoder.mixing))
        encoder.origin = encoder.origin + centre @ features.view_as(encoder.mixing)
    return misfit - float((change * cross).sum())
