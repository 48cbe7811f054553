"""This module finds out what the model's functions depend on, and whether they can take weights.

A grid calls the functions on weighted particles. That is correct if it gives the same result as a
plain cloud in which each point is repeated in proportion to its weight, so the two are compared.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import torch
from scipy import integrate
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import MfsolveError
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.checks.probes import function_names, time_profile
from meanfield_cli.model.coordinates import is_market
from meanfield_cli.model.events import IMPULSES, JUMPS, rate_name, statistics
from meanfield_cli.model.laws import within
from meanfield_cli.model.timing import Profile, Settling, reads_time, settling, time_knots
from meanfield_cli.solvers.grid.functions import (
    OTHER_SCHEME_ADVICE,
    QUANTILES,
    FunctionalForm,
    MeanField,
    ModelFunctions,
)
from meanfield_cli.solvers.grid.interactions import MeshInteractions, NodeLaw
from meanfield_cli.solvers.grid.markets import search_ranges
from meanfield_cli.solvers.grid.weights import ORDERINGS, WeightedReductions

# Each of these functions also reports on another one.
SOURCES = {"excess_demand": "drift", "observables": JUMPS}
# A trial cloud has this many distinct points.
POINTS = 200
# This many of those points are used to scan the functions over time.
SCANNED_POINTS = 47
# A function of a transition is watched for a use of the law at this many times.
WATCHED_TIMES = 40
# These are shares of the change that a change of law causes in a function. A weighted cloud may
# differ from a plain one by the first, for terms in 1/N, or by the second after a sort. The
# derivative in the law must explain that change to within the third.
MISMATCH, SORTED_MISMATCH, SLOPE_MISMATCH = 0.02, 0.1, 0.15
# A point's weightless copies lie at the relative distance BESIDE from it. Relative differences
# below ROUNDING are ignored.
BESIDE, ROUNDING = 1e-10, 1e-8
# A function has no limit in N if doubling the cloud changes it by this share of its size, or of
# twice its variation.
NO_LIMIT = 0.2


class FunctionProbe:
    """Experiments on the model's functions, at random points and under three different laws.

    The points `x` [POINTS, d] lie near nodes that are drawn by the square root of the first law in
    `mean_field`. Their controls `a` are scattered around its control. `tilts` [3, POINTS] are the
    three laws on those points.
    """

    def __init__(self, functions: ModelFunctions, mean_field: MeanField, rng: Rng) -> None:
        self.functions, self.mean_field, self.rng, mesh = (
            functions,
            mean_field,
            rng,
            mean_field.mesh,
        )
        self.caller = Caller(functions.problem_of_size(SCANNED_POINTS), rng)
        chances = torch.from_numpy(np.sqrt(mean_field.mass[0]) * ~mesh.absorbed)
        self.nodes = chances.multinomial(POINTS, True, generator=rng.generator)
        points = torch.from_numpy(mesh.points)
        self.x = points[self.nodes]
        for n in range(len(mesh.moving)):
            sides = torch.from_numpy(mesh.targets[2 * n : 2 * n + 2])[:, self.nodes]
            towards = points[sides.gather(0, rng.integers(2, 1, POINTS))[0]] - points[self.nodes]
            self.x += towards * rng.uniform(POINTS, 1, high=0.5)
        self.x[:, functions.priced] = torch.from_numpy(mean_field.prices[0])
        self.low, self.high = (
            torch.from_numpy(end[:, 0, 0].copy()) for end in functions.control_limits
        )
        self.centre = torch.from_numpy(mean_field.control[:, 0].T)[self.nodes]
        self.a = self._controls(0.3)
        # The three laws favour high states, central states, and low states with high controls.
        scores = torch.cat([self.x, self.a], 1).argsort(0).argsort(0) / POINTS - 0.5
        scores = scores + 0.2 * rng.normal(POINTS, 1)
        own = scores[:, [axis.index for axis in mesh.shown]].mean(1)
        self.tilts = torch.stack([4 * own, -30 * own**2, scores[:, -1] - 4 * own]).softmax(1)
        self.laws: dict[int, tuple[Tensor, Tensor]] = {}
        self.shared = MeshInteractions(mesh, functions.coordinates)

    def _controls(self, reach: float) -> Tensor:
        """Return random controls within the bounds, and within `reach` scales of the guess's."""
        size = reach * (self.centre.abs() + (self.centre.abs().mean(0) + (self.centre == 0).all(0)))
        low, high = (self.centre - size).maximum(self.low), (self.centre + size).minimum(self.high)
        return low.lerp(high, self.rng.uniform(*self.centre.shape))

    def _size(self, name: str) -> int:
        """Return the number of particles in a trial cloud for the named function."""
        return self.functions.cloud_size(name, self.mean_field, QUANTILES, sorts=True)

    def _laws(self, name: str) -> tuple[Tensor, Tensor]:
        """Return the three laws, both as plain clouds and as weights.

        The first tensor [3, N] has the point that each particle repeats. The second [3, POINTS] has
        each point's share of those particles.
        """
        N = self._size(name)
        if N not in self.laws:
            copies = self.tilts.multinomial(N, True, generator=self.rng.generator)
            counts = torch.stack([row.bincount(minlength=POINTS) for row in copies])
            self.laws[N] = copies, counts.to(self.x) / N
        return self.laws[N]

    def observable_names(self) -> list[str]:
        """Return the names of the observables and the events' rates, except the prices'."""
        functions = self.functions
        problem, a = functions.problem_of_size(POINTS), self.a[None, :, : functions.size]
        with within(functions.named):
            found = self.caller.call(
                "observables", statistics, problem, problem.t0, self.x[None], a
            )
        names = [*found, *map(rate_name, functions.events.get(IMPULSES, ()))]
        return [name for name in names if name not in functions.markets]

    def _profiles(self) -> dict[str, Profile]:
        """Return each function that may read t, as a function of t alone."""
        problem = self.functions.problem_of_size(SCANNED_POINTS)
        x, a = self.x[None, :SCANNED_POINTS], self.a[None, :SCANNED_POINTS, : self.functions.size]
        unused = {"terminal", "terminal_cost", "common_volatility"}
        return {
            name: partial(self.caller.call, name, time_profile(problem, name, x, a))
            for name in function_names(problem)
            if name not in unused
        }

    @cached_property
    def settlings(self) -> dict[str, Settling]:
        """How each function that changes with t settles, if the horizon is infinite.

        An error is raised if one never does, or if the problem starts in its stationary state.
        """
        problem, found = self.functions.problem, {}
        for name, profile in self._profiles().items() if math.isinf(problem.T) else ():
            with within(self.functions.named):
                if not (course := settling(profile, problem.t0)):
                    continue
            if math.isinf(course.end):
                reason = "depends on t and does not settle, which T=inf needs. Use a finite T"
                raise self.caller.fail(name, reason)
            if problem.starts_stationary:
                advice = "Solve the model without that change, and give its solution as `initial`"
                raise self.caller.changes_in_time(name, course.begins, "initial=stationary", advice)
            found[name] = course
        return found

    def knots(self) -> list[float]:
        """Return t0, the times at which a function changes abruptly, and T."""
        problem, profiles = self.functions.problem, self._profiles()
        end = problem.T
        if math.isinf(end):
            profiles = {name: profiles[name] for name in self.settlings}
            last = max((each.end for each in self.settlings.values()), default=problem.t0)
            end = last + (last - problem.t0) / 10
        with within(self.functions.named):
            return [problem.t0, *time_knots(list(profiles.values()), problem.t0, end), problem.T]

    def forms(self, times: Sequence[float]) -> dict[str, FunctionalForm]:
        """Return what each function depends on. One that reads t is tried at all the `times`."""
        forms = {}
        for name in self.functions.names:
            may_change = bool({name, SOURCES.get(name)} & {*self.settlings})
            uses_time = (may_change or math.inf > self.functions.problem.T) and reads_time(
                partial(self._weighted, name, a=self.a, weights=self._laws(name)[1][:1])
            )
            form = reduce(
                FunctionalForm.joined,
                (self.form(name, t) for t in times[: None if uses_time else 1]),
            )
            uses_law = form.uses_law or (uses_time and self._may_use_law(name, times))
            # The Hamiltonian is not quadratic in a control that an event depends on.
            is_curved = name == IMPULSES or (name == JUMPS and form.degree)
            degree = 3 if is_curved else form.degree
            forms[name] = replace(form, uses_time=uses_time, uses_law=uses_law, degree=degree)
        return forms

    def _may_use_law(self, name: str, tried: Sequence[float]) -> bool:
        """Return whether a function that reads t may depend on the law, besides at `tried` times.

        Over a finite horizon that is assumed. A transition gains much from knowing otherwise, since
        prices then carry all its coupling. So there the function is watched at many more times.
        """
        t0, weights = self.functions.problem.t0, self._laws(name)[1][:1]
        if not (self.settlings and self.functions.markets):
            return True
        times = t0 + (max(tried) - t0) * np.geomspace(1e-4, 1, WATCHED_TIMES)
        self.shared.has_kernels = self.shared.has_density = False
        is_used = any(self._weighted(name, t, self.a, weights)[1].used for t in times.tolist())
        return is_used or self.shared.has_kernels or self.shared.has_density

    def _weighted(
        self,
        name: str,
        t: Any,
        a: Tensor,
        weights: Tensor,
        tried: Tensor | None = None,
        factor: int = 1,
    ) -> tuple[Tensor, WeightedReductions]:
        """Call the function on weighted clouds, one for each row of `weights` [laws, POINTS].

        The first POINTS particles are the points, with the controls a. The others are copies with
        no weight, which use the controls `tried` if those are given. A cloud is `factor` times as
        large as usual. The result is the function's values [laws, N, rows], and the record of the
        reductions that it used.
        """
        N = factor * self._size(name)
        which = (torch.arange(N) % POINTS).expand(len(weights), -1)
        controls = torch.cat(
            [a[which[:, :POINTS]], (a if tried is None else tried)[which[:, POINTS:]]], 1
        )
        mode = WeightedReductions(torch.nn.functional.pad(weights, (0, N - POINTS)))
        x, mesh = self.x[which], self.mean_field.mesh
        # A weighted sort spreads each point's mass up to its neighbours. Copies just to each side
        # keep that mass at the point, as it is in a plain cloud.
        sides = x.new_tensor([0, BESIDE, -BESIDE])[torch.arange(N) // POINTS % 3, None]
        x[..., [axis.index for axis in mesh.moving]] *= 1 + sides
        law = NodeLaw(self.shared, x, self.nodes[which[0]], mode.weights, N)
        return self.functions.weighted(name, mesh, t, x, controls, mode, law), mode

    def _repeated(self, name: str, t: float, copies: Tensor, weighted: bool) -> Tensor:
        """Return the function [N, rows] on a cloud of equal particles at the points `copies`.

        With `weighted`, the call goes through the weighted reductions, with equal weights.
        """
        x, a, mesh = self.x[copies][None], self.a[copies][None], self.mean_field.mesh
        weights = torch.ones_like(x[..., 0]) / len(copies)
        law = NodeLaw(self.shared, x, self.nodes[copies], weights, len(copies))
        if weighted:
            return self.functions.weighted(name, mesh, t, x, a, WeightedReductions(weights), law)[0]
        with within(self.functions.named, law):
            return self.functions.rows(name, mesh, t, x, a).to(x).expand(1, len(copies), -1)[0]

    def form(self, name: str, t: float) -> FunctionalForm:
        """Return what the named function depends on at the time t, apart from t itself.

        An error is raised if the weighted cloud and the plain one disagree, or if the function
        grows with N.
        """
        copies, weights = self._laws(name)

        def rows(a: Tensor = self.a, tried: Tensor | None = None, factor: int = 1) -> Tensor:
            return self._weighted(name, t, a, weights[:1], tried, factor)[0][0, POINTS : 2 * POINTS]

        self.shared.has_kernels = self.shared.has_density = False
        plain = self.caller.call(name, self._repeated, name, t, copies[0], False)
        try:
            found, mode = self._weighted(name, t, self.a, weights)
        except MfsolveError:
            raise
        except Exception as error:
            reason = f"cannot take the weights of a grid ({' '.join(str(error).split())})"
            raise self.caller.fail(
                name, f"{reason}: write it with means, sums or a sort, {OTHER_SCHEME_ADVICE}"
            ) from error
        sorts, here = bool(mode.used & set(ORDERINGS)), found[0, POINTS : 2 * POINTS]
        size, effect = found.abs().mean((0, 1)), (found - found.mean(0)).abs().mean((0, 1))
        variation = effect + (here - here.mean(0)).abs().mean(0)
        # The weighted reductions cannot see an operation that mixes particles but keeps their axis,
        # or that leaves PyTorch. This comparison reveals it. Terms in 1/N cancel if the repeated
        # cloud is weighted too, except in sorts and pairs.
        allowed = ROUNDING * variation + 1e-5 * ROUNDING * size
        if sorts or mode.pairs:
            allowed = allowed + (SORTED_MISMATCH if sorts else MISMATCH) * effect
            allowed = allowed + 0.004 * size.minimum(10 * variation)
        elif mode.used:
            plain = self._repeated(name, t, copies[0], True)
        if ((found[0, copies[0]] - plain).abs().mean(0) > allowed).any():
            raise self.functions.unweighted_error(name, "an operation")
        kernels = self.shared.has_kernels
        if not (mode.used or kernels or (effect > 1e-13 * size).any()):
            return FunctionalForm(False, False, degree=self._degree(rows))
        growth = (rows(factor=2) - here).abs().mean(0)
        if (growth > NO_LIMIT * size.minimum(2 * variation) + ROUNDING * size).any():
            raise self.caller.fail(
                name, "grows with N, and so has no limit: take a mean, not a sum"
            )
        uses_control_law = bool(
            ((rows(self._controls(0.3), self.a) - here).abs() > 1e-12 * size).any()
        )
        uses_size = sorts or bool((growth > 1e-6 * variation + 1e-13 * size).any())
        return FunctionalForm(
            False,
            True,
            uses_control_law,
            sorts,
            uses_size,
            mode.pairs,
            self._degree(rows),
            kernels,
            self.shared.has_density,
        )

    def _degree(self, rows: Callable[..., Tensor]) -> int:
        """Return the function's degree in the control: 0, 1, 2, or 3 for anything else.

        It is read from the finite differences along a short and a long random line of controls.
        """
        degree = 0
        for reach in (1, 50):
            ends = self._controls(reach), self._controls(reach)
            values = torch.stack([rows(tried=ends[0].lerp(ends[1], k / 3)) for k in range(4)])
            rounding = 1e-11 * values.abs().amax((0, 1))
            vanish = [bool((values.diff(n, 0).abs() <= rounding).all()) for n in (1, 2, 3)]
            degree = max(degree, [*vanish, True].index(True))
        return degree

    def stocks(self) -> Any:
        """Return for each market whether its excess demand depends on states alone.

        That is so if it stays the same when both the prices and the controls are changed.
        """
        x, name = self.x, "excess_demand"
        excess = partial(
            self._weighted, name, self.functions.problem.t0, weights=self._laws(name)[1]
        )
        before, self.x = excess(self.a)[0], x.clone()
        functions = self.functions
        low, high = torch.from_numpy(search_ranges(functions, self.mean_field.prices))
        self.x[:, functions.priced] = (x[:, functions.priced] + low + 2 * high) / 4
        after, self.x = excess(self._controls(0.3))[0], x
        markets = [is_market(kind) for kind in functions.markets.values()]
        return (before == after).all(0).all(0).numpy() & markets

    def check_externalities(self) -> None:
        """Raise an error if a function's derivative in the law does not explain its change.

        A planner's externality is that derivative, by automatic differentiation. A function that
        is far from linear in the law gets a second chance, with more points.
        """
        for name, form in self.functions.forms.items():
            if not form.uses_law or name in ("excess_demand", "observables"):
                continue
            if not any(self._is_differentiable(name, count) for count in (8, 128)):
                raise self.caller.fail(
                    name,
                    "has no derivative in the law, which a planner on a grid needs. It may jump "
                    "at a place that the law sets, or use .detach() or an index: smooth it, "
                    + OTHER_SCHEME_ADVICE,
                )

    @torch.enable_grad()
    def _is_differentiable(self, name: str, count: int) -> bool:
        """Return whether the function's difference between two laws is the integral of its slope.

        That is taken by Simpson's rule, on `count` intervals of the line between those laws.
        """
        problem, form = self.functions.problem, self.functions.forms[name]
        shares = torch.linspace(0, 1, count + 1, dtype=torch.float64)[:, None]
        first, last = 0.9 * self._laws(name)[1][::2] + 0.1 / POINTS
        weights = first.lerp(last, shares).requires_grad_()
        t = problem.t0 + (0.6 * problem.horizon if form.uses_time else 0)
        rows = self._weighted(name, t, self.a, weights)[0][:, :POINTS].sum(2)
        totals, slopes = rows @ first, 0 * weights
        if totals.requires_grad:
            slopes = torch.autograd.grad(totals.sum(), weights, materialize_grads=True)[0]
        explained = integrate.simpson((slopes @ (last - first)).detach().numpy(), dx=1 / count)
        rows, totals = rows.detach(), totals.detach()
        allowed = SLOPE_MISMATCH * rows.diff(dim=0).abs().sum(0) @ first + 1e-9 * rows.abs().mean()
        return bool(abs(totals[-1] - totals[0] - explained) <= allowed)
