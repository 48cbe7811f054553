"""This module computes exact moments and sensitivities of the price impact model.

They come from its Riccati equations, and are the references of `studies.py` and of some tests.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from meanfield_cli.problems.price_impact import PriceImpact


class Traders(PriceImpact):
    """This is the price impact model with two observables whose exact means are known."""

    def observables(self, t, x, a):
        return {"volume": a[..., 0] ** 2, "squared_mean": x.mean((1, 2)) ** 2}


def exact_moments(problem, goal, times):
    """Return a DataFrame of the exact moments and observables, with one row for each time.

    The optimal control is -own (x - m) - shared m, where m is the cloud's mean and the two gains
    depend on time. So the expected mean, the variance within a cloud and the variance of m between
    clouds each solve a linear ODE.
    """
    N, noise = problem.N, problem.sigma**2

    def gains(t):
        if goal == "optimum":
            return problem.riccati(t, 0)[0], problem.riccati(t, problem.impact)[0] - problem.impact
        P, S, R, _ = problem.equilibrium(min(t, problem.T - 1e-9), N)
        own = P + (S - problem.impact) / N
        return own, own + S + R / N

    def rates(t, state):
        own, shared = gains(t)
        return [0, noise * (1 - 1 / N), noise / N] - state * [shared, 2 * own, 2 * shared]

    start = [problem.x0, problem.std0**2 * (1 - 1 / N), problem.std0**2 / N]
    mean, within, between = solve_ivp(rates, (0, problem.T), start, t_eval=times, rtol=1e-8).y
    own, shared = np.array([gains(t) for t in times]).T
    spread = own**2 * within + shared**2 * between
    columns = {
        "x_mean": mean,
        "x_std": np.sqrt(within + between),
        "control_mean": -shared * mean,
        "control_std": np.sqrt(spread),
        "volume": spread + (shared * mean) ** 2,
        "squared_mean": mean**2 + between,
    }
    return pd.DataFrame(columns, index=times)


def exact_value(problem, goal):
    return (problem.references if goal == "optimum" else problem.equilibrium_references)()[0].value


def exact_sensitivity(problem, goal, name, step=1e-4):
    """Return the derivative of the exact value in the field `name`, by central differences."""
    sides = (replace(problem, **{name: getattr(problem, name) + s}) for s in (step, -step))
    return np.subtract(*(exact_value(side, goal) for side in sides)) / (2 * step)
