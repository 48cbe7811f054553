"""This module lists the available schemes, network bases, trainers, networks and poolings.

Each table maps a name from the config to a "kind", a record of what that choice can do. Other code
reads those properties instead of comparing names. A kind refers to its implementation by an import
path, which is loaded on first use, so that settings can be checked without PyTorch.

A symmetric network has the form psi(pool(phi(x_i))): phi maps each particle to features, the
pooling combines them over the particles, and psi maps the result to the output.
"""

import pkgutil
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kind:
    """A choice is implemented by the class or function at `target`, written as `module:name`."""

    target: str

    def load(self) -> Any:
        """Import and return the implementation."""
        return pkgutil.resolve_name(self.target)


DBDP_SOLVER = "meanfield_cli.solvers.dbdp.solver:DbdpSolver"


@dataclass(frozen=True)
class SchemeKind:
    """This record describes a value of the config group `scheme`.

    `solvers` are the import paths of its `Solver` classes, which differ in the goals that they
    solve for. `step` is the path of the `BackwardScheme` that makes the regression labels of one
    time step, if the scheme has one.
    """

    step: str | None = None
    solvers: tuple[str, ...] = (DBDP_SOLVER,)
    # A backward scheme fits networks for one time step after another, starting from T.
    backward: bool = True
    # This is the scheme's order of convergence in the time step.
    order: int = 1
    # An explicit scheme evaluates the Hamiltonian H on a network, so it needs a network for the
    # gradient Z, and is stable only on short steps. The other schemes follow the controlled
    # dynamics, and can use spline networks.
    explicit: bool = True
    # A scheme with a loss can be trained by `train=paper`, which minimises that loss directly and
    # needs no labels.
    has_loss: bool = False

    @property
    def grading(self) -> float:
        """This is the default of `scheme.grading`, the exponent that refines the time grid near T.

        On a uniform grid, the steps near T would cause most of a second-order scheme's error.
        """
        return 1.5 if self.order > 1 else 1.0


DBDP, SECOND_ORDER, SEMI_LAGRANGIAN = "dbdp", "second_order", "semi_lagrangian"
GRID, GALERKIN = "grid", "galerkin"
# `scheme=auto` tries these in order.
SCHEMES = {
    DBDP: SchemeKind("meanfield_cli.solvers.dbdp.scheme:Dbdp", has_loss=True),
    SECOND_ORDER: SchemeKind("meanfield_cli.solvers.dbdp.second_order:SecondOrder", order=2),
    SEMI_LAGRANGIAN: SchemeKind(
        "meanfield_cli.solvers.lagrangian.scheme.semi_lagrangian:SemiLagrangian",
        solvers=(
            "meanfield_cli.solvers.lagrangian.solver:LagrangianSolver",
            "meanfield_cli.solvers.games.solver:GameSolver",
        ),
        order=2,
        explicit=False,
    ),
    "global_policy": SchemeKind(
        solvers=("meanfield_cli.solvers.dbdp.baselines.solver:GlobalPolicySolver",),
        backward=False,
        has_loss=True,
    ),
    "deep_bsde": SchemeKind(
        solvers=("meanfield_cli.solvers.dbdp.baselines.solver:DeepBsdeSolver",),
        backward=False,
        has_loss=True,
    ),
    GRID: SchemeKind(solvers=("meanfield_cli.solvers.grid.solver:GridSolver",), backward=False),
    GALERKIN: SchemeKind(
        solvers=("meanfield_cli.solvers.galerkin.solver:GalerkinSolver",), order=2, explicit=False
    ),
}


@dataclass(frozen=True)
class BasisKind(Kind):
    """This record describes a value of `net.basis`.

    `target` builds the `Trainer` that fits such networks under `train=fast`.
    """


BASES = {
    "layers": BasisKind("meanfield_cli.solvers.dbdp.fast_training:LayerTrainer"),
    "splines": BasisKind("meanfield_cli.solvers.lagrangian.splines.trainer:SplineTrainer"),
}
# This is the class of the networks that `net.basis=splines` selects.
SPLINE_NETWORK = Kind("meanfield_cli.solvers.lagrangian.splines.network:SplineSet")
# These functions draw each cloud of particles from a random law of its own, under
# `explore=gaussian` and `explore=mixture`.
RANDOM_LAWS = {
    "gaussian": Kind("meanfield_cli.solvers.dbdp.algorithm3:gaussian_clouds"),
    "mixture": Kind("meanfield_cli.solvers.dbdp.algorithm3:mixture_clouds"),
}


