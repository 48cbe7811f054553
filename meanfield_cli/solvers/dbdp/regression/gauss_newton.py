"""This module writes the fit of a DeepSet or a DeepDerSet as a problem of nonlinear least squares.

A DeepSet is the value U = psi(s), where s is the mean of phi(u_i) over the particles of a cloud. A
DeepDerSet gives the gradient directly, as Z_i = psi(s, u_i). Here phi and psi are small networks,
and u_i is particle i in the standardised coordinates of the network's frame.

The hidden layers of phi are a fixed basis of M functions (see `basis.py`). The unknowns are phi's
last layer W [k, M], called the mixing, and all the weights h of psi, called the head. If p [M] is a
cloud's centred mean of the basis, its features are s = W p. The classes supply the loss and the
Gauss-Newton matrix J'J to `marquardt.levenberg_marquardt`. In the formulas, (x) is the Kronecker
product.
"""

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from meanfield_cli.core.calculus import derivative
from meanfield_cli.core.rng import Rng
from meanfield_cli.solvers.dbdp.networks.deepset import SymmetricNetwork
from meanfield_cli.solvers.dbdp.regression.basis import CloudSummary
from meanfield_cli.solvers.dbdp.regression.marquardt import LeastSquares

# A DeepDerSet has d residuals for each particle. About this many are kept, which is enough to
# outnumber its unknowns.
FIELD_ROWS = 3000


