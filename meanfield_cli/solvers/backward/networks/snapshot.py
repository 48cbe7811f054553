"""This module represents the value function at one time, which is called a snapshot.

A snapshot is the terminal condition (`Terminal`), the networks of one time step (`Trained`), or a
weighted sum of snapshots (`Blend`). Its Hessian is never formed whole: only the diagonal blocks and
products with vectors are computed, and only on demand.
"""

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

# The truncation bounds are quantiles of at most this many particles.
QUANTILE_SAMPLE = 20_000


class FieldHessian:
    """The Hessian at the clouds x, as the Jacobian of a gradient `field`."""

    def __init__(self, field: Field, x: Tensor) -> None:
        self.field, self.x = field, x

    @cached_property
    def diagonal(self) -> Tensor:
        """The diagonal blocks, as [batch, N, d, d]."""
        return self.field.hessian_diagonal(self.x)

    @cached_property
    def _graph(self) -> tuple[Tensor, Tensor]:
        """The tracked clouds and the field at them, which all products with vectors share."""
        x = tracked(self.x)
        return x, self.field.gradient(x)

    @torch.enable_grad()
    def times(self, vector: Tensor) -> Tensor:
        """Return the Hessian times a `vector` [batch, N, d]."""
        x, gradient = self._graph
        return derivative(gradient * vector, x)


class MeanHessian:
    """A weighted sum of Hessians, given as (weight, Hessian) pairs."""

    def __init__(self, terms: Sequence[tuple[float, Hessian]]) -> None:
        self.terms = terms

    @cached_property
    def diagonal(self) -> Tensor:
        return weighted_sum([(weight, term.diagonal) for weight, term in self.terms])

    def times(self, vector: Tensor) -> Tensor:
        return weighted_sum([(weight, term.times(vector)) for weight, term in self.terms])


def weighted_sum(terms: Sequence[tuple[float, Tensor]]) -> Tensor:
    """Return the sum of weight * tensor over the `terms`, of which there must be at least one."""
    (weight, first), *rest = terms
    total = first if weight == 1 else weight * first
    for weight, term in rest:
        total = total.add(term, alpha=weight)
    return total


class Snapshot(Protocol):
    """The value function at one time, as a function of clouds x [batch, N, d]."""

    @property
    def cost(self) -> int:
        """The memory that evaluating one particle takes, relative to a tabulated network."""

    @property
    def networks(self) -> Sequence[tuple[float, Network]]:
        """The value networks that it combines, each with its weight."""

    def value(self, x: Tensor) -> Tensor:
        """Return the value, as [batch]."""

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient in x, as [batch, N, d]."""

    def hessian(self, x: Tensor) -> Hessian:
        """Return the Hessian in x, whose parts are computed on demand."""


def scale_of(snapshot: Snapshot) -> Tensor:
    """Return roughly how much the snapshot's networks vary over their training clouds."""
    return weighted_sum([(abs(weight), U.scale) for weight, U in snapshot.networks])


class Terminal(Snapshot):
    """The value at T: the terminal condition G, or the stopping payoff where that is greater."""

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
        return probed_diagonal(self.gradient(x), x)

    def hessian(self, x: Tensor) -> Hessian:
        return FieldHessian(self, x)


class Blend:
    """A weighted sum of snapshots, which interpolates or extrapolates the value in time."""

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
    """Return [2, d]: the quantiles 1 - `level` and `level` of each coordinate of the clouds.

    A network's Hessian is unreliable in the tails of its training clouds, so Algorithm 2 of the
    paper clamps the particles to these bounds before evaluating it.
    """
    points = clouds.flatten(0, 1)
    points = points[:: 1 + len(points) // QUANTILE_SAMPLE]
    # This gives the same result as `quantile`, without sorting all the points.
    rank = (1 - level) * (len(points) - 1)
    count = min(int(rank) + 2, len(points))
    ends = torch.stack([points.topk(count, 0, largest).values for largest in (False, True)])
    return ends[:, int(rank)].lerp(ends[:, -1], rank % 1)


@dataclass
class Trained:
    """The networks of one time step: U for the value, and optionally Z for its gradient.

    The Hessian is evaluated with the particles clamped to `bounds` [2, d]. `span` [2, 4, d] holds
    the least and the largest `cloud_statistics` of the training clouds, and `loss` is the loss of
    the fit.
    """

    U: Network
    Z: Network | None
    bounds: Tensor
    span: Tensor
    loss: float = 0.0

    @classmethod
    def on(cls, U: Network, Z: Network | None, x: Tensor, truncation: float) -> "Trained":
        """Return the step with those networks, and the bounds and span of the training clouds x."""
        span = torch.stack(cloud_statistics(x).aminmax(dim=0))
        return cls(U, Z, truncation_bounds(x, truncation), span)

    @property
    def field(self) -> Network:
        """The network that supplies the derivatives: Z if there is one, and otherwise U."""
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
        """Return this step without its Z network, so that the derivatives come from U."""
        return Trained(self.U, None, self.bounds, self.span, self.loss)

    def state(self, t: float) -> dict[str, Tensor]:
        """Return the tensors to store for this step, whose time is t."""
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
        """Load a stored `state` into the networks U and Z, in place, and return their step."""
        for role, network in (("U.", U), ("Z.", Z)):
            if network is not None:
                own = {key[2:]: value for key, value in state.items() if key.startswith(role)}
                network.restore(own)
                network.frame.logarithmic = bool(state["logarithmic"])
        bounds, span = (state[key].to(U.level) for key in ("bounds", "span"))
        return cls(U, Z, bounds, span, float(state["loss"]))


class Regression(Protocol):
    """The fit of one time step's networks on a fixed batch of clouds, to a scheme's labels."""

    @property
    def now(self) -> Snapshot:
        """The value function of this step, as it has been fitted so far."""

    @property
    def has_z(self) -> bool:
        """True if the gradient has a network Z of its own."""

    def fit_value(self, labels: Labels) -> None:
        """Fit the value network U to the labels."""

    def fit_gradient(self, labels: Labels) -> None:
        """Fit the network that supplies the gradient: Z if there is one, and otherwise U."""
