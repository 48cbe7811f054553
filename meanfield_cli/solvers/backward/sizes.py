"""This module gives the sizes of the networks and of the batches at each level of detail.

A size that the user has set takes precedence. The tables are indexed by the level of detail. The
parts of the spline networks (own table, gates, features, bumps and ramps) are defined in
`lagrangian/splines/network.py` and `games/network.py`.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from meanfield_cli.core.sizes import affordable_clouds
from meanfield_cli.core.values import set_by_user
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import FastTraining, Settings

# Labels are far noisier if the terminal condition jumps, so a batch then has this many times the
# clouds.
JUMP_CLOUDS = 3
# A game's fit is compared with a fit at the next lower level of detail, so its levels start below
# zero.
LEAST_GAME_DETAIL = -1
# A game's training cloud has this many players. That is more than a planner's, because an error in
# the others' controls changes a player's cost at first order, and not at second.
PLAYERS = dict(enumerate((128, 256, 512, 1024, 2048), LEAST_GAME_DETAIL))
# A game's batch has about this many labels, one for each player.
LABELS = dict(enumerate((8_000, 16_000, 32_000, 64_000, 128_000), LEAST_GAME_DETAIL))
# A game's batch has at least this many clouds, which is a few for each gate.
LEAST_CLOUDS = dict(enumerate((80, 96, 112, 128, 160), LEAST_GAME_DETAIL))
# The pairwise products of this many components of the law are gates too, if d = 1.
SQUARED = dict(enumerate((3, 3, 4, 5, 6), LEAST_GAME_DETAIL))
# A game's gates have at most about this many weights. With more, the factorisations would cost more
# than the labels.
MOST_WEIGHTS = dict(enumerate((450, 700, 1100, 1500, 2200), LEAST_GAME_DETAIL))
# The fixed cost of one cloud equals that of this many players.
CLOUD_COST = 20
# Gauss-Newton is chosen for up to this many unknowns. The cost of a factorisation is cubic in them,
# and beyond this it takes seconds.
MAX_GAUSS_NEWTON_UNKNOWNS = 3000
# A layered network gets this many times the clouds at each higher level of detail.
CLOUD_GROWTH = 1.5
# For a loose accuracy, the lowest level of detail uses this share of the usual clouds.
LOOSE_SHARE = 0.4
# Gauss-Newton is chosen only if phi has at most this many basis functions, since each cloud needs
# their Gram matrix.
MAX_BASIS = 256
# A spline network's batch has about this many particles, which is hundreds for each cell if d = 1.
PARTICLES = (16_000, 30_000, 56_000, 104_000)
# However large the clouds are, a batch has at least this many, which is a few for each gate.
FEWEST_CLOUDS = (64, 96, 128, 160)
# A mean-field problem is trained on clouds of at most this many particles. Its value changes with
# that size only by O(1 / size).
CLOUD_SIZE = (128, 192, 320, 512)
# A spline network has this many features, if d = 1, and this many bumps. Those are learned from
# whole clouds, so a batch needs a few clouds for each of them.
FEATURES = (5, 8, 10, 12)
BUMPS = (8, 12, 16, 20)
# A ramp adds only one unknown, so there can be many.
RAMPS = (40, 64, 80, 96)
# These are the numbers of spline cells along an axis. In order, they are for d = 1, for d = 2, for
# the lines of d > 2, and for a game with d > 2 that has a plane for each pair of coordinates.
LINE_CELLS = (48, 96, 160, 256)
PLANE_CELLS = (12, 20, 28, 38)
SPACE_CELLS = (8, 16, 24, 32)
PLANES_CELLS = (0, 6, 10, 14)
# For d > 2, a planner's or a PDE's fit gives planes only to coordinates that interact, and a single
# one has this many cells along an axis. It can be finer than for d = 2, since the gates cost more.
CHOSEN_CELLS = (16, 24, 32, 38)
# These limit the unknowns of the own table and of the gates. With more, the factorisations would
# cost more than the labels.
MAX_TABLE = 2000
MAX_WEIGHTS = 1600
# At most this many pairs of coordinates get a plane. `MAX_TABLE` then allows six cells to an axis.
MOST_PLANES = 24
# The roughness penalty is multiplied by this if the problem needs a Hessian. The penalty that is
# best for a gradient leaves too much noise in second derivatives.
HESSIAN_SMOOTHING = 30.0


@dataclass(frozen=True)
class Resolution:
    """The sizes of a `SplineSet`.

    - `cells`: the number of spline cells along each axis of the own table.
    - `plane_cells`: for d > 2, that number for a pair of coordinates that gets a plane, if it is
      the only one.
    - `smooth`: the number of smooth functions whose means over a cloud describe its law.
    - `features`, `bumps`, `ramps`: the numbers of those parts.
    - `smoothing`: a factor on the roughness penalty that validation on held-out clouds chooses.
    - `types`: the axes of the coordinates that never change, along which no slope is fitted.
    """

    cells: int
    plane_cells: int
    smooth: int
    features: int
    bumps: int
    ramps: int
    smoothing: float
    types: tuple[int, ...] = ()

    def cells_of_planes(self, count: int) -> int:
        """Return the cells along each axis of `count` planes, which are fewer for more planes."""
        side = min((self.plane_cells + 3) / count ** (1 / 3), (MAX_TABLE / count) ** 0.5)
        return max(int(side) - 3, 4)


def resolution(settings: Settings, problem: Problem, detail: int) -> Resolution:
    """Return the sizes of the spline network for that problem, at that level of detail."""
    net, d, planes = settings.net, problem.d, problem.d * (problem.d - 1) // 2
    if d == 1:
        cells = net.knots - 1 if set_by_user(net.knots) else LINE_CELLS[detail]
    elif d == 2:
        cells = PLANE_CELLS[detail]
    else:
        cells = max(min(SPACE_CELLS[detail], MAX_TABLE // d - 3), 1)
    features = net.features if set_by_user(net.features) else FEATURES[detail] + d - 1
    # There are enough smooth functions for every quadratic polynomial, and some more.
    smooth = min(2 * d + planes + (8 + 4 * detail) * min(d, 2), 120)
    smooth = max(smooth, min(features, 120))
    room = max(MAX_WEIGHTS // (smooth + 1) - 1, 2)
    features = min(features, smooth if set_by_user(net.features) else room)
    bumps = max(min(BUMPS[detail], room - features), 0)
    # A mean-field value has little curvature in the law, so the bumps are enough for it.
    ramps = 0 if problem.mean_field else RAMPS[detail]
    smoothing = getattr(settings.train, "smoothing", 1.0)
    smoothing *= HESSIAN_SMOOTHING if problem.fully_nonlinear else 1
    types = tuple(axis % d for axis in problem.type_coordinates)
    return Resolution(cells, CHOSEN_CELLS[detail], smooth, features, bumps, ramps, smoothing, types)


def grown(settings: Settings, d: int, detail: int) -> Settings:
    """Return the settings with a layered DeepSet enlarged for that level of detail.

    It gets more features and a wider phi, unless the user set those, and only as far as
    Gauss-Newton can still fit it. Any other network stays as it is.
    """
    net = settings.net
    if not detail or net.has_splines or not uses_gauss_newton(settings, d):
        return settings
    features = net.features if set_by_user(net.features) else net.features + 4 * detail
    wider = (int(net.phi_widths(d)[0] * (1 + detail / 3)),)
    phi = net.phi if net.phi or net.pooling_kind.basis else wider
    larger = replace(settings, net=replace(net, features=features, phi=phi))
    return larger if uses_gauss_newton(larger, d) else grown(settings, d, detail - 1)


def cloud_count(settings: Settings, problem: Problem, detail: int) -> int:
    """Return the number of clouds in a training batch, for a planner's problem or a PDE."""
    train, share = settings.train, LOOSE_SHARE if settings.is_loose and not detail else 1.0
    if settings.net.has_splines:
        wanted, fewest = affordable_clouds(PARTICLES[detail], problem.N), FEWEST_CLOUDS[detail]
    else:
        wanted = train.cloud_count(problem.N * problem.d, settings.net.pooling_kind.extremal)
        fewest, share = min(wanted, FEWEST_CLOUDS[1]), share * CLOUD_GROWTH**detail
    wanted = max(int(share * wanted), fewest)
    return (train.clouds or wanted) if isinstance(train, FastTraining) else train.batch