class _NetworkLeastSquares(LeastSquares):
    """This is the part of the least squares that a DeepSet and a DeepDerSet share.

    `value` [batch] holds the value labels. `lions` [batch, N, d] holds the labels of the Lions
    derivative, which is N times the gradient, in the frame's coordinates. The constructor scales
    them to order one, and rescales the network to match without changing its function.

    The squared error of the gradient counts `weight` times as much as that of the value. That
    weight is the variance of the clouds' means, a squared distance between typical clouds, which
    gives both errors the same units.

    psi is changed in place. The mixing is a working copy, which `write_back` puts in the network.
    """

    def __init__(
        self, network: SymmetricNetwork, summary: CloudSummary, value: Tensor, lions: Tensor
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
        self.energy = energy / scale**2  # This is the mean square of the scaled gradient labels.
        self.summary, self.gram, self.decay = summary, summary.gram, summary.decay
        self.cross = summary.project(self.lions)
        self.identity = torch.eye(len(self.centre), device=u.device, dtype=u.dtype)
        mean_gram = self.gram.mean(0) + 1e-4 * self.identity
        self.feature_metric = self.pooled.T @ self.pooled / len(u) + self.weight * mean_gram
        self._rescale_output(value.mean(), scale)
        self.mixing = (self.encoder.factor * self.encoder.mixing.T).contiguous()
        self.features = len(self.mixing)
        self.parameters = [self.mixing, *self.psi.parameters()]
        head_size = sum(parameter.numel() for parameter in self.psi.parameters())
        head_metric = torch.eye(head_size, device=u.device, dtype=u.dtype)
        # Levenberg-Marquardt damps its steps by adding a multiple of this matrix to J'J.
        self.metric = torch.block_diag(*[self.feature_metric] * self.features, head_metric)
        # The weight decay acts on this range of the flattened unknowns, psi's output layer.
        self.decayed = self.mixing.numel(), self.mixing.numel() + self.psi.output.numel()

    def _rescale_output(self, level: Tensor, scale: Tensor) -> None:
        """Give the network that level and scale, and adjust psi so that its output is the same."""
        network, psi = self.network, self.psi
        for parameter in (psi.output, psi.linear, psi.bias):
            parameter.mul_(network.scale / scale)
        if network.has_value:
            psi.bias.add_((network.level - level) / scale)
        network.level, network.scale = level, scale

    def whiten_features(self) -> None:
        """Make the features centred and orthonormal, and adjust psi so that its output is the same.

        The inner product is `feature_metric`: the covariance over the clouds, plus `weight` times
        the mean product of the gradients.
        """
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
        """Choose the first features from the gradient labels, and draw a psi with zero output.

        Each cloud's labels are regressed on the gradients of the basis, with shrinkage toward the
        fit to all clouds. The features are the k principal directions of those coefficients, as in
        the method of active subspaces. psi's hidden units depend most on the features whose
        coefficients vary most between the clouds, since the value is nonlinear in those.
        """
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
        means = self._mean_directions(root)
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

    def _mean_directions(self, root: Tensor) -> Tensor:
        """Return orthonormal directions [M, d] in the basis that represent the cloud's mean.

        They are in the coordinates that `root`, the Cholesky factor of the mean Gram matrix,
        whitens. In several dimensions, the noise of each cloud's regression would hide these
        directions, so they are made features outright. The result has no columns unless 1 < d < k.
        """
        u = self.summary.u
        if not 1 < u.shape[2] < self.features:
            return root[:, :0]
        axes = torch.eye(u.shape[2], device=u.device, dtype=u.dtype)
        slopes = torch.stack([self.summary.project(axis.expand_as(u)).mean(0) for axis in axes], 1)
        return torch.linalg.qr(torch.linalg.solve_triangular(root, slopes, upper=False)).Q

    @torch.no_grad()
    def write_back(self) -> None:
        """Copy the fitted mixing, and the centring of the features, into the network's encoder."""
        self.encoder.mixing.copy_(self.mixing.T / self.encoder.factor)
        self.encoder.origin = self.mixing @ self.centre

    def _decay(self) -> Tensor:
        """Return the weight decay, a penalty on the squares of psi's output layer.

        It keeps psi nearly linear in the directions that the labels do not constrain.
        """
        return self.decay * self.psi.output.square().sum()

    @torch.no_grad()
    def _assemble(self, features: Tensor, mixed: Tensor, head: Tensor) -> Tensor:
        """Return J'J from its blocks W-W (`features`), W-h (`mixed`) and h-h (`head`).

        The blocks are sums over the clouds. They are turned into means, and the decay is added.
        """
        n, matrix = len(features), torch.empty_like(self.metric)
        blocks = matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]
        for block, total in zip(blocks, (features, mixed, mixed.T, head), strict=True):
            torch.mul(total, 1 / len(self.pooled), out=block)
        matrix.diagonal()[slice(*self.decayed)] += self.decay
        return matrix

    def _kronecker_sum(self, small: Tensor, large: Tensor) -> Tensor:
        """Return the sum over clouds of small [k, k] (x) large [M, M], as [k M, k M]."""
        k, M = small.shape[1], large.shape[1]
        product = small.flatten(1).T @ large.flatten(1)
        return product.view(k, k, M, M).transpose(1, 2).reshape(k * M, k * M)

    def _outer_sum(self, small: Tensor) -> Tensor:
        """Return the sum over clouds of small [k, k] (x) p p', as [k M, k M]."""
        k, M = small.shape[1], self.pooled.shape[1]
        left = (small[:, :, None, :] * self.pooled[:, None, :, None]).flatten(1)
        return (left.T @ self.pooled).view(k * M, k * M)

    def _row_parameters(self, rows: int) -> Tensor:
        """Return psi's weights repeated as [rows, weights], for `Perceptron.rowwise`."""
        flat = parameters_to_vector(self.psi.parameters()).detach()
        return flat.expand(rows, -1).requires_grad_()


