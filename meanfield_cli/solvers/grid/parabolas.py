"""Rows of coefficients as parabolas in the control, and the control that minimises them.

At a node the Hamiltonian is  f + sum over axes of  b P + max(D, b upwind) Q,  for the first and
second differences P and Q of the value. Along a line of controls that is a parabola by pieces, so
its minimum is at a vertex, at a kink or at an end.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.mesh import MeshStencil

# Sweeps over the components of a control, where they act on each other.
SWEEPS = 4
# A drift through a constraint counts from this share of the terms that it is the sum of.
ROUNDING = 1e-9

# The components of the control that change along a line, and by how much.
Direction = Mapping[int, Array | float]


class Parabola(NamedTuple):
    """value + sum of slopes[i] s_i + sum of curves[i, j] s_i s_j, for a step s in the control.

    Terms that vanish are left out.
    """

    value: Array
    slopes: dict[int, Array]
    curves: dict[tuple[int, int], Array]

    @classmethod
    def fitted(
        cls, function: Callable[[Array], Array], a: Array, value: Array, probes: Array, degree: int
    ) -> "Parabola":
        """Through a, and a plus each of the two `probes` [2, size, ...] in one component."""
        slopes, curves, rises, unit = {}, {}, [], np.eye(len(a))[..., None, None]
        noise = 100 * np.finfo(float).eps * abs(value)
        for i in range(len(a) if degree else 0):
            (near, far), rise = probes[:, i], function(a + unit[i] * probes[0]) - value
            rises.append(rise)
            slopes[i] = rise / near
            if degree > 1:
                bend = function(a + unit[i] * probes[1]) - value - far * slopes[i]
                if (abs(bend) > noise + 1e-10 * abs(rise)).any():
                    curves[i, i] = bend / (far * (far - near))
                    slopes[i] = slopes[i] - near * curves[i, i]
        for i, j in combinations(range(len(a) if degree > 1 else 0), 2):
            twist = function(a + (unit[i] + unit[j]) * probes[0]) - value - rises[i] - rises[j]
            if (abs(twist) > noise + 1e-10 * (abs(rises[i]) + abs(rises[j]))).any():
                curves[i, j] = twist / (probes[0, i] * probes[0, j])
        return cls(value, slopes, curves)

    def mapped(self, linear: Callable[[Array], Array]) -> "Parabola":
        slopes = {key: found for key, term in self.slopes.items() if (found := linear(term)).any()}
        curves = {key: found for key, term in self.curves.items() if (found := linear(term)).any()}
        return Parabola(linear(self.value), slopes, curves)

    def row(self, n: int) -> "Parabola":
        return self.mapped(lambda term: term[n])

    def plus(self, other: "Parabola") -> "Parabola":
        def added(ours: dict[Any, Array], theirs: dict[Any, Array]) -> dict[Any, Array]:
            return ours | {key: ours.get(key, 0) + term for key, term in theirs.items()}

        return Parabola(
            self.value + other.value,
            added(self.slopes, other.slopes),
            added(self.curves, other.curves),
        )

    def at(self, s: Array) -> Array:
        total = sum((slope * s[i] for i, slope in self.slopes.items()), self.value)
        return sum((curve * s[i] * s[j] for (i, j), curve in self.curves.items()), total)

    def slope(self, s: Array, i: int) -> Array:
        """Return the derivative at s in the component i."""
        terms = (
            curve * s[other]
            for pair, curve in self.curves.items()
            for k, other in (pair, pair[::-1])
            if k == i
        )
        return sum(terms, self.slopes.get(i, 0 * s[0]))

    def along(self, s: Array, u: Direction) -> Array | None:
        """[3, ...]: the coefficients in r at s + r u; nothing if it is constant there."""
        first = [u[i] * slope for i, slope in self.slopes.items() if i in u]
        second = []
        for (i, j), curve in self.curves.items():
            first += [curve * u[k] * s[other] for k, other in ((i, j), (j, i)) if k in u]
            second += [curve * u[i] * u[j]] if i in u and j in u else []
        return np.stack(np.broadcast_arrays(self.at(s), sum(first), sum(second))) if first else None


class SearchPath(NamedTuple):
    """The controls s + r `direction` + r^2 `bend`, along which the drift `held` stays as it is."""

    direction: Direction
    bend: Direction
    held: Parabola | None = None


class Motion(NamedTuple):
    """Along one axis: b, D, P and Q."""

    drift: Parabola
    diffusion: Parabola
    first: Array
    second: Array
    stencil: MeshStencil


def minimum(cost: Parabola, motions: Sequence[Motion], s: Array, low: Array, high: Array) -> Array:
    """From the step s [size, ...] to the best one between `low` and `high`."""
    parts = [cost, *(part for motion in motions for part in motion[:2])]
    used = [{*m.drift.slopes, *m.diffusion.slopes} for m in motions]
    apart = all(i == j for part in parts for i, j in part.curves) and all(len(u) < 2 for u in used)
    s = s.copy()
    with np.errstate(all="ignore"):
        for _ in range(1 if apart else SWEEPS):
            for path in _paths(motions, s, low, high):
                u, bend, _ = path
                ends = [((low[i] - s[i]) / u[i], (high[i] - s[i]) / u[i]) for i in u]
                least = reduce(np.fmax, (np.minimum(*pair) for pair in ends))
                most = reduce(np.fmin, (np.maximum(*pair) for pair in ends))
                reach = np.nan_to_num([least, most], posinf=0, neginf=0)
                for i in bend:
                    # The path is right to second order only, so its bend may take half the room.
                    room = np.where(bend[i] > 0, high[i] - s[i], s[i] - low[i])
                    longest = np.nan_to_num(np.sqrt(np.abs(room / bend[i]) / 2), nan=np.inf)
                    reach = reach.clip(-longest, longest)
                r = _on_a_path(cost, motions, s, path, reach)
                for i in u:
                    s[i] += r * (u[i] + r * bend[i] if i in bend else u[i])
    return s


def _paths(motions: Sequence[Motion], s: Array, low: Array, high: Array) -> Iterator[SearchPath]:
    """Yield the paths through s that are searched in turn.

    Each component moves alone, and then each pair moves so that a drift stays as it is, since the
    kink of upwinding or a constraint would stop either alone. That path bends if the drift does.
    """
    yield from (SearchPath({i: 1.0}, {}) for i in range(len(s)))
    for drift in (motion.drift for motion in motions):
        for i, j in combinations(drift.slopes, 2):
            slopes = {k: drift.slope(s, k) for k in (i, j)}
            u = {i: slopes[j], j: -slopes[i]}
            if not drift.curves or (line := drift.along(s, u)) is None:
                yield SearchPath(u, {}, drift)
                continue
            # The component that can change the drift most within its bounds makes up for the bend.
            first, second = (abs(slopes[k]) * np.minimum(s[k] - low[k], high[k] - s[k]) for k in u)
            chosen = {i: first > second, j: second > first}
            yield SearchPath(
                u, {k: np.where(chosen[k], -line[2] / slopes[k], 0.0) for k in u}, drift
            )


def _on_a_path(
    cost: Parabola, motions: Sequence[Motion], s: Array, path: SearchPath, ends: Array
) -> Array:
    """Return the r between the `ends` that is best on the path."""
    u, bend, held = path

    def line(part: Parabola) -> Array:
        # Rounding in a drift that is held would look like a way to mend a constraint.
        found = None if part is held else part.along(s, u)
        if found is None:
            return np.stack([(v := part.at(s)), 0 * v, 0 * v])
        for i in bend:
            found[2] += part.slope(s, i) * bend[i]
        return found

    smooth, kinked, candidates = line(cost), [], [*ends]
    walls: list[Array] = []
    terms = []
    for drift, diffusion, first, second, stencil in motions:
        if not any(i in u for part in (drift, diffusion) for i in part.slopes):
            continue
        b, D = line(drift), line(diffusion)
        pieces = [D, *(b * upwind for upwind in stencil.upwind)]
        smooth = smooth + first * b
        kinked.append((pieces, second))
        terms.append((_trimmed(b), _trimmed(D), stencil.upwind, second))
        candidates += [root for piece in pieces[1:] for root in _roots(piece - D)]
        if stencil.outward.any():
            walls, candidates = [*walls, b * stencil.outward], [*candidates, *_roots(b)]
            if D[1:].any():  # noise that the control can turn off
                walls.append(D * abs(stencil.outward))
                candidates.append(D[1] / (-2 * D[2]))
    for branches in product(*([second * p[1:] for p in pieces] for pieces, second in kinked)):
        slope, curve = sum(branches, smooth[1:])
        candidates.append(slope / (-2 * curve))

    rim = np.flatnonzero(sum((abs(m.stencil.outward) for m in motions), np.zeros(s.shape[2])))
    walls = [b[..., rim] for b in walls]

    def merit(r: Array) -> tuple[Array, Array]:
        """How far it breaks a constraint, and the Hamiltonian."""
        total, breach = r * (smooth[1] + r * smooth[2]), np.zeros_like(r)
        for b, D, (up, down), second in terms:
            drift = _at(b, r)
            total += second * np.maximum(_at(D, r), np.maximum(drift * up, drift * down))
        for b in walls:
            breach[:, rim] += (_at(b, r[:, rim]) - ROUNDING * _at(abs(b), abs(r[:, rim]))).clip(0)
        return breach, total

    best = np.zeros_like(ends[0])
    breach, lowest = merit(best)
    for r in candidates:
        r = np.fmin(np.fmax(r, ends[0]), ends[1])
        other, total = merit(r)
        better = (
            (other < breach) | ((other == breach) & (total < lowest)) if walls else total < lowest
        )
        best, lowest = np.where(better, r, best), np.where(better, total, lowest)
        breach = np.where(better, other, breach) if walls else breach
    return best


def _trimmed(c: Array) -> Array:
    """Return a parabola's coefficients without the leading ones that vanish everywhere."""
    return c if c[2].any() else c[:2] if c[1].any() else c[:1]


def _at(c: Array, r: Array) -> Array:
    """Return the polynomial with the coefficients c, the constant first, by Horner's rule."""
    return reduce(lambda total, term: term + r * total, c[::-1])


def _roots(c: Array) -> list[Array]:
    if not c[2].any():
        return [-c[0] / c[1]]
    q = -(c[1] + np.copysign(np.sqrt(c[1] ** 2 - 4 * c[0] * c[2]), c[1])) / 2
    return [c[0] / q, q / c[2]]
