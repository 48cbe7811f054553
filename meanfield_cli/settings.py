"""How to solve: networks, scheme, training and exploration. Checked on construction."""

import re
from dataclasses import dataclass, field

from meanfield_cli.core.values import (
    Default,
    DefaultWidths,
    flag,
    listed,
    one_of,
    real,
    require,
    typed,
    whole,
)
from meanfield_cli.kinds import (
    DBDP,
    NETWORKS,
    POOLINGS,
    SCHEMES,
    TRAINERS,
    USUAL,
    NetworkKind,
    PoolingKind,
    SchemeKind,
    TrainerKind,
)

DERIVATIVES = ("ad", "shared", "direct")
ACTIVATIONS = ("silu", "relu", "tanh", "elu")
EXPLORATIONS = ("forward", "gaussian", "mixture")
GOALS = ("optimum", "nash")
MAX_TIME_STEPS = 10_000
MAX_WIDTH = 20_000
# The error is measured on a mesh with a quarter of these.
LEAST_NODES = 16
# The usual sizes suit an accuracy of 1e-3. Half the steps, or a level of detail less, make about
# four times their error.
LOOSE_ACCURACY = 4e-3
_USUAL_PSI = DefaultWidths(NetworkKind.psi)


def _widths(name: str, value: object) -> tuple[int, ...]:
    return tuple(whole(name, width, most=MAX_WIDTH) for width in listed(name, value))


@dataclass(kw_only=True)
class Net:
    """U(x) = psi(pool(phi(x_i))), or a dense network with hidden layers `hidden`."""

    name: str = "deepset"
    basis: str = "auto"
    pooling: str = "auto"
    phi: tuple[int, ...] | None = None
    features: int = Default(NetworkKind.features)
    psi: tuple[int, ...] = _USUAL_PSI
    hidden: tuple[int, ...] = (64, 64)
    knots: int = Default(128)

    def __post_init__(self) -> None:
        kind = NETWORKS[one_of("net", self.name, list(NETWORKS))]
        one_of("net.basis", self.basis, ("auto", "layers", "splines"))
        poolings = [name for name, pooling in POOLINGS.items() if pooling.additive]
        one_of("net.pooling", self.pooling, ["auto", *poolings])
        self.phi = kind.phi if self.phi is None else _widths("net.phi", self.phi)
        unset = isinstance(self.features, Default) and self.features == NetworkKind.features
        features = Default(kind.features) if unset else self.features
        self.features = whole("net.features", features, most=MAX_WIDTH)
        self.psi = _widths("net.psi", kind.psi if isinstance(self.psi, DefaultWidths) else self.psi)
        self.hidden = _widths("net.hidden", self.hidden)
        self.knots = whole("net.knots", self.knots, least=0, most=2048)
        require(self.knots == 0 or self.knots >= 8, "net.knots must be 0 (no table) or at least 8")

    @property
    def kind(self) -> NetworkKind:
        return NETWORKS[self.name]

    @property
    def pooling_name(self) -> str:
        """The pooling that the network really has."""
        return self.kind.pooling or (USUAL if self.pooling == "auto" else self.pooling)

    @property
    def pooling_kind(self) -> PoolingKind:
        return POOLINGS[self.pooling_name]

    @property
    def has_splines(self) -> bool:
        return self.basis == "splines"

    def phi_widths(self, d: int) -> tuple[int, ...]:
        return self.phi or (min(48 * d, 192),)


@dataclass(kw_only=True)
class Scheme:
    """`iterations`, `batch`, `rate` and `hidden` belong to the global methods, and `nodes`, along
    each axis, to the grid.
    """

    name: str = "auto"
    grading: float | None = None
    truncation: float = 0.999
    induction: bool = False
    induction_stride: int = 1
    iterations: int = 500
    batch: int | None = None
    rate: float = 0.02
    hidden: tuple[int, ...] = (10, 10, 10)
    nodes: int | None = None

    def __post_init__(self) -> None:
        one_of("scheme", self.name, ("auto", *SCHEMES))
        if self.grading is None and self.name != "auto":
            self.grading = self.kind.grading
        if self.grading is not None:
            self.grading = real("scheme.grading", self.grading, least=1, most=3)
        self.truncation = real("scheme.truncation", self.truncation, above=0.5, most=1)
        flag("scheme.induction", self.induction)
        self.induction_stride = whole("scheme.induction_stride", self.induction_stride)
        self.iterations = whole("scheme.iterations", self.iterations)
        self.batch = None if self.batch is None else whole("scheme.batch", self.batch)
        self.rate = real("scheme.rate", self.rate, above=0)
        self.hidden = _widths("scheme.hidden", self.hidden)
        if self.nodes is not None:
            self.nodes = whole("scheme.nodes", self.nodes, least=LEAST_NODES, most=100_000)

    @property
    def kind(self) -> SchemeKind:
        """Until a problem has settled `auto`, it stands for the paper's scheme."""
        return SCHEMES[DBDP if self.name == "auto" else self.name]


