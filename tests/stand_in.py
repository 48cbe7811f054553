"""A stand-in for a GPU. Tensors say that they are on `cuda:0`, and are computed on the CPU.

Those that a real machine would keep on the host are marked. Mixing the two kinds where CUDA would
refuse it is recorded as a fault, and each call at which the host would wait for the device is
counted. Both hold in backward passes too.
"""

import contextlib
import sys
from collections import Counter
from functools import cache
from unittest import mock

import torch
import torch._dynamo  # An optimizer would import it later, and it must see the real PyTorch.
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_map_only

from meanfield_cli.core import transfers
from meanfield_cli.solvers.dbdp.networks.table import interpolation

GPU, DISABLE_MODES = torch.device("cuda:0"), torch._C.DisableTorchFunction
READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__"}
# Their results have a size, or may raise an error, that depends on the data.
WAITS = READS | {"nonzero", "argwhere", "unique", "masked_select", "bincount", "equal", "allclose"}
WAITS |= {f"linalg_{name}" for name in ("eigh", "eigvalsh", "svd", "svdvals", "cholesky")}
WAITS |= {f"linalg_{name}" for name in ("solve", "pinv", "inv", "lstsq")}
FROM_DATA = {"tensor", "as_tensor", "new_tensor"}
INDEXING = {"__getitem__", "__setitem__"}
# These take a host tensor with no dimensions as a number, beside tensors on the device.
TAKE_NUMBERS = {"add", "sub", "mul", "div", "truediv", "floordiv", "pow", "mod", "remainder"}
TAKE_NUMBERS |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "maximum", "minimum"}
TAKE_NUMBERS |= {"where", "fill", "masked_fill"}
# These read only the shape or the type of their other tensor.
SHAPES_ONLY = {"expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type"}
ANSWERS = {"device": GPU, "is_cuda": True, "is_cpu": False}


def on_host(tensor):
    """Return whether the tensor is marked as one that a real machine would keep on the host."""
    return "on_host" in tensor.__dict__


def marked(tensor, host):
    """Mark the tensor as being on the host or on the device, and return it."""
    if host:
        tensor.on_host = True
    else:
        tensor.__dict__.pop("on_host", None)
    return tensor


def tensors_in(values):
    """Return all the tensors among the values, including those in nested lists and tuples."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += tensors_in(value)
    return found


def caller():
    """Return the innermost line of the package that is running."""
    frame = sys._getframe()
    while frame and "meanfield_cli/" not in frame.f_code.co_filename:
        frame = frame.f_back
    place = frame and frame.f_code.co_filename.rpartition("meanfield_cli/")[2]
    return f"{place}:{frame.f_lineno}" if frame else ""


@cache
def operation(name):
    """Return the operation behind a method's name, and whether it changes its first argument."""
    bare = name.strip("_")
    if name.startswith("__") and bare[0] in "ri" and bare[1:] in TAKE_NUMBERS:
        return bare[1:], bare[0] == "i"
    return bare, name.endswith("_") and not name.endswith("__")


class StandIn(TorchFunctionMode):
    """A mode that lists in `faults` what CUDA refuses, and counts waits by line in `places`."""

    def __init__(self):
        super().__init__()
        self.faults, self.places, self.may_wait = [], Counter(), True

    @property
    def waits(self):
        return self.places.total()

    def set_sync_debug_mode(self, mode):
        self.may_wait = mode != "error"

    def _wait(self):
        if not self.may_wait:
            raise RuntimeError("called a synchronizing CUDA operation")
        self.places[caller()] += 1

    def _fault(self, text):
        self.faults.append(f"{caller()}: {text}")

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name == "__get__" and not on_host(args[0]):
            asked = getattr(function.__self__, "__name__", "")
            return ANSWERS[asked] if asked in ANSWERS else function(*args)
        if name == "__set__" and getattr(function.__self__, "__name__", "") == "data":
            # This is how `Module.to` moves a parameter.
            marked(args[0], on_host(args[1]))
            return function(*args)
        if name == "__deepcopy__":
            return marked(function(*args), on_host(args[0]))
        if name in ("to", "cpu"):
            return self._moved(args[0], ["cpu"] if name == "cpu" else [*args[1:], *kwargs.values()])
        if name in INDEXING:
            self._check_indexing(*args)
            result = function(*args)
            return result if result is None else marked(result, on_host(args[0]))
        given = tensors_in((*args, *kwargs.values()))
        there = [tensor for tensor in given if not on_host(tensor)]
        host = not there
        if kwargs.get("device") is not None:
            host, kwargs = torch.device(kwargs["device"]).type == "cpu", kwargs | {"device": "cpu"}
        elif name in SHAPES_ONLY or name == "new_tensor":
            host = on_host(given[0])
        elif there and len(there) < len(given):
            self._check_mixture(name, given)
        if there and name in ("numpy", "__array__"):
            self._fault("NumPy reads the device")
        generator = kwargs.get("generator")
        if generator is not None and generator.on_host != host:
            self._fault(f"{name} has a generator of the other device")
        if name in FROM_DATA:
            return self._made(function, args, kwargs, args[name == "new_tensor"], host)
        if there and name in WAITS:
            self._wait()
        if there and name in ("grad", "backward"):
            with self._in_backward_passes():
                return function(*args, **kwargs)
        result = function(*args, **kwargs)
        for tensor in tensors_in([result]) if host else ():
            tensor.on_host = True
        return result

    def _in_backward_passes(self):
        """PyTorch suspends a mode while it handles a call, so resume it for autograd's engine."""
        run_backward = torch.autograd.graph._engine_run_backward

        def watched(*args, **kwargs):
            with self:
                return run_backward(*args, **kwargs)

        return mock.patch.object(torch.autograd, "_engine_run_backward", watched)

    def _check_mixture(self, name, given):
        kind, in_place = operation(name)
        numbers = not any(on_host(tensor) and tensor.dim() for tensor in given)
        if name == "copy_":
            self._wait()
        elif not (numbers and kind in TAKE_NUMBERS) or (in_place and on_host(given[0])):
            self._fault(f"{name} mixes devices")

    def _check_indexing(self, tensor, index, value=None):
        """A device's tensor takes indices from either side, and the host's only from the host."""
        parts = index if isinstance(index, tuple) else (index,)
        indices = [part for part in parts if isinstance(part, Tensor)]
        arrays = [each for each in indices if each.dim() or each.dtype == torch.bool]
        if on_host(tensor) and not all(map(on_host, arrays)):
            self._fault("an index on the device selects from the host")
        crosses = isinstance(value, Tensor) and on_host(value) != on_host(tensor)
        if crosses and arrays and value.dim():
            self._fault("an assignment by index mixes devices")
        is_read = any(not (each.dim() or on_host(each)) for each in indices)
        is_listed = any(isinstance(part, list | tuple) for part in parts)
        # A mask has to be counted, unless one number is assigned through it.
        is_counted = not isinstance(value, int | float) and any(
            each.dtype == torch.bool for each in arrays
        )
        is_dear = is_listed or is_counted or any(map(on_host, arrays))
        if crosses or is_read or (is_dear and not on_host(tensor)):
            self._wait()

    def _made(self, function, args, kwargs, data, host):
        moves = host != (on_host(data) if isinstance(data, Tensor) else True)
        if moves:
            self._wait()
        result = function(*args, **kwargs)
        return marked(result.clone() if moves and result is data else result, host)

    def _moved(self, tensor, targets):
        host, result = on_host(tensor), tensor
        for target in targets:
            if isinstance(target, Tensor):
                host, result = on_host(target), result.to(target.dtype)
            elif isinstance(target, torch.dtype):
                result = result.to(target)
            elif isinstance(target, str | torch.device):
                host = torch.device(target).type == "cpu"
        if host != on_host(tensor):
            result = result.clone()
            self._wait()
        return marked(result, host)


