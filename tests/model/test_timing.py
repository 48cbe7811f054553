"""Test the scan that finds whether, and where, a model's function changes with time."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from meanfield_cli.model.timing import first_change, reads_time, time_knots


def swallowing(t):
    try:
        return t + 1
    except TypeError:
        return 0


@pytest.mark.parametrize(
    "function",
    [lambda t: t == 3, lambda t: {0: 1}.get(t), math.sin, torch.tensor, bool, swallowing],
)
def test_any_use_of_the_time_is_seen(function):
    assert reads_time(function) and not reads_time(lambda t: [t][1:])


@given(start=st.floats(0.01, 0.9), power=st.floats(-6, -1.1))
def test_both_ends_of_a_window_become_knots(start, power):
    end = start + 10**power
    knots = time_knots([lambda t: np.array([math.sin(t) + (start < t < end)])], 0, 1)
    assert knots == pytest.approx([start, end], abs=1e-8)


def test_a_smooth_function_needs_no_knots():
    assert time_knots([lambda t: np.array([math.exp(t), math.cos(3 * t)])], 0, 1) == []


@given(start=st.floats(0.01, 5e4))
def test_a_change_at_any_late_time_is_found(start):
    found = first_change(lambda t: np.array([1.0 + (start < t < start + 1)]), 0.0)
    assert start < found < start + 1
    assert first_change(lambda t: np.array([1 + 0 * t]), 0.0) is None
