"""This module defines `Settings` and its groups, which say how a problem is solved.

The fields are the config keys of the command line, and each class validates them when it is
constructed. A default of the type `Default` marks a count that the user did not set, which the
solver may therefore change. A cloud is one joint state of the N particles.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from meanfield_cli.core.values import (
    Default,
    DefaultWidths,
    flag,
    listed,
    name_of,
    one_of,
    real,
    require,
    set_by_user,
    whole,
)
from meanfield_cli.kinds import (
    DBDP,
    NETWORKS,
    OWN_MODULE,
    OWN_POOLING,
    PLAIN_MODULES,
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
# No layer of a network may have more units than this.
MAX_WIDTH = 20_000
# This is the smallest `scheme.nodes`. The error is measured on a mesh with a quarter as many nodes.
LEAST_NODES = 16
# An `accuracy` of at least this lets the first round be smaller than usual. The usual sizes suit an
# accuracy of 1e-3, and half the time steps, or one level of detail less, give about four times
# their error.
LOOSE_ACCURACY = 4e-3
_USUAL_PSI = DefaultWidths(NetworkKind.psi)
# With networks, an observable's tolerance is this many times the value's, because it is of first
# order in the error of the control, while the value is of second order.
OBSERVABLE_MARGIN = 10


def _widths(name: str, value: object) -> tuple[int, ...]:
    """Return the layer widths given for the key `name`, or raise `InputError` if invalid."""
    return tuple(whole(name, width, most=MAX_WIDTH) for width in listed(name, value))


@dataclass(kw_only=True)
class Net:
    """These settings choose the neural networks. They are the config group `net`.

    A symmetric network is `U(x) = psi(pool(phi(x_i)))`. The network phi maps each particle to
    features, the pooling combines those over the particles, and the network psi maps the result to
    the output. Under `accuracy` or the semi-Lagrangian scheme, the solver may change `features` and
    `knots`, unless you set them.

    Attributes:
        name: `"deepset"` is the symmetric network above, and `"pointnet"` is the same with a
            maximum as its pooling. `"feedforward"` is a dense network on all N d coordinates, which
            ignores the symmetry. `"moments"` and `"set_transformer"` set `module` to the classes
            in `meanfield_cli.networks`.
        module: A network of your own: a subclass of `torch.nn.Module`, or a `functools.partial` of
            one. It is built as `module(d=d, outputs=1)`, and maps clouds `[batch, N, d]` to
            `[batch, outputs]`. It replaces all the other fields, and `name` becomes its name.
        basis: `"layers"` builds the network from dense layers, and `"splines"` from splines.
            `"auto"` is `"splines"` under the semi-Lagrangian scheme, unless you set a key of the
            layers.
        pooling: A DeepSet pools by `"mean"`, `"sum"` or `"softmax"`. `"auto"` is `"softmax"` where
            a single particle decides the terminal condition, and otherwise `"mean"`. It may also be
            a function of your own, from `[batch, N, k]` to `[batch, k]`.
        phi: The widths of phi's hidden layers. The default is one layer of 48 d units, at most 192.
            With `FastTraining` it has 24 d units from d = 4 on. A PointNet has `(32,)`.
        features: The number of pooled features. The default is 4. With `FastTraining` it is d + 1
            from d = 4 on, at most 12. A PointNet has 16.
        psi: The widths of psi's hidden layers. The default is `(24,)`, or `(32,)` for a PointNet.
        hidden: The widths of a feedforward network's hidden layers.
        knots: For d = 1, phi is evaluated faster by interpolating a table with this many knots,
            from 8 to 2048. The default is 128, and 0 evaluates phi directly.
    """

    name: str = "deepset"
    module: Callable[..., Any] | None = None
    basis: str = "auto"
    pooling: str | Callable[[Any], Any] = "auto"
    phi: tuple[int, ...] | None = None
    features: int = Default(NetworkKind.features)
    psi: tuple[int, ...] = _USUAL_PSI
    hidden: tuple[int, ...] = (64, 64)
    knots: int = Default(128)

    def __post_init__(self) -> None:
        if self.module is None:
            one_of("net", self.name, [*NETWORKS, *PLAIN_MODULES])
            self.module = PLAIN_MODULES[self.name].load() if self.name in PLAIN_MODULES else None
        if self.module is not None:
            require(
                callable(self.module) and not hasattr(type(self.module), "state_dict"),
                "a network of your own is given by its class, or by functools.partial(Class, ...), "
                f"since each time step builds its own. It cannot be a {type(self.module).__name__}",
            )
            self.name = name_of(self.module)
        one_of("net.basis", self.basis, ("auto", "layers", "splines"))
        poolings = [name for name, pooling in POOLINGS.items() if pooling.additive]
        if callable(self.pooling):
            require(
                self.name == Net.name, f"net.pooling works only in net=deepset, not in {self.name}"
            )
        else:
            one_of("net.pooling", self.pooling, ["auto", *poolings])
        kind = self.kind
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
        """This record holds the properties of the chosen network."""
        if self.module is not None:
            return OWN_MODULE
        return OWN_POOLING if callable(self.pooling) else NETWORKS[self.name]

    @property
    def pooling_name(self) -> str:
        """This names the pooling in effect. An unresolved `"auto"` is taken as the mean."""
        if callable(self.pooling):
            return name_of(self.pooling)
        return self.kind.pooling or (USUAL if self.pooling == "auto" else self.pooling)

    @property
    def pooling_kind(self) -> PoolingKind:
        """This record holds the properties of the pooling in effect, or else of the mean."""
        return POOLINGS[USUAL if callable(self.pooling) else self.pooling_name]

    @property
    def has_splines(self) -> bool:
        """This is true if `basis` is `"splines"`."""
        return self.basis == "splines"

    def phi_widths(self, d: int) -> tuple[int, ...]:
        """Return the widths of phi's hidden layers for particles of dimension d."""
        return self.phi or (min(48 * d, 192),)


