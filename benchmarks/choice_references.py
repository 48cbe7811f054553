"""This module solves the built-in problems with jumps or impulses, by methods of its own.

    python benchmarks/choice_references.py

It shares no code with the solver, and prints the values that those problems store as references.
"""

import numpy as np
from scipy import integrate, optimize, sparse
from scipy.sparse.linalg import spsolve

from meanfield_cli.problems.bank_run import BankRun
from meanfield_cli.problems.life_cycle import LifeCycle
from meanfield_cli.problems.menu_cost import MenuCost


def menu_cost(problem):
    """Return the value, the rate of resets and the width of the band, by smooth pasting.

    Around its target, a firm's problem does not depend on the others. Their mean only shifts it.
    """
    half, drift, rate = problem.sigma**2 / 2, -problem.inflation, problem.discount
    powers = np.roots([half, drift, -rate])
    never = np.polynomial.Polynomial(
        [2 * half / rate**2 + 2 * drift**2 / rate**3, 2 * drift / rate**2, 1 / rate]
    )

    def conditions(places):
        """Return the errors at the band's ends and the reset point, and the value function."""
        slopes = powers * np.exp(np.outer(places, powers))
        weights = np.linalg.solve(slopes[::2], -never.deriv()(places[::2]))

        def value(x):
            return never(x) + np.exp(np.multiply.outer(x, powers)) @ weights

        gaps = value(places[::2]) - value(places[1]) - problem.menu_cost
        return [*gaps, never.deriv()(places[1]) + slopes[1] @ weights], value

    width = (6 * problem.menu_cost * problem.sigma**2) ** 0.25
    found = optimize.root(lambda places: conditions(places)[0], [-width, 0, width], tol=1e-10)
    assert abs(found.fun).max() < 1e-8
    (low, reset, high), k = found.x, drift / half or 1e-7
    x = np.linspace(low, high, 20_001)
    below, above = (np.expm1(k * (x - end)) / np.expm1(k * (reset - end)) for end in (low, high))
    density = np.where(x < reset, below, above)
    density /= integrate.trapezoid(density, x)
    slope = np.gradient(density, x, edge_order=2)
    value = integrate.trapezoid(density * conditions(found.x)[1](x), x)
    return {"value": value, "reset_rate": half * (slope[0] - slope[-1]), "band": high - low}


def bank_run(problem, cells=1600):
    """Return the value and the final share withdrawn on a trinomial tree, by best responses."""
    x, h = np.linspace(-2, 3, cells + 1, retstep=True)
    steps = int(1.5 * problem.T * problem.sigma**2 / h**2)
    dt, start = problem.T / steps, np.exp(-(((x - problem.x0) / problem.std0) ** 2) / 2)
    spread, lean = problem.sigma**2 * dt / h**2, problem.trend * dt / h
    chances = (
        np.array([spread + lean**2 - lean, 2 - 2 * spread - 2 * lean**2, spread + lean**2 + lean])
        / 2
    )
    withdrawn, start = np.zeros(steps), start / start.sum()
    for _ in range(40):
        value, stays = 0 * x, np.zeros((steps, len(x)), bool)
        for k in reversed(range(steps)):
            later = np.correlate(np.pad(value, 1, "edge"), chances) * (1 - problem.discount * dt)
            value = (later + dt * (problem.contagion * withdrawn[k] - x)).clip(max=0)
            stays[k] = value < 0
        mass, before = start, withdrawn.copy()
        for k in range(steps):
            mass = np.convolve(mass * stays[k], chances, "same")
            withdrawn[k] = 1 - mass.sum()
        if abs(withdrawn - before).max() < 1e-6:
            break
    return {"value": start @ value, "withdrawn": withdrawn.mean()}


def life_cycle(problem, cells=2000, richest=120.0):
    """Return the value and the interest rate by upwind differences (Achdou et al., 2022)."""
    wealth, ages = richest * np.linspace(0, 1, cells + 1) ** 2, len(problem.incomes)
    gaps, size, gamma = np.diff(wealth), cells + 1, problem.gamma
    incomes, rates = np.array(problem.incomes)[:, None], np.array(problem.rates)
    ageing = sparse.kron(sparse.diags([-rates, rates[:-1]], [0, 1]), sparse.eye(size))
    discounting = problem.discount * sparse.eye(ages * size)

    def economy(interest):
        capital = (problem.share / (interest + problem.depreciation)) ** (1 / (1 - problem.share))
        returns = interest + rates[:, None] * (np.arange(ages)[:, None] == ages - 1)
        income = (1 - problem.share) * capital**problem.share * incomes + returns * wealth
        value, before = income ** (1 - gamma) / (1 - gamma) / problem.discount, 0
        while abs(value - before).max() > 1e-9:
            spent = (np.diff(value) / gaps).clip(1e-12) ** (-1 / gamma)
            up = np.pad(income[:, :-1] - spent, ((0, 0), (0, 1))).clip(0)
            down = np.pad(spent - income[:, 1:], ((0, 0), (1, 0))).clip(0) * (up == 0)
            utility = (income - up + down) ** (1 - gamma) / (1 - gamma)
            up, down = (up / np.r_[gaps, 1]).ravel(), (down / np.r_[1, gaps]).ravel()
            moves = (ageing + sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1])).tocsc()
            before, value = value, spsolve(discounting - moves, utility.ravel()).reshape(ages, -1)
        # The stationary law is the time that one life spends in each state.
        mass = spsolve(-moves.T, np.eye(1, ages * size)[0]).reshape(ages, -1)
        mass /= mass.sum()
        return (mass * (wealth - capital * incomes)).sum(), -(mass * value).sum()

    interest = optimize.brentq(lambda each: economy(each)[0], 0.01, 0.1, xtol=1e-9)
    return {"value": economy(interest)[1], "interest": interest}


if __name__ == "__main__":
    print("menu_cost", menu_cost(MenuCost()))
    for cells in (800, 1600):
        print("bank_run", cells, bank_run(BankRun(), cells))
    for cells in (2000, 4000, 8000):
        print("life_cycle", cells, life_cycle(LifeCycle(), cells))
