"""This module defines policies, simulates their laws, and measures the distance between two laws.

A policy is a rule that moves clouds forward in time. Its law is represented by simulated paths, of
the shape [times, batch, N, d].
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.simulation.step import Transition
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.samplers import ValuesAt, sampled_step
from meanfield_cli.solvers.backward.time_grid import TimeGrid

# This many paths are resampled together (see `islands`). That is enough to choose among, and leaves
# enough independent groups to measure the noise.
ISLAND = 16
# The unit of length at any time is at least this share of the law's largest spread over time.
LEAST_SPREAD = 0.3
# A law is simulated with this many particles, which gives the distance between two laws to a few
# hundredths of a standard deviation.
LAW_PARTICLES = 4000


class Policy:
    """A rule that moves clouds forward in time. The base class follows the forward process."""

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        """Return the clouds x moved from the k-th time of the grid to the next."""
        t, later = grid.times[k : k + 2]
        return sampled_step(grid.dynamics, None, t, x, later - t, rng)

    def follow(self, grid: TimeGrid, x: Tensor, rng: Rng) -> Tensor:
        """Return the paths from the clouds x, with the shape [steps + 1, batch, N, d].

        Each step has its own random stream, so that all policies meet the same noise. A coordinate
        that would become infinite or NaN keeps its previous value.
        """

        def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
            moved = self.step(grid, k, x, rng.child(k))
            return Transition(torch.where(moved.isfinite(), moved, x))

        return grid.dynamics.paths(grid.times, x, step)


FORWARD = Policy()


@dataclass(frozen=True, eq=False)
class Steered(Policy):
    """The policy of an explicit scheme: an Euler step with the extra drift H_z.

    H_z is evaluated on the value function that `values` gives for the start of the step.
    """

    values: ValuesAt

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        t, later = grid.times[k : k + 2]
        return sampled_step(grid.dynamics, self.values(t), t, x, later - t, rng)


def island_of(grid: TimeGrid) -> int:
    """Return how many paths are resampled together, which is 1 if none are resampled."""
    return ISLAND if grid.traits.uneven_growth else 1


def frames_along(paths: Tensor, logarithmic: bool) -> list[Frame]:
    """Return a frame for each time of the paths, which standardises the law at that time.

    No frame's scale is below `LEAST_SPREAD` times the largest scale of that coordinate.
    """
    frames = [Frame.around(clouds, logarithmic) for clouds in paths]
    spreads = paths.flatten(1, 2).std(1, correction=0)
    # A coordinate that does not vary now takes its scale from a time when it does.
    still = (spreads <= 1e-10 * paths.abs().amax((1, 2))) & (spreads[-1] > 0)
    scales = torch.where(still, 0.0, torch.stack([frame.scale for frame in frames]))
    for frame, scale in zip(frames, scales.maximum(LEAST_SPREAD * scales.amax(0)), strict=True):
        frame.scale = scale
    return frames


def law_of(grid: TimeGrid, policy: Policy, rng: Rng) -> Tensor:
    """Return enough paths to represent the policy's law. The same `rng` gives the same noise."""
    count = max(LAW_PARTICLES // grid.problem.N, 16)
    return policy.follow(grid, grid.problem.sample_initial(rng.child("start"), count), rng)


def law_distance(grid: TimeGrid, paths: Tensor, others: Tensor, unit: Frame | None = None) -> float:
    """Return the largest Wasserstein-1 distance between the marginals of two sets of paths.

    The maximum is over times and coordinates. Distances are in standard deviations of the first
    law, or in the scale of the frame `unit` if that is given.
    """
    frames = [unit] * len(paths) if unit else frames_along(paths, grid.traits.logarithmic)
    gaps = []
    for frame, *clouds in zip(frames, paths, others, strict=True):
        a, b = (frame(x).flatten(0, 1).sort(0).values for x in clouds)
        gaps.append((a - b).abs().mean(0).amax())
    return float(torch.stack(gaps).max())
