"""This module checks a model's jumps and impulses."""

import math
from functools import partial
from itertools import product

import torch
from torch import Tensor

from meanfield_cli.core.values import listed, real, require
from meanfield_cli.model.checks.calls import Caller
from meanfield_cli.model.control import ControlProblem
from meanfield_cli.model.events import (
    IMPULSES,
    JUMPS,
    EventTable,
    Impulse,
    Jump,
    entries_of,
    event_methods,
    impulse_table,
    jump_table,
    rate_name,
    usual_size,
)
from meanfield_cli.model.states import admissible, misplaced

# Cycles of up to this many impulses are tried.
LONGEST_CYCLE = 3
# A cycle costs nothing if its cost is below this share of the sum of its absolute costs.
ROUNDING = 1e-12


def check_events(caller: Caller, t: float, x: Tensor, a: Tensor, planner: bool) -> None:
    """Raise an `InputError` for a fault of the jumps or the impulses at the clouds x."""
    problem = caller.problem
    assert isinstance(problem, ControlProblem)
    if (bounds := caller.call("impulse_bounds", problem.impulse_bounds)) is not None:
        low, high = listed("impulse_bounds", bounds, 2)
        low = real("the low end of impulse_bounds", low)
        real("the high end of impulse_bounds", high, above=low)
    taken = [*(problem.observables(t, x, a) if problem.has_observables else ())]
    for name in event_methods(problem):
        last = a if name == JUMPS else usual_size(problem, x)
        table = _checked_table(caller, name, t, x, last)
        if (table.rate < 0).any():
            event = table.events[int(table.rate.amin((0, 1)).argmin())]
            raise caller.fail(
                name, f"gives '{event.name}' a negative rate, {float(table.rate.min()):.3g}"
            )
        for n, event in enumerate(table.events):
            is_used = (table.rate[..., n] > 0) & problem.alive(x)
            fault = misplaced(
                problem, table.to[:, :, n][is_used].cpu().numpy(), name == JUMPS or not bounds
            )
            if fault:
                raise caller.fail(name, f"leads '{event.name}' to {fault}")
            is_endless = math.isinf(problem.T) and not problem.discount
            require(
                not (is_endless and (event.stops or (event.is_reborn and not planner))),
                f"{type(problem).__name__}: '{event.name}' ends a particle's costs, so it has no "
                "long-run mean cost. With T=inf, give it a positive discount, which may be tiny",
            )
        names = {rate_name(event) for event in table.events}
        if clashes := names & {*taken}:
            raise caller.fail(
                name, f"reports {min(clashes)}, but that name is already in use: rename one"
            )
        taken += names
    if IMPULSES in event_methods(problem):
        _check_cycles(caller, problem, t, x[:1])


def _checked_table(caller: Caller, name: str, t: float, x: Tensor, last: Tensor) -> EventTable:
    """Return the table of the method `name`, after checking its types, shapes and symmetry."""
    problem, kind = caller.problem, Jump if name == JUMPS else Impulse
    assert isinstance(problem, ControlProblem)
    found = caller.call(name, getattr(problem, name), t, x, last)
    found = found if isinstance(found, dict) else {}
    entries = entries_of(found) if name == JUMPS else list(found.items())
    if not entries or not all(
        isinstance(key, str) and isinstance(each, kind) for key, each in entries
    ):
        raise caller.fail(
            name, f"must return a dict from names to a {kind.__name__}, with at least one entry"
        )
    for (key, each), part in product(entries, ("rate", "cost", "to")):
        if (value := getattr(each, part, None)) is not None or (part == "to" and name == JUMPS):
            value = caller.call(name, torch.as_tensor, value).to(x)
            shape = x.shape if part == "to" else x.shape[:2]
            caller.require_shape(f"{name} (the {part} of '{key}')", value, shape, loose=True)
    read = partial(jump_table if name == JUMPS else impulse_table, problem, t)

    def joined(x: Tensor, last: Tensor) -> Tensor:
        table = read(x, last)
        return torch.cat([table.rate, table.cost, table.to.flatten(2)], 2)

    caller.check(name, joined, x, last)
    return read(x, last)


def _check_cycles(caller: Caller, problem: ControlProblem, t: float, x: Tensor) -> None:
    """Refuse a short cycle of impulses that costs nothing or less, and so would never end.

    Each particle of the cloud x follows every sequence of impulses. Their sizes are near zero, or a
    small one and its opposite.
    """
    low, high = problem.impulse_bounds() or (0.0, 0.0)
    sizes = {min(max(share * (high - low), low), high) for share in (-0.1, 0.0, 0.1)}
    own = [name not in problem.aggregate_coordinates for name in problem.named_coordinates]
    paths = [([x], [torch.zeros_like(x[..., 0])], list[str]())]
    for _ in range(LONGEST_CYCLE):
        longer = []
        for (states, costs, names), size in product(paths, sizes):
            table = caller.call(
                IMPULSES, impulse_table, problem, t, states[-1], x.new_full((*x.shape[:2], 1), size)
            )
            for n, event in enumerate(table.events):
                to = table.to[:, :, n].where(x.new_tensor(own) > 0, x)
                is_open = (
                    (table.rate[..., n] > 0)
                    & admissible(problem, to).isclose(to).all(2)
                    & problem.alive(states[-1])
                )
                paid = costs[-1] + table.cost[..., n].where(is_open, math.nan)
                if event.stops or paid.isnan().all():
                    continue
                for k, (state, cost) in enumerate(zip(states, costs, strict=True)):
                    is_free = paid - cost <= ROUNDING * (paid.abs() + costs[-1].abs())
                    if (is_free & to.isclose(state, 1e-12, 1e-14).all(2)).any():
                        cycle = ", then ".join(f"'{each}'" for each in [*names[k:], event.name])
                        reason = (
                            f"has a cycle that costs nothing or less ({cycle}). Add a fixed "
                            "cost, or close an impulse with an infinite cost where it changes "
                            "nothing"
                        )
                        raise caller.fail(IMPULSES, reason)
                longer.append(
                    ([*states, admissible(problem, to)], [*costs, paid], [*names, event.name])
                )
        paths = longer[:200]
