"""This module differentiates the value with respect to a numeric field of the problem."""

import math

from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.registry import solver_of


def sensitivity(outcome: Outcome, field: str, seed: int) -> Estimate:
    """Return the derivative of the value in that field, with an error that includes the solve's.

    The solver's own interval covers only the differentiation. It is widened by the share
    sqrt(e_fit) + e_value of the derivative, where e_fit and e_value are the relative errors of the
    fit and of the value.
    """
    found = solver_of(outcome.settings).derivative(outcome, field, seed)
    report = outcome.report
    # The cost is quadratic in the control near its optimum. So a control whose error costs the
    # share e of the value has a relative error of about sqrt(e).
    fit = (report.error_parts.fit if report.error_parts else 0.0) / (report.size or 1)
    relative_error = math.sqrt(fit) + report.value_error / (report.size or 1)
    return Estimate(found.mean, found.ci95 + relative_error * abs(found.mean))
