"""This module checks that a best control exists, and that a model's `minimiser` finds it."""

import torch
from torch import Tensor

from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.checks.probes import control_function, function_names
from meanfield_cli.model.checks.slopes import check_slopes
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Circle, Line

# The minimiser's control is compared with controls that differ by up to this share of its size.
PERTURBATION = 0.01
# If the Hamiltonian still falls at this many times that distance, it has no minimum to find.
FAR = 1e5
# A control of this size counts as infinite.
UNBOUNDED = 1e12
NO_MINIMUM = "leaves the control unbounded: penalise it, or give control_bounds"


def check_minimiser(caller: Caller, t: float, x: Tensor, a: Tensor) -> None:
    """Refuse a `minimiser` if a nearby control gives a lower Hamiltonian at the clouds x.

    The gradient p is random, and may have a sign that the solution never has. Particles whose
    Hamiltonian then has no minimum are left out, and take the valid controls a. If the particles'
    controls are coupled, only the mean Hamiltonian of each cloud is compared.
    """
    problem = caller.problem
    assert isinstance(problem, ControlProblem)
    p, gamma, unit = _derivatives(caller, problem, t, x, a)
    known = caller.call("minimiser", problem.minimiser, t, x, p, gamma)
    if known is None:
        return
    known = caller.require_shape("minimiser", known, a.shape)
    if problem.controls_common_noise or _controls_rates(problem, t, x, a):
        return  # The best control then depends on more than p and gamma.
    bounds = problem.bounds_like(x)

    def bounded(control: Tensor) -> Tensor:
        return control if bounds is None else control.clamp(*bounds)

    def hamiltonian(control: Tensor) -> Tensor:
        return problem.hamiltonian(t, x, control, p, gamma)

    found = (bounded(known).abs() < UNBOUNDED).all(2, keepdim=True)
    best = bounded(known).where(found, a)
    lowest = hamiltonian(best)
    coupled = not hamiltonian(torch.cat([best[:, :1], a[:, 1:]], 1))[:, 0].equal(lowest[:, 0])
    rounding = 1e4 * torch.finfo(x.dtype).eps * (lowest.abs() + 1e-3 * unit)
    size = best.abs() + best.abs().median() + 1e-3
    for sign in (1, -1):
        step = sign * PERTURBATION * size * caller.rng.uniform(*a.shape) * found
        near, far = hamiltonian(bounded(best + step)), best + FAR * step
        has_no_minimum = (bounded(far) == far).all(2) & (hamiltonian(bounded(far)) < near)
        gain = (lowest - near - rounding).where(~has_no_minimum, 0)
        if (gain.mean(1) if coupled else gain).max() > 0:
            raise caller.fail(
                "minimiser",
                "does not minimise the Hamiltonian: a nearby control gives a lower value of "
                "drift . p + running_cost, plus tr(sigma sigma' gamma) / 2 if the volatility is "
                "controlled. Check its signs, and note that p is N times the gradient z",
            )


def check_bounded(caller: Caller, t: float, x: Tensor, a: Tensor) -> None:
    """Refuse a problem on the whole space whose best control is infinite at a random gradient."""
    problem = caller.problem
    assert isinstance(problem, ControlProblem)
    p, gamma, _ = _derivatives(caller, problem, t, x, a)
    if not problem.feedback(t, x, p, gamma).abs().max() < UNBOUNDED:
        # A cost that is detached from the control has the same symptom, so rule that out first.
        check_slopes(problem, [(t, x)], caller.rng)
        if problem.minimiser(t, x, p, gamma) is not None:
            raise caller.fail("minimiser", "is not finite for every p: give control_bounds")
        raise caller.fail("running_cost", NO_MINIMUM)


def check_not_linear(caller: Caller, t: float, x: Tensor, a: Tensor) -> None:
    """Refuse a problem whose Hamiltonian is linear in an entry of the control that has no bounds.

    Such a Hamiltonian has no minimum at any gradient. Unlike `check_bounded`, this passes one that
    has a minimum only for gradients of one sign, as with a utility of consumption.
    """
    problem = caller.problem
    assert isinstance(problem, ControlProblem)
    if problem.controls_common_noise or _controls_rates(problem, t, x, a):
        return
    p, gamma, _ = _derivatives(caller, problem, t, x, a)
    bounds, size = problem.bounds_like(x), FAR * (1 + a.abs().max())
    for step in size * torch.eye(a.shape[2], device=a.device, dtype=a.dtype):
        if bounds and not ((bounds[0] <= a - step) & (a + step <= bounds[1])).all():
            continue
        try:
            low, middle, high = (
                problem.hamiltonian(t, x, a + n * step, p, gamma) for n in (-1, 0, 1)
            )
        except Exception:
            continue  # A model need not be defined at such controls.
        rounding = 100 * torch.finfo(a.dtype).eps * (high - low).abs()
        if ((low + high - 2 * middle).abs() < rounding).all():
            raise caller.fail("running_cost", NO_MINIMUM)


def _derivatives(
    caller: Caller, problem: ControlProblem, t: float, x: Tensor, a: Tensor
) -> tuple[Tensor, Tensor | None, float]:
    """Return random p and gamma for `minimiser`, and the size of the costs that scales them.

    That size is at most 1. p is zero along regimes and prices, and gamma is None unless the
    volatility depends on the control.
    """
    unit = min(float(problem.running_cost(t, x, a).abs().mean()), 1.0)
    if problem.horizon < torch.inf:
        unit = min(unit + float(problem.terminal_cost(x).abs().mean()), 1.0)
    unit = unit or 1.0
    moves = [isinstance(kind, Line | Circle) for kind in problem.named_coordinates.values()]
    p = 0.1 * unit * caller.rng.normal(*x.shape) * x.new_tensor(moves)
    gamma = unit * torch.diag_embed(1 + caller.rng.uniform(*x.shape))
    return p, gamma if problem.fully_nonlinear else None, unit


def _controls_rates(problem: ControlProblem, t: float, x: Tensor, a: Tensor) -> bool:
    """Return whether the regimes' rates or the jumps change when particles exchange controls."""
    names = {"switching_rates", "jumps"} & {*function_names(problem)}
    functions = (control_function(problem, name) for name in names)
    return any(not each(t, x, a).equal(each(t, x, a.roll(1, 1))) for each in functions)
