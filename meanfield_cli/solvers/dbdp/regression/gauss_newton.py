"""A DeepSet or DeepDerSet as least squares, in phi's last layer and all of psi."""

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from meanfield_cli.core.calculus import derivative
from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.dbdp.networks.deepset import SymmetricNetwork
from meanfield_cli.solvers.dbdp.regression.basis import Summary
from meanfield_cli.solvers.dbdp.regression.marquardt import LeastSquares

# A DeepDerSet has a residual for each particle. This many outnumber its unknowns.
FIELD_ROWS = 3000


class _Model(LeastSquares):
    """Rescales the network, without changing its function, so that everything is of order one.

    `lions` holds N times the gradient labels, in the frame's coordinates. The gradient's error
    is weighed against the value's by `length`^2, the distance between typical clouds.
    """

    def __init__(
        self, network: SymmetricNetwork, summary: Summary, value: Tensor, lions: Tensor
    ) -> None:
        self.network, self.psi, self.encoder = network, network.psi, network.encoder
        self.centre = summary.pooled.mean(0)
        self.pooled = summary.pooled - self.centre
        u = summary.u
        self.weight = u.mean(1).var(0).mean().clamp_min(0.01 / u.shape[1])
        energy = lions.square().sum(-1).mean()
        variance = value.var() + self.weight * energy if network.has_value else energy
        scale = variance.sqrt().clamp_min(1e-9 * value.abs().mean() + 1e-100)
        self.value, self.lions = (value - value.mean()) / scale, lions / scale
        self.energy = energy / scale**2
        self.summary, self.gram, self.decay = summary, summary.gram, summary.decay
        self.cross = summary.against(self.lions)
        self.identity = torch.eye(len(self.centre), device=u.device, dtype=u.dtype)
        mean_gram = self.gram.mean(0) + 1e-4 * self.identity
        self.feature_metric = self.pooled.T @ self.pooled / len(u) + self.weight * mean_gram
        self._rescale_output(value.mean(), scale)
        self.mixing = (self.encoder.factor * self.encoder.mixing.T).contiguous()
        self.features = len(self.mixing)
        self.parameters = [self.mixing, *self.psi.parameters()]
        head_size = sum(parameter.numel() for parameter in self.psi.parameters())
        head_metric = torch.eye(head_size, device=u.device, dtype=u.dtype)
        self.metric = torch.block_diag(*[self.feature_metric] * self.features, head_metric)
        self.decayed = self.mixing.numel(), self.mixing.numel() + self.psi.output.numel()

    def _rescale_output(self, level: Tensor, scale: Tensor) -> None:
        network, psi = self.network, self.psi
        for parameter in (psi.output, psi.linear, psi.bias):
            parameter.mul_(network.scale / scale)
        if network.has_value:
            psi.bias.add_((network.level - level) / scale)
        network.level, network.scale = level, scale

    def whiten_features(self) -> None:
        """Make the features centred and orthonormal, and let psi undo the change."""
        k, psi = self.features, self.psi
        mean = self.mixing @ self.centre - self.encoder.origin
        overlap = self.mixing @ self.feature_metric @ self.mixing.T
        overlap.diagonal().add_(1e-10 * overlap.trace() + 1e-200)
        factor = torch.linalg.cholesky_ex(overlap).L
        self.mixing.copy_(torch.linalg.solve_triangular(factor, self.mixing, upper=False))
        for weight, bias in ((psi.hidden.weights[0], psi.hidden.biases[0]), (psi.linear, psi.bias)):
            bias.add_(mean @ weight[:k])
            weight[:k] = factor.T @ weight[:k]

    def start_from_labels(self, rng: Rng) -> None:
        """Take as features the directions that the clouds' gradients span: the active subspace."""
        k, psi, mean_gram = self.features, self.psi, self.gram.mean(0) + 1e-6 * self.identity
        average = torch.linalg.solve_ex(mean_gram, self.cross.mean(0)).result
        own = torch.linalg.solve_ex(
            self.gram + 0.3 * mean_gram, self.cross + 0.3 * mean_gram @ average
        )
        factor = torch.linalg.cholesky_ex(self.feature_metric).L
        root = torch.linalg.cholesky_ex(mean_gram).L
        directions = self.weight**0.5 * own.result @ root
        # Where the labels span too few directions, add those along which the clouds differ.
        spare = self.pooled @ root
        spare = 1e-3 * spare / spare.norm().clamp_min(1e-100) * len(spare) ** 0.5
        both = torch.cat([directions, spare]).nan_to_num(0.0, 0.0, 0.0)
        means = self._means(root)
        rest = both - both @ means @ means.T
        axes = torch.cat([means, torch.linalg.eigh(rest.T @ rest).eigenvectors.flip(1)], 1)[:, :k]
        chosen = torch.linalg.solve_triangular(root.T, axes, upper=True)
        self.mixing.copy_(chosen.T / (chosen.T @ factor).norm(dim=1, keepdim=True))
        self.encoder.origin = self.mixing @ self.centre
        first, bias = psi.hidden.weights[0], psi.hidden.biases[0]
        variation = (directions @ axes).std(0) + 1e-100
        first.copy_(rng.normal(*first.shape))
        first[:k] *= (0.1 + variation / variation.max())[:, None]
        if not self.network.has_value:
            first[:k] *= 0.3
        bias.copy_(1.2 * rng.normal(len(bias)) * first.norm(dim=0))
        for parameter in (psi.output, psi.linear, psi.bias):
            parameter.zero_()

    def _means(self, root: Tensor) -> Tensor:
        """Orthonormal directions of the cloud's mean, if features are left beside them. In several
        dimensions the noise of each cloud's own fit would crowd these out.
        """
        u = self.summary.u
        if not 1 < u.shape[2] < self.features:
            return root[:, :0]
        axes = torch.eye(u.shape[2], device=u.device, dtype=u.dtype)
        slopes = torch.stack([self.summary.against(axis.expand_as(u)).mean(0) for axis in axes], 1)
        return torch.linalg.qr(torch.linalg.solve_triangular(root, slopes, upper=False)).Q

    @torch.no_grad()
    def write_back(self) -> None:
        self.encoder.mixing.copy_(self.mixing.T / self.encoder.factor)
        self.encoder.origin = self.mixing @ self.centre

    def _decay(self) -> Tensor:
        """Keeps psi from bending along features that the labels do not constrain."""
        return self.decay * self.psi.output.square().sum()

    @torch.no_grad()
    def _assemble(self, features: Tensor, mixed: Tensor, head: Tensor) -> Tensor:
        n, matrix = len(features), torch.empty_like(self.metric)
        blocks = matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]
        for block, total in zip(blocks, (features, mixed, mixed.T, head), strict=True):
            torch.mul(total, 1 / len(self.pooled), out=block)
        matrix.diagonal()[slice(*self.decayed)] += self.decay
        return matrix

    def _kronecker_sum(self, small: Tensor, large: Tensor) -> Tensor:
        """The sum over clouds of small[k, k] (x) large[M, M]."""
        k, M = small.shape[1], large.shape[1]
        product = small.flatten(1).T @ large.flatten(1)
        return product.view(k, k, M, M).transpose(1, 2).reshape(k * M, k * M)

    def _outer_sum(self, small: Tensor) -> Tensor:
        """The sum over clouds of small[k, k] (x) pooled pooled'."""
        k, M = small.shape[1], self.pooled.shape[1]
        left = (small[:, :, None, :] * self.pooled[:, None, :, None]).flatten(1)
        return (left.T @ self.pooled).view(k * M, k * M)

    def _row_parameters(self, rows: int) -> Tensor:
        flat = parameters_to_vector(self.psi.parameters()).detach()
        return flat.expand(rows, -1).requires_grad_()


