"""This module minimises the Hamiltonian for coefficients that are quadratic in the control.

At a node, with the running cost f, the drift b and the diffusion D, the Hamiltonian is

    f + sum over axes of (b P + max(D, b upwind) Q),

where P and Q are the first and second differences of the value, and the maximum comes from
upwinding. Along a line of controls this is piecewise quadratic, exactly so if f, b and D are
quadratic. So its minimum lies at the vertex of a piece, at a kink or at an end, and all of these
are compared. All nodes and time steps are treated at once.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.mesh import MeshStencil

# If the components of the control interact, the search goes through all its paths this often.
SWEEPS = 4
# An outward drift at a constraint counts as rounding error up to this share of the terms that it is
# the sum of.
ROUNDING = 1e-9

# A direction maps each component of the control that changes to its rate of change.
Direction = Mapping[int, Array | float]


class Parabola(NamedTuple):
    """A quadratic function of a step s [control_size, ...] in the control.

        value + sum_i slopes[i] s_i + sum_{i <= j} quadratic[i, j] s_i s_j

    Each coefficient is an array over nodes and time steps, and perhaps over a function's
    components. A coefficient that is zero everywhere may be left out of its dict.
    """

    value: Array
    slopes: dict[int, Array]
    quadratic: dict[tuple[int, int], Array]

    @classmethod
    def fitted(
        cls,
        function: Callable[[Array], Array],
        a: Array,
        value: Array,
        probes: Array,
        degree: int,
        entries: range,
    ) -> "Parabola":
        """Fit a polynomial of that `degree`, at most 2, to a function around the controls a.

        `value` is function(a). `probes` [2, control_size, ...] has two offsets for each component,
        at which the function is called. It depends only on those `entries`. Second-order terms that
        are no larger than rounding errors are left out.
        """
        slopes, quadratic, rises, unit = {}, {}, {}, np.eye(len(a))[..., None, None]
        noise = 100 * np.finfo(float).eps * abs(value)
        for i in entries if degree else ():
            (near, far), rise = probes[:, i], function(a + unit[i] * probes[0]) - value
            rises[i] = rise
            slopes[i] = rise / near
            if degree > 1:
                second_difference = function(a + unit[i] * probes[1]) - value - far * slopes[i]
                if (abs(second_difference) > noise + 1e-10 * abs(rise)).any():
                    quadratic[i, i] = second_difference / (far * (far - near))
                    slopes[i] = slopes[i] - near * quadratic[i, i]
        for i, j in combinations(entries if degree > 1 else (), 2):
            mixed_difference = (
                function(a + (unit[i] + unit[j]) * probes[0]) - value - rises[i] - rises[j]
            )
            if (abs(mixed_difference) > noise + 1e-10 * (abs(rises[i]) + abs(rises[j]))).any():
                quadratic[i, j] = mixed_difference / (probes[0, i] * probes[0, j])
        return cls(value, slopes, quadratic)

    def mapped(self, linear: Callable[[Array], Array]) -> "Parabola":
        """Apply a `linear` map to every coefficient, and drop those that become zero."""
        slopes = {key: found for key, term in self.slopes.items() if (found := linear(term)).any()}
        quadratic = {
            key: found for key, term in self.quadratic.items() if (found := linear(term)).any()
        }
        return Parabola(linear(self.value), slopes, quadratic)

    def row(self, n: int) -> "Parabola":
        """Return the parabola of the function's component n."""
        return self.mapped(lambda term: term[n])

    def plus(self, other: "Parabola") -> "Parabola":
        """Return the sum of the two parabolas."""

        def added(ours: dict[Any, Array], theirs: dict[Any, Array]) -> dict[Any, Array]:
            return ours | {key: ours.get(key, 0) + term for key, term in theirs.items()}

        return Parabola(
            self.value + other.value,
            added(self.slopes, other.slopes),
            added(self.quadratic, other.quadratic),
        )

    def at(self, s: Array) -> Array:
        """Return the value at the step s."""
        total = sum((slope * s[i] for i, slope in self.slopes.items()), self.value)
        return sum(
            (coefficient * s[i] * s[j] for (i, j), coefficient in self.quadratic.items()), total
        )

    def slope(self, s: Array, i: int) -> Array:
        """Return the derivative at s in the component i."""
        terms = (
            coefficient * s[other]
            for pair, coefficient in self.quadratic.items()
            for k, other in (pair, pair[::-1])
            if k == i
        )
        return sum(terms, self.slopes.get(i, 0 * s[0]))

    def gradient(self, s: Array) -> Array:
        """Return the derivatives at s in all components, as [control_size, ...]."""
        return np.array([self.slope(s, i) + np.zeros_like(self.value) for i in range(len(s))])

    def hessian(self, size: int) -> Array:
        """Return the second derivatives in that many components, as [size, size, ...]."""
        found = np.zeros((size, size, *self.value.shape))
        for (i, j), coefficient in self.quadratic.items():
            found[i, j] += coefficient
            found[j, i] += coefficient
        return found

    def along(self, s: Array, u: Direction) -> Array | None:
        """Return the coefficients [3, ...] of 1, r and r^2 on the line s + r u.

        The result is None if the parabola depends on none of the components in u.
        """
        first = [u[i] * slope for i, slope in self.slopes.items() if i in u]
        second = []
        for (i, j), coefficient in self.quadratic.items():
            first += [coefficient * u[k] * s[other] for k, other in ((i, j), (j, i)) if k in u]
            second += [coefficient * u[i] * u[j]] if i in u and j in u else []
        return np.stack(np.broadcast_arrays(self.at(s), sum(first), sum(second))) if first else None


