"""What `auto` means for the scheme, the pooling and the basis. It seldom needs PyTorch."""

from dataclasses import replace

from meanfield_cli.core.values import Default, typed
from meanfield_cli.kinds import FOR_EXTREMES, USUAL
from meanfield_cli.model.base import Problem
from meanfield_cli.model.resizing import LARGE_N, STAND_IN
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import FastTraining, Settings

# Features that a network gets unasked: with the widest phi, these stay well within that.
MOST_FEATURES = 12
# Half of these follow the axis, which is enough for a smooth profile along it.
UNITS_PER_AXIS = 24
# The check for a loose accuracy: its fewest steps, and its first sample.
LOOSE_STEPS, LOOSE_PARTICLES = Default(8), Default(5000)


def with_check(settings: Settings) -> Settings:
    if not settings.is_loose:
        return settings
    particles = settings.check.particles if typed(settings.check.particles) else LOOSE_PARTICLES
    return replace(settings, check=replace(settings.check, steps=LOOSE_STEPS, particles=particles))


def solved_size(problem: Problem | FitFunction, settings: Settings) -> int:
    """The particles in a cloud of the solve: N, or fewer if the value is extrapolated to N."""
    net, regression = settings.net, settings.train.kind.regression
    any_size = net.kind.separable and net.pooling_kind.splines and settings.scheme.kind.backward
    mean_field = isinstance(problem, Problem) and problem.mean_field and not problem.has_stopping
    return STAND_IN if mean_field and any_size and regression and problem.N > LARGE_N else problem.N


def asks_for_layers(settings: Settings) -> bool:
    """Something was set that a spline network does not have."""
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
    """`extremal`: one particle decides G."""
    net = settings.net
    if net.pooling == "auto":
        tuned = settings.train.kind.regression and settings.dtype == "float64"
        soft = extremal and tuned and net.kind.separable and not net.has_splines
        net = replace(net, pooling=FOR_EXTREMES if soft else USUAL)
    if net.basis == "auto":
        layers = settings.scheme.kind.explicit or asks_for_layers(replace(settings, net=net))
        net = replace(net, basis="layers" if layers else "splines")
    fitted = net.kind.separable and not net.has_splines and settings.train.kind.regression
    if fitted and settings.scheme.kind.backward and not typed(net.features) and d >= net.features:
        # The mean alone takes d features. Gauss-Newton pays for them with a narrower phi.
        phi = net.phi or (min(UNITS_PER_AXIS * d, *net.phi_widths(d)),)
        net = replace(net, features=Default(min(d + 1, MOST_FEATURES)), phi=phi)
    return replace(settings, net=net)
