"""Write the table of what solves what into docs/choosing.md, by asking each solver.

python benchmarks/solver_table.py
"""

import re
from dataclasses import replace
from pathlib import Path

from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.kinds import SCHEMES
from meanfield_cli.solvers.registry import refusals, scheme_for, solver_named

PAGE = Path(__file__).parents[1] / "docs" / "choosing.md"
TABLE = re.compile(r"^\| kind of model .*?\n\n", re.MULTILINE | re.DOTALL)
EXAMPLES = {
    "semilinear PDE": "problem=hjb",
    "optimal stopping": "problem=basket problem.exercise_dates=9",
    "planner, N particles": "problem=systemic",
    "planner who controls the volatility": "problem=mean_variance",
    "planner, N = ∞": "problem=price_impact N=inf",
    "game of N players": "problem=systemic goal=nash N=10",
    "mean-field game": "problem=price_impact goal=nash N=inf",
    "walls or regimes, N particles": "problem=epidemic N=100",
    "walls or regimes, N = ∞": "problem=epidemic",
    "market-clearing price": "problem=huggett",
    "jumps, births and deaths": "problem=life_cycle",
    "impulses": "problem=menu_cost",
    "aggregate shocks, T = ∞": "problem=krusell_smith",
}


def row(kind, overrides):
    """Return the cells for one example: which schemes take it, and which one `auto` chooses."""
    job = make_plan(overrides.split()).jobs[0]
    problem, goal = job.problem, job.settings.goal
    marks = {
        scheme: "" if refusals(solver_named(scheme, goal), problem, goal) else "yes"
        for scheme in SCHEMES
    }
    automatic = replace(job.settings, scheme=replace(job.settings.scheme, name="auto"))
    marks[scheme_for(problem, replace(automatic, accuracy=1e-3))] = "**auto**"
    return [kind, f"`{overrides}`", *marks.values()]


def page():
    """Return the text of the page, with its table brought up to date."""
    heading = ["kind of model", "example", *(f"`{scheme}`" for scheme in SCHEMES)]
    rows = [heading, ["---"] * len(heading), *(row(*each) for each in EXAMPLES.items())]
    table = "".join(f"| {' | '.join(cells)} |\n" for cells in rows)
    return TABLE.sub(f"{table}\n", PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
