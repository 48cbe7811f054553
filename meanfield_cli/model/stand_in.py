"""This module replaces a mean-field model by a copy with fewer particles, where that is valid.

Such a copy, the stand-in, is cheaper to solve. It is valid only if the model's functions depend on
a cloud through its empirical law alone, which is tested here.
"""

import math

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.checker import check_model
from meanfield_cli.model.checks.probes import forward_path, probes
from meanfield_cli.model.resizing import with_size

# A function may differ by this share between the two sizes, which allows for a term in 1 / N.
SIZE_EFFECT = 0.05
# The larger cloud has at most this many particles, unless two copies of the small one have more.
LARGEST_COMPARED = 2048


def stand_in(problem: Problem, size: int, rng: Rng) -> Problem:
    """Return a copy of the problem with `size` particles, if that is the same model.

    If the copy fails `check_model`, or its functions differ from the original's, return the
    original. An original with N = inf cannot be simulated, so a failed check raises `InputError`.
    """
    try:
        other = with_size(problem, size)
        check_model(other, rng)
        return problem if size < problem.N < math.inf and not _agree(problem, other, rng) else other
    except InputError as error:
        if math.inf > problem.N:
            return problem
        raise InputError(
            f"N=inf is solved on clouds of several sizes, and with {size} particles: {error}"
        ) from error


def resized(problem: Problem, size: int, rng: Rng) -> Problem:
    """Return a `stand_in` with `size` particles if the problem is mean-field and larger.

    Otherwise return the problem itself.
    """
    return stand_in(problem, size, rng) if problem.mean_field and size < problem.N else problem


def _agree(problem: Problem, small: Problem, rng: Rng) -> bool:
    """Return whether the `small` model's functions agree with those of a larger copy.

    They are compared on a small cloud and on a large one that repeats it, since those have the same
    empirical law. This detects, for example, a weight 1 / N that was set from outside the class,
    and so does not follow the size.
    """
    copies, rng = max(min(problem.N, LARGEST_COMPARED) // small.N, 2), rng.child("sizes")
    large = with_size(problem, copies * small.N)

    def tiled(part: Tensor) -> Tensor:
        return part[:1].repeat(1, copies, 1)

    for t, x in forward_path(small, rng)[-1:]:
        weights = 1 + rng.uniform(*x.shape)
        for few, many in zip(
            probes(small, t, x, rng), probes(large, t, tiled(x), rng), strict=True
        ):
            # The generator is left out, because its argument z scales with the size.
            if few.name != "generator":
                inputs = {name: tiled(value) for name, value in few.inputs.items()}
                gap = few.total(weights)[:1] - many.total(tiled(weights), **inputs)
                size = rng.tensor(few.function(**few.inputs)).abs().mean()
                if gap.abs().max() > SIZE_EFFECT * size:
                    return False
    return True
