"""The content of result.json."""

from dataclasses import asdict
from typing import Any

from meanfield_cli.analysis.estimate import Estimate
from meanfield_cli.analysis.verdict import Report
from meanfield_cli.fitting.protocol import Fit
from meanfield_cli.problems.base import Reference
from meanfield_cli.solution import Solution


def _relative(value: float | None, reference: float | None) -> float | None:
    return abs(value / reference - 1) if value is not None and reference else None


def solution_result(solution: Solution, references: list[Reference]) -> dict[str, Any]:
    report = solution.report
    best = asdict(references[0]) if references else {}
    listed = [
        asdict(known) | {"rel_error": _relative(report.value, known.value)} for known in references
    ]
    return {
        "status": report.status,
        **asdict(report),
        "reference": best.get("value"),
        "reference_kind": best.get("kind"),
        "rel_error": _relative(report.value, best.get("value")),
        "gradient_rel_error": _relative(report.gradient, best.get("gradient")),
        "references": listed,
        "pooling": "max"
        if solution.settings.net.name == "pointnet"
        else solution.settings.net.pooling,
    }


def fit_result(fitted: Fit) -> dict[str, Any]:
    return {
        "status": "ok",
        **dict.fromkeys(("value", "gradient", "reference", "reference_kind", "rel_error")),
        "error": fitted.error,
        "rounds": fitted.rounds,
        "reached_threshold": fitted.error < fitted.approximant.problem.threshold,
        "seconds": fitted.seconds,
        "warnings": [],
    }


def stored_report(result: dict[str, Any]) -> Report:
    known = {key: result[key] for key in Report.__dataclass_fields__ if key in result}
    for key in ("residual", "policy_cost"):
        known[key] = Estimate(**known[key]) if known.get(key) else None
    return Report(**known)
