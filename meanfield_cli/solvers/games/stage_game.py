"""This module solves the stage game, the static game between the players at one time.

Each player's cost in it is their Hamiltonian, given the derivatives of their value. Controls have
the shape [batch, N, m]. The slope and the curvature are the first and second derivatives of a
player's Hamiltonian in their own control, and have that shape too. The curvature is the row sum of
that Hessian, which is its diagonal if the m entries do not interact.

A cloud is the joint state of the N players, and the nominal control is the model's default one.
"""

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

# With more than `EXACT_PLAYERS` players, the slope is exact only for a few, called landmarks. There
# are this many for each coordinate, and the others' corrections are interpolated from theirs.
LANDMARKS = 4
# If a cloud holds at most this share of all the players, one player's effect on the law of the
# controls is neglected in the equilibrium.
NEGLIGIBLE_SHARE = 0.01
# The equilibrium is iterated to this relative tolerance, for at most this many iterations, with
# this memory in Anderson acceleration.
CONTROL_TOLERANCE, CONTROL_ITERATIONS, CONTROL_MEMORY = 1e-4, 40, 4
# A player's effect through the law is measured once: when the relative step falls below this, or
# after half the iterations.
SHARE_TOLERANCE = 1e-2
# This many iterations share the first curvature, which is expensive and in most games constant.
SAME_CURVATURE = 4
# The landmarks are chosen from a subsample of about this many players.
CANDIDATES = 64


