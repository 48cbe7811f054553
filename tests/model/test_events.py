"""Test the messages for jumps and impulses that make no sense."""

from math import inf

import pytest
import torch
from small_models import on_grid, walkers

from meanfield_cli import Impulse, InputError, Jump, Line, Regime, solve

WALLED = {"x": Line(low=0)}
SWITCHED = {"x": Line(), "state": Regime((0, 1), rates=[[0, 1], [1, 0]])}


def with_jump(jump, lives_in=None, **fields):
    methods = {"jumps": lambda self, t, x, a: {"shock": jump(x)}}
    return walkers(lambda t, x: x[..., 0] ** 2, None, 0.3, lives_in, methods, x0=1.0, **fields)


def with_impulses(impulses, lives_in=None, **fields):
    methods = {"impulses": lambda self, t, x, size: impulses(x)}
    return walkers(lambda t, x: x[..., 0] ** 2, None, 0.3, lives_in, methods, x0=1.0, **fields)


def flipped(x):
    return torch.stack([x[..., 0], 1 - x[..., 1]], 2)


FAULTS = {
    "negative rate": (with_jump(lambda x: Jump(-0.5, x + 1)), "'shock' a negative rate, -0.5"),
    "beyond a wall": (with_jump(lambda x: Jump(1.0, x - 5), WALLED), "leads 'shock' to"),
    "off a regime": (with_jump(lambda x: Jump(1.0, x + 0.5), SWITCHED), "leads 'shock' to"),
    "no Jump": (with_jump(lambda x: (1.0, x)), "must return a dict from names to a Jump"),
    "wrong shape": (with_jump(lambda x: Jump(x.repeat(1, 1, 3), x)), "the rate of 'shock'"),
    "free cycle": (
        with_impulses(lambda x: {"flip": Impulse(to=flipped(x))}, SWITCHED),
        "cycle that costs nothing or less .'flip', then 'flip'",
    ),
    "gainful cycle": (
        with_impulses(lambda x: {"up": Impulse(1.0, x + 1), "down": Impulse(-1.5, x - 1)}),
        "cycle that costs nothing or less .'up', then 'down'",
    ),
    "stopping without a discount": (
        with_impulses(lambda x: {"exit": Impulse()}, T=inf),
        "give it a positive discount",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named(name):
    problem, message = FAULTS[name]
    with pytest.raises(InputError, match=message):
        on_grid(problem)


@pytest.mark.parametrize("scheme", ["auto", "galerkin", "dbdp", "semi_lagrangian"])
def test_only_the_grid_takes_impulses(scheme):
    with pytest.raises(InputError, match="impulses"):
        solve(with_impulses(lambda x: {"exit": Impulse()}, N=10), scheme=scheme)


def test_the_papers_scheme_names_one_that_takes_jumps():
    with pytest.raises(InputError, match=r"jumps.*scheme=galerkin"):
        solve(with_jump(lambda x: Jump(1.0, x + 1), N=10), scheme="dbdp")


def test_a_parameter_with_a_reserved_name_must_be_renamed():
    with pytest.raises(InputError, match=r"jumps.*ename"):
        on_grid(walkers(methods={"jumps": 3}))
