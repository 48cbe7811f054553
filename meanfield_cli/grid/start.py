"""Points of the initial law, drawn evenly enough for a grid."""

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from meanfield_cli.core.rng import Rng
from meanfield_cli.grid.mesh import Array
from meanfield_cli.model.checks import blame
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import with_size
from meanfield_cli.model.states import moved_inside

COUNT = 2**16
# Later draws of one cloud are plain random ones.
SOBOL_DIMENSIONS = 8
# So small a share, as of a Gaussian's tail, is moved onto the wall that it has crossed.
STRAYS = 1e-4


class _Sobol(Rng):
    """Each number that a particle draws is from the next dimension of a Sobol' sequence."""

    def __init__(self, rng: Rng) -> None:
        super().__init__(rng.name)
        engine = SobolEngine(SOBOL_DIMENSIONS, scramble=True, seed=int(rng.integers(2**31)))
        with torch.device("cpu"):
            self.unused = engine.draw(COUNT, dtype=torch.float64) + 2.0**-31

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        count = int(np.prod(shape)) // COUNT
        if COUNT not in shape or count > self.unused.shape[1]:
            return super().uniform(*shape, low=low, high=high)
        draws, self.unused = self.unused[:, :count], self.unused[:, count:]
        others = [size for n, size in enumerate(shape) if n != shape.index(COUNT)]
        return low + (high - low) * draws.reshape(COUNT, *others).movedim(0, shape.index(COUNT))

    def normal(self, *shape: int) -> Tensor:
        return torch.special.ndtri(self.uniform(*shape))

    def integers(self, count: int, *shape: int) -> Tensor:
        return (count * self.uniform(*shape)).long()


def initial_points(problem: ControlProblem, rng: Rng) -> Array:
    """[count, d], within the walls. A stationary start is only a guess, and is moved there."""
    if (
        isinstance(problem.initial, np.ndarray)
        and type(problem).sample_initial is ControlProblem.sample_initial
    ):
        points = problem.initial.reshape(-1, problem.d).astype(float)
    else:
        checker = Caller(sized := with_size(problem, COUNT), rng)
        x = checker.call("sample_initial", sized.sample_initial, _Sobol(rng), 1)
        checker.require_finite(
            "sample_initial", checker.require_shape("sample_initial", x, (1, COUNT, problem.d))
        )
        points = x[0].double().numpy().copy()
    if fault := moved_inside(problem, points, STRAYS):
        raise blame.fault(problem, "the initial law", fault)
    return points