class CoupledGame:
    """This is a stage game in which the players' controls enter each other's Hamiltonians.

    The players are those of the clouds x [batch, N, d] at time t. `steers_others` says that a
    control also enters the other players' dynamics. `share` is the fraction of all the players that
    one cloud holds. A subclass supplies `hamiltonians` and `through_others`.
    """

    share = 1.0

    def __init__(self, problem: ControlProblem, t: float, x: Tensor, steers_others: bool) -> None:
        self.problem, self.t, self.x, self.steers_others = problem, t, x.detach(), steers_others

    def hamiltonians(
        self, problem: ControlProblem, a: Tensor, copied: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Return each player's Hamiltonian under the controls a, on copies of the clouds.

        `copied` repeats a tensor of the original clouds to match a, along the batch or along the
        players. `problem` is the version of the problem with the matching N.
        """
        raise NotImplementedError

    def through_others(self, copies: Tensor) -> Tensor:
        """Return [K * batch]: the rate at which the others' motion changes a chosen player's value.

        `copies` [K * batch, N, m] holds one copy of the controls for each of the K `chosen`
        players.
        """
        raise NotImplementedError

    def equilibrium(self, start: Tensor | None = None) -> Tensor:
        """Return the Nash equilibrium's controls, iterating from `start` or the nominal control."""
        a = self.problem.nominal_control(self.t, self.x).detach() if start is None else start
        return self._solve_first_order_conditions(a)

    def best_response(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """Return each player's best control if the others keep a, and the change in Hamiltonian.

        Both come from one Newton step, so they are exact for separate parabolas in the entries of
        the control. The change has the shape [batch, N], and is negative or zero.
        """
        slope, curvature = self._slopes(a)
        if self.x.shape[1] > EXACT_PLAYERS:
            slope = slope + self._effect_through_law(a, slope)
        slope, curvature = _safeguarded(a, slope, curvature)
        step = self._newton(a, slope, curvature)
        return a + step, (step * (slope + curvature * step / 2)).sum(-1)

    @cached_property
    def chosen(self) -> Tensor:
        """The indices [batch, K] of the players whose slopes are exact: all, or the landmarks."""
        batch, N, d = self.x.shape
        if N <= EXACT_PLAYERS:
            return torch.arange(N, device=self.x.device).expand(batch, -1)
        return self.ranks(min(LANDMARKS * d, N))

    def ranks(self, count: int) -> Tensor:
        """Return the indices [batch, count] of landmarks that are spread evenly over each cloud.

        The players are ranked by the sum of their standardised coordinates.
        """
        # An odd stride samples both types if two of them alternate along the cloud.
        stride = self.x.shape[1] // max(CANDIDATES, count) | 1
        order = self.standardised[:, ::stride].sum(2).argsort(1)
        ranks = (2 * torch.arange(count, device=order.device) + 1) * order.shape[1] // (2 * count)
        return stride * order[:, ranks]

    @cached_property
    def standardised(self) -> Tensor:
        """The states [batch, N, d], with mean zero and standard deviation one in each cloud."""
        x = self.x
        return (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True).clamp_min(1e-9)

    @torch.enable_grad()
    def _exact(self, a: Tensor, curvature: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the exact slopes and curvatures [batch, K, m] of the `chosen` players.

        Each is differentiated on a separate copy of the cloud. A `curvature` that is given is
        returned as it is.
        """
        # `who` [K * batch, 1] is the index of the player who is differentiated in each copy.
        count, m, who = self.chosen.shape[1], a.shape[2], self.chosen.T.reshape(-1, 1)
        copies = tracked(repeated(a, count))
        each = self.hamiltonians(self.problem, copies, lambda part: repeated(part, count))
        each = each.gather(1, who)[:, 0]
        if self.steers_others:
            each = each + self.through_others(copies)

        def own(slopes: Tensor) -> Tensor:
            """Return [batch, K, m]: the chosen player's row of each copy in `slopes`."""
            chosen = slopes.gather(1, who[..., None].expand(-1, 1, m))
            return chosen.view(count, -1, m).transpose(0, 1)

        slope = own(derivative(each, copies, graph=curvature is None))
        return slope.detach(), own(
            derivative(slope, copies, graph=False)
        ) if curvature is None else curvature

    @cached_property
    def _doubled(self) -> ControlProblem:
        """The problem with twice as many players, on which `_direct` evaluates the twins."""
        return with_size(self.problem, 2 * self.x.shape[1])

    @torch.enable_grad()
    def _direct(self, a: Tensor, curvature: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return all the players' slopes and curvatures, with the law of the controls held fixed.

        Each player is duplicated, and the twins change their controls in opposite directions. That
        leaves the law unchanged to first order, so one differentiation serves all the players. A
        `curvature` that is given is returned as it is.
        """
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
        """Return the slopes and curvatures: `_exact` for few players, and `_direct` for many."""
        return (
            self._exact(a, curvature)
            if self.x.shape[1] <= EXACT_PLAYERS
            else self._direct(a, curvature)
        )

    def _effect_through_law(self, a: Tensor, direct: Tensor) -> Tensor:
        """Return the part of the slopes, of order 1 / N, that the `direct` slopes leave out.

        It is a player's effect through the law of the controls and the others' motion. It is
        computed at the landmarks, and extended to all players by a linear regression on the state.
        """
        u, who = self.standardised, self.chosen
        rows = torch.cat([torch.ones_like(u[..., :1]), u], 2)

        def chosen(values: Tensor) -> Tensor:
            return values.gather(1, who[..., None].expand(-1, -1, values.shape[2]))

        exact, _ = self._exact(a, curvature=a.new_empty(0))  # This skips the curvature.
        # `gaps` [batch, K, m] are the regression's targets, and `marks` [batch, K, 1 + d] its
        # regressors. A small ridge penalty keeps it solvable if the landmarks are collinear.
        gaps, marks = exact - chosen(direct), chosen(rows)
        normal = marks.mT @ marks
        normal.diagonal(dim1=1, dim2=2)[:, 1:] += 1e-3
        line = torch.linalg.solve_ex(normal, marks.mT @ gaps.nan_to_num(0, 0, 0)).result
        return rows @ (self.share * line)

    def _clamped(self, a: Tensor) -> Tensor:
        bounds = self.problem.bounds_like(a)
        return a if bounds is None else a.clamp(*bounds)

    def _newton(self, a: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
        """Return each player's Newton step from a, shortened to stay within the bounds."""
        return self._clamped(a - slope / curvature) - a

    def _solve_first_order_conditions(self, a: Tensor) -> Tensor:
        """Iterate from a to the controls at which every player's Newton step vanishes.

        All players step at once, and Anderson acceleration accounts for their interaction. If the
        iteration does not converge, the last iterate is returned.
        """
        mixing = AndersonMixing(CONTROL_MEMORY, ridge=1e-6)
        # The local `share` is the part of the slopes that `_effect_through_law` adds. It is zero
        # until it is measured, and `lacks_share` says that this has yet to be done.
        lacks_share = self.x.shape[1] > EXACT_PLAYERS and self.share > NEGLIGIBLE_SHARE
        share, curvature = a.new_zeros(()), None
        for number in range(CONTROL_ITERATIONS):
            slope, curvature = self._slopes(a, curvature if number < SAME_CURVATURE else None)
            step = self._newton(a, *_safeguarded(a, slope + share, curvature))
            late = number == CONTROL_ITERATIONS // 2
            if lacks_share and (late or _is_small(step, a, SHARE_TOLERANCE, number)):
                share, lacks_share = self._effect_through_law(a, slope), False
                change = self._newton(a, *_safeguarded(a, slope + share, curvature)) - step
                # The earlier steps lacked about the same correction, so shifting them keeps the
                # history valid.
                mixing.shift(change.flatten(1))
                step = step + change
            if not lacks_share and _is_small(step, a, CONTROL_TOLERANCE, number):
                return a + step
            mixed = mixing.next_iterate((a + step).flatten(1), step.flatten(1))
            a = self._clamped(mixed.view_as(a))
        return a


def _safeguarded(a: Tensor, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Return a finite slope and a positive curvature, for a safe Newton step from a.

    Where the Hamiltonian is nearly flat, the curvature is raised to keep the step within 2 (1 +
    |a|).
    """
    slope = slope.nan_to_num(0.0)
    floor = slope.abs() / (2 * (1 + a.abs())) + torch.finfo(a.dtype).tiny
    return slope, curvature.nan_to_num(0, 0, 0).abs().maximum(floor)


def _is_small(step: Tensor, a: Tensor, tolerance: float, iteration: int) -> bool:
    """Return whether the clouds' steps are within `tolerance` of the controls' median norm.

    A few clouds at the edge of the training data may have no equilibrium at all. So a share of the
    clouds is excused, which grows with the iteration to a tenth.
    """
    sizes, usual = step.norm(dim=(1, 2)), a.norm(dim=(1, 2)).median()
    excused = len(a) * iteration // (10 * CONTROL_ITERATIONS)
    return bool((sizes > tolerance * usual).sum() <= excused)


class StageGame(CoupledGame):
    """This is the stage game for the values `players`, whether or not the controls are coupled.

    `p` [batch, N, d] holds each player's gradient in their own state, and is computed from
    `players` unless it is given. `gamma` holds their Hessians if the problem is fully nonlinear.
    Without coupling, each player simply minimises their own Hamiltonian.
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
        """Return the equilibrium controls. Only a coupled game iterates, and uses `start`."""
        if self.form.coupled:
            return super().equilibrium(start)
        return self.problem.feedback(self.t, self.x, self.p, self.gamma)

    def best_response(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """Return each player's best control if the others keep a, and the change in Hamiltonian."""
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
        """The gradient [K * batch, N, d] of each chosen player's value in the others' states."""
        x, who = tracked(repeated(self.x, self.chosen.shape[1])), self.chosen.T.reshape(-1, 1)
        slopes = derivative(self.players.values(x).gather(1, who), x, graph=False)
        return slopes.scatter(1, who[..., None].expand(-1, 1, x.shape[2]), 0.0)
