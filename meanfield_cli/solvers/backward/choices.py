"""This module resolves the settings that the user left to the solver.

Those are the network's pooling, basis and number of features, the size of the check, and the number
of particles that is solved for. It runs before PyTorch is imported, and seldom needs it.
"""

from dataclasses import replace

from meanfield_cli.core.values import Default, set_by_user
from meanfield_cli.kinds import FOR_EXTREMES, USUAL
from meanfield_cli.model.base import Problem
from meanfield_cli.model.resizing import LARGE_N, STAND_IN
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import FastTraining, Settings

# The default number of features grows with the dimension up to this limit. Even with the widest
# phi, Gauss-Newton can still fit such a network.
MOST_FEATURES = 12
# A narrowed phi has this many hidden units for each coordinate. Half of them are aligned with its
# axis, which is enough for a smooth profile along it.
UNITS_PER_AXIS = 24
# For a loose accuracy, the check takes at least this many time steps.
LOOSE_STEPS = Default(8)
# For a loose accuracy, the check's first sample has this many particles.
LOOSE_PARTICLES = Default(5000)


def with_check(settings: Settings) -> Settings:
    """Return the settings with a smaller check if the requested accuracy is loose."""
    if not settings.is_loose:
        return settings
    particles = (
        settings.check.particles if set_by_user(settings.check.particles) else LOOSE_PARTICLES
    )
    return replace(settings, check=replace(settings.check, steps=LOOSE_STEPS, particles=particles))


def solved_size(problem: Problem | FitFunction, settings: Settings) -> int:
    """Return the number of particles that the problem is solved with.

    This is N, unless N is very large, the problem is mean-field and the network takes clouds of any
    size. The problem is then solved with `STAND_IN` particles, and its value is extrapolated to N.
    """
    net, regression = settings.net, settings.train.kind.regression
    any_size = net.kind.separable and net.pooling_kind.splines and settings.scheme.kind.backward
    mean_field = isinstance(problem, Problem) and problem.mean_field and not problem.has_stopping
    return STAND_IN if mean_field and any_size and regression and problem.N > LARGE_N else problem.N


def asks_for_layers(settings: Settings) -> bool:
    """Return whether any setting needs a network with layers, and so rules out a spline network."""
    net, train = settings.net, settings.train
    return (
        not (net.kind.separable and net.pooling_kind.splines)
        or (net.phi, net.psi) != (net.kind.phi, net.kind.psi)
        or net.knots == 0
        or settings.activation != "silu"
        or (settings.derivative == "direct" or settings.z_activation is not None)
        or not (isinstance(train, FastTraining) and train.optimizer == "auto")
    )


def with_network(settings: Settings, d: int, extremal: bool) -> Settings:
    """Return the settings with the network's pooling, basis and number of features resolved.

    `d` is the dimension of a particle. `extremal` says that a single particle, such as the largest,
    determines the terminal condition, which calls for softmax pooling.
    """
    net = settings.net
    if net.pooling == "auto":
        allows_softmax = settings.train.kind.regression and settings.dtype == "float64"
        uses_softmax = extremal and allows_softmax and net.kind.separable and not net.has_splines
        net = replace(net, pooling=FOR_EXTREMES if uses_softmax else USUAL)
    if net.basis == "auto":
        layers = settings.scheme.kind.explicit or asks_for_layers(replace(settings, net=net))
        net = replace(net, basis="layers" if layers else "splines")
    fitted = net.kind.separable and not net.has_splines and settings.train.kind.regression
    if (
        fitted
        and settings.scheme.kind.backward
        and not set_by_user(net.features)
        and d >= net.features
    ):
        # The cloud's mean alone takes d features. A narrower phi keeps the number of unknowns
        # within what Gauss-Newton can fit.
        phi = net.phi or (min(UNITS_PER_AXIS * d, *net.phi_widths(d)),)
        net = replace(net, features=Default(min(d + 1, MOST_FEATURES)), phi=phi)
    return replace(settings, net=net)
