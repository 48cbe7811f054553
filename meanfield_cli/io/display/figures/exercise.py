"""This module draws the stopping rule of an optimal stopping problem."""

from itertools import chain

import pandas as pd
import torch
from matplotlib.axes import Axes

from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.solvers.outcome import Outcome

# The most paths to simulate, a budget for the particles in all of them, and the most paths to plot.
PATHS, PARTICLES, SHOWN = 2000, 200_000, 300


@torch.no_grad()
def draw_exercise(solution: Outcome, axes: list[Axes]) -> pd.DataFrame:
    """Draw the exercise region and the law of the stopping time, on two axes.

    Paths are simulated from the initial law without stopping. The first panel plots their payoffs
    against time, coloured by whether the rule would stop there. The second shows the share of the
    paths that first stop at each time, and its title gives the share that never stop. The
    result is the table of those shares.
    """
    problem, model, (region, law) = solution.problem, solution.model, axes
    like, times = model.span(problem.t0), model.times
    rng = Rng("exercise", like.device, like.dtype)
    dynamics = Dynamics.of(problem, rng)
    start = problem.sample_initial(rng, max(min(PATHS, PARTICLES // problem.N), 20))
    going, shares, points = start.new_ones(len(start), dtype=torch.bool), {}, []
    ends = (step.end for step in dynamics.rollout(times, start, dynamics.free(rng)))
    for t, x in zip(times, chain([start], ends), strict=True):
        if problem.may_stop(t):
            stops, payoff = model.stops(t, x), problem.stopping_payoff(t, x)
            shares[t], going = float((stops & going).sum()) / len(x), going & ~stops
            points.append(torch.stack([torch.full_like(payoff, t), payoff, stops])[:, :SHOWN])
    when, payoff, stops = torch.cat(points, 1).cpu()
    for chosen, colour, label in ((stops == 0, "C0", "go on"), (stops == 1, "C3", "stop")):
        shown = when[chosen].tolist(), payoff[chosen].tolist()
        region.plot(*shown, ".", color=colour, markersize=2.5, alpha=0.5, label=label)
    region.set(xlabel="time", ylabel="payoff", title="exercise region")
    region.legend(fontsize="small", markerscale=3)
    law.bar(list(shares), list(shares.values()), 0.8 * problem.horizon / len(shares))
    never = 1 - sum(shares.values())
    law.set(xlabel="time", ylabel="probability", title=f"stopping time; never: {never:.0%}")
    return pd.DataFrame({"t": list(shares), "probability": list(shares.values())})
