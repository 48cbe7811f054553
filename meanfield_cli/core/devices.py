"""This module chooses the device, the floating-point type and the number of threads."""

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
    """Return the device of that name, after checking that it exists and supports `dtype`.

    "auto" means a CUDA GPU if one is usable, and otherwise the CPU. It warns if the machine seems
    to have a GPU that stays unused. A named device that is unavailable raises `InputError`.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
        if name == "cuda" and (cause := _why_too_old(torch.device(name))):
            warnings.warn(f"this run is on the CPU: {cause}", UnusedGpu, stacklevel=2)
            return torch.device("cpu")
        if name == "cpu" and (evidence := _evidence_of_a_gpu()):
            message = (
                f"{evidence}, but this run is on the CPU: {_why_no_cuda()}. "
                "Set device=cpu to hide this warning"
            )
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


def device_for_slot(name: str, slot: int) -> str:
    """Return the device name for the parallel job with the number `slot`.

    For "auto" or "cuda", the jobs take the visible GPUs in turn. Any other name is returned as it
    is, and so is every name if there is no GPU.
    """
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return f"cuda:{slot % count}" if name in ("auto", "cuda") and count else name


def _evidence_of_a_gpu() -> str | None:
    """Return a phrase that says why this process should have a GPU, or None if nothing does."""
    if any(os.environ.get(name, "0") != "0" for name in ("SLURM_GPUS_ON_NODE", "SLURM_GPUS")):
        return "a GPU was allotted"
    if "SLURM_JOB_ID" in os.environ:
        return None  # the node's GPUs belong to other jobs
    named = os.environ.get("CUDA_VISIBLE_DEVICES", "") not in ("", "-1")
    return "this machine has a GPU" if named or any(Path("/dev").glob("nvidia[0-9]*")) else None


def _why_too_old(device: torch.device) -> str | None:
    """Return a message if this GPU is older than all that PyTorch was built for, or else None.

    For example, the builds for CUDA 13 have no code for a V100 or a P100, whatever the driver.
    """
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
    """Return the reason why PyTorch finds no CUDA device, as part of a message."""
    if torch.version.cuda is None:
        advice = 'its "Get Started" page says how to install a build with it'
        return f"PyTorch {torch.__version__} was built without CUDA; {advice}"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides every GPU"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        return f"PyTorch, built for CUDA {torch.version.cuda}, says: {' '.join(str(error).split())}"
    return "PyTorch sees no CUDA device"


def require_dtype(device: torch.device, dtype: torch.dtype, advice: str) -> None:
    """Check that the device can allocate a tensor of that dtype.

    An unsupported dtype raises `InputError` with the `advice`. Any other failure raises
    `DeviceError`.
    """
    try:
        torch.zeros(1, device=device, dtype=dtype)
    except (TypeError, RuntimeError) as error:
        name = str(dtype).removeprefix("torch.")
        if name not in str(error) and "dtype" not in str(error):
            raise DeviceError(f"device={device} fails: {' '.join(str(error).split())}") from error
        raise InputError(f"device={device} does not support {name}. {advice}") from error


def placement(device: str, dtype: str, double: bool = True) -> tuple[torch.device, torch.dtype]:
    """Return the checked device and dtype that these two settings name.

    With `double`, the device must also support float64. Fits and error checks need it, whatever the
    precision of the networks.
    """
    precision: torch.dtype = getattr(torch, dtype)
    place = resolve_device(device, precision)
    if double:
        require_dtype(place, torch.float64, "Fits and error checks need it, so use device=cpu")
    return place, precision


def _gpu_is_initialised() -> bool:
    """Return whether this process has already initialised a GPU."""
    return torch.cuda.is_initialized() or torch.xpu.is_initialized()


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Run PyTorch on `count` threads within this context. None keeps the present number.

    Neither a thread pool nor an initialised GPU survives a fork, so forks are forbidden within the
    context if there is either. Backward passes stay on the calling thread. PyTorch would otherwise
    hand each one to a thread of the GPU's, which takes longer than most of them do.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        alone = torch.get_num_threads() == 1 and not _gpu_is_initialised()
        with forks_allowed(may_fork() and alone), torch.autograd.set_multithreading_enabled(False):
            yield
    finally:
        torch.set_num_threads(before)
