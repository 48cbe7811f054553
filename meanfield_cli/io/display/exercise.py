"""The picture of a stopping rule."""

from itertools import chain

import torch
from matplotlib.axes import Axes

from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.simulation.step import Dynamics
from meanfield_cli.solvers.outcome import Outcome

PATHS, PARTICLES, SHOWN = 2000, 200_000, 300


@torch.no_grad()
def draw_exercise(solution: Outcome, axes: list[Axes]) -> None:
    """Where forward paths would stop, by time and payoff; and when they first do."""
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