class SearchPath(NamedTuple):
    """The curve of controls s + r `direction` + r^2 `curvature`, for a search over r.

    `held` is the drift that the curve was built to keep constant, if there is one.
    """

    direction: Direction
    curvature: Direction
    held: Parabola | None = None


class AxisTerms(NamedTuple):
    """The parts of the Hamiltonian's term b P + max(D, b upwind) Q for one moving axis.

    The `drift` b and the `diffusion` D are parabolas in the control. P and Q are the value's
    `first` and `second` differences [steps, nodes].
    """

    drift: Parabola
    diffusion: Parabola
    first: Array
    second: Array
    stencil: MeshStencil


def minimise_hamiltonian(
    cost: Parabola,
    axis_terms: Sequence[AxisTerms],
    s: Array,
    low: Array,
    high: Array,
    inertia: float = 0.0,
) -> Array:
    """Return the step in the control that minimises the Hamiltonian between `low` and `high`.

    The Hamiltonian is the smooth `cost` plus the `axis_terms`. The search starts at the step s
    [control_size, steps, nodes], and minimises along one path after another, as in coordinate
    descent. One sweep is exact if the components do not interact. At a state constraint, an
    admissible control takes priority over a lower Hamiltonian.

    With an `inertia` between 0 and 1, a distant local minimum is taken only if it is lower by that
    share of the quadratic term over the distance. So the result does not jump at a near tie.
    """
    parts = [cost, *(part for each in axis_terms for part in each[:2])]
    used = [{*m.drift.slopes, *m.diffusion.slopes} for m in axis_terms]
    is_separable = all(i == j for part in parts for i, j in part.quadratic) and all(
        len(u) < 2 for u in used
    )
    s = s.copy()
    with np.errstate(all="ignore"):
        for _ in range(1 if is_separable else SWEEPS):
            for path in _paths(axis_terms, s, low, high):
                u, curvature, _ = path
                ends = [((low[i] - s[i]) / u[i], (high[i] - s[i]) / u[i]) for i in u]
                least = reduce(np.fmax, (np.minimum(*pair) for pair in ends))
                most = reduce(np.fmin, (np.maximum(*pair) for pair in ends))
                reach = np.nan_to_num([least, most], posinf=0, neginf=0)
                for i in curvature:
                    # The path is right to second order only, so its curvature may use only half of
                    # the distance to a bound.
                    room = np.where(curvature[i] > 0, high[i] - s[i], s[i] - low[i])
                    longest = np.nan_to_num(np.sqrt(np.abs(room / curvature[i]) / 2), nan=np.inf)
                    reach = reach.clip(-longest, longest)
                r = _minimise_on_path(cost, axis_terms, s, path, reach, inertia)
                for i in u:
                    s[i] += r * (u[i] + r * curvature[i] if i in curvature else u[i])
    return s


