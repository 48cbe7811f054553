"""Tensors on disk: one file for each finished step."""

from pathlib import Path

import torch
from torch import Tensor

from meanfield_cli.core.transfers import to_host
from meanfield_cli.io.files import read_arrays, write_arrays


def write_tensors(path: Path, state: dict[str, Tensor]) -> None:
    write_arrays(path, {name: tensor.numpy() for name, tensor in to_host(state).items()})


def read_tensors(path: Path, advice: str = "") -> dict[str, Tensor]:
    return {
        name: torch.from_numpy(array.copy()) for name, array in read_arrays(path, advice).items()
    }


class FileCheckpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, stage: str, index: int) -> Path:
        return self.folder / f"{stage.replace(' ', '')}-{index:05}.safetensors"

    def load(self, stage: str, index: int) -> dict[str, Tensor] | None:
        path = self._path(stage, index)
        advice = ". Delete it, and resume will compute that step again"
        return read_tensors(path, advice) if path.exists() else None

    def save(self, stage: str, index: int, state: dict[str, Tensor]) -> None:
        write_tensors(self._path(stage, index), state)
