"""This module solves the coupled equations on one mesh by a damped Newton's method.

The equations are only piecewise smooth, since controls meet bounds and the upwinding has kinks. So
this is a semismooth method, which linearises the piece on which each control lies.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.deadline import expired
from meanfield_cli.errors import SolveError
from meanfield_cli.solvers.grid.best_response import DiscreteProblem, MeshFlow
from meanfield_cli.solvers.grid.coupled import Equations, Unknowns
from meanfield_cli.solvers.grid.linearisation import Linearisation
from meanfield_cli.solvers.grid.markets import price_limits
from meanfield_cli.solvers.grid.watch import Watch

# The method takes at most this many steps, each at least this share of its full length.
MOST_STEPS, LEAST_SHARE = 25, 1 / 64
# It aims at this relative error even if less is asked, since its last steps are cheap.
USUAL_TOLERANCE = 1e-5
# A costly linearisation is used again if its last step cut the residual to this share.
REUSE = 0.1
# A step that would leave less than LOW_FACTOR of a mass is taken in the mass's logarithm, but it
# leaves at least LEAST_FACTOR.
LOW_FACTOR, LEAST_FACTOR = 0.1, 1e-6
# Below the error NEAR, a step that fails the test is taken at most MOST_CROSSINGS times.
NEAR, MOST_CROSSINGS = 0.1, 6


class NewtonResult(NamedTuple):
    """The `equations` after that many `steps`, and the next `step` by the `linear` form.

    `error` is the relative size of that step, which estimates the distance to the solution.
    """

    equations: Equations
    linear: Linearisation
    step: Unknowns
    error: float
    steps: int

    def flow(self) -> MeshFlow:
        """Return the flow in which all use the control that was found."""
        equations, control = self.equations, None
        if any(each is not None for each in equations.discrete.smoothing[1:3]):
            # A small curvature magnifies the value's error in the best response. The step has the
            # control that suits the law.
            control = equations.point.control + self.step.control
            control = control.clip(*equations.hamiltonian.limits)
        flow, error = equations.flow(control), self.error
        if equations.discrete.functions.uses_density:
            # Where it is nearly zero, the induced density may be off by a large factor. That
            # changes no mean, but with a cost such as its logarithm, one particle would seem to
            # gain a lot.
            mass, final, *_ = equations.population
            error = max(error, float(abs(flow.induced.mass - mass).sum(1).mean()))
            flow = flow._replace(
                induced=flow.induced._replace(mass=mass, final=final, cost_field=None)
            )
        return flow._replace(residual_norm=max(flow.residual_norm, error * flow.scale))


class _Trial(NamedTuple):
    """The `equations` after a `share` of a step, and their first estimate of the next `step`.

    `left` is the ratio of that estimate's size to the size of the one before.
    """

    equations: Equations
    step: Unknowns
    share: float
    left: float

    @property
    def passes(self) -> bool:
        return self.left < 1 - self.share / 4


def newton(
    equations: Equations,
    tolerance: float,
    watch: Watch,
    is_rough: bool = False,
    most: int = MOST_STEPS,
) -> NewtonResult:
    """Take at `most` that many steps, until the relative error is within the `tolerance`.

    Unless the solve `is_rough`, it goes on to USUAL_TOLERANCE while its steps succeed. The result
    is the best point that was reached, so the caller must check its error.

    A step is halved until it passes the test of Deuflhard (2004): the residual must fall, as
    measured by the step that it would cause next. No change of units affects that test. If no share
    passes near the solution, a control lies just short of a kink, and the shortest step is taken to
    cross it.
    """
    aim = tolerance if is_rough else min(tolerance, USUAL_TOLERANCE)
    linear, share, crossings = Linearisation(equations), 1.0, 0
    first, best = linear.first_step(equations.residual), None
    for count in range(most + 1):
        step = linear.refined(first)
        error = float(np.nan_to_num(linear.norm(step), nan=math.inf))
        watch.report(error * linear.equations.scale)
        if best is None or error < best.error:
            best = NewtonResult(equations, linear, step, error, count)
        if error <= aim or count == most or expired():
            break
        is_fresh, longest = linear.equations is equations, min(1, 4 * share)
        trial = _line_search(linear, equations, step, linear.norm(first), longest, is_fresh)
        if trial and trial.passes:
            equations, first, share, left = trial
            if left <= max(REUSE * linear.is_costly, aim / error):
                continue
        elif is_fresh:
            if not (trial and tolerance < error < NEAR and crossings < MOST_CROSSINGS):
                break
            equations, share, crossings = trial.equations, 1.0, crossings + 1
        # The Jacobian of a path of prices is costly, and only has to be roughly right.
        keeps_prices = len(equations.point.prices) > 1 and (error < NEAR or share >= 0.5)
        linear = Linearisation(equations, linear.price_jacobian if keeps_prices else None)
        first = linear.first_step(equations.residual)
    assert best
    return best


def _line_search(
    linear: Linearisation,
    equations: Equations,
    step: Unknowns,
    size: float,
    share: float,
    may_halve: bool,
) -> _Trial | None:
    """Try that `share` of the `step`, and if it `may_halve`, shorter ones until one passes.

    `size` is that of the present residual. Return the last trial, or None if none was finite.
    """
    trial = None
    while share >= LEAST_SHARE and not expired():
        for point in moved(equations, step, share):
            with suppress(SolveError):
                found = Equations(equations.discrete, point)
                first = linear.first_step(found.residual)
                if math.isfinite(left := linear.norm(first) / size):
                    trial = _Trial(found, first, share, left)
                    if trial.passes:
                        return trial
        share = share / 2 if may_halve else 0
    return trial


def moved(equations: Equations, step: Unknowns, share: float) -> Iterator[Unknowns]:
    """Yield the points that a `share` of the step may lead to, within the bounds of the unknowns.

    The first keeps every positive mass positive, which a cost such as the logarithm of the density
    needs. If that changes the step much, the plain one follows, because the solution of the
    Crank-Nicolson rule may have small negative masses.
    """
    old, a, hamiltonian, discrete = (
        equations.point,
        equations.a,
        equations.hamiltonian,
        equations.discrete,
    )
    point, (low, high) = old.plus(share, step), hamiltonian.limits
    if not hamiltonian.is_quadratic:
        # The cost may be infinite at a bound, so the predicted control goes only half way there.
        reach = hamiltonian.control_scales(a)
        low, high = np.maximum(a - reach, (low + a) / 2), np.minimum(a + reach, (high + a) / 2)
        rates = discrete.functions.impulse_entries
        low[rates], high[rates] = discrete.smoothing.least_rate, np.inf
    point = point._replace(
        control=(point.control + (1 - share) * (a - old.control)).clip(low, high),
        prices=point.prices.clip(*price_limits(discrete.functions)),
    )
    may_empty = discrete.smoothing.penalty is not None and not discrete.functions.uses_density
    if not may_empty and (is_cut := (old.law > 0) & (point.law < LOW_FACTOR * old.law)).any():
        factors = np.exp(point.law / old.law - 1).clip(LEAST_FACTOR, LOW_FACTOR)
        law = np.where(is_cut, factors * old.law, point.law)
        yield point._replace(law=discrete.mesh.with_shares_of(law, discrete.start))
        if discrete.is_stationary or abs(law - point.law).sum() < 0.1 * share * abs(step.law).sum():
            return
    yield point


def step_from(linear: Linearisation, nearby: DiscreteProblem) -> NewtonResult | None:
    """Solve a `nearby` problem by one step, from the solution at which `linear` was formed.

    The result is None if that step does not remove most of the residual.
    """
    point = linear.equations.point
    if not nearby.is_stationary:
        point = point._replace(law=np.vstack([nearby.start, point.law[1:]]))
    equations = Equations(nearby, point)
    first = linear.first_step(equations.residual)
    *_, point = moved(equations, linear.refined(first), 1.0)
    equations = Equations(nearby, point)
    error = linear.norm(last := linear.first_step(equations.residual))
    is_solved = error <= max(REUSE * linear.norm(first), USUAL_TOLERANCE**2)
    return NewtonResult(equations, linear, last, error, 1) if is_solved else None