def _paths(
    axis_terms: Sequence[AxisTerms], s: Array, low: Array, high: Array
) -> Iterator[SearchPath]:
    """Yield the paths through s that are searched in turn.

    First each component moves alone. Then each pair of components moves so that a drift stays
    constant, because the kink of upwinding or a constraint could stop either one alone. Such a path
    is curved if the drift is not linear in the control. The caller updates s in place between
    paths.
    """
    yield from (SearchPath({i: 1.0}, {}) for i in range(len(s)))
    for drift in (each.drift for each in axis_terms):
        for i, j in combinations(drift.slopes, 2):
            slopes = {k: drift.slope(s, k) for k in (i, j)}
            u = {i: slopes[j], j: -slopes[i]}
            if not drift.quadratic or (line := drift.along(s, u)) is None:
                yield SearchPath(u, {}, drift)
                continue
            # The component that can change the drift most within its bounds is the one that cancels
            # the drift's second-order change.
            first, second = (abs(slopes[k]) * np.minimum(s[k] - low[k], high[k] - s[k]) for k in u)
            chosen = {i: first > second, j: second > first}
            yield SearchPath(
                u, {k: np.where(chosen[k], -line[2] / slopes[k], 0.0) for k in u}, drift
            )


def _minimise_on_path(
    cost: Parabola,
    axis_terms: Sequence[AxisTerms],
    s: Array,
    path: SearchPath,
    ends: Array,
    inertia: float,
) -> Array:
    """Return the r [steps, nodes] between the two `ends` that is best on the path through s.

    The candidates are 0, the ends, the kinks of upwinding, the points at which a constraint is just
    met, and the vertex of each quadratic piece. The best one violates the constraints least, and
    among those has the lowest Hamiltonian.
    """
    u, curvature, held = path

    def line(part: Parabola) -> Array:
        """Return the coefficients [3, ...] of 1, r and r^2 of that parabola along the path."""
        # A held drift is taken as exactly constant. Its rounding errors would look like a way to
        # satisfy a constraint.
        found = None if part is held else part.along(s, u)
        if found is None:
            return np.stack([(v := part.at(s)), 0 * v, 0 * v])
        for i in curvature:
            found[2] += part.slope(s, i) * curvature[i]
        return found

    smooth, kinked, candidates = line(cost), [], [*ends]
    walls: list[Array] = []
    terms = []
    for drift, diffusion, first, second, stencil in axis_terms:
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
        slope, coefficient = sum(branches, smooth[1:])
        candidates.append(slope / (-2 * coefficient))

    boundary = np.flatnonzero(
        sum((abs(m.stencil.outward) for m in axis_terms), np.zeros(s.shape[2]))
    )
    walls = [b[..., boundary] for b in walls]
    stiffness = smooth[2] + inertia * smooth[2].clip(0) if inertia else smooth[2]

    def merit(r: Array) -> tuple[Array, Array]:
        """Return the violation of the constraints at r, and the Hamiltonian up to a constant."""
        total, violation = r * (smooth[1] + r * stiffness), np.zeros_like(r)
        for b, D, (up, down), second in terms:
            drift = _at(b, r)
            total += second * np.maximum(_at(D, r), np.maximum(drift * up, drift * down))
        for b in walls:
            violation[:, boundary] += (
                _at(b, r[:, boundary]) - ROUNDING * _at(abs(b), abs(r[:, boundary]))
            ).clip(0)
        return violation, total

    best = np.zeros_like(ends[0])
    violation, lowest = merit(best)
    for r in candidates:
        r = np.fmin(np.fmax(r, ends[0]), ends[1])
        other, total = merit(r)
        better = (
            (other < violation) | ((other == violation) & (total < lowest))
            if walls
            else total < lowest
        )
        best, lowest = np.where(better, r, best), np.where(better, total, lowest)
        violation = np.where(better, other, violation) if walls else violation
    return best


def _trimmed(c: Array) -> Array:
    """Return a parabola's coefficients without the leading ones that vanish everywhere."""
    return c if c[2].any() else c[:2] if c[1].any() else c[:1]


def _at(c: Array, r: Array) -> Array:
    """Return the polynomial with the coefficients c, the constant first, by Horner's rule."""
    return reduce(lambda total, term: term + r * total, c[::-1])


def _roots(c: Array) -> list[Array]:
    """Return the roots of c[0] + c[1] r + c[2] r^2, by the formula that avoids cancellation.

    A root that does not exist is NaN or infinite.
    """
    if not c[2].any():
        return [-c[0] / c[1]]
    q = -(c[1] + np.copysign(np.sqrt(c[1] ** 2 - 4 * c[0] * c[2]), c[1])) / 2
    return [c[0] / q, q / c[2]]
