"""Written by `Solution.save`."""

from __future__ import annotations

import meanfield_cli as _meanfield_cli

class Steering(_meanfield_cli.ControlProblem):

    def drift(self, t, x, a):
        return a

    def volatility(self, t, x, a):
        return 0.5

    def running_cost(self, t, x, a):
        return (a.square() + x.square()).sum(2) / 2

class OwnNames(Steering):
    """Its parameters have the names of optional methods, which that release allowed."""
    coordinates = tuple([0.5, 1.0])
    exit_cost = 2.0
    observables = 3

    def terminal_cost(self, x):
        return self.exit_cost * (x[..., 0] - self.coordinates[0]) ** 2 / self.observables
