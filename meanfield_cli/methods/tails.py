"""A second try with the Hessian clipped more tightly, where the tails may be what fails.

A control of the volatility that has no bounds divides by the Hessian. A path that strays to where
few clouds were meets a poor one, takes a huge control, and strays further.
"""

from dataclasses import replace

from meanfield_cli.engine.context import Context
from meanfield_cli.estimate.report import Report
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.settings import Scheme, Settings


def tails_may_limit(context: Context, report: Report) -> bool:
    """For a round that missed `accuracy`. A truncation that the user chose stays."""
    problem, settings, parts = context.problem, context.settings, report.error_parts
    if not (isinstance(problem, ControlProblem) and problem.fully_nonlinear and parts):
        return False
    bounds = problem.bounds_like(context.rng.tensor(0.0))
    boxed = bounds is not None and bool((bounds[1] - bounds[0]).isfinite().all())
    free = settings.accuracy is not None and settings.scheme.truncation == Scheme.truncation
    return free and not boxed and not parts.time_step > max(parts.fit, parts.sampling)


def truncated(settings: Settings, level: float) -> Settings:
    return replace(settings, scheme=replace(settings.scheme, truncation=level))
