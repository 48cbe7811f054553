"""Algorithm 1 of the paper: deep backward dynamic programming for a semilinear PDE (section 4.1).

Start from U_{N_T} = G. For k = N_T - 1, ..., 0, find the networks U_k and Z_k that minimise

    J_1 = E |U_{k+1}(X_{k+1}) - U_k(X_k) + H(t_k, X_k, U_k(X_k), Z_k(X_k)) dt - Z_k(X_k) . dM_k|^2,

where X is the forward process and dM_k = sigma dW_k + sigma_0 dW0_k is its noise.

The loop over k is `backward.loop.fit_backward`. `paper_training.py` minimises J_1 by Adam, as the
paper does. `scheme.py` estimates the minimiser directly, so that it can be fitted by regression.
"""

from torch import Tensor

from meanfield_cli.core.calculus import tracked
from meanfield_cli.model.base import Hessian
from meanfield_cli.numerics.simulation.step import Increment
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Trained


def semilinear_residual(
    interval: Interval, now: Trained, x: Tensor, increment: Increment
) -> Tensor:
    """Return the term inside the square of J_1 for each of the clouds x [batch, N, d], as [batch].

    `now` holds U_k and Z_k, `interval.ahead` is U_{k+1}, and `increment` is the Brownian increment.
    """
    later = interval.dynamics.move(interval.t, x, interval.dt, increment)
    return bsde_residual(interval, now, x, later, increment, None)


def bsde_residual(
    interval: Interval,
    now: Trained,
    x: Tensor,
    later: Tensor,
    increment: Increment,
    hessian: Hessian | None,
) -> Tensor:
    """Return the residual of one Euler step of the BSDE: the term inside the square of J_1.

    The clouds move from x to `later`, both [batch, N, d], under the Brownian `increment`. `hessian`
    is the last argument of a fully nonlinear generator, and None for a semilinear one. The result
    has the shape [batch].
    """
    problem, t = interval.problem, interval.t
    y, z = now.value(x), now.gradient(tracked(x))
    martingale = (z * problem.noise(t, x, increment.own, increment.common)).sum((1, 2))
    H = problem.nonlinearity(t, x, y, z, hessian)
    return interval.ahead.value(later) - y + H * interval.dt - martingale
