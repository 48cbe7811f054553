"""This module defines samplers, which draw the clouds on which each time step is trained.

The two samplers here serve the paper's explicit schemes, and `flow_sampler` has the one for methods
that follow their own control. A step is steered if it adds the drift H_z of an approximate solution
to the forward process: see `steering`. A type is a coordinate of a particle that never changes, so
random laws and perturbations must leave it alone.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.errors import InputError
from meanfield_cli.kinds import RANDOM_LAWS
from meanfield_cli.model.base import Problem
from meanfield_cli.numerics.simulation.step import Dynamics, Increment, Stepper, Transition
from meanfield_cli.settings import Explore
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Snapshot, Trained
from meanfield_cli.solvers.backward.shapes import with_wider_tails
from meanfield_cli.solvers.backward.steering import linearise, steered_step

# The networks' frame is fitted to clouds from this many times, spread over the horizon.
OVERVIEW_TIMES = 6
# At most this many particles are kept from each of those times.
OVERVIEW_PARTICLES = 60_000

# Such a function gives the value function that steers at time t, or None for the forward process.
ValuesAt = Callable[[float], Snapshot | None]


class Sampler(Protocol):
    """A source of training clouds, which draws `batch` of them at a time."""

    batch: int

    def clouds(self, k: int, rng: Rng) -> Tensor:
        """Return training clouds [batch, N, d] for the k-th time of the grid."""

    def unchecked_clouds(self, k: int, rng: Rng) -> Tensor:
        """Draw as `clouds` does, but leave out any check that would wait for the device."""
        return self.clouds(k, rng)

    def shares(self, x: Tensor) -> Tensor:
        """Return [batch]: the weight that each of the clouds x should have in a fit."""
        return x.new_ones(len(x))


def sampled_step(
    dynamics: Dynamics,
    values: Snapshot | None,
    t: float,
    x: Tensor,
    dt: float,
    rng: Rng,
    strength: Tensor | None = None,
    check: bool = True,
) -> Tensor:
    """Move the clouds x from t to t + dt, steered by `values`, or by the forward process if None.

    `strength` [batch, 1, 1] scales each cloud's steering. In a steered step, a coordinate that
    would not be finite keeps its old value. If a trained network steers, the particles are also
    clamped to a region around those on which it was trained. A forward step that is not finite
    raises `InputError` if `check` is true. That test makes the CPU wait for a GPU.
    """

    def move(x: Tensor, own: Tensor, common: Tensor) -> list[Tensor]:
        return [dynamics.move(t, x, dt, Increment(own, common))]

    if values is None:
        noise = dynamics.draw(rng, x, dt)
        (moved,) = in_chunks(move, x, noise.own, noise.common)
        if check and not moved.isfinite().all():
            raise InputError(
                f"the forward process is not finite at t = {t + dt:g}: "
                "check the drift and the volatility, or raise N_T"
            )
        return moved

    def steer(x: Tensor, strength: Tensor) -> list[Tensor]:
        linear = linearise(dynamics.problem, values, t, x)
        moved = steered_step(dynamics, linear, t, x, dt, dynamics.draw(rng, x, dt), strength)
        return [dynamics.problem.with_types_of(torch.where(moved.isfinite(), moved, x), x)]

    strength = x.new_ones(len(x), 1, 1) if strength is None else strength
    (moved,) = in_chunks(steer, x, strength, cost=values.cost)
    return values.U.frame.held(moved) if isinstance(values, Trained) else moved


def steered_stepper(
    dynamics: Dynamics,
    values: ValuesAt,
    rng: Rng,
    strength: Tensor | None = None,
    check: bool = True,
) -> Stepper:
    """Return a stepper that takes a `sampled_step`, steered by `values(t)` at each time t."""
    return lambda k, t, dt, x: Transition(
        sampled_step(dynamics, values(t), t, x, dt, rng, strength, check)
    )


def random_clouds(explore: Explore, rng: Rng, batch: int, N: int, d: int) -> Tensor:
    """Draw clouds [batch, N, d], each from its own random law of the kind that `explore` names."""
    clouds: Tensor = RANDOM_LAWS[explore.name].load()(explore, rng, batch, N, d)
    return clouds


def starting_clouds(dynamics: Dynamics, explore: Explore, rng: Rng, batch: int) -> Tensor:
    """Draw clouds for t0: from random Gaussian laws if `explore` says so, or the initial law."""
    problem = dynamics.problem
    if explore.name == "gaussian":
        return with_initial_types(
            problem, random_clouds(explore, rng, batch, problem.N, problem.d), rng
        )
    return problem.sample_initial(rng, batch)


def with_initial_types(problem: Problem, x: Tensor, rng: Rng) -> Tensor:
    """Return the clouds x with any type coordinates drawn from the problem's initial law."""
    if not problem.type_coordinates:
        return x
    return problem.with_types_of(x, problem.sample_initial(rng, len(x)))


