"""This module defines the numbers that a solve reports, and compares errors with tolerances."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from meanfield_cli.settings import OBSERVABLE_MARGIN

if TYPE_CHECKING:
    from meanfield_cli.numerics.sampling import Estimate

# Messages use these words for the fields of `ErrorParts`.
CAUSES = {
    "time_step": "the time step",
    "fit": "the fit",
    "sampling": "sampling noise",
    "cloud_size": "the extrapolation in 1/N",
    "mesh": "the mesh",
    "box": "the edge of the box",
    "fixed_point": "a fixed point that was not reached",
    "horizon": "a law that had not settled when the simulation ended",
    "prices": "a market that does not clear",
    "coefficients": "detail in the model's functions that the solver did not resolve",
    "search": "a better control or region that the solver did not reach",
}

# A distribution has settled if a pass moves it by at most this many of its standard deviations.
# The training clouds cover so small a move anyway.
SETTLED = 0.12

# Sampling noise is multiplied by this in the total error, because its interval comes from a few
# paths whose residuals have heavy tails.
NOISE_MARGIN = 1.25
# No margin raises an observable's tolerance above this.
LOOSEST_OBSERVABLE = 0.05
# A run is suspect if its control may be off by more than this share, however good its value is.
CONTROL_TOLERANCE = 0.1


def observable_tolerance(tolerance: float, margin: float = OBSERVABLE_MARGIN) -> float:
    """Return the relative error that an observable may have, if the value may have `tolerance`."""
    return max(min(margin * tolerance, LOOSEST_OBSERVABLE), tolerance)


def control_tolerance(tolerance: float) -> float:
    """Return the relative error that the control may have, if the value may have `tolerance`."""
    return max(CONTROL_TOLERANCE, tolerance)


@dataclass(frozen=True)
class ErrorParts:
    """This splits the value's error by cause, into parts whose total is about `value_error`.

        time_step     the discretisation in time
        fit           the error of the fitted networks
        sampling      the Monte Carlo noise
        cloud_size    the extrapolation in 1/N to a very large N
        mesh          a grid's discretisation in space and time
        box           the truncation of a grid's domain
        fixed_point   the remaining distance to a fixed point
        horizon       the finite length of a simulation that checks an infinite horizon
        prices        prices that clear their markets only approximately
        coefficients  differences between the model's functions and the solver's version of them
        search        what a distant control or region was found to save

    All are in the value's units. The last two come from verifying the answer after the solve.
    """

    time_step: float
    fit: float
    sampling: float
    cloud_size: float = 0.0
    mesh: float = 0.0
    box: float = 0.0
    fixed_point: float = 0.0
    horizon: float = 0.0
    prices: float = 0.0
    coefficients: float = 0.0
    search: float = 0.0

    @property
    def total(self) -> float:
        """Return sqrt(time_step^2 + (NOISE_MARGIN sampling)^2) plus the sum of the other parts.

        Those two are measured on the same paths, so they do not simply add. A NaN becomes infinity.
        """
        others = self.fit + self.cloud_size + self.mesh + self.box + self.fixed_point
        others += self.horizon + self.prices + self.coefficients + self.search
        total = others + math.hypot(self.time_step, NOISE_MARGIN * self.sampling)
        return total if math.isfinite(total) else math.inf


@dataclass
class Report:
    """This holds the value that a solve found, its estimated error, and the other diagnostics.

    A figure that does not apply to the solver or to the problem is None.

        value              v(t0, X_0), averaged over the initial distribution
        gradient           the mean entry of D_x v(t0, X_0)
        value_error        how far `value` may be from the true value, from all causes together
        error_parts        that error by cause
        control_error      the root mean square error of the control, as a share of its size
        value_ci95         the half-width of the 95% interval of the sampling noise alone
        zero_scale         the size that errors are relative to, if |value| is smaller
        raw_value          the value of the networks or of the finest mesh, before any correction
        correction         `value` minus `raw_value`
        residual           an estimate of the true value minus `value`, apart from the fit's error
        residual_rms       the root mean square of one path's summed residual
        bellman_residual   the root mean square of one particle's residual, per unit of time
        policy_cost        the simulated cost of the learned control
        optimality_gap     what a better control could still save
        exploitability     what one player gains by switching to a best response
        law_movement       how far a game's last pass moved the distribution, in standard deviations
        lower_bound        a lower bound on the price of a stopping problem
        upper_bound        an upper bound on that price
        limit              a grid's value for infinite N, if one was solved beside a DeepSet
        observables        the time averages of the prices and of the problem's own statistics
        observable_scales  the `zero_scale` of each observable
        searched           how far the run searched, for each question that no finite search settles
        warnings           the reasons to distrust the answer
        traits             the measured properties of the problem
        refinements        the number of rounds before the one that gave the answer
        detail             that round's level of detail, which sets the size of its networks
        seconds            the time that the solve took
        check_seconds      the part of that time spent on a separate simulation of `policy_cost`
        device             the device that the solve ran on
    """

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
    value_error: float = math.inf
    error_parts: ErrorParts | None = None
    raw_value: float | None = None
    optimality_gap: Estimate | None = None
    refinements: int = 0
    detail: int = 0
    zero_scale: float = 0.0
    traits: dict[str, bool | float] = field(default_factory=dict)
    device: str | None = None
    lower_bound: Estimate | None = None
    upper_bound: Estimate | None = None
    exploitability: Estimate | None = None
    law_movement: float | None = None
    limit: Estimate | None = None
    bellman_residual: float | None = None
    observables: dict[str, Estimate] = field(default_factory=dict)
    observable_scales: dict[str, float] = field(default_factory=dict)
    searched: dict[str, str] = field(default_factory=dict)
    control_error: float | None = None

    @property
    def status(self) -> str:
        """Return "suspect" if there is any warning, and otherwise "ok"."""
        return "suspect" if self.warnings else "ok"

    @property
    def size(self) -> float:
        """Return the magnitude that errors are relative to: |value|, or `zero_scale` if larger."""
        return max(abs(self.value), self.zero_scale)

    @property
    def settled(self) -> bool:
        """Return whether the distribution has stopped moving. It has if no movement is recorded."""
        return (self.law_movement or 0.0) <= SETTLED

    def control_excess(self, tolerance: float) -> float:
        """Return the control's error as a multiple of its `control_tolerance`."""
        return (self.control_error or 0.0) / control_tolerance(tolerance)

    def share(self, amount: float) -> str:
        """Format |amount| as a percentage of the value, or as a number if that is near zero."""
        relative = abs(self.value) > self.zero_scale
        return f"{100 * abs(amount / self.value):.3g}%" if relative else f"{abs(amount):.2g}"

    def exceeds(self, amount: float, tolerance: float) -> bool:
        """Return whether |amount| is greater than the relative `tolerance` allows, or is NaN."""
        return not abs(amount) <= tolerance * self.size

    def loose_observables(
        self, tolerance: float, margin: float = OBSERVABLE_MARGIN
    ) -> dict[str, float]:
        """Return, by name, the relative error of each observable that is too inaccurate.

        `tolerance` is that of the value. An observable is allowed
        `observable_tolerance(tolerance, margin)`.
        """
        allowed = observable_tolerance(tolerance, margin)
        loose = {}
        for name, found in self.observables.items():
            size = max(abs(found.mean), self.observable_scales.get(name, 0.0))
            if not found.ci95 <= allowed * size:
                loose[name] = found.ci95 / size if size else math.inf
        return loose

    def widened(self, cause: str, amount: float) -> Report:
        """Return the report with that much more error from one cause."""
        parts = self.error_parts or ErrorParts(0.0, 0.0, 0.0)
        parts = replace(parts, **{cause: getattr(parts, cause) + amount})
        return replace(self, value_error=self.value_error + amount, error_parts=parts)
