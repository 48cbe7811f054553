"""Where training clouds come from."""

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

# The networks' box is placed on clouds from so many times, which shows the whole horizon.
OVERVIEW_TIMES = 6
OVERVIEW_PARTICLES = 60_000

# The solution by which to steer at each time, or None to follow the forward process.
ValuesAt = Callable[[float], Snapshot | None]


class Sampler(Protocol):
    batch: int

    def clouds(self, k: int, rng: Rng) -> Tensor:
        """Training clouds for the k-th time of the grid."""

    def unchecked_clouds(self, k: int, rng: Rng) -> Tensor:
        """Draw as `clouds` does, but leave out any check that would wait for the device."""
        return self.clouds(k, rng)

    def shares(self, x: Tensor) -> Tensor:
        """How much each of those clouds should count in a fit."""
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
    """Take one step of the forward process, steered by `values` if there is one.

    With `check`, a step that is not finite is refused, which waits for the device.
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
    return lambda k, t, dt, x: Transition(
        sampled_step(dynamics, values(t), t, x, dt, rng, strength, check)
    )


def random_clouds(explore: Explore, rng: Rng, batch: int, N: int, d: int) -> Tensor:
    """Draw clouds [batch, N, d], each from its own random law of the kind that `explore` names."""
    clouds: Tensor = RANDOM_LAWS[explore.name].load()(explore, rng, batch, N, d)
    return clouds


def starting_clouds(dynamics: Dynamics, explore: Explore, rng: Rng, batch: int) -> Tensor:
    problem = dynamics.problem
    if explore.name == "gaussian":
        return typed_clouds(problem, random_clouds(explore, rng, batch, problem.N, problem.d), rng)
    return problem.sample_initial(rng, batch)


def typed_clouds(problem: Problem, x: Tensor, rng: Rng) -> Tensor:
    """Clouds of a random law, with types from the problem's own."""
    if not problem.type_coordinates:
        return x
    return problem.with_types_of(x, problem.sample_initial(rng, len(x)))


class FreshSampler(Sampler):
    """New clouds on every call, from the forward law or Algorithm 3's mixtures: as printed.

    The first steps are steered by `values` where it gives networks, for forward induction.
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
        problem, times = self.dynamics.problem, self.times
        if self.explore.name == "mixture":
            x = random_clouds(self.explore, rng, self.batch, problem.N, problem.d)
            return typed_clouds(problem, x, rng)
        x = starting_clouds(self.dynamics, self.explore, rng, self.batch)
        if self.dynamics.exact:
            # One step serves from where the steering ends.
            free = next((j for j in range(k) if self.values(times[j]) is None), k)
            times = [*times[: min(free + 1, k)], times[k]]
        step = steered_stepper(self.dynamics, self.values, rng, check=check)
        return self.dynamics.end(times[: k + 1], x, step)


class PathSampler(Sampler):
    """Stored paths, widened afresh at each time.

    With `blend`, half the paths follow the values, and the rest fill the gap between that and
    the forward process. Under exploration a quarter keep the problem's own initial law.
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
            x = torch.cat([x, typed_clouds(self.problem, others, rng)])
        return self.problem.with_types_of(with_wider_tails(self.units, x, self.reach, rng), x)


def particles_of_all_times(sampler: Sampler, steps: int, rng: Rng) -> Tensor:
    """Particles [count, d] from across the horizon, extremes included, to place networks by."""
    points = []
    for k in sorted({round(n * steps / (OVERVIEW_TIMES - 1)) for n in range(OVERVIEW_TIMES)}):
        particles = sampler.clouds(k, rng).flatten(0, 1)
        points += [particles[:: 1 + len(particles) // OVERVIEW_PARTICLES]]
        points += [torch.stack(particles.aminmax(dim=0))]
    return torch.cat(points)