class FreshSampler(Sampler):
    """The paper's sampler, which draws new clouds on every call.

    It simulates paths from t0 to the time that is asked for. With explore=mixture it draws from the
    random mixtures of the paper's Algorithm 3 instead. A step is steered wherever `values` returns
    a value function. That serves the paper's forward induction, which follows the learned control
    forward in time and solves again from there.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        times: Sequence[float],
        explore: Explore,
        batch: int,
        values: ValuesAt = lambda t: None,
    ) -> None:
        self.dynamics, self.times, self.explore = dynamics, times, explore
        self.batch, self.values = batch, values

    def clouds(self, k: int, rng: Rng) -> Tensor:
        return self._draw(k, rng, check=True)

    def unchecked_clouds(self, k: int, rng: Rng) -> Tensor:
        return self._draw(k, rng, check=False)

    def _draw(self, k: int, rng: Rng, check: bool) -> Tensor:
        """Draw clouds for the k-th time. `check` is as in `sampled_step`."""
        problem, times = self.dynamics.problem, self.times
        if self.explore.name == "mixture":
            x = random_clouds(self.explore, rng, self.batch, problem.N, problem.d)
            return with_initial_types(problem, x, rng)
        x = starting_clouds(self.dynamics, self.explore, rng, self.batch)
        if self.dynamics.exact:
            # The forward process can be simulated exactly, so one step is enough after the last
            # steered one.
            free = next((j for j in range(k) if self.values(times[j]) is None), k)
            times = [*times[: min(free + 1, k)], times[k]]
        step = steered_stepper(self.dynamics, self.values, rng, check=check)
        return self.dynamics.end(times[: k + 1], x, step)


class PathSampler(Sampler):
    """A sampler that simulates paths once, and perturbs their clouds anew at each draw.

    The paths are steered by `values`. With `blend`, only half of them are steered fully, and the
    rest less or not at all, to fill the gap to the forward process. If `explore` asks for random
    laws, a quarter of the paths still start from the problem's initial law. `reach` scales the
    perturbations. Their unit is the particles' standard deviation at the time when it is largest.
    With `logarithmic`, they act on log x in place of x.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        times: Sequence[float],
        explore: Explore,
        batch: int,
        rng: Rng,
        logarithmic: bool,
        reach: float,
        values: ValuesAt = lambda t: None,
        blend: bool = True,
    ) -> None:
        self.problem, self.explore, self.reach, self.batch = dynamics.problem, explore, reach, batch
        own = batch if explore.name == "forward" else max(batch // 4, 1)
        self.mixtures = batch - own if explore.name == "mixture" else 0
        x = self.problem.sample_initial(rng, own)
        if explore.name == "gaussian":
            x = torch.cat([x, starting_clouds(dynamics, explore, rng, batch - own)])
        strength = rng.uniform(len(x), 1, 1, low=-0.4, high=2.4).clamp(0, 1) if blend else None
        self.paths = dynamics.paths(times, x, steered_stepper(dynamics, values, rng, strength))
        widest = (
            self.paths.flatten(1, 2)[:, :: 1 + x[..., 0].numel() // 5000].std(1).sum(1).argmax()
        )
        self.units = Frame.around(self.paths[widest], logarithmic)

    def clouds(self, k: int, rng: Rng) -> Tensor:
        x = self.paths[k]
        if self.mixtures:
            N, d = self.problem.N, self.problem.d
            others = random_clouds(self.explore, rng, self.mixtures, N, d)
            x = torch.cat([x, with_initial_types(self.problem, others, rng)])
        return self.problem.with_types_of(with_wider_tails(self.units, x, self.reach, rng), x)


def particles_of_all_times(sampler: Sampler, steps: int, rng: Rng) -> Tensor:
    """Return training particles [count, d] from across the horizon, with their extremes.

    They show the range that the networks of a pass with that many `steps` must cover.
    """
    points = []
    for k in sorted({round(n * steps / (OVERVIEW_TIMES - 1)) for n in range(OVERVIEW_TIMES)}):
        particles = sampler.clouds(k, rng).flatten(0, 1)
        points += [particles[:: 1 + len(particles) // OVERVIEW_PARTICLES]]
        points += [torch.stack(particles.aminmax(dim=0))]
    return torch.cat(points)
