"""This module translates between the outcome of a solve and the content of result.json."""

import math
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, get_type_hints

from meanfield_cli.errors import optional
from meanfield_cli.model.base import Reference
from meanfield_cli.numerics.report import ErrorParts, Report
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.registry import solver_of

if TYPE_CHECKING:
    from meanfield_cli.solvers.dbdp.fitting.protocol import Fit

# The settings of the network that a solver may choose for itself, besides the pooling.
CHOSEN_NET_KEYS = ("basis", "features", "phi")
# The fields of a Report that hold an Estimate or None.
ESTIMATES = (
    *("residual", "policy_cost", "optimality_gap"),
    *("lower_bound", "upper_bound", "exploitability", "limit"),
)


def _relative(value: float | None, reference: float | None) -> float | None:
    """Return |value / reference - 1|, or None if either is missing or the reference is zero."""
    return abs(value / reference - 1) if value is not None and reference else None


def _distances(solution: Outcome, known: Reference) -> dict[str, float | None]:
    """Return the relative distance of the value from a reference, under its key in the result.

    The key is `rel_error`. If N is finite and the reference is the limit of infinitely many
    particles, the distance is not an error, and goes under `rel_gap` instead.
    """
    distance = _relative(solution.report.value, known.value)
    if known.kind == "limit" and math.inf > solution.problem.N:
        return {"rel_error": None, "rel_gap": distance}
    return {"rel_error": distance}


def _references(solution: Outcome) -> list[Reference]:
    """Return the problem's known values for the goal of the solve.

    If the model's method fails, this warns and returns an empty list.
    """
    method = "equilibrium_references" if solution.settings.is_game else "references"
    with optional(f"the result of {method}()"):
        listed = getattr(solution.problem, method)()
        return [replace(known, value=float(known.value)) for known in listed]
    return []


def solution_result(solution: Outcome) -> dict[str, Any]:
    """Return the content of result.json for a solved problem.

    It holds the report, the reference values with the distance to each, and the settings that the
    solver chose. The keys `reference`, `reference_kind` and `rel_error` describe the first
    reference. A limit that the grid computed counts as a reference if the problem states none of
    that kind.
    """
    report, settings, references = solution.report, solution.settings, _references(solution)
    if report.limit and all(known.kind != "limit" for known in references):
        references.append(Reference(report.limit.mean, "limit", source="scheme=grid"))
    chosen_keys = () if settings.net.module else CHOSEN_NET_KEYS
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
        "parameters": solution.model.parameter_count,
        "pooling": None if settings.net.module else settings.net.pooling_name,
        "goal": settings.goal,
        "scheme": settings.scheme.name,
        "N_T": settings.N_T,
        "net": {key: getattr(settings.net, key) for key in chosen_keys},
        "optimizer": solver_of(settings).optimizer(solution.problem, settings),
    }


def fit_result(fitted: "Fit") -> dict[str, Any]:
    """Return the content of result.json for a test that fits a network to a known function.

    The keys for a value and its reference are present, and are null.
    """
    return {
        "status": "ok",
        **dict.fromkeys(("value", "gradient", "reference", "reference_kind", "rel_error")),
        "error": fitted.error,
        "rounds": fitted.rounds,
        "parameters": fitted.approximant.network.parameter_count,
        "reached_threshold": fitted.error < fitted.approximant.problem.threshold,
        "seconds": fitted.seconds,
        "device": str(fitted.approximant.network.level.device),
        "warnings": [],
    }


def stored_settings(settings: Settings, result: dict[str, Any]) -> Settings:
    """Return the requested `settings`, with the network and the N_T that the stored solve chose."""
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
    """Return the Report that the content of result.json describes.

    A field that an earlier format did not store gets its default. A null becomes infinity wherever
    the field must be a number.
    """
    known = {key: result[key] for key in Report.__dataclass_fields__ if key in result}
    for key in ESTIMATES:
        known[key] = _estimate(known[key]) if known.get(key) else None
    known["observables"] = {
        name: _estimate(each) for name, each in known.get("observables", {}).items()
    }
    parts = {cause: _number(size) for cause, size in (known.get("error_parts") or {}).items()}
    known["error_parts"] = ErrorParts(**parts) if parts else None
    # The report's module does not import `Estimate`, which needs PyTorch.
    for key, kind in get_type_hints(Report, localns={"Estimate": Estimate}).items():
        if key in known and kind is float:
            known[key] = _number(known[key])
        elif key in known and kind == dict[str, float]:
            known[key] = {name: _number(each) for name, each in known[key].items()}
    return Report(**known)
