"""From settings to networks."""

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
    """See `Recipe`."""
    if regression:
        activation = activation.replace("relu", "kink_aware_relu")
    frame, knots = copy.deepcopy(frame), net.knots if tabulated else 0
    recipe = Recipe(net, frame, N, activation, rng, field, timed, knots, regression)
    network: Network = net.kind.load()(recipe)
    return network.requires_grad_(False)


def build_pair(
    settings: Settings, frame: Frame, N: int, rng: Rng
) -> tuple[Network, Network | None]:
    """The networks for U and for Z; the second is None when U is differentiated."""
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
            tabulated=fast,
            regression=fast,
        )

    value = build("U", settings.activation, False)
    if not settings.has_z_network:
        return value, None
    return value, build("Z", settings.gradient_activation, settings.derivative == "direct")
