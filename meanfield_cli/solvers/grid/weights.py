"""This module gives weights to the particles of a cloud, for a model written for equal particles.

A model sees the law only through reductions over the particles, such as `x.mean(1)`. While
`WeightedReductions` is active, PyTorch's reductions use the weights. The batch is the first axis.
The particle axis is recognised by its length, so the caller must choose a length that the model
uses for nothing else. `own_lengths` finds the lengths to avoid.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from meanfield_cli.solvers.grid.ranks import Ranking, read_at_ranks

MOMENTS = ("mean", "sum", "var", "std", "var_mean", "std_mean", "logsumexp")
PRODUCTS = ("matmul", "__matmul__", "bmm")
ORDERINGS = ("sort", "argsort", "topk", "kthvalue", "median", "quantile")
# This names an operation that is refused. The largest of infinitely many particles depends on
# places that have no mass.
EXTREME = "the maximum or minimum of a sort"
WEIGHTED = frozenset((*MOMENTS, *PRODUCTS, *ORDERINGS, "einsum", "softmax"))
# These may remove a particle axis, but they combine no particles.
REARRANGEMENTS = ("reshape", "view", "flatten", "ravel", "diagonal", "masked_select", "nonzero")


class _Lengths(TorchFunctionMode):
    """While active, this collects the lengths of the axes of all tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[int] = set()

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        self.seen.update(
            n for each in (result, *args) for part in _tensors(each) for n in part.shape
        )
        return result


def own_lengths(calls: Sequence[Callable[[], object]]) -> set[int]:
    """Return the lengths of the tensor axes that occur in every one of the `calls`.

    The calls run one function on clouds of different sizes, so these lengths do not depend on N.
    """
    found = []
    for call in calls:
        # A function that fails on a small cloud is reported when it fails on the real one.
        with suppress(Exception), _Lengths() as lengths:
            call()
        found.append(lengths.seen - {0})
    return set.intersection(*found)


class FrozenSorts:
    """A recording of the tensors that a function sorts, so that later calls sort the same ones.

    This keeps the quantiles of the law fixed while the function is probed at shifted points.
    """

    def __init__(self) -> None:
        self.recorded: list[Tensor] = []
        self.replayed: Iterator[Tensor] | None = None

    def rewind(self) -> None:
        """Start to replay the recording. The function must sort in the same order as before."""
        self.replayed = iter(self.recorded)

    def __call__(self, y: Tensor) -> Tensor:
        """Record and return y, or during a replay return the recorded tensor in its place."""
        if self.replayed is not None:
            return next(self.replayed, y)
        self.recorded.append(y)
        return y


