"""This module fits all the weights of a network to value and gradient labels by L-BFGS.

It serves the networks that Gauss-Newton cannot fit: large ones, and those that `torch.func` cannot
run. It is far less accurate.
"""

import torch
from torch import Tensor

from meanfield_cli.solvers.backward.networks.base import Network
from meanfield_cli.solvers.dbdp.regression.misfit import Misfit

# The particles that attain a PointNet's maxima change as it learns, so they are found again after
# this many iterations.
LBFGS_ROUND = 30
# This many other particles of each cloud are kept too, so that the network can learn where the
# gradient vanishes.
SAMPLED_PARTICLES = 16


@torch.enable_grad()
def fit_lbfgs(misfit: Misfit, iterations: int) -> float:
    """Minimise the loss by that many iterations on its network, in place, and return the loss."""
    network, whole = misfit.network, misfit.data

    def closure() -> Tensor:
        optimizer.zero_grad()
        total = whole[1].new_zeros(())
        for _, residuals in misfit.tracked_residuals():
            loss = misfit.loss(residuals)
            loss.backward(inputs=parameters)
            total += loss.detach()
        return total

    parameters: list[Tensor] = list(network.requires_grad_().parameters())
    optimizer = torch.optim.LBFGS(parameters, history_size=10, line_search_fn="strong_wolfe")
    for done in range(0, iterations, LBFGS_ROUND):
        misfit.data = _training_particles(network, *whole)
        steps = min(LBFGS_ROUND, iterations - done)
        optimizer.param_groups[0].update(max_iter=steps, max_eval=2 * steps)
        optimizer.step(closure)
    loss = float(closure())
    network.requires_grad_(False).zero_grad()
    network.level = network.level - misfit.residuals().offset
    return loss


def _training_particles(
    network: Network, x: Tensor, value: Tensor, lions: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the clouds and their labels, reduced to a few particles if the pooling is a maximum.

    Such a network depends only on the particles that attain a feature's maximum. Those are kept,
    with the extremes of each coordinate and some others. Any other network gets the whole clouds.
    """
    encoder = getattr(network, "encoder", None)
    if encoder is None or encoder.maximisers(network.frame(x[:1])) is None:
        return x, value, lions
    maximisers = torch.cat([encoder.maximisers(network.frame(part)) for part in x.split(8)])
    priority = x.new_zeros(x.shape[:2])
    for index in (maximisers, x.argmin(1), x.argmax(1)):
        priority.scatter_(1, index, 1.0)
    kept = min(x.shape[1], maximisers.shape[1] + 2 * x.shape[2] + SAMPLED_PARTICLES)
    order = priority.argsort(dim=1, descending=True, stable=True)
    index = order[:, :kept, None].expand(-1, -1, x.shape[2])
    return x.gather(1, index), value, lions.gather(1, index)
