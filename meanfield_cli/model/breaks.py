"""This module finds the times at which a model changes abruptly, for the DeepSet solvers' grids.

Each function that reads t is scanned on two independent sets of states. A change counts only if
both sets show it. Otherwise it belongs to a feature that moves through space, such as a moving
barrier, and the noise spreads its effect over time. `timing.py` scans a single function.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem, noise_factors
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.checks.probes import (
    DiagonalHessian,
    allowed_states,
    control_function,
    forward_path,
    function_names,
    some_control,
)
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import MEASURED_AT_TIMES, with_size
from meanfield_cli.model.timing import PRECISION, ROUNDING, TimeScan, reads_time

# A mean-field model is scanned on clouds of this size, and each set has at least so many particles.
CLOUD_SIZE, SET_PARTICLES = 8, 32
# Jumps are also sought up to this many standard deviations from the uncontrolled law.
FARTHEST = 30.0
# A change within the scan's precision is a jump if it exceeds this share of the function's range.
LEAST_JUMP = 1e-6
# A knot is kept if the two sets' residuals from a parabola around it have this correlation.
AGREEMENT = 0.7
# Knots closer than this share of the horizon are merged.
NEAREST = 100 * PRECISION

# This is a model's function at fixed states, as a map from a time to its outputs.
Timed = Callable[[Any], Any]


@dataclass(frozen=True)
class Breaks:
    """The times at which a model is not smooth, which a solver's time grid must contain.

    The model is smooth between its `knots`, which lie strictly between t0 and T. The `jumps` are
    those knots at which it is discontinuous. Each lies just after its discontinuity, and the time
    that is `margin` earlier lies just before it. The `edges` are those of t0 and T at which the
    model differs from its limit from inside the interval, as `t > 0` does at t0 = 0. `timed` names
    the functions that read t.
    """

    knots: tuple[float, ...] = ()
    jumps: tuple[float, ...] = ()
    margin: float = 0.0
    timed: tuple[str, ...] = ()
    edges: tuple[float, ...] = ()

    def after(self, t: float) -> float:
        """Return the time at which to evaluate the model at the start of a step from t."""
        return t + self.margin if t in self.edges else t

    def before(self, t: float) -> float:
        """Return the time at which to evaluate the model at the end of a step that ends at t."""
        k = bisect_left(self.jumps, t)
        return t - self.margin if t in (*self.jumps[k : k + 1], *self.edges) else t

    def added_to(self, times: Sequence[float]) -> list[float]:
        """Return the sorted `times`, with the knots and both sides of each jump among them."""
        own = (
            *self.knots,
            *map(self.before, self.jumps + self.edges),
            *map(self.after, self.edges),
        )
        return sorted({*times, *(t for t in own if times[0] < t < times[-1])})


def breaks_of(problem: Problem, rng: Rng) -> Breaks:
    """Return the problem's breaks. The first call finds them, and stores them on the problem.

    If there are knots, this also sets the problem's `piece_times`, and discards the measurements
    that were made without those. `rng` gives only the device and the dtype.
    """
    if "_breaks" not in vars(problem):
        breaks = _find_breaks(problem, Rng("breaks", rng.device, rng.dtype))
        ends = [problem.t0, *breaks.knots, problem.T]
        vars(problem)["_breaks"] = breaks
        if breaks.knots:
            vars(problem)["_piece_times"] = [(a + b) / 2 for a, b in pairwise(ends)]
            for name in MEASURED_AT_TIMES:
                vars(problem).pop(name, None)
    known: Breaks = vars(problem)["_breaks"]
    return known


def moved_times(times: Sequence[float], old: Problem, new: Problem, rng: Rng) -> list[float]:
    """Map times of the `old` problem to the matching times of a slightly different `new` one.

    The map is piecewise linear, and takes t0, T and both sides of each jump to their counterparts.
    If the problems have different numbers of jumps, it matches only t0 and T.
    """
    ends = []
    both = [breaks_of(problem, rng) for problem in (old, new)]
    for problem, breaks in zip((old, new), both, strict=True):
        jumps = breaks.jumps if len(both[0].jumps) == len(both[1].jumps) else ()
        ends.append(sorted([problem.t0, *jumps, *map(breaks.before, jumps), problem.T]))
    moved: list[float] = np.interp(times, ends[0], ends[1]).tolist()
    return moved


def _find_breaks(problem: Problem, rng: Rng) -> Breaks:
    """Scan the problem for breaks, on small clouds if possible. An infinite horizon has none."""
    if math.isinf(problem.T):
        return Breaks()
    if problem.mean_field and problem.N > CLOUD_SIZE:
        # A model may work for its own N alone, and is then scanned at that size.
        with suppress(Exception):
            return _scan_problem(with_size(problem, CLOUD_SIZE), rng)
    return _scan_problem(problem if math.inf > problem.N else with_size(problem, 1024), rng)


@torch.no_grad()
def _scan_problem(problem: Problem, rng: Rng) -> Breaks:
    """Return the breaks of a problem with a finite N, by scanning each function that reads t.

    Jumps are sought both at typical states and at distant ones. Knots at which the model is
    continuous are sought only at typical states.
    """
    count = 2 * math.ceil(SET_PARTICLES / problem.N)
    start = _allowed(problem, problem.sample_initial(rng, count).to(rng.dtype))
    functions = _functions(problem, start, rng)
    timed = [name for name, function in functions.items() if reads_time(function)]
    if not timed:
        return Breaks()
    near, far = (_functions(problem, x, rng) for x in _states(problem, start, rng))
    call, jumps, smooth = Caller(problem, rng).call, list[float](), list[float]()
    edges = set[float]()
    for name in timed:
        scan = call(name, _scan, problem, near[name], rng, lambda values: values)
        edges |= set() if name == "step" else call(name, _edges, problem, scan)
        jumps += _shared_jumps(scan)
        smooth += [] if name == "step" else _shared_knots(scan)
        # Such distant states may lie outside the model's domain.
        with suppress(InputError):
            jumps += _shared_jumps(call(name, _scan, problem, far[name], rng, torch.asinh))
    gap, margin = NEAREST * problem.horizon, 4 * PRECISION * problem.horizon
    jumps = [t + margin / 2 for t in _separated(problem, jumps, gap)]
    smooth = [t for t in _separated(problem, smooth, gap) if all(abs(t - s) > gap for s in jumps)]
    return Breaks(
        tuple(sorted(jumps + smooth)), tuple(jumps), margin, tuple(timed), tuple(sorted(edges))
    )


def _separated(problem: Problem, times: list[float], gap: float) -> list[float]:
    """Return the times in order, without those within `gap` of the one before, of t0 or of T."""
    pairs = pairwise([problem.t0, *sorted(times)])
    return [t for before, t in pairs if before + gap < t < problem.T - gap]


def _allowed(problem: Problem, x: Tensor) -> Tensor:
    """Return the clouds x, projected onto the allowed states if this is a control problem."""
    return allowed_states(problem, x) if isinstance(problem, ControlProblem) else x


def _states(problem: Problem, start: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """Return typical clouds of the forward process, and clouds that lie far from those.

    Both have the shape of the initial clouds `start`.
    """
    seen = torch.cat([x for _, x in forward_path(problem, rng)] or [start]).to(start)
    near = seen[rng.permutation(max(len(seen), len(start)))[: len(start)] % len(seen)]
    spread = seen.flatten(0, 1).std(0, correction=0)
    spread = spread.where(spread > 0, 1.0) * FARTHEST ** rng.uniform(*near.shape[:2], 1)
    far = near + spread * (rng.normal(*near.shape) + rng.normal(len(near), 1, problem.d))
    return near, _allowed(problem, problem.with_types_of(far, near))


def _functions(problem: Problem, x: Tensor, rng: Rng) -> dict[str, Timed]:
    """Return each of the problem's functions at the clouds x, as a function of time alone."""
    if isinstance(problem, ControlProblem):
        a = some_control(problem, problem.t0, x, rng, vary=1.0)
        named = {name: control_function(problem, name) for name in function_names(problem)}
        return {name: partial(_at, function, x, a) for name, function in named.items()}
    y, z = problem.terminal(x), rng.normal(*x.shape) / problem.N
    blocks = DiagonalHessian(torch.diag_embed(1 + rng.uniform(*x.shape)) / problem.N)
    hessian = blocks if problem.fully_nonlinear else None
    found: dict[str, Timed] = {
        "drift": partial(_at, problem.forward_drift, x),
        "volatility": partial(_at, problem.forward_volatility, x),
        "common_volatility": partial(_at, problem.common_volatility, x),
        "generator": partial(_at, problem.nonlinearity, x, y, z, hessian),
    }
    if problem.stops_any_time:
        found["stopping_payoff"] = partial(_at, problem.stopping_payoff, x)
    if problem.has_own_step and problem.has_stopping:
        factors = noise_factors(problem.common_volatility(problem.t0, x), x) or problem.d
        still = 0 * x, x.new_zeros(len(x), 1, factors)
        found["step"] = lambda t: problem.step(problem.t0, x, t - problem.t0, *still)
    return found


