"""The nearby problems whose values give a finite difference in one field of a problem."""

from collections.abc import Sequence

from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.fields import field_value, with_fields
from meanfield_cli.solvers.outcome import Outcome

# These are steps, as shares of the field. The small one serves where paths are smooth in the field,
# and the large one where a discontinuity or a new solve adds noise to the difference.
SMALL_STEP, LARGE_STEP = 1e-3, 2e-2

# The derivative is the sum of each weight times the value of its problem.
Sides = Sequence[tuple[float, Problem]]


def difference_sides(outcome: Outcome, field: str, share: float) -> Sides:
    """Return the terms of a difference of second order, whose step is that share of the field.

    The difference is central, unless the problem refuses a value on one side.
    """
    value = field_value(problem := outcome.problem, field)
    size = abs(value) or 1.0
    if field.partition("[")[0] == "x0":
        # A position has no size of its own, so the spread of the law limits its step.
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
