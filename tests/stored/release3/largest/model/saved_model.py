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

class Largest(Steering):
    """That release overlooked so small a term in the largest particle."""

    def running_cost(self, t, x, a):
        return super().running_cost(t, x, a) + x.mean(1) + 0.0001 * x.amax(1)
