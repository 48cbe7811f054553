"""This module checks the user's own network or loss, and chooses the optimizer of `train=fast`."""

import warnings
from dataclasses import replace

from meanfield_cli.core.devices import placement
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import require
from meanfield_cli.errors import SlowOptimizer
from meanfield_cli.model.base import Problem
from meanfield_cli.settings import FastTraining, Settings
from meanfield_cli.solvers.backward.networks.build import build_pair
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.dbdp.networks.module_checks import check_loss, check_module
from meanfield_cli.solvers.dbdp.regression.sketch import weight_jacobian

# The generic Gauss-Newton method fits at most this many weights. Its Jacobian has about a thousand
# rows of that length.
MOST_WEIGHTS = 30_000


def check_own_code(problem: Problem, settings: Settings) -> None:
    """Raise `InputError` if the user's own network, pooling or loss cannot be trained."""
    if settings.own_loss:
        check_loss(settings.own_loss)
    if settings.net.kind.own:
        direct, curved = settings.derivative == "direct", problem.fully_nonlinear
        sizes, fast = (problem.N, problem.d), settings.train.kind.regression
        check_module(settings, *sizes, field=False, curved=curved and not direct, regression=fast)
        if direct:
            check_module(settings, *sizes, field=True, curved=curved)


def with_optimizer(problem: Problem, settings: Settings) -> Settings:
    """Return the settings with the optimizer chosen, if the network is not the built-in DeepSet.

    That is the generic Gauss-Newton method if it can fit the network, and otherwise L-BFGS.
    """
    train = settings.train
    if not isinstance(train, FastTraining) or train.optimizer == "lbfgs":
        return settings
    if settings.net.kind.separable and train.optimizer != "generic":
        return settings
    obstacle = _obstacle(problem, settings)
    require(
        not obstacle or train.optimizer != "generic",
        f"train.optimizer=generic cannot fit this network, which {obstacle}: use "
        "train.optimizer=lbfgs",
    )
    if obstacle and settings.net.kind.own:
        warnings.warn(
            f"Gauss-Newton cannot fit this network, which {obstacle}. L-BFGS is used, which is "
            "far less accurate",
            SlowOptimizer,
            stacklevel=2,
        )
    return replace(settings, train=replace(train, optimizer="lbfgs" if obstacle else "generic"))


def _obstacle(problem: Problem, settings: Settings) -> str:
    """Return why the generic method cannot fit the network, or "" if it can."""
    rng = Rng("optimizer", *placement(settings.device, "float64"))
    x = rng.normal(1, problem.N, problem.d)
    pair = build_pair(settings, Frame(x, problem.d), problem.N, rng)
    for network in filter(None, pair):
        if network.unknowns > MOST_WEIGHTS:
            return f"has {network.unknowns:,} weights, over the limit of {MOST_WEIGHTS:,}"
        try:
            weight_jacobian(network, x, network(x))
        except RuntimeError as error:
            return f"torch.func.vmap cannot run ({str(error).split('. ')[0].strip()})"
    return ""
