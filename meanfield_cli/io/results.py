"""The content of result.json."""

import math
from dataclasses import asdict, fields, replace
from typing import Any

from meanfield_cli.errors import optional
from meanfield_cli.model.base import Reference
from meanfield_cli.numerics.report import ErrorParts, Report
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.dbdp.fitting.protocol import Fit
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.registry import solver_of

# What a solve may choose of its network, besides the pooling.
CHOSEN_NET_KEYS = ("basis", "features", "phi")
ESTIMATES = (
    *("residual", "policy_cost", "optimality_gap"),
    *("lower_bound", "upper_bound", "exploitability", "limit"),
)


def _relative(value: float | None, reference: float | None) -> float | None:
    return abs(value / reference - 1) if value is not None and reference else None


def _distances(solution: Outcome, known: Reference) -> dict[str, float | None]:
    """The distance to the limit of infinitely many particles is no error where N is finite."""
    distance = _relative(solution.report.value, known.value)
    if known.kind == "limit" and math.inf > solution.problem.N:
        return {"rel_error": None, "rel_gap": distance}
    return {"rel_error": distance}


def _references(solution: Outcome) -> list[Reference]:
    method = "equilibrium_references" if solution.settings.is_game else "references"
    with optional(f"the result of {method}()"):
        listed = getattr(solution.problem, method)()
        return [replace(known, value=float(known.value)) for known in listed]
    return []


def solution_result(solution: Outcome) -> dict[str, Any]:
    report, settings, references = solution.report, solution.settings, _references(solution)
    if report.limit and all(known.kind != "limit" for known in references):
        references.append(Reference(report.limit.mean, "limit", source="scheme=grid"))
    best = asdict(references[0]) if references else {}
    listed = [asdict(known) | _distances(solution, known) for known in references]
    return {
        "status": report.status,
        **asdict(report),
        "reference": best.get("value"),
        "reference_kind": best.get("kind"),
        "rel_error": listed[0]["rel_error"] if listed else None,
        "gradient_rel_error": _relative(report.gradient, best.get("gradient")),
        "references": listed,
        "pooling": settings.net.pooling_name,
        "goal": settings.goal,
        "scheme": settings.scheme.name,
        "N_T": settings.N_T,
        "net": {key: getattr(settings.net, key) for key in CHOSEN_NET_KEYS},
        "optimizer": solver_of(settings).optimizer(solution.problem, settings),
    }


def fit_result(fitted: Fit) -> dict[str, Any]:
    return {
        "status": "ok",
        **dict.fromkeys(("value", "gradient", "reference", "reference_kind", "rel_error")),
        "error": fitted.error,
        "rounds": fitted.rounds,
        "reached_threshold": fitted.error < fitted.approximant.problem.threshold,
        "seconds": fitted.seconds,
        "device": str(fitted.approximant.network.level.device),
        "warnings": [],
    }


def stored_settings(settings: Settings, result: dict[str, Any]) -> Settings:
    """The settings that were asked for, with what the solve chose."""
    net = replace(settings.net, **result.get("net", {}))
    if net.kind.separable:
        net = replace(net, pooling=result["pooling"])
    return replace(settings, net=net, N_T=result.get("N_T", settings.N_T))


def _number(stored: float | None) -> float:
    """Return a stored number. JSON has no infinity, so null stands for it."""
    return math.inf if stored is None else stored


def _estimate(stored: dict[str, Any]) -> Estimate:
    return Estimate(_number(stored.get("mean")), _number(stored.get("ci95")))


def stored_report(result: dict[str, Any]) -> Report:
    known = {key: result[key] for key in Report.__dataclass_fields__ if key in result}
    for key in ESTIMATES:
        known[key] = _estimate(known[key]) if known.get(key) else None
    known["observables"] = {
        name: _estimate(each) for name, each in known.get("observables", {}).items()
    }
    parts = {cause: _number(size) for cause, size in (known.get("error_parts") or {}).items()}
    known["error_parts"] = ErrorParts(**parts) if parts else None
    for field in fields(Report):
        if field.name in known and field.type is float:
            known[field.name] = _number(known[field.name])
        elif field.name in known and field.type == dict[str, float]:
            known[field.name] = {name: _number(each) for name, each in known[field.name].items()}
    return Report(**known)
