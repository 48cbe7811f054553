"""This module approximates the generator by finite differences between neighbouring states.

A move takes one particle from x to a nearby state y_r, and the generator is

    L V(x) = sum over the moves r of w_r (V(y_r) - V(x)).

A continuous coordinate has two moves, whose weights w are those of central differences. A regime
has a move to each of its other values, whose weight is the rate of that jump.

The boundary conditions enter only here. A move is mirrored in a reflecting wall, which imposes V' =
0, and is shortened to end on any other wall. A particle that is on a wall where it has no noise
uses a one-sided difference, with both moves inward.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.transfers import constant
from meanfield_cli.model.base import covariance, is_matrix, noise_factors, scaled_noise
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Coordinate, Line, Regime, is_common
from meanfield_cli.solvers.galerkin.splines import Splines

# A move is `LENGTH` times the width of a spline's cell. At a wall this grows to `WALL_LENGTH`, so
# that enough particles see the boundary condition. A particle counts as being on a wall if it is
# within `TOUCHING` times the length of a move.
LENGTH, WALL_LENGTH, TOUCHING = 0.1, 0.6, 0.05


class Slopes(NamedTuple):
    """The derivatives of a value that the model's coefficients multiply in a Hamiltonian.

    `gradient` [batch, N, d] and `hessian` [batch, N, d, d] are taken in each particle's own state.
    `jumps` holds, for each regime whose rates come from `switching_rates`, the value's change
    [batch, N, K] on a jump to each of its K values. `with_others` [batch, N, d, factors] is the
    derivative of the gradient as each factor of the common noise moves the other particles.
    """

    gradient: Tensor
    hessian: Tensor
    jumps: Mapping[str, Tensor]
    with_others: Tensor | None = None

    def copied(self, copy: Callable[[Tensor], Tensor]) -> "Slopes":
        """Return these derivatives with the function `copy` applied to each tensor."""
        jumps = {name: copy(changes) for name, changes in self.jumps.items()}
        others = None if self.with_others is None else copy(self.with_others)
        return Slopes(copy(self.gradient), copy(self.hessian), jumps, others)

    def times(self, now: Coefficients) -> Tensor:
        """Return [batch, N]: the terms of the generator that a particle's control may change.

        These are drift . gradient + (sigma sigma' : hessian) / 2 for both noises, the common
        noise's cross term with the other particles, and each rate of switching times its jump.
        """
        total = (now.drift * self.gradient).sum(2)
        for noise in (now.sigma, now.common):
            if isinstance(noise, Tensor):
                total = total + (covariance(noise, now.x) * self.hessian).sum((2, 3)) / 2
        if self.with_others is not None:
            total = total + (loadings(now) * self.with_others).sum((2, 3))
        for name, changes in self.jumps.items():
            total = total + (now.jumps[name] * changes).sum(2)
        return total


def loadings(now: Coefficients) -> Tensor:
    """Return the common volatility as a matrix [batch, N, d, factors] for each particle."""
    assert now.common is not None
    units = torch.eye(noise_factors(now.common, now.x)).to(now.x)
    columns = [scaled_noise(now.common, unit) + torch.zeros_like(now.x) for unit in units]
    return torch.stack(columns, 3)


class _Line(NamedTuple):
    """The two moves along one continuous coordinate, with the indices `first` and `first + 1`.

    `offsets` [batch, N, 2] are their signed lengths. `slope` and `curvature` [batch, N, 2] are the
    weights that turn the value's two changes into its first and second derivatives. `inward`
    [batch, N] is the inward sign, 1 or -1, where the difference is one-sided at a wall, and 0
    elsewhere.

    `inner` replaces `slope` when a control is chosen. It leaves out a move that ends on an
    absorbing wall, which may be so short that any error of the fit would dominate the difference.
    """

    first: int
    offsets: Tensor
    slope: Tensor
    curvature: Tensor
    inward: Tensor
    inner: Tensor


class _Jumps(NamedTuple):
    """The moves of one regime, whose indices start at `first`.

    `now` [batch, N] is the index of each particle's present value, and `targets` [batch, N, K - 1]
    are those of the others. `rates` is the regime's constant matrix of rates, or None if they come
    from `switching_rates`.
    """

    first: int
    rates: Sequence[Sequence[float]] | None
    now: Tensor
    targets: Tensor


class Moves:
    """This is the finite-difference stencil around each particle of a batch of clouds.

    `typical` holds the clouds and their coefficients under a typical control, which show where
    there is noise. `states` [batch, N, moves, d] are the ends of the moves. `common[r]` says that
    the r-th move changes a common coordinate, so that all particles make it at once.

    `lines` and `regimes` describe the moves of each coordinate, and types have none along a line.
    If the noise can couple two coordinates i and j, `corners[i, j]` is the index of the first of
    two diagonal moves, which give the mixed derivative.
    """

    def __init__(self, problem: ControlProblem, splines: Splines, typical: Coefficients) -> None:
        self.x = x = typical.x
        named = problem.named_coordinates
        self.kinds = list(named.values())
        self.splines, self.lines = splines, dict[int, _Line]()
        self.regimes: dict[str, _Jumps] = {}
        self.lengths = torch.ones_like(x)
        self.changes: list[dict[int, Tensor]] = []
        types, noisy = problem.type_axes, typical.variances() > 0
        for i, (name, kind) in enumerate(named.items()):
            if isinstance(kind, Regime):
                self._add_jumps(i, name, kind)
            elif i not in types:
                self._add_line(i, kind, noisy[..., i])
        own = [i for i in self.lines if not is_common(self.kinds[i])]
        self.corners = {}
        is_mixed = is_matrix(typical.sigma) or (
            problem.controls_common_noise and typical.common is not None
        )
        for i, j in combinations(own, 2) if is_mixed else ():
            self.corners[i, j] = len(self.changes)
            for n in (0, 1):
                first, second = (self.changes[self.lines[k].first + n] for k in (i, j))
                self.changes.append(first | second)
        self.states = x[:, :, None].repeat(1, 1, len(self.changes), 1)
        for n, change in enumerate(self.changes):
            for i, values in change.items():
                self.states[:, :, n, i] = values
        self.common = [is_common(self.kinds[min(change)]) for change in self.changes]

    def _add_jumps(self, i: int, name: str, kind: Regime) -> None:
        """Add a move to each other value of the regime, which is the i-th coordinate."""
        count, now = len(kind.values), kind.index(self.x[..., i])
        targets = (now[..., None] + torch.arange(1, count, device=now.device)) % count
        self.regimes[name] = _Jumps(len(self.changes), kind.rates, now, targets)
        self.changes += [{i: each} for each in constant(kind.values, self.x)[targets].unbind(2)]

    def _add_line(self, i: int, kind: Coordinate, noisy: Tensor) -> None:
        """Add the two moves along the i-th coordinate, with their three-point difference weights.

        `noisy` [batch, N] says which particles have noise along that coordinate.
        """
        x = self.x[..., i]
        cell, inward = self.splines.axes[i].spacing(x), torch.zeros_like(x)
        walls = [(s, kind.wall(s)) for s in (0, 1) if isinstance(kind, Line) and kind.wall(s)]
        h = LENGTH * cell
        if walls and isinstance(kind, Line):
            nearness = (1 - (x - kind.low).minimum(kind.high - x) / cell).clamp(0, 1)
            h = h + (WALL_LENGTH - LENGTH) * cell * nearness
        self.lengths[..., i], offsets = h, [-h, h]
        for side, wall in walls:
            assert isinstance(kind, Line)
            sign, distance = 2 * side - 1, (x - (kind.low, kind.high)[side]).abs()
            shorter = sign * distance.clamp(TOUCHING * h, h)
            if wall != "absorb":
                mirrors = noisy & (wall == "reflect")
                touches = (distance < TOUCHING * h) & ~mirrors
                shorter = (sign * h).where(mirrors, shorter.where(~touches, -2 * sign * h))
                inward = inward - sign * touches
            offsets[side] = shorter
        first, second = offsets
        steps, gap = torch.stack(offsets, 2), torch.stack([first - second, second - first], 2)
        inner = slope = -steps.flip(2) / (steps * gap)
        for side in (side for side, wall in walls if wall == "absorb"):
            away = constant([side, 1 - side], x) / steps
            inner = away.where(steps[..., side, None].abs() < h[..., None], inner)
        self.lines[i] = _Line(len(self.changes), steps, slope, 2 / (steps * gap), inward, inner)
        self.changes += [{i: fold_inside(kind, x + offset)} for offset in offsets]

    def slopes(self, changes: Tensor) -> Slopes:
        """Return a value's derivatives, given its `changes` [batch, N, moves] under each move."""
        gradient = torch.zeros_like(self.x)
        hessian = changes.new_zeros(*self.x.shape, self.x.shape[2])
        along = {i: changes[..., line.first : line.first + 2] for i, line in self.lines.items()}
        for i, line in self.lines.items():
            gradient[..., i] = (line.inner * along[i]).sum(2)
            hessian[..., i, i] = (line.curvature * along[i]).sum(2)
        for (i, j), n in self.corners.items():
            cross = (changes[..., n : n + 2] - along[i] - along[j]).sum(2) / self._area(i, j)
            hessian[..., i, j] = hessian[..., j, i] = cross
        jumps = {}
        for name, (n, rates, _, targets) in self.regimes.items():
            if rates is None:
                zeros = changes.new_zeros(*targets.shape[:2], targets.shape[2] + 1)
                jumps[name] = zeros.scatter(2, targets, changes[..., n : n + targets.shape[2]])
        return Slopes(gradient, hessian, jumps)

    def _area(self, i: int, j: int) -> Tensor:
        """Return [batch, N]: the denominator of the mixed difference in the coordinates i and j."""
        return (self.lines[i].offsets * self.lines[j].offsets).sum(2)

    def along(self, vectors: Tensor) -> Tensor:
        """Return the weights [batch, N, moves] of the derivative along `vectors` [batch, N, d].

        Where the difference is one-sided at a wall, an outward component is dropped.
        """
        weights = vectors.new_zeros(self.states.shape[:3])
        for i, line in self.lines.items():
            inside = vectors[..., i].where(vectors[..., i] * line.inward >= 0, 0)
            weights[..., line.first : line.first + 2] = inside[..., None] * line.slope
        return weights

    def fade_outward_drift(self, drift: Tensor, bulk: Tensor) -> Tensor:
        """Return the drift [batch, N, d], with outward components faded out near open sides.

        The equation has no boundary condition on a side of the splines' box that is not a wall.
        With T = inf, an outward drift there admits spurious solutions that grow without bound, such
        as bubbles. So it falls quadratically to zero between that side and `bulk` [2, d], which
        holds a low and a high quantile of the law.
        """
        drift = drift.clone()
        for i in self.lines:
            kind, sides = self.kinds[i], self.splines.axes[i].knots[[0, -1]].tolist()
            for n, sign in enumerate((-1, 1)):
                if isinstance(kind, Line) and sides[n] != (kind.low, kind.high)[n]:
                    left = ((self.x[..., i] - sides[n]) / (bulk[n, i] - sides[n])).clamp(0, 1)
                    drift[..., i] *= (left * left).where(sign * drift[..., i] > 0, 1)
        return drift

    def weights(self, now: Coefficients) -> Tensor:
        """Return the generator's weights w [batch, N, moves], without the common noise."""
        weights = self.along(now.drift)
        spread = covariance(now.sigma, now.x).expand(*now.x.shape, -1)
        for i, line in self.lines.items():
            weights[..., line.first : line.first + 2] += (
                spread[..., i, i, None] / 2 * line.curvature
            )
        for (i, j), n in self.corners.items():
            cross = (spread[..., i, j] / self._area(i, j))[..., None]
            for first, sign in ((n, 1), (self.lines[i].first, -1), (self.lines[j].first, -1)):
                weights[..., first : first + 2] += sign * cross
        for name, (n, fixed, index, targets) in self.regimes.items():
            rates = now.jumps[name] if fixed is None else constant(fixed, weights)[index]
            weights[..., n : n + targets.shape[2]] = rates.gather(2, targets)
        return weights

    def common_steps(self, now: Coefficients, alive: Tensor) -> tuple[Tensor, Tensor]:
        """Return the steps of whole clouds by which the common noise's term is differenced.

        The first result [batch, N, d, factors] is h times each factor's loadings, and the second
        [batch, factors] is that increment h of the factor. It is chosen so that a typical particle
        goes about as far as in one of its own moves. Absorbed particles stay where they are.
        """
        moving = torch.zeros_like(now.x)
        for i in self.lines:
            moving[..., i] = alive.any(1, keepdim=True) if is_common(self.kinds[i]) else alive
        steps = loadings(now) * moving[..., None]
        speeds = (steps / self.lengths[..., None]).square().sum(2).mean(1).sqrt()
        increments = 1 / speeds.where(speeds > 0, 1.0)
        return steps * increments[:, None, None], increments

    def shifted(self, steps: Tensor) -> Tensor:
        """Return the clouds after those steps [batch, N, d], kept within the walls."""
        ends = (self.x + steps).unbind(2)
        return torch.stack([fold_inside(*each) for each in zip(self.kinds, ends, strict=True)], 2)


def fold_inside(kind: Coordinate, x: Tensor) -> Tensor:
    """Return a coordinate's values x, mirrored in a reflecting wall and clamped at any other."""
    if not isinstance(kind, Line) or not (kind.wall(0) or kind.wall(1)):
        return x
    inside = x.clamp(kind.low, kind.high)
    for side, beyond in enumerate((x < kind.low, x > kind.high)):
        if kind.wall(side) == "absorb":
            # A particle within rounding of an absorbing wall is put on it, and so is absorbed.
            place = (kind.low, kind.high)[side]
            inside = inside.where((x - place).abs() > 1e-12 * (1 + abs(place)), place)
        elif kind.wall(side) == "reflect":
            inside = torch.where(beyond, 2 * inside - x, inside)
    return inside