@dataclass(kw_only=True)
class Scheme:
    """These settings choose the numerical method. They are the config group `scheme`.

    The methods are:

    - `"semi_lagrangian"`, a second-order backward scheme that follows the controlled dynamics;
    - `"grid"`, which solves the limit of infinitely many particles on a mesh;
    - `"galerkin"`, which uses networks on problems with walls, regimes or an infinite horizon;
    - `"dbdp"`, the paper's deep backward dynamic programming, and `"second_order"`, its
      second-order variant;
    - `"global_policy"` and `"deep_bsde"`, the two global methods, which train one network for all
      times and serve as baselines.

    Attributes:
        name: One of those methods, or `"auto"`, which chooses one that suits the problem. That is
            `"semi_lagrangian"` in most cases. With walls, regimes, prices or an infinite horizon it
            is `"grid"`, or `"galerkin"` where a grid cannot take the problem. It is `"dbdp"` with
            `PaperTraining` or `induction`.
        grading: The exponent p, from 1 to 3, of the time grid `t_k = T - (T - t0) (1 - k / N_T)^p`.
            Above 1, the steps are shorter near T. The default is 1.5 for `"second_order"`,
            `"semi_lagrangian"` and `"galerkin"`, and otherwise 1.
        truncation: The quantile beyond which a particle is clipped before a Hessian is evaluated.
            It must be above 0.5 and at most 1.
        induction: If true, the control is found by forward induction, which solves the problem
            again from the law that has been reached at each time. It needs a control problem, and
            `"dbdp"` or `"second_order"`.
        induction_stride: The number of time steps between the solves of forward induction.
        iterations: The number of Adam iterations of a global method.
        batch: The number of clouds in each iteration of a global method. By default they hold about
            1000 particles in all, and `"deep_bsde"` takes 32 clouds.
        rate: The learning rate of a global method.
        hidden: The widths of the hidden layers of the network of `"global_policy"`.
        nodes: The number of nodes along each axis of the finest mesh of `"grid"`, at least 16. By
            default the solver chooses it.
        equilibrium: Which of a game's equilibria `"grid"` solves. Number 1 is the one that the
            first guess leads to. A run's note gives the numbers of any others that it finds.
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
    equilibrium: int = 1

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
        self.equilibrium = whole("scheme.equilibrium", self.equilibrium)

    @property
    def kind(self) -> SchemeKind:
        """These are the scheme's properties. An unresolved `"auto"` has those of `"dbdp"`."""
        return SCHEMES[DBDP if self.name == "auto" else self.name]


