"""This module measures a change of the unknowns, relative to their sizes at a point."""

import math

import numpy as np

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.coupled import Equations, Unknowns
from meanfield_cli.solvers.grid.markets import price_scales

# The value and the control are weighted by the law, plus this much mass spread evenly over the
# mesh.
# A stationary problem has the second amount, since any cheap place would in the end attract
# everyone.
SPREAD_MASS, STATIONARY_SPREAD_MASS = 1e-4, 0.1
# The control has this weight if no function reads its law. It then only follows the other unknowns.
FOLLOWING = 1e-3
# A scale below this means that nobody pays anything yet, as may happen at a first guess.
NO_COST = 1e-100


class StepNorm:
    """The relative size of a step from the point of the `equations`, which calling this returns.

    That size is a sum of L1 norms, averaged over time, so it compares with a relative error of the
    cost. GMRES needs a Euclidean norm, which is that of the `flattened` step.
    """

    def __init__(self, equations: Equations, uses_control_law: bool) -> None:
        self.point = point = equations.point
        discrete, even = equations.discrete, 1 / equations.discrete.mesh.size
        spread = even * (STATIONARY_SPREAD_MASS if discrete.is_stationary else SPREAD_MASS)
        at, during = abs(point.law), equations.population.mass
        control = equations.hamiltonian.control_scales(equations.a) / (
            1 if uses_control_law else FOLLOWING
        )
        adjoints = [
            abs(each).sum(2).mean(1)[:, None, None] + 1e-300 for each in point.adjoints.values()
        ]
        if discrete.smoothing.penalty is not None:
            # With impulses the box stays wide, and the value may be huge where nobody goes.
            far = abs(point.value - (point.value * at).sum(1, keepdims=True))
            spread = spread / (1 + far / equations.scale)[-len(during) :].mean(0)
        # Each array has a measure over the nodes, and the size to which its entries are relative.
        pairs = [
            (at + spread, equations.scale if equations.scale > NO_COST else 1.0),
            (at + even, at + even),
            (during + spread, control),
            (np.ones_like(point.prices), price_scales(discrete.functions, point.prices)),
            *((during + even, (during + even) * size) for size in adjoints),
        ]
        count = discrete.steps.count
        self.absolute = [measure / size / count for measure, size in pairs]
        self.euclidean = [np.sqrt(measure) / size / math.sqrt(count) for measure, size in pairs]

    def __call__(self, step: Unknowns) -> float:
        pairs = zip(step.arrays(), self.absolute, strict=True)
        return sum(float(abs(each * weights).sum()) for each, weights in pairs)

    def flattened(self, step: Unknowns) -> Array:
        pairs = zip(step.arrays(), self.euclidean, strict=True)
        return np.concatenate([(each * weights).ravel() for each, weights in pairs])

    def restored(self, flat: Array) -> Unknowns:
        """Return the step whose `flattened` form this is."""
        arrays = self.point.arrays()
        parts = np.split(flat, np.cumsum([each.size for each in arrays[:-1]]))
        triples = zip(parts, arrays, self.euclidean, strict=True)
        return self.point.with_arrays(
            [part.reshape(like.shape) / weights for part, like, weights in triples]
        )
