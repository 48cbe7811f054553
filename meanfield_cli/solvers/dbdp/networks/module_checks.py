"""This module tests a user's own network before any training, and names what is wrong with it."""

import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from meanfield_cli.core.calculus import derivative, tracked, value_and_gradient
from meanfield_cli.core.installed import is_installed
from meanfield_cli.core.memory import memory_available
from meanfield_cli.core.rng import Rng
from meanfield_cli.core.values import name_of
from meanfield_cli.errors import InputError, MfsolveError, NotSmooth, NotSymmetric
from meanfield_cli.settings import Settings
from meanfield_cli.solvers.backward.networks.build import build_network
from meanfield_cli.solvers.backward.networks.frame import Frame
from meanfield_cli.solvers.dbdp.networks.module import ModuleNetwork

# The second derivatives of a label take about this many times the memory of one graph.
GRAPHS_IN_A_LABEL = 16
# The weights of two networks are kept at each time step, and this many more copies in a fit.
WORKING_COPIES = 30
# Two outputs count as equal if they differ by less than this share of their size.
ROUNDING = 1e-8
# Kinks are looked for among this many particles, divided by the network's cost. They show where a
# difference with that step departs from autograd's second derivative by that share of its size.
PROBED_PARTICLES, KINK_STEP, KINK_MISMATCH = 20_000, 0.02, 0.2


def check_module(
    settings: Settings,
    N: int,
    d: int,
    *,
    field: bool,
    curved: bool = False,
    regression: bool = False,
    timed: bool = False,
) -> None:
    """Raise `InputError` unless the solver can train the settings' own network on such clouds.

    With `field`, its method of that name is tested in place of `forward`. `curved` says that the
    problem needs the network's Hessian, `regression` that it is fitted to labels which it helps to
    make, and `timed` that time is an input too. A network that is not symmetric or not smooth only
    gets a warning, since it is a fair baseline.
    """
    subject = _Subject(settings, N, d, field, timed)
    subject.check_layers()
    subject.check_memory()
    x = subject.rng.normal(next(n for n in (3, 5, 7) if n not in (N, d + timed)), N, d + timed)
    output = subject.check_output(x)
    subject.check_independence(x, output)
    subject.check_derivatives(x, curved)
    subject.check_storage(x, output)
    subject.check_symmetry(x, output)
    if regression and not field:
        subject.check_smoothness()


def check_loss(loss: Callable[[Tensor], Any]) -> None:
    """Raise `InputError` unless `loss` maps residuals [batch] to a number with a gradient."""
    name, residuals = name_of(loss), tracked(Rng("loss").normal(7))
    with torch.enable_grad(), _blamed(f"train.loss: {name}"):
        value = loss(residuals)
        is_number = isinstance(value, Tensor) and value.numel() == 1
        slopes = derivative(value, residuals) if is_number else None
    if slopes is None:
        raise InputError(
            f"train.loss: {name} must map the residuals [batch] to a tensor of one number, but it "
            f"gives {_described(value)}"
        )
    if not (slopes.isfinite().all() and slopes.any()):
        raise InputError(f"train.loss: {name} has no usable gradient in the residuals")


