"""The reported numbers of a solve, and whether they can be trusted."""

import math
from dataclasses import dataclass, field, replace

from meanfield_cli.numerics.sampling import Estimate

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

# A move of the law, in its own standard deviations, that the training clouds cover anyway.
SETTLED = 0.12

# Intervals come from a few paths, whose residuals have heavy tails.
NOISE_MARGIN = 1.25
# An observable may be off by this many times the tolerance of the value, because the value is only
# of second order in the error of the control. It is not given more than this share for that reason.
OBSERVABLE_MARGIN, LOOSEST_OBSERVABLE = 10, 0.05


def observable_tolerance(tolerance: float) -> float:
    """Return the relative error that an observable may have, if the value may have `tolerance`."""
    return max(min(OBSERVABLE_MARGIN * tolerance, LOOSEST_OBSERVABLE), tolerance)


@dataclass(frozen=True)
class ErrorParts:
    """The causes of the value's error, in its units. They add up to about `value_error`.

    `cloud_size` is the error of the extrapolation to a very large N. A grid has errors from its
    `mesh` in space and time, from the edge of its `box`, from the `fixed_point` that it nearly
    found, and from `prices` that nearly clear their markets. Without an end, a DeepSet's check
    stops at some `horizon`. The last two come from verifying the answer: `coefficients` is the
    effect of any difference between the model's own functions and what the solver used of them,
    and `search` is what a distant control or region was found to save.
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
        """sqrt(time_step^2 + (1.25 sampling)^2), plus the others. Those two are measured on the
        same paths, so they do not simply add.
        """
        others = self.fit + self.cloud_size + self.mesh + self.box + self.fixed_point
        others += self.horizon + self.prices + self.coefficients + self.search
        total = others + math.hypot(self.time_step, NOISE_MARGIN * self.sampling)
        return total if math.isfinite(total) else math.inf


@dataclass
class Report:
    """`value_error` is how far `value` may be from the true one, all causes together.

    `value_ci95` covers sampling noise only. `residual` estimates (true value - value).
    Errors are relative to `zero_scale` where the value is nearer to zero than that.
    `law_movement` is how far a game's last pass moved the law, in its standard deviations.
    `limit` is a grid's value for N infinite, beside a DeepSet's.
    `bellman_residual` is the root mean square of one particle's, as a cost for each unit of time.
    `observables` are the means over time of the prices and of the problem's own statistics.
    `observable_scales` holds the `zero_scale` of each of those.
    `detail` is the networks' level of detail.
    `searched` says, for each question that no finite search can settle, how far this run's went.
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

    @property
    def status(self) -> str:
        return "suspect" if self.warnings else "ok"

    @property
    def size(self) -> float:
        """What errors are relative to."""
        return max(abs(self.value), self.zero_scale)

    @property
    def settled(self) -> bool:
        return (self.law_movement or 0.0) <= SETTLED

    def share(self, amount: float) -> str:
        """In percent of the value, unless that is near zero."""
        relative = abs(self.value) > self.zero_scale
        return f"{100 * abs(amount / self.value):.3g}%" if relative else f"{abs(amount):.2g}"

    def exceeds(self, amount: float, tolerance: float) -> bool:
        return not abs(amount) <= tolerance * self.size

    def loose_observables(self, tolerance: float) -> dict[str, float]:
        """Return the relative error of each observable that misses the `tolerance` by far."""
        allowed = observable_tolerance(tolerance)
        loose = {}
        for name, found in self.observables.items():
            size = max(abs(found.mean), self.observable_scales.get(name, 0.0))
            if not found.ci95 <= allowed * size:
                loose[name] = found.ci95 / size if size else math.inf
        return loose

    def widened(self, cause: str, amount: float) -> "Report":
        """Return the report with that much more error from one cause."""
        parts = self.error_parts or ErrorParts(0.0, 0.0, 0.0)
        parts = replace(parts, **{cause: getattr(parts, cause) + amount})
        return replace(self, value_error=self.value_error + amount, error_parts=parts)