class DeepSetLeastSquares(_NetworkLeastSquares):
    """These are the least squares of a DeepSet U, on the labels of its value and of its gradient.

    For one cloud, let G be the Gram matrix of the basis's gradients, and r their mean product with
    the gradient labels. With s = W p and a = Dpsi(s), the gradient of U is the combination of the
    basis's gradients with the coefficients c = W'a. The loss is the weight decay plus the mean over
    the clouds of

        (psi(s) - value)^2 + weight (c'Gc - 2 c'r + const).

    The bracket is the mean squared error of the gradient over all N particles, with the penalty on
    roughness that G includes.
    """

    def _state(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the features s [batch, k], psi(s) [batch] and Dpsi(s) [batch, k]."""
        s = self.pooled @ self.mixing.T
        value = self.psi(s)[:, 0]
        return s, value, derivative(value, s)

    def loss(self) -> Tensor:
        _, value, slope = self._state()
        c = slope @ self.mixing
        with torch.no_grad():
            gram_c = (c[:, None] @ self.gram)[:, 0]
        # The term c'Gc is written so that its gradient needs no second product with G.
        misfit = ((2 * c - c.detach()) * gram_c - 2 * c * self.cross).sum(1).mean() + self.energy
        return (value - self.value).square().mean() + self.weight * misfit + self._decay()

    def curvature(self) -> Tensor:
        """Return J'J, the mean over clouds of the quadratic form dpsi^2 + weight dc'G dc.

        Its variables are the changes dW and dh of the unknowns. Stack o = (psi, a), so that
        do = S dW p + B dh, with S = do/ds and B = do/dh. Also dc = dW'a + W'da. With
        P = weight G W' and Q = diag(1, W P), the blocks are

            features   weight aa' (x) G  +  S'QS (x) pp'  +  C + C',   C = (a (x) P) (D2psi (x) p')
            mixed      (S'Q (x) p  +  a (x) [0 P]) B
            head       B'QB
        """
        by_head, by_s = self._jacobians()
        with torch.no_grad():
            p, k, (batch, M) = self.pooled, self.features, self.pooled.shape
            a, gram_w = by_s[:, 0], self.weight * (self.mixing @ self.gram)
            weights = by_s.new_zeros(batch, k + 1, k + 1)
            weights[:, 0, 0], weights[:, 1:, 1:] = 1.0, gram_w @ self.mixing.T
            weighed = weights @ by_s
            # `left` is Q S (x) p + a (x) [0 P], with the shape [cloud, row of o, feature, basis].
            left = weighed[..., None] * p[:, None, None]
            left[:, 1:].addcmul_(a[:, None, :, None], gram_w[:, :, None])
            left = left.flatten(2)
            # `crossed` becomes half of S'QS (x) pp' plus C, and is added with its transpose.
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
        """Return the derivatives B [batch, k + 1, weights] and S [batch, k + 1, k] of (psi, Dpsi).

        B is the derivative in psi's weights, and S the one in the features. Row 0 belongs to psi.
        """
        k, batch = self.features, len(self.pooled)
        s = (self.pooled @ self.mixing.T).detach().repeat_interleave(k + 1, 0).requires_grad_()
        flat = self._row_parameters(len(s))
        value = self.psi.rowwise(s, flat)
        outputs = torch.cat([value, derivative(value, s)], 1).view(batch, k + 1, k + 1)
        by_head, by_s = torch.autograd.grad(outputs.diagonal(dim1=1, dim2=2).sum(), [flat, s])
        return by_head.view(batch, k + 1, -1), by_s.view(batch, k + 1, k)


class DeepDerSetLeastSquares(_NetworkLeastSquares):
    """These are the least squares of a DeepDerSet Z, on the labels of the gradient.

    The loss is the weight decay plus the mean of |psi(s, u_i) - label_i|^2. It cannot be summed
    over the particles in advance, so it uses only a few particles of each cloud.
    """

    def __init__(
        self, network: SymmetricNetwork, summary: CloudSummary, value: Tensor, lions: Tensor
    ) -> None:
        super().__init__(network, summary, value, lions)
        batch, N, d = summary.u.shape
        count = min(N, max(FIELD_ROWS // (batch * d), 4))
        # Two extreme particles of each cloud are included, so that psi is fitted in the tails too.
        chosen = torch.arange(count, device=lions.device).repeat(batch, 1)
        if count < N:
            chosen[:, 0], chosen[:, 1] = summary.u[..., 0].argmin(1), summary.u[..., -1].argmax(1)
        index = chosen[..., None].expand(-1, -1, d)
        self.u, self.targets = summary.u.gather(1, index), self.lions.gather(1, index)

    def _inputs(self) -> Tensor:
        """Return psi's inputs (s, u_i) at the chosen particles, as [batch, count, k + d]."""
        s = self.pooled @ self.mixing.T
        return torch.cat([s[:, None].expand(-1, self.u.shape[1], -1), self.u], -1)

    def loss(self) -> Tensor:
        return (self.psi(self._inputs()) - self.targets).square().sum(-1).mean() + self._decay()

    def curvature(self) -> Tensor:
        """Return J'J, whose blocks are the means of S'S (x) pp', S'B (x) p and B'B.

        Here S = dpsi/ds and B = dpsi/dh, so that a particle's residual changes by S dW p + B dh.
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
