"""This script draws the pictures of the built-in problems that the manual shows.

    python benchmarks/gallery.py [PROBLEM ...] [--folder FOLDER]

The pages in docs/problems/ say what is drawn. A link to `figures/PROBLEM_CHART.png` stands for one
of the standard charts of a run, such as `law` or `control`, and `PROBLEM_CHART2.png` for its second
panel alone. Each problem is solved with its defaults, and its run is kept in `--folder`.
"""

import argparse
import re
from pathlib import Path

from meanfield_cli import load
from meanfield_cli.cli.config.catalogue import builtin_choices
from meanfield_cli.cli.main import main
from meanfield_cli.io.display.canvas import new_figure, rendered
from meanfield_cli.io.display.figures.population import Population
from meanfield_cli.io.display.figures.standard import standard_charts

DOCS = Path(__file__).parents[1] / "docs"
DPI = 90


def wanted_pictures():
    """Return by problem the pictures that the pages link to, as (file, chart, panel or "")."""
    text = "".join(page.read_text() for page in (DOCS / "problems").glob("*.md"))
    found = {}
    for file, problem, chart, panel in re.findall(r"figures/((\w+)_([a-z]+)(\d*)\.png)", text):
        if problem in builtin_choices("problem"):
            found.setdefault(problem, set()).add((file, chart, panel))
    return found


def draw(chart, panel, path):
    """Save the chart, or only its panel of that number."""
    figure, axes = new_figure(chart.panels)
    if panel:
        figure, (axes[int(panel) - 1],) = new_figure(1)
    chart.draw(axes)
    path.write_bytes(rendered(figure, "png", DPI))


if __name__ == "__main__":
    pictures, parser = wanted_pictures(), argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", help="default: all that have a picture")
    parser.add_argument("--folder", type=Path, default=Path("outputs/gallery"))
    asked = parser.parse_args()
    if unknown := set(asked.problems) - set(pictures):
        parser.error(f"no page links to a picture of {', '.join(sorted(unknown))}")
    for problem in asked.problems or sorted(pictures):
        run = asked.folder / problem
        words = [f"problem={problem}", "tracking=none", "plots=false", f"hydra.run.dir={run}"]
        if not run.exists() and main(words):
            raise SystemExit(f"{problem} could not be solved")
        charts = standard_charts(Population(load(run)))
        for file, chart, panel in sorted(pictures[problem]):
            draw(charts[chart], panel, DOCS / "figures" / file)
            print(f"docs/figures/{file}")
