"""Whether a mean-field model is still the same one with fewer particles."""

import math

from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem
from meanfield_cli.model.checks.checker import check_model
from meanfield_cli.model.checks.probes import forward_path, probes
from meanfield_cli.model.resizing import with_size

# A cost may differ by this share between the two sizes, as a term in 1 / N makes it.
SIZE_EFFECT = 0.05
LARGEST_COMPARED = 2048


def stand_in(problem: Problem, size: int, rng: Rng) -> Problem:
    """The model with `size` particles; itself if it needs all N of them."""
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
    """The same model with at most that many particles, if it is mean-field and allows it."""
    return stand_in(problem, size, rng) if problem.mean_field and size < problem.N else problem


def _agree(problem: Problem, small: Problem, rng: Rng) -> bool:
    """On a cloud and on several copies of it, which have one law. A weight of 1 / N that was set
    from outside the class would not follow the size.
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
            if few.name != "generator":  # whose gradient scales with the size
                inputs = {name: tiled(value) for name, value in few.inputs.items()}
                gap = few.total(weights)[:1] - many.total(tiled(weights), **inputs)
                size = rng.tensor(few.function(**few.inputs)).abs().mean()
                if gap.abs().max() > SIZE_EFFECT * size:
                    return False
    return True
