"""Sobol's points, against the moments of normal draws."""

import math

import pytest
import torch

from meanfield_cli import Rng
from meanfield_cli.numerics.sobol import sobol_normals


def drawn(count, batch, size):
    return sobol_normals(Rng(0).uniform(batch, size), count, Rng(1)).view(count, batch, size)


@pytest.mark.parametrize("count", [1, 6])
def test_each_draw_alone_is_normal_and_rows_are_independent(count):
    last = drawn(count, 100_000, 3)[-1]
    torch.testing.assert_close(last.T @ last / len(last), torch.eye(3).to(last), rtol=0, atol=0.02)
    assert float(last.pow(4).mean()) == pytest.approx(3, rel=0.03)
    assert abs(float(last.mean())) < 0.01 and abs(float((last[1:] * last[:-1]).mean())) < 0.01


def test_the_larger_of_two_has_its_mean_with_far_less_noise_than_from_independent_draws():
    means = drawn(64, 4000, 2).amax(2).mean(0)
    independent = math.sqrt((1 - 1 / math.pi) / 64)
    assert float(means.mean()) == pytest.approx(1 / math.sqrt(math.pi), abs=1.5e-3)
    assert means.std() < independent / 4
