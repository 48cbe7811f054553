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


@dataclass(frozen=True)
class SchemeKind(Kind):
    """`target` is a `BackwardScheme` class, or for a method of another kind its model's class."""

    # It fits one time step after another. A global method trains one network for all times.
    backward: bool = True
    order: int = 1
    # It evaluates H on a network: it wants a Z network, and is stable only on a fine grid.
    # Any other follows the control, can use spline networks, and refines its own fit.
    explicit: bool = True
    # A trainer that minimises a loss of its own, with no labels, can serve it.
    has_loss: bool = False
    needs_control: bool = False
    fully_nonlinear: bool = True
    # It differentiates the gradient's network, where the problem has a Hessian.
    reads_hessian: bool = True
    # It solves the limit on a mesh, and has no networks.
    on_grid: bool = False
    # It takes clouds with walls, circles, regimes, common coordinates or no end.
    confined: bool = False

    @property
    def crosses_ridges(self) -> bool:
        """Whether its steps carry a cheaper region's value across a ridge, once clouds go there."""
        return not (self.explicit or self.confined)

    @property
    def grading(self) -> float:
        """At second order, the steps near T would hold most of the error of an even grid."""
        return 1.5 if self.order > 1 else 1.0


SCHEMES = {
    "dbdp": SchemeKind("meanfield_cli.schemes.dbdp:Dbdp", has_loss=True),
    "second_order": SchemeKind("meanfield_cli.schemes.second_order:SecondOrder", order=2),
    "semi_lagrangian": SchemeKind(
        "meanfield_cli.schemes.semi_lagrangian:SemiLagrangian", order=2, explicit=False
    ),
    "global_policy": SchemeKind(
        "meanfield_cli.methods.baselines.global_policy:Feedback",
        backward=False,
        has_loss=True,
        needs_control=True,
        reads_hessian=False,
    ),
    "deep_bsde": SchemeKind(
        "meanfield_cli.methods.baselines.deep_bsde:TimeDependent",
        backward=False,
        has_loss=True,
        fully_nonlinear=False,
    ),
    "grid": SchemeKind(
        "meanfield_cli.grid.solution:GridSolution",
        backward=False,
        needs_control=True,
        reads_hessian=False,
        on_grid=True,
    ),
    "galerkin": SchemeKind(
        "meanfield_cli.galerkin.solution:GalerkinSolution",
        order=2,
        explicit=False,
        needs_control=True,
        reads_hessian=False,
        confined=True,
    ),
}
# The paper's scheme, and the one that is stable at any step and audits all the others.
PRINTED, STABLE = "dbdp", "semi_lagrangian"
GRID, GALERKIN = "grid", "galerkin"


@dataclass(frozen=True)
class TrainerKind(Kind):
    """`target` makes a `Trainer` from a `Task`."""

    # It fits a scheme's labels on one batch, and has the keys of `FastTraining`.
    # Any other descends on a loss with fresh clouds, and has those of `PaperTraining`.
    regression: bool


TRAINERS = {
    "fast": TrainerKind("meanfield_cli.engine.fast:fast_trainer", regression=True),
    "paper": TrainerKind("meanfield_cli.engine.paper:PaperTrainer", regression=False),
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
    "deepset": NetworkKind("meanfield_cli.approx.layers.deepset:build"),
    "pointnet": NetworkKind(
        "meanfield_cli.approx.layers.deepset:build",
        pooling="max",
        phi=(32,),
        features=16,
        psi=(32,),
    ),
    "feedforward": NetworkKind("meanfield_cli.approx.layers.feedforward:build", symmetric=False),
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
    "mean": PoolingKind("meanfield_cli.approx.layers.poolings:MeanEncoder", splines=True),
    "sum": PoolingKind("meanfield_cli.approx.layers.poolings:SumEncoder"),
    "softmax": PoolingKind(
        "meanfield_cli.approx.layers.poolings:SoftmaxEncoder",
        linear=False,
        extremal=True,
        basis=2 * len(SOFTMAX_RATES),
    ),
    "max": PoolingKind(
        "meanfield_cli.approx.layers.poolings:MaxEncoder", additive=False, linear=False
    ),
}
# What `auto` means: as a rule, and where one particle decides G.
USUAL, FOR_EXTREMES = "mean", "softmax"
