"""This module applies the generator to a network, on a batch of clouds at one time.

`moves` defines the finite differences, and `network` defines the features z and the gates g.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.transfers import constant
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import is_common
from meanfield_cli.solvers.galerkin.moves import Moves, Slopes, fold_inside, loadings
from meanfield_cli.solvers.galerkin.network import BasisValues, OwnCosts

# A larger N, or infinity, is replaced by this. Beyond it, rounding would spoil the effect of one
# particle on the features.
LARGEST_N = 1e6
# A finite difference in the features takes this step. They have a standard deviation of one.
FEATURE_STEP = 1e-3

# A function that repeats a tensor [batch, N, ...], to match copies of the clouds or of particles.
Copier = Callable[[Tensor], Tensor]


def uncopied(part: Tensor) -> Tensor:
    return part


class MoveEnds(NamedTuple):
    """The network at the end of each move. The tensors have the leading shape [batch, N, moves].

    `read` is the basis at the moved particle. `z` and `gates` are those of the cloud after the
    move, and `factors` are the particle's factors on the gates. `changes` is the change in the
    particle's value, including any exit cost. `is_own` [moves] is 1 for a move of one particle, and
    0 for a move of the whole cloud.
    """

    read: BasisValues
    z: Tensor
    gates: Tensor
    factors: Tensor
    changes: Tensor
    is_own: Tensor


class Generator(NamedTuple):
    """The discretised generator under given controls, with the running `cost` [batch, N].

    The cost includes the expected cost of the model's jumps. `ends` has one entry for the moves of
    the stencil, one for any jumps, and one if common noise moves the whole cloud. `weights` holds
    the matching weights [batch, N, moves]. `others` [batch, N, gates] is the rate at which the
    other particles' own moves change the gates.
    """

    cost: Tensor
    ends: list[MoveEnds]
    weights: list[Tensor]
    others: Tensor


class TimeSlice:
    """This evaluates a network at the clouds x [batch, n, d] and at the ends of all their moves.

    The clouds stand for `N` particles, which may be more than n. So one particle's move changes the
    features with the weight 1 / N, and a sum over all particles is N times the cloud's mean. The
    shapes elsewhere write N for the size of the cloud.

    `values` [batch, N] are the particles' values, and `start` is the typical control. If it
    `is_game`, a rebirth ends a particle's value. Use this class within `problem.situated`.
    """

    def __init__(
        self,
        problem: ControlProblem,
        N: float,
        network: OwnCosts,
        t: float,
        x: Tensor,
        is_game: bool = False,
    ) -> None:
        self.problem, self.network, self.t, self.x = problem, network, t, x
        self.is_game = is_game
        self.N, self.basis = min(N, LARGEST_N), network.basis
        self.read = self.basis.read(x)
        self.alive, self.z = self.read.alive, self.read.features.mean(1)
        self.gates = self.basis.gates(self.z)
        own, self.factors = network.parts(self.read)
        self.values = own + (self.factors @ self.gates[..., None])[..., 0]
        self.start = network.typical[0].expand(*x.shape[:2], -1)
        self.moves = Moves(problem, self.basis.splines, self.coefficients(self.start))
        self.ends = self._ends(self.moves.states, self.moves.common)

    def coefficients(self, a: Tensor, paid: bool = False) -> Coefficients:
        """Return the coefficients under the controls a. The running cost is zero unless `paid`."""
        return Coefficients.of(self.problem, self.t, self.x, a * self.alive[..., None], paid)

    def _ends(
        self,
        states: Tensor,
        common: list[bool],
        last: list[bool] | None = None,
        problem: ControlProblem | None = None,
        copied: Copier = uncopied,
    ) -> MoveEnds:
        """Evaluate the network after each move to `states` [batch, N, moves, d].

        `common` says which moves all the particles make at once, and `last` which of them end a
        particle's value. A particle that moves onto an absorbing wall pays the exit cost. If the
        clouds were `copied`, the `problem` has their new N.
        """
        x, alive = copied(self.x), copied(self.alive[..., None])
        is_own = 1 - constant(common, x)
        if self.basis.absorbs:
            states = torch.where((~alive & (is_own > 0))[..., None], x[:, :, None], states)
        read = self.basis.read(states)
        without = copied(torch.add(self.z[:, None], self.read.features, alpha=-1 / self.N))
        z = torch.add(without[:, :, None], read.features, alpha=1 / self.N)
        if any(common):
            z = z.where(is_own[:, None] > 0, read.features.mean(1, keepdim=True))
        if last and any(last):
            goes_on = 1 - constant(last, x)[:, None]
            read = read._replace(values=read.values * goes_on, phi=read.phi * goes_on)
        gates, (own, factors) = self.basis.gates(z), self.network.parts(read)
        values = own + (factors * gates).sum(3)
        for n in range(len(common) * self.basis.absorbs):
            if (leaves := alive[..., 0] & ~read.alive[:, :, n]).any():
                there = states[:, :, n].where(leaves[..., None], x)
                values[..., n] += (
                    (problem or self.problem).exit_cost(self.t, there).where(leaves, 0)
                )
        changes = (values - copied(self.values[..., None])) * alive
        return MoveEnds(read, z, gates, factors, changes, is_own)

    def after_jumps(
        self, now: Coefficients, problem: ControlProblem | None = None, copied: Copier = uncopied
    ) -> MoveEnds:
        """Evaluate the network where the model's jumps lead, which may depend on the controls."""
        assert now.events
        own = [
            now.x[..., i, None].expand_as(to) if is_common(kind) else fold_inside(kind, to)
            for i, (kind, to) in enumerate(
                zip(self.moves.kinds, now.events.to.unbind(3), strict=True)
            )
        ]
        last = [self.is_game and event.is_reborn for event in now.events.events]
        return self._ends(torch.stack(own, 3), [False] * len(last), last, problem, copied)

    def jump_terms(
        self, now: Coefficients, planner: bool, problem: ControlProblem | None, copied: Copier
    ) -> Tensor:
        """Return [batch, N]: the sum over the jumps of rate * (cost + the change in value).

        That is the particle's own value, or for a `planner` the sum of all the values.
        """
        assert now.events
        ends = self.after_jumps(now, problem, copied)
        changes = ends.changes
        if planner:
            gates = copied(self.gates[:, None].expand_as(self.factors))[:, :, None]
            others = copied(self._sum_over_others(self.factors))
            changes = changes + ((ends.gates - gates) @ others[..., None])[..., 0]
        return (now.events.rate * (now.events.cost + changes)).sum(2)

    @cached_property
    def gate_changes(self) -> Tensor:
        """The change [batch, N, moves, gates] of the gates when one particle alone makes a move."""
        return (self.ends.gates - self.gates[:, None, None]) * self.ends.is_own[:, None]

    def slopes(self, planner: bool) -> Slopes:
        """Return the derivatives, in each particle's state, of that particle's own value.

        For a `planner` they are those of the sum of all the values, or of their mean along a common
        coordinate.
        """
        changes, is_own = self.ends.changes, self.ends.is_own
        if planner:
            others = self._sum_over_others(self.factors)
            changes = changes + (self.gate_changes @ others[..., None])[..., 0]
            changes = changes.where(is_own > 0, changes.mean(1, keepdim=True))
        return self.moves.slopes(changes)

    def with_others(self, planner: bool, a: Tensor) -> Tensor:
        """Return the cross derivatives [batch, N, d, factors] that the common noise needs.

        For particle i and each factor, this is the sum over j != i of D^2 V / (dx_i dx_j) times
        particle j's loading on that factor under the controls a, plus the like term for the common
        coordinates. V is particle i's value, or for a `planner` the sum of all the values. It is
        found by a finite difference along the velocity that the other particles give the features.
        """
        ends, columns = self.ends, []
        for loading in loadings(self.coefficients(a)).unbind(3):
            weights = self.moves.along(loading * self.alive[..., None])[:, :, None]
            own = weights * ends.is_own
            moved = (own @ (ends.z - self.z[:, None, None]))[:, :, 0]
            shared = ((weights - own) @ (ends.z - self.z[:, None, None]))[:, :, 0]
            velocity = (self.N * moved + shared).mean(1, keepdim=True) - moved
            if not (speed := float(velocity.abs().mean())) > 0:
                columns.append(torch.zeros_like(loading))
                continue
            step = FEATURE_STEP / speed
            gates = self.basis.gates(self.z[:, None] + step * velocity)
            after = self.basis.gates(ends.z + step * velocity[:, :, None])
            changes = (ends.factors * (after - ends.gates)).sum(3)
            changes = changes - (self.factors * (gates - self.gates[:, None])).sum(2, keepdim=True)
            if planner:
                pull = (own @ (ends.factors - self.factors[:, :, None]))[:, :, 0]
                others = self._sum_over_others(self.factors + step * pull)
                changes = changes + ((after - gates[:, :, None]) @ others[..., None])[..., 0]
                changes = (
                    changes
                    - (self.gate_changes @ self._sum_over_others(self.factors)[..., None])[..., 0]
                )
            columns.append(self.moves.slopes(changes * ends.is_own / step).gradient)
        return torch.stack(columns, 3)

    def _sum_over_others(self, each: Tensor) -> Tensor:
        """Return, for each particle, the sum of `each` [batch, N, ...] over the N - 1 others."""
        return self.N * each.mean(1, keepdim=True) - each

    def generator(self, a: Tensor, bulk: Tensor | None = None) -> Generator:
        """Return the generator under the controls a.

        The common noise adds a central second difference of the whole cloud for each factor. If
        `bulk` is given, the drift is first changed by `Moves.fade_outward_drift`.
        """
        now = self.coefficients(a, paid=True)
        now = (
            now
            if bulk is None
            else now._replace(drift=self.moves.fade_outward_drift(now.drift, bulk))
        )
        own = self.moves.weights(now) * self.alive[..., None]
        ends, weights, cost = [self.ends], [own], now.expected_cost()
        moved = (own[:, :, None] @ self.gate_changes)[:, :, 0]
        if now.events:
            ends.append(self.after_jumps(now))
            weights.append(now.events.rate * self.alive[..., None])
            gate_changes = ends[-1].gates - self.gates[:, None, None]
            moved = moved + (weights[-1][:, :, None] @ gate_changes)[:, :, 0]
        if now.common is not None and loadings(now).any():
            steps, increments = self.moves.common_steps(now, self.alive)
            used = [n for n, step in enumerate(steps.unbind(3)) if step.any()]
            states = [self.moves.shifted(s * steps[..., n]) for n in used for s in (1, -1)]
            if states:
                ends.append(self._ends(torch.stack(states, 2), [True] * len(states)))
                rates = (0.5 / increments[:, used] ** 2).repeat_interleave(2, 1)
                weights.append(rates[:, None] * self.alive[..., None])
        return Generator(cost.where(self.alive, 0), ends, weights, self._sum_over_others(moved))

    def gate_drift(self, generator: Generator) -> Tensor:
        """Return [batch, gates]: approximately L g, the expected rate of change of the gates."""
        drift = generator.others.mean(1)
        for ends, weights in zip(generator.ends, generator.weights, strict=True):
            rates = (
                weights.sum(1) / self.alive.sum(1, keepdim=True).clamp_min(1) * (1 - ends.is_own)
            )
            drift = drift + (rates[..., None] * (ends.gates[:, 0] - self.gates[:, None])).sum(1)
        return drift

    def residuals(self, generator: Generator) -> Tensor:
        """Return [batch, N]: f + L V - discount V, the Bellman residual without its term V_t."""
        total = generator.cost + (self.factors * generator.others).sum(2)
        for ends, weights in zip(generator.ends, generator.weights, strict=True):
            total = total + (weights * ends.changes).sum(2)
        return total - self.problem.discount * self.values