class PotentialModel(_Model):
    """Residuals: U less the value labels, and DU less the gradient labels of all particles.

    A cloud has the basis's mean p, its Gram matrix G and the labels' products r. With the mixing
    W, s = W p and a = Dpsi(s), the gradient has the coefficients c = W'a, and the cloud adds

        (psi(s) - value)^2 + weight (c'Gc - 2 c'r + const).
    """

    def _state(self) -> tuple[Tensor, Tensor, Tensor]:
        s = self.pooled @ self.mixing.T
        value = self.psi(s)[:, 0]
        return s, value, derivative(value, s)

    def loss(self) -> Tensor:
        _, value, slope = self._state()
        c = slope @ self.mixing
        with torch.no_grad():
            pulled = (c[:, None] @ self.gram)[:, 0]
        # c'Gc, written so that its gradient does not cost a second product with G.
        misfit = ((2 * c - c.detach()) * pulled - 2 * c * self.cross).sum(1).mean() + self.energy
        return (value - self.value).square().mean() + self.weight * misfit + self._decay()

    def curvature(self) -> Tensor:
        """The mean over clouds of the form  dpsi^2 + weight dc'G dc,  in dW and psi's weights h.

        Stack o = (psi, a), so that do = S dW p + B dh with S = do/ds and B = do/dh, and
        dc = dW'a + W'da. With P = weight G W', Q = diag(1, W P) and (x) for Kronecker's product:

            features   weight aa' (x) G  +  S'QS (x) pp'  +  C + C',   C = (a (x) P) (D2psi (x) p')
            mixed      (S'Q (x) p  +  a (x) [0 P]) B
            head       B'QB
        """
        by_head, by_s = self._jacobians()
        with torch.no_grad():
            p, k, (batch, M) = self.pooled, self.features, self.pooled.shape
            a, pulled = by_s[:, 0], self.weight * (self.mixing @ self.gram)
            weights = by_s.new_zeros(batch, k + 1, k + 1)
            weights[:, 0, 0], weights[:, 1:, 1:] = 1.0, pulled @ self.mixing.T
            weighed = weights @ by_s
            # [cloud, row of o, feature, basis]: Q S (x) p, and then the same plus a (x) [0 P].
            left = weighed[..., None] * p[:, None, None]
            left[:, 1:].addcmul_(a[:, None, :, None], pulled[:, :, None])
            left = left.flatten(2)
            # Half of S'QS (x) pp', plus C.
            half = (by_s.mT @ left).view(batch, k, k, M)
            half.addcmul_((by_s.mT @ weighed)[..., None], p[:, None, None], value=-0.5)
            crossed = (p.T @ half.flatten(1)).view(M, k, -1).transpose(0, 1).flatten(0, 1)
            features = self._kronecker_sum(self.weight * a[:, :, None] * a[:, None], self.gram)
            rows = by_head.flatten(0, 1)
            return self._assemble(
                features.add_(crossed).add_(crossed.T),
                left.flatten(0, 1).T @ rows,
                (weights @ by_head).flatten(0, 1).T @ rows,
            )

    def _jacobians(self) -> tuple[Tensor, Tensor]:
        """B and S. Row 0 of each cloud is psi, and the other rows are its gradient a."""
        k, batch = self.features, len(self.pooled)
        s = (self.pooled @ self.mixing.T).detach().repeat_interleave(k + 1, 0).requires_grad_()
        flat = self._row_parameters(len(s))
        value = self.psi.rowwise(s, flat)
        outputs = torch.cat([value, derivative(value, s)], 1).view(batch, k + 1, k + 1)
        by_head, by_s = torch.autograd.grad(outputs.diagonal(dim1=1, dim2=2).sum(), [flat, s])
        return by_head.view(batch, k + 1, -1), by_s.view(batch, k + 1, k)


