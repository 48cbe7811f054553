"""The check that a problem's functions can take a grid's weights, and of what they depend on.

Weighting is proved against a plain cloud that repeats each point as often as its weight says.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from scipy import integrate
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import MfsolveError
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.checks.probes import time_profile
from meanfield_cli.model.laws import within
from meanfield_cli.model.timing import first_change, reads_time, time_knots
from meanfield_cli.solvers.grid.functions import OTHERWISE, QUANTILES, Form, Functions, Scene
from meanfield_cli.solvers.grid.hamiltonian import control_limits
from meanfield_cli.solvers.grid.laws import MeshLaw, NodeLaw
from meanfield_cli.solvers.grid.weights import ORDERINGS, Weighted

# A trial cloud has this many distinct points.
POINTS = 200
# So many of those points are followed through time.
SCANNED_POINTS = 47
# These are shares of what a change of law does to a function. A weighted cloud may differ from a
# plain one by the first, for terms in 1/N, or by the second after a sort. The derivative in the
# law must explain that change but for the third.
MISMATCH, SORTED_MISMATCH, SLOPE_MISMATCH = 0.02, 0.1, 0.15
# The relative distance of a point's copies from it, and the differences that count as rounding.
BESIDE, ROUNDING = 1e-10, 1e-8
# A function that changes by this share of its variation when the cloud is doubled has no limit.
NO_LIMIT = 0.2


class Proof:
    """Points that are drawn from the first law of `scene`, with controls around its own."""

    def __init__(self, functions: Functions, scene: Scene, rng: Rng) -> None:
        self.functions, self.scene, self.rng, mesh = functions, scene, rng, scene.mesh
        self.caller = Caller(functions.sized(SCANNED_POINTS), rng)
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
        self.tilts = torch.stack([4 * own, -30 * own**2, scores[:, -1] - 4 * own]).softmax(1)
        self.laws: dict[int, tuple[Tensor, Tensor]] = {}
        self.shared = MeshLaw(mesh, functions.coordinates)

    def _controls(self, reach: float) -> Tensor:
        size = reach * (self.centre.abs() + (self.centre.abs().mean(0) + (self.centre == 0).all(0)))
        low, high = (self.centre - size).maximum(self.low), (self.centre + size).minimum(self.high)
        return low.lerp(high, self.rng.uniform(*self.centre.shape))

    def _size(self, name: str) -> int:
        return self.functions.cloud_size(name, self.scene, QUANTILES, sorts=True)

    def _laws(self, name: str) -> tuple[Tensor, Tensor]:
        """Return the point that each particle of a plain cloud repeats, and the points' weights."""
        N = self._size(name)
        if N not in self.laws:
            copies = self.tilts.multinomial(N, True, generator=self.rng.generator)
            counts = torch.stack([row.bincount(minlength=POINTS) for row in copies])
            self.laws[N] = copies, counts.to(self.x) / N
        return self.laws[N]

    def observable_names(self) -> list[str]:
        functions = self.functions
        with within(functions.coordinates):
            method = functions.sized(POINTS).observables
            found = self.caller.call(
                "observables", method, functions.problem.t0, self.x[None], self.a[None]
            )
        return [name for name in found if name not in functions.markets]

    def knots(self) -> list[float]:
        """Return the times between which all functions are smooth in t, the ends included."""
        problem = self.functions.sized(SCANNED_POINTS)
        x, a = self.x[None, :SCANNED_POINTS], self.a[None, :SCANNED_POINTS]
        names = [name for name in self.functions.names if name != "terminal_cost"]
        profiles = {
            name: partial(self.caller.call, name, time_profile(problem, name, x, a))
            for name in names
        }
        with within(self.functions.coordinates):
            if math.inf > problem.T:
                inner = time_knots(list(profiles.values()), problem.t0, problem.T)
                return [problem.t0, *inner, problem.T]
            for name, profile in profiles.items():
                if (later := first_change(profile, problem.t0)) is not None:
                    raise self.caller.changes_in_time(name, later)
        return [problem.t0, problem.T]

    def forms(self, times: Sequence[float]) -> dict[str, Form]:
        """Return what each function depends on. One that reads t is tried at all the `times`."""
        forms = {}
        for name in self.functions.names:
            # Without an end, nothing may change with t.
            timed = math.inf > self.functions.problem.T and reads_time(
                partial(self._weighted, name, a=self.a, weights=self._laws(name)[1][:1])
            )
            form = reduce(Form.joined, (self._form(name, t) for t in times[: None if timed else 1]))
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
        factor: int = 1,
    ) -> tuple[Tensor, Weighted]:
        """Return the rows [laws, N, rows] of the points, and then of weightless copies.

        The copies use the controls `tried`. The cloud is `factor` times as large as usual.
        """
        N = factor * self._size(name)
        which = (torch.arange(N) % POINTS).expand(len(weights), -1)
        controls = torch.cat(
            [a[which[:, :POINTS]], (a if tried is None else tried)[which[:, POINTS:]]], 1
        )
        mode = Weighted(torch.nn.functional.pad(weights, (0, N - POINTS)))
        x, mesh = self.x[which], self.scene.mesh
        # Copies a little to each side leave a sort no gap to spread a point's mass over.
        sides = x.new_tensor([0, BESIDE, -BESIDE])[torch.arange(N) // POINTS % 3, None]
        x[..., [axis.index for axis in mesh.moving]] *= 1 + sides
        law = NodeLaw(self.shared, x, self.nodes[which[0]], mode.weights, N)
        return self.functions.weighted(name, mesh, t, x, controls, mode, law), mode

    def _repeated(self, name: str, t: float, copies: Tensor, weighted: bool) -> Tensor:
        """Return the rows [N, rows] of a cloud of equal particles, which repeat the points."""
        x, a, mesh = self.x[copies][None], self.a[copies][None], self.scene.mesh
        weights = torch.ones_like(x[..., 0]) / len(copies)
        law = NodeLaw(self.shared, x, self.nodes[copies], weights, len(copies))
        if weighted:
            return self.functions.weighted(name, mesh, t, x, a, Weighted(weights), law)[0]
        with within(self.functions.coordinates, law):
            return self.functions.rows(name, mesh, t, x, a).to(x).expand(1, len(copies), -1)[0]

    def _form(self, name: str, t: float) -> Form:
        copies, weights = self._laws(name)

        def rows(a: Tensor = self.a, tried: Tensor | None = None, factor: int = 1) -> Tensor:
            return self._weighted(name, t, a, weights[:1], tried, factor)[0][0, POINTS : 2 * POINTS]

        self.shared.has_kernels = False
        plain = self.caller.call(name, self._repeated, name, t, copies[0], False)
        try:
            found, mode = self._weighted(name, t, self.a, weights)
        except MfsolveError:
            raise
        except Exception as error:
            reason = f"cannot take the weights of a grid ({' '.join(str(error).split())})"
            raise self.caller.fail(
                name, f"{reason}: write it with means, sums or a sort, {OTHERWISE}"
            ) from error
        sorts, here = bool(mode.used & set(ORDERINGS)), found[0, POINTS : 2 * POINTS]
        size, effect = found.abs().mean((0, 1)), (found - found.mean(0)).abs().mean((0, 1))
        variation = effect + (here - here.mean(0)).abs().mean(0)
        # An operation that keeps the particle axis, or leaves PyTorch, is not seen but shows here.
        # Terms in 1/N cancel if the repeated cloud is weighted too, except in sorts and pairs.
        allowed = ROUNDING * variation + 1e-5 * ROUNDING * size
        if sorts or mode.pairs:
            allowed = allowed + (SORTED_MISMATCH if sorts else MISMATCH) * effect
            allowed = allowed + 0.004 * size.minimum(10 * variation)
        elif mode.used:
            plain = self._repeated(name, t, copies[0], True)
        if ((found[0, copies[0]] - plain).abs().mean(0) > allowed).any():
            raise self.functions.unweighted(name, "an operation")
        kernels = self.shared.has_kernels
        if not (mode.used or kernels or (effect > 1e-13 * size).any()):
            return Form(False, False, degree=self._degree(rows))
        growth = (rows(factor=2) - here).abs().mean(0)
        if (growth > NO_LIMIT * size.minimum(2 * variation) + ROUNDING * size).any():
            raise self.caller.fail(
                name, "grows with N, and so has no limit: take a mean, not a sum"
            )
        coupled = bool(((rows(self._controls(0.3), self.a) - here).abs() > 1e-12 * size).any())
        sized = sorts or bool((growth > 1e-6 * variation + 1e-13 * size).any())
        return Form(False, True, coupled, sorts, sized, mode.pairs, self._degree(rows), kernels)

    def _degree(self, rows: Callable[..., Tensor]) -> int:
        """Return the degree in the control, from differences along short and long lines."""
        degree = 0
        for reach in (1, 50):
            ends = self._controls(reach), self._controls(reach)
            values = torch.stack([rows(tried=ends[0].lerp(ends[1], k / 3)) for k in range(4)])
            rounding = 1e-11 * values.abs().amax((0, 1))
            vanish = [bool((values.diff(n, 0).abs() <= rounding).all()) for n in (1, 2, 3)]
            degree = max(degree, [*vanish, True].index(True))
        return degree

    def stocks(self) -> Any:
        """Return for each market whether its excess demand depends on states alone."""
        x, name = self.x, "excess_demand"
        excess = partial(
            self._weighted, name, self.functions.problem.t0, weights=self._laws(name)[1]
        )
        before, self.x = excess(self.a)[0], x.clone()
        for i, market in zip(self.functions.priced, self.functions.markets.values(), strict=True):
            self.x[:, i] = (x[:, i] + market.low + 2 * market.high) / 4
        after, self.x = excess(self._controls(0.3))[0], x
        return (before == after).all(0).all(0).numpy()

    @torch.enable_grad()
    def check_externalities(self) -> None:
        """Refuse a function whose derivative in the law does not add up to its change."""
        problem = self.functions.problem
        for name, form in self.functions.forms.items():
            if not form.interacts or name in ("excess_demand", "observables"):
                continue
            shares = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
            first, last = 0.9 * self._laws(name)[1][::2] + 0.1 / POINTS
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
                raise self.caller.fail(
                    name,
                    "has no derivative in the law, which a planner on a grid needs. It may jump "
                    "at a place that the law sets, or use .detach() or an index: smooth it, "
                    + OTHERWISE,
                )
