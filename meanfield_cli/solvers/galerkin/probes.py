"""States at which to try a problem's functions, and how its Hamiltonian depends on the control."""

from typing import NamedTuple

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.core.rng import Rng
from meanfield_cli.model.base import covariance
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Regime, is_common
from meanfield_cli.model.response import PROBED_SIZES
from meanfield_cli.model.states import admissible
from meanfield_cli.model.wells import Heights, copied, missed_wells
from meanfield_cli.numerics.simulation.feedback import Coefficients
from meanfield_cli.solvers.galerkin.moves import folded, loadings


class StageForm(NamedTuple):
    """See `ControlForm`. Here a particle's rates of switching count as its dynamics.

    It `switches` if the control enters those.
    """

    coupled: bool
    parabolic: bool
    steers_others: bool
    switches: bool


def initial_clouds(problem: ControlProblem, rng: Rng, batch: int) -> Tensor:
    return admissible(problem, problem.sample_initial(rng, batch).to(rng.tensor(0.0)))


def some_states(problem: ControlProblem, rng: Rng, batch: int) -> Tensor:
    """Near the initial law, with no two particles alike, and in every regime."""
    x = initial_clouds(problem, rng, batch)
    near = torch.where(x == 0, 0.1 * rng.normal(*x.shape), x * (0.2 * rng.normal(*x.shape)).exp())
    for i, kind in enumerate(problem.named_coordinates.values()):
        if isinstance(kind, Regime):
            near[..., i] = x.new_tensor(kind.values)[rng.integers(len(kind.values), *x.shape[:2])]
        near[..., i] = folded(kind, near[..., i])
    return admissible(problem, problem.with_types_of(near, x))


def stage_form(problem: ControlProblem, like: Tensor) -> StageForm:
    """Measured once."""
    if "_stage_form" not in vars(problem):
        rng, times = Rng("stage form", like.device, like.dtype), problem.probing_times(6)
        forms = [_form_at(problem, *each, rng) for each in zip(times, PROBED_SIZES, strict=True)]
        forms += [_form_at(problem, t, 1.0, rng) for t in problem.piece_times]
        coupled, parabolic, steers, switches = zip(*forms, strict=True)
        found = StageForm(any(coupled), all(parabolic), any(steers), any(switches))
        vars(problem)["_stage_form"] = found
    form: StageForm = vars(problem)["_stage_form"]
    return form


def stage_wells(problem: ControlProblem, x: Tensor) -> Tensor:
    """Return the `missed_wells` of a Hamiltonian that also holds the rates of switching."""

    def heights_for(t: float, x: Tensor, sizes: Tensor, rng: Rng) -> Heights:
        def heights(a: Tensor, copies: int) -> Tensor:
            now, draws = Coefficients.of(problem, t, copied(x, copies), a), rng.child("terms")
            total = now.cost
            for n, terms in enumerate([now.variances(), now.drift, *now.jumps.values()]):
                factors = sizes * draws.normal(*x.shape[:2], terms.shape[2])
                total = total + (terms * copied(factors if n else factors.abs(), copies)).sum(2)
            return total

        return heights

    return missed_wells(problem, x, heights_for)


@torch.enable_grad()
def _form_at(problem: ControlProblem, t: float, size: float, rng: Rng) -> StageForm:
    x, bounds = some_states(problem, rng, 2), problem.bounds_like(rng.tensor(0.0))
    kinds = problem.named_coordinates
    common = x.new_tensor([is_common(kind) for kind in kinds.values()])
    used = x.new_tensor([not isinstance(kind, Regime) for kind in kinds.values()])

    def terms(a: Tensor) -> tuple[Tensor, Tensor]:
        """Random combinations of each particle's coefficients: of all, and of its own motion."""
        now, draws = Coefficients.of(problem, t, x, a), rng.child("terms")
        lines = now.drift + (covariance(now.sigma, x) + x.new_zeros(*x.shape, 1)).sum(3)
        if now.common is not None:
            lines = lines + (loadings(now) + loadings(now) ** 2).sum(3)
        parts = [(lines * used * common, True), (lines * used * (1 - common), False)]
        parts += [(rates, is_common(kinds[n])) for n, rates in now.jumps.items()]
        sums = [((p * draws.uniform(*p.shape, low=0.5)).sum(2), shared) for p, shared in parts]
        own = torch.stack([part for part, shared in sums if not shared]).sum(0)
        return now.cost + torch.stack([part for part, _ in sums]).sum(0), own

    def drawn() -> Tensor:
        a = size * (rng.normal(*x.shape[:2], problem.control_size) + rng.normal(2, 1, 1))
        return tracked(a if bounds is None else a.clamp(*bounds))

    def same(first: Tensor, second: Tensor) -> bool:
        first, second = first.nan_to_num(), second.nan_to_num()
        return bool(((first - second).abs() <= 1e-9 * (first.abs() + first.abs().mean())).all())

    a, other = drawn(), drawn()
    (each, motion), shares = terms(a), 1 + rng.uniform(*x.shape[:2])
    slope = derivative(each, a)
    coupled = not same(derivative(each * shares, a, graph=False), slope * shares[..., None])
    line = slope + derivative(slope, a, graph=False) * (other - a)
    parabolic = same(derivative(terms(other)[0], other, graph=False), line)
    steers = bool(derivative(motion[:, 0], a, graph=False)[:, 1:].any())
    rates = Coefficients.of(problem, t, x, a).jumps.values()
    switches = any(derivative(each**2, a, graph=False).any() for each in rates)
    return StageForm(coupled, parabolic and not coupled, steers, switches)
