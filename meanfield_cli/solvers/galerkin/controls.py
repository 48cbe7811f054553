"""This module finds the controls at one time: a planner's minimum or the players' equilibrium."""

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
from meanfield_cli.solvers.galerkin.stage import Copier, TimeSlice, uncopied
from meanfield_cli.solvers.games.stage_game import CoupledGame

# An error in a fitted derivative can leave the Hamiltonian without a minimum. So an unbounded
# control is kept within c |median| + c' spread of the typical controls' median, and these are (c,
# c'). The second pair is for a control of the noise, which depends on the less accurate Hessian.
REACH, HESSIAN_REACH = (10.0, 10.0), (0.5, 2.0)
# Controls of the common noise are iterated until their relative change is below this tolerance, or
# for at most this many rounds.
CONTROL_TOLERANCE, MOST_ROUNDS = 3e-3, 8


class ControlChoice:
    """This is the optimisation over the controls of a `TimeSlice`, whose network gives the values.

    A `planner` minimises the sum of all the particles' Hamiltonians. Otherwise each player
    minimises their own. Controls have the shape [batch, N, control_size]. `slopes` holds the
    derivatives of the value that enter the Hamiltonians, and `form` says how these depend on the
    control.
    """

    def __init__(self, stage: TimeSlice, planner: bool) -> None:
        self.stage, self.problem, self.planner = stage, stage.problem, planner
        self.slopes, self.form = stage.slopes(planner), stage_form(stage.problem, stage.x)
        self.bounds = self.problem.bounds_like(stage.x)

    def hamiltonians(
        self,
        a: Tensor,
        problem: ControlProblem | None = None,
        copied: Copier = uncopied,
    ) -> Tensor:
        """Return [batch, N]: the running cost plus the generator's terms under the controls a.

        An absorbed particle gets zero. To evaluate several copies of the clouds or of their
        particles at once, pass a function `copied` that repeats a tensor to match a, and the
        `problem` with the matching N if that changes.
        """
        stage, alive = self.stage, copied(self.stage.alive[..., None])
        now = Coefficients.of(problem or self.problem, stage.t, copied(stage.x), a * alive)
        total = now.cost + self.slopes.copied(copied).times(now)
        if now.events and self.form.switches:
            total = total + stage.jump_terms(now, self.planner, problem, copied)
        return total.where(alive[..., 0], 0)

    def controls(self) -> Tensor:
        """Return the optimal or the equilibrium controls, which are zero for absorbed particles."""
        stage = self.stage
        if not self.problem.controls_common_noise:
            return self._restricted(self._best(stage.start))
        # With a controlled common noise, each particle's best control depends on the others'. This
        # fixed point is found by iteration, with Aitken's dynamic relaxation factor.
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
        """Update the cross derivatives in `slopes`, for others who use the controls a."""
        self.slopes = self.slopes._replace(with_others=self.stage.with_others(self.planner, a))

    def advantages(self, a: Tensor) -> Tensor:
        """Return [batch, N]: the rate at which each player would gain by a best response to a.

        If the controls are coupled, the gain is counted as zero where a state constraint binds.
        """
        if self.problem.controls_common_noise:
            self._set_others_controls(a)
        if self.form.coupled:
            gains = -_SliceGame(self).best_response(a)[1]
            return gains.where(~_constraint_binds(self.stage, a), 0).relu()
        return (self.hamiltonians(a) - self.hamiltonians(self._restricted(self._best(a)))).relu()

    def _best(self, start: Tensor) -> Tensor:
        """Return the best controls for the present `slopes`, before `_restricted` is applied.

        This uses the cheapest method that is valid for the form of the Hamiltonian. Iterative
        methods begin at `start`.
        """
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
        # The wells are the local minima that Newton's method misses from the nominal control, so
        # the search must start from that control.
        start = problem.nominal_control(stage.t, stage.x) if len(wells) else start
        return minimise_in_wells(self.hamiltonians, start, self.bounds, wells)

    @torch.enable_grad()
    def _parabolas(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slope and the curvature of the Hamiltonians in each entry of a."""
        slope = derivative(self.hamiltonians(a := tracked(a)), a)
        return slope.detach(), derivative(slope, a, graph=False)

    def _vertex(self, a: Tensor) -> Tensor:
        """Return the minimum within the bounds of a Hamiltonian that is quadratic in each entry.

        A concave parabola is least at one of its bounds. If those are not both finite, the entry
        keeps its value in a.
        """
        slope, curvature = self._parabolas(a)
        # The curvature may come from a fitted Hessian, so it need not be positive.
        vertex = (a - slope / curvature).where(curvature > 0, a)
        if self.bounds is None:
            return vertex
        low, high = self.bounds
        end = torch.where(slope + curvature * ((low + high) / 2 - a) > 0, low, high)
        return end.where((curvature <= 0) & (high - low).isfinite(), vertex.clamp(low, high))

    def _restricted(self, a: Tensor) -> Tensor:
        """Return the controls a, made safe to use.

        They are clamped to their bounds, and unbounded entries to a range around the typical
        control that includes any known local minima. Entries that are not finite become the typical
        control. On a `constrain` wall the drift is kept from pointing outward. Absorbed particles
        get zero.
        """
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
    """Return [batch, N, d]: the inward sign, 1 or -1, on a `constrain` wall, and 0 elsewhere."""
    inward = torch.zeros_like(stage.x)
    for i, line in stage.moves.lines.items():
        if isinstance(kind := stage.moves.kinds[i], Line):
            for side, sign in enumerate((1, -1)):
                if kind.wall(side) == "constrain":
                    inward[..., i] += sign * (line.inward == sign)
    return inward


def _constraint_binds(stage: TimeSlice, a: Tensor) -> Tensor:
    """Return [batch, N]: whether a particle is on a `constrain` wall, with no drift inward."""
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
    """Return the controls nearest to a whose drift has no component against `inward`.

    `inward` [batch, N, d] is 1 or -1 along each constrained coordinate, and 0 along the others.
    This takes up to three Newton steps on the outward drift, within the control's bounds. `metric`
    scales the step in each entry of the control. If it is the inverse curvature of the Hamiltonian,
    the projection raises the Hamiltonian least.
    """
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
    """This is the static game of a `TimeSlice` whose controls enter each other's Hamiltonians."""

    def __init__(self, choice: ControlChoice) -> None:
        stage = choice.stage
        super().__init__(choice.problem, stage.t, stage.x, choice.form.steers_others)
        self.choice, self.stage, self.share = choice, stage, stage.x.shape[1] / stage.N

    def hamiltonians(self, problem: ControlProblem, a: Tensor, copied: Copier) -> Tensor:
        return self.choice.hamiltonians(a, problem, copied)

    def ranks(self, count: int) -> Tensor:
        """Return [batch, count]: landmarks at evenly spaced ranks among the unabsorbed players."""
        alive = self.stage.alive
        order = self.standardised.sum(2).where(alive, torch.inf).argsort(1)
        shares = (torch.arange(count, device=alive.device) + 0.5) / count
        return order.gather(1, (shares * alive.sum(1, keepdim=True)).long())

    def _effects_on(self, who: Tensor, gate_changes: Tensor) -> Tensor:
        """Return [batch, N, moves]: how each move of another player changes the value of `who`.

        The others act only through the gates. Dividing by `share` lets the particles of the cloud
        stand for all N players.
        """
        factors = self.stage.factors[torch.arange(len(who)), who] / self.share
        changes = (gate_changes @ factors[:, None, :, None])[..., 0]
        changes[torch.arange(len(who)), who] = 0
        return changes

    @cached_property
    def _cross_slopes(self) -> list[Slopes]:
        """This holds the derivatives of each chosen player's value in the other players' states."""
        stage = self.stage
        return [
            stage.moves.slopes(self._effects_on(who, stage.gate_changes)) for who in self.chosen.T
        ]

    def through_others(self, copies: Tensor) -> Tensor:
        stage, found = self.stage, []
        parts = zip(self.chosen.T, self._cross_slopes, copies.split(len(stage.x)), strict=True)
        for who, slopes, a in parts:
            total = slopes.times(now := stage.coefficients(a))
            if now.events:
                gate_changes = stage.after_jumps(now).gates - stage.gates[:, None, None]
                total = total + (now.events.rate * self._effects_on(who, gate_changes)).sum(2)
            found.append(total.sum(1))
        return torch.cat(found)
