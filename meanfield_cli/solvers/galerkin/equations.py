"""The linear equations for a change in the weights, by the method of Petrov and Galerkin.

The change dV solves (rate - L) dV = r on the training particles, against the test functions
(1 - lag L) phi. The term in `lag` is that of least squares, and keeps the system stable where the
particles are too few to stand for an integral. It is taken apart for a particle's own state and for
the gates, which is cheap. Without an end the rate is too small for that to do, so a multiple of
the whole equations of least squares is added.
"""

import torch
from torch import Tensor

from meanfield_cli.solvers.galerkin.network import BasisValues, OwnCostBasis
from meanfield_cli.solvers.galerkin.stage import Generator, TimeSlice

# Roughness outweighs so many particles in a cell: that of `own`, and of what a gate multiplies.
ROUGHNESS, GATED_ROUGHNESS = 2.0, 20.0
# It is weighed against an operator of at least this size, in units of 1 / lag.
LEAST_STRENGTH = 0.2
# The least ridges on a change, relative to the data.
OWN_RIDGE, GATED_RIDGE = 1e-9, 1e-5
# What a step cannot explain, the gates would fit as noise and the next step amplify. So their ridge
# grows by this many times the relative square of the change.
NOISE_RIDGE = 30.0
# An equation counts less once its weights are this many times the usual ones.
OUTLIER = 2.0
# From this many splines on, a sparse product is the quicker.
SPARSE = 150


def _excess(sizes: Tensor, usable: Tensor) -> Tensor:
    """At least one: how many times an outlier's size each is."""
    usual = sizes.where(usable, torch.nan).nanmean()
    return (sizes / (OUTLIER * usual)).nan_to_num(1, 1).clamp_min(1)


class Equations:
    """Summed over pieces of a batch."""

    def __init__(self, basis: OwnCostBasis, rate: float, lag: float, squares: float = 0.0) -> None:
        self.basis, self.rate, self.lag, self.squares = basis, rate, lag, squares
        self.count, self.total = 0, 0.0
        self.system = basis.knots.new_zeros(basis.unknowns, basis.unknowns + 1)
        self.moments = basis.knots.new_zeros(3)

    def add(
        self,
        stage: TimeSlice,
        generator: Generator | None,
        right: Tensor,
        shares: Tensor,
        values: Tensor,
    ) -> None:
        """`right` [batch, N] is r, and `shares` [batch] weigh the clouds. Without a `generator`, L
        is zero. An equation counts less where V, about those `values`, is far from its usual size.
        """
        (batch, N), M = right.shape, self.basis.splines.size
        reads, gates = [BasisValues(*(part[:, :, None] for part in stage.read))], []
        here, weights = stage.gates[:, None].expand(-1, N, -1), right.new_zeros(batch, N, 0)
        drift, others = torch.zeros_like(stage.gates), torch.zeros_like(here)
        if generator:
            reads += [ends.read for ends in generator.ends]
            gates = [
                -w[..., None] * e.gates
                for e, w in zip(generator.ends, generator.weights, strict=True)
            ]
            weights, others = torch.cat(generator.weights, 2), generator.others
            drift = stage.gate_drift(generator)
        total, size = weights.sum(2, keepdim=True), 1 + self.lag * weights.abs().sum(2)
        usable = stage.alive & (right + size).isfinite() & others.isfinite().all(2)
        far = (values - values[usable].median()).abs()
        counts = shares[:, None] / (_excess(size, usable) * _excess(far, usable)) ** 2
        counts = counts.where(usable, 0)
        columns, entries, phi = (torch.cat(part, 2) for part in list(zip(*reads, strict=True))[:3])
        trial = torch.cat([self.rate + total, -weights], 2)
        test = counts[..., None] * torch.cat([1 + self.lag * total, -self.lag * weights], 2)
        gated = torch.cat([((self.rate + total) * here - others)[:, :, None], *gates], 2)
        if not usable.all():
            test, trial, gated, right = (p.nan_to_num(0, 0, 0) for p in (test, trial, gated, right))

        def splines(factors: Tensor) -> Tensor:
            terms = (factors[..., None] * entries).flatten(2)
            return right.new_zeros(batch, N, M).scatter_add_(2, columns.flatten(2), terms)

        rows = torch.cat([splines(trial), (phi.mT @ gated).flatten(2), right[..., None]], 2)
        own = splines(test).flatten(0, 1).T
        self.system[:M] += (own.to_sparse() if M > SPARSE else own) @ rows.flatten(0, 1)
        smooth = (test[:, :, None] @ phi)[:, :, 0].mT @ rows
        tests = (stage.gates - self.lag * drift).nan_to_num(0, 0, 0)
        self.system[M:] += torch.einsum("bj,bmu->mju", tests, smooth).flatten(0, 1)
        if self.squares:
            rows = (rows * (self.squares * counts[..., None]).sqrt()).flatten(0, 1)
            self.system += rows[:, :-1].T @ rows
        self.moments += (counts * torch.stack([right**0, right, right**2])).sum((1, 2))
        self.count, self.total = self.count + batch * N, self.total + N * float(shares.sum())

    def solution(
        self, weights: Tensor, lead: Tensor, strength: float, size: float, smoothing: float
    ) -> Tensor:
        """The change of the `weights`. Where particles say nothing, it takes back their `lead` over
        those of the step before, and leaves a smooth function. `strength` is the size of rate - L,
        and `size` that of the values' spread. `smoothing` is a factor on the roughness.
        """
        M, system = self.basis.splines.size, self.system / self.total
        weight = smoothing * max(strength, self.lag and LEAST_STRENGTH / self.lag) / self.count
        mass, mean, square = self.moments / self.total
        # Where particles are absorbed, the level of the cost matters. Elsewhere it must not.
        is_level_free = not self.basis.absorbs
        level = mean**2 / mass.clamp_min(1e-300) if is_level_free else mean**2
        unexplained = (square - level) / max(strength * size, 1e-150) ** 2
        ridge = strength * (
            GATED_RIDGE + (NOISE_RIDGE * unexplained).clamp(0, 1)
        ) + torch.zeros_like(weights)
        ridge[:M] = strength * OWN_RIDGE
        matrix, right = system[:, :-1], system[:, -1] - ridge * lead
        smooth, gates = self.basis.smooth, torch.eye(self.basis.gate_count).to(weights)
        gated = GATED_ROUGHNESS * (smooth.T @ self.basis.roughness @ smooth).kron(gates)
        rough = weight * torch.block_diag(ROUGHNESS * self.basis.roughness, gated)
        matrix += rough
        matrix.diagonal().add_(ridge)
        if is_level_free:
            # The ridge pulls the own splines to their mean. A pull to zero would bend the value
            # wherever particles are few, in proportion to any constant in the cost.
            matrix[:M, :M] -= strength * OWN_RIDGE / M
            right[:M] += strength * OWN_RIDGE * lead[:M].mean()
        right -= rough @ weights
        change: Tensor = torch.linalg.solve_ex(matrix, right).result
        return change
