"""How strongly a layered network must be smoothed for an explicit step to stay stable."""

from torch import Tensor

from meanfield_cli.model.base import covariance
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.stability import probed_clouds
from meanfield_cli.solvers.backward.steering import linearise
from meanfield_cli.solvers.dbdp.regression.basis import MIN_DECAY, Smoothing

# The least weight on phi's third derivative: it only breaks ties.
MIN_SMOOTHING = 1e-8
# Holds the growth of a ripple, over all the steps of an explicit scheme, to a small factor.
RIPPLE_SMOOTHING = 20.0
# Ripples start in the tails, where few labels hold phi down.
TAIL_SMOOTHING = 3e-3
# In a smaller cloud one stray particle carries the features out of psi's range.
FEW_PARTICLES = 10
# Detail this many times finer than one step's diffusion is the labels' noise.
DETAIL = 3.0
# The loss to expect on a kinked G, before any step has measured one.
TERMINAL_MISFIT = 0.05


def smoothing_needed(
    interval: Interval, frame: Frame, x: Tensor, steps: int, factor: float
) -> Smoothing:
    """An explicit step amplifies ripples wherever H moves particles further than the noise does.

    These weights keep that growth, over all the steps, to a small factor. Ripples start in the
    tails, where particles are few and H is large.
    """
    clouds, x, t, dt = len(x), probed_clouds(x), interval.t, interval.dt
    noise = covariance(interval.problem.forward_volatility(t, x), x).diagonal(dim1=-2, dim2=-1)
    # Detail finer than one step's diffusion is not real: it is the labels' noise.
    blur = (float((dt * noise * frame.slope(x) ** 2).mean()) / DETAIL**2) ** 2
    if not interval.steerable:
        # Nothing amplifies a slight bias here, so the penalties are free to fight that noise.
        misfit = interval.ahead.loss if isinstance(interval.ahead, Trained) else TERMINAL_MISFIT
        decay = MIN_DECAY + misfit / clouds
        return Smoothing(factor * (MIN_SMOOTHING + blur), factor * TAIL_SMOOTHING / 10, decay)
    linear = linearise(interval.problem, interval.ahead, t + dt, x)
    excess = ((dt * linear.velocity).square() - dt * noise).relu()
    if linear.extra_covariance is not None:
        excess = excess + dt * linear.extra_covariance.diagonal(dim1=-2, dim2=-1).abs()
    excess = (excess * frame.slope(x) ** 2).nan_to_num(0.0).clamp_max(0.1)
    everywhere = MIN_SMOOTHING + RIPPLE_SMOOTHING * steps * float(excess.square().mean())
    if x.shape[1] < FEW_PARTICLES:
        # Labels are few, and one stray particle carries its whole cloud out of psi's range.
        shortage = FEW_PARTICLES / x.shape[1]
        return Smoothing(
            factor * (everywhere + shortage * blur), factor * TAIL_SMOOTHING * shortage**2
        )
    return Smoothing(factor * everywhere, factor * TAIL_SMOOTHING)
