"""This module stores tensors on disk, both for a solved model and for each finished step."""

from pathlib import Path

import torch
from torch import Tensor

from meanfield_cli.core.transfers import to_host
from meanfield_cli.io.files import read_arrays, write_arrays


def write_tensors(path: Path, state: dict[str, Tensor]) -> None:
    """Write named tensors from any device to one safetensors file, atomically."""
    write_arrays(path, {name: tensor.numpy() for name, tensor in to_host(state).items()})


def read_tensors(path: Path, advice: str = "") -> dict[str, Tensor]:
    """Return a file's named tensors on the CPU. `advice` ends the message if it is damaged."""
    return {
        name: torch.from_numpy(array.copy()) for name, array in read_arrays(path, advice).items()
    }


class FileCheckpoints:
    """This implements `Checkpoints` with one file in `folder` for each step of each stage."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, stage: str, index: int) -> Path:
        return self.folder / f"{stage.replace(' ', '')}-{index:05}.safetensors"

    def load(self, stage: str, index: int) -> dict[str, Tensor] | None:
        """Return the saved state of that step of the stage, or None if there is none."""
        path = self._path(stage, index)
        advice = ". Delete it, and resume will compute that step again"
        return read_tensors(path, advice) if path.exists() else None

    def save(self, stage: str, index: int, state: dict[str, Tensor]) -> None:
        write_tensors(self._path(stage, index), state)
