"""This module draws trial states, and tests how a model's Hamiltonian depends on the control."""

from functools import partial

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import covariance
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.control_probe import ControlForm, ControlProbe, form_over_time
from meanfield_cli.model.coordinates import Regime, is_common
from meanfield_cli.model.states import admissible
from meanfield_cli.model.wells import Heights, copied, missed_wells
from meanfield_cli.solvers.galerkin.moves import fold_inside, loadings


def initial_clouds(problem: ControlProblem, rng: Rng, batch: int) -> Tensor:
    """Draw clouds [batch, N, d] from the initial law, and project them onto the state space."""
    return admissible(problem, problem.sample_initial(rng, batch).to(rng.tensor(0.0)))


def some_states(problem: ControlProblem, rng: Rng, batch: int) -> Tensor:
    """Draw admissible clouds [batch, N, d] on which to try the problem's functions.

    They are perturbations of the initial law, so that particles differ even if all start at one
    point. Regimes are drawn uniformly, and types keep their values.
    """
    x = initial_clouds(problem, rng, batch)
    near = torch.where(x == 0, 0.1 * rng.normal(*x.shape), x * (0.2 * rng.normal(*x.shape)).exp())
    for i, kind in enumerate(problem.named_coordinates.values()):
        if isinstance(kind, Regime):
            near[..., i] = x.new_tensor(kind.values)[rng.integers(len(kind.values), *x.shape[:2])]
        near[..., i] = fold_inside(kind, near[..., i])
    return admissible(problem, problem.with_types_of(near, x))


def stage_form(problem: ControlProblem, like: Tensor) -> ControlForm:
    """Return how the control enters the Hamiltonian, including its switches and jumps.

    It is measured once, with the device and precision of `like`, and cached on the problem.
    """
    if "_stage_form" not in vars(problem):
        rng, times = Rng("stage form", like.device, like.dtype), problem.probing_times(6)
        vars(problem)["_stage_form"] = form_over_time(
            problem, times, partial(_form_at, problem, rng=rng)
        )
    form: ControlForm = vars(problem)["_stage_form"]
    return form


def stage_wells(problem: ControlProblem, x: Tensor) -> Tensor:
    """Return [count, control_size]: controls in local minima that Newton's method would miss.

    They are found by `missed_wells`, on Hamiltonians whose drift, variances and rates of switching
    are multiplied by random derivatives of the value.
    """

    def heights_for(t: float, x: Tensor, sizes: Tensor, rng: Rng) -> Heights:
        def heights(a: Tensor, copies: int) -> Tensor:
            now, draws = Coefficients.of(problem, t, copied(x, copies), a), rng.child("terms")
            total, rates = now.expected_cost(), [now.events.rate] if now.events else []
            for n, terms in enumerate([now.variances(), now.drift, *now.jumps.values(), *rates]):
                factors = sizes * draws.normal(*x.shape[:2], terms.shape[2])
                total = total + (terms * copied(factors if n else factors.abs(), copies)).sum(2)
            return total

        return heights

    return missed_wells(problem, x, heights_for)


@torch.enable_grad()
def _form_at(problem: ControlProblem, t: float, size: float, rng: Rng) -> ControlForm:
    """Return the form of the Hamiltonian at time t, probed with random controls of that size."""
    x = some_states(problem, rng, 2)
    kinds = problem.named_coordinates
    common = x.new_tensor([is_common(kind) for kind in kinds.values()])
    used = x.new_tensor([not isinstance(kind, Regime) for kind in kinds.values()])

    def terms(a: Tensor) -> tuple[Tensor, Tensor]:
        """Return two random combinations [2, N] of each particle's coefficients under a.

        The first stands for the Hamiltonian. The second includes only the motion of the particle's
        own coordinates, without the cost or the common coordinates.
        """
        now, draws = Coefficients.of(problem, t, x, a), rng.child("terms")
        lines = now.drift + (covariance(now.sigma, x) + x.new_zeros(*x.shape, 1)).sum(3)
        if now.common is not None:
            lines = lines + (loadings(now) + loadings(now) ** 2).sum(3)
        parts = [(lines * used * common, True), (lines * used * (1 - common), False)]
        parts += [(rates, is_common(kinds[n])) for n, rates in now.jumps.items()]
        if now.events:
            # The sine stands for the value after a jump, which is no parabola in its destination.
            parts.append((now.events.rate * (2 + now.events.to.sin().sum(3)), False))
        sums = [((p * draws.uniform(*p.shape, low=0.5)).sum(2), shared) for p, shared in parts]
        own = torch.stack([part for part, shared in sums if not shared]).sum(0)
        return now.expected_cost() + torch.stack([part for part, _ in sums]).sum(0), own

    probe = ControlProbe(problem, lambda a: terms(a)[0], x, size, rng)
    steers = probe.steers_others(terms(probe.a)[1])
    now = Coefficients.of(problem, t, x, probe.a)
    rates = [*now.jumps.values(), *(now.events[1:] if now.events else ())]
    switches = any(derivative(each**2, probe.a, graph=False).any() for each in rates)
    parabolic = probe.is_parabolic and not probe.is_coupled
    return ControlForm(probe.is_coupled, parabolic, steers, switches=switches)
