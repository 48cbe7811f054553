"""This module fits all the weights of a network to value and gradient labels by L-BFGS.

It serves the networks that Gauss-Newton cannot fit: PointNets, feedforward networks and large
DeepSets.
"""

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.solvers.backward.networks.base import Labels, Network

# The particles that attain a PointNet's maxima change as it learns, so they are found again after
# this many iterations.
LBFGS_ROUND = 30
# This many other particles of each cloud are kept too, so that the network can learn where the
# gradient vanishes.
SAMPLED_PARTICLES = 16


def fit_lbfgs(network: Network, x: Tensor, labels: Labels, iterations: int, cold: bool) -> float:
    """Fit the network in place to the labels at the clouds x [batch, N, d], and return the loss.

    The loss is the mean over the clouds of

        (U - value)^2 + weight mean_i |N Z_i - N gradient_i|^2,

    divided by the same measure of the labels' own variation. Gradients are taken in the frame's
    coordinates, and `weight` is the variance of the clouds' means there, which gives both terms the
    same units. A network of the gradient alone has only the second term. A `cold` (new) network
    first takes its level and scale from the labels.
    """
    N = x.shape[1]
    lions = N * labels.gradient / network.frame.slope(x)
    weight = network.frame(x).mean(1).var(0).mean().clamp_min(0.01 / N)
    energy = lions.square().sum(-1).mean()
    variance = (labels.value.var() + weight * energy).clamp_min(1e-100)
    if cold or network.scale < 1e-3 * variance.sqrt():
        network.level = labels.value.mean()
        network.scale = (variance if network.has_value else energy.clamp_min(1e-100)).sqrt()

    def misfit(x: Tensor, value: Tensor, lions: Tensor) -> Tensor:
        """Return the squared errors summed over some clouds, which may lack some particles."""
        kept = x.shape[1]
        z = network.gradient(x) / network.frame.slope(x)
        if not network.has_value:
            return weight * (kept * z - lions).square().sum() / kept
        return weight * (N * z - lions).square().sum() / N + (network(x) - value).square().sum()

    def closure() -> Tensor:
        """Return the loss, and accumulate its gradient chunk by chunk to bound the memory."""
        optimizer.zero_grad()
        total = x.new_zeros(())
        size = 4 * clouds_per_chunk(batch[0].shape[1], x.device, network.cost)
        for piece in zip(*(tensor.split(size) for tensor in batch), strict=True):
            loss = misfit(*piece) / (variance * len(x))
            loss.backward(inputs=parameters)
            total += loss.detach()
        return total

    parameters = list(network.requires_grad_().parameters())
    optimizer = torch.optim.LBFGS(parameters, history_size=10, line_search_fn="strong_wolfe")
    with torch.enable_grad():
        batch = _training_particles(network, x, labels.value, lions)
        for done in range(0, iterations, LBFGS_ROUND):
            if done:
                batch = _training_particles(network, x, labels.value, lions)
            steps = min(LBFGS_ROUND, iterations - done)
            optimizer.param_groups[0].update(max_iter=steps, max_eval=2 * steps)
            optimizer.step(closure)
        loss = float(closure())
    network.requires_grad_(False).zero_grad()
    if network.has_value:
        network.level = network.level + (labels.value - network(batch[0])).mean()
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
