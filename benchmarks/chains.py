"""This module solves the epidemic exactly for N people, as a reference for `confined.py`.

By symmetry, the state of the population is a Markov chain on the number k of people who are ill.
"""

import numpy as np
from scipy import integrate, stats


def epidemic_cost(problem, goal):
    """Return one person's expected cost, for the planner or in the Nash equilibrium.

    The backward equations of the chain are integrated from T to 0, and the values are averaged over
    the binomial law of the number who start ill.
    """
    N, k = problem.N, np.arange(problem.N + 1)
    force = problem.beta * k / N

    def rises(values):
        return np.diff(values, append=values[-1])

    def falls(values):
        return -np.diff(values, prepend=values[0])

    def planner(_, mean):
        """Return the derivative, in the time left, of the mean cost for each k."""
        a = np.clip(1 - N * force * rises(mean), 0, 1)
        cost = ((N - k) * (1 - a) ** 2 / 2 + problem.sickness * k) / N
        return cost + (N - k) * force * a * rises(mean) + problem.recovery * k * falls(mean)

    def game(_, values):
        """Return the derivative, in the time left, of a healthy and of an ill player's value.

        Each has N entries, for the number of other people who are ill.
        """
        well, ill, others = values[:N], values[N:], k[:N]
        a = np.clip(1 - force[:N] * (ill - well), 0, 1)
        # This is the rate at which one of the others falls ill. If the player is ill, each
        # healthy other sees one more ill person, so the second row is shifted by one.
        falling = (N - 1 - others) * np.array([force[:N] * a, force[1:] * np.r_[a[1:], 0]])
        own = [
            (1 - a) ** 2 / 2 + force[:N] * a * (ill - well),
            problem.sickness + problem.recovery * (well - ill),
        ]
        moves = zip(own, falling, (well, ill), strict=True)
        return np.concatenate(
            [f + up * rises(v) + problem.recovery * others * falls(v) for f, up, v in moves]
        )

    rate, size = (game, 2 * N) if goal == "nash" else (planner, N + 1)
    span, first = (0, problem.T), getattr(problem, "first", 0.05)
    values = integrate.solve_ivp(rate, span, np.zeros(size), rtol=1e-8, atol=1e-10).y[:, -1]
    if goal != "nash":
        return stats.binom.pmf(k, N, first) @ values
    return stats.binom.pmf(k[:N], N - 1, first) @ ((1 - first) * values[:N] + first * values[N:])
