"""This module finds out whether a function depends on time, and where it changes abruptly.

A function is given here as a *profile*: a map from a time to a flat array of its outputs at some
fixed states and controls. A *knot* is a time that a solver's grid must contain for the profile to
be smooth within each step.
"""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np

from meanfield_cli.core.arrays import Array

Profile = Callable[[Any], Array]

# A profile is sampled at this many evenly spread times, and beside each change of branch.
SCANNED_TIMES = 512
# Bisection locates a jump to this share of the horizon.
PRECISION = 1e-10
# A scan locates at most MOST_BRANCHES changes of branch, and a solver gets at most MOST_KNOTS.
MOST_BRANCHES, MOST_KNOTS = 4000, 1500
# A profile is smooth on an interval if the residual of a polynomial of this degree is less than the
# share UNRESOLVED of the profile's variation over the whole scan. Both are measured as integrals.
DEGREE, UNRESOLVED = 8, 1e-3
# A jump always gets a knot if it is at least this share of the profile's range.
LARGE_JUMP = 0.02
# Differences below this share of a profile's size are rounding.
ROUNDING = 1e-12
# Over an infinite horizon, a profile's limit is its value this long after the start. It has settled
# once its distance from that limit stays below the share SETTLED of the largest one.
DISTANT_FUTURE, SETTLED = 1e5, 1e-3


class _UnreadableTime:
    """This object is passed in place of t. Any use of it is noted in `uses`, and raises."""

    def __init__(self, uses: list[bool]) -> None:
        object.__setattr__(self, "uses", uses)

    def _used(self, *arguments: object) -> NoReturn:
        object.__getattribute__(self, "uses").append(True)
        raise TypeError("the time was read")


# Python looks up operators on the class, so each one has to be replaced there.
for _name in (
    *("getattribute", "bool", "hash", "repr", "format", "float", "int", "index", "round"),
    *("floor", "ceil", "trunc", "abs", "neg", "pos", "eq", "ne", "lt", "le", "gt", "ge"),
    *(
        side + name
        for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "divmod", "pow")
        for side in ("", "r")
    ),
):
    setattr(_UnreadableTime, f"__{_name}__", _UnreadableTime._used)


def reads_time(function: Callable[[Any], object]) -> bool:
    """Return whether the function uses its argument t at all.

    It is called with an object that raises on any use. A use counts even if the function catches
    that error, and any other failure counts as a use too.
    """
    uses: list[bool] = []
    try:
        function(_UnreadableTime(uses))
    except Exception:
        return True
    return bool(uses)


class _TracedTime(float):
    """A time that records which branch each comparison, rounding and remainder takes.

    A window such as `0.5 < t < 0.501` may hold none of the sampled times, but the times on its two
    sides still take different branches, so bisection finds it.
    """

    branches: list[float]

    @classmethod
    def of(cls, value: float, branches: list[float]) -> "_TracedTime":
        """Return the time `value`, which will append the branches that it takes to `branches`."""
        traced = cls(value)
        traced.branches = branches
        return traced


def _traced(name: str, branch: Callable[..., float] | None) -> Callable[..., Any]:
    """Return the `float` method `name` for a `_TracedTime`, whose float result is traced too.

    `branch`, if given, maps the operands to a number that identifies the branch taken.
    """

    def method(self: _TracedTime, *others: Any) -> Any:
        result = getattr(float, name)(self, *others)
        if result is NotImplemented:
            return result
        if branch:
            self.branches.append(branch(float(self), *map(float, others)))
        return _TracedTime.of(result, self.branches) if type(result) is float else result

    return method


