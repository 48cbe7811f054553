"""This module defines a model whose number of regimes is a parameter, for timing."""

from math import inf

from models import Walkers, centred

from meanfield_cli import Line, Regime


class Ladder(Walkers):
    """Each walker follows a target that steps up and down between `rungs` levels in [-1, 1]."""

    N = inf
    T = inf
    discount = 0.5
    initial = "stationary"
    x0 = (0.0, -1.0)
    std0 = 0.3
    rungs = 4

    def coordinates(self):
        steps = range(self.rungs)
        rates = [[self.rungs / 4 * (abs(i - j) == 1) for j in steps] for i in steps]
        return {"x": Line(), "target": Regime([2 * n / steps[-1] - 1 for n in steps], rates)}

    def discomfort(self, t, x):
        return (x[..., 0] - x[..., 1]) ** 2 + centred(x)[..., 0] ** 2
