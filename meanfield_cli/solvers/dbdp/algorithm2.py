"""Algorithm 2 of the paper: the scheme for a fully nonlinear PDE (section 4.2).

The loss J_2 is that of Algorithm 1, with a nonlinearity that also takes the Hessian:

    F(t_k, X_k, U_k(X_k), Z_k(X_k), D Z_{k+1}(X_{k+1})).

D Z_{k+1} is the derivative, by automatic differentiation, of the network that was trained for the
next step. It is read at a point that is clipped to the bulk of that network's training clouds, as
`Trained.hessian` describes.
"""

from torch import Tensor

from meanfield_cli.numerics.simulation.step import Increment
from meanfield_cli.solvers.backward.interval import Interval
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.dbdp.algorithm1 import bsde_residual


def fully_nonlinear_loss(
    interval: Interval, now: Trained, x: Tensor, increment: Increment
) -> Tensor:
    """Return J_2 at each of the clouds x [batch, N, d], for the networks `now`, as [batch]."""
    later = interval.dynamics.move(interval.t, x, interval.dt, increment)
    return bsde_residual(interval, now, x, later, increment, interval.ahead.hessian(later)).square()
