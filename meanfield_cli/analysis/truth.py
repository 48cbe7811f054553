"""This module measures the errors of a solution's networks against a better solution.

That is the problem's exact value if it states one, and otherwise a more accurate solve. It is used
only to compare networks after their solves.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, probed_diagonal, tracked
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.numerics.simulation.feedback import Feedback, instants
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.solvers.outcome import Outcome

Field = Callable[[float, Tensor], Tensor]

# The errors are measured on about this many particles, in at least this many clouds.
PARTICLES, FEWEST_CLOUDS = 5000, 4
# The paths take this many time steps, and the errors are measured at one in every so many.
STEPS, STRIDE = 40, 4
# Clouds are evaluated in chunks that suit a network of this cost, such as one with attention.
CHUNK_COST = 50


class NetworkErrors(NamedTuple):
    """These are relative errors, which are NaN where the truth is zero or does not apply.

    The last two are root mean squares over the particles and the times of the true paths.
    """

    raw_value: float
    gradient: float
    control: float


class Truth:
    """This is a problem's true value, with its gradient and control along the true paths.

    The paths follow that control, or a PDE's forward process. They are the same for all solutions.
    """

    def __init__(self, problem: Problem, value: float, gradient: Field, control: Field) -> None:
        self.value, rng = value, Rng("truth")
        x = problem.sample_initial(rng, max(PARTICLES // problem.N, FEWEST_CLOUDS))
        times = [problem.t0 + problem.horizon * k / STEPS for k in range(STEPS)]
        if isinstance(problem, ControlProblem):
            feedback = Feedback(problem, torch.enable_grad()(control), population=problem.N)
            clouds = [each.x for each in instants(feedback, times, x, rng)]
        else:
            dynamics, dt, clouds = Dynamics.of(problem, rng), times[1] - times[0], [x]
            for t in times[:-1]:
                clouds.append(dynamics.move(t, clouds[-1], dt, dynamics.draw(rng, x, dt)))
        self.path = list(zip(times, clouds, strict=True))[::STRIDE]
        self.gradients = self._along(gradient, x)
        self.controls = self._along(control, x) if isinstance(problem, ControlProblem) else None

    @classmethod
    def exact(cls, problem: Problem) -> "Truth | None":
        """Return the truth that the problem states, or None unless it has both of its parts.

        Those are `exact_value`, and a reference of the kind `exact`.
        """
        values = [known.value for known in problem.references() if known.kind == "exact"]
        x = problem.sample_initial(Rng(), 1)
        if not values or problem.exact_value(problem.t0, x) is None:
            return None
        gradient = cast(Field, partial(exact_gradient, problem))
        return cls(problem, float(values[0]), gradient, partial(_exact_control, problem))

    @classmethod
    def solved(cls, outcome: Outcome) -> "Truth":
        """Return the truth according to an accurate solve, in double precision on the CPU."""
        model = outcome.model
        return cls(outcome.problem, outcome.report.value, model.gradient, model.control)

    def _along(self, field: Field, like: Tensor) -> Tensor:
        """Return the field on the paths, evaluated in the precision of `like`."""
        parts = [
            in_chunks(lambda x, t=t: [field(t, x)], x.to(like), cost=CHUNK_COST)[0]
            for t, x in self.path
        ]
        return torch.stack(parts).double()

    def errors_of(self, outcome: Outcome) -> NetworkErrors:
        """Return the errors of a solution of the same problem, which must be on the CPU."""
        model, raw = outcome.model, outcome.report.raw_value
        like = model.span(model.times[0])

        def error(field: Field, true: Tensor | None) -> float:
            if true is None or not true.any():
                return math.nan
            return float((self._along(field, like) - true).norm() / true.norm())

        return NetworkErrors(
            abs(raw / self.value - 1) if self.value and raw is not None else math.nan,
            error(model.gradient, self.gradients),
            error(model.control, self.controls),
        )


@torch.enable_grad()
def exact_gradient(problem: Problem, t: float, x: Tensor, graph: bool = False) -> Tensor | None:
    """Return the gradient in x of `exact_value`, as [batch, N, d], or None if it is unknown."""
    x = tracked(x)
    value = problem.exact_value(t, x)
    return None if value is None else derivative(value, x, graph=graph)


@torch.enable_grad()
def _exact_control(problem: Problem, t: float, x: Tensor) -> Tensor:
    """Return the control that minimises the Hamiltonian of `exact_value`."""
    point, N = tracked(x), x.shape[1]
    gradient = exact_gradient(problem, t, point, graph=True)
    assert isinstance(problem, ControlProblem) and gradient is not None
    gamma = N * probed_diagonal(gradient, point) if problem.fully_nonlinear else None
    return problem.feedback(t, x, N * gradient.detach(), gamma).detach()
