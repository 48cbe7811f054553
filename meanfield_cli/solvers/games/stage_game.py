"""The controls at which no player gains by changing their own, given the slopes of their values."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from meanfield_cli.core.calculus import derivative, tracked
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.resizing import with_size
from meanfield_cli.model.response import control_form
from meanfield_cli.numerics.anderson import AndersonMixing
from meanfield_cli.numerics.cubature import repeated
from meanfield_cli.solvers.games.checks import EXACT_PLAYERS
from meanfield_cli.solvers.games.network import Players

# Beyond `EXACT_PLAYERS`, so many landmarks are exact, and the others are interpolated.
LANDMARKS = 4
# A cloud that is less than this share of all the players stands for their limit.
NEGLIGIBLE_SHARE = 0.01
# The relative error of an equilibrium in the controls, and the iterations and memory to reach it.
CONTROL_TOLERANCE, CONTROL_ITERATIONS, CONTROL_MEMORY = 1e-4, 40, 4
# A player's own share in the law is measured once the controls are this near, or half-way.
SHARE_TOLERANCE = 1e-2
# The first iterations keep their bends, which are dear, and in most games constant.
SAME_CURVATURE = 4
# Landmarks are chosen among about so many players.
CANDIDATES = 64


class CoupledGame:
    """The players of the clouds x at time t, whose controls enter each other's Hamiltonians.

    If they also enter each other's dynamics, a player `steers_others`. The clouds are that `share`
    of all the players.
    """

    share = 1.0

    def __init__(self, problem: ControlProblem, t: float, x: Tensor, steers_others: bool) -> None:
        self.problem, self.t, self.x, self.steers_others = problem, t, x.detach(), steers_others

    def hamiltonians(
        self, problem: ControlProblem, a: Tensor, copied: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Of each player in copies of the clouds, for that version of the problem."""
        raise NotImplementedError

    def through_others(self, copies: Tensor) -> Tensor:
        """For each chosen player's copy of the controls: how the others move their value."""
        raise NotImplementedError

    def equilibrium(self, start: Tensor | None = None) -> Tensor:
        a = self.problem.nominal_control(self.t, self.x).detach() if start is None else start
        return self._solve_first_order_conditions(a)

    def best_response(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """Each player's best control while the others keep theirs, and its change in cost."""
        slope, curvature = self._slopes(a)
        if self.x.shape[1] > EXACT_PLAYERS:
            slope = slope + self._effect_through_law(a, slope)
        slope, curvature = _safeguarded(a, slope, curvature)
        step = self._newton(a, slope, curvature)
        return a + step, (step * (slope + curvature * step / 2)).sum(-1)

    @cached_property
    def chosen(self) -> Tensor:
        """[batch, K]: the players whose slopes are exact."""
        batch, N, d = self.x.shape
        if N <= EXACT_PLAYERS:
            return torch.arange(N, device=self.x.device).expand(batch, -1)
        return self.ranks(min(LANDMARKS * d, N))

    def ranks(self, count: int) -> Tensor:
        """So many landmarks, at even ranks."""
        # An odd stride meets all the types, if they take turns.
        stride = self.x.shape[1] // max(CANDIDATES, count) | 1
        order = self.standardised[:, ::stride].sum(2).argsort(1)
        ranks = (2 * torch.arange(count, device=order.device) + 1) * order.shape[1] // (2 * count)
        return stride * order[:, ranks]

    @cached_property
    def standardised(self) -> Tensor:
        x = self.x
        return (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True).clamp_min(1e-9)

    @torch.enable_grad()
    def _exact(self, a: Tensor, curvature: Tensor | None) -> tuple[Tensor, Tensor]:
        """The chosen players' slope and bend in their own control, each on a copy of the cloud."""
        count, m, who = self.chosen.shape[1], a.shape[2], self.chosen.T.reshape(-1, 1)
        copies = tracked(repeated(a, count))
        each = self.hamiltonians(self.problem, copies, lambda part: repeated(part, count))
        each = each.gather(1, who)[:, 0]
        if self.steers_others:
            each = each + self.through_others(copies)

        def own(slopes: Tensor) -> Tensor:
            chosen = slopes.gather(1, who[..., None].expand(-1, 1, m))
            return chosen.view(count, -1, m).transpose(0, 1)

        slope = own(derivative(each, copies, graph=curvature is None))
        return slope.detach(), own(
            derivative(slope, copies, graph=False)
        ) if curvature is None else curvature

    @cached_property
    def _doubled(self) -> ControlProblem:
        return with_size(self.problem, 2 * self.x.shape[1])

    @torch.enable_grad()
    def _direct(self, a: Tensor, curvature: Tensor | None) -> tuple[Tensor, Tensor]:
        """The same for all, if the law stood still: two twins change their controls oppositely."""
        N, change = a.shape[1], tracked(torch.zeros_like(a))
        twins = torch.cat([a + change, a - change], 1)
        each = self.hamiltonians(self._doubled, twins, lambda part: torch.cat([part, part], 1))
        mine, theirs = each.split(N, 1)
        mine, theirs = derivative(mine - theirs, twins, graph=curvature is None).split(N, 1)
        curvature = (
            derivative(mine + theirs, change, graph=False) / 2 if curvature is None else curvature
        )
        return (mine - theirs).detach() / 2, curvature

    def _slopes(self, a: Tensor, curvature: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """A `curvature` that is given is not computed again."""
        return (
            self._exact(a, curvature)
            if self.x.shape[1] <= EXACT_PLAYERS
            else self._direct(a, curvature)
        )

    def _effect_through_law(self, a: Tensor, direct: Tensor) -> Tensor:
        """What the `direct` slopes leave out, of order 1 / N: a line through it at landmarks."""
        u, who = self.standardised, self.chosen
        rows = torch.cat([torch.ones_like(u[..., :1]), u], 2)

        def chosen(values: Tensor) -> Tensor:
            return values.gather(1, who[..., None].expand(-1, -1, values.shape[2]))

        exact, _ = self._exact(a, curvature=a.new_empty(0))  # no bend is needed
        gaps, marks = exact - chosen(direct), chosen(rows)
        normal = marks.mT @ marks
        normal.diagonal(dim1=1, dim2=2)[:, 1:] += 1e-3
        line = torch.linalg.solve_ex(normal, marks.mT @ gaps.nan_to_num(0, 0, 0)).result
        return rows @ (self.share * line)

    def _clamped(self, a: Tensor) -> Tensor:
        bounds = self.problem.bounds_like(a)
        return a if bounds is None else a.clamp(*bounds)

    def _newton(self, a: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
        return self._clamped(a - slope / curvature) - a

    def _solve_first_order_conditions(self, a: Tensor) -> Tensor:
        """Every player takes Newton's step, and Anderson's mixing learns how they interact."""
        mixing = AndersonMixing(CONTROL_MEMORY, ridge=1e-6)
        lacks_share = self.x.shape[1] > EXACT_PLAYERS and self.share > NEGLIGIBLE_SHARE
        share, curvature = a.new_zeros(()), None
        for number in range(CONTROL_ITERATIONS):
            slope, curvature = self._slopes(a, curvature if number < SAME_CURVATURE else None)
            step = self._newton(a, *_safeguarded(a, slope + share, curvature))
            late = number == CONTROL_ITERATIONS // 2
            if lacks_share and (late or _is_small(step, a, SHARE_TOLERANCE, number)):
                share, lacks_share = self._effect_through_law(a, slope), False
                change = self._newton(a, *_safeguarded(a, slope + share, curvature)) - step
                # The earlier steps lacked as much, so what they taught still holds.
                mixing.shift(change.flatten(1))
                step = step + change
            if not lacks_share and _is_small(step, a, CONTROL_TOLERANCE, number):
                return a + step
            mixed = mixing.next_iterate((a + step).flatten(1), step.flatten(1))
            a = self._clamped(mixed.view_as(a))
        return a


def _safeguarded(a: Tensor, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Where the cost is flat, a step is at most twice the size of the control."""
    slope = slope.nan_to_num(0.0)
    floor = slope.abs() / (2 * (1 + a.abs())) + torch.finfo(a.dtype).tiny
    return slope, curvature.nan_to_num(0, 0, 0).abs().maximum(floor)


def _is_small(step: Tensor, a: Tensor, tolerance: float, iteration: int) -> bool:
    """A few clouds on the rim of the networks may have no equilibrium at all."""
    sizes, usual = step.norm(dim=(1, 2)), a.norm(dim=(1, 2)).median()
    excused = len(a) * iteration // (10 * CONTROL_ITERATIONS)
    return bool((sizes > tolerance * usual).sum() <= excused)


class StageGame(CoupledGame):
    """With the values `players`, whether or not the controls are coupled.

    `p` stands in for their own gradients, if it is given.
    """

    def __init__(
        self,
        problem: ControlProblem,
        t: float,
        x: Tensor,
        players: Players,
        p: Tensor | None = None,
    ) -> None:
        self.form, self.players = control_form(problem, x), players
        super().__init__(problem, t, x, self.form.steers_others)
        self.p = players.own_gradients(x) if p is None else p
        self.gamma = players.own_hessians(x) if problem.fully_nonlinear else None

    def equilibrium(self, start: Tensor | None = None) -> Tensor:
        if self.form.coupled:
            return super().equilibrium(start)
        return self.problem.feedback(self.t, self.x, self.p, self.gamma)

    def best_response(self, a: Tensor) -> tuple[Tensor, Tensor]:
        if self.form.coupled:
            return super().best_response(a)
        best = self.equilibrium()
        new, old = (
            self.problem.hamiltonian(self.t, self.x, c, self.p, self.gamma) for c in (best, a)
        )
        return best, new - old

    def hamiltonians(
        self, problem: ControlProblem, a: Tensor, copied: Callable[[Tensor], Tensor]
    ) -> Tensor:
        gamma = None if self.gamma is None else copied(self.gamma)
        return problem.hamiltonian(self.t, copied(self.x), a, copied(self.p), gamma)

    def through_others(self, copies: Tensor) -> Tensor:
        drift = self.problem.drift(self.t, repeated(self.x, self.chosen.shape[1]), copies)
        return (self._cross_gradients * drift).sum((1, 2))

    @cached_property
    @torch.enable_grad()
    def _cross_gradients(self) -> Tensor:
        """[K batch, N, d]: the gradient of each chosen player's value in the others' states."""
        x, who = tracked(repeated(self.x, self.chosen.shape[1])), self.chosen.T.reshape(-1, 1)
        slopes = derivative(self.players.values(x).gather(1, who), x, graph=False)
        return slopes.scatter(1, who[..., None].expand(-1, 1, x.shape[2]), 0.0)
