"""The controls of one instant: a planner's minimum, or the players' equilibrium."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.model.coefficients import Coefficients
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Line
from meanfield_cli.model.minimise import minimise_in_wells
from meanfield_cli.model.minimise_jointly import minimise_jointly
from meanfield_cli.solvers.galerkin.moves import Slopes
from meanfield_cli.solvers.galerkin.probes import stage_form, stage_wells
from meanfield_cli.solvers.galerkin.stage import TimeSlice
from meanfield_cli.solvers.games.stage_game import CoupledGame

# A slope that a fit has wrong may leave the Hamiltonian no minimum. So an unbounded control goes
# only so many times the typical one's size and its spread away; far less if it rests on a Hessian.
REACH, HESSIAN_REACH = (10.0, 10.0), (0.5, 2.0)
# The relative change at which controls of the common noise have settled, and the most rounds.
CONTROL_TOLERANCE, MOST_ROUNDS = 3e-3, 8


class ControlChoice:
    """What the particles of a stage choose, as a `planner` or as players."""

    def __init__(self, stage: TimeSlice, planner: bool) -> None:
        self.stage, self.problem, self.planner = stage, stage.problem, planner
        self.slopes, self.form = stage.slopes(planner), stage_form(stage.problem, stage.x)
        self.bounds = self.problem.bounds_like(stage.x)

    def hamiltonians(
        self,
        a: Tensor,
        problem: ControlProblem | None = None,
        copied: Callable[[Tensor], Tensor] = lambda part: part,
    ) -> Tensor:
        """[batch, N], for the stage's clouds or for copies of them."""
        stage, alive = self.stage, copied(self.stage.alive[..., None])
        now = Coefficients.of(problem or self.problem, stage.t, copied(stage.x), a * alive)
        return (now.cost + self.slopes.copied(copied).times(now)).where(alive[..., 0], 0)

    def controls(self) -> Tensor:
        stage = self.stage
        if not self.problem.controls_common_noise:
            return self._restricted(self._best(stage.start))
        # Each control then answers the others', and Aitken's factor speeds their agreement.
        a, factor, before = stage.start, torch.ones_like(stage.x[:, :1, :1]), None
        for _ in range(MOST_ROUNDS):
            self._set_others_controls(a)
            step = self._restricted(self._best(a)) - a
            if before is not None:
                change = step - before
                ratio = (before * change).sum((1, 2), True) / change.square().sum((1, 2), True)
                factor = (-factor * ratio).nan_to_num(1.0).clamp(0.1, 1)
            if step.norm() <= CONTROL_TOLERANCE * a.norm():
                break
            a, before = a + factor * step, step
        return a + step

    def _set_others_controls(self, a: Tensor) -> None:
        self.slopes = self.slopes._replace(with_others=self.stage.with_others(self.planner, a))

    def advantages(self, a: Tensor) -> Tensor:
        """[batch, N]: the rate at which each player would gain by their best reply to a."""
        if self.problem.controls_common_noise:
            self._set_others_controls(a)
        if self.form.coupled:
            gains = -_SliceGame(self).best_response(a)[1]
            return gains.where(~_constraint_binds(self.stage, a), 0).relu()
        return (self.hamiltonians(a) - self.hamiltonians(self._restricted(self._best(a)))).relu()

    def _best(self, start: Tensor) -> Tensor:
        stage, problem, form = self.stage, self.problem, self.form
        if form.coupled and not self.planner:
            return _SliceGame(self).equilibrium(start)
        slopes = self.slopes
        if not (form.switches or problem.controls_common_noise):
            gamma = slopes.hessian if problem.fully_nonlinear else None
            known = problem.minimiser(stage.t, stage.x, slopes.gradient, gamma)
            if known is not None:
                return known
        if form.parabolic:
            return self._vertex(start)
        if form.coupled:
            return minimise_jointly(self.hamiltonians, start, self.bounds)
        wells = stage_wells(problem, stage.x)
        # The wells are those that Newton's method misses from the nominal control.
        start = problem.nominal_control(stage.t, stage.x) if len(wells) else start
        return minimise_in_wells(self.hamiltonians, start, self.bounds, wells)

    @torch.enable_grad()
    def _parabolas(self, a: Tensor) -> tuple[Tensor, Tensor]:
        slope = derivative(self.hamiltonians(a := tracked(a)), a)
        return slope.detach(), derivative(slope, a, graph=False)

    def _vertex(self, a: Tensor) -> Tensor:
        slope, curvature = self._parabolas(a)
        # A free control has no best value unless it bends upward, which a fit cannot promise.
        vertex = (a - slope / curvature).where(curvature > 0, a)
        if self.bounds is None:
            return vertex
        low, high = self.bounds
        end = torch.where(slope + curvature * ((low + high) / 2 - a) > 0, low, high)
        return end.where((curvature <= 0) & (high - low).isfinite(), vertex.clamp(low, high))

    def _restricted(self, a: Tensor) -> Tensor:
        stage = self.stage
        a = a if self.bounds is None else a.clamp(*self.bounds)
        median, spread = stage.network.typical
        factors = HESSIAN_REACH if self.problem.controls_noise else REACH
        reach = factors[0] * median.abs() + factors[1] * spread
        free = (
            reach > 0
            if self.bounds is None
            else (reach > 0) & (self.bounds[1] - self.bounds[0]).isinf()
        )
        low, high = median - reach, median + reach
        if not (self.form.parabolic or self.form.coupled) and len(
            wells := stage_wells(self.problem, stage.x)
        ):
            span = (wells - median).abs().amax(0)
            low, high = low - 2 * span, high + 2 * span
        a = a.clamp(low, high).where(free, a)
        a = a.where(a.isfinite(), stage.start)
        inward = inward_directions(stage)
        if inward.any():
            metric = 1 / self._parabolas(a)[1].abs().clamp(1e-12, 1e12) if a.shape[2] > 1 else 1.0
            a = respect_constraints(self.problem, stage.t, stage.x, a, inward, metric)
        return a * stage.alive[..., None]


