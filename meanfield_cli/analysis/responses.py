"""This module gives the impulse responses of a stationary solution, and its business cycles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate

from meanfield_cli.analysis.tables import with_errors
from meanfield_cli.core.arrays import Array
from meanfield_cli.core.values import listed, real, require
from meanfield_cli.model.base import Problem
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.fields import field_value
from meanfield_cli.model.shocks import Shock
from meanfield_cli.solvers.outcome import Outcome
from meanfield_cli.solvers.registry import solver_of

# These fields describe the start, of which a stationary state knows nothing.
STARTING_FIELDS = ("t0", "x0", "std0")
# A covariance is integrated over this many times for each one of the response's own.
QUADRATURE_FACTOR = 8


def require_shock(problem: Problem, shock: Shock) -> None:
    """Raise an `InputError` unless the problem is stationary, and the shock moves a field of it."""
    require(
        isinstance(problem, ControlProblem) and problem.starts_stationary,
        "an impulse response starts from a stationary state: solve with T=inf and "
        "initial=stationary",
    )
    field_value(problem, shock.field)
    require(
        shock.field.partition("[")[0] not in STARTING_FIELDS,
        f"{shock.field} describes only the start, so a stationary economy does not respond to it",
    )


def impulse_response(
    outcome: Outcome, shock: Shock, times: Sequence[float] | None, is_linear: bool
) -> pd.DataFrame:
    """Return the changes of the moments at those `times` since the shock, with their errors."""
    require_shock(outcome.problem, shock)
    asked = None if times is None else np.array([real("a time", t, least=0) for t in times])
    require(asked is None or len(asked) > 0, "times must list at least one time")
    found, columns = solver_of(outcome.settings).impulse_response(outcome, shock, asked, is_linear)
    return with_errors(columns, found.tolist())


def fluctuations(
    outcome: Outcome, shocks: Mapping[str, Any], lags: Sequence[float]
) -> pd.DataFrame:
    """Return the variances and the autocorrelations of the moments under independent shocks.

    `shocks` maps each field to its standard deviation s and its decay k. The field then follows
    dz = -k z dt + s sqrt(2 k) dW, which is an AR(1) process in continuous time. With r the linear
    response to a unit of z, the autocovariance at the lag l is

        2 k s^2 * integral of r(t) r(t + l) dt.
    """
    require(
        isinstance(shocks, Mapping) and bool(shocks),
        'shocks must map fields to their (standard deviation, decay), as in {"sigma": (0.01, 0.2)}',
    )
    shifts = np.array([0.0, *(real("a lag", lag, least=0) for lag in lags)])
    parts = []
    for field, pair in shocks.items():
        deviation, decay = listed(f"the shock to {field}", pair, 2)
        decay = real(f"the decay of {field}", decay, above=0)
        size = real(f"the standard deviation of {field}", deviation, least=0) * (2 * decay) ** 0.5
        require_shock(outcome.problem, shock := Shock(field, size, decay))
        names, *found = _covariances(outcome, shock, shifts)
        parts.append(found)
    covariances, errors = np.sum(parts, 0)
    variances = np.where(covariances[0] > errors[0], covariances[0], np.nan)
    columns = {"variance": (covariances[0], errors[0])}
    for lag, own, error in zip(shifts[1:], covariances[1:], errors[1:], strict=True):
        ratio = own / variances
        columns[f"autocorrelation@{lag:.12g}"] = ratio, (error + abs(ratio) * errors[0]) / variances
    return with_errors(columns, names, "statistic")


def _covariances(outcome: Outcome, shock: Shock, shifts: Array) -> tuple[list[str], Array, Array]:
    """Return the names of the columns, their autocovariances [shifts, columns], and the errors."""
    respond = solver_of(outcome.settings).impulse_response
    own, _ = respond(outcome, shock, None, True)
    places = np.arange(QUADRATURE_FACTOR * (len(own) - 1) + 1) / QUADRATURE_FACTOR
    times = np.interp(places, np.arange(len(own)), own)
    _, columns = respond(outcome, shock, (shifts[:, None] + times).ravel(), True)
    values, errors = np.reshape(list(columns.values()), (-1, 2, len(shifts), len(times))).transpose(
        1, 2, 0, 3
    )
    bounds = (abs(values[0]) + errors[0]) * (abs(values) + errors) - abs(values[0] * values)
    return (
        list(columns),
        integrate.simpson(values[0] * values, x=times),
        integrate.trapezoid(bounds, times),
    )