class WeightedReductions(TorchFunctionMode):
    """A context in which PyTorch's reductions over the particle axis use the `weights`.

    `weights` is [batch, N], and each row sums to 1. A mean becomes sum_i w_i y_i, and a sum becomes
    N times that. A sort gives N quantiles of the weighted law.

    The context also records what the function did. `used` names the reductions that were weighted.
    `unweighted` names any other operation that combined particles or picked some of them, whose
    result is therefore wrong. `pairs` says that a tensor had two particle axes.
    """

    def __init__(self, weights: Tensor, frozen: FrozenSorts | None = None) -> None:
        super().__init__()
        self.frozen = frozen
        self.weights, (self.batch, self.N) = weights, weights.shape
        self.used: set[str] = set()
        self.unweighted: list[str] = []
        self.pairs = False
        # These are keyed by a tensor's id. Whatever stems from a sort is a cloud of quantiles with
        # equal weights, and must not be weighted again. `sorted_axes` has the axis of each sorted
        # tensor. `orders` maps the result of an argsort to the ranks that a second argsort must
        # give, and `ranks` holds those that were handed out.
        self.quantile_clouds: dict[int, Tensor] = {}
        self.sorted_axes: dict[int, int] = {}
        self.orders: dict[int, Tensor] = {}
        self.ranks: dict[int, Tensor] = {}

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """Run one PyTorch operation, with weights if it reduces over the particles."""
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name == "argsort" and id(args[0]) in self.orders:
            ranks = self.orders[id(args[0])]
            return self.ranks.setdefault(id(ranks), ranks)
        if self.ranks and name == "__getitem__" and id(args[1]) in self.ranks:
            return read_at_ranks(*args)
        if self.quantile_clouds and name == "__getitem__" and id(args[0]) in self.sorted_axes:
            self.unweighted += [EXTREME] * _picks_an_end(
                args[0], args[1], self.sorted_axes[id(args[0])]
            )
        is_of_quantiles = bool(self.quantile_clouds) and any(
            id(part) in self.quantile_clouds for part in _inputs(args)
        )
        if name in WEIGHTED and not is_of_quantiles:
            result = self._weighted(name, function, args, kwargs)
            if result is not None:
                self.used.add(name)
                return result
        result = function(*args, **kwargs)
        for part in _tensors(result):
            after = part.shape.count(self.N) or self._particle_axes(part)
            self.pairs |= after > 1
            if is_of_quantiles:
                self.quantile_clouds |= {id(part): part} if self.N in part.shape else {}
            elif after < 1 + self.pairs and self._combines(name, after, function, args, kwargs):
                self.unweighted.append(name)
                break
        return result

    def _particle_axes(self, y: Tensor) -> int:
        """Count the axes that hold the particles, alone or flattened together with others."""
        return 0 if y.numel() < self.N else sum(length % self.N == 0 for length in y.shape)

    def _combines(
        self, name: str, axes: int, function: Callable[..., Any], args: Any, kwargs: Any
    ) -> bool:
        """Return whether an operation mixed the values of different particles, or picked some.

        `axes` is the number of particle axes in its result, which must be lower than in an input.
        The operation does not count if it gives the same result when all particles are replaced by
        copies of any one, as in reading a price by `x[:, 0, 2]`. Three particles are tried for
        this.
        """
        if name in REARRANGEMENTS or name.startswith(("new_", "__get__")):
            return False
        if all(self._particle_axes(part) <= axes for part in _inputs(args)):
            return False
        if name == "__getitem__" and any(part.dtype == torch.bool for part in _tensors(args[1])):
            return False

        def copies(value: Any, share: float) -> Any:
            if type(value) in (tuple, list):
                return type(value)(copies(part, share) for part in value)
            for axis, length in enumerate(value.shape if isinstance(value, Tensor) else ()):
                if length and length % self.N == 0:
                    value = value.narrow(axis, int(share * self.N), 1).expand(value.shape)
            return value

        wanted = _tensors(function(*args, **kwargs))
        return not all(
            found.shape == own.shape and found.isclose(own, 0, 0, equal_nan=True).all()
            for share in (0, 0.37, 0.999)
            for found, own in zip(
                _tensors(function(*copies(args, share), **kwargs)), wanted, strict=True
            )
        )

    def _weighted(self, name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        """Return the weighted version of that operation, or None if it reduces no particle axis."""
        if name in PRODUCTS and args[0].shape[-1] == self.N and args[0].ndim > 2:
            return function(args[0] * self._along(args[0], -1) * self.N, args[1])
        if name == "einsum":
            return self._einsum(*args)
        if name in PRODUCTS or (y := args[0]).shape[:1] != (self.batch,):
            return None
        place = 2 if name in ("topk", "kthvalue", "quantile") else 1
        dim = kwargs.get("dim", kwargs.get("axis", args[place] if len(args) > place else None))
        dim = -1 if dim is None and name in ORDERINGS[:4] else dim
        dims = [dim] if type(dim) is int else dim if isinstance(dim, tuple | list) else []
        dims = [axis % y.ndim for axis in dims]
        axes = [axis for axis in dims if axis and y.shape[axis] == self.N]
        if not axes:
            return None
        y = y if y.is_floating_point() else y.to(self.weights.dtype)
        if name in ORDERINGS:
            return self._ordered(name, function, y, axes[0], args[1:], kwargs)
        factor = self.N * self._along(y, axes[0])
        factor = factor * self.N * self._along(y, axes[1]) if axes[1:] else factor
        if name in ("mean", "sum"):
            return function(y * factor, *args[1:], **kwargs)
        if name in ("logsumexp", "softmax"):
            top = y.detach().where(factor > 0, -torch.inf).amax(dims, keepdim=True)
            terms = (y - top).clamp_max(50).exp()
            total = (terms * factor).sum(dims, keepdim=True)
            return (
                terms / total
                if name == "softmax"
                else self._kept(top + total.log(), dims, args[2:], kwargs)
            )
        mean = (y * factor).mean(dims, keepdim=True)
        variance = ((y - mean).square() * factor).mean(dims, keepdim=True)
        spread = variance if name.startswith("var") else variance.sqrt()
        both = tuple(self._kept(part, dims, args[3:], kwargs) for part in (spread, mean))
        return both if name.endswith("mean") else both[0]

    def _kept(self, result: Tensor, dims: list[int], rest: Any, kwargs: Any) -> Tensor:
        """Drop the reduced `dims` from the result, unless the call asked for `keepdim`."""
        keeps = kwargs.get("keepdim", kwargs.get("keepdims", rest and rest[0]))
        return result if keeps else result.squeeze(dims)

    def _along(self, y: Tensor, axis: int) -> Tensor:
        """Return the weights in a shape that multiplies y along the batch and that `axis`."""
        shape = [self.batch] + [1] * (y.ndim - 1)
        shape[axis] = self.N
        return self.weights.view(shape)

    def _einsum(self, equation: str, *operands: Any) -> Tensor | None:
        """Return the einsum with weights on each particle index that it sums over.

        The result is None if there is no such index, or if the equation has an ellipsis or no
        arrow.
        """
        inputs, arrow, output = equation.replace(" ", "").partition("->")
        parts = _inputs(operands)
        summed: set[str] = set()
        for n, letters in enumerate(inputs.split(",") if arrow and "." not in inputs else []):
            for axis, letter in enumerate(letters):
                if axis and parts[n].shape[axis] == self.N and letter not in {*output, *summed}:
                    parts[n] = parts[n] * self._along(parts[n], axis) * self.N
                    summed.add(letter)
        return torch.einsum(equation, *parts) if summed else None

    def _ordered(
        self, name: str, function: Callable[..., Any], y: Tensor, axis: int, args: Any, kwargs: Any
    ) -> Any:
        """Apply a sort or an order statistic to the N quantiles of the weighted values y."""
        first = args[0] if args else kwargs.get("k", kwargs.get("q"))
        extremes = {"topk": (1,), "kthvalue": (1, self.N), "quantile": (0, 1)}.get(name, ())
        if isinstance(first, int | float) and first in extremes:
            self.unweighted.append(EXTREME)
        y = self.frozen(y) if self.frozen else y
        ranking = Ranking(y.movedim(axis, -1), self._along(y, axis).movedim(axis, -1))
        if name not in ("sort", "argsort"):
            return function(ranking.quantiles().movedim(-1, axis), *args, **kwargs)
        parts = [ranking.quantiles(), ranking.order(), ranking.ranks()]
        if kwargs.get("descending", len(args) > 1 and args[1]):
            parts = [parts[0].flip(-1), parts[1].flip(-1), self.N - 1 - parts[2]]
        values, order, ranks = (part.movedim(-1, axis) for part in parts)
        self.quantile_clouds |= {id(values): values, id(order): order}
        self.orders[id(order)], self.sorted_axes[id(values)] = ranks, axis
        return order if name == "argsort" else torch.return_types.sort((values, order))


def _picks_an_end(y: Tensor, index: Any, axis: int) -> bool:
    """Return whether y[index] takes only the first or only the last entry along that axis."""
    parts = [part for part in (index if isinstance(index, tuple) else (index,)) if part is not None]
    place = next((n for n, part in enumerate(parts) if part is Ellipsis), len(parts))
    parts[place : place + 1] = [slice(None)] * (y.ndim - len(parts) + (place < len(parts)))
    if not isinstance(own := parts[axis], int | slice):
        return False
    length = y.shape[axis]
    return range(length)[own] in (0, length - 1, range(1), range(length - 1, length))


def _tensors(value: Any) -> list[Tensor]:
    """Return the tensors in a value that may be a tensor, or a tuple or list of them."""
    if isinstance(value, Tensor):
        return [value]
    return (
        [part for part in value if isinstance(part, Tensor)]
        if isinstance(value, tuple | list)
        else []
    )


def _inputs(args: Any) -> list[Tensor]:
    return [part for arg in args for part in _tensors(arg)]
