"""This module draws the training clouds, by perturbing simulated clouds at random.

The network must be right for laws near the simulated one too, since the next control will move the
law and the generator needs the value's derivatives in it. The perturbations respect walls, regimes
and types. An explorer is a particle that is moved to a random place in the box on which the splines
are defined.
"""

import math

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.model.coordinates import Circle, Coordinate, Line, Regime, is_common
from meanfield_cli.model.states import admissible
from meanfield_cli.solvers.backward.flow_sampler import NEAR
from meanfield_cli.solvers.backward.samplers import Sampler
from meanfield_cli.solvers.galerkin.flow import CloudFlow

# At full strength, a cloud is shifted, stretched and warped by about `DISTORTION` times its spread.
# Up to the share `SWITCHED` of its particles change regime. In any perturbed cloud, the share
# `EXPLORERS` of the particles are explorers, on average.
DISTORTION, SWITCHED, EXPLORERS = 0.25, 0.25, 0.04
# A cloud is warped by sine waves of these frequencies, in radians for each standard deviation, or
# in periods for each turn of a circle. There must be enough to move every feature of the law.
WAVES = (1.0, 2.0, 3.0, 5.0)
# A cloud is taken from up to `LAG` times the horizon before or after the step's own time. At full
# strength this grows to `FAR_LAG`, so that the next step does not evaluate the network on a law
# unlike any that it was trained on.
LAG, FAR_LAG = 0.03, 0.6
# With T = inf, whole clouds are shifted by about this share of the distance that the mean travels
# from the start to the stationary state.
OVERSHOOT = 0.4
# This share of the explorers is put exactly on each `constrain` wall.
ON_CONSTRAINT = 0.1


