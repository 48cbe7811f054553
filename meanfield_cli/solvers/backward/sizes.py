"""How large the networks and the batches are, at each level of detail. What was typed wins."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from meanfield_cli.core.sizes import affordable_clouds
from meanfield_cli.core.values import typed
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import FastTraining, Settings

# Labels are far noisier where G jumps, so there are this many times more clouds.
JUMP_CLOUDS = 3
# A game's fit is judged beside one with a level of detail less, so its levels start below zero.
LEAST_GAME_DETAIL = -1
# Players in a training cloud. An error in the others' controls costs a player its first power, not
# its square, so clouds are larger than a planner's.
PLAYERS = dict(enumerate((128, 256, 512, 1024, 2048), LEAST_GAME_DETAIL))
# Labels in a batch, and the fewest clouds: a few for each gate.
LABELS = dict(enumerate((8_000, 16_000, 32_000, 64_000, 128_000), LEAST_GAME_DETAIL))
LEAST_CLOUDS = dict(enumerate((80, 96, 112, 128, 160), LEAST_GAME_DETAIL))
# Features of the law whose products are gates too.
SQUARED = dict(enumerate((3, 3, 4, 5, 6), LEAST_GAME_DETAIL))
# Beyond these unknowns the factorisations would cost more than the labels.
MOST_WEIGHTS = dict(enumerate((450, 700, 1100, 1500, 2200), LEAST_GAME_DETAIL))
# What a cloud costs beside its players, in players.
CLOUD_COST = 20
# A factorisation grows as the cube of the unknowns, and beyond this it takes seconds.
MAX_GAUSS_NEWTON_UNKNOWNS = 3000
# Each level of detail has more unknowns, and this many times the clouds.
CLOUD_GROWTH = 1.5
# The share of the usual clouds that a loose accuracy gets.
LOOSE_SHARE = 0.4
# Each cloud holds a Gram matrix of this size squared.
MAX_BASIS = 256
# Particles in a batch: hundreds for each cell of a line.
PARTICLES = (16_000, 30_000, 56_000, 104_000)
# However large the clouds, there are a few for each gate.
FEWEST_CLOUDS = (64, 96, 128, 160)
# Particles in a training cloud. A mean-field value changes with that size only by O(1/size).
CLOUD_SIZE = (128, 192, 320, 512)
# Gates are learned from whole clouds, of which there are a few for each feature and bump.
FEATURES = (5, 8, 10, 12)
BUMPS = (8, 12, 16, 20)
# A ramp is one unknown, so a profile can afford many.
RAMPS = (40, 64, 80, 96)
# Cells along an axis: of a line, of a plane, and of each of several lines or planes.
LINE_CELLS = (48, 96, 160, 256)
PLANE_CELLS = (12, 20, 28, 38)
SPACE_CELLS = (8, 16, 24, 32)
PLANES_CELLS = (0, 6, 10, 14)
# With more unknowns than these, the factorisations would cost more than the labels.
MAX_TABLE = 2000
MAX_WEIGHTS = 1600
# The penalty that is best for a gradient leaves too much noise in a Hessian.
HESSIAN_SMOOTHING = 30.0


@dataclass(frozen=True)
class Resolution:
    """Cells of the own table along an axis, and the other sizes of a `SplineSet`.

    `smoothing` is a factor on the roughness penalty that held-out clouds choose. Slopes along the
    `types` are not fitted.
    """

    cells: int
    paired: bool
    smooth: int
    features: int
    bumps: int
    ramps: int
    smoothing: float
    types: tuple[int, ...] = ()


def resolution(settings: Settings, problem: Problem, detail: int) -> Resolution:
    net, d, planes = settings.net, problem.d, problem.d * (problem.d - 1) // 2
    paired = d == 2 or (
        d > 2 and detail > 0 and planes * (PLANES_CELLS[detail] + 3) ** 2 <= MAX_TABLE
    )
    if d == 1:
        cells = net.knots - 1 if typed(net.knots) else LINE_CELLS[detail]
    elif paired:
        cells = (PLANE_CELLS if d == 2 else PLANES_CELLS)[detail]
    else:
        cells = max(min(SPACE_CELLS[detail], MAX_TABLE // d - 3), 1)
    features = net.features if typed(net.features) else FEATURES[detail] + d - 1
    # Enough for every quadratic, and more.
    smooth = min(2 * d + planes + (8 + 4 * detail) * min(d, 2), 120)
    smooth = max(smooth, min(features, 120))
    room = max(MAX_WEIGHTS // (smooth + 1) - 1, 2)
    features = min(features, smooth if typed(net.features) else room)
    bumps = max(min(BUMPS[detail], room - features), 0)
    # A mean-field value bends gently with the law, which the bumps follow well enough.
    ramps = 0 if problem.mean_field else RAMPS[detail]
    smoothing = getattr(settings.train, "smoothing", 1.0)
    smoothing *= HESSIAN_SMOOTHING if problem.fully_nonlinear else 1
    types = tuple(axis % d for axis in problem.type_coordinates)
    return Resolution(cells, paired, smooth, features, bumps, ramps, smoothing, types)


def grown(settings: Settings, d: int, detail: int) -> Settings:
    """A layered DeepSet, made larger as far as Gauss-Newton can still fit it."""
    net = settings.net
    if not detail or net.has_splines or not uses_gauss_newton(settings, d):
        return settings
    features = net.features if typed(net.features) else net.features + 4 * detail
    wider = (int(net.phi_widths(d)[0] * (1 + detail / 3)),)
    phi = net.phi if net.phi or net.pooling_kind.basis else wider
    larger = replace(settings, net=replace(net, features=features, phi=phi))
    return larger if uses_gauss_newton(larger, d) else grown(settings, d, detail - 1)


def cloud_count(settings: Settings, problem: Problem, detail: int) -> int:
    train, share = settings.train, LOOSE_SHARE if settings.is_loose and not detail else 1.0
    if settings.net.has_splines:
        wanted, fewest = affordable_clouds(PARTICLES[detail], problem.N), FEWEST_CLOUDS[detail]
    else:
        wanted = train.cloud_count(problem.N * problem.d, settings.net.pooling_kind.extremal)
        fewest, share = min(wanted, FEWEST_CLOUDS[1]), share * CLOUD_GROWTH**detail
    wanted = max(int(share * wanted), fewest)
    return (train.clouds or wanted) if isinstance(train, FastTraining) else train.batch


def uses_gauss_newton(settings: Settings, d: int) -> bool:
    net, train = settings.net, settings.train
    if not isinstance(train, FastTraining) or not net.kind.separable or train.optimizer == "lbfgs":
        return False
    sizes = [net.features + d, *net.psi, d]
    head = sum((a + 1) * b for a, b in pairwise(sizes))
    basis = net.pooling_kind.basis or net.phi_widths(d)[-1]
    small = head + net.features * basis <= MAX_GAUSS_NEWTON_UNKNOWNS and basis <= MAX_BASIS
    return net.features <= basis and (small or train.optimizer == "gauss_newton")


class PlayerSizes(NamedTuple):
    """Of a `PlayerSet`. `smoothing` is a factor on the roughness that held-out clouds choose."""

    cells: int
    paired: bool
    smooth: int
    gates: int
    squared: int
    smoothing: float


def player_clouds(settings: Settings, N: int, detail: int) -> int:
    """Clouds in one batch of a game."""
    usual = max(LABELS[detail] // (N + CLOUD_COST), LEAST_CLOUDS[detail])
    return getattr(settings.train, "clouds", None) or usual


def player_sizes(settings: Settings, problem: Problem, detail: int) -> PlayerSizes:
    usual, d = resolution(settings, problem, max(detail, 0)), problem.d
    cells = usual.cells if detail >= 0 else max(3 * usual.cells // 4, 1)
    smooth, squared = usual.smooth + max(1 + 2 * detail, 0), SQUARED[detail] + d - 1
    # Held-out clouds can tame a few needless weights, but not more than there are labels.
    labels = player_clouds(settings, problem.N, detail) * min(problem.N, smooth)
    most = min(MOST_WEIGHTS[detail], labels // 3) // smooth
    while squared > d and squared * (squared + 1) > most:
        squared -= 1
    gates = max(most - squared * (squared + 1) // 2, squared)
    if typed(settings.net.features):
        gates = settings.net.features
    return PlayerSizes(cells, usual.paired, smooth, gates, squared, usual.smoothing)


def optimizer_name(settings: Settings, d: int) -> str:
    if not (settings.train.kind.regression and settings.scheme.kind.backward):
        return "adam"
    if settings.net.has_splines:
        return "linear"
    return "gauss_newton" if uses_gauss_newton(settings, d) else "lbfgs"