def uses_gauss_newton(settings: Settings, d: int) -> bool:
    """Return whether a layered network with these settings is fitted by Gauss-Newton.

    That takes train=fast and a separable network with no more features than phi has basis
    functions. The network must also be small enough, unless the user chose that optimizer.
    """
    net, train = settings.net, settings.train
    if not isinstance(train, FastTraining) or not net.kind.separable:
        return False
    if train.optimizer in ("generic", "lbfgs"):
        return False
    sizes = [net.features + d, *net.psi, d]
    head = sum((a + 1) * b for a, b in pairwise(sizes))
    basis = net.pooling_kind.basis or net.phi_widths(d)[-1]
    small = head + net.features * basis <= MAX_GAUSS_NEWTON_UNKNOWNS and basis <= MAX_BASIS
    return net.features <= basis and (small or train.optimizer == "gauss_newton")


class PlayerSizes(NamedTuple):
    """The sizes of a game's network, a `PlayerSet`.

    `gates` principal components of the law are gates, and so are the pairwise products of the first
    `squared` of them. With `paired`, each pair of coordinates has a plane. The other fields are as
    in `Resolution`.
    """

    cells: int
    paired: bool
    smooth: int
    gates: int
    squared: int
    smoothing: float


def player_clouds(settings: Settings, N: int, detail: int) -> int:
    """Return the number of clouds in a game's training batch, if each has N players."""
    usual = max(LABELS[detail] // (N + CLOUD_COST), LEAST_CLOUDS[detail])
    return getattr(settings.train, "clouds", None) or usual


def player_sizes(settings: Settings, problem: Problem, detail: int) -> PlayerSizes:
    """Return the sizes of a game's network for that problem, at that level of detail."""
    usual, d = resolution(settings, problem, max(detail, 0)), problem.d
    cells, paired = usual.cells if detail >= 0 else max(3 * usual.cells // 4, 1), d == 2
    if d > 2 and detail > 0 and math.comb(d, 2) * (PLANES_CELLS[detail] + 3) ** 2 <= MAX_TABLE:
        cells, paired = PLANES_CELLS[detail], True
    smooth, squared = usual.smooth + max(1 + 2 * detail, 0), SQUARED[detail] + d - 1
    # The penalty can suppress a few needless weights, but not more weights than there are labels.
    labels = player_clouds(settings, problem.N, detail) * min(problem.N, smooth)
    most = min(MOST_WEIGHTS[detail], labels // 3) // smooth
    while squared > d and squared * (squared + 1) > most:
        squared -= 1
    gates = max(most - squared * (squared + 1) // 2, squared)
    if set_by_user(settings.net.features):
        gates = settings.net.features
    return PlayerSizes(cells, paired, smooth, gates, squared, usual.smoothing)


def optimizer_name(settings: Settings, d: int) -> str:
    """Return the name of the method that fits the networks, for particles of dimension d."""
    if not (settings.train.kind.regression and settings.scheme.kind.backward):
        return "adam"
    if settings.net.has_splines:
        return "linear"
    if getattr(settings.train, "optimizer", None) == "generic":
        return "generic"
    return "gauss_newton" if uses_gauss_newton(settings, d) else "lbfgs"