class FlowClouds(Sampler):
    """This sampler gives `batch` clouds around the law of the `flow`, for each of the `times`.

    About one cloud in six comes from the flow `before` it, as a guard against overshooting. Each
    cloud has a `strength` of perturbation from 0 to 1. `box` [2, d] holds the lower and upper ends
    of the region that the clouds cover. With T = inf, every call returns the same clouds, which are
    drawn from all the times of the flow.
    """

    def __init__(
        self, flow: CloudFlow, before: CloudFlow, times: list[float], batch: int, rng: Rng
    ) -> None:
        self.flow, self.before, self.times, self.batch, self.rng = flow, before, times, batch, rng
        self.problem = problem = flow.feedback.problem
        self.kinds = list(problem.named_coordinates.values())
        # `between` [times, d] is the size of the shifts of whole clouds. A flow has too few clouds
        # to include those that common shocks take furthest. With T = inf the shifted clouds must
        # also surround the stationary law, or the controlled law could run away from it.
        means = flow.paths.mean(2)
        self.between = means.std(1)
        if math.isinf(problem.T):
            self.between = self.between.maximum(OVERSHOOT * (means[0] - means[-1]).mean(0).abs())
        points = torch.cat([flow.paths, before.paths]).flatten(0, 2)
        rows = *points.aminmax(dim=0), (flow.spreads + self.between).amax(0)
        columns = zip(self.kinds, *(row.tolist() for row in rows), strict=True)
        self.box = rng.tensor([_box_sides(*each) for each in columns]).T
        # The golden ratio spreads the strengths evenly over any consecutive clouds. A fifth of the
        # clouds have strength zero.
        golden = torch.arange(batch, device=rng.device, dtype=rng.dtype) * 0.6180339887 % 1
        self.strength = (golden * 1.3 - 0.25).clamp(0, 1)

    def shares(self, x: Tensor) -> Tensor:
        """Return the weights [batch] of the clouds in a fit, which fall with the perturbation."""
        return 1 / (1 + (self.strength / NEAR) ** 2)

    def clouds(self, k: int, rng: Rng) -> Tensor:
        """Return the training clouds [batch, N, d] for the k-th time."""
        flow, problem, batch = self.flow, self.problem, self.batch
        if math.isinf(problem.T):
            rng = self.rng.child("clouds")
            share = rng.uniform(batch) ** (1 if problem.starts_stationary else 2)
        else:
            lag = (LAG + (FAR_LAG - LAG) * self.strength**3) * rng.uniform(batch, low=-1)
            share = (lag + (self.times[k] - problem.t0) / problem.horizon).clamp(0, 1)
        when = (share * (len(flow.paths) - 1)).round().long()
        order = torch.arange(batch, device=when.device)
        which = (order + rng.integers(flow.paths.shape[1], 1)) % flow.paths.shape[1]
        earlier = ((order % 6 == 1) & (self.strength > 0))[:, None, None]
        x = self.before.paths[when, which].where(earlier, flow.paths[when, which])
        strength, spreads = self.strength[:, None], flow.spreads[when]
        between = self.between[when]
        explores = rng.uniform(*x.shape[:2]) < EXPLORERS * (strength > 0) * rng.uniform(
            batch, 1, high=2
        )
        alive, columns = problem.alive(x), []
        for i, kind in enumerate(self.kinds):
            own, is_explorer = x[..., i], explores
            if is_common(kind):
                own, is_explorer = own[:, :1], rng.uniform(batch, 1) < SWITCHED * strength
            if isinstance(kind, Regime):
                wanted = rng.integers(len(kind.values), batch, 1)
                goals = x.new_tensor(kind.values)[rng.integers(len(kind.values), *own.shape)]
                switches = rng.uniform(*own.shape) < SWITCHED * strength * rng.uniform(batch, 1)
                own = goals.where(
                    is_explorer, x.new_tensor(kind.values)[wanted].where(switches, own)
                )
            elif i not in problem.type_axes:
                moved = self._distorted(
                    i, own, spreads[:, i, None], between[:, i, None], strength, rng
                )
                own = self._explorer_positions(i, own, rng).where(
                    is_explorer, moved if is_common(kind) else moved.where(alive, own)
                )
            columns.append(own.expand(x.shape[:2]))
        return admissible(problem, torch.stack(columns, 2))

    def _distorted(
        self, i: int, x: Tensor, spread: Tensor, between: Tensor, strength: Tensor, rng: Rng
    ) -> Tensor:
        """Return the values x [batch, N] of the i-th coordinate after a smooth random change.

        The change is a shift, a stretch and a sum of sine waves, in units of `spread`, plus a shift
        of the size `between`. A circle gets no shift or stretch. A cloud that is tighter than
        `spread` is also blurred with independent noise. The change saturates towards the sides of
        the box, and a particle on a lower `constrain` wall stays there. `spread`, `between` and
        `strength` are [batch, 1].
        """
        kind, (low, high) = self.kinds[i], self.box[:, i]
        (shift, stretch), orders = rng.normal(2, len(x), 1), x.new_tensor(WAVES)
        if isinstance(kind, Circle):
            u, field = (2 * math.pi / (high - low)) * x, torch.zeros_like(x)
        else:
            u = (x - x.mean(1, keepdim=True)) / spread
            field = shift + stretch * (u / 3).tanh() * 2
        sizes, phases = rng.normal(len(x), 1, len(WAVES)), rng.uniform(len(x), 1, len(WAVES))
        field = field + (sizes / orders * (orders * u[..., None] + math.tau * phases).sin()).sum(2)
        missing = (1 - x.var(1, correction=0, keepdim=True) / spread**2).relu().sqrt()
        if x.shape[1] > 1:
            field = field + missing * rng.uniform(len(x), 1) * rng.normal(*x.shape) / DISTORTION
        change = DISTORTION * strength * spread * field
        if not isinstance(kind, Circle):
            change = change + strength * between * rng.normal(len(x), 1)
        if isinstance(kind, Circle):
            return x + change
        room = torch.where(change > 0, high - x, x - low).relu()
        stays = (x == kind.low) & (kind.wall(0) == "constrain") if isinstance(kind, Line) else False
        moved = x + change.sign() * room * (1 - (-change.abs() / room.clamp_min(1e-300)).exp())
        return moved.where(~torch.as_tensor(stays), x)

    def _explorer_positions(self, i: int, x: Tensor, rng: Rng) -> Tensor:
        """Draw values of the i-th coordinate from the whole box, in the shape of x.

        Their density falls to zero towards an open side of the box, where the equation has no
        boundary condition. Some lie exactly on a `constrain` wall, where it has one.
        """
        kind, sides = self.kinds[i], self.box[:, i].tolist()
        share, other, chance = rng.uniform(3, *x.shape)
        if isinstance(kind, Line):
            walls = [kind.wall(n) if sides[n] == (kind.low, kind.high)[n] else None for n in (0, 1)]
            if not all(walls):
                nearer = share.minimum(other) if walls[0] else share.maximum(other)
                share = nearer if any(walls) else (share + other) / 2
            for side in (n for n in (0, 1) if walls[n] == "constrain"):
                # As many particles as lie on the wall are drawn near it, where cells are small.
                nearness = ((chance - side).abs() / ON_CONSTRAINT - 1).clamp(0, 1) ** 2
                share = side + nearness * (share - side)
        return sides[0] + (sides[1] - sides[0]) * share


def _box_sides(kind: Coordinate, low: float, high: float, spread: float) -> tuple[float, float]:
    """Return the ends of the box along a coordinate whose particles range from `low` to `high`.

    The box has a margin of 1.5 times `spread`, and extends to any wall that is near.
    """
    if isinstance(kind, Circle):
        return kind.low, kind.high
    margin = 1.5 * spread
    # The model may be undefined at negative values of a coordinate that has stayed positive.
    sides = max(low - margin, low / 2 if low > 0 else -math.inf), high + margin
    if not isinstance(kind, Line):
        return sides
    near = max(high - low, 2 * margin)
    return (
        kind.low if low - kind.low < near else sides[0],
        kind.high if kind.high - high < near else sides[1],
    )
