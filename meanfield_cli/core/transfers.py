"""This module reduces the number of copies between the host and an accelerator.

Each copy makes one of the two wait for the other, which is slow even for a single number.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any

from meanfield_cli.core.lazy import torch

if TYPE_CHECKING:
    from torch import Tensor

    from meanfield_cli.core.rng import Rng

# Only a few arrays with more entries than this are cached, since each can take megabytes.
LARGE_ARRAY = 10_000


def on_accelerator(like: Tensor | Rng) -> bool:
    """Return whether `like` is on an accelerator, where reading a value makes the host wait.

    It is then often faster to compute a result that may be unneeded than to test whether it is
    needed.
    """
    return like.device.type != "cpu"


def constant(values: Any, like: Tensor | Rng) -> Tensor:
    """Return numbers as a tensor with the device and dtype of `like`, uploading them only once.

    `values` is a number, nested sequences or an array, and is recognised by its contents. The
    result is shared between callers, so it must not be changed in place.
    """
    import numpy as np  # Problems import this module, and must load quickly.

    if isinstance(values, torch.Tensor):
        if values.requires_grad or on_accelerator(values) or not on_accelerator(like):
            return values.to(like.device, like.dtype)
        values = values.numpy()
    array = np.asarray(values, np.float64)
    if array.size > LARGE_ARRAY and not on_accelerator(like):
        return torch.as_tensor(array, device=like.device, dtype=like.dtype)
    upload = _upload_large if array.size > LARGE_ARRAY else _upload_small
    return upload(array.tobytes(), array.shape, like.device, like.dtype)


def indices(values: Any, like: Tensor) -> Tensor:
    """Return integers as a shared tensor on the device of `like`, as `constant` does for reals.

    Indexing by a Python sequence would upload that sequence at every use.
    """
    import numpy as np

    array = np.asarray(values, np.float64)
    return _upload_small(array.tobytes(), array.shape, like.device, torch.long)


def _upload(
    data: bytes, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype
) -> Tensor:
    """Return the float64 numbers in `data` as a tensor. Bytes can be the key of a cache."""
    import numpy as np

    # A later caller may use the cached tensor with autograd, which refuses inference tensors.
    with torch.inference_mode(False):
        return torch.tensor(np.frombuffer(data).reshape(shape), device=device, dtype=dtype)


_upload_small, _upload_large = lru_cache(maxsize=256)(_upload), lru_cache(maxsize=4)(_upload)


def to_host(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors detached and on the CPU, with only one transfer for each dtype."""
    found = {name: tensor.detach() for name, tensor in state.items()}
    for dtype in {tensor.dtype for tensor in found.values() if on_accelerator(tensor)}:
        names = [
            name
            for name, tensor in found.items()
            if on_accelerator(tensor) and tensor.dtype == dtype
        ]
        packed = torch.cat([found[name].flatten() for name in names]).cpu()
        for name, part in zip(names, packed.split([found[n].numel() for n in names]), strict=True):
            found[name] = part.view(found[name].shape)
    return found
