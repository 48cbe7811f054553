"""Choice of device, floating-point type and threads."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from meanfield_cli.core.forks import forks_allowed, may_fork
from meanfield_cli.errors import DeviceError, InputError, UnusedGpu


def resolve_device(name: str, dtype: torch.dtype) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
        if name == "cuda" and (cause := _why_too_old(torch.device(name))):
            warnings.warn(f"this run is on the CPU: {cause}", UnusedGpu, stacklevel=2)
            return torch.device("cpu")
        if name == "cpu" and (sign := _sign_of_a_gpu()):
            message = f"{sign}, but this run is on the CPU: {_why_no_cuda()}. device=cpu hides this"
            warnings.warn(message, UnusedGpu, stacklevel=2)
    device = torch.device(name)
    if device.type != "cpu":
        backend = getattr(torch, device.type)
        count = backend.device_count() if backend.is_available() else 0
        if (device.index or 0) >= count:
            cause = f"PyTorch sees {count} {device.type} devices"
            cause = _why_no_cuda() if device.type == "cuda" and not count else cause
            raise InputError(
                f"device={name} is not available: {cause}. Use device=cpu or device=auto"
            )
    if device.type == "cuda" and (cause := _why_too_old(device)):
        raise InputError(f"device={name} cannot be used: {cause}")
    require_dtype(device, dtype, "Use device=cpu")
    return device


def shared_out(name: str, seat: int) -> str:
    """The GPU for that one of several jobs, unless one was named."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return f"cuda:{seat % count}" if name in ("auto", "cuda") and count else name


def _sign_of_a_gpu() -> str | None:
    if any(os.environ.get(name, "0") != "0" for name in ("SLURM_GPUS_ON_NODE", "SLURM_GPUS")):
        return "a GPU was allotted"
    if "SLURM_JOB_ID" in os.environ:
        return None  # the node's GPUs belong to other jobs
    named = os.environ.get("CUDA_VISIBLE_DEVICES", "") not in ("", "-1")
    return "this machine has a GPU" if named or any(Path("/dev").glob("nvidia[0-9]*")) else None


def _why_too_old(device: torch.device) -> str | None:
    """PyTorch's builds for CUDA 13 have no code for a V100 or a P100, whatever the driver."""
    built = [
        int(number) for name in torch.cuda.get_arch_list() for number in re.findall(r"\d+", name)
    ]
    major, minor = torch.cuda.get_device_capability(device) if built else (0, 0)
    if 10 * major + minor >= min(built, default=0):
        return None
    return (
        f"PyTorch {torch.__version__} has no code for the {torch.cuda.get_device_name(device)}. "
        "Install PyTorch's build for CUDA 12.6 (cu126), or use device=cpu"
    )


def _why_no_cuda() -> str:
    if torch.version.cuda is None:
        cure = 'its "Get Started" page says how to install a build with it'
        return f"PyTorch {torch.__version__} was built without CUDA; {cure}"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides every GPU"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        return f"PyTorch, built for CUDA {torch.version.cuda}, says: {' '.join(str(error).split())}"
    return "PyTorch sees no CUDA device"


def require_dtype(device: torch.device, dtype: torch.dtype, advice: str) -> None:
    try:
        torch.zeros(1, device=device, dtype=dtype)
    except (TypeError, RuntimeError) as error:
        name = str(dtype).removeprefix("torch.")
        if name not in str(error) and "dtype" not in str(error):
            raise DeviceError(f"device={device} fails: {' '.join(str(error).split())}") from error
        raise InputError(f"device={device} does not support {name}. {advice}") from error


def placement(device: str, dtype: str, double: bool = True) -> tuple[torch.device, torch.dtype]:
    """Fits and checks need `double` precision, whatever the networks hold."""
    precision: torch.dtype = getattr(torch, dtype)
    place = resolve_device(device, precision)
    if double:
        require_dtype(place, torch.float64, "Fits and checks are solved in it: use device=cpu")
    return place, precision


def _has_gpu() -> bool:
    return torch.cuda.is_initialized() or torch.xpu.is_initialized()


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Neither a pool of threads nor a GPU survives a fork, so either rules forks out."""
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        alone = torch.get_num_threads() == 1 and not _has_gpu()
        with forks_allowed(may_fork() and alone):
            yield
    finally:
        torch.set_num_threads(before)
