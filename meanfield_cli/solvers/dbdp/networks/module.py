"""This module turns a plain `torch.nn.Module` into a network that the solver can train.

The module sees standardised particles u [batch, N, d], and should return numbers of order one. It
may be the user's own, or one of mfsolve's such as the feedforward network. Nothing here depends on
its structure. `module_checks.py` tests it before any training.
"""

import copy
import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from meanfield_cli.core.calculus import probed_diagonal, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.sizes import DIRECT_COST
from meanfield_cli.solvers.backward.networks.base import Network, Recipe

# A graph of this many bytes for each particle counts as one unit of `Network.cost`.
BYTES_PER_COST = 50


class ModuleNetwork(Network):
    """This is the value U(x) = level + scale layers(u), where u are the standardised particles.

    `layers` maps [batch, N, d] to [batch, 1], and `shape` is that of a batch of one cloud. The name
    `layers` is part of the keys under which the weights are stored.
    """

    cheap_hessian, exact_curvature = True, False

    def __init__(self, recipe: Recipe, layers: nn.Module) -> None:
        super().__init__(recipe.frame)
        self.layers = layers
        self.shape = (1, recipe.N, len(recipe.frame.centre) + recipe.timed)

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return the value [batch] at the clouds x [batch, N, d].

        Times t [batch], which only a fitting test gives, become a last coordinate of each particle.
        """
        u = self.frame(x)
        if t is not None:
            u = torch.cat([u, t[:, None, None].expand(-1, u.shape[1], 1)], 2)
        return self.level + self.scale * self.raw(u)[:, 0]

    def raw(self, u: Tensor) -> Tensor:
        """Return the module's own output at the standardised clouds u."""
        with differentiable_attention():
            output: Tensor = self.layers(u)
        return output

    @cached_property
    def cost(self) -> int:
        """The memory of one particle's graph, measured on one cloud, in units of `cost`."""
        return max(self.graph_bytes() // (BYTES_PER_COST * self.shape[1]), 1)

    @torch.enable_grad()
    def graph_bytes(self) -> int:
        """Return the bytes that autograd keeps for one cloud, counted in double precision."""
        sizes = []

        def keep(tensor: Tensor) -> Tensor:
            sizes.append(8 * tensor.numel() * tensor.requires_grad)
            return tensor.detach()

        # The result must not depend on whether the weights are being trained just now.
        frozen = copy.deepcopy(self).requires_grad_(False)
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            frozen.raw(tracked(self.level.new_ones(self.shape)))
        return sum(sizes)

    @property
    def parameter_count(self) -> int:
        """The number of weights without those that only the module's other method uses."""
        copied = copy.deepcopy(self).requires_grad_()
        with torch.enable_grad():
            copied.raw(self.level.new_ones(self.shape)).sum().backward()
        return sum(weight.numel() for weight in copied.parameters() if weight.grad is not None)

    @property
    def slowness(self) -> int:
        return max(self.cost // DIRECT_COST, 1)

    @torch.enable_grad()
    def own_curvature(self, x: Tensor) -> Tensor:
        """Estimate the Hessian's blocks [batch, N, d, d] from d Hessian-vector products."""
        x = tracked(x.detach())
        return probed_diagonal(self.gradient(x), x, probes=1)


class ModuleField(ModuleNetwork):
    """This is the gradient Z(x), given by the module's method `field`, for `derivative=direct`.

    `field` maps [batch, N, d] to [batch, N, d]. It learns the Lions derivative N Z_i in the
    standardised coordinates, which is of order one for any N.
    """

    has_value = False

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """Return the gradient at the clouds x, both [batch, N, d]. It ignores t."""
        return self.scale * self.raw(self.frame(x)) * self.frame.slope(x) / x.shape[1]

    def raw(self, u: Tensor) -> Tensor:
        with differentiable_attention():
            return self.layers.field(u)  # type: ignore[operator]

    def gradient(self, x: Tensor) -> Tensor:
        return self(x)


def differentiable_attention() -> AbstractContextManager[None]:
    """Compute attention by its formula, because the fused kernels have no second derivative."""
    return sdpa_kernel(SDPBackend.MATH)


def wrapped(recipe: Recipe, layers: nn.Module) -> ModuleNetwork:
    """Return the `layers` as a network of the gradient if the recipe says so, or of the value."""
    return (ModuleField if recipe.field else ModuleNetwork)(recipe, layers)


def build_module(recipe: Recipe) -> ModuleNetwork:
    """Build the user's own network, `net.module`, with the initial weights of the recipe's seed."""
    assert recipe.net.module is not None
    d = len(recipe.frame.centre) + recipe.timed
    return wrapped(recipe, new_module(recipe.net.module, recipe.N, d, recipe.rng))


def new_module(build: Callable[..., nn.Module], N: int, d: int, rng: Rng) -> nn.Module:
    """Return `build(d=d, outputs=1)` with the device and precision of `rng`, which seeds it.

    N is passed too if `build` requires an argument of that name. The module is made on the CPU, so
    its initial weights are the same on every device. Weights that it freezes become buffers, which
    no trainer changes.
    """
    size = inspect.signature(build).parameters.get("N")
    sizes = {"N": N} if size and size.default is size.empty else {}
    with _seeded(Rng(rng.name, "cpu", rng.dtype)):
        module = build(d=d, outputs=1, **sizes)
        if not isinstance(module, nn.Module):
            raise TypeError(f"it gives a {type(module).__name__}, and not a torch.nn.Module")
        if any(map(nn.parameter.is_lazy, module.parameters())):
            for name in ("forward", "field"):
                getattr(module, name, len)(torch.randn(2, N, d))
    for part in module.modules():
        for name, weight in list(part.named_parameters(recurse=False)):
            if not weight.requires_grad:
                delattr(part, name)
                part.register_buffer(name, weight.detach())
    # In evaluation mode, PyTorch's transformer layers take a path that cannot be differentiated.
    return module.to(rng.device, rng.dtype).train()


@contextmanager
def _seeded(rng: Rng) -> Iterator[None]:
    """Seed the global generators from `rng` and adopt its precision, until the context ends."""
    seed = int(rng.integers(2**31))
    python, numpy, dtype = random.getstate(), np.random.get_state(), torch.get_default_dtype()
    try:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            random.seed(seed)
            np.random.seed(seed)
            torch.default_generator.manual_seed(seed)
            torch.set_default_dtype(rng.dtype)
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_default_dtype(dtype)