class FieldModel(_Model):
    """Residuals: Z less the gradient labels, on a sample of each cloud's particles."""

    def __init__(
        self, network: SymmetricNetwork, summary: Summary, value: Tensor, lions: Tensor
    ) -> None:
        super().__init__(network, summary, value, lions)
        batch, N, d = summary.u.shape
        count = min(N, max(FIELD_ROWS // (batch * d), 4))
        # Each cloud's outermost particles keep psi honest in the tails.
        chosen = torch.arange(count, device=lions.device).repeat(batch, 1)
        if count < N:
            chosen[:, 0], chosen[:, 1] = summary.u[..., 0].argmin(1), summary.u[..., -1].argmax(1)
        index = chosen[..., None].expand(-1, -1, d)
        self.u, self.targets = summary.u.gather(1, index), self.lions.gather(1, index)

    def _inputs(self) -> Tensor:
        s = self.pooled @ self.mixing.T
        return torch.cat([s[:, None].expand(-1, self.u.shape[1], -1), self.u], -1)

    def loss(self) -> Tensor:
        return (self.psi(self._inputs()) - self.targets).square().sum(-1).mean() + self._decay()

    def curvature(self) -> Tensor:
        """A particle's residual moves by S dW p + B dh, with S = dpsi/ds and B = dpsi/dh.

        The blocks are the means of  S'S (x) pp',  S'B (x) p  and  B'B.
        """
        batch, count, d = self.u.shape
        inputs = self._inputs().detach().flatten(0, 1).repeat_interleave(d, 0).requires_grad_()
        flat = self._row_parameters(len(inputs))
        outputs = self.psi.rowwise(inputs, flat).view(-1, d, d).diagonal(dim1=1, dim2=2)
        by_head, by_input = torch.autograd.grad(outputs.sum(), [flat, inputs])
        by_s = by_input[:, : self.features].reshape(batch, count * d, -1)
        coupled = by_s.mT @ by_head.view(batch, count * d, -1)
        mixed = torch.einsum("bjt,bm->jmt", coupled, self.pooled).flatten(0, 1)
        features = self._outer_sum(by_s.mT @ by_s)
        return self._assemble(features / count, mixed / count, by_head.T @ by_head / count)
