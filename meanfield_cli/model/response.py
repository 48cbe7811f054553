"""This module finds the controls that minimise the Hamiltonian, by the cheapest valid method.

As in `ControlProblem.minimiser`, p [batch, N, d] is N times the gradient of the value. `gamma`
[batch, N, d, d] is N times its Hessian's diagonal blocks, or None if the volatility is not
controlled.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.transfers import on_accelerator
from meanfield_cli.model.control_probe import ControlForm, ControlProbe, agree, form_over_time
from meanfield_cli.model.minimise import minimise_in_wells
from meanfield_cli.model.minimise_jointly import minimise_jointly
from meanfield_cli.model.wells import Heights, copied, missed_wells

if TYPE_CHECKING:
    from meanfield_cli.model.control import ControlProblem

# The Hamiltonian's form is measured at these shares of the horizon.
PROBED_TIMES = (0.0, 0.13, 0.37, 0.62, 0.88, 1.0)
# A curvature that involves a network's Hessian is kept above this share of its mean over the cloud.
LEAST_CURVATURE = 0.1


def control_form(problem: ControlProblem, x: Tensor) -> ControlForm:
    """Return how the problem's Hamiltonian depends on the control.

    The first call measures that near the first of the clouds x, and stores it on the problem.
    """
    if "_control_form" not in vars(problem):
        times = [problem.t0 + share * problem.horizon for share in PROBED_TIMES]
        form_at = partial(_form_at, problem, x[:1].detach())
        vars(problem)["_control_form"] = form_over_time(problem, times, form_at)
    form: ControlForm = vars(problem)["_control_form"]
    return form


@torch.enable_grad()
def _form_at(problem: ControlProblem, x: Tensor, t: float, size: float) -> ControlForm:
    """Measure the form at time t, with controls of that `size`, near one cloud x [1, N, d]."""
    rng = Rng(f"control form {size}", x.device, x.dtype)
    x = x.expand(2, -1, -1)
    varied = torch.where(x == 0, rng.normal(*x.shape), x * (1.5 * rng.normal(*x.shape)).exp())
    x = problem.with_types_of(varied, x)
    p = rng.normal(*x.shape)
    gamma = torch.diag_embed(1 + rng.uniform(*x.shape)) if problem.fully_nonlinear else None
    probe = ControlProbe(problem, lambda a: problem.hamiltonian(t, x, a, p, gamma), x, size, rng)
    a = probe.a
    # A drift that is curved in a would make the curvature of the parabolas depend on p.
    flat = derivative(derivative(problem.hamiltonian(t, x, a, 0 * p, gamma), a), a, graph=False)
    parabolic = probe.is_parabolic and agree(probe.curvature, flat)
    elsewhere = derivative(problem.hamiltonian(t, x.flip(0), a, p, gamma), a, graph=False)
    steers = probe.is_coupled and probe.steers_others(problem.drift(t, x, a) * p)
    additive = parabolic and agree(probe.slope, elsewhere)
    return ControlForm(probe.is_coupled, parabolic, steers, additive)


def best_response(
    problem: ControlProblem, t: float, x: Tensor, gamma: Tensor | None
) -> Callable[[Tensor], Tensor]:
    """Return a function from p to the controls [batch, N, m] that minimise the Hamiltonian.

    It uses the first of these that applies: the model's own `minimiser`, the formula for parabolas,
    L-BFGS on the whole cloud if the controls are coupled, and Newton's method for each particle.
    The function caches the parabolas at the clouds x, so keep it if you have several p.
    """
    x, gamma = x.detach(), None if gamma is None else gamma.detach()
    bounds, parabolas = problem.bounds_like(x), None

    def respond(p: Tensor) -> Tensor:
        nonlocal parabolas
        p = p.detach()
        known = problem.minimiser(t, x, p, gamma)
        if known is not None:
            return known if bounds is None else known.clamp(*bounds)
        form = control_form(problem, x)
        if form.parabolic:
            parabolas = parabolas or _Parabolas(problem, t, x, gamma)
            return parabolas.lowest(p)
        start = problem.nominal_control(t, x)

        def objective(a: Tensor) -> Tensor:
            return problem.hamiltonian(t, x, a, p, gamma)

        if form.coupled:
            return minimise_jointly(objective, start, bounds)
        wells = missed_wells(problem, x, partial(_random_heights, problem))
        return minimise_in_wells(objective, start, bounds, wells)

    return respond


def heights_of(
    problem: ControlProblem, t: float, x: Tensor, p: Tensor, gamma: Tensor | None
) -> Heights:
    """Return the Hamiltonian at the clouds x, for given p and gamma, as a function of the controls.

    The function evaluates several sets of controls at once, as `Heights` describes.
    """

    def heights(a: Tensor, copies: int) -> Tensor:
        blocks = None if gamma is None else copied(gamma, copies)
        return problem.hamiltonian(t, copied(x, copies), a, copied(p, copies), blocks)

    return heights


def _random_heights(
    problem: ControlProblem, t: float, x: Tensor, sizes: Tensor, rng: Rng
) -> Heights:
    """Return `heights_of` for random p and gamma, whose sizes are `sizes` [batch, N, 1]."""
    gamma = torch.diag_embed(sizes * rng.uniform(*x.shape)) if problem.fully_nonlinear else None
    return heights_of(problem, t, x, sizes * rng.normal(*x.shape), gamma)


class _Parabolas:
    """This class minimises a Hamiltonian that is a parabola in each entry of the control.

    Around the nominal control a0, an entry contributes s (a - a0) + c (a - a0)^2 / 2. The curvature
    c does not depend on p, and the slope s is its value at p = 0 plus the derivative of drift . p
    in the control. So only that last term is computed again for each p.
    """

    @torch.enable_grad()
    def __init__(self, problem: ControlProblem, t: float, x: Tensor, gamma: Tensor | None) -> None:
        self.a = a = problem.nominal_control(t, x).detach().clone().requires_grad_()
        slope = derivative(problem.hamiltonian(t, x, a, torch.zeros_like(x), gamma), a)
        self.slope, self.curvature = slope.detach(), derivative(slope, a, graph=False)
        self.drift, self.bounds = problem.drift(t, x, a), problem.bounds_like(x)
        if gamma is not None:
            # An unbounded control has no optimum unless its curvature is positive, and in the tails
            # of the law a network's Hessian may have the wrong sign.
            usual = self.curvature.abs().mean(1, keepdim=True)
            safe = torch.where(
                self.curvature > 0, self.curvature.maximum(LEAST_CURVATURE * usual), usual
            )
            if self.bounds is not None:
                safe = torch.where(
                    (self.bounds[1] - self.bounds[0]).isfinite(), self.curvature, safe
                )
            self.curvature = safe
        # If all parabolas are convex, `lowest` can skip its slow `torch.where` calls. On a GPU
        # the test would wait for the device, and so keep `train=paper` from being replayed.
        self.convex = not on_accelerator(x) and bool(self.curvature.min() > 0)

    @torch.enable_grad()
    def lowest(self, p: Tensor) -> Tensor:
        """Return the minimising controls [batch, N, m] for that p.

        A convex parabola gives its vertex a0 - s / c, clipped to the bounds. A concave one gives
        the better bound, or infinity if there are no bounds.
        """
        a, slope = self.a.detach(), self.slope + derivative(self.drift * p, self.a, graph=False)
        if self.convex:
            vertex = a.addcdiv(slope, self.curvature, value=-1)
            return vertex if self.bounds is None else vertex.clamp(*self.bounds)
        vertex = torch.where(slope == 0, a, a - slope / self.curvature.abs())
        if self.bounds is None:
            return torch.where(self.curvature < 0, torch.inf, vertex)
        low, high = self.bounds
        end = torch.where(slope + self.curvature * ((low + high) / 2 - a) > 0, low, high)
        return torch.where(self.curvature < 0, end, vertex.clamp(low, high))
