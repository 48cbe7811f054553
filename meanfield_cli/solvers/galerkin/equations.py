"""This module assembles and solves the linear system for one time step's change in the weights.

The change dV of the value should solve (rate - L) dV = r, where L is the generator and r is the
residual. The Petrov-Galerkin method makes the error of this equation on the training particles
orthogonal to the test functions (1 - lag L) b, for each basis function b of the network.

The term in `lag` makes the test functions resemble those of least squares. It keeps the system
stable where the particles are too few to approximate an integral. For a basis function g(z)
phi(x_i) it is applied to the two factors separately, which is cheap. With T = inf the rate is too
small for that to suffice, so a multiple of the full normal equations of least squares is added.
"""

import torch
from torch import Tensor

from meanfield_cli.solvers.galerkin.network import BasisValues, OwnCostBasis
from meanfield_cli.solvers.galerkin.stage import Generator, TimeSlice

# The penalty on roughness weighs as much as about this many particles in a cell. The first is for
# the spline `own`, and the second for the functions that the gates multiply.
ROUGHNESS, GATED_ROUGHNESS = 2.0, 20.0
# That penalty scales with the size of rate - L, which is taken to be at least this over `lag`.
LEAST_STRENGTH = 0.2
# These are the smallest ridge penalties on a change of the own and of the gated weights, relative
# to the size of rate - L.
OWN_RIDGE, GATED_RIDGE = 1e-9, 1e-5
# The gates would fit the unexplained part of a residual as noise, which the next step would
# amplify. So their ridge grows by this factor times the squared relative size of the change.
NOISE_RIDGE = 30.0
# A particle's equation is given less weight once its coefficients, or its value's distance from the
# median, exceed this multiple of their mean size.
OUTLIER = 2.0
# With more splines than this, a sparse matrix product is faster than a dense one.
SPARSE = 150


def _excess(sizes: Tensor, usable: Tensor) -> Tensor:
    """Return each size over `OUTLIER` times the mean of the `usable` ones, or 1 if that is more."""
    usual = sizes.where(usable, torch.nan).nanmean()
    return (sizes / (OUTLIER * usual)).nan_to_num(1, 1).clamp_min(1)


def _value_excess(stage: TimeSlice, values: Tensor, usable: Tensor) -> Tensor:
    """Return the `_excess` of each value's distance from the median.

    A value between the median and an exit cost is no outlier. It belongs to the layer at an
    absorbing wall, whose few particles alone carry the boundary condition.
    """
    median = values[usable].median()
    excess = _excess((values - median).abs(), usable)
    if not stage.basis.absorbs:
        return excess
    leaves = stage.alive[..., None] & ~stage.ends.read.alive
    exits = (stage.values[..., None] + stage.ends.changes).where(leaves, median)
    return excess.where((values < exits.min()) | (values > exits.max()), 1.0)


class Equations:
    """This accumulates the linear system of one step over the pieces of a batch, and solves it.

    `rate` and `lag` are those of the module's docstring, and `squares` is the weight of the normal
    equations of least squares. `system` [unknowns, unknowns + 1] holds the matrix, with the
    right-hand side as its last column. `moments` holds the weighted sums of 1, r and r^2.
    """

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
        """Add the equations of the particles in the clouds of `stage`.

        `right` [batch, N] is the right-hand side r, and `shares` [batch] are the weights of the
        clouds. Without a `generator`, L is zero, so that the system is a regression on r. `values`
        [batch, N] is roughly V, and serves only to give outliers less weight. Particles that are
        absorbed, or whose terms are not finite, are left out.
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
        counts = (
            shares[:, None] / (_excess(size, usable) * _value_excess(stage, values, usable)) ** 2
        )
        counts = counts.where(usable, 0)
        columns, entries, phi = (torch.cat(part, 2) for part in list(zip(*reads, strict=True))[:3])
        # These are the coefficients of rate - L and of 1 - lag L on the stencil, whose first point
        # is the particle's own state.
        trial = torch.cat([self.rate + total, -weights], 2)
        test = counts[..., None] * torch.cat([1 + self.lag * total, -self.lag * weights], 2)
        gated = torch.cat([((self.rate + total) * here - others)[:, :, None], *gates], 2)
        if not usable.all():
            test, trial, gated, right = (p.nan_to_num(0, 0, 0) for p in (test, trial, gated, right))

        def splines(factors: Tensor) -> Tensor:
            """Return [batch, N, M]: each spline, summed over the stencil with those factors."""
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
        """Return the change [unknowns] of the `weights` that solves the regularised system.

        `lead` is how far the weights have been extrapolated beyond those of the previously solved
        step. A ridge penalty pulls the change towards -lead, and another penalty acts on the
        roughness of the new weights. So where there are no particles, the extrapolation is undone
        and the function stays smooth.

        `strength` is the size of the operator rate - L, and `size` is the spread of the values.
        `smoothing` multiplies the penalty on roughness.
        """
        M, system = self.basis.splines.size, self.system / self.total
        weight = smoothing * max(strength, self.lag and LEAST_STRENGTH / self.lag) / self.count
        mass, mean, square = self.moments / self.total
        # Adding a constant to the cost must not affect the fit, unless particles can be absorbed
        # and so stop paying it.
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
            # The ridge pulls the own splines' coefficients to their mean. A pull to zero would
            # distort the value wherever particles are few, in proportion to any constant in the
            # cost.
            matrix[:M, :M] -= strength * OWN_RIDGE / M
            right[:M] += strength * OWN_RIDGE * lead[:M].mean()
        right -= rough @ weights
        change: Tensor = torch.linalg.solve_ex(matrix, right).result
        return change
