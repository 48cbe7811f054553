"""This module finds out how a Hamiltonian depends on the control, by trying random controls.

The answer decides how the best control is found: by a formula for parabolas, by a search for each
particle, or by a joint search over the cloud. The Hamiltonian is given as a function, so that one
probe serves models on the whole space and models with switching rates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative
from meanfield_cli.core.rng import Rng

if TYPE_CHECKING:
    from meanfield_cli.model.control import ControlProblem

# The random controls have these sizes, one at each probed time, because a cost may be quadratic
# only up to some size.
PROBED_SIZES = (1.0, 1e3, 0.1, 30.0, 1e-2, 5.0)


class ControlForm(NamedTuple):
    """This tuple describes how the controls of a cloud enter its Hamiltonian."""

    # One particle's control enters another's cost or dynamics.
    coupled: bool
    # The cloud's Hamiltonian is a sum of parabolas, one for each entry of the controls.
    parabolic: bool
    # One particle's control enters another's dynamics.
    steers_others: bool
    # The Hamiltonian is parabolic, and its parabolas do not depend on the state.
    additive: bool = False
    # The control enters a rate of switching between regimes.
    switches: bool = False


class ControlProbe:
    """This class tests a Hamiltonian at random controls `a` of a given size.

    The Hamiltonian maps the controls [2, N, control_size] of the two clouds x to one number for
    each particle. Gradients must be enabled. `slope` is the gradient of its sum at `a`, and
    `curvature` is its Hessian times a vector of ones, which for a sum of parabolas is the diagonal.
    `is_coupled` and `is_parabolic` say what the first two fields of `ControlForm` say.
    """

    def __init__(
        self,
        problem: ControlProblem,
        hamiltonian: Callable[[Tensor], Tensor],
        x: Tensor,
        size: float,
        rng: Rng,
    ) -> None:
        bounds = problem.bounds_like(x)

        def random_control() -> Tensor:
            a = size * (rng.normal(*x.shape[:2], problem.control_size) + rng.normal(2, 1, 1))
            return (a if bounds is None else a.clamp(*bounds)).requires_grad_()

        self.a, other = random_control(), random_control()
        values = hamiltonian(self.a)
        self.slope = derivative(values, self.a)
        self.curvature = derivative(self.slope, self.a, graph=False)
        # If no control reaches another particle, weighting the particles only weights their slopes.
        weights = 1 + rng.uniform(*values.shape)
        weighted = derivative(values * weights, self.a, graph=False)
        expected = self.slope * weights[..., None]
        self.is_coupled = not agree(weighted.nan_to_num(), expected.nan_to_num())
        # The slope of a parabola is linear, so it is known at the other control.
        predicted = self.slope + self.curvature * (other - self.a)
        self.is_parabolic = agree(derivative(hamiltonian(other), other, graph=False), predicted)

    def steers_others(self, motion: Tensor) -> bool:
        """Return whether the first particle's `motion` [2, N, ...] depends on another's control."""
        return bool(derivative(motion[:, :1], self.a, graph=False)[:, 1:].any())


def agree(first: Tensor, second: Tensor) -> bool:
    """Return whether two tensors are equal but for rounding."""
    rounding = max(100 * torch.finfo(first.dtype).eps ** 0.75, 1e-9)
    return bool(((first - second).abs() <= rounding * (first.abs() + first.abs().mean())).all())


def form_over_time(
    problem: ControlProblem,
    times: Sequence[float],
    form_at: Callable[[float, float], ControlForm],
) -> ControlForm:
    """Return the `ControlForm` that holds at all those times and at the problem's `piece_times`.

    `form_at` measures the form for one time and one size of control. `times` must have one entry
    for each of the `PROBED_SIZES`. A simplification counts only if every measurement shows it.
    """
    forms = [form_at(t, size) for t, size in zip(times, PROBED_SIZES, strict=True)]
    forms += [form_at(t, 1.0) for t in problem.piece_times]
    coupled, parabolic, steers, additive, switches = zip(*forms, strict=True)
    return ControlForm(any(coupled), all(parabolic), any(steers), all(additive), any(switches))
