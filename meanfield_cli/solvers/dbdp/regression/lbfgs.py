"""Regression of any network on value and gradient labels, all weights at once."""

import torch
from torch import Tensor

from meanfield_cli.core.chunks import clouds_per_chunk
from meanfield_cli.solvers.backward.networks.base import Labels, Network

# A PointNet's maxima move to other particles as it learns, so they are found again this often.
LBFGS_ROUND = 30
# Particles kept beside those maxima, where the gradient must be learned to vanish.
SAMPLED_PARTICLES = 16


def fit_lbfgs(network: Network, x: Tensor, labels: Labels, iterations: int, cold: bool) -> float:
    N = x.shape[1]
    lions = N * labels.gradient / network.frame.slope(x)
    weight = network.frame(x).mean(1).var(0).mean().clamp_min(0.01 / N)
    energy = lions.square().sum(-1).mean()
    variance = (labels.value.var() + weight * energy).clamp_min(1e-100)
    if cold or network.scale < 1e-3 * variance.sqrt():
        network.level = labels.value.mean()
        network.scale = (variance if network.has_value else energy.clamp_min(1e-100)).sqrt()

    def misfit(x: Tensor, value: Tensor, lions: Tensor) -> Tensor:
        kept = x.shape[1]
        z = network.gradient(x) / network.frame.slope(x)
        if not network.has_value:
            return weight * (kept * z - lions).square().sum() / kept
        return weight * (N * z - lions).square().sum() / N + (network(x) - value).square().sum()

    def closure() -> Tensor:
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
        batch = _particles_that_matter(network, x, labels.value, lions)
        for done in range(0, iterations, LBFGS_ROUND):
            if done:
                batch = _particles_that_matter(network, x, labels.value, lions)
            steps = min(LBFGS_ROUND, iterations - done)
            optimizer.param_groups[0].update(max_iter=steps, max_eval=2 * steps)
            optimizer.step(closure)
        loss = float(closure())
    network.requires_grad_(False).zero_grad()
    if network.has_value:
        network.level = network.level + (labels.value - network(batch[0])).mean()
    return loss


def _particles_that_matter(
    network: Network, x: Tensor, value: Tensor, lions: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Max pooling sees only the particles that attain a maximum: keep those and a few others."""
    encoder = getattr(network, "encoder", None)
    if encoder is None or encoder.winners(network.frame(x[:1])) is None:
        return x, value, lions
    winners = torch.cat([encoder.winners(network.frame(part)) for part in x.split(8)])
    priority = x.new_zeros(x.shape[:2])
    for index in (winners, x.argmin(1), x.argmax(1)):
        priority.scatter_(1, index, 1.0)
    kept = min(x.shape[1], winners.shape[1] + 2 * x.shape[2] + SAMPLED_PARTICLES)
    order = priority.argsort(dim=1, descending=True, stable=True)
    index = order[:, :kept, None].expand(-1, -1, x.shape[2])
    return x.gather(1, index), value, lions.gather(1, index)
