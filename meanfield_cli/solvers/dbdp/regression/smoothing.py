"""This module chooses the weights of the penalties that smooth a Gauss-Newton fit.

An explicit step amplifies ripples, which are small oscillations of the fitted function, wherever
the drift in H moves particles further than the noise does. A penalty on the third derivative of phi
damps them. Relative to the error of the gradient, a weight w damps detail shorter than w^(1/4).
"""

from torch import Tensor

from meanfield_cli.model.base import covariance
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.stability import probed_clouds
from meanfield_cli.solvers.backward.steering import linearise
from meanfield_cli.solvers.dbdp.regression.basis import MIN_DECAY, Smoothing

# This least weight on phi's third derivative only serves to make the minimiser unique.
MIN_SMOOTHING = 1e-8
# This factor on the weight holds the growth of a ripple, over all time steps, to a small multiple.
RIPPLE_SMOOTHING = 20.0
# This weight is added in the tails. Ripples start there, because H is large and labels are few.
TAIL_SMOOTHING = 3e-3
# Clouds with fewer particles than this are smoothed more.
FEW_PARTICLES = 10
# Detail that is this many times finer than one step's diffusion is treated as noise in the labels.
DETAIL = 3.0
# The step that ends at T has no earlier loss to go by. It assumes this one, typical of a kinked G.
TERMINAL_MISFIT = 0.05


def smoothing_needed(
    interval: Interval, frame: Frame, x: Tensor, steps: int, factor: float
) -> Smoothing:
    """Return the weights of the penalties for one time step, given its clouds x [batch, N, d].

    With v the derivative of H in z, the growth of a ripple in one step is governed by

        excess = (dt^2 v^2 - dt sigma^2)^+ + dt |covariance that H adds|,

    measured in the frame's coordinates. The weight that applies everywhere is proportional to the
    number of `steps` and to the mean of excess^2. If H does not depend on the derivatives of the
    value, nothing is amplified, and the weights only filter the noise of the labels. `factor`,
    which is `train.smoothing`, multiplies both weights on the third derivative.
    """
    clouds, x, t, dt = len(x), probed_clouds(x), interval.t, interval.dt
    noise = covariance(interval.problem.forward_volatility(t, x), x).diagonal(dim1=-2, dim2=-1)
    # One step's diffusion erases finer detail, so any such detail in the labels is noise.
    blur = (float((dt * noise * frame.slope(x) ** 2).mean()) / DETAIL**2) ** 2
    if not interval.steerable:
        # H does not amplify a slight bias here, so the penalties can be used to filter that noise.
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
        # There are few gradient labels, and one outlying particle can move its cloud's features out
        # of the range on which psi was trained.
        shortage = FEW_PARTICLES / x.shape[1]
        return Smoothing(
            factor * (everywhere + shortage * blur), factor * TAIL_SMOOTHING * shortage**2
        )
    return Smoothing(factor * everywhere, factor * TAIL_SMOOTHING)
