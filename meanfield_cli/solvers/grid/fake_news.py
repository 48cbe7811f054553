"""This module gives the Jacobians of aggregates in the paths of prices, around a stationary state.

It follows the fake-news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021), in continuous
time. Let A be the stationary generator. An input, such as a price, changes the Hamiltonian by c and
the flow of mass by f. An output, such as mean wealth, changes by y . dm with the law. Define

    V(s) = integral from 0 to s of exp((A - discount) u) c du,
    E(t) = integral from 0 to t of exp(A u) y du.

V(s) is the change of the value if the input is raised for the next s units of time, and it moves
mass at the rate G V(s) through the control. E(t) is what a steady source of mass adds to the output
in t units of time. One backward solve gives each curve, and the fake-news matrix is

    F(t, s) = E(t) . G V(s).

Its differences give the Jacobian on any grid of times. Both curves are smooth in the logarithm of
the lag, so they are stored at few lags and interpolated.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from meanfield_cli.core.arrays import Array
from meanfield_cli.solvers.grid.chain import MarkovChain, TimeSteps
from meanfield_cli.solvers.grid.coupled import Sources
from meanfield_cli.solvers.grid.linearisation import Linearisation, PriceJacobian
from meanfield_cli.solvers.grid.markets import market_residuals, price_scales


class Outputs(NamedTuple):
    """The derivatives of some aggregates in the `mass` at each node, and in the `control` there.

    They are [outputs, nodes] and [outputs, control_size, nodes].
    """

    mass: Array
    control: Array

    @classmethod
    def joined(cls, parts: Sequence["Outputs"]) -> "Outputs":
        return cls(*(np.concatenate(each) for each in zip(*parts, strict=True)))


class Columns(NamedTuple):
    """The effects of some inputs on the outputs.

    `carried` [outputs, lags, inputs, lags + 1] is the fake-news matrix, which acts through the law.
    `instant` [outputs, inputs, lags + 1] is the effect at once, mostly through the control. The
    last entry of each is for the input's present value, and the others for V at each lag.
    """

    carried: Array
    instant: Array

    def part(self, outputs: slice, inputs: slice = slice(None)) -> "Columns":
        return Columns(self.carried[outputs, :, inputs], self.instant[outputs, inputs])


class _SteadyChain(MarkovChain):
    """A stationary chain that serves for every time step. Equal steps share a factorisation."""

    def resolvent(self, k: int, rate: float, right: Array, transposed: bool = False) -> Array:
        return super().resolvent(0, float(f"{rate:.12g}"), right, transposed)


def doubling_lags(shortest: float, longest: float, count: int) -> Array:
    """Return lags from 0 to at least the `longest`, with `count` even steps for each doubling.

    The first `count` steps end at the `shortest`.
    """
    ends = shortest * 2.0 ** np.arange(max(math.ceil(math.log2(longest / shortest)), 1) + 1)
    return np.interp(np.arange(count * len(ends) + 1) / count, np.arange(len(ends) + 1), [0, *ends])


class FakeNews:
    """The curves E of the `outputs` at those `lags`, around the stationary state of `linear`."""

    def __init__(self, linear: Linearisation, outputs: Outputs, lags: Array) -> None:
        self.linear, self.outputs, self.lags = linear, outputs, lags
        self.chain = _SteadyChain(linear.chain.mesh, linear.chain.rates, linear.chain.transfers)
        # A change of the law has no total mass, so constants are dropped, and E has a limit.
        centred = linear.chain.mesh.centred(outputs.mass.T, linear.equations.population.final)
        moving = _SteadyChain(
            self.chain.mesh,
            self.chain.rates,
            self.chain.transfers and self.chain.transfers.without_deaths(),
        )
        self.expectations = self._integrated(moving, centred, 0.0).transpose(2, 0, 1).copy()

    def _integrated(self, chain: MarkovChain, sources: Array, discount: float) -> Array:
        """Return the value [lags, nodes, count] of paying `sources` [nodes, count] for each lag."""
        steps = TimeSteps(-self.lags[::-1], discount, monotone=False)
        costs = np.repeat(sources[None], steps.count, 0)
        return steps.solve_backward(chain, costs, 0 * sources, 0 * sources).at[::-1]

    def columns(self, inputs: Sequence[Sources], direct: Array) -> Columns:
        """Return the effects of the `inputs`, which are given by their stationary sources.

        `direct` [outputs, inputs] has their effects at a fixed law and a fixed control.
        """
        linear, (count, lags, nodes) = self.linear, self.expectations.shape
        costs, _, flows, control = (
            np.stack(each, -1) for each in list(zip(*inputs, strict=True))[:4]
        )
        values = self._integrated(self.chain, costs[0], linear.discrete.steps.discount).transpose(
            1, 2, 0
        )
        steered = linear.control_change(values[None])
        flows = np.concatenate([linear.flow_change(steered), flows[..., None]], -1)
        control = np.concatenate([steered, control[..., None]], -1)[:, 0]
        carried = self.expectations.reshape(-1, nodes) @ flows.reshape(nodes, -1)
        instant = np.tensordot(self.outputs.control, control, 2)
        instant[..., -1] += direct
        return Columns(carried.reshape(count, lags, len(inputs), -1), instant)


class Timing:
    """The weights that turn `Columns` at the `lags` into responses on the time `steps`.

    An input is constant within each step, and keeps its last value for ever. The source of mass in
    a step is taken at the time at which the theta scheme evaluates the value.
    """

    def __init__(self, lags: Array, steps: TimeSteps) -> None:
        self.steps, self.longest = steps, lags[-1]
        self.spline = interpolate.CubicSpline(lags, np.eye(len(lags)))
        decided = steps.times[1:] - steps.theta * steps.lengths
        ahead = np.diff(self._weights(np.r_[steps.times[:-1], np.inf] - decided[:, None]), axis=1)
        # Entry [k, s] has the weights of the curve V, for the source in step k and the input in s.
        self.ahead = np.concatenate([ahead, np.eye(steps.count)[..., None]], 2)

    def _weights(self, lags: Array) -> Array:
        """Return the weights [..., stored lags] of interpolation at those `lags`."""
        weights = np.zeros((*lags.shape, len(self.spline.x)))
        weights[lags > 0] = self.spline(lags[lags > 0].clip(None, self.longest))
        return weights

    def _behind(self, times: Array) -> Array:
        """Return the weights [times, steps * lags] of the curve E, for the source in each step."""
        weights = self._weights(times[:, None] - self.steps.times)
        return (weights[:, :-1] - weights[:, 1:]).reshape(len(times), -1)

    @cached_property
    def at_ends(self) -> Array:
        return self._behind(self.steps.times[1:])

    @cached_property
    def during(self) -> Array:
        return self._behind(self.steps.times[:-1] + self.steps.phi * self.steps.lengths)

    def jacobian(self, columns: Columns, is_stock: Array) -> Array:
        """Return the derivatives [steps, outputs, steps, inputs] of the outputs in the inputs.

        An output that `is_stock` is taken at the end of each step, and any other one during it.
        """
        found = np.einsum("ksl,oil->kosi", self.ahead, columns.instant, optimize=True)
        for o, i in np.ndindex(columns.instant.shape[:2]):
            sources = columns.carried[o, :, i] @ self.ahead.transpose(0, 2, 1)
            behind = self.at_ends if is_stock[o] else self.during
            found[:, o, :, i] += behind @ sources.reshape(-1, self.steps.count)
        return found

    def response(self, columns: Columns, inputs: Array, is_stock: Array) -> tuple[Array, Array]:
        """Return the carried and the instant part of the outputs, for `inputs` [steps, inputs].

        Both are [steps, outputs], and `is_stock` is as in `jacobian`.
        """
        news = inputs.T @ self.ahead
        sources = np.tensordot(news, columns.carried, ([1, 2], [2, 3])).transpose(0, 2, 1)
        sources = sources.reshape(-1, len(is_stock))
        carried = np.where(
            is_stock, self.at_ends @ sources, 0 if is_stock.all() else self.during @ sources
        )
        return carried, np.tensordot(news, columns.instant, ([1, 2], [1, 2]))


def market_outputs(linear: Linearisation) -> Outputs:
    """Return the derivatives of the stationary `market_means`."""
    return Outputs(linear.excess_slopes.during[:, 0], linear.excess_slopes.control[:, :, 0])


def price_jacobian(
    linear: Linearisation, lags: Array, columns: Columns, steps: TimeSteps
) -> PriceJacobian:
    """Return the Jacobian of the excess demands in the prices, on those time `steps`.

    The prices must be the first inputs of the `columns`, and the markets their first outputs.
    """
    functions = linear.discrete.functions
    own, size = slice(len(functions.markets)), steps.count * len(functions.markets)
    means = Timing(lags, steps).jacobian(columns.part(own, own), functions.stocks)
    jacobian = market_residuals(functions, steps, means, np.eye(size).reshape(means.shape))
    scales = price_scales(functions, linear.equations.point.prices)
    return PriceJacobian.of(jacobian.reshape(size, size), np.tile(scales, steps.count))
