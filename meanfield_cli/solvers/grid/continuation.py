"""This module leads Newton's method to a solution through a sequence of smoother problems.

More noise spreads the law and weakens its response to the value. If the Hamiltonian is linear in
the control, a small quadratic cost makes the best response continuous, and its limit is a mixed
strategy. Impulses are made sluggish, and are also taken at random. All these are removed by stages,
and each stage starts from the solution of the one before.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meanfield_cli.core.deadline import expired
from meanfield_cli.model.events import IMPULSES
from meanfield_cli.solvers.grid.best_response import DiscreteProblem
from meanfield_cli.solvers.grid.coupled import Equations, Start, Unknowns, point_of
from meanfield_cli.solvers.grid.fixed_point import find_fixed_point
from meanfield_cli.solvers.grid.hamiltonian import Smoothing
from meanfield_cli.solvers.grid.impulses import duration_of
from meanfield_cli.solvers.grid.linearisation import Linearisation
from meanfield_cli.solvers.grid.newton import (
    MOST_STEPS,
    USUAL_TOLERANCE,
    NewtonResult,
    moved,
    newton,
)
from meanfield_cli.solvers.grid.viscosity import with_viscosity
from meanfield_cli.solvers.grid.watch import Watch

# There are at most MOST_STAGES stages. One between the first and the last takes at most STAGE_STEPS
# Newton steps. A stage is solved if its relative error is within STAGE_TOLERANCE.
MOST_STAGES, STAGE_STEPS, STAGE_TOLERANCE = 20, 12, 1e-2
# The level falls by the factor RATIO at first. That factor grows after a stage of fewer than
# FEW_STEPS steps and shrinks after a failure, and the continuation gives up below LEAST_RATIO.
RATIO, LEAST_RATIO, FEW_STEPS = 4.0, 1.3, 3
# A start near the solution is first smoothed to NEAR_LEVEL. Until a stage is solved, the level
# rises by the factor RISE, up to HIGHEST_LEVEL.
NEAR_LEVEL, RISE, HIGHEST_LEVEL = 1 / 64, 8.0, 100.0
# A mixed strategy keeps the level STEP_LEVEL / steps^2, whose error is extrapolated away with that
# of the time steps. A stationary one keeps the level STATIONARY_LEVEL times the tolerance.
STEP_LEVEL, STATIONARY_LEVEL = 8.0, 25.0
# At the level 1, an impulse that gains the whole cost is taken this often within the duration.
QUICKEST = 10.0
# This share of the first population of a very smooth problem is spread evenly over the box.
EVEN_SHARE = 0.5
# This is the relative error that is ascribed to the solution of a smoother problem.
UNFINISHED = 0.5


class Homotopy:
    """The problems between a smooth one, at the level 1, and that of the `equations`, at 0.

    At the level 1, the added `diffusion` [moving axes, 1, nodes] spreads the law about as fast as
    it moves, and the added `curvature` [control_size] makes the control's range cost as much as all
    else. The curvature never falls below the level `least`, which is 0 unless strategies may mix.
    """

    def __init__(self, equations: Equations, tolerance: float) -> None:
        self.discrete = discrete = equations.discrete
        mesh, steps = discrete.mesh, discrete.steps
        mass, duration = equations.population.mass / steps.count, steps.weights.sum()
        has_impulses = discrete.smoothing.penalty is not None
        needs_noise = discrete.functions.uses_density or not has_impulses
        self.diffusion = np.zeros((len(mesh.moving), 1, mesh.size))
        for n, (axis, wall) in enumerate(zip(mesh.moving, mesh.constraints, strict=True)):
            x = mesh.points[:, axis.index]
            spread = math.sqrt((mass * (x - (mass * x).sum()) ** 2).sum())
            speed = max((mass * abs(equations.rows["drift"][n])).sum(), spread / duration)
            self.diffusion[n] = spread * speed * (wall == 0) * needs_noise
        low, high = (end.ravel() for end in discrete.functions.control_limits)
        forms = discrete.functions.felt_forms
        is_linear = all(
            form.degree < 2 or form is discrete.functions.forms.get(IMPULSES) for form in forms
        )
        ranges = np.where(high > low, high - low, np.inf)
        self.curvature = equations.scale / duration / ranges**2 * (is_linear or not mesh.moving)
        self.curvature[discrete.functions.size :] = 0
        self.penalty = equations.scale * duration_of(discrete.functions) / QUICKEST * has_impulses
        at_rest = STATIONARY_LEVEL * min(tolerance, USUAL_TOLERANCE)
        least = at_rest if discrete.is_stationary else STEP_LEVEL / steps.count**2
        self.least = least if is_linear and self.curvature.any() else 0.0

    @property
    def can_smooth(self) -> bool:
        return bool(self.diffusion.size or self.curvature.any() or self.penalty)

    def at(self, level: float) -> DiscreteProblem:
        diffusion, curvature = level * self.diffusion, max(level, self.least) * self.curvature
        smoothing = Smoothing(
            diffusion if diffusion.any() else None, curvature if curvature.any() else None
        )
        if (penalty := self.discrete.smoothing.penalty) is not None:
            smoothing = smoothing._replace(
                penalty=penalty + level**2 * self.penalty,
                least_rate=level / duration_of(self.discrete.functions),
            )
        return replace(self.discrete, smoothing=smoothing)

    def slight_level(self, equations: Equations, level: float) -> float:
        """Return the level below which the smoothing is slight, from the solution at a `level`.

        An added diffusion is slight if it is below half of the model's own, or of the upwinding's.
        """
        levels = [self.least or NEAR_LEVEL] if self.curvature.any() else []
        rows, mass = equations.rows, equations.population.mass
        if self.penalty:
            own = float((mass * self.discrete.smoothing.penalty).sum() / mass.sum())
            levels.append(math.sqrt(own / self.penalty))
        for n, stencil in enumerate(self.discrete.mesh.stencils if self.diffusion.any() else ()):
            own = rows["volatility"][n] - level * self.diffusion[n]
            own = np.maximum(own, abs(rows["drift"][n] * stencil.upwind[0]))
            levels.append(float((own * mass).sum() / (self.diffusion[n] * mass).sum()) / 2)
        return min(levels, default=NEAR_LEVEL)


class _Stage(NamedTuple):
    """A solved stage, with the `linear` form at its solution and the `slight` level from there."""

    level: float
    result: NewtonResult
    linear: Linearisation
    slight: float


def continued(
    discrete: DiscreteProblem, start: Start, tolerance: float, watch: Watch
) -> NewtonResult | None:
    """Solve from the `start` by Newton's method, with as much continuation as it needs.

    The result's error may exceed the relative `tolerance`, if the last stage stalled near the
    solution. If the continuation fails, the result is that of the last stage that was solved, with
    the error UNFINISHED, or None if there was none. Even that shows where the mesh should be.
    """
    equations = first = Equations(discrete, start.point(discrete))
    homotopy, ratio, solved = Homotopy(first, tolerance), RATIO, None
    first_level = NEAR_LEVEL if start.is_near else 1.0
    needs_smoothing = homotopy.least or (
        (discrete.functions.uses_density or homotopy.penalty) and not start.is_near
    )
    level = first_level if homotopy.can_smooth and needs_smoothing else 0.0
    for stage in range(MOST_STAGES):
        problem = homotopy.at(level)
        if solved:
            equations = Equations(problem, _predicted(solved, homotopy, level))
        elif stage or level:
            equations = Equations(
                problem, _rough_point(problem, start) if level >= 1 else first.point
            )
        # The smaller the curvature, the more an error of the value changes the control.
        aim = STAGE_TOLERANCE * (min(1, 10 * level) if homotopy.least else 1)
        most = STAGE_STEPS if level and solved else MOST_STEPS
        result = newton(
            with_viscosity(equations), aim if level else tolerance, watch, level > 0, most
        )
        if not level and result.error <= STAGE_TOLERANCE / (1 if solved else 10):
            return result
        if level and result.error <= STAGE_TOLERANCE:
            ratio = min(ratio * (2 if result.steps < FEW_STEPS else 1), RATIO**2)
            solved = _Stage(
                level,
                result,
                Linearisation(result.equations),
                homotopy.slight_level(result.equations, level),
            )
            level = level / ratio if level / ratio > solved.slight else 0.0
        elif solved:
            ratio = math.sqrt(solved.level / max(level, solved.slight))
            level = solved.level / ratio
        else:
            level = RISE * level or first_level
        if ratio < LEAST_RATIO or level > HIGHEST_LEVEL or not homotopy.can_smooth or expired():
            break
    return solved and solved.result._replace(error=UNFINISHED)


def _rough_point(problem: DiscreteProblem, start: Start) -> Unknowns:
    """Return a first point for a very smooth `problem`: the best response to a spread law.

    Smoothed impulses spread the law themselves, and best responses then come near the solution.
    """
    population, mesh = start.population, problem.mesh
    if problem.smoothing.least_rate and not problem.functions.uses_density:
        control = population.control.copy()
        control[problem.functions.impulse_entries] = problem.smoothing.least_rate
        population = population._replace(control=control, cost_field=None)
        first = problem.best_response(population, start.prices, None, STAGE_TOLERANCE)
        return point_of(
            problem, find_fixed_point(problem, first, STAGE_TOLERANCE, lambda flow: False, True)
        )
    even = mesh.volumes * mesh.alive / (mesh.volumes @ mesh.alive)
    mass, final = ((1 - EVEN_SHARE) * each + EVEN_SHARE * even for each in population[:2])
    population = population._replace(mass=mass, final=final, cost_field=None)
    response = problem.best_response(population, start.prices, None, STAGE_TOLERANCE)
    return Start(population, start.prices).with_control(response.induced.control).point(problem)


def _predicted(solved: _Stage, homotopy: Homotopy, level: float) -> Unknowns:
    """Move the solution of a stage along its tangent, to near that of another `level`."""
    linear = solved.linear
    nearby = linear.discrete.with_diffusion((level - solved.level) * homotopy.diffusion)
    nearby.smoothing = homotopy.at(level).smoothing._replace(diffusion=nearby.smoothing.diffusion)
    point = next(moved(linear.equations, linear.step(linear.sources_in(nearby)), 1.0))
    rates = point.control[nearby.functions.impulse_entries]
    rates[rates <= linear.discrete.smoothing.least_rate] = nearby.smoothing.least_rate
    return point
