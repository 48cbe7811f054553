"""Regression with layered networks: Gauss-Newton where it can, and L-BFGS elsewhere."""

import copy

import torch
from torch import Tensor

from meanfield_cli.core.rng import Rng
from meanfield_cli.settings import FastTraining, Settings
from meanfield_cli.solvers.backward.networks.base import Labels, Network
from meanfield_cli.solvers.backward.networks.snapshot import Trained
from meanfield_cli.solvers.backward.sizes import uses_gauss_newton
from meanfield_cli.solvers.dbdp.networks.deepset import SymmetricNetwork
from meanfield_cli.solvers.dbdp.networks.encoder import LayeredEncoder
from meanfield_cli.solvers.dbdp.regression.basis import HiddenBasis, Smoothing, Summary, place_basis
from meanfield_cli.solvers.dbdp.regression.gauss_newton import FieldModel, PotentialModel
from meanfield_cli.solvers.dbdp.regression.lbfgs import fit_lbfgs
from meanfield_cli.solvers.dbdp.regression.marquardt import levenberg_marquardt
from meanfield_cli.solvers.dbdp.regression.shallow import ShallowModel

# First damping, and the relative gain below which Levenberg-Marquardt stops. A step that starts
# from its neighbour is nearly right, so it can be bold and brief.
COLD_START = (1e-2, 0.01)
WARM_START = (1e-4, 0.3)
# A step across an exercise date takes this many times the iterations.
THOROUGH = 3
# The gains at which it stops, cold and warm; and the same for a loose accuracy. A cold fit to a
# kink often crosses a plateau.
THOROUGH_STALLS, LOOSE_STALLS = (0.0, 0.03), (0.01, 0.15)
# The level correction removes what is left of a relative loss this small.
NEGLIGIBLE_LOSS = 3e-7
# That correction serves one initial law. For all the others the fit itself must be finer.
EXPLORING_PRECISION = 0.003
# Lets `train.iterations` mean a like amount of work for both optimizers.
LBFGS_STEPS_PER_ITERATION = 4
# Kinks of a ReLU psi that cancel on this step's clouds put false curvature into the next labels.
RELU_DECAY = 1e-4


class LayerFit:
    """What the steps of one pass share: the choice of optimizer, and the bases of phi."""

    def __init__(self, settings: Settings, d: int, rng: Rng) -> None:
        assert isinstance(settings.train, FastTraining)
        self.train, self.rng = settings.train, rng
        self.gauss_newton = uses_gauss_newton(settings, d)
        self.precision = 1.0 if settings.explore.name == "forward" else EXPLORING_PRECISION
        self.stalls = LOOSE_STALLS if settings.is_loose else THOROUGH_STALLS
        self.bases: dict[str, HiddenBasis] = {}

    def prepare(self, network: Network, particles: Tensor) -> None:
        encoder = getattr(network, "encoder", None)
        if self.gauss_newton and isinstance(encoder, LayeredEncoder):
            # U and Z get the same basis, so one summary of the clouds serves both.
            place_basis(encoder, network.frame(particles), self.rng.child("basis"))

    def basis_of(self, network: SymmetricNetwork) -> HiddenBasis:
        key = network.psi.hidden.activation
        if key not in self.bases:
            encoder = copy.deepcopy(network.encoder).double()
            self.bases[key] = HiddenBasis(encoder, self.rng.child("roughness"))
        return self.bases[key]


class LayerRegression:
    def __init__(
        self,
        fit: LayerFit,
        now: Trained,
        x: Tensor,
        rng: Rng,
        cold: bool,
        smoothing: Smoothing,
        thorough: bool,
    ) -> None:
        """A `thorough` fit goes on for longer: across a kink, its neighbour is a poor start."""
        self.thorough = thorough
        self.fit, self.now, self.x, self.rng = fit, now, x, rng
        self.smoothing = smoothing._replace(decay=fit.precision * smoothing.decay)
        self.cold = {now.U, now.field} if cold else set()
        self.summaries: dict[HiddenBasis, Summary] = {}
        self.loss, self.has_z = 0.0, now.Z is not None

    def fit_value(self, labels: Labels) -> None:
        self.loss = self._fit(self.now.U, labels)

    def fit_gradient(self, labels: Labels) -> None:
        self._fit(self.now.field, labels)

    def _fit(self, network: Network, labels: Labels) -> float:
        # A network that has only seen constant labels (G = 0, say) has learned no features.
        blank = network.scale <= 1e-8 * network.level.abs() + 1e-30
        cold = labels.require_finite(blank) or network in self.cold
        self.cold.discard(network)
        train = self.fit.train
        iterations = train.first_iterations if cold else train.iterations
        if self.thorough and not cold:
            iterations *= THOROUGH
        x, labels = self.x.double(), Labels(labels.value.double(), labels.gradient.double())
        network.double()
        if self.fit.gauss_newton and isinstance(network, SymmetricNetwork):
            loss = self._gauss_newton(network, x, labels, iterations, cold)
        else:
            loss = fit_lbfgs(network, x, labels, LBFGS_STEPS_PER_ITERATION * iterations, cold)
        network.to(self.x.dtype)
        return loss

    def _gauss_newton(
        self, network: SymmetricNetwork, x: Tensor, labels: Labels, iterations: int, cold: bool
    ) -> float:
        basis = self.fit.basis_of(network)
        if basis not in self.summaries:
            smoothing = self.smoothing
            if network.psi.hidden.activation == "kink_aware_relu":
                decay = max(smoothing.decay, self.fit.precision * RELU_DECAY)
                smoothing = smoothing._replace(decay=decay)
            self.summaries[basis] = Summary(basis, network.frame(x), smoothing)
        lions = x.shape[1] * labels.gradient / network.frame.slope(x)
        potential = ShallowModel if network.psi.is_shallow else PotentialModel
        kind = potential if network.has_value else FieldModel
        with torch.no_grad():
            model = kind(network, self.summaries[basis], labels.value, lions)
            if cold:
                model.start_from_labels(self.rng)
            model.whiten_features()
        for parameter in model.parameters:
            parameter.requires_grad_()
        damping, stall = COLD_START if cold else WARM_START
        stall = self.fit.stalls[not cold] if self.thorough else stall
        loss = levenberg_marquardt(
            model, iterations, damping, stall, self.fit.precision * NEGLIGIBLE_LOSS
        )
        model.write_back()
        network.requires_grad_(False)
        return loss
