"""The reported numbers of a solve, and whether they can be trusted."""

import math
from dataclasses import dataclass, field

from meanfield_cli.analysis.estimate import Estimate


@dataclass
class Report:
    """`value_ci95` covers sampling noise only. `residual` estimates (true value - value)."""

    value: float
    gradient: float | None = None
    value_ci95: float = 0.0
    correction: float | None = None
    residual: Estimate | None = None
    residual_rms: float | None = None
    policy_cost: Estimate | None = None
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    check_seconds: float = 0.0

    @property
    def status(self) -> str:
        return "suspect" if self.warnings else "ok"


def objections(report: Report, size: float, tolerance: float, remedy: str) -> list[str]:
    """`size` is the magnitude that errors are relative to; `remedy` says how to train more."""
    allowed, found = tolerance * size, []

    def share(amount: float) -> str:
        return f"{100 * abs(amount) / max(size, 1e-300):.3g}%"

    def exceeds(amount: float, limit: float) -> bool:
        return not math.isfinite(amount) or abs(amount) > limit

    misfit = max(abs(report.correction or 0.0), (report.residual_rms or 0.0) / 5)
    undertrained = exceeds(misfit, 4 * allowed)
    if undertrained:
        found.append(
            f"the networks miss their own equations by {share(misfit)} of the value: {remedy}"
        )
    if exceeds(report.value_ci95, allowed):
        found.append(
            f"sampling noise is {share(report.value_ci95)} of the value: raise train.level_budget"
        )
    fix = remedy if undertrained or report.correction is None else "raise N_T"
    if report.correction is None:
        fix += ", or raise N_T"
    cost, residual = report.policy_cost, report.residual
    if cost is not None and exceeds(cost.mean - report.value, allowed + cost.ci95):
        found.append(
            f"the learned control costs {cost.mean:.6g}, {share(cost.mean - report.value)} away "
            f"from the value: {fix}"
        )
    elif cost is None and residual is not None and exceeds(residual.mean, allowed + residual.ci95):
        found.append(f"the residual on fresh paths is {share(residual.mean)} of the value: {fix}")
    return found
