"""This module sets up a finite difference of the value in one numeric field of a problem."""

from collections.abc import Sequence

from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.fields import field_value, with_fields
from meanfield_cli.solvers.outcome import Outcome

# These are steps, as shares of the field's size. The small one serves where paths are smooth in the
# field, and the large one where a discontinuity or a new solve adds noise to the difference.
SMALL_STEP, LARGE_STEP = 1e-3, 2e-2

# The derivative is the sum of each weight times the value of its problem.
Sides = Sequence[tuple[float, Problem]]


def difference_sides(outcome: Outcome, field: str, share: float) -> Sides:
    """Return the (weight, problem) pairs of a second-order difference in that field.

    The derivative is the sum of each weight times the value of its problem. The step is that
    `share` of the field's size, or `share` itself if the field is zero. The difference is central,
    or one-sided with three points if the problem refuses a value on one side. If it refuses both
    sides, `InputError` is raised.
    """
    value = field_value(problem := outcome.problem, field)
    size = abs(value) or 1.0
    if field.partition("[")[0] == "x0":
        # The size of a position depends on the origin, so the law's spread at T limits its step.
        size = min(size, float(outcome.model.span(outcome.model.times[-1])[1, 1].max()) or size)
    step, rules = share * size, [{-1: -0.5, 1: 0.5}]
    rules += [{0: -1.5 * sign, sign: 2.0 * sign, 2 * sign: -0.5 * sign} for sign in (1, -1)]
    for rule in rules:
        try:
            return [
                (w / step, with_fields(problem, {field: value + n * step})) for n, w in rule.items()
            ]
        except InputError as error:
            refusal = error
    raise InputError(f"{field} cannot be varied by a little: {refusal}")