class _Subject:
    """This is one network under test. It is built on the CPU and in double precision."""

    def __init__(self, settings: Settings, N: int, d: int, field: bool, timed: bool) -> None:
        self.settings, self.N, self.d, self.field, self.timed = settings, N, d, field, timed
        self.rng, net = Rng("network check"), settings.net
        own = (
            f"network {net.name}" if net.module else f"DeepSet with the pooling {net.pooling_name}"
        )
        self.name, self.method = f"the {own}", "field" if field else "forward"
        self.network = self.built("first")
        self.layers = self.network.layers

    def built(self, seed: str) -> ModuleNetwork:
        frame, settings = Frame(self.rng.tensor(0.0), self.d), self.settings
        with _blamed(f"building {self.name}"):
            network = build_network(
                settings.net,
                frame,
                self.N,
                settings.gradient_activation,
                self.rng.child(seed),
                field=self.field,
                timed=self.timed,
            )
        assert isinstance(network, ModuleNetwork)
        return network

    def fault(self, reason: str) -> InputError:
        return InputError(f"{self.name} {reason}")

    def __call__(self, x: Tensor, other: ModuleNetwork | None = None) -> Any:
        """Return the output of the tested method, of the subject's network or of an `other`."""
        with _blamed(f"{self.name}, given clouds {list(x.shape)},"):
            return (other or self.network).raw(x)

    def check_layers(self) -> None:
        """Refuse dropout, batch normalisation, and a network that lacks weights or its `field`."""
        for place, part in self.layers.named_modules():
            where = f"{type(part).__name__} '{place}'"
            if isinstance(part, nn.modules.batchnorm._BatchNorm):
                raise self.fault(
                    f"has batch normalisation in {where}, which makes a cloud's value depend on "
                    "the other clouds of its batch: remove it, or use nn.LayerNorm"
                )
            is_dropout = isinstance(part, nn.modules.dropout._DropoutNd) and part.p > 0
            if is_dropout or (isinstance(part, nn.MultiheadAttention) and part.dropout > 0):
                raise self.fault(
                    f"has dropout in {where}, which makes its values and derivatives random: "
                    "remove it, or set dropout=0"
                )
        if not self.network.unknowns:
            raise self.fault(
                "has no weights to train. Layers that are kept in a list need an nn.ModuleList"
            )
        if self.field and not callable(getattr(self.layers, "field", None)):
            raise self.fault(
                "has no method field(x), from [batch, N, d] to [batch, N, d], which "
                "derivative=direct needs: add one, or use derivative=ad"
            )

    def check_memory(self) -> None:
        """Refuse a network whose weights, or whose graph for one cloud, the memory cannot hold."""
        needed = 8 * self.network.unknowns * (2 * self.settings.N_T + WORKING_COPIES)
        # The meta device allocates nothing. A network that reads its data cannot run there.
        with suppress(Exception):
            needed += GRAPHS_IN_A_LABEL * self.built("size").to("meta").graph_bytes()
        if needed > (available := memory_available()):
            raise self.fault(
                f"needs about {needed / 1e9:.1f} GB of memory at N = {self.N}, and this machine "
                f"has {available / 1e9:.1f} GB: lower N, or make the network smaller"
            )

    def check_output(self, x: Tensor) -> Tensor:
        """Return the output at x, after checking its shape and that it is finite and repeatable."""
        given = x.clone()
        output, wanted = self(given), list(x.shape) if self.field else [len(x), 1]
        if not isinstance(output, Tensor) or list(output.shape) != wanted:
            shapes = "[batch, N, d]" if self.field else "[batch, outputs]"
            raise self.fault(
                f"must map [batch, N, d] to {shapes} in {self.method}, so {list(x.shape)} to "
                f"{wanted}, but it gives {_described(output)}"
            )
        if not given.equal(x):
            raise self.fault("changes its input in place: write x = x + y, and not x += y")
        if not output.isfinite().all():
            raise self.fault(
                "gives values that are not finite. Its inputs are standardised, so they take both "
                "signs"
            )
        if _differ(self(x), output):
            raise self.fault("gives another result at each call: remove its dropout or its noise")
        return output

    def check_independence(self, x: Tensor, output: Tensor) -> None:
        """Refuse a network whose result for one cloud depends on the rest of the batch."""
        alone = self(x[:1])
        if getattr(alone, "shape", None) != output[:1].shape:
            raise self.fault(
                f"gives {_described(alone)} for a batch of one cloud, and not "
                f"{list(output[:1].shape)}: name the axis in each squeeze()"
            )
        if _differ(alone, output[:1]):
            raise self.fault(
                "mixes the clouds of a batch: reduce over axis 1, as in x.mean(1), and give "
                "batch_first=True to attention layers"
            )

    @torch.enable_grad()
    def check_derivatives(self, x: Tensor, curved: bool) -> None:
        """Refuse a network whose derivatives in the particles are wrong, or cannot be taken."""
        direction, step = self.rng.normal(*x.shape), 1e-7
        point = tracked(x)
        output = self(point)
        with _blamed(f"differentiating {self.name} twice"):
            first = derivative(output, point)
            second = derivative(first * direction, point)
        difference = (self(x + step * direction) - self(x - step * direction)).sum() / (2 * step)
        terms = first * direction
        if not abs(terms.sum() - difference) <= 1e-3 * terms.norm() + 1e-7 * output.abs().sum():
            raise self.fault(
                "has a wrong or non-finite derivative in the particles: remove any detach(), "
                "no_grad() or NumPy call, and any norm or square root of zero"
            )
        if curved and not (first if self.field else second).any():
            raise self.fault(
                "has a second derivative of zero, as with ReLU, and this problem needs the "
                "Hessian: use a smooth activation such as nn.SiLU"
            )

    @torch.enable_grad()
    def check_smoothness(self) -> None:
        """Warn if the gradient jumps, which makes the labels of `train=fast` biased.

        Autograd's second derivative ignores such jumps, and a finite difference does not.
        """
        clouds = max(PROBED_PARTICLES // (self.N * self.network.cost), 1)
        x, direction = self.rng.normal(2, clouds, self.N, self.d)
        point, steps = tracked(x), (KINK_STEP, -KINK_STEP)
        first = derivative(self(point), point)
        second = derivative(first * direction, point, graph=False)
        plus, minus = (value_and_gradient(self, x + step * direction)[1] for step in steps)
        difference = (plus - minus) / (2 * KINK_STEP)
        mismatch = (difference - second).norm() - ROUNDING * first.detach().norm()
        if mismatch > KINK_MISMATCH * difference.norm():
            warnings.warn(
                f"{self.name} has kinks, as with ReLU or a maximum. train=fast differentiates it "
                "twice, and may be tens of percent off: use a smooth activation such as SiLU, or "
                "train=paper",
                NotSmooth,
                stacklevel=2,
            )

    def check_storage(self, x: Tensor, output: Tensor) -> None:
        """Refuse a network that its `state_dict` does not determine, as it could not be saved."""
        other = self.built("second")
        with _blamed(f"loading the weights of {self.name}"):
            other.load_state_dict(self.network.state_dict())
        if _differ(self(x, other), output):
            raise self.fault(
                "has random numbers outside its state_dict, so it could not be trained or saved: "
                "keep layers in an nn.ModuleList, and tensors in nn.Parameter or register_buffer"
            )

    def check_symmetry(self, x: Tensor, output: Tensor) -> None:
        """Warn if the output depends on the order of the particles."""
        rotation = torch.arange(self.N, device=x.device).roll(1)
        for order in (rotation, self.rng.permutation(self.N)):
            if _differ(self(x[:, order]), output[:, order] if self.field else output):
                warnings.warn(
                    f"{self.name} is not symmetric: its result depends on the order of the "
                    "particles. It is trained all the same, and will learn slowly",
                    NotSymmetric,
                    stacklevel=2,
                )
                return


@contextmanager
def _blamed(what: str) -> Iterator[None]:
    """Turn an exception into an `InputError` that names `what` raised it, and the user's line."""
    try:
        yield
    except MfsolveError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [f"({f.filename}, line {f.lineno})" for f in frames if not is_installed(f.filename)]
        text = " ".join([*str(error).split(), *own[-1:]])
        raise InputError(f"{what} raised {type(error).__name__}: {text}") from error


def _differ(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).abs().max() > ROUNDING * second.abs().max())


def _described(result: Any) -> str:
    """Return a tensor's shape, or else the type of the result, for a message."""
    return str(list(result.shape)) if isinstance(result, Tensor) else f"a {type(result).__name__}"