# For each traced operation, this gives the function that identifies its branch. Plain arithmetic
# has no branches, and only passes the trace on.
_BRANCHES: dict[str, Callable[..., float] | None] = {
    **dict.fromkeys(("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "neg")),
    **dict.fromkeys(("lt", "le", "gt", "ge"), operator.lt),
    **dict.fromkeys(("mod", "floordiv", "divmod"), operator.floordiv),
    **dict.fromkeys(("int", "floor", "ceil", "trunc"), math.floor),
    **dict.fromkeys(("abs", "pow"), lambda value, *power: value < 0),
}
for _name, _branch in _BRANCHES.items():
    setattr(_TracedTime, f"__{_name}__", _traced(f"__{_name}__", _branch))


class TimeScan:
    """This class samples a profile at given increasing times, and on both sides of its jumps.

    `times` and `values` [times, outputs] hold the samples. A feature that falls between two of the
    given times is found only if the function makes it by comparing or rounding t in Python.
    """

    def __init__(self, profile: Profile, times: Sequence[float]) -> None:
        self.profile, self.precision = profile, PRECISION * (times[-1] - times[0])
        self.samples: dict[float, tuple[Array, list[float]]] = {}
        for t in times:
            self._sample(t)
        self._locate_branches()
        self._locate_jumps()
        self.times, self.values = self._table()

    @classmethod
    def between(cls, profile: Profile, start: float, end: float) -> "TimeScan":
        """Scan the open interval from `start` to `end`.

        The two ends are left out, since a value at one instant changes no integral. The times are
        spread unevenly, so that no periodic pattern can hide between them.
        """
        count = np.arange(SCANNED_TIMES + 1)
        shares = (count + 0.8 * (count * math.sqrt(2) % 1 - 0.5)) / SCANNED_TIMES
        shares[[0, -1]] = 10 * PRECISION, 1 - 10 * PRECISION
        return cls(profile, (start + (end - start) * shares).tolist())

    def _sample(self, t: float) -> tuple[Array, list[float]]:
        """Return the profile's values at t and the branches that it took, and store both."""
        if t not in self.samples:
            branches: list[float] = []
            values = self.profile(_TracedTime.of(t, branches))
            self.samples[t] = np.nan_to_num(values, nan=0, posinf=0, neginf=0), branches
        return self.samples[t]

    def _table(self) -> tuple[Array, Array]:
        """Return all sampled times in increasing order, and their values [times, outputs]."""
        times = sorted(self.samples)
        return np.array(times), np.array([self.samples[t][0] for t in times])

    def _locate_branches(self) -> None:
        """Bisect each gap between samples whose two ends take different branches."""
        gaps, found = list(pairwise(sorted(self.samples))), 0
        while gaps and found < MOST_BRANCHES:
            low, high = gaps.pop()
            if self._sample(low)[1] == self._sample(high)[1]:
                continue
            middle = (low + high) / 2
            if high - low > self.precision and low < middle < high:
                gaps += [(low, middle), (middle, high)]
            else:
                found += 1

    def _locate_jumps(self) -> None:
        """Bisect each gap between samples whose slope differs from that of both its neighbours.

        This finds the jumps that leave no trace in the branches, such as those that torch makes.
        Bisection follows the half with the larger change, and gives up once that change is small.
        """
        times, values = self._table()
        lengths = np.diff(times)
        slopes = np.diff(values, axis=0) / lengths[:, None]
        turns = np.pad(abs(np.diff(slopes, axis=0)).max(1), 1, constant_values=np.inf)
        least = UNRESOLVED * np.ptp(values, axis=0).max() + ROUNDING * abs(values).max()
        for k in np.flatnonzero(np.minimum(turns[:-1], turns[1:]) * lengths > least):
            low, high = times[k : k + 2].tolist()
            while high - low > self.precision and low < (middle := (low + high) / 2) < high:
                left, centre, right = (self._sample(t)[0] for t in (low, middle, high))
                if abs(right - left).max() < least:
                    break
                is_early = abs(centre - left).max() > abs(right - centre).max()
                low, high = (low, middle) if is_early else (middle, high)

    @property
    def first_change(self) -> float | None:
        """The first sampled time at which the profile differs from its start, if there is one."""
        # A GPU adds in no fixed order, so an output near zero varies by the rounding of the others.
        sizes = abs(self.values[0]) + np.median(abs(self.values[0])) / 100
        differs = abs(self.values - self.values[0]) > ROUNDING * sizes
        return next(iter(self.times[differs.any(1)].tolist()), None)

    def knots(self) -> list[float]:
        """Return inner times between which the profile is smooth, for a time grid to contain.

        An interval is split at its largest jump, or else in the middle, until a polynomial fits.
        """
        if self.first_change is None:
            return []
        times, values = self.times, self.values - np.median(self.values, axis=0)
        lengths, changes = np.diff(times), abs(np.diff(values, axis=0)).max(1)
        least = ROUNDING * abs(self.values).max()
        jumps = np.where((lengths <= self.precision) & (changes > least), changes, 0)
        weights = np.r_[lengths, 0] / 2 + np.r_[0, lengths] / 2
        allowed = UNRESOLVED * weights @ abs(values).sum(1) + least * weights.sum()
        large = LARGE_JUMP * np.ptp(values, axis=0).max()
        found, pieces = [], [(0, len(times) - 1)]
        while pieces:
            first, last = pieces.pop()
            if last == first:
                continue
            own, k = slice(first, last + 1), first + int(jumps[first:last].argmax())
            if jumps[k] < large:
                if _misfit(times[own], values[own], weights[own]) <= allowed:
                    continue
                if jumps[k] < LARGE_JUMP * np.ptp(values[own], axis=0).max():
                    middle = (times[first] + times[last]) / 2
                    k = min(int(np.searchsorted(times, middle)), last) - 1
            found.append(float(times[k] + times[k + 1]) / 2)
            pieces += [(first, k), (k + 1, last)]
        return sorted(found)


def _misfit(times: Array, values: Array, weights: Array) -> float:
    """Return the integral of the absolute residual of a least-squares polynomial in time.

    `values` are [times, outputs], and `weights` are the quadrature weights of the `times`. The
    result is summed over the outputs.
    """
    degree = min(DEGREE, len(times) // 2)
    basis = np.polynomial.legendre.legvander(np.interp(times, times[[0, -1]], [-1, 1]), degree)
    root = np.sqrt(weights)[:, None]
    fitted = basis @ np.linalg.lstsq(root * basis, root * values)[0]
    return float(weights @ abs(values - fitted).sum(1))


def time_knots(profiles: Sequence[Profile], start: float, end: float) -> list[float]:
    """Return the knots of all these profiles strictly between `start` and `end`, in order.

    The list is empty if more than `MOST_KNOTS` would be needed. The solver's check at fresh times
    must then measure the error that its steps make.
    """
    scans = [TimeScan.between(each, start, end) for each in profiles if reads_time(each)]
    found = sorted(t for scan in scans for t in scan.knots())
    gap = 100 * PRECISION * (end - start)
    found = [t for before, t in pairwise([start, *found]) if before + gap < t < end - gap]
    return found if len(found) <= MOST_KNOTS else []


def _endless_scan(profile: Profile, start: float) -> TimeScan:
    """Scan an infinite horizon, at times that are spread geometrically after the `start`."""
    times = start + np.r_[0, np.geomspace(1e-3, DISTANT_FUTURE, 2 * SCANNED_TIMES)]
    return TimeScan(profile, times.tolist())


def first_change(profile: Profile, start: float) -> float | None:
    """Return a time at which the profile differs from its value at `start`, or None if never."""
    return _endless_scan(profile, start).first_change if reads_time(profile) else None


class Settling(NamedTuple):
    """How a profile over an infinite horizon approaches its limit.

    It first differs from its start at the time `begins`. It has made half of all its moves by the
    time `half`, and stays near its limit from the time `end` on, which is infinite if it never
    does.
    """

    begins: float
    half: float
    end: float


def settling(profile: Profile, start: float) -> Settling | None:
    """Return how the profile settles after the `start`, or None if it does not change at all."""
    if not reads_time(profile) or (scan := _endless_scan(profile, start)).first_change is None:
        return None
    gaps, times = abs(scan.values - scan.values[-1]).max(1), scan.times
    moved = abs(np.diff(scan.values, axis=0)).max(1).cumsum()
    end = times[np.flatnonzero(gaps >= SETTLED * gaps.max())[-1] + 1]
    half = times[np.searchsorted(moved, moved[-1] / 2) + 1]
    return Settling(scan.first_change, half, end if end - start < DISTANT_FUTURE / 10 else math.inf)
