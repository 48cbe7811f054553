"""A linear-quadratic planner whose parameters switch with a common regime, against Riccati."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from meanfield_cli import Check, ControlProblem, FastTraining, Line, Regime, solve

# Each array has one entry for each of the two regimes.
WEIGHTS = np.array([1.0, 3.0])
TARGETS = np.array([0.5, -0.5])
SIGMAS = np.array([0.2, 0.4])
GENERATOR = np.array([[-1.5, 1.5], [0.5, -0.5]])
# This weighs the cost of straying from the mean, which regimes that were not common would raise.
COHESION = 4.0


class Seasons(ControlProblem):
    """Particles track a target that depends on the season, and try to stay together."""

    def coordinates(self):
        return {"x": Line(), "season": Regime((0, 1), GENERATOR.clip(0), common=True)}

    def drift(self, t, x, a):
        return a * x.new_tensor([1, 0])

    def volatility(self, t, x, a):
        return x.new_tensor(SIGMAS)[x[..., 1:].long()] * x.new_tensor([1, 0])

    def running_cost(self, t, x, a):
        place, season = x[..., 0], x[..., 1].long()
        tracking = x.new_tensor(WEIGHTS)[season] * (place - x.new_tensor(TARGETS)[season]) ** 2
        straying = COHESION * (place - place.mean(1, keepdim=True)) ** 2
        return (a[..., 0] ** 2 + tracking + straying) / 2


def riccati(problem, t):
    """Return P, Q, L and c at time t, each with one entry for each regime.

    A cloud with the mean m and the variance S has the value P S / 2 + Q m^2 / 2 + L m + c. The
    optimal control of a particle at x is -P (x - m) - Q m - L.
    """

    def rates(_, state):
        P, Q, L, _ = state = state.reshape(4, 2)
        noise = SIGMAS**2 * (P + (Q - P) / problem.N)
        sources = [
            WEIGHTS + COHESION - P**2,
            WEIGHTS - Q**2,
            -WEIGHTS * TARGETS - Q * L,
            (WEIGHTS * TARGETS**2 - L**2 + noise) / 2,
        ]
        return -(sources + state @ GENERATOR.T).ravel()

    solved = solve_ivp(rates, (problem.T, t), np.zeros(8), rtol=1e-10, atol=1e-12)
    return solved.y[:, -1].reshape(4, 2)


@pytest.mark.slow
def test_the_value_and_the_control_in_each_regime_solve_the_coupled_riccati_equations():
    problem = Seasons(N=4, T=1.0, x0=(0.0, 0), std0=0.3)
    train, check = FastTraining(clouds=600), Check(particles=1500)
    solution = solve(problem, N_T=16, train=train, check=check, max_work=0.01)
    report = solution.report

    # The start has the mean zero, so L drops out of its value.
    P, Q, _, c = riccati(problem, 0.0)[:, 0]
    right = c + problem.std0**2 * (P + (Q - P) / problem.N) / 2
    assert report.status == "ok" and abs(report.value - right) < report.value_error < 0.01 * right
    assert report.raw_value == pytest.approx(right, rel=3e-3)

    x = np.array([-0.25, -0.1, 0.1, 0.2])
    for season in (0, 1):
        P, Q, L, c = riccati(problem, 0.5)[:, season]
        cloud, mean = np.c_[x, np.full(4, season)], x.mean()
        value = P * x.var() / 2 + Q * mean**2 / 2 + L * mean + c
        control = -P * (x - mean) - Q * mean - L
        assert solution.value(0.5, cloud) == pytest.approx(value, abs=2e-3)
        # The two regimes' controls differ by about 0.5.
        assert solution.control(0.5, cloud).ravel() == pytest.approx(control, abs=0.035)
