"""A solved problem, and all that can be asked of it."""

import math
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from meanfield_cli.analysis.evaluation import Evaluated, as_tensor
from meanfield_cli.analysis.paths import Paths, simulated
from meanfield_cli.analysis.sensitivities import sensitivity
from meanfield_cli.core.devices import threads
from meanfield_cli.core.values import plain, ratio_of, require, whole
from meanfield_cli.errors import OutsideTrainedRange
from meanfield_cli.io.sources.reads import FileRead
from meanfield_cli.model.fields import field_value
from meanfield_cli.model.resizing import finite
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers import registry

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from meanfield_cli.analysis.tables import Sensitivities

STATIONARY_TIMES = 20
# A simulated law is drawn at this many times.
DRAWN_TIMES = 21


class Solution(Evaluated):
    """Clouds may be tensors, arrays or lists: [batch, N, d], without d if it is 1, and without
    the batch for one cloud. Results have the same form, and are tensors only for a tensor.
    """

    # The data files that the model read during the solve, which `save` keeps.
    _reads: tuple[FileRead, ...] = ()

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

    def exploitability(self, seed: int = 0) -> Estimate:
        """What one particle would gain by its best reply to the others' learned control.

        It serves a planner's control too. Without a grid it is measured afresh, in a few seconds.
        """
        self._require_control()
        return registry.exploitability(self, seed)

    def simulate(self, paths: int = 1, seed: int = 0) -> Tensor:
        """Clouds under the learned control, at each of `model.times`: [time, paths, N, d].

        For N infinite a cloud has 10,000 particles.
        """
        found = self.paths(times=self.model.times, paths=paths, seed=seed)
        return torch.from_numpy(found.states).to(self.model.span(self.problem.t0))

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
        like, model, rng = self.model.span(start), self.model, self.model.stream(seed)
        if cloud is None:
            require(start == self.problem.t0, "a simulation from a later t needs a cloud")
            x = model.initial_clouds(finite(self.problem), rng, paths)
        else:
            x = self._as_batch(as_tensor(cloud).to(like))[0].repeat_interleave(paths, 0)
            self._check_size(x.shape[1])
            if message := model.simulation_warning(start, x):
                warnings.warn(message, OutsideTrainedRange, stacklevel=2)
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
        each price and observable under its own name. Each column has a `_ci95` beside it.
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
        own = self.problem.probing_times(11) if math.inf > self.problem.T else self.model.times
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
        """The law of that coordinate over time, as a heat map; or at one time, as a curve."""
        from meanfield_cli.io.display import canvas, charts

        wanted = self._drawn(
            self.model.times if times is None and len(self.model.times) == 1 else times
        )
        return canvas.drawn(partial(charts.draw_law, self, wanted, name), ax, path)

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
        if times is None and not self.model.law_on_mesh and math.inf > self.problem.T:
            times = self.problem.probing_times(DRAWN_TIMES)
        return sorted(set(self._times(times, self.problem.t0)))

    def save(self, folder: Path | str) -> None:
        """Write a run folder, with the source of the problem's class, for `load` and `mfsolve`."""
        from meanfield_cli.io.saving import save

        save(self, Path(folder).expanduser(), self._reads)


def load(run_dir: Path | str, device: str = "cpu") -> Solution:
    """Open a finished run. This runs the model's source that the folder holds."""
    from meanfield_cli.io.loading import read_outcome

    return Solution(**vars(read_outcome(run_dir, device)))


def price_of_anarchy(game: Solution, planner: Solution) -> Estimate:
    """The players' mean cost over the planner's, and the most that their errors can change it."""
    require(
        game.settings.is_game and not planner.settings.is_game,
        'price_of_anarchy takes a solution with goal="nash", and then the planner\'s',
    )
    costs = [(each.report.value, each.report.value_error) for each in (game, planner)]
    return Estimate(*ratio_of(*costs))
