"""The solution at one time: a trained pair of networks, or the terminal condition."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, probed_diagonal, tracked
from meanfield_cli.model.base import Hessian, Problem
from meanfield_cli.solvers.backward.networks.base import Field, Labels, Network
from meanfield_cli.solvers.trained_range import cloud_statistics

TERMINAL_PROBES = 64
QUANTILE_SAMPLE = 20_000


class FieldHessian:
    """The Jacobian of a gradient field at x."""

    def __init__(self, field: Field, x: Tensor) -> None:
        self.field, self.x = field, x

    @cached_property
    def diagonal(self) -> Tensor:
        return self.field.hessian_diagonal(self.x)

    @cached_property
    def _graph(self) -> tuple[Tensor, Tensor]:
        x = tracked(self.x)
        return x, self.field.gradient(x)

    @torch.enable_grad()
    def times(self, vector: Tensor) -> Tensor:
        x, gradient = self._graph
        return derivative(gradient * vector, x)


class MeanHessian:
    """A weighted sum of Hessians."""

    def __init__(self, terms: Sequence[tuple[float, Hessian]]) -> None:
        self.terms = terms

    @cached_property
    def diagonal(self) -> Tensor:
        return weighted_sum([(weight, term.diagonal) for weight, term in self.terms])

    def times(self, vector: Tensor) -> Tensor:
        return weighted_sum([(weight, term.times(vector)) for weight, term in self.terms])


def weighted_sum(terms: Sequence[tuple[float, Tensor]]) -> Tensor:
    (weight, first), *rest = terms
    total = first if weight == 1 else weight * first
    for weight, term in rest:
        total = total.add(term, alpha=weight)
    return total


class Snapshot(Protocol):
    @property
    def cost(self) -> int: ...

    @property
    def networks(self) -> Sequence[tuple[float, Network]]:
        """The value networks in it, with their weights."""

    def value(self, x: Tensor) -> Tensor: ...

    def gradient(self, x: Tensor) -> Tensor: ...

    def hessian(self, x: Tensor) -> Hessian: ...


def scale_of(snapshot: Snapshot) -> Tensor:
    """About how much its networks vary over their training clouds."""
    return weighted_sum([(abs(weight), U.scale) for weight, U in snapshot.networks])


class Terminal(Snapshot):
    cost = 1
    networks = ()

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def value(self, x: Tensor) -> Tensor:
        problem, final = self.problem, self.problem.terminal(x)
        if not problem.may_stop(problem.T):
            return final
        payoff = problem.stopping_payoff(problem.T, x)
        return torch.where(payoff > final, payoff, final)

    @torch.enable_grad()
    def gradient(self, x: Tensor) -> Tensor:
        x = tracked(x)
        return derivative(self.value(x), x)

    @torch.enable_grad()
    def hessian_diagonal(self, x: Tensor) -> Tensor:
        x = tracked(x.detach())
        return probed_diagonal(self.gradient(x), x, TERMINAL_PROBES)

    def hessian(self, x: Tensor) -> Hessian:
        return FieldHessian(self, x)


class Blend:
    """A weighted sum of snapshots."""

    def __init__(self, terms: Sequence[tuple[float, Snapshot]]) -> None:
        self.terms = terms
        self.cost = max(term.cost for _, term in terms)
        self.networks = [(a * b, U) for a, term in terms for b, U in term.networks]

    def value(self, x: Tensor) -> Tensor:
        return weighted_sum([(weight, term.value(x)) for weight, term in self.terms])

    def gradient(self, x: Tensor) -> Tensor:
        return weighted_sum([(weight, term.gradient(x)) for weight, term in self.terms])

    def hessian(self, x: Tensor) -> Hessian:
        return MeanHessian([(weight, term.hessian(x)) for weight, term in self.terms])


def truncation_bounds(clouds: Tensor, level: float) -> Tensor:
    """[2, d]: the quantiles within which Algorithm 2 trusts a Hessian."""
    points = clouds.flatten(0, 1)
    points = points[:: 1 + len(points) // QUANTILE_SAMPLE]
    # The same as `quantile`, without sorting all the points.
    rank = (1 - level) * (len(points) - 1)
    count = min(int(rank) + 2, len(points))
    ends = torch.stack([points.topk(count, 0, largest).values for largest in (False, True)])
    return ends[:, int(rank)].lerp(ends[:, -1], rank % 1)


@dataclass
class Trained:
    """U_k and Z_k. `span` [2, 4, d] is the range of `cloud_statistics` seen in training."""

    U: Network
    Z: Network | None
    bounds: Tensor
    span: Tensor
    loss: float = 0.0

    @classmethod
    def on(cls, U: Network, Z: Network | None, x: Tensor, truncation: float) -> "Trained":
        """For the training clouds x."""
        span = torch.stack(cloud_statistics(x).aminmax(dim=0))
        return cls(U, Z, truncation_bounds(x, truncation), span)

    @property
    def field(self) -> Network:
        return self.U if self.Z is None else self.Z

    @property
    def cost(self) -> int:
        return self.U.cost

    def value(self, x: Tensor) -> Tensor:
        return self.U(x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.field.gradient(x)

    def hessian(self, x: Tensor) -> Hessian:
        return FieldHessian(self.field, x.clamp(self.bounds[0], self.bounds[1]))

    @property
    def networks(self) -> list[tuple[float, Network]]:
        return [(1.0, self.U)]

    def alone(self) -> "Trained":
        """The same without the Z network: derivatives come from U."""
        return Trained(self.U, None, self.bounds, self.span, self.loss)

    def state(self, t: float) -> dict[str, Tensor]:
        state = {
            "time": torch.tensor(t, dtype=torch.float64, device="cpu"),
            "bounds": self.bounds,
            "span": self.span,
            "loss": torch.tensor(self.loss, dtype=torch.float64, device="cpu"),
        }
        for role, network in (("U", self.U), ("Z", self.Z)):
            if network is not None:
                state["logarithmic"] = torch.tensor(network.frame.logarithmic, device="cpu")
                state |= network.state_dict(prefix=f"{role}.")
        return state

    @classmethod
    def restored(cls, U: Network, Z: Network | None, state: dict[str, Tensor]) -> "Trained":
        for role, network in (("U.", U), ("Z.", Z)):
            if network is not None:
                own = {key[2:]: value for key, value in state.items() if key.startswith(role)}
                network.restore(own)
                network.frame.logarithmic = bool(state["logarithmic"])
        bounds, span = (state[key].to(U.level) for key in ("bounds", "span"))
        return cls(U, Z, bounds, span, float(state["loss"]))


class Regression(Protocol):
    """Fits one time step's networks on a fixed batch of clouds."""

    @property
    def now(self) -> Snapshot:
        """As fitted so far."""

    @property
    def has_z(self) -> bool:
        """The gradient has a network of its own."""

    def fit_value(self, labels: Labels) -> None: ...

    def fit_gradient(self, labels: Labels) -> None:
        """Fit the network that supplies z: Z, or U where there is no other."""
