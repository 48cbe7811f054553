"""This module defines `Solution`, the result of a solve, and `load`, which opens a stored one."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from meanfield_cli.analysis.evaluation import Evaluated, as_tensor
from meanfield_cli.analysis.paths import Paths, simulated
from meanfield_cli.analysis.sensitivities import sensitivity
from meanfield_cli.core.devices import threads
from meanfield_cli.core.values import flag, plain, ratio_of, require, whole
from meanfield_cli.errors import OutsideTrainedRange
from meanfield_cli.io.display.terminal import waiting
from meanfield_cli.io.sources.reads import FileRead
from meanfield_cli.model.fields import field_value
from meanfield_cli.model.resizing import finite
from meanfield_cli.model.shocks import Shock
from meanfield_cli.numerics.sampling import Estimate
from meanfield_cli.numerics.times import divided
from meanfield_cli.solvers import registry

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from meanfield_cli.analysis.tables import Sensitivities
    from meanfield_cli.io.display.figures.population import Population

# By default, paths of a stationary solution are reported at this many steps after their start.
STATIONARY_TIMES = 20


class Solution(Evaluated):
    """A solution evaluates, simulates, plots and saves a solved problem.

    `solve` and `load` return one.

    A cloud is one joint state of all N particles, each with d coordinates. Methods take a batch of
    clouds as a tensor, an array or a list of shape `[batch, N, d]`. You may leave out the last axis
    if d is 1, and the first axis for a single cloud. The result then lacks those axes too. A tensor
    gives a tensor, without a graph for autograd, and anything else gives a NumPy array.

    A time t must lie between the problem's `t0` and `T`. Between the solver's own times, the
    networks are interpolated linearly. A cloud unlike the training clouds gives the warning
    `OutsideTrainedRange`. A cloud of another size than N gives `OtherCloudSize`, and is refused
    unless the problem is a mean-field one and the network is symmetric.

    The methods for controls, paths, laws and moments need a `ControlProblem`.

    Attributes:
        problem: The solution's own copy of the problem.
        report: The `Report`, with the value, its estimated error and any warnings.
        settings: The `Settings` that gave the answer, including what the solver chose.
        asked: The `Settings` of the call to `solve`.
        model: The solver's representation of the answer. `model.times` lists its times.
    """

    # These are the data files that the model read during the solve. `save` copies them.
    _reads: tuple[FileRead, ...] = ()

    def __repr__(self) -> str:
        problem, report = self.problem, self.report
        lines = [
            f"{type(problem).__name__}, N = {problem.N}, d = {problem.d}: "
            f"{self.settings.scheme.name} on {self.settings.N_T} steps, {report.seconds:.1f} s",
            f"value   {report.value:.6g} +- {report.value_error:.1e}",
        ]
        if report.control_error is not None:
            lines.append(f"control +- {100 * report.control_error:.2g}%")
        if report.lower_bound and report.upper_bound:
            lines.append(f"bounds  {report.lower_bound.mean:.6g} to {report.upper_bound.mean:.6g}")
        if report.exploitability and self.settings.is_game:
            lines.append(f"exploitability {report.exploitability.mean:.1e}")
        lines += [f"{k} {v.mean:.6g} +- {v.ci95:.1e}" for k, v in report.observables.items()]
        lines.append(f"status  {report.status}")
        return "\n".join([*lines, *(f"warning {warning}" for warning in report.warnings)])

    @waiting("finding a best response")
    def exploitability(self, seed: int = 0) -> Estimate:
        """Estimate how much one particle could save by its best response to the others' control.

        It is zero at an exact Nash equilibrium. It can also be measured for a planner's control.
        Unless the scheme is `grid`, each call learns a best response afresh, which takes a few
        seconds.

        Args:
            seed: The seed of the random numbers.

        Returns:
            The saving as `mean`, and its uncertainty as `ci95`.
        """
        self._require_control()
        return registry.exploitability(self, seed)

    def simulate(self, paths: int = 1, seed: int = 0) -> Tensor:
        """Simulate clouds from the initial law under the solved control, and return their states.

        Use `paths` to get the controls and the costs too, or to choose the start and the times.

        Args:
            paths: The number of independent clouds.
            seed: The seed of the random numbers.

        Returns:
            A tensor `[time, paths, N, d]`, with a row for each of `model.times`. If N is infinite,
                a cloud has 10,000 particles.
        """
        found = self.paths(times=self.model.times, paths=paths, seed=seed)
        return torch.from_numpy(found.states).to(self.model.span(self.problem.t0))

    @waiting("simulating paths")
    def paths(
        self,
        cloud: Any = None,
        times: Iterable[float] | None = None,
        *,
        t: float | None = None,
        paths: int = 1,
        seed: int = 0,
    ) -> Paths:
        """Simulate the particles under the solved control, with their controls and costs.

        With `scheme=grid`, each particle moves independently in the population of the solved law,
        so a cloud may be a single particle.

        Args:
            cloud: The cloud to start from, or a batch of clouds. By default the paths start from
                the initial law.
            times: The times to report, none of which may be before `t`. The default is `t` and the
                solver's own later times. For a stationary solution it is 21 even times that span 1
                / discount.
            t: The starting time, by default `t0`. A later time needs a `cloud`.
            paths: The number of independent paths from each cloud.
            seed: The seed of the random numbers.

        Returns:
            The `Paths`, with `states` of shape `[time, path, N, d]`. Paths from the same cloud are
                adjacent.
        """
        self._require_control()
        start = self._time(self.problem.t0 if t is None else t)
        paths = whole("paths", paths)
        like, model, rng = self.model.span(start), self.model, self.model.stream(seed)
        if cloud is None:
            require(start == self.problem.t0, "a simulation from a later t needs a cloud")
            x = model.initial_clouds(finite(self.problem), rng, paths)
        else:
            x = self._as_batch(as_tensor(cloud).to(like))[0].repeat_interleave(paths, 0)
            self._check_size(x.shape[1])
            if message := model.simulation_warning(start, x):
                warnings.warn(message, OutsideTrainedRange, stacklevel=3)
        return simulated(self, x, start, self._times(times, start), rng)

    @waiting("simulating the law")
    def law(self, t: float | None = None, seed: int = 0) -> "DataFrame":
        """Return the law of one particle at the time t, as a table of weighted points.

        The law is not conditional on a common noise, so such a noise widens it.

        Args:
            t: The time, by default `t0`.
            seed: The seed of the simulation, where one is needed.

        Returns:
            A DataFrame with a row for each node of the grid, or for each simulated particle. Its
                columns are the coordinates, the probability `mass`, and the control.
        """
        from meanfield_cli.analysis.tables import laws

        self._require_control()
        return laws(self, [self._time(self.problem.t0 if t is None else t)], seed)[0]

    @waiting("simulating the moments")
    def moments(self, times: Iterable[float] | None = None, seed: int = 0) -> "DataFrame":
        """Return the means and standard deviations of one particle's state and control over time.

        A grid's moments are extrapolated from three meshes, so they differ a little from those of
        `law`, which uses the finest mesh alone. The other schemes find them by simulation.

        Args:
            times: The times to report, by default `model.times`.
            seed: The seed of the simulation, where one is needed.

        Returns:
            A DataFrame indexed by `t`. It has the columns `NAME_mean` and `NAME_std` for each
                coordinate and for the control, and a column for each price and observable under its
                own name. The error of each column is in `COLUMN_ci95`.
        """
        from meanfield_cli.analysis.tables import moments

        self._require_control()
        wanted = self.model.times if times is None else times
        return moments(self, self._times(wanted, self.problem.t0), seed)

    @waiting("computing sensitivities")
    def sensitivities(self, *fields: str, seed: int = 0) -> "Sensitivities":
        """Return the derivatives of the value with respect to numeric fields of the problem.

        Each is a central difference with common random numbers, or on one mesh. The schemes
        `global_policy` and `deep_bsde` have no sensitivities.

        Args:
            *fields: The names of the fields, such as `"sigma"` or `"T"`. An entry of a list is
                named as in `"x0[1]"`.
            seed: The seed of the random numbers.

        Returns:
            A pandas Series of the derivatives, indexed by field. Its attribute `ci95` is a Series
                of their errors.
        """
        from meanfield_cli.analysis.tables import Sensitivities

        require(bool(fields), 'name the fields, as in sensitivities("sigma")')
        for name in fields:
            field_value(self.problem, name)
        with threads(self.settings.threads or 1):
            return Sensitivities.of({name: sensitivity(self, name, seed) for name in fields})

    def impulse_response(
        self,
        field: str,
        size: float,
        decay: float | None = None,
        path: Callable[[float], float] | None = None,
        times: Iterable[float] | None = None,
        linear: bool = True,
    ) -> "DataFrame":
        """Return how a stationary solution on a grid responds to a surprise in one of its fields.

        The field moves by `size * exp(-decay * t)`, or by `size * path(t)`, and everybody learns
        of that at t = 0. The Jacobians are kept, so a further linear response takes little time.

        Args:
            field: The name of a numeric field of the problem, or of an entry such as `rates[0]`.
            size: The change of the field, in its own units.
            decay: The rate at which it fades, or 0 for a permanent change.
            path: A function of t, in place of `decay`. It may jump, and must settle to a constant.
            times: The times since the shock to report, by default the solver's own.
            linear: Whether to give the response of first order in `size`, or else the whole one.

        Returns:
            The columns of `moments()`, as changes from the stationary state, with their errors.
        """
        from meanfield_cli.analysis.responses import impulse_response

        shock = Shock(field, size, decay, path)
        return impulse_response(self, shock, _listed(times), flag("linear", linear))

    def fluctuations(
        self, shocks: Mapping[str, tuple[float, float]], lags: Iterable[float] = (1,)
    ) -> "DataFrame":
        """Return the variances and autocorrelations of the aggregates under small random shocks.

        They come from the linear responses, so they leave out any precaution against those shocks.

        Args:
            shocks: The standard deviation and the decay of each field that fluctuates. It follows
                an AR(1) process in continuous time, with the autocorrelation `exp(-decay * lag)`.
                The shocks are independent.
            lags: The lags of the autocorrelations, in the model's unit of time.

        Returns:
            A DataFrame with a row for each column of `moments()`. Its columns are `variance` and
                `autocorrelation@LAG`, each with its error in `COLUMN_ci95`.
        """
        from meanfield_cli.analysis.responses import fluctuations

        return fluctuations(self, shocks, _listed(lags) or [])

    def plot_response(
        self,
        response: "DataFrame",
        names: Sequence[str] | None = None,
        *,
        ax: "Axes | Sequence[Axes] | None" = None,
        path: Path | str | None = None,
    ) -> "Figure":
        """Plot a table from `impulse_response`, with a panel and a band of errors for each column.

        Args:
            response: That table.
            names: The columns to draw. By default they are the prices, the observables and the
                means that move.
            ax: Matplotlib axes for each panel. By default a new figure is made.
            path: A file that ends in `.png`, `.pdf` or `.svg`. The table is saved beside it as CSV.
        """
        from meanfield_cli.io.display.canvas import drawn
        from meanfield_cli.io.display.figures.population import Population
        from meanfield_cli.io.display.figures.responses import response_chart

        require(hasattr(response, "columns"), "plot_response takes a table from impulse_response")
        names = [names] if isinstance(names, str) else names
        return drawn(response_chart(Population(self), response, names), ax, path)

    def _times(self, times: Iterable[float] | None, start: float) -> list[float]:
        """Return the given times as a checked list, or the default times from `start` on.

        The defaults are the solver's own times. Where an infinite horizon has none after `start`,
        they are even times that span 1 / discount, or one unit of time without a discount.
        """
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

    @waiting("drawing")
    def plot(self) -> "Figure":
        """Return one Matplotlib figure that gives an overview of the solution.

        It holds the charts that a run saves in its folder, such as the law, the control and the
        gradient of the value, as far as the solution has them.
        """
        from meanfield_cli.io.display.plots import overview

        return overview(self)

    @waiting("drawing the policy")
    def plot_policy(
        self,
        times: Iterable[float] | None = None,
        *,
        name: str | None = None,
        along: str | None = None,
        ax: "Axes | None" = None,
        path: Path | str | None = None,
    ) -> "Figure":
        """Plot the control against one coordinate, with a curve for each time and regime.

        If the control depends on anything else, the curve is its conditional mean given that
        coordinate.

        Args:
            times: The times to draw. The default is three, at about 10%, 50% and 90% of the
                horizon, or one for a stationary solution. Along a regime, the default is a curve
                over all times for each of its values.
            name: The component of the control, such as `"control2"` or one of the problem's
                `controls`. The default is the first.
            along: The coordinate on the horizontal axis. The default is the first continuous one.
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            path: A file that ends in `.png`, `.pdf` or `.svg`, to save the figure in. The plotted
                data is saved beside it as CSV. Neither replaces a file of your own.

        Returns:
            The Matplotlib figure.
        """
        from meanfield_cli.io.display.canvas import Chart, drawn
        from meanfield_cli.io.display.figures.standard import policy_panel

        population = self._population(times)
        panel = policy_panel(population, None if times is None else population.times, name, along)
        return drawn(Chart.of(panel), ax, path)

    @waiting("drawing the law")
    def plot_law(
        self,
        name: str | None = None,
        times: Iterable[float] | None = None,
        *,
        ax: "Axes | None" = None,
        path: Path | str | None = None,
    ) -> "Figure":
        """Plot the density of one coordinate, as a heat map over time or as a curve at one time.

        A point mass is drawn apart from the density, and labelled with its probability. For a
        regime, the plot shows the share of each of its values.

        Args:
            name: The coordinate. The default is the first continuous one.
            times: The times to draw. By default they cover the horizon. A single time, or a
                stationary law, gives a curve.
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            path: A file that ends in `.png`, `.pdf` or `.svg`, to save the figure in. The plotted
                data is saved beside it as CSV. Neither replaces a file of your own.

        Returns:
            The Matplotlib figure.
        """
        from meanfield_cli.io.display.canvas import Chart, drawn
        from meanfield_cli.io.display.figures.law import draw_law

        population = self._population(times)
        return drawn(Chart.of(partial(draw_law, population, population.coordinate(name))), ax, path)

    @waiting("drawing the plane")
    def plot_plane(
        self,
        first: str | None = None,
        second: str | None = None,
        times: Iterable[float] | None = None,
        *,
        ax: "Axes | Sequence[Axes] | None" = None,
        path: Path | str | None = None,
    ) -> "Figure":
        """Plot the density in two coordinates, with a panel for each time and one colour scale.

        Arrows show the mean drift. A wall that holds mass is a thick line, labelled with that mass.

        Args:
            first: The coordinate on the horizontal axis. The default is the first continuous one.
            second: The coordinate on the vertical axis. The default is the next continuous one.
            times: The times to draw. The default is four between which the law moves about equally
                far, or one for a stationary law or a single `ax`.
            ax: The Matplotlib axes to draw on, one for each time. By default a new figure is made.
            path: A file that ends in `.png`, `.pdf` or `.svg`, to save the figure in. The plotted
                data is saved beside it as CSV. Neither replaces a file of your own.

        Returns:
            The Matplotlib figure.
        """
        from matplotlib.axes import Axes

        from meanfield_cli.io.display.canvas import drawn
        from meanfield_cli.io.display.figures.standard import plane_chart

        population = self._population(times)
        default = population.times_at([0.5]) if isinstance(ax, Axes) else None
        chart = plane_chart(
            population, first, second, default if times is None else population.times
        )
        return drawn(chart, ax, path)

    @waiting("drawing the frames")
    def animate(
        self,
        path: Path | str,
        first: str | None = None,
        second: str | None = None,
        times: Iterable[float] | None = None,
    ) -> Path:
        """Save the law over time as an animated GIF.

        It shows the plane of `plot_plane` if the particles move along two coordinates or more, and
        otherwise the density or the shares of `plot_law`.

        Args:
            path: A file that ends in `.gif`. It does not replace a file of your own.
            first: The coordinate on the horizontal axis. Without `second`, it is drawn alone.
            second: The coordinate on the vertical axis.
            times: The times of the frames. By default about 30 cover the horizon.

        Returns:
            The path of the file.
        """
        from meanfield_cli.io.display.figures.animation import animate

        file = Path(path).expanduser()
        animate(self._population(times), first, second, file, all_times=times is not None)
        return file

    @waiting("drawing the mean")
    def plot_mean(
        self,
        name: str | None = None,
        times: Iterable[float] | None = None,
        *,
        ax: "Axes | None" = None,
        path: Path | str | None = None,
    ) -> "Figure":
        """Plot the mean of a coordinate, of the control or of an observable over time.

        The band around a coordinate or the control is one standard deviation of its law. The band
        around an observable, a price or any other column of `moments` is its error. For a regime,
        the plot shows the share of each of its values. A stationary mean is a single dot.

        Args:
            name: What to plot. The default is the first continuous coordinate.
            times: The times to draw. By default they cover the horizon.
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            path: A file that ends in `.png`, `.pdf` or `.svg`, to save the figure in. The plotted
                data is saved beside it as CSV. Neither replaces a file of your own.

        Returns:
            The Matplotlib figure.
        """
        from meanfield_cli.io.display.canvas import Chart, drawn
        from meanfield_cli.io.display.figures.series import draw_mean, known_statistic

        population = self._population(times)

        def draw(axes: "Axes") -> "DataFrame":
            # Under a common noise `moments` takes long, and only its errors are not in the sample.
            is_sampled = not population.on_mesh and population.sampler.has_common_noise
            if is_sampled and name in (None, *population.kinds, *population.controls):
                moments = population.moments
            else:
                moments = self.moments(population.times, self.settings.seed)
            return draw_mean(population, moments, known_statistic(population, moments, name), axes)

        return drawn(Chart.of(draw), ax, path)

    def _population(self, times: Iterable[float] | None) -> "Population":
        """Return the population that a figure shows, at those times or else over the horizon."""
        from meanfield_cli.io.display.figures.population import Population

        self._require_control()
        start = self.problem.t0
        return Population(self, None if times is None else sorted(set(self._times(times, start))))

    @waiting("saving")
    def save(self, folder: Path | str) -> None:
        """Write the solution as a run folder, which `load` and the `mfsolve` command can open.

        The folder includes the source of the problem's class and the data files that it read. From
        a script or a notebook, only the class and what it uses are taken. The problem is then built
        again from that source and compared with the original. A save that fails leaves no run
        behind.

        Args:
            folder: A new folder, or one that holds none of the files of a run.

        Raises:
            InputError: The problem cannot be written as source, or differs when it is built again.
            StorageError: The folder is taken, or cannot be written.
        """
        from meanfield_cli.io.saving import save

        save(self, Path(folder).expanduser(), self._reads)


def _listed(numbers: Iterable[float] | None) -> list[float] | None:
    """Return one number or several as a list, and None as it is."""
    given = plain(numbers)
    return None if given is None else list(given) if isinstance(given, Iterable) else [given]


def load(run_dir: Path | str, device: str = "cpu") -> Solution:
    """Open a finished run, which the `mfsolve` command or `Solution.save` has written.

    Nothing is unpickled, but loading runs the model's source that the folder holds. Open only runs
    that you trust.

    Args:
        run_dir: The run's folder. For a sweep, name the folder of one of its jobs.
        device: The device on which to evaluate the solution, such as `"cuda"`.

    Returns:
        The solution, with the report of the stored run.

    Raises:
        StorageError: The folder is not a run, is damaged, or holds a run that did not finish.
        InputError: The run is a fitting test, or its problem cannot be built.
    """
    from meanfield_cli.io.loading import read_outcome

    return Solution(**vars(read_outcome(run_dir, device)))


def price_of_anarchy(game: Solution, planner: Solution) -> Estimate:
    """Return the players' mean cost in equilibrium, divided by the planner's optimal cost.

    Args:
        game: A solution with `goal="nash"`.
        planner: A solution of the same problem with `goal="optimum"`.

    Returns:
        The ratio as `mean`. Its `ci95` is the most that the errors of the two values can change it,
            and is infinite if the planner's cost may be zero.
    """
    require(
        game.settings.is_game and not planner.settings.is_game,
        'price_of_anarchy takes a solution with goal="nash", and then the planner\'s',
    )
    costs = [(each.report.value, each.report.value_error) for each in (game, planner)]
    return Estimate(*ratio_of(*costs))