def _at(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function with its last argument, the time, in the first place."""
    return function(arguments[-1], *arguments[:-1])


def _scan(
    problem: Problem, function: Timed, rng: Rng, scaled: Callable[[Tensor], Tensor]
) -> TimeScan:
    """Scan a function of time, reduced to one number for each of the two sets of states.

    The sets are the two halves of the function's batch of clouds. Each number is a randomly
    weighted mean of the outputs, after the map `scaled`, which can compress very large ones.
    """
    count, weights = 2 * math.ceil(SET_PARTICLES / problem.N), dict[int, Tensor]()

    def profile(t: Any) -> Array:
        result = function(t)
        values = scaled(rng.tensor(0.0 if result is None else result).double().nan_to_num(0, 0, 0))
        is_batch = values.ndim > 0 and len(values) == count
        halves = values.reshape(2, -1) if is_batch else values.flatten().expand(2, -1)
        if (size := halves.shape[1]) not in weights:
            weights[size] = rng.uniform(size, low=0.5).double() / size
        return (halves @ weights[size]).cpu().numpy()

    return TimeScan.between(profile, problem.t0, problem.T)


def _least_jump(scan: TimeScan) -> Array:
    """Return the smallest change that counts as a jump, for each of the scan's two sets."""
    least: Array = LEAST_JUMP * np.ptp(scan.values, axis=0) + ROUNDING * abs(scan.values).max(0)
    return least


def _edges(problem: Problem, scan: TimeScan) -> set[float]:
    """Return those of t0 and T at which both sets differ from their limit from inside."""
    limits = {problem.t0: scan.values[0], problem.T: scan.values[-1]}
    return {t for t, v in limits.items() if (abs(scan.profile(t) - v) > _least_jump(scan)).all()}


def _shared_jumps(scan: TimeScan) -> list[float]:
    """Return the times at which the scan jumps in both sets of states."""
    in_both = (abs(np.diff(scan.values, axis=0)) > _least_jump(scan)).all(1)
    middles = (scan.times[1:] + scan.times[:-1]) / 2
    jumps: list[float] = middles[in_both & (np.diff(scan.times) <= scan.precision)].tolist()
    return jumps


def _shared_knots(scan: TimeScan) -> list[float]:
    """Return the scan's knots that both sets of states show.

    Around such a knot, the two sets' residuals from a fitted parabola are strongly correlated.
    """
    ends, kept = [scan.times[0], *scan.knots(), scan.times[-1]], []
    for k in range(1, len(ends) - 1):
        # The window is wide enough to hold many independent residuals.
        low, high = ends[max(k - 4, 0)], ends[min(k + 4, len(ends) - 1)]
        inside = (scan.times >= low) & (scan.times <= high)
        basis = np.vander((scan.times[inside] - low) / (high - low), 3)
        values = scan.values[inside] - scan.values[inside].mean(0)
        first, second = (values - basis @ np.linalg.lstsq(basis, values)[0]).T
        if abs(first @ second) > AGREEMENT * np.linalg.norm(first) * np.linalg.norm(second):
            kept.append(float(ends[k]))
    return kept
