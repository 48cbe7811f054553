"""The reported numbers of a solve, and whether they can be trusted."""

import math
from dataclasses import dataclass, field

from meanfield_cli.estimate.sampling import Estimate

# Errors below this are rounding, even beside a value of zero.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class ErrorParts:
    """What limits the value, in its units. They add up to about `value_error`.

    `cloud_size` is that of the extrapolation to a very large N.
    """

    time_step: float
    fit: float
    sampling: float
    cloud_size: float = 0.0


@dataclass
class Report:
    """`value_error` is how far `value` may be from the true one, all causes together.

    `value_ci95` covers sampling noise only. `residual` estimates (true value - value).
    `zero_scale` stands in for the size of a PDE's value that cannot be told from zero.
    `law_movement` is how far a game's last pass moved the law, in its standard deviations.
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
    zero_scale: float = 0.0
    traits: dict[str, bool | float] = field(default_factory=dict)
    device: str | None = None
    lower_bound: Estimate | None = None
    upper_bound: Estimate | None = None
    exploitability: Estimate | None = None
    law_movement: float | None = None

    @property
    def status(self) -> str:
        return "suspect" if self.warnings else "ok"

    @property
    def size(self) -> float:
        """What errors are relative to."""
        vanishes = abs(self.value) <= self.value_error
        return max(abs(self.value), self.zero_scale if vanishes else 0.0)

    def share(self, amount: float) -> str:
        return f"{100 * abs(amount) / max(self.size, 1e-300):.3g}%"

    def exceeds(self, amount: float, tolerance: float) -> bool:
        return not abs(amount) <= tolerance * self.size + NEGLIGIBLE
