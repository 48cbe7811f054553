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

Line = _meanfield_cli.Line

Regime = _meanfield_cli.Regime

class Unused(Steering):
    """That release ignored its `switching_rates` and its `exit_cost`."""

    def coordinates(self):
        return {'x': Line(-2, 2), 'mood': Regime((0, 1), rates=[[0, 1], [2, 0]])}

    def switching_rates(self, t, x, a):
        return {'mood': x.new_full((*x.shape[:2], 2), 9.0)}

    def exit_cost(self, t, x):
        return x[..., 0]
