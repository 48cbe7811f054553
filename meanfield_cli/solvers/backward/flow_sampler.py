"""This module draws training clouds around the law of a policy.

It serves the methods that follow their own control. Paths are simulated once under the policy, and
their clouds are perturbed at random whenever a batch is drawn. Each cloud of a batch has a fixed
strength between 0 and 1, which scales its perturbation: at strength 0 it lies on the law itself.
"""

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
    with_initial_types,
)
from meanfield_cli.solvers.backward.shapes import SHIFT, exaggerated, opened, reshaped
from meanfield_cli.solvers.backward.time_grid import TimeGrid

# A cloud of this strength has half the weight of an unperturbed one, so that the fit is best on the
# law itself.
NEAR = 0.4
# An initial law counts as a point if its standard deviation is below this share of the largest that
# the law reaches later.
POINT_START_SHARE = 0.05
# Clouds that start from a point are shifted by up to this many of those later standard deviations.
POINT_START_SHIFT = 2.0
# This share of the particles are explorers, in a sampler that has any.
EXPLORER_SHARE = 0.015
# Explorers go up to this many standard deviations of the uncontrolled law from its mean.
EXPLORER_RANGE = 5.0
# Explorers aim at most this many standard deviations of the controlled law, divided by d, from its
# mean.
MAX_EXPLORER_DISTANCE = 14.0


class FlowSampler(Sampler):
    """A sampler of clouds on and around the law of a `policy`.

    Some clouds lie between that law and the law of the previous policy, `before`. They show the
    network what happens in the direction in which policy iteration moves the law, which keeps the
    iteration from overshooting. With `explorers`, a few particles are placed wherever one player
    might go alone, so that the network sees a better place outside the population.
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
        # With explore=forward each path serves twice, with two different perturbations. Otherwise
        # a quarter of the batch starts from the problem's own law, and the rest from random laws.
        own = -(-batch // (2 if self.explore.name == "forward" else 4))
        x = grid.problem.sample_initial(rng, own)
        if self.explore.name == "gaussian":
            x = torch.cat([x, starting_clouds(grid.dynamics, self.explore, rng, batch - own)])
        few = x[: max(len(x) // 2, 1)]
        self.paths = policy.follow(grid, x, rng)
        self.earlier = None if before is policy else before.follow(grid, few, rng)
        self.uncontrolled = FORWARD.follow(grid, few, rng) if explorers else None
        self.frames = frames_along(self.paths, grid.traits.logarithmic)
        self.shifts, self.blurs = self._missing_spreads()
        # The golden ratio spreads the strengths evenly over any run of consecutive clouds. About a
        # quarter of them are 0.
        golden = torch.arange(batch, device=x.device, dtype=x.dtype) * 0.6180339887 % 1
        self.strength = (golden * 1.5 - 0.35).clamp(0, 1)

    def _missing_spreads(self) -> tuple[Tensor, Tensor]:
        """Return the shifts of whole clouds and the blurs of particles that widen a point start.

        Both have the shape [times, d]. They supply the spread, between clouds and within them, that
        the law does not have yet but will have later. They are zero for a coordinate that does not
        start from a point. Without them the solution would be wrong beside its start, where users
        evaluate it.
        """
        moments = [torch.var_mean(self.frames[0].warped(x), 1, correction=0) for x in self.paths]
        within = torch.stack([variance.mean(0) for variance, _ in moments])
        between = torch.stack([mean.var(0, correction=0) for _, mean in moments])
        total = within + between
        widest = total.argmax(0, keepdim=True)
        tight = (1 - total.cummax(0).values / (LEAST_SPREAD**2 * total.amax(0) + 1e-30)).relu()
        tight = tight * (total[0] <= POINT_START_SHARE**2 * total.amax(0))
        # Clouds that start beside the point stay beside the law, at all times.
        shifts = (tight[0] * between.gather(0, widest)).sqrt()
        blurs = (tight * within.gather(0, widest)).sqrt()
        return POINT_START_SHIFT * shifts + SHIFT * blurs, blurs

    def clouds(self, k: int, rng: Rng) -> Tensor:
        """Return a batch of randomly perturbed clouds from around the k-th time of the paths."""
        problem, frame, stored = self.grid.problem, self.frames[k], self.paths.shape[1]
        count = self.batch if self.explore.name == "forward" else stored
        # A network is also evaluated half a step before and after its own time, so some clouds
        # come from the neighbouring times.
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
            x = torch.cat([x, with_initial_types(problem, others, rng)])
        strength = self.grid.traits.reach * strength
        wide = reshaped(frame, x, strength, rng, problem.mean_field)
        if self.uncontrolled is not None:
            wide = self._with_explorers(frame, wide, self.uncontrolled[k], rng)
        wide = opened(frame, wide, self.shifts[k], self.blurs[k], strength, rng.child("opened"))
        return problem.with_types_of(wide, x)

    def _with_explorers(self, frame: Frame, x: Tensor, uncontrolled: Tensor, rng: Rng) -> Tensor:
        """Return the clouds x with a few particles moved towards random, distant targets.

        The targets are uniform on a wide box around the `uncontrolled` clouds. Clouds of strength 0
        get no explorers.
        """
        spread, centre = torch.std_mean(frame(uncontrolled), (0, 1))
        farthest = MAX_EXPLORER_DISTANCE / x.shape[2]
        targets = centre + EXPLORER_RANGE * spread * rng.uniform(*x.shape, low=-1)
        fraction = rng.uniform(*x.shape[:2], 1).sqrt()
        moved = frame.inverse(frame(x).lerp(targets.clamp(-farthest, farthest), fraction))
        chosen = rng.uniform(*x.shape[:2], 1) < EXPLORER_SHARE * (self.strength[:, None, None] > 0)
        return moved.where(chosen & moved.isfinite(), x)

    def on_law(self, k: int) -> Tensor:
        """Return the unperturbed clouds at the k-th time, from paths that were not resampled."""
        count = self.paths.shape[1]
        return self.paths[k, : count if island_of(self.grid) == 1 else count // 2]

    def shares(self, x: Tensor) -> Tensor:
        """Return each cloud's weight in a fit. With explore=forward it falls with the strength."""
        if self.explore.name != "forward":
            return x.new_ones(len(x))
        return 1 / (1 + (self.strength / NEAR) ** 2)
