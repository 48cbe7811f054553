"""Where the controlled law goes, and training clouds around it, for a scheme that follows it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from meanfield_cli.approx.frame import Frame
from meanfield_cli.approx.snapshot import Snapshot
from meanfield_cli.core.chunks import in_chunks
from meanfield_cli.core.rng import Rng
from meanfield_cli.dynamics import samplers
from meanfield_cli.dynamics.explore import mixture_clouds
from meanfield_cli.dynamics.islands import resampled
from meanfield_cli.dynamics.shapes import confined, exaggerated, reshaped, with_rare_means
from meanfield_cli.engine.context import Context
from meanfield_cli.schemes.semi_lagrangian import advance

# A tight law is widened by at least this share of its largest spread over time.
LEAST_SPREAD = 0.3
# A cloud at this share of full strength counts half, so that the fit is best on the law itself.
NEAR = 0.4
# In a focused round a cloud at this share counts a quarter, and one at full strength under 1%.
FOCUS = 0.3

# The solution at each time, or None for the forward process.
Guide = Callable[[float], Snapshot] | None


def follow(context: Context, guide: Guide, x: Tensor, rng: Rng) -> Tensor:
    """[N_T + 1, batch, N, d]: clouds x as `guide` steers them. The noise does not depend on it."""
    times = context.times
    paths = samplers.empty_paths(context.problem, len(times), x)
    paths[0] = x
    for k, later in enumerate(times[1:]):
        last, draws = k + 2 == len(times), rng.child(k)
        interval = context.interval(k, None if last or guide is None else guide(later))
        if guide is None:
            x = samplers.advance(context.dynamics, None, interval.t, x, interval.dt, draws)
        else:
            moved, growth = in_chunks(
                lambda part, interval=interval, draws=draws: advance(interval, part, draws),
                x,
                cost=interval.ahead.cost,
            )
            x, half = held(interval.ahead, torch.where(moved.isfinite(), moved, x)), len(x) // 2
            # Half of the clouds gather where errors grow most.
            x[half:] = resampled(x[half:], growth[half:], context.island, draws)
        paths[k + 1] = x
    return paths


def held(ahead: Snapshot, x: Tensor) -> Tensor:
    """Far outside its box a network means nothing, so a flow goes only a little way beyond."""
    frames = [network.frame for _, network in ahead.networks]
    if not frames:
        return x
    lows, highs = (
        torch.stack([f.inverse(f.low.lerp(f.high, share)) for f in frames]) for share in (-0.5, 1.5)
    )
    return x.clamp(lows.amin(0), highs.amax(0))


class FlowSampler(samplers.Sampler):
    """Clouds on the newest controlled flow, around it, and on the way to the flow before it.

    Those between the two teach the network what happens in the very direction in which the
    passes move the law, which keeps them from overshooting.
    """

    def __init__(self, context: Context, batch: int, guide: Any, before: Any, rng: Rng) -> None:
        self.context, self.batch = context, batch
        problem, explore = context.problem, context.settings.explore
        # Each path serves twice, reshaped in two ways. Exploration draws the other clouds afresh.
        own = -(-batch // (2 if explore.name == "forward" else 4))
        x = problem.sample_initial(rng, own)
        if explore.name == "gaussian":
            others = samplers.starting_clouds(context.dynamics, explore, rng, batch - own)
            x = torch.cat([x, others])
        self.few, self.rng = x[: max(len(x) // 2, 1)], rng
        self.paths = self.follow(guide, x, rng)
        self.earlier = self.paths if before is guide else self.follow(before, self.few, rng)
        self.frames = [self._frame(clouds) for clouds in self.paths]
        widest = torch.stack([frame.scale for frame in self.frames]).amax(0)
        for frame in self.frames:
            frame.scale = frame.scale.maximum(LEAST_SPREAD * widest)
        # Evenly spread from 0 to 1 in any run of clouds, and 0 for a quarter of them.
        golden = torch.arange(batch, device=x.device, dtype=x.dtype) * 0.6180339887 % 1
        self.strength = (golden * 1.5 - 0.35).clamp(0, 1)
        if context.focused:
            # Some clouds stay as wide as ever. Without them the control finds false valleys.
            self.strength = self.strength**2

    def follow(self, guide: Any, x: Tensor, rng: Rng) -> Tensor:
        """A guide is whatever this takes."""
        return follow(self.context, guide, x, rng)

    def _frame(self, clouds: Tensor) -> Frame:
        frame = Frame.around(clouds.to(self.context.rng.dtype), self.context.traits.logarithmic)
        # A coordinate that does not vary now takes its scale from a time when it does.
        still = clouds.flatten(0, 1).std(0, correction=0) <= 1e-6 * clouds.abs().amax((0, 1))
        ever = (self.paths[-1].flatten(0, 1).std(0, correction=0) > 0) & still
        frame.scale = torch.where(ever, 0.0, frame.scale)
        return frame

    def clouds(self, k: int, rng: Rng) -> Tensor:
        context, stored = self.context, self.paths.shape[1]
        problem, train = context.problem, context.settings.train
        count = self.batch if context.settings.explore.name == "forward" else stored
        # A network is also read half a step before and after its own time.
        lag = (self.strength[:count] * rng.uniform(count, low=-1.2, high=1.2)).round().long()
        when = (k + lag).clamp(0, len(self.paths) - 1)
        which = torch.arange(count, device=lag.device) % stored
        x = unchanged = self.paths[when, which].to(rng.dtype)
        frame = self.frames[k]
        strength = getattr(train, "widen", 1.0) * self.strength[:, None, None]
        if context.settings.explore.name == "forward":
            x = exaggerated(frame, x, strength, rng)
            if context.traits.follows_the_mean:
                x = with_rare_means(frame, x, unchanged, strength, rng)
        if self.earlier is not self.paths:
            some = self.earlier.shape[1]
            back = (self.strength[:some] > 0) * rng.uniform(some, high=1.2).clamp_max(1)
            earlier = self.earlier[when[:some], which[:some]].to(x)
            x[:some] = x[:some].lerp(earlier, back[:, None, None])
        x = problem.with_types_of(x, unchanged)
        if count < self.batch:
            explore, missing = context.settings.explore, self.batch - count
            others = mixture_clouds(explore, rng, missing, problem.N, problem.d)
            x = torch.cat([x, samplers.typed_clouds(problem, others, rng)])
        wide = reshaped(frame, x, context.traits.reach * strength, rng, problem.mean_field)
        return problem.with_types_of(wide if problem.d == 1 else confined(frame, wide, x), x)

    def on_law(self, k: int) -> Tensor:
        """Clouds that follow the steered law itself."""
        count = self.paths.shape[1]
        kept = count if self.context.island == 1 else count // 2  # the others were resampled
        return self.paths[k, :kept].to(self.context.rng.dtype)

    def shares(self, x: Tensor) -> Tensor:
        if self.context.settings.explore.name != "forward":
            return x.new_ones(len(x))
        if self.context.focused:
            return 1 / (1 + (self.strength / FOCUS) ** 2) ** 2
        return 1 / (1 + (self.strength / NEAR) ** 2)

    def movement(self) -> float:
        """How far the newest law is from the one before."""
        return self.distance(self.paths, self.earlier)

    def distance_to(self, guide: Any) -> float:
        return self.distance(self.paths, self.follow(guide, self.few, self.rng))

    def distance(self, paths: Tensor, others: Tensor) -> float:
        """The largest gap over time between two flows' laws, in units of their spread."""
        gaps = []
        for frame, new, old in zip(self.frames, paths, others, strict=True):
            a, b = (
                frame(x.to(frame.scale)).flatten(0, 1).sort(0).values
                for x in (new[: len(old)], old)
            )
            gaps.append((a - b).abs().mean(0).amax())
        return float(torch.stack(gaps).max())