class _Training:
    name: str

    @property
    def kind(self) -> TrainerKind:
        return TRAINERS[self.name]

    def _require_name(self, regression: bool) -> None:
        names = [name for name, kind in TRAINERS.items() if kind.regression == regression]
        one_of("train", self.name, names)


@dataclass(kw_only=True)
class FastTraining(_Training):
    """Regression on value and gradient labels. `iterations` are upper bounds."""

    name: str = "fast"
    clouds: int | None = None
    first_iterations: int = 40
    iterations: int = 6
    optimizer: str = "auto"
    widen: float = 1.0
    smoothing: float = 1.0
    pilots: int = Default(4)
    level_budget: int = Default(12_000_000)
    level_tolerance: float = 2e-4

    def __post_init__(self) -> None:
        self._require_name(regression=True)
        self.clouds = None if self.clouds is None else whole("train.clouds", self.clouds, least=2)
        self.first_iterations = whole("train.first_iterations", self.first_iterations, least=0)
        self.iterations = whole("train.iterations", self.iterations, least=0)
        one_of("train.optimizer", self.optimizer, ("auto", "gauss_newton", "lbfgs"))
        self.widen = real("train.widen", self.widen, least=0, most=5)
        self.smoothing = real("train.smoothing", self.smoothing, least=0, most=100)
        self.pilots = whole("train.pilots", self.pilots, least=0, most=20)
        self.level_budget = whole("train.level_budget", self.level_budget, least=0)
        self.level_tolerance = real("train.level_tolerance", self.level_tolerance, least=0)

    def cloud_count(self, size: int, extremal: bool = False) -> int:
        """`size` is N d. Functions of extremes learn from few particles a cloud, so get more."""
        particles, most = (200_000, 2000) if extremal else (24_000, 400)
        return self.clouds or min(max(particles // size, 96 if size <= 4000 else 56), most)


@dataclass(kw_only=True)
class PaperTraining(_Training):
    """Adam on the printed loss, with the budget of the paper's section 5.2."""

    name: str = "paper"
    batch: int = 200
    first_iterations: int = 30_000
    iterations: int = 6000
    first_rate: float = 1e-4
    rate: float = 5e-5
    final_rate: float = 5e-6

    def __post_init__(self) -> None:
        self._require_name(regression=False)
        self.batch = whole("train.batch", self.batch)
        self.first_iterations = whole("train.first_iterations", self.first_iterations)
        self.iterations = whole("train.iterations", self.iterations)
        self.first_rate = real("train.first_rate", self.first_rate, above=0)
        self.rate = real("train.rate", self.rate, above=0)
        self.final_rate = real("train.final_rate", self.final_rate, least=0)

    def cloud_count(self, size: int, extremal: bool = False) -> int:
        return self.batch


def training_class(name: object) -> type[FastTraining] | type[PaperTraining]:
    kind = TRAINERS[one_of("train", name, list(TRAINERS))]
    return FastTraining if kind.regression else PaperTraining


@dataclass(kw_only=True)
class Explore:
    """Random laws have means within `centre` +- `mean_max`, and deviations up to `std_max`."""

    name: str = "forward"
    centre: float = 0.0
    mean_max: float = 1.0
    std_min: float = 0.0
    std_max: float = 1.0
    components: int = 5

    def __post_init__(self) -> None:
        one_of("explore", self.name, EXPLORATIONS)
        self.centre = real("explore.centre", self.centre)
        self.mean_max = real("explore.mean_max", self.mean_max, least=0)
        self.std_min = real("explore.std_min", self.std_min, least=0)
        self.std_max = real("explore.std_max", self.std_max, least=self.std_min)
        self.components = whole("explore.components", self.components, most=100)


@dataclass(kw_only=True)
class Check:
    """The self-check: `tolerance` is relative, `particles` is the size of its sample.

    Its grids have at least `steps` steps. On fewer than 16, errors seldom fall as their square yet.
    """

    tolerance: float = 0.02
    particles: int = Default(60_000)
    steps: int = Default(16)

    def __post_init__(self) -> None:
        self.tolerance = real("check.tolerance", self.tolerance, above=0)
        self.particles = whole("check.particles", self.particles, most=10**8)
        self.steps = whole("check.steps", self.steps, least=2, most=1000)


@dataclass(kw_only=True)
class Settings:
    """How to solve. The fields are the config keys, and a group takes a name or an object."""

    N_T: int = Default(60)
    accuracy: float | None = None
    # An error that will do however small the value is. By default it is measured from the costs.
    absolute_accuracy: float | None = None
    # Refinement stops at this many million steps of one particle.
    max_work: float = 200.0
    max_seconds: float | None = None
    goal: str = "optimum"
    seed: int = 0
    device: str = "auto"
    dtype: str = "float64"
    threads: int | None = None
    derivative: str = "ad"
    activation: str = "silu"
    z_activation: str | None = None
    net: Net = field(default_factory=Net)
    scheme: Scheme = field(default_factory=Scheme)
    train: FastTraining | PaperTraining = field(default_factory=FastTraining)
    explore: Explore = field(default_factory=Explore)
    check: Check = field(default_factory=Check)

    def __post_init__(self) -> None:
        # Plain names stand for a group's defaults, as they do on the command line.
        for key, group in (("net", Net), ("scheme", Scheme), ("explore", Explore)):
            if isinstance(getattr(self, key), str):
                setattr(self, key, group(name=getattr(self, key)))
        if isinstance(self.train, str):
            self.train = training_class(self.train)(name=self.train)
        self.N_T = whole("N_T", self.N_T, most=MAX_TIME_STEPS)
        if self.accuracy is not None:
            self.accuracy = real("accuracy", self.accuracy, above=0)
            require(
                self.accuracy < 1,
                f"accuracy is a relative error, such as 1e-3: not {self.accuracy:g}",
            )
        self.max_work = real("max_work", self.max_work, above=0)
        if self.absolute_accuracy is not None:
            self.absolute_accuracy = real("absolute_accuracy", self.absolute_accuracy, least=0)
        if self.max_seconds is not None:
            self.max_seconds = real("max_seconds", self.max_seconds, above=0)
        one_of("goal", self.goal, GOALS)
        self.seed = whole("seed", self.seed, least=0, most=2**63)
        require(
            re.fullmatch(r"auto|cpu|(cuda|mps|xpu)(:\d+)?", str(self.device)) is not None,
            f"unknown device '{self.device}'. Choices: auto, cpu, cuda, cuda:N, mps, xpu",
        )
        if self.threads is not None:
            self.threads = whole("threads", self.threads, most=1024)
        one_of("dtype", self.dtype, ("float64", "float32"))
        one_of("derivative", self.derivative, DERIVATIVES)
        one_of("activation", self.activation, ACTIVATIONS)
        if self.z_activation is not None:
            one_of("activation.z", self.z_activation, ACTIVATIONS)
        require(
            self.derivative != "shared" or self.z_activation in (None, self.activation),
            "derivative=shared has one network, so activation.z cannot differ: use derivative=ad",
        )
        require(
            self.scheme.kind.has_loss or self.train.kind.regression,
            f"train={self.train.name} is the printed first-order loss: "
            f"use train=fast with scheme={self.scheme.name}",
        )

    def tabulates(self, d: int) -> bool:
        return (
            d == 1 and self.net.kind.separable and self.train.kind.regression and self.net.knots > 0
        )

    @property
    def has_small_steps(self) -> bool:
        """Threads gain little on those, and beside a busy process they wait for each other."""
        return self.net.kind.separable and self.train.kind.regression and self.net.knots > 0

    @property
    def is_game(self) -> bool:
        return self.goal == "nash"

    @property
    def tolerance(self) -> float:
        """The relative error above which a run is suspect."""
        return self.accuracy or self.check.tolerance

    @property
    def is_loose(self) -> bool:
        """The first round may be smaller than usual. Typed steps of the check keep it as it is."""
        return (self.accuracy or 0.0) >= LOOSE_ACCURACY and not typed(self.check.steps)

    @property
    def adapts(self) -> bool:
        """The solver may change sizes that were not typed."""
        scheme = self.scheme.kind
        can = scheme.backward and self.train.kind.regression
        return can and (self.accuracy is not None or not scheme.explicit)

    @property
    def has_z_network(self) -> bool:
        """A semi-Lagrangian label needs no Z, so there is one only if it was asked for."""
        asked = self.derivative == "direct" or self.z_activation is not None
        return self.derivative != "shared" and (asked or self.scheme.kind.explicit)

    @property
    def gradient_activation(self) -> str:
        return self.z_activation or self.activation
