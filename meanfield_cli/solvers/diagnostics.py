"""This module writes the warnings that say why a run is suspect, and what to change.

`docs/warnings.md` explains each of them to users.
"""

import math
from collections.abc import Mapping

from meanfield_cli.core.values import set_by_user
from meanfield_cli.numerics.refinement import Stop
from meanfield_cli.numerics.report import CAUSES, Report, control_tolerance
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.registry import solver_of

# More time does not reduce an error from one of these causes.
LASTING_CAUSES = ("box", "horizon", "prices", "coefficients", "search")


def diagnostics(
    report: Report, settings: Settings, stop: Stop, advice: Mapping[str, str] | None = None
) -> list[str]:
    """Return the warnings that make a run suspect, or an empty list if it passes its checks.

    `settings` are those that the user asked for, and `stop` is why the solver made no further
    round. `advice` maps a cause of error to the solver's own advice, which replaces the general
    one.
    """
    advice = advice or {}
    found, tolerance = [], settings.tolerance
    if not report.settled and stop is not Stop.TIME:
        cure = "A larger volatility or a shorter horizon favours a single equilibrium"
        found.append(
            f"the passes cycle or drift, and find no equilibrium: the last still moved the law by "
            f"{report.law_movement:.2g} of its standard deviation. "
            + (
                "Leave out train.pilots"
                if set_by_user(getattr(settings.train, "pilots", None))
                else cure
            )
        )
    missed = report.exceeds(report.value_error, tolerance)
    parts = vars(report.error_parts) if report.error_parts else {"fit": 0.0}
    cause = max(parts, key=lambda name: math.inf if math.isnan(parts[name]) else parts[name])
    needs_time = cause not in LASTING_CAUSES and cause not in advice
    if stop is Stop.TIME and ((missed and needs_time) or not report.settled):
        found.append(
            f"the solve was ended at max_seconds={settings.max_seconds:g}, and the value may be "
            f"off {_amount(report)}: allow more time"
        )
    elif missed:
        cure = advice.get(cause) or _advice(cause, settings, stop)
        found.append(
            f"the value may be off {_amount(report)}, and {report.share(tolerance * report.size)} "
            f"is allowed. It is limited by {CAUSES[cause]}: {cure}"
        )
    elif vague := report.loose_observables(tolerance, solver_of(settings).observable_margin):
        listed = ", ".join(f"{name} by {share:.1%}" for name, share in vague.items())
        cure = advice.get("observables") or _advice(
            solver_of(settings).resolution_error, settings, stop
        )
        found.append(f"the value is accurate, but an observable may be off ({listed}): {cure}")
    elif report.control_excess(tolerance) > 1:
        cure = _advice(solver_of(settings).resolution_error, settings, stop)
        found.append(
            f"the value is accurate, but the control may be off by {report.control_error:.0%}, "
            f"and {control_tolerance(tolerance):.0%} is allowed: {cure}"
        )
    if report.traits.get("control_jumps"):
        found.append(
            "a cost or a coefficient jumps in the control, and the search for the best control "
            "cannot see across a jump: define minimiser, or smooth the jump"
        )
    # The value is corrected by simulation, so it can be right although the networks are not.
    loose = max(tolerance, settings.check.tolerance)
    network_error = max(abs(report.correction or 0.0), (report.residual_rms or 0.0) / 5)
    if not found and report.correction is not None and report.exceeds(network_error, 4 * loose):
        found.append(
            f"the networks miss their own equations by {report.share(network_error)}: "
            f"{_advice('fit', settings)}"
        )
    cost = report.policy_cost
    if (
        not found
        and cost
        and report.exceeds(max(abs(cost.mean - report.value) - cost.ci95, 0), loose)
    ):
        found.append(
            f"the learned control costs {cost.mean:.6g}, {report.share(cost.mean - report.value)} "
            f"away from the value: {_advice('fit', settings)}"
        )
    return found


def _amount(report: Report) -> str:
    """Return the words that complete "the value may be off", from the report's error."""
    finite = report.value_error < math.inf
    return f"by {report.share(report.value_error)}" if finite else "by any amount"


def _advice(cause: str, settings: Settings, stop: Stop = Stop.WORK) -> str:
    """Return the general advice for reducing the error from that cause.

    Some causes have a fixed remedy. For those that refinement reduces, the advice is to lift
    whatever ended it: the memory, the time limit, a setting of the user's, or `max_work`.
    """
    solver = solver_of(settings)
    if cause == "cloud_size":
        most = solver.largest_exact_size
        return f"ask for less accuracy, or for N up to {most}, which needs no extrapolation"
    if cause == "coefficients":
        return "smooth or widen their narrowest features, or ask for less accuracy"
    if cause == "search":
        return "define minimiser, or start the particles nearer to that region"
    if cause == "prices":
        return "make the excess demand continuous in the price, or narrow the price's range"
    if stop is Stop.MEMORY:
        return "a finer round would not fit in memory, so ask for less accuracy"
    if cause == "fixed_point":
        return "more noise, a weaker interaction or a shorter horizon makes it easier to find"
    if cause == "horizon":
        return "it settles slowly or never, so use a finite T, or ask for less accuracy"
    if cause == "box":
        return "the law has a heavy tail, so solve for a logarithm, or ask for less accuracy"
    if stop is Stop.TIME:
        return f"the solve was ended at max_seconds={settings.max_seconds:g}, so allow more time"
    if changes := solver.remedies(cause, settings):
        return ", and ".join(changes)
    if stop is Stop.STALLED:
        return "finer rounds failed or did no better, so ask for less accuracy"
    if stop is Stop.DONE:
        return "no finer round would help, so ask for less accuracy"
    return f"raise max_work (now {settings.max_work:g}), or ask for less accuracy"
