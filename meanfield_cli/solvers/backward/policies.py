"""What steers clouds, the laws that it leads to, and the distance between two laws."""

from dataclasses import dataclass

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.numerics.simulation.step import Transition
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.samplers import ValuesAt, sampled_step
from meanfield_cli.solvers.backward.time_grid import TimeGrid

# Paths that are resampled together: enough to choose among, with islands left to show the noise.
ISLAND = 16
# A tight law is measured in at least this share of its largest spread over time.
LEAST_SPREAD = 0.3
# They measure the distance of two laws to a few hundredths.
LAW_PARTICLES = 4000


class Policy:
    """This one does not steer: clouds follow the forward process."""

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        """Clouds x, one step later."""
        t, later = grid.times[k : k + 2]
        return sampled_step(grid.dynamics, None, t, x, later - t, rng)

    def follow(self, grid: TimeGrid, x: Tensor, rng: Rng) -> Tensor:
        """[steps + 1, batch, N, d]. Every policy meets the same streams of noise."""

        def step(k: int, t: float, dt: float, x: Tensor) -> Transition:
            moved = self.step(grid, k, x, rng.child(k))
            return Transition(torch.where(moved.isfinite(), moved, x))

        return grid.dynamics.paths(grid.times, x, step)


FORWARD = Policy()


@dataclass(frozen=True, eq=False)
class Steered(Policy):
    """Euler's step along H_z, at the `values` of the step's start: for an explicit scheme."""

    values: ValuesAt

    def step(self, grid: TimeGrid, k: int, x: Tensor, rng: Rng) -> Tensor:
        t, later = grid.times[k : k + 2]
        return sampled_step(grid.dynamics, self.values(t), t, x, later - t, rng)


def island_of(grid: TimeGrid) -> int:
    """How many paths are resampled together."""
    return ISLAND if grid.traits.uneven_growth else 1


def frames_along(paths: Tensor, logarithmic: bool) -> list[Frame]:
    """One for each time, in units of the law's spread."""
    frames = [Frame.around(clouds, logarithmic) for clouds in paths]
    spreads = paths.flatten(1, 2).std(1, correction=0)
    # A coordinate that does not vary now takes its scale from a time when it does.
    still = (spreads <= 1e-10 * paths.abs().amax((1, 2))) & (spreads[-1] > 0)
    scales = torch.where(still, 0.0, torch.stack([frame.scale for frame in frames]))
    for frame, scale in zip(frames, scales.maximum(LEAST_SPREAD * scales.amax(0)), strict=True):
        frame.scale = scale
    return frames


def law_of(grid: TimeGrid, policy: Policy, rng: Rng) -> Tensor:
    """Enough paths to show the policy's law. With equal streams, policies meet the same noise."""
    count = max(LAW_PARTICLES // grid.problem.N, 16)
    return policy.follow(grid, grid.problem.sample_initial(rng.child("start"), count), rng)


def law_distance(grid: TimeGrid, paths: Tensor, others: Tensor, unit: Frame | None = None) -> float:
    """The largest Wasserstein-1 distance between two laws, over times and coordinates. It is in
    the first law's spread, or in the scale of `unit`.
    """
    frames = [unit] * len(paths) if unit else frames_along(paths, grid.traits.logarithmic)
    gaps = []
    for frame, *clouds in zip(frames, paths, others, strict=True):
        a, b = (frame(x).flatten(0, 1).sort(0).values for x in clouds)
        gaps.append((a - b).abs().mean(0).amax())
    return float(torch.stack(gaps).max())
