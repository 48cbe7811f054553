"""A solved problem, to be evaluated at any time and on any cloud."""

import math
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.analysis.paths import STEPS, Paths, simulated
from meanfield_cli.analysis.sensitivities import sensitivity
from meanfield_cli.approx.base import DIRECT_COST
from meanfield_cli.approx.snapshot import cloud_statistics
from meanfield_cli.approx.timeline import Timeline
from meanfield_cli.checks.knots import divided
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.devices import threads
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import plain, ratio_of, real, require, whole
from meanfield_cli.errors import InputError, OtherCloudSize, OutsideTrainedRange
from meanfield_cli.estimate.exploitability import measured_exploitability
from meanfield_cli.estimate.outcome import Outcome
from meanfield_cli.estimate.sampling import Estimate
from meanfield_cli.grid.particles import starting_clouds
from meanfield_cli.grid.solution import GridSolution
from meanfield_cli.model.fields import field_value
from meanfield_cli.model.resizing import SIMULATED_LIMIT, finite
from meanfield_cli.schemes.games.equilibrium import Equilibrium

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from meanfield_cli.analysis.tables import Sensitivities

STATISTICS = ("mean", "standard deviation", "smallest particle", "largest particle")
RANGE_SLACK = 0.1
STATIONARY_TIMES = 20