class _Training:
    """This class holds what `FastTraining` and `PaperTraining` have in common."""

    name: str

    @property
    def kind(self) -> TrainerKind:
        """This record holds the properties of the chosen trainer."""
        return TRAINERS[self.name]

    def _require_name(self, regression: bool) -> None:
        """Raise `InputError` unless `name` is a trainer with that value of `regression`."""
        names = [name for name, kind in TRAINERS.items() if kind.regression == regression]
        one_of("train", self.name, names)


@dataclass(kw_only=True)
class FastTraining(_Training):
    """These settings train by regression, which is the default. They are the group `train=fast`.

    At each time step, the networks are fitted by least squares to labels for the value and its
    gradient, on one fixed batch of clouds. Under `accuracy` or the semi-Lagrangian scheme, the
    solver may change `clouds`, `pilots` and the sizes of its samples, unless you set them.

    Attributes:
        name: Always `"fast"`.
        clouds: The number of training clouds at each time step. For networks of layers the default
            is 24,000 / (N d), kept between 96 and 400. It is 56 if N d exceeds 4000, up to 2000
            with softmax pooling, and three times as large where the terminal condition jumps.
        first_iterations: The most iterations of the optimizer on the first time step that is
            fitted.
        iterations: The most iterations on each later step. L-BFGS takes four times as many of both,
            and splines need only one.
        optimizer: `"gauss_newton"` uses the structure of the built-in DeepSet. `"generic"` is a
            Gauss-Newton method for any network, and `"lbfgs"` is plain L-BFGS. `"auto"` takes the
            first of those that the network's structure and size allow.
        widen: A factor, from 0 to 5, on how much wider the training law is than the simulated law.
        smoothing: A factor, from 0 to 100, on the penalty for the roughness of a fit.
        pilots: The most passes of policy iteration, which find the law to train on. The default is
            4, or as many as are needed under the semi-Lagrangian scheme.
        level_budget: The most particle-steps to spend on the level correction, a simulation that
            corrects the additive constant of the value. The default is 12,000,000, and 0 turns it
            off.
        level_tolerance: The relative standard error at which the level correction stops early. A
            larger one is used where the time step alone causes an error above 0.5%.
    """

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
        one_of("train.optimizer", self.optimizer, ("auto", "gauss_newton", "generic", "lbfgs"))
        self.widen = real("train.widen", self.widen, least=0, most=5)
        self.smoothing = real("train.smoothing", self.smoothing, least=0, most=100)
        self.pilots = whole("train.pilots", self.pilots, least=0, most=20)
        self.level_budget = whole("train.level_budget", self.level_budget, least=0)
        self.level_tolerance = real("train.level_tolerance", self.level_tolerance, least=0)

    def cloud_count(self, size: int, extremal: bool = False) -> int:
        """Return `clouds`, or its default for clouds of `size` = N d numbers.

        An `extremal` pooling learns from only a few particles in each cloud, so it gets more
        clouds.
        """
        particles, most = (200_000, 2000) if extremal else (24_000, 400)
        least = 96 if size <= 4000 else 56
        return self.clouds or min(max(particles // size, least), most)


@dataclass(kw_only=True)
class PaperTraining(_Training):
    """These settings train as the paper does. They are the group `train=paper`.

    At each time step, Adam minimises the paper's loss on fresh clouds. The defaults are the budget
    of the paper's section 5.2, which takes far longer than `FastTraining`. The second-order schemes
    have no such loss, and refuse these settings.

    Attributes:
        name: Always `"paper"`.
        batch: The number of clouds in each iteration.
        first_iterations: The number of iterations on the first time step that is fitted, next to T.
        iterations: The number of iterations on each later step.
        first_rate: The initial learning rate on the first step.
        rate: The initial learning rate on each later step.
        final_rate: The learning rate at the end of each step, to which it falls linearly.
        loss: A function of your own, from one step's residuals `[batch]` to a number. The default
            is the paper's mean of their squares.
    """

    name: str = "paper"
    batch: int = 200
    first_iterations: int = 30_000
    iterations: int = 6000
    first_rate: float = 1e-4
    rate: float = 5e-5
    final_rate: float = 5e-6
    loss: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        self._require_name(regression=False)
        self.batch = whole("train.batch", self.batch)
        self.first_iterations = whole("train.first_iterations", self.first_iterations)
        self.iterations = whole("train.iterations", self.iterations)
        self.first_rate = real("train.first_rate", self.first_rate, above=0)
        self.rate = real("train.rate", self.rate, above=0)
        self.final_rate = real("train.final_rate", self.final_rate, least=0)
        require(
            self.loss is None or callable(self.loss),
            f"train.loss must be a function of the residuals, not {self.loss!r}",
        )

    def cloud_count(self, size: int, extremal: bool = False) -> int:
        """Return `batch`, whatever the size of a cloud and the pooling."""
        return self.batch


def training_class(name: object) -> type[FastTraining] | type[PaperTraining]:
    """Return the class that holds the settings of the trainer with that name."""
    kind = TRAINERS[one_of("train", name, list(TRAINERS))]
    return FastTraining if kind.regression else PaperTraining


@dataclass(kw_only=True)
class Explore:
    """These settings choose the laws of the training clouds. They are the config group `explore`.

    A solution is reliable only on clouds like those on which it was trained. Training on random
    laws, as in the paper's section 4.3, makes it valid for a whole family of them.

    Attributes:
        name: `"forward"` trains on clouds simulated from the problem's initial law, and ignores the
            other fields. `"gaussian"` draws each cloud from a random Gaussian law, and `"mixture"`
            from a random mixture of Gaussians.
        centre: The middle of the range of the means.
        mean_max: The mean of each Gaussian is uniform between `centre - mean_max` and `centre +
            mean_max`, in each coordinate.
        std_min: The smallest standard deviation of a Gaussian.
        std_max: The largest standard deviation of a Gaussian.
        components: The most components of a mixture, up to 100.
    """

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
    """These settings control the check of a solve. They are the config group `check`.

    The check simulates the solution on time grids of its own, to estimate the error of the value.
    Under `accuracy` or the semi-Lagrangian scheme, the solver may change `particles` and `steps`,
    unless you set them.

    Attributes:
        tolerance: The relative error above which a solve without `accuracy` is `"suspect"`.
        particles: The most particles that each check simulates. The default is 60,000, or as many
            as `accuracy` requires.
        steps: About the fewest time steps of the check's coarser grid. The default is 16, or 8 for
            an `accuracy` of 4e-3 or more. Fewer steps are quicker, but make `value_error` less
            reliable, because on fewer than 16 the error is seldom yet proportional to the square of
            the step.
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
    """These settings say how to solve a problem. Their fields are the config keys.

    Pass them to `solve`, or give any field to it as a keyword. The groups `net`, `scheme`, `train`
    and `explore` each take an object, or a name that stands for that choice with its defaults, as
    in `Settings(scheme="grid")`. An invalid value raises `InputError` at once.

    Attributes:
        N_T: The number of time steps, up to 10,000. The default is 60, but with `accuracy` the
            solver chooses the number unless you set it.
        accuracy: A relative error of the value to aim for, such as `1e-3`. The solver refines its
            answer in rounds until it reaches that error or a budget runs out. With `PaperTraining`
            or a global scheme, it only sets the tolerance of the check.
        absolute_accuracy: An absolute error that is accepted however small the value is. By default
            it is derived from the size of the costs.
        max_work: The work at which refinement stops, in millions of time steps of one particle.
        max_seconds: A time limit, at which the solve ends with its best answer so far.
        goal: `"optimum"` solves a planner's problem or a PDE. `"nash"` finds a Nash equilibrium of
            the game in which each particle minimises its own cost.
        seed: The seed of all random numbers.
        device: `"cpu"`, `"cuda"`, `"cuda:N"` or `"xpu"`. `"auto"` is CUDA if it is available, and
            otherwise the CPU. `"mps"` lacks the double precision that fits and checks need.
        dtype: The precision of the networks, `"float64"` or `"float32"`.
        threads: The number of CPU threads. The default is 1 for a DeepSet with `FastTraining`, and
            otherwise PyTorch's choice. `solve` restores the caller's setting afterwards.
        derivative: How Z, the gradient of the value, is represented. `"ad"` is the gradient of a
            second network, `"shared"` the gradient of the value's own network, and `"direct"` the
            output of a second network (the paper's DeepDerSet). Under the semi-Lagrangian scheme,
            `"ad"` is the same as `"shared"` unless `z_activation` is set.
        activation: The activation function: `"silu"`, `"relu"`, `"tanh"` or `"elu"`.
        z_activation: Another activation for the network of Z. Its config key is `activation.z`. A
            fully nonlinear problem refuses ReLU there, because its second derivative vanishes.
        net: The networks: see `Net`. A class of your own, or a `functools.partial` of one, stands
            for `Net(module=...)`.
        scheme: The numerical method: see `Scheme`.
        train: How the networks are fitted: see `FastTraining` and `PaperTraining`.
        explore: The laws of the training clouds: see `Explore`.
        check: The check of the answer: see `Check`.
    """

    N_T: int = Default(60)
    accuracy: float | None = None
    absolute_accuracy: float | None = None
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
        # A name alone selects that choice with its defaults, as it does on the command line.
        for key, group in (("net", Net), ("scheme", Scheme), ("explore", Explore)):
            if isinstance(getattr(self, key), str):
                setattr(self, key, group(name=getattr(self, key)))
        if not isinstance(self.net, Net):
            self.net = Net(module=self.net)
        if isinstance(self.train, str):
            self.train = training_class(self.train)(name=self.train)
        self.N_T = whole("N_T", self.N_T, most=MAX_TIME_STEPS)
        if self.accuracy is not None:
            self.accuracy = real("accuracy", self.accuracy, above=0)
            require(
                self.accuracy < 1,
                f"accuracy is a relative error, such as 1e-3, so it cannot be {self.accuracy:g}",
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
            f"train={self.train.name} minimises the paper's first-order loss, which this scheme "
            f"does not have: use train=fast with scheme={self.scheme.name}",
        )

    def tabulates(self, d: int) -> bool:
        """Return whether phi is evaluated from a table, for particles of dimension d."""
        is_generic = isinstance(self.train, FastTraining) and self.train.optimizer == "generic"
        return d == 1 and self.has_small_steps and not is_generic

    @property
    def has_small_steps(self) -> bool:
        """This is true if training consists of small operations, for which one thread is best.

        More threads gain little on those, and beside a busy process they wait for each other.
        """
        return self.net.kind.separable and self.train.kind.regression and self.net.knots > 0

    @property
    def own_loss(self) -> Callable[[Any], Any] | None:
        """This is `train.loss`, or None if the trainer has its usual loss."""
        return self.train.loss if isinstance(self.train, PaperTraining) else None

    @property
    def own_code(self) -> dict[str, Callable[..., Any]]:
        """These are the user's own network, pooling and loss, by the config key that names each."""
        given = {
            "net._target_": self.net.module,
            "net.pooling": self.net.pooling,
            "train.loss": self.own_loss,
        }
        return {key: value for key, value in given.items() if callable(value)}

    @property
    def is_game(self) -> bool:
        """This is true if the goal is a Nash equilibrium."""
        return self.goal == "nash"

    @property
    def tolerance(self) -> float:
        """This is the relative error above which a solve is `"suspect"`."""
        return self.accuracy or self.check.tolerance

    @property
    def is_loose(self) -> bool:
        """This is true if `accuracy` is so coarse that the first round may be smaller than usual.

        It is false if the user has set `check.steps`.
        """
        return (self.accuracy or 0.0) >= LOOSE_ACCURACY and not set_by_user(self.check.steps)

    @property
    def adapts(self) -> bool:
        """This is true if the solver may change the sizes that the user did not set."""
        scheme = self.scheme.kind
        can_adapt = scheme.backward and self.train.kind.regression
        return can_adapt and (self.accuracy is not None or not scheme.explicit)

    @property
    def has_z_network(self) -> bool:
        """This is true if Z has a network of its own.

        The labels of the semi-Lagrangian scheme need no Z, so there it has one only if
        `derivative="direct"` or `z_activation` asks for it.
        """
        asked = self.derivative == "direct" or self.z_activation is not None
        return self.derivative != "shared" and (asked or self.scheme.kind.explicit)

    @property
    def gradient_activation(self) -> str:
        """This is the activation function of the network for Z."""
        return self.z_activation or self.activation
