"""This module compiles the DeepSets of `train=paper` into a few fused GPU kernels.

An iteration passes every particle through phi, and differentiates that twice. Done operation by
operation, this moves the hidden units through the GPU's memory about fifty times. `torch.compile`
fuses those passes. The model's own functions are not compiled, because they take the time as a
Python number, and would be compiled again for every time step.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from meanfield_cli.core.replay import Work, replayable
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import NotCompiled
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.dbdp.networks.deepset import DeepSet, SymmetricNetwork

# Compiling takes about 20 s. It pays if the iterations of a pass, times their particles, exceed
# the first number. The second is the fixed cost of an iteration, counted in particles.
WORTH_COMPILING, ITERATION_OVERHEAD = 5e9, 30_000


def _value(network: DeepSet, x: Tensor) -> Tensor:
    return network.plain(x)


def _gradient(network: SymmetricNetwork, x: Tensor) -> Tensor:
    """Return Z at the clouds x, as a function that autograd has to differentiate only once."""
    if not isinstance(network, DeepSet):
        return network(x)
    gradient: Tensor = torch.func.grad(lambda x: network.plain(x).sum())(x)
    return gradient


@cache
def _compiled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return torch.compile(function, fullgraph=True, dynamic=False)


@dataclass
class _Fused(Trained):
    """These are a step's networks, compiled. Their results are differentiable in the weights."""

    def value(self, x: Tensor) -> Tensor:
        return _compiled(_value)(self.U, x.detach())

    def gradient(self, x: Tensor) -> Tensor:
        return _compiled(_gradient)(self.field, x.detach())


def _fused(step: Trained) -> Trained:
    """Return the step with the same weights, and compiled if its networks are built-in DeepSets."""
    return _Fused(step.U, step.Z, step.bounds, step.span) if isinstance(step.U, DeepSet) else step


def pays_to_compile(settings: Settings, x: Tensor) -> bool:
    """Return whether to compile the networks for a pass on batches of clouds like x."""
    iterations = settings.train.first_iterations + (settings.N_T - 1) * settings.train.iterations
    return x.is_cuda and iterations * (x.numel() + ITERATION_OVERHEAD) >= WORTH_COMPILING


class Compiler:
    """This speeds up the iterations of one pass, whose batches of clouds are like x."""

    def __init__(self, settings: Settings, x: Tensor) -> None:
        self.compiles = pays_to_compile(settings, x)
        if self.compiles:
            # PyTorch keeps few versions of a function, and each job of a sweep needs its own.
            torch.compiler.reset()

    def quickest(
        self,
        work: Callable[[Interval, Trained], list[Tensor]],
        interval: Interval,
        now: Trained,
        rng: Rng,
    ) -> Work:
        """Return a function for work(interval, now), compiled and replayed where possible."""
        if self.compiles:
            ahead = interval.ahead
            ahead = _fused(ahead) if isinstance(ahead, Trained) else ahead
            compiled = partial(work, replace(interval, ahead=ahead), _fused(now))
            try:
                # The compiler's warnings concern its own settings.
                with warnings.catch_warnings(action="ignore"):
                    return replayable(compiled, rng)
            except torch._dynamo.exc.TorchDynamoException as error:
                cause = str(getattr(error, "inner_exception", error)).strip().partition("\n")[0]
                message = f"training will be slower, because torch.compile failed: {cause}"
                warnings.warn(message, NotCompiled, stacklevel=2)
                self.compiles = False
        return replayable(partial(work, interval, now), rng)
