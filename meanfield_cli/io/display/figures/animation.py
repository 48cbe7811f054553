"""This module saves the law of a solution over time as an animated GIF."""

import io
from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from PIL import Image

from meanfield_cli.core.values import require
from meanfield_cli.io.display.canvas import SCREEN_DPI, new_figure
from meanfield_cli.io.display.figures import law
from meanfield_cli.io.display.figures.plane import Plane, plane_coordinates
from meanfield_cli.io.display.figures.population import Population
from meanfield_cli.io.outputs import require_free, write_output

# By default an animation has this many frames, at even times.
FRAMES = 31
# Each frame lasts this many milliseconds, and the last one this many.
FRAME_DURATION, LAST_DURATION = 130, 1200


def animate(
    population: Population, first: str | None, second: str | None, path: Path, all_times: bool
) -> None:
    """Write the animation of the law to `path`, with the same axes and scales in every frame.

    It shows the plane of two coordinates, unless only `first` is given or the particles move along
    fewer than two. There is a frame for each of the population's times if `all_times` is true.
    """
    require(path.suffix.lower() == ".gif", f"{path} must end in .gif")
    require(not population.is_stationary, "a stationary law does not move: use plot_law")
    require(len(population.times) > 1, "an animation needs at least two times")
    require_free(path)
    evenly = (n / (FRAMES - 1) for n in range(FRAMES))
    times = population.times if all_times else population.times_at(evenly)
    figure, (ax,) = new_figure(1)
    figure.set_dpi(SCREEN_DPI)
    draw, frames = _frame_drawer(population, first, second, times, ax), []
    for t in [times[-1], *times]:
        ax.clear()
        draw(t)
        ax.set_title("")
        figure.suptitle(f"t = {t:.3g}", fontsize="medium")
        content = io.BytesIO()
        figure.savefig(content, format="rgba", dpi=SCREEN_DPI)
        # The last time usually has the longest legend. It is drawn first to settle the layout, so
        # that the axes do not jump between the frames.
        figure.set_layout_engine("none")
        size = figure.canvas.get_width_height()
        frames.append(Image.frombytes("RGBA", size, content.getvalue()).convert("RGB"))
    del frames[0]
    content, durations = io.BytesIO(), [FRAME_DURATION] * (len(frames) - 1) + [LAST_DURATION]
    frames[0].save(
        content, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    write_output(path, content.getvalue())


def _frame_drawer(
    population: Population, first: str | None, second: str | None, times: list[float], ax: Axes
) -> Callable[[float], None]:
    """Return a function that draws the law at one of the `times` on the empty axes."""
    if second or (first is None and len(population.moving) > 1):
        plane = Plane(population, plane_coordinates(population, first, second), times)

        def draw_plane(t: float) -> None:
            plane.draw_frame(t, ax)
            plane.add_colour_bar(ax)

        return draw_plane
    name, names = population.coordinate(first), population.own_groups
    if population.is_discrete(name):
        shares = law.shares_of(population, name, times)

        def draw_bars(t: float) -> None:
            law.draw_share_bars(population, name, shares.loc[t], ax)
            ax.set_ylim(0, 1.1 * shares.to_numpy().max())

        return draw_bars
    found, view = law.marginals_of(population, times, name, names)
    # A law that starts from nearly a point would otherwise flatten all the later frames.
    top = law.top_of(
        {key: each for key, each in found.items() if key[0] >= times[len(times) // 10]}
    )

    def draw_curves(t: float) -> None:
        now = {key: each for key, each in found.items() if key[0] == t}
        law.draw_marginals(population, now, name, names, view, top, ax)

    return draw_curves