class Generator(torch.Generator):
    """A CPU random generator that remembers which device it was requested for."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")

    def __init__(self, device="cpu"):
        self.on_host = torch.device(device).type == "cpu"


class Graph(TorchDispatchMode):
    """A CUDA graph, which records PyTorch's operations and repeats them on the same memory."""

    replays = 0

    def __init__(self):
        super().__init__()
        self.calls = []

    def register_generator_state(self, generator):
        pass

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        with DISABLE_MODES():
            result = function(*args, **(kwargs or {}))
            if not function.is_view and torch.Tag.inplace_view not in function.tags:
                # A graph keeps addresses, so it must not follow a tensor whose `data` is replaced.
                args, kept = tree_map_only(Tensor, Tensor.detach, (args, result))
                self.calls.append((function, args, kwargs or {}, tensors_in([kept])))
        return result

    def replay(self):
        Graph.replays += 1
        with torch.no_grad(), DISABLE_MODES(), _disable_current_modes():
            for function, args, kwargs, kept in self.calls:
                for old, new in zip(kept, tensors_in([function(*args, **kwargs)]), strict=True):
                    if old.data_ptr() != new.data_ptr():
                        old.copy_(new)


@contextlib.contextmanager
def no_shared_tensors():
    """Empty the package's caches of tensors, whose marks would be wrong on the other side."""
    caches = (transfers._upload_small, transfers._upload_large, interpolation)
    with contextlib.ExitStack() as stack:
        for each in caches:
            each.cache_clear()
            stack.callback(each.cache_clear)
        yield


@contextlib.contextmanager
def without_other_modes():
    """Suspend the package's own modes, as DisableTorchFunction does, but keep marking tensors."""
    with contextlib.ExitStack() as stack:
        while not isinstance(torch.overrides._get_current_function_mode(), StandIn | None):
            stack.enter_context(torch.overrides._pop_mode_temporarily())
        yield


@contextlib.contextmanager
def stand_in(free=16e9):
    """Pretend that there is a GPU with `free` bytes, yield its `StandIn`, and fail on any fault."""
    from_numpy, new_parameter = torch.from_numpy, nn.Parameter.__new__

    def from_the_host(array):
        return marked(from_numpy(array), host=True)

    def parameter(cls, data=None, requires_grad=True):
        return marked(new_parameter(cls, data, requires_grad), data is None or on_host(data))

    device = StandIn()
    cuda = {"is_available": lambda: True, "device_count": lambda: 1}
    cuda |= {"mem_get_info": lambda device: (free, 16e9), "synchronize": lambda *device: None}
    cuda |= dict.fromkeys(("memory_reserved", "memory_allocated"), lambda device: 0)
    cuda |= {"get_device_name": lambda device: "stand-in", "device": contextlib.nullcontext}
    cuda |= {"CUDAGraph": Graph, "graph": lambda graph, **options: graph}
    cuda |= {"set_sync_debug_mode": device.set_sync_debug_mode}
    with (
        mock.patch.multiple(torch, Generator=Generator, from_numpy=from_the_host),
        mock.patch.multiple(torch.cuda, **cuda),
        mock.patch.object(nn.Parameter, "__new__", staticmethod(parameter)),
        mock.patch.object(torch._C, "DisableTorchFunction", without_other_modes),
        no_shared_tensors(),
        device,
    ):
        yield device
    assert not device.faults, sorted(set(device.faults))
