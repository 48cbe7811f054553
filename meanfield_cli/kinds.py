"""One registry each of schemes, trainers, networks and poolings.

An entry says what its kind can do, and other code asks that instead of testing a name. Code is
named by its path and loaded on first use, so that settings are checked without PyTorch.
"""

import pkgutil
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Kind:
    """`target` is `module:name`."""

    target: str

    def load(self) -> Any:
        return pkgutil.resolve_name(self.target)


DBDP_SOLVER = "meanfield_cli.solvers.dbdp.solver:DbdpSolver"


@dataclass(frozen=True)
class SchemeKind:
    """A value of the config group `scheme`, and how it steps through time.

    `solvers` are the paths of its `Solver` classes, which differ in their goals. `step` is the path
    of the `BackwardScheme` that makes the labels of one time step, if the scheme has one.
    """

    step: str | None = None
    solvers: tuple[str, ...] = (DBDP_SOLVER,)
    # It fits networks for one time step after another, and not one network for all times.
    backward: bool = True
    # This is its order of convergence in the time step.
    order: int = 1
    # It evaluates H on a network, so it needs a network for Z, and is stable only on short steps.
    # A scheme that is not explicit follows the control, and can use spline networks.
    explicit: bool = True
    # It has a loss on which `train=paper` can descend, without labels.
    has_loss: bool = False

    @property
    def grading(self) -> float:
        """The default of `scheme.grading`.

        At second order, the steps near T would hold most of the error of an even grid.
        """
        return 1.5 if self.order > 1 else 1.0


DBDP, SEMI_LAGRANGIAN, GRID, GALERKIN = "dbdp", "semi_lagrangian", "grid", "galerkin"
# `scheme=auto` tries these in order.
SCHEMES = {
    DBDP: SchemeKind("meanfield_cli.solvers.dbdp.scheme:Dbdp", has_loss=True),
    "second_order": SchemeKind("meanfield_cli.solvers.dbdp.second_order:SecondOrder", order=2),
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
    """A value of `net.basis`. `target` makes the `Trainer` that fits it under `train=fast`."""


BASES = {
    "layers": BasisKind("meanfield_cli.solvers.dbdp.fast_training:LayerTrainer"),
    "splines": BasisKind("meanfield_cli.solvers.lagrangian.splines.trainer:SplineTrainer"),
}
SPLINE_NETWORK = Kind("meanfield_cli.solvers.lagrangian.splines.network:SplineSet")
# These draw clouds from random laws, under `explore=gaussian` and `explore=mixture`.
RANDOM_LAWS = {
    "gaussian": Kind("meanfield_cli.solvers.dbdp.algorithm3:gaussian_clouds"),
    "mixture": Kind("meanfield_cli.solvers.dbdp.algorithm3:mixture_clouds"),
}


@dataclass(frozen=True)
class TrainerKind(Kind):
    """`target` makes a `Trainer` from a `Task`."""

    # It fits a scheme's labels on one batch, and has the keys of `FastTraining`.
    # Any other descends on a loss with fresh clouds, and has those of `PaperTraining`.
    regression: bool


TRAINERS = {
    "fast": TrainerKind("meanfield_cli.solvers.backward.trainer:fast_trainer", regression=True),
    "paper": TrainerKind(
        "meanfield_cli.solvers.dbdp.paper_training:PaperTrainer", regression=False
    ),
}


@dataclass(frozen=True)
class NetworkKind(Kind):
    """`target` makes a `Network` from a `Recipe`. The sizes are its defaults."""

    # It is psi(pool(phi(x_i))), and so takes clouds of any size.
    symmetric: bool = True
    # The pooling that it always has, if any.
    pooling: str | None = None
    phi: tuple[int, ...] | None = None
    features: int = 4
    psi: tuple[int, ...] = (24,)

    @property
    def separable(self) -> bool:
        """It pools sums over particles, which tables, Gauss-Newton and splines all rest on."""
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

# Rates of the softmax pooling, from nearly a mean to nearly a maximum.
SOFTMAX_RATES = (0.3, 0.8, 1.5, 2.5, 4.0, 6.5, 10.0)


@dataclass(frozen=True)
class PoolingKind(Kind):
    """`target` makes an `Encoder` from a `Recipe`."""

    # It is a function of sums over particles, so `net.pooling` may name it.
    additive: bool = True
    # It is a multiple of a mean, so Taylor's formula describes a whole time step.
    linear: bool = True
    # A spline network pools this way.
    splines: bool = False
    # It resolves a cloud's extremes. That takes d = 1, double precision and many clouds.
    extremal: bool = False
    # The size of its basis, where that is not phi's last layer.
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
# What `auto` means: as a rule, and where one particle decides G.
USUAL, FOR_EXTREMES = "mean", "softmax"
