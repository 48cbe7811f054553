"""The check of a problem's functions for the grid, and the measurement of what they depend on.

Weighting is proved against a plain cloud that repeats each point as often as its weight says.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import integrate
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.grid.functions import QUANTILES, Form, Functions, Scene
from meanfield_cli.grid.hamiltonian import control_limits
from meanfield_cli.grid.laws import MeshLaw, NodeLaw
from meanfield_cli.grid.weights import ORDERINGS, Weighted
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.laws import within
from meanfield_cli.model.timing import reads_time

POINTS, LAWS, CHECKED_PARTICLES = 200, 3, 41
# Shares of what a change of law does to a function. Weights must do the same but for the first,
# or the second after a sort; and the derivative in the law must explain it but for the third.
MISMATCH, SORTED_MISMATCH, SLOPE_MISMATCH = 0.01, 0.1, 0.15
BESIDE = 1e-10
# A function that changes by this share of itself when the cloud is doubled has no limit.
NO_LIMIT = 0.2
OTHERWISE = "or use scheme=semi_lagrangian"


class Proof:
    """On points drawn from the one law of `scene`, with controls around its own."""

    def __init__(self, functions: Functions, scene: Scene, rng: Rng) -> None:
        self.functions, self.scene, self.rng, mesh = functions, scene, rng, scene.mesh
        self.checker = Caller(functions.sized(CHECKED_PARTICLES), rng)
        chances = torch.from_numpy(np.sqrt(scene.mass[0]) * mesh.alive)
        self.nodes = chances.multinomial(POINTS, True, generator=rng.generator)
        points = torch.from_numpy(mesh.points)
        self.x = points[self.nodes]
        for n in range(len(mesh.moving)):
            sides = torch.from_numpy(mesh.targets[2 * n : 2 * n + 2])[:, self.nodes]
            towards = points[sides.gather(0, rng.integers(2, 1, POINTS))[0]] - points[self.nodes]
            self.x += towards * rng.uniform(POINTS, 1, high=0.5)
        self.x[:, functions.priced] = torch.from_numpy(scene.prices[0])
        self.low, self.high = (
            torch.from_numpy(end[:, 0, 0].copy()) for end in control_limits(functions)
        )
        self.centre = torch.from_numpy(scene.control[:, 0].T)[self.nodes]
        self.a = self._controls(0.3)
        # Three laws that lean different ways.
        scores = torch.cat([self.x, self.a], 1).argsort(0).argsort(0) / POINTS - 0.5
        scores = scores + 0.2 * rng.normal(POINTS, 1)
        own = scores[:, [axis.index for axis in mesh.axes]].mean(1)
        tilts = torch.stack([4 * own, -30 * own**2, scores[:, -1] - 4 * own]).softmax(1)
        self.copies = tilts.multinomial(QUANTILES, True, generator=rng.generator)
        self.weights = (
            torch.stack([row.bincount(minlength=POINTS) for row in self.copies]).to(self.x)
            / QUANTILES
        )

    def _controls(self, reach: float) -> Tensor:
        size = reach * (self.centre.abs() + (self.centre.abs().mean(0) + (self.centre == 0).all(0)))
        low, high = (self.centre - size).maximum(self.low), (self.centre + size).minimum(self.high)
        return low.lerp(high, self.rng.uniform(*self.centre.shape))

    def forms(self) -> dict[str, Form]:
        functions, problem = self.functions, self.functions.problem
        with within(functions.coordinates):
            x, a = self.x[None], self.a[None]
            observed = functions.sized(POINTS).observables(problem.t0, x, a)
            functions.observed = [name for name in observed if name not in functions.markets]
        forms = {}
        for name in functions.names:
            timed = self._uses_time(name)
            times = problem.probing_times(5) if timed else [problem.t0]
            found = [astuple(self._form(name, t)) for t in times]
            form = Form(*(max(values) for values in zip(*found, strict=True)))
            # What was not seen at these times may show at others.
            forms[name] = replace(form, timed=timed, interacts=form.interacts or timed)
        return forms

    def _weighted(
        self,
        name: str,
        t: Any,
        a: Tensor,
        weights: Tensor,
        tried: Tensor | None = None,
        N: int = QUANTILES,
    ) -> tuple[Tensor, Weighted]:
        """[laws, N, rows]. The points come first, and then copies with no weight, at `tried`."""
        which = (torch.arange(N) % POINTS).expand(len(weights), -1)
        controls = torch.cat(
            [a[which[:, :POINTS]], (a if tried is None else tried)[which[:, POINTS:]]], 1
        )
        mode = Weighted(torch.nn.functional.pad(weights, (0, N - POINTS)))
        x, mesh = self.x[which], self.scene.mesh
        # Copies a little to each side leave a sort no gap to spread a point's mass over.
        sides = x.new_tensor([0, BESIDE, -BESIDE])[torch.arange(N) // POINTS % 3, None]
        x[..., [axis.index for axis in mesh.moving]] *= 1 + sides
        law = NodeLaw(
            MeshLaw(mesh, self.functions.coordinates), x, self.nodes[which[0]], mode.weights
        )
        return self.functions.weighted(name, mesh, t, x, controls, mode, law), mode

    def _plain(self, name: str, t: float, copies: Tensor) -> Tensor:
        x, mesh = self.x[copies][None], self.scene.mesh
        law = NodeLaw(
            MeshLaw(mesh, self.functions.coordinates),
            x,
            self.nodes[copies],
            torch.ones_like(x[..., 0]) / QUANTILES,
        )
        with within(self.functions.coordinates, law):
            return (
                self.functions.rows(name, mesh, t, x, self.a[copies][None])
                .to(x)
                .expand(1, QUANTILES, -1)[0]
            )

    def _uses_time(self, name: str) -> bool:
        """Without an end, the model's check has shown that nothing changes with t."""
        function = partial(self._weighted, name, a=self.a, weights=self.weights[:1])
        return math.inf > self.functions.problem.T and reads_time(function)

    def _form(self, name: str, t: float) -> Form:
        def rows(a: Tensor = self.a, tried: Tensor | None = None, N: int = QUANTILES) -> Tensor:
            return self._weighted(name, t, a, self.weights[:1], tried, N)[0][0, POINTS : 2 * POINTS]

        plain = torch.stack(
            [self.checker.call(name, self._plain, name, t, copies) for copies in self.copies]
        )
        try:
            found, mode = self._weighted(name, t, self.a, self.weights)
        except Exception as error:
            reason = f"cannot take the weights of a grid ({' '.join(str(error).split())})"
            raise self.checker.fail(
                name, f"{reason}: write it with means, sums or a sort, {OTHERWISE}"
            ) from error
        sorts, here = bool(mode.used & set(ORDERINGS)), found[0, POINTS : 2 * POINTS]
        size, effect = found.abs().mean((0, 1)), (found - found.mean(0)).abs().mean((0, 1))
        gap = (found[torch.arange(LAWS)[:, None], self.copies] - plain).abs().mean((0, 1))
        if (
            gap
            > (SORTED_MISMATCH if sorts else MISMATCH) * effect
            + (0.004 if mode.used else 1e-6) * size
        ).any():
            known = [op for op in dict.fromkeys(mode.missed) if op != "__get__"]
            what = ", ".join(known).replace("__getitem__", "an index") or "an operation"
            raise self.checker.fail(
                name,
                f"reads the law through {what}, which cannot take the weights of a grid: write it "
                f"with means, sums, pair_mean, density, sort or quantile over axis 1, {OTHERWISE}",
            )
        interacts = bool(mode.used) or bool((effect > 1e-13 * size).any())
        if not interacts:
            return Form(False, False, degree=self._degree(rows))
        growth = (rows(N=2 * QUANTILES) - here).abs().mean(0)
        if (growth > NO_LIMIT * size).any():
            raise self.checker.fail(
                name, "grows with N, and so has no limit: take a mean, not a sum"
            )
        coupled = bool(((rows(self._controls(0.3), self.a) - here).abs() > 1e-12 * size).any())
        sized = sorts or bool((growth > 1e-6 * size).any())
        return Form(False, True, coupled, sorts, sized, mode.pairs, self._degree(rows))

    def _degree(self, rows: Callable[..., Tensor]) -> int:
        """By differences along lines of controls: short ones, and long ones."""
        degree = 0
        for reach in (1, 50):
            ends = self._controls(reach), self._controls(reach)
            values = torch.stack([rows(tried=ends[0].lerp(ends[1], k / 3)) for k in range(4)])
            rounding = 1e-11 * values.abs().amax((0, 1))
            vanish = [bool((values.diff(n, 0).abs() <= rounding).all()) for n in (1, 2, 3)]
            degree = max(degree, [*vanish, True].index(True))
        return degree

    def stocks(self) -> Any:
        """For each market, whether its excess demand depends on states alone."""
        x, excess = (
            self.x,
            partial(
                self._weighted, "excess_demand", self.functions.problem.t0, weights=self.weights
            ),
        )
        before, self.x = excess(self.a)[0], x.clone()
        for i, market in zip(self.functions.priced, self.functions.markets.values(), strict=True):
            self.x[:, i] = (x[:, i] + market.low + 2 * market.high) / 4
        after, self.x = excess(self._controls(0.3))[0], x
        return (before == after).all(0).all(0).numpy()

    @torch.enable_grad()
    def check_externalities(self) -> None:
        """A planner's derivative in the law must add up to the change between two laws."""
        problem = self.functions.problem
        for name, form in self.functions.forms.items():
            if not form.interacts or name in ("excess_demand", "observables"):
                continue
            shares = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
            first, last = 0.9 * self.weights[::2] + 0.1 / POINTS
            weights = first.lerp(last, shares).requires_grad_()
            t = problem.t0 + (0.6 * problem.horizon if form.timed else 0)
            rows = self._weighted(name, t, self.a, weights)[0][:, :POINTS].sum(2)
            totals = rows @ first
            slopes = (
                torch.autograd.grad(totals.sum(), weights, materialize_grads=True)[0]
                if totals.requires_grad
                else 0 * weights
            )
            explained = float(
                integrate.simpson((slopes @ (last - first)).detach().numpy(), dx=1 / 8)
            )
            change, size = (
                rows.detach().diff(dim=0).abs().sum(0) @ first,
                rows.detach().abs().mean(),
            )
            if (
                not abs(float((totals[-1] - totals[0]).detach()) - explained)
                <= SLOPE_MISMATCH * change + 1e-9 * size
            ):
                raise self.checker.fail(
                    name,
                    "has no derivative in the law, which a planner on a grid needs. It may jump "
                    "at a place that the law sets, or use .detach() or an index: smooth it, "
                    + OTHERWISE,
                )
