"""The states next to each particle's, and the generator as weights on the differences to them:

    L V(x) = sum over the moves r of w_r (V(y_r) - V(x))

Along a line there are two moves, and w is that of central differences. Walls enter only here. A
move is mirrored in a reflecting wall, which holds V' at zero, and ends on any other. A particle
that stands on a wall where it has no noise looks only inward.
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

# A move is this share of a cell; and more at a wall, so that enough particles feel it. One that is
# nearer to a wall than the last share of a move is on it.
LENGTH, WALL_LENGTH, TOUCHING = 0.1, 0.6, 0.05


class Slopes(NamedTuple):
    """What the coefficients multiply in a Hamiltonian: a value's `gradient` [batch, N, d] and
    `hessian`, and its change [batch, N, K] on a jump to each value of a regime. `with_others`
    [batch, N, d, factors] is the gradient's change as the common noise moves the other particles.
    """

    gradient: Tensor
    hessian: Tensor
    jumps: Mapping[str, Tensor]
    with_others: Tensor | None = None

    def copied(self, copy: Callable[[Tensor], Tensor]) -> "Slopes":
        jumps = {name: copy(changes) for name, changes in self.jumps.items()}
        others = None if self.with_others is None else copy(self.with_others)
        return Slopes(copy(self.gradient), copy(self.hessian), jumps, others)

    def times(self, now: Coefficients) -> Tensor:
        """[batch, N]: the terms of the generator that a control may change."""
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
    """[batch, N, d, factors]: the common noise as a matrix."""
    assert now.common is not None
    units = torch.eye(noise_factors(now.common, now.x)).to(now.x)
    columns = [scaled_noise(now.common, unit) + torch.zeros_like(now.x) for unit in units]
    return torch.stack(columns, 3)


class _Line(NamedTuple):
    """The two moves along a coordinate, from the `first`-th on. Their `offsets` [batch, N, 2] give
    the weights of a `slope` and a `curvature`. `inward` is 1 or -1 on a wall, and otherwise 0.

    A control reads the `inner` slope, which leaves out a move to an absorbing wall: that may be so
    short that any error of the fit would swamp it.
    """

    first: int
    offsets: Tensor
    slope: Tensor
    curvature: Tensor
    inward: Tensor
    inner: Tensor


class _Jumps(NamedTuple):
    """The moves of a regime, from the `first`-th on: from its value `now` to each of `targets`."""

    first: int
    rates: Sequence[Sequence[float]] | None
    now: Tensor
    targets: Tensor


class Moves:
    """`states` [batch, N, moves, d] are where each particle may go. In a move that is `common`,
    all go at once. `typical` are the coefficients at some usual control.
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
        count, now = len(kind.values), kind.index(self.x[..., i])
        targets = (now[..., None] + torch.arange(1, count, device=now.device)) % count
        self.regimes[name] = _Jumps(len(self.changes), kind.rates, now, targets)
        self.changes += [{i: each} for each in constant(kind.values, self.x)[targets].unbind(2)]

    def _add_line(self, i: int, kind: Coordinate, noisy: Tensor) -> None:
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
        """From a value's change [batch, N, moves] in each move."""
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
        return (self.lines[i].offsets * self.lines[j].offsets).sum(2)

    def along(self, vectors: Tensor) -> Tensor:
        """[batch, N, moves]: the weights of the derivative along those vectors [batch, N, d]."""
        weights = vectors.new_zeros(self.states.shape[:3])
        for i, line in self.lines.items():
            inside = vectors[..., i].where(vectors[..., i] * line.inward >= 0, 0)
            weights[..., line.first : line.first + 2] = inside[..., None] * line.slope
        return weights

    def fade_outward_drift(self, drift: Tensor, bulk: Tensor) -> Tensor:
        """Without an end, values that flow in through an open side of the box could be anything,
        such as a bubble. So an outward drift fades between the law's `bulk` [2, d] and that side.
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
        """[batch, N, moves]: w, without the common noise."""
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
        """For each common factor, [batch, N, d, factors]: a step of the whole cloud
        along its loadings. And [batch, factors]: the increment of the factor that makes it.
        """
        moving = torch.zeros_like(now.x)
        for i in self.lines:
            moving[..., i] = alive.any(1, keepdim=True) if is_common(self.kinds[i]) else alive
        steps = loadings(now) * moving[..., None]
        speeds = (steps / self.lengths[..., None]).square().sum(2).mean(1).sqrt()
        increments = 1 / speeds.where(speeds > 0, 1.0)
        return steps * increments[:, None, None], increments

    def shifted(self, steps: Tensor) -> Tensor:
        """The clouds after those steps [batch, N, d]."""
        ends = (self.x + steps).unbind(2)
        return torch.stack([fold_inside(*each) for each in zip(self.kinds, ends, strict=True)], 2)


def fold_inside(kind: Coordinate, x: Tensor) -> Tensor:
    """Mirrored in a reflecting wall, and stopped at any other."""
    if not isinstance(kind, Line) or not (kind.wall(0) or kind.wall(1)):
        return x
    inside = x.clamp(kind.low, kind.high)
    for side, beyond in enumerate((x < kind.low, x > kind.high)):
        if kind.wall(side) == "absorb":
            # Rounding must not leave a particle a hair's breadth from the wall.
            place = (kind.low, kind.high)[side]
            inside = inside.where((x - place).abs() > 1e-12 * (1 + abs(place)), place)
        elif kind.wall(side) == "reflect":
            inside = torch.where(beyond, 2 * inside - x, inside)
    return inside
