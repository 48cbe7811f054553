"""This module evaluates a model whose field follows the path of a shock."""

import math
from dataclasses import replace
from functools import cache
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from meanfield_cli.core.arrays import Array
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.coordinates import Price, Regime
from meanfield_cli.model.fields import field_value, with_fields, with_valid_field
from meanfield_cli.model.resizing import with_size
from meanfield_cli.model.shocks import Shock
from meanfield_cli.solvers.grid.functions import FunctionalForm, MeanField, ModelFunctions
from meanfield_cli.solvers.grid.mesh import Axis, Mesh
from meanfield_cli.solvers.grid.probing import FunctionProbe

# The costs are the functions that a discount applies to.
COSTS = ("running_cost", "exit_cost")
# To see whether a field moves a jump, it is changed by this share.
PROBED_SHARE = 0.1


def shifted(functions: ModelFunctions, field: str, change: float) -> ModelFunctions:
    """Return the functions of the problem in which that field has changed for good.

    An `InputError` is raised if the field moves a wall or a bound, which a fixed mesh cannot
    follow.
    """
    old = functions.problem
    new = with_fields(old, {field: field_value(old, field) + change})
    for (name, before), after in zip(
        functions.named.items(), new.named_coordinates.values(), strict=True
    ):
        require(
            before == after or isinstance(before, Regime | Price),
            f"{field} moves an end of {name}, which a shock cannot do. Write the model in the "
            "distance from that end, so that the field enters its drift",
        )
    require(
        repr(old.control_bounds()) == repr(new.control_bounds()),
        f"{field} moves the control's bounds, which a shock cannot do. Write the model in a "
        "control with fixed bounds",
    )
    return functions.like(ModelFunctions(new, functions.strict))


def with_regimes_of(mesh: Mesh, functions: ModelFunctions) -> Mesh:
    """Return the mesh with the values and the rates that its regimes have in those `functions`."""
    if all(axis.coordinate == functions.coordinates[axis.index] for axis in mesh.regimes):
        return mesh
    kinds = [
        functions.coordinates[axis.index] if axis in mesh.shown else None for axis in mesh.axes
    ]
    return mesh.with_axes(
        [
            replace(axis, coordinate=kind, nodes=np.array(kind.values))
            if isinstance(kind, Regime)
            else axis
            for axis, kind in zip(mesh.axes, kinds, strict=True)
        ]
    )


def forms_under(
    functions: ModelFunctions, field: str, change: float, at_rest: MeanField
) -> dict[str, FunctionalForm]:
    """Return the forms of the functions while a shock of about that `change` lasts.

    Each function that the field changes now reads the time. It is probed again, since a field that
    was zero may have hidden a dependence on the law or on the control.
    """
    other, forms = shifted(functions, field, change), dict(functions.forms)
    moved = at_rest._replace(mesh=with_regimes_of(at_rest.mesh, other))
    probe, t = FunctionProbe(other, moved, Rng("shock")), functions.problem.t0
    other.forms = {}
    trial = at_rest._replace(
        control=(1.1 * at_rest.control + 0.01).clip(*functions.control_limits),
        prices=1.001 * at_rest.prices + 1e-6,
    )
    for name, form in functions.forms.items():
        before, after = (
            functions.evaluate(name, trial)[0],
            other.evaluate(name, trial._replace(mesh=moved.mesh))[0],
        )
        if not np.array_equal(before, after, equal_nan=True):
            found = form if field_value(functions.problem, field) else probe.form(name, t)
            forms[name] = replace(form.joined(found), uses_time=True)
        elif field == "discount" and name in (*COSTS, *functions.events):
            forms[name] = replace(form, uses_time=True)
    return forms