def inward_directions(stage: TimeSlice) -> Tensor:
    """[batch, N, d]: 1 or -1, pointing inward, where a particle stands on a `constrain` wall."""
    inward = torch.zeros_like(stage.x)
    for i, line in stage.moves.lines.items():
        if isinstance(kind := stage.moves.kinds[i], Line):
            for side, sign in enumerate((1, -1)):
                if kind.wall(side) == "constrain":
                    inward[..., i] += sign * (line.inward == sign)
    return inward


def _constraint_binds(stage: TimeSlice, a: Tensor) -> Tensor:
    """[batch, N]: whether a constraint binds."""
    drift, inward = stage.coefficients(a).drift, inward_directions(stage)
    return ((inward != 0) & (drift * inward < 1e-3 * drift.abs().mean())).any(2)


@torch.enable_grad()
def respect_constraints(
    problem: ControlProblem,
    t: float,
    x: Tensor,
    a: Tensor,
    inward: Tensor,
    metric: Tensor | float = 1.0,
) -> Tensor:
    """The controls nearest to a, in that inverse metric, whose drift is not against `inward`."""
    bounds = problem.bounds_like(x)
    for _ in range(3):
        point = tracked(a.detach())
        outward = -(problem.drift(t, x, point) * inward).clamp_max(0).sum(2, keepdim=True)
        if not (outward > 1e-12).any():
            break
        slope = derivative(outward, point, graph=False) * (outward > 0)
        step = metric * slope * outward.detach() / (metric * slope**2).sum(2, keepdim=True)
        a = a - step.nan_to_num(0, 0, 0)
        a = a if bounds is None else a.clamp(*bounds)
    return a.detach()


class _SliceGame(CoupledGame):
    """The players' controls enter each other's Hamiltonians."""

    def __init__(self, choice: ControlChoice) -> None:
        stage = choice.stage
        super().__init__(choice.problem, stage.t, stage.x, choice.form.steers_others)
        self.choice, self.stage, self.share = choice, stage, stage.x.shape[1] / stage.N

    def hamiltonians(
        self, problem: ControlProblem, a: Tensor, copied: Callable[[Tensor], Tensor]
    ) -> Tensor:
        return self.choice.hamiltonians(a, problem, copied)

    def ranks(self, count: int) -> Tensor:
        """Among the living."""
        alive = self.stage.alive
        order = self.standardised.sum(2).where(alive, torch.inf).argsort(1)
        shares = (torch.arange(count, device=alive.device) + 0.5) / count
        return order.gather(1, (shares * alive.sum(1, keepdim=True)).long())

    @cached_property
    def _cross_slopes(self) -> list[Slopes]:
        """For each chosen player, the slopes of their value in the moves of the others."""
        stage, found = self.stage, []
        for who in self.chosen.T:
            factors = stage.factors[torch.arange(len(who)), who] / self.share
            changes = (stage.gate_changes @ factors[:, None, :, None])[..., 0]
            changes[torch.arange(len(who)), who] = 0
            found.append(stage.moves.slopes(changes))
        return found

    def through_others(self, copies: Tensor) -> Tensor:
        stage = self.stage
        pairs = zip(self._cross_slopes, copies.split(len(stage.x)), strict=True)
        return torch.cat([slopes.times(stage.coefficients(a)).sum(1) for slopes, a in pairs])
