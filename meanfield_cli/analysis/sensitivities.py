"""The derivative of the value in a numeric field of the problem, with its error."""

import math

from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.registry import solver_of


def sensitivity(outcome: Outcome, field: str, seed: int) -> Estimate:
    """Return the derivative, with an interval that covers the errors of the solve too."""
    found, report = solver_of(outcome.settings).derivative(outcome, field, seed), outcome.report
    # A control whose error costs the share e of the value is itself off by about sqrt(e).
    fit = (report.error_parts.fit if report.error_parts else 0.0) / (report.size or 1)
    relative_error = math.sqrt(fit) + report.value_error / (report.size or 1)
    return Estimate(found.mean, found.ci95 + relative_error * abs(found.mean))
