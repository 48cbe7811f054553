"""McKean-Vlasov control, and the Bellman PDE of its N-particle version."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from meanfield_cli.model.base import Hessian, Reference, covariance
from meanfield_cli.model.system import ControlledSystem

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(kw_only=True)
class ControlProblem(ControlledSystem):
    r"""With r = `discount`, minimise the mean over the particles of

    $$E \left[ \int_{t_0}^T e^{-r (t - t_0)} f(t, X, a)\, dt + e^{-r (T - t_0)} g(X_T) \right]$$

    where $dX = b(t, X, a)\, dt + \sigma(t, X, a)\, dW + \sigma_0(t, X)\, dW_0$.

    Each function gets whole clouds x [batch, N, d], so the law enters as, for example,
    x.mean(1, keepdim=True). Controls a are [batch, N, control_size]; costs are [batch, N].
    With `goal="nash"`, each particle is a player who minimises their own cost.
    """

    def equilibrium_references(self) -> list[Reference]:
        """As `references`, for a player's mean cost under `goal="nash"`."""
        return []

    def feedback(self, t: float, x: Tensor, p: Tensor, gamma: Tensor | None) -> Tensor:
        """The optimal control. It has no graph: at a minimum its own variation does not count."""
        from meanfield_cli.model.response import best_response

        return best_response(self, t, x, gamma)(p)

    def nonlinearity(
        self, t: float, x: Tensor, y: Tensor, z: Tensor, hessian: Hessian | None
    ) -> Tensor:
        N = x.shape[1]
        p, gamma = N * z, None if hessian is None else N * hessian.diagonal
        best = self.hamiltonian(t, x, self.feedback(t, x, p, gamma), p, gamma)
        result = best - (self.forward_drift(t, x) * p).sum(-1)
        if gamma is not None:
            forward = covariance(self.forward_volatility(t, x), x)
            result = result - (forward * gamma).sum((-2, -1)) / 2
        return result.mean(1) - self.discount * y if self.discount else result.mean(1)
