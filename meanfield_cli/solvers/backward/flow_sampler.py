"""Training clouds around the law of a policy, for a method that follows its control."""

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.policies import (
    FORWARD,
    LEAST_SPREAD,
    Policy,
    frames_along,
    island_of,
)
from meanfield_cli.solvers.backward.samplers import (
    Sampler,
    random_clouds,
    starting_clouds,
    typed_clouds,
)
from meanfield_cli.solvers.backward.shapes import SHIFT, exaggerated, opened, reshaped
from meanfield_cli.solvers.backward.time_grid import TimeGrid

# A cloud at this share of full strength counts half, so that the fit is best on the law itself.
NEAR = 0.4
# A start below the first share of the law's later standard deviation is a point. Its clouds are
# moved by up to so many of those deviations.
POINT, NEIGHBOURHOOD = 0.05, 2.0
# The share of players that explore. They go this many standard deviations of the law without
# control; and at most, over d, so many of the controlled one.
EXPLORERS, EXPLORED, FARTHEST = 0.015, 5.0, 14.0


class FlowSampler(Sampler):
    """Clouds on the law of a `policy`, around it, and on the way to that of the policy `before`.

    Those between the two teach the network what happens in the very direction in which policy
    iteration moves the law, which keeps it from overshooting. With `explorers`, a few particles
    stand wherever one player might go alone, so that a better place beyond the crowd is seen.
    """

    def __init__(
        self,
        grid: TimeGrid,
        settings: Settings,
        batch: int,
        policy: Policy,
        before: Policy,
        rng: Rng,
        explorers: bool = False,
    ) -> None:
        self.grid, self.batch, self.explore = grid, batch, settings.explore
        self.widen = getattr(settings.train, "widen", 1.0)
        # Each path serves twice, reshaped in two ways. Exploration draws the other clouds afresh.
        own = -(-batch // (2 if self.explore.name == "forward" else 4))
        x = grid.problem.sample_initial(rng, own)
        if self.explore.name == "gaussian":
            x = torch.cat([x, starting_clouds(grid.dynamics, self.explore, rng, batch - own)])
        few = x[: max(len(x) // 2, 1)]
        self.paths = policy.follow(grid, x, rng)
        self.earlier = None if before is policy else before.follow(grid, few, rng)
        self.free = FORWARD.follow(grid, few, rng) if explorers else None
        self.frames = frames_along(self.paths, grid.traits.logarithmic)
        self.shifts, self.blurs = self._missing_spreads()
        # Evenly spread from 0 to 1 in any run of clouds, and 0 for a quarter of them.
        golden = torch.arange(batch, device=x.device, dtype=x.dtype) * 0.6180339887 % 1
        self.strength = (golden * 1.5 - 0.35).clamp(0, 1)

    def _missing_spreads(self) -> tuple[Tensor, Tensor]:
        """[times, d] each: what a law that is still tight lacks of the spread that it will have,
        between clouds and within them. Users evaluate a solution around its start.
        """
        moments = [torch.var_mean(self.frames[0].warped(x), 1, correction=0) for x in self.paths]
        within = torch.stack([variance.mean(0) for variance, _ in moments])
        between = torch.stack([mean.var(0, correction=0) for _, mean in moments])
        total = within + between
        widest = total.argmax(0, keepdim=True)
        tight = (1 - total.cummax(0).values / (LEAST_SPREAD**2 * total.amax(0) + 1e-30)).relu()
        tight = tight * (total[0] <= POINT**2 * total.amax(0))
        # Clouds that start beside the point stay beside the law, at all times.
        shifts = (tight[0] * between.gather(0, widest)).sqrt()
        blurs = (tight * within.gather(0, widest)).sqrt()
        return NEIGHBOURHOOD * shifts + SHIFT * blurs, blurs

    def clouds(self, k: int, rng: Rng) -> Tensor:
        problem, frame, stored = self.grid.problem, self.frames[k], self.paths.shape[1]
        count = self.batch if self.explore.name == "forward" else stored
        # A network is also read half a step before and after its own time.
        lag = (self.strength[:count] * rng.uniform(count, low=-1.2, high=1.2)).round().long()
        when = (k + lag).clamp(0, len(self.paths) - 1)
        which = torch.arange(count, device=lag.device) % stored
        x, unchanged = self.paths[when, which], self.paths[0, which]
        strength = self.widen * self.strength[:, None, None]
        if self.explore.name == "forward":
            x = exaggerated(frame, x, strength, rng)
        if self.earlier is not None:
            some = self.earlier.shape[1]
            back = (self.strength[:some] > 0) * rng.uniform(some, high=1.2).clamp_max(1)
            x[:some] = x[:some].lerp(self.earlier[when[:some], which[:some]], back[:, None, None])
        x = problem.with_types_of(x, unchanged)
        if count < self.batch:
            others = random_clouds(self.explore, rng, self.batch - count, problem.N, problem.d)
            x = torch.cat([x, typed_clouds(problem, others, rng)])
        strength = self.grid.traits.reach * strength
        wide = reshaped(frame, x, strength, rng, problem.mean_field)
        if self.free is not None:
            wide = self._with_explorers(frame, wide, self.free[k], rng)
        wide = opened(frame, wide, self.shifts[k], self.blurs[k], strength, rng.child("opened"))
        return problem.with_types_of(wide, x)

    def _with_explorers(self, frame: Frame, x: Tensor, free: Tensor, rng: Rng) -> Tensor:
        (spread, centre), farthest = torch.std_mean(frame(free), (0, 1)), FARTHEST / x.shape[2]
        goals = centre + EXPLORED * spread * rng.uniform(*x.shape, low=-1)
        way = rng.uniform(*x.shape[:2], 1).sqrt()
        gone = frame.inverse(frame(x).lerp(goals.clamp(-farthest, farthest), way))
        chosen = rng.uniform(*x.shape[:2], 1) < EXPLORERS * (self.strength[:, None, None] > 0)
        return gone.where(chosen & gone.isfinite(), x)

    def on_law(self, k: int) -> Tensor:
        """Clouds that follow the policy itself, and were not resampled."""
        count = self.paths.shape[1]
        return self.paths[k, : count if island_of(self.grid) == 1 else count // 2]

    def shares(self, x: Tensor) -> Tensor:
        if self.explore.name != "forward":
            return x.new_ones(len(x))
        return 1 / (1 + (self.strength / NEAR) ** 2)