def refuse_moving_jump(functions: ModelFunctions, shock: Shock, at_rest: MeanField) -> None:
    """Refuse a field that moves the place at which a function jumps, such as a tax threshold.

    A slight change of it alters nothing at the nodes, so a mesh would give a response of zero.
    """

    def rows(change: float) -> Array:
        other = shifted(functions, shock.field, change)
        moved = at_rest._replace(mesh=with_regimes_of(at_rest.mesh, other))
        return np.concatenate([other.evaluate(name, moved)[0][:, 0] for name in other.forms])

    value = abs(field_value(functions.problem, shock.field))
    change = math.copysign(PROBED_SHARE * value or shock.size, shock.size)
    rest, near = rows(0.0), rows(change / 1000)
    try:
        far = rows(change)
    except InputError:
        return
    is_hidden = (near == rest).all(1) & (
        (abs(far - rest) @ at_rest.mass[0]) > 1e-9 * abs(rest).mean(1)
    )
    require(
        not is_hidden.any(),
        f"{shock.field} moves a place at which one of the model's functions jumps, so "
        "the response has no derivative on a mesh. Smooth that step, as with torch.sigmoid",
    )


class ShockedFunctions(ModelFunctions):
    """The stationary `functions` under a `shock`, whose field is constant in each of the steps.

    The `times` lie between those steps. A change of the discount rate is carried by the costs: at
    the time t they are multiplied by the exponential of its integral from t on.
    """

    def __init__(self, functions: ModelFunctions, shock: Shock, times: Array) -> None:
        super().__init__(functions.problem, functions.strict)
        functions.like(self)
        problem, self.times = self.problem, times
        changes = shock.size * shock.course((times[1:] + times[:-1]) / 2 - problem.t0)
        value = field_value(problem, shock.field)
        self.changed = cache(lambda change: with_valid_field(problem, shock.field, value + change))
        self.sized = cache(lambda change, N: with_size(self.changed(change), N))
        self.changes, self.factors = changes.tolist(), np.ones(len(changes))
        # The constructor checks the two extreme values of the field.
        ends = [
            with_fields(problem, {shock.field: value + each})
            for each in (changes.min(), changes.max())
        ]
        self.moves_regimes = any(
            isinstance(kind, Regime) and kind != other.named_coordinates[name]
            for other in ends
            for name, kind in self.named.items()
        )
        if shock.field == "discount":
            extra = (changes - shock.size * shock.limit) * np.diff(times)
            self.factors = np.exp(extra[::-1].cumsum()[::-1] - extra / 2)

    def _step(self, t: float) -> int:
        return int(np.searchsorted(self.times[1:-1], t - 1e-9 * abs(t)))

    def _regime(self, axis: Axis, t: float) -> Regime:
        problem = self.changed(self.changes[self._step(t)])
        return cast(Regime, list(problem.named_coordinates.values())[axis.index])

    def problem_at(self, t: Any, N: int) -> ControlProblem:
        found: ControlProblem = self.sized(self.changes[self._step(t)], N)
        return found

    def given_rates(self, axis: Axis, times: Array) -> Array:
        if not self.moves_regimes:
            return super().given_rates(axis, times)
        return np.array([self._regime(axis, t).rates for t in times])

    def states(self, mesh: Mesh, t: float, x: Tensor) -> Tensor:
        for axis in mesh.regimes if self.moves_regimes else ():
            assert isinstance(axis.coordinate, Regime)
            with torch._C.DisableTorchFunction():
                x, places = x.clone(), axis.coordinate.index(x[..., axis.index])
                x[..., axis.index] = x.new_tensor(self._regime(axis, t).values)[places]
        return x

    def rows(self, name: str, mesh: Mesh, t: Any, x: Tensor, a: Tensor) -> Tensor:
        found = super().rows(name, mesh, t, self.states(mesh, t, x), a)
        factor = self.factors[self._step(t)]
        if name in self.events and factor != 1:
            is_cost = torch.arange(found.shape[2]) % (2 + len(mesh.shown)) == 1
            return torch.where(is_cost, factor * found, found)
        return factor * found if name in COSTS else found