class Solution(Outcome):
    """Clouds may be tensors, arrays or lists: [batch, N, d], without d if it is 1, and without
    the batch for one cloud. Results have the same form, and are tensors only for a tensor.
    """

    def __repr__(self) -> str:
        problem, report = self.problem, self.report
        lines = [
            f"{type(problem).__name__}, N = {problem.N}, d = {problem.d}: "
            f"{self.settings.scheme.name} on {self.settings.N_T} steps, {report.seconds:.1f} s",
            f"value   {report.value:.6g} +- {report.value_error:.1e}",
            f"status  {report.status}",
        ]
        lines[2:2] = [f"{k} {v.mean:.6g} +- {v.ci95:.1e}" for k, v in report.observables.items()]
        if report.exploitability and self.settings.is_game:
            lines.insert(2, f"exploitability {report.exploitability.mean:.1e}")
        if report.lower_bound and report.upper_bound:
            lines.insert(
                2, f"bounds  {report.lower_bound.mean:.6g} to {report.upper_bound.mean:.6g}"
            )
        return "\n".join([*lines, *(f"warning {warning}" for warning in report.warnings)])

    def value(self, t: float, clouds: Any) -> Any:
        """v(t, x), one number a cloud."""
        return self._evaluate(self.model.value, t, clouds)

    def gradient(self, t: float, clouds: Any) -> Any:
        """z = D_x v."""
        return self._evaluate(self.model.gradient, t, clouds)

    def lions_derivative(self, t: float, clouds: Any) -> Any:
        """The derivative in the law, at each particle: z times the size of the cloud."""
        return self._evaluate(lambda t, x: x.shape[1] * self.model.gradient(t, x), t, clouds)

    def hessian_diagonal(self, t: float, clouds: Any) -> Any:
        """Each particle's d x d block of D2v, from the time step that holds t."""
        return self._evaluate(self.model.hessian_diagonal, t, clouds)

    def control(self, t: float, clouds: Any) -> Any:
        """The optimal feedback, or that of the equilibrium: [batch, N, control_size]."""
        self._require_control()
        return self._evaluate(lambda t, x: self.model.action(t, x).control, t, clouds)

    def player_value(self, t: float, clouds: Any) -> Any:
        """In a game, each player's own cost from t on, [batch, N]. `value` is their mean."""
        return self._evaluate(self._equilibrium().player_values, t, clouds)

    def player_gradient(self, t: float, clouds: Any) -> Any:
        """In a game, the derivative of each player's value in their own state."""
        return self._evaluate(self._equilibrium().player_gradients, t, clouds)

    def _equilibrium(self) -> Equilibrium | GridSolution:
        require(self.settings.is_game, 'only goal="nash" gives each player a value')
        assert isinstance(self.model, Equilibrium | GridSolution)
        return self.model

    def exploitability(self, seed: int = 0) -> Estimate:
        """What one particle would gain by its best reply to the others' learned control.

        It serves a planner's control too. Without a grid it is measured afresh, in a few seconds.
        """
        self._require_control()
        if isinstance(self.model, GridSolution):
            return self.report.exploitability or Estimate(math.nan, math.inf)
        return measured_exploitability(self, seed)

    def simulate(self, paths: int = 1, seed: int = 0) -> Tensor:
        """Clouds under the learned control, at each of `model.times`: [time, paths, N, d].

        For N infinite a cloud has 10,000 particles.
        """
        if isinstance(self.model, GridSolution):
            found = self.paths(times=self.model.times, paths=paths, seed=seed)
            return torch.from_numpy(found.states)
        return super().simulate(paths, seed)

    def paths(
        self,
        cloud: Any = None,
        times: Iterable[float] | None = None,
        *,
        t: float | None = None,
        paths: int = 1,
        seed: int = 0,
    ) -> Paths:
        """Times, states, controls and costs of so many `paths` from each cloud, which stands at t.

        Without a `cloud` they start from the initial law. On a grid each particle moves alone among
        the solved law, so a cloud may be a single particle.
        """
        self._require_control()
        start, paths = self._time(self.problem.t0 if t is None else t), whole("paths", paths)
        like, model = self.model.span(start), self.model
        rng = Rng(seed, like.device, like.dtype)
        if cloud is None:
            require(start == self.problem.t0, "a simulation from a later t needs a cloud")
            if isinstance(model, GridSolution):
                x = starting_clouds(model, paths, SIMULATED_LIMIT, rng)
            else:
                x = finite(self.problem).sample_initial(rng, paths)
        else:
            x = self._as_batch(_as_tensor(cloud).to(like))[0].repeat_interleave(paths, 0)
            self._check_size(x.shape[1])
            if not isinstance(model, GridSolution):
                _warn_if_outside(x, like, start)
        return simulated(self, x, start, self._times(times, start), rng)

    def law(self, t: float | None = None, seed: int = 0) -> "DataFrame":
        """One particle's law at t, or at the start: the coordinates, their `mass`, and the control.

        A row is a node of the grid, or a simulated particle.
        """
        from meanfield_cli.analysis.tables import laws

        self._require_control()
        return laws(self, [self._time(self.problem.t0 if t is None else t)], seed)[0]

    def moments(self, times: Iterable[float] | None = None, seed: int = 0) -> "DataFrame":
        """Indexed by t: `NAME_mean` and `NAME_std` for each coordinate and for the control, and
        each price and observable under its own name. Simulated columns have a `_ci95` beside them.
        """
        from meanfield_cli.analysis.tables import moments

        self._require_control()
        wanted = self.model.times if times is None else times
        return moments(self, self._times(wanted, self.problem.t0), seed)

    def sensitivities(self, *fields: str, seed: int = 0) -> "Sensitivities":
        """The value's derivative in each of those numeric fields, as a Series whose `ci95` holds
        their errors. An entry of a list is named as in `"x0[1]"`.
        """
        from meanfield_cli.analysis.tables import Sensitivities

        require(bool(fields), 'name the fields, as in sensitivities("sigma")')
        for name in fields:
            field_value(self.problem, name)
        with threads(self.settings.threads or 1):
            return Sensitivities.of({name: sensitivity(self, name, seed) for name in fields})

    def _times(self, times: Iterable[float] | None, start: float) -> list[float]:
        """By default the solver's own, or for a stationary law some within 1 / discount."""
        if times is None:
            own = [t for t in self.model.times if t > start]
            if own or math.inf > self.problem.T:
                return [start, *own]
            horizon = 1 / (getattr(self.problem, "discount", 0) or 1)
            return divided([start, start + horizon], [STATIONARY_TIMES])
        given = plain(times)
        found = [self._time(t) for t in (given if isinstance(given, Iterable) else [given])]
        require(bool(found) and min(found) >= start, f"times must list some from t = {start:g} on")
        return found

    def _time(self, t: float) -> float:
        if t == math.inf == self.problem.T:
            return self.model.times[-1]
        return self.problem.nearest_date(real("t", t, least=self.problem.t0, most=self.problem.T))

    def stops(self, t: float, clouds: Any) -> Any:
        """Whether to stop at t, one answer a cloud. It is never so between exercise dates."""
        require(self.problem.has_stopping, "this problem has no exercise_dates")
        assert isinstance(self.model, Timeline)
        return self._evaluate(self.model.stops, t, clouds)

    def plot(self) -> "Figure":
        """The law, the control and the gradient, as one Matplotlib figure."""
        from meanfield_cli.io.display.plots import overview

        return overview(self)

    def plot_policy(
        self,
        times: Iterable[float] | None = None,
        *,
        name: str | None = None,
        along: str | None = None,
        ax: "Axes | None" = None,
        path: Path | str | None = None,
    ) -> "Figure":
        """The control `name` against the coordinate `along`, with a curve for each time.

        A `path` that ends in .png, .pdf or .svg gets the figure, with its data beside it as CSV.
        """
        from meanfield_cli.io.display import canvas, charts

        self._require_control()
        own = self.model.times
        usual = sorted({own[round(share * (len(own) - 1))] for share in (0.1, 0.5, 0.9)})
        wanted = self._times(usual if times is None else times, self.problem.t0)
        return canvas.drawn(partial(charts.draw_policy, self, wanted, name, along), ax, path)

    def plot_law(
        self,
        name: str | None = None,
        times: Iterable[float] | None = None,
        *,
        ax: "Axes | None" = None,
        path: Path | str | None = None,
    ) -> "Figure":
        """The law of that coordinate over time, as a heat map."""
        from meanfield_cli.io.display import canvas, charts

        return canvas.drawn(partial(charts.draw_law, self, self._drawn(times), name), ax, path)

    def plot_mean(
        self,
        name: str | None = None,
        times: Iterable[float] | None = None,
        *,
        ax: "Axes | None" = None,
        path: Path | str | None = None,
    ) -> "Figure":
        """The mean of a coordinate or of the control over time, with a band of one standard
        deviation; or an observable, with its interval.
        """
        from meanfield_cli.io.display import canvas, charts

        return canvas.drawn(partial(charts.draw_mean, self, self._drawn(times), name), ax, path)

    def _drawn(self, times: Iterable[float] | None) -> list[float]:
        """A DeepSet's own times are too few for a smooth picture."""
        self._require_control()
        if times is None and not isinstance(self.model, GridSolution):
            times = self.problem.probing_times(STEPS // 2 + 1)
        return sorted(set(self._times(times, self.problem.t0)))

    def save(self, folder: Path | str) -> None:
        """Write a run folder, with the source of the problem's class, for `load` and `mfsolve`."""
        from meanfield_cli.io.saving import save

        save(self, Path(folder).expanduser())

    def _evaluate(self, function: Callable[[float, Tensor], Tensor], t: float, clouds: Any) -> Any:
        t = self._time(t)
        span = self.model.span(t)
        given = _as_tensor(clouds)
        x, single = self._as_batch(given.to(span))
        self._check_size(x.shape[1])
        if not isinstance(self.model, GridSolution):
            _warn_if_outside(x, span, t)
        elif remote := self.model.remoteness(t, x):
            message = f"a grid's answer holds along its own law only, and at t = {t:g} {remote}"
            warnings.warn(message, OutsideTrainedRange, stacklevel=3)
        (result,) = in_chunks(lambda part: [function(t, part)], x, cost=DIRECT_COST)
        if given.ndim + single < 3 and result.shape[2:].numel() == 1:
            result = result.reshape(result.shape[:2])
        result = result[0] if single else result
        if isinstance(clouds, Tensor):
            real_valued = clouds.is_floating_point() and result.is_floating_point()
            return result.to(clouds.device, clouds.dtype if real_valued else None)
        return result.cpu().numpy()[()]

    def _as_batch(self, x: Tensor) -> tuple[Tensor, bool]:
        N, d = self.problem.N, self.problem.d
        column = x.ndim == 2 and x.shape[1] == d and (d > 1 or N > 1)
        if column or (x.ndim == 1 and d == 1):
            return x.reshape(1, -1, d), True
        batch = x[..., None] if x.ndim == 2 and d == 1 else x
        require(
            batch.ndim == 3 and batch.shape[2] == d,
            f"clouds must have the shape [batch, N, {d}], not {list(x.shape)}",
        )
        return batch, False

    def _check_size(self, size: int) -> None:
        N = self.problem.N
        if size == N or math.isinf(N):
            return
        flexible = self.problem.mean_field and self.settings.net.kind.symmetric
        require(flexible, f"this solution takes clouds of N = {N} particles, not {size}")
        warnings.warn(
            f"a cloud of {size} particles is taken as an empirical law; training had N = {N}",
            OtherCloudSize,
            stacklevel=4,
        )


def load(run_dir: Path | str, device: str = "cpu") -> Solution:
    """Open a finished run. This runs the model's source that the folder holds."""
    from meanfield_cli.io.loading import read_outcome

    return Solution(**vars(read_outcome(run_dir, device)))


def _as_tensor(clouds: Any) -> Tensor:
    try:
        x = (
            clouds.detach()
            if isinstance(clouds, Tensor)
            else torch.from_numpy(np.array(clouds, float))
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"clouds must be numbers in a regular array: {error}") from error
    require(x.numel() > 0, "there are no particles to evaluate")
    require(bool(x.isfinite().all()), "clouds must hold finite numbers")
    return x


def _warn_if_outside(x: Tensor, span: Tensor, t: float) -> None:
    statistics, (low, high) = cloud_statistics(x), span.clone()
    # Extremes only have to stay inside the range of all the particles seen.
    low[3], high[2] = low[2], high[3]
    slack = RANGE_SLACK * (high - low) + 1e-6 * high.abs()
    outside = (statistics < low - slack) | (statistics > high + slack)
    if outside.any():
        cloud, which, axis = outside.nonzero()[0].tolist()
        warnings.warn(
            f"{int(outside.any((1, 2)).sum())} of {len(x)} clouds lie outside the trained range at "
            f"t = {t:g}: cloud {cloud + 1} has {STATISTICS[which]} "
            f"{statistics[cloud, which, axis]:.4g}, and training saw {low[which, axis]:.4g} to "
            f"{high[which, axis]:.4g}. Train on a wider law (problem.std0, or explore=mixture)",
            OutsideTrainedRange,
            stacklevel=4,
        )


def price_of_anarchy(game: Solution, planner: Solution) -> Estimate:
    """The players' mean cost over the planner's, and the most that their errors can change it."""
    require(
        game.settings.is_game and not planner.settings.is_game,
        'price_of_anarchy takes a solution with goal="nash", and then the planner\'s',
    )
    costs = [(each.report.value, each.report.value_error) for each in (game, planner)]
    return Estimate(*ratio_of(*costs))
