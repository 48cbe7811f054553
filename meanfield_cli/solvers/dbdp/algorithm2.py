"""Algorithm 2 of the paper: the backward scheme for a fully nonlinear PDE (section 4.2).

The loss J_2 is the loss J_1 of Algorithm 1, with H replaced by a generator that also takes the
Hessian:

    F(t_k, X_k, U_k(X_k), Z_k(X_k), D Z_{k+1}(X_{k+1})).

D Z_{k+1} is the derivative, by automatic differentiation, of the network that was trained for the
next step. A network's derivative is unreliable in the tails, so `Trained.hessian` first clips
X_{k+1} to extreme quantiles of that network's training clouds.
"""

from torch import Tensor

from meanfield_cli.numerics.simulation.step import Increment
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.dbdp.algorithm1 import bsde_residual


def fully_nonlinear_residual(
    interval: Interval, now: Trained, x: Tensor, increment: Increment
) -> Tensor:
    """Return the term inside the square of J_2 for each of the clouds x [batch, N, d], as [batch].

    `now` holds U_k and Z_k, `interval.ahead` holds U_{k+1} and Z_{k+1}, and `increment` is the
    Brownian increment.
    """
    later = interval.dynamics.move(interval.t, x, interval.dt, increment)
    return bsde_residual(interval, now, x, later, increment, interval.ahead.hessian(later))
