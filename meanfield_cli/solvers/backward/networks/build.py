"""This module builds untrained networks from the settings."""

import copy

from meanfield_cli.core.rng import Rng
from meanfield_cli.kinds import SPLINE_NETWORK
from meanfield_cli.settings import Net, Settings
from meanfield_cli.solvers.backward.networks.base import Network, Recipe
from meanfield_cli.solvers.backward.networks.frame import Frame


def build_network(
    net: Net,
    frame: Frame,
    N: int,
    activation: str,
    rng: Rng,
    *,
    field: bool = False,
    timed: bool = False,
    tabulated: bool = True,
    regression: bool = False,
) -> Network:
    """Return a new network of the architecture `net`, with its own copy of the `frame`.

    `Recipe` explains the options. Unless `tabulated`, `net.knots` is ignored and no table is used.
    The weights do not require gradients until a trainer asks for that.
    """
    if regression:
        activation = activation.replace("relu", "kink_aware_relu")
    frame, knots = copy.deepcopy(frame), net.knots if tabulated else 0
    recipe = Recipe(net, frame, N, activation, rng, field, timed, knots, regression)
    network: Network = net.kind.load()(recipe)
    return network.requires_grad_(False)


def build_pair(
    settings: Settings, frame: Frame, N: int, rng: Rng
) -> tuple[Network, Network | None]:
    """Return new networks U for the value and Z for its gradient, for one time step.

    Z is None if the gradient is taken from U. A spline network is only a placeholder of the
    smallest size, because fitting or restoring it sets its sizes.
    """
    if settings.net.has_splines:
        return SPLINE_NETWORK.load()(copy.deepcopy(frame), cells=1, paired=False), None
    fast = settings.train.kind.regression

    def build(role: str, activation: str, field: bool) -> Network:
        return build_network(
            settings.net,
            frame,
            N,
            activation,
            rng.child(role),
            field=field,
            tabulated=settings.tabulates(len(frame.centre)),
            regression=fast,
        )

    value = build("U", settings.activation, False)
    if not settings.has_z_network:
        return value, None
    return value, build("Z", settings.gradient_activation, settings.derivative == "direct")