@dataclass(frozen=True)
class TrainerKind(Kind):
    """This record describes a value of `train`. `target` builds a `Trainer` from a `Task`."""

    # A regression trainer fits a scheme's labels on one fixed batch of clouds, and has the keys of
    # `FastTraining`. Any other trainer minimises a loss on fresh clouds at each iteration, and has
    # the keys of `PaperTraining`.
    regression: bool


TRAINERS = {
    "fast": TrainerKind("meanfield_cli.solvers.backward.trainer:fast_trainer", regression=True),
    "paper": TrainerKind(
        "meanfield_cli.solvers.dbdp.paper_training:PaperTrainer", regression=False
    ),
}


@dataclass(frozen=True)
class NetworkKind(Kind):
    """This record describes a value of `net`. `target` builds a `Network` from a `Recipe`.

    `phi`, `features` and `psi` are its defaults for the keys of `Net` with those names.
    """

    # A symmetric network is psi(pool(phi(x_i))), and so takes clouds of any size.
    symmetric: bool = True
    # If this is set, the network always has that pooling, and ignores `net.pooling`.
    pooling: str | None = None
    phi: tuple[int, ...] | None = None
    features: int = 4
    psi: tuple[int, ...] = (24,)
    # An own network runs code that mfsolve knows nothing about. It is checked before training, and
    # only the paper's schemes take it.
    own: bool = False

    @property
    def separable(self) -> bool:
        """This is true if the network depends on a cloud only through sums over its particles.

        Tabulating phi, Gauss-Newton fitting and spline networks all require that.
        """
        return self.symmetric and self.pooling is None


NETWORKS = {
    "deepset": NetworkKind("meanfield_cli.solvers.dbdp.networks.deepset:build_deepset"),
    "pointnet": NetworkKind(
        "meanfield_cli.solvers.dbdp.networks.deepset:build_deepset",
        pooling="max",
        phi=(32,),
        features=16,
        psi=(32,),
    ),
    "feedforward": NetworkKind(
        "meanfield_cli.solvers.dbdp.networks.feedforward:build_feedforward", symmetric=False
    ),
}
# These are the kinds of a user's own module, and of a DeepSet with a user's own pooling. Either may
# depend on N in any way, so it takes only clouds of the size that it was trained on.
OWN_MODULE = NetworkKind(
    "meanfield_cli.solvers.dbdp.networks.module:build_module", symmetric=False, own=True
)
OWN_POOLING = NetworkKind(
    "meanfield_cli.solvers.dbdp.networks.own_pooling:build_pooled_set", symmetric=False, own=True
)
# These values of `net` are plain modules, which are built exactly as a user's own are.
PLAIN_MODULES = {
    "moments": Kind("meanfield_cli.networks.moments:MomentNetwork"),
    "set_transformer": Kind("meanfield_cli.networks.set_transformer:SetTransformer"),
}

# These are the rates (inverse temperatures) of the softmax pooling. The smallest gives nearly a
# mean, and the largest nearly a maximum.
SOFTMAX_RATES = (0.3, 0.8, 1.5, 2.5, 4.0, 6.5, 10.0)


@dataclass(frozen=True)
class PoolingKind(Kind):
    """This record describes a pooling. `target` builds an `Encoder` from a `Recipe`."""

    # An additive pooling is a function of sums over particles. Only those are values of
    # `net.pooling`.
    additive: bool = True
    # A linear pooling is a multiple of a mean, so a Taylor expansion describes its change over a
    # whole time step.
    linear: bool = True
    # This is true of the pooling that spline networks use.
    splines: bool = False
    # An extremal pooling resolves the largest and smallest particles of a cloud. It needs d = 1,
    # double precision and many training clouds.
    extremal: bool = False
    # This is the number of its basis functions, where that is not the width of phi's last layer.
    basis: int | None = None


POOLINGS = {
    "mean": PoolingKind("meanfield_cli.solvers.dbdp.networks.poolings:MeanEncoder", splines=True),
    "sum": PoolingKind("meanfield_cli.solvers.dbdp.networks.poolings:SumEncoder"),
    "softmax": PoolingKind(
        "meanfield_cli.solvers.dbdp.networks.poolings:SoftmaxEncoder",
        linear=False,
        extremal=True,
        basis=2 * len(SOFTMAX_RATES),
    ),
    "max": PoolingKind(
        "meanfield_cli.solvers.dbdp.networks.poolings:MaxEncoder", additive=False, linear=False
    ),
}
# `net.pooling=auto` stands for this pooling in most problems.
USUAL = "mean"
# `net.pooling=auto` stands for this one where a single particle decides the terminal condition G.
FOR_EXTREMES = "softmax"
