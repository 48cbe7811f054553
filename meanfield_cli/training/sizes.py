"""How large the networks and the batches are, at each level of detail. What was typed wins."""

from dataclasses import dataclass, replace

from meanfield_cli.core.chunks import affordable_clouds
from meanfield_cli.core.values import typed
from meanfield_cli.equations.base import Problem
from meanfield_cli.settings import FastTraining, Settings
from meanfield_cli.training.layers.trainer import uses_gauss_newton
from meanfield_cli.tuning.layers import CLOUD_GROWTH
from meanfield_cli.tuning.splines import (
    BUMPS,
    CLOUD_SIZE,
    FEATURES,
    FEWEST_CLOUDS,
    HESSIAN_SMOOTHING,
    LINE_CELLS,
    MAX_TABLE,
    MAX_WEIGHTS,
    PARTICLES,
    PLANE_CELLS,
    PLANES_CELLS,
    RAMPS,
    SPACE_CELLS,
)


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


def cloud_size(problem: Problem, detail: int) -> int:
    """Particles in a training cloud of a spline network."""
    return min(problem.N, CLOUD_SIZE[detail]) if problem.mean_field else problem.N


def cloud_count(settings: Settings, problem: Problem, detail: int) -> int:
    train = settings.train
    if settings.net.has_splines:
        wanted = max(affordable_clouds(PARTICLES[detail], problem.N), FEWEST_CLOUDS[detail])
    else:
        wanted = train.cloud_count(problem.N * problem.d, settings.net.pooling_kind.extremal)
        wanted = int(wanted * CLOUD_GROWTH**detail)
    return (train.clouds or wanted) if isinstance(train, FastTraining) else train.batch
