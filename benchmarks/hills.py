"""This script steers a crowd round a hill in many dimensions, and checks the value and the control.

    python benchmarks/hills.py [NAME ...] [--seeds 0 1 2]

The hill is a Gaussian cost in two or three directions, like the obstacle of Ruthotto, Osher, Li,
Nurbekyan and Fung (2020). The problem is linear-quadratic in the other directions. So the reference
is Cole and Hopf's transform for the first directions, and Riccati's equation for the others. The
control's error is measured in the directions of the hill, along the solved paths.
"""

import argparse
import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from cache import record
from scipy import interpolate, stats
from studies import timed

from meanfield_cli import ControlProblem, solve
from meanfield_cli.events import ignore
from meanfield_cli.io.display.tabular import markdown_text

SIGMA, START_STD, DISTANCE, HEIGHT, WIDTH = 0.5, 0.3, 1.5, 5.0, 0.4
TIMES = (0.0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875)


@dataclass(kw_only=True)
class Hill(ControlProblem):
    """The hill extends in that many `directions`, which are `oblique` or else the first axes."""

    N: int = 100
    d: int = 10
    directions: int = 2
    oblique: bool = False

    @cached_property
    def axes(self):
        return stats.ortho_group.rvs(self.d, random_state=0) if self.oblique else np.eye(self.d)

    def turned(self, x):
        return x @ x.new_tensor(self.axes) if self.oblique else x

    def sample_initial(self, rng, batch):
        return START_STD * rng.normal(batch, self.N, self.d) - DISTANCE * rng.tensor(
            self.axes[:, 0]
        )

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return SIGMA

    def running_cost(self, t, x, a):
        near, rest = self.turned(x).tensor_split([self.directions], 2)
        hill = HEIGHT * torch.exp(-near.square().sum(2) / (2 * WIDTH**2))
        return hill + ((rest - rest.mean(1, keepdim=True)).square().sum(2) + a.square().sum(2)) / 2

    def terminal_cost(self, x):
        return 2 * (x - DISTANCE * x.new_tensor(self.axes[:, 0])).square().sum(2)


def cole_hopf(directions, steps=64):
    """Return the value in the hill's directions, and a function for the control at each of TIMES.

    The value is -SIGMA^2 log psi, where psi solves a heat equation with a potential. It is stepped
    by Strang's splitting, with a positive kernel because psi spans over thirty powers of ten.
    """
    nodes, dt = np.linspace(-3.5, 3.5, 141), 1 / steps
    x = np.stack(np.meshgrid(*[nodes] * directions, indexing="ij"), -1)
    goal = DISTANCE * np.eye(directions)[0]
    kernel = stats.norm.pdf(nodes - nodes[:, None], scale=SIGMA * dt**0.5) * (nodes[1] - nodes[0])
    decay = np.exp(-HEIGHT * np.exp(-(x**2).sum(-1) / (2 * WIDTH**2)) * dt / 2 / SIGMA**2)
    psi, controls = np.exp(-2 * ((x - goal) ** 2).sum(-1) / SIGMA**2), {}
    for k in reversed(range(steps)):
        psi = decay * psi
        for _ in range(directions):
            psi = np.tensordot(psi, kernel, (0, 0))
        psi = decay * psi
        if k * dt in TIMES:
            slopes = np.stack(np.gradient(SIGMA**2 * np.log(psi), *[nodes] * directions), -1)
            controls[k * dt] = interpolate.RegularGridInterpolator([nodes] * directions, slopes)
    start = np.exp(-((x + goal) ** 2).sum(-1) / (2 * START_STD**2))
    return -(SIGMA**2) * np.average(np.log(psi), weights=start), controls


def riccati(N):
    """Return the value of one of the other directions, for the deviations and for the mean."""
    phase = math.atanh(1 / 4)
    deviations = START_STD**2 / math.tanh(1 + phase)
    deviations += SIGMA**2 * math.log(math.sinh(1 + phase) / math.sinh(phase))
    mean = START_STD**2 * 4 / 5 + SIGMA**2 * math.log(5)
    return ((1 - 1 / N) * deviations + mean / N) / 2


def errors(solution):
    """Return the relative errors of the value, of the hill's controls, and of the sideways ones."""
    problem = solution.problem
    value, controls = cole_hopf(problem.directions)
    value += (problem.d - problem.directions) * riccati(problem.N)
    paths, axes = solution.paths(times=TIMES, paths=20), problem.axes[:, : problem.directions]
    found = paths.controls @ axes
    right = np.stack([controls[t](paths.states[k] @ axes) for k, t in enumerate(TIMES)])
    gaps = [
        np.linalg.norm((found - right)[..., n:]) / np.linalg.norm(right[..., n:]) for n in (0, 1)
    ]
    return solution.report.value / value - 1, *gaps


CASES = {
    "loose": (Hill(), 1e-2),
    "tight": (Hill(), 1e-3),
    "three coordinates": (Hill(d=3), 1e-3),
    "fifty coordinates": (Hill(d=50), 1e-2),
    "three directions": (Hill(directions=3), 1e-2),
    "oblique": (Hill(oblique=True), 1e-2),
}


def measured(name, seed):
    problem, accuracy = CASES[name]
    solution, seconds = timed(
        solve, problem, accuracy=accuracy, seed=seed, threads=1, listener=ignore
    )
    report, (value, control, sideways) = solution.report, errors(solution)
    row = {
        "case": name,
        "seed": seed,
        "error %": 100 * value,
        "value_error %": 100 * report.value_error / report.value,
        "control %": 100 * control,
        "sideways %": 100 * sideways,
        "control_error %": 100 * report.control_error,
        "status": report.status,
        "seconds": seconds,
    }
    print(row, flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    table = pd.DataFrame(
        [measured(name, seed) for name in arguments.names for seed in arguments.seeds]
    )
    record("hills", table)
    print(markdown_text(table))
