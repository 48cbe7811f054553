"""This module fits a time step's networks to labels, by the optimizer that suits them.

A fit is cold if it starts from new networks, and warm if it starts from trained ones, usually those
of the next step in time.
"""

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
from meanfield_cli.solvers.dbdp.regression.basis import (
    CloudSummary,
    HiddenBasis,
    Smoothing,
    place_basis,
)
from meanfield_cli.solvers.dbdp.regression.gauss_newton import (
    DeepDerSetLeastSquares,
    DeepSetLeastSquares,
)
from meanfield_cli.solvers.dbdp.regression.generic import GenericFit
from meanfield_cli.solvers.dbdp.regression.lbfgs import fit_lbfgs
from meanfield_cli.solvers.dbdp.regression.marquardt import levenberg_marquardt
from meanfield_cli.solvers.dbdp.regression.misfit import Misfit
from meanfield_cli.solvers.dbdp.regression.shallow import ShallowLeastSquares

# Each pair is Levenberg-Marquardt's first damping, and the relative gain below which it stops. A
# warm start is already close to the minimum, so it needs little damping and can stop early.
COLD_START = (1e-2, 0.01)
WARM_START = (1e-4, 0.3)
# A thorough fit from a warm start takes this many times the usual iterations.
THOROUGH = 3
# These are the relative gains below which a thorough fit stops, from a cold and from a warm start.
# The second pair applies under a loose accuracy. A cold fit to a kink often has to cross a plateau.
THOROUGH_STALLS, LOOSE_STALLS = (0.0, 0.03), (0.01, 0.15)
# A fit stops at this relative loss. The level correction, a later simulation that corrects the
# value's additive constant, removes the error that is left.
NEGLIGIBLE_LOSS = 3e-7
# That correction holds for one initial law only. When training on random laws the fit itself must
# be finer, so the negligible loss and the weight decay are multiplied by this.
EXPLORING_PRECISION = 0.003
# L-BFGS takes this many steps for each of `train.iterations`, which makes the work of the two
# optimizers similar.
LBFGS_STEPS_PER_ITERATION = 4
# This is the least weight decay for a ReLU psi. Without it, large kinks that cancel on this step's
# clouds would put false curvature into the next step's labels.
RELU_DECAY = 1e-4


class LayerFit:
    """This holds what the time steps of a pass share: the choice of optimizer, and phi's bases."""

    def __init__(self, settings: Settings, d: int, rng: Rng) -> None:
        assert isinstance(settings.train, FastTraining)
        self.train, self.rng = settings.train, rng
        self.gauss_newton = uses_gauss_newton(settings, d)
        self.precision = 1.0 if settings.explore.name == "forward" else EXPLORING_PRECISION
        self.stalls = LOOSE_STALLS if settings.is_loose else THOROUGH_STALLS
        # U and Z are twins if they are the same function of their weights.
        same_activation = settings.gradient_activation == settings.activation
        self.has_twins = settings.derivative != "direct" and same_activation
        self.bases: dict[str, HiddenBasis] = {}

    def prepare(self, network: Network, particles: Tensor) -> None:
        """Spread phi's hidden units over the particles [count, d], if Gauss-Newton will be used."""
        encoder = getattr(network, "encoder", None)
        if self.gauss_newton and isinstance(encoder, LayeredEncoder):
            # U and Z get the same basis, so one summary of the clouds serves both.
            place_basis(encoder, network.frame(particles), self.rng.child("basis"))

    def basis_of(self, network: SymmetricNetwork) -> HiddenBasis:
        """Return the network's fixed basis. Networks with the same activation share one."""
        key = network.psi.hidden.activation
        if key not in self.bases:
            encoder = copy.deepcopy(network.encoder).double()
            self.bases[key] = HiddenBasis(encoder, self.rng.child("roughness"))
        return self.bases[key]


class LayerRegression:
    """This fits the networks `now` of one time step, in place, on the clouds x [batch, N, d].

    It implements the protocol `Regression`, through which a scheme hands over its labels. `loss` is
    the relative loss of the latest fit of the value. A `thorough` fit takes more iterations. It is
    used for optimal stopping, where each exercise date adds a kink and makes a warm start poor.
    """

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
        self.thorough = thorough
        self.generic: GenericFit | None = None
        self.fit, self.now, self.x, self.rng = fit, now, x, rng
        self.smoothing = smoothing._replace(decay=fit.precision * smoothing.decay)
        self.cold = {now.U, now.field} if cold else set()
        self.summaries: dict[HiddenBasis, CloudSummary] = {}
        self.loss, self.has_z = 0.0, now.Z is not None

    def fit_value(self, labels: Labels) -> None:
        self.loss = self._fit(self.now.U, labels)

    def fit_gradient(self, labels: Labels) -> None:
        self._fit(self.now.field, labels)

    def _fit(self, network: Network, labels: Labels) -> float:
        """Fit one network to the labels in double precision, and return its relative loss."""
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
        elif train.optimizer == "generic":
            loss = self._generic(network, x, labels, iterations, cold)
        else:
            misfit = Misfit(network, x, labels, cold)
            loss = fit_lbfgs(misfit, LBFGS_STEPS_PER_ITERATION * iterations)
        network.to(self.x.dtype)
        return loss

    def _generic(
        self, network: Network, x: Tensor, labels: Labels, iterations: int, cold: bool
    ) -> float:
        """Fit all the weights by the generic Gauss-Newton method, and return the loss.

        Z is fitted first, to labels that differ from those of U only by order dt. If U has the same
        architecture, it starts from the weights of Z, and needs no Jacobian of its own.
        """
        if self.generic is not None and self.fit.has_twins:
            if network is not self.now.field:
                network.load_state_dict(self.now.field.state_dict())
            cold, iterations = False, self.fit.train.iterations
        else:
            self.generic = GenericFit(self.rng.child("U" if network is self.now.U else "Z"))
        negligible = self.fit.precision * NEGLIGIBLE_LOSS
        return self.generic.fit(Misfit(network, x, labels, cold), iterations, negligible)

    def _gauss_newton(
        self, network: SymmetricNetwork, x: Tensor, labels: Labels, iterations: int, cold: bool
    ) -> float:
        """Fit psi and the last layer of phi by Levenberg-Marquardt, and return the loss."""
        basis = self.fit.basis_of(network)
        if basis not in self.summaries:
            smoothing = self.smoothing
            if network.psi.hidden.activation == "kink_aware_relu":
                decay = max(smoothing.decay, self.fit.precision * RELU_DECAY)
                smoothing = smoothing._replace(decay=decay)
            self.summaries[basis] = CloudSummary(basis, network.frame(x), smoothing)
        lions = x.shape[1] * labels.gradient / network.frame.slope(x)
        value_kind = ShallowLeastSquares if network.psi.is_shallow else DeepSetLeastSquares
        kind = value_kind if network.has_value else DeepDerSetLeastSquares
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
