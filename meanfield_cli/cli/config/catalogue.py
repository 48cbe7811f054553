"""This module lists the config groups and their choices, both built in and in the user's folders.

A group, such as `problem`, is a folder of YAML files, and each file is one choice.
"""

import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import resources
from pathlib import Path

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.io.files import read_bytes, read_text

PACKAGE = "meanfield_cli.conf"
# `mfsolve --help` prints each group with this description.
GROUPS = {
    "problem": "the equation or control problem to solve",
    "net": "the architecture of the networks",
    "derivative": "how Z, the gradient, is represented",
    "activation": "the activation function; activation.z=NAME sets another one for Z",
    "scheme": "the numerical method",
    "train": "how the networks are trained at each time step",
    "explore": "how the clouds for training are sampled",
    "tracking": "where runs are recorded, besides their folders",
    "experiment": "the sweep behind one of the paper's tables; use it with -m",
    "variant": "a network that the paper's tables compare",
}
# This choice of `problem` or `net` is an empty file, for a preset that defines that whole section.
EMPTY = "_none"
# A larger YAML file in a user's folder is taken to be data, and is ignored.
MAX_YAML_BYTES = 1_000_000


def builtin_folder() -> Path:
    return Path(str(resources.files(PACKAGE)))


@cache
def builtin_choices(group: str) -> Mapping[str, str]:
    """Map each built-in choice of a group to its description, the first comment of its file.

    Files whose names begin with an underscore are internal, and are left out.
    """
    choices = {}
    for path in sorted((builtin_folder() / group).glob("[!_]*.yaml")):
        comments = (line for line in path.read_text().splitlines() if "@package" not in line)
        choices[path.stem] = next(comments).removeprefix("# ")
    return choices


def read_yaml_text(path: Path) -> str:
    """Return a YAML file's text, with U+FFFD for each character that is not valid Unicode."""
    return read_text(path, errors="replace")


def require_unicode(path: Path) -> None:
    """Refuse a YAML file whose keys or values were damaged by reading it as Unicode."""
    for number, line in enumerate(read_yaml_text(path).split("\n"), 1):
        require(
            "\ufffd" not in re.sub(r"""("[^"]*"|'[^']*')|(?:^|\s)#.*""", r"\1", line),
            f"{path}, line {number}, has a character that is not UTF-8: save the file as UTF-8",
        )


def _yaml_files(folder: Path) -> list[Path]:
    """Return the YAML files directly in the folder, apart from those too large to be configs."""
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return [
        path
        for path in files
        if path.suffix.lower() in (".yaml", ".yml")
        and path.is_file()
        and path.stat().st_size <= MAX_YAML_BYTES
    ]


class UserConfigs:
    """This class copies the user's YAML files into a temporary folder for Hydra to search.

    Hydra reads only UTF-8 files named GROUP/NAME.yaml, whereas a user's file may have another
    encoding, end in .yml, or lie outside a group's folder. `staging` is the temporary folder, and
    `sources` maps each (group, name) to the original files.
    """

    def __init__(self, folders: Sequence[Path], staging: Path) -> None:
        self.staging = staging
        self.sources: dict[tuple[str, str], list[Path]] = {}
        for folder in folders:
            require(folder.is_dir(), f"--config-dir {folder} is not a folder")
            require(
                not (folder / "run.json").exists(),
                f"{folder} is a run, not a folder of configs. To repeat it: mfsolve rerun {folder}",
            )
            for group in (*GROUPS, "hydra/launcher"):
                for path in _yaml_files(folder / group):
                    self._stage(group, path)
            for path in _yaml_files(folder):
                # A problem's YAML may sit right beside its Python file.
                if "_target_" in read_text(path):
                    self._stage("problem", path)

    def _stage(self, group: str, path: Path) -> None:
        """Copy one file into its group's staging folder, adding a package header if needed."""
        self.sources.setdefault((group, path.stem), []).append(path)
        copy = self.staging / group / f"{path.stem}.yaml"
        copy.parent.mkdir(parents=True, exist_ok=True)
        text = read_yaml_text(path)
        # Such a file sets keys at the top level of the config, even if it lacks the header.
        whole = group in ("experiment", "variant") or re.search(rf"(?m)^{group}:\s", text)
        if whole and not re.search(r"(?m)^#\s*@package", text):
            text = f"# @package _global_\n{text}"
        copy.write_text(text, encoding="utf-8")

    def choices(self, group: str) -> list[str]:
        """Return the names of the built-in and the user's choices in a group."""
        return [*builtin_choices(group), *(name for kind, name in self.sources if kind == group)]

    def require_usable(self, group: str, name: str) -> None:
        """Refuse a choice that names several files, or a file that cannot be read as it is."""
        paths = self.sources.get((group, name), [])
        for path in paths:
            require_unicode(path)
        if len(paths) > 1:
            raise InputError(
                f"{group}={name} is defined by both {paths[0]} and {paths[1]}: remove or rename one"
            )
        builtin = builtin_folder() / group / f"{name}.yaml"
        if paths and builtin.exists() and read_bytes(builtin) != read_bytes(paths[0]):
            raise InputError(f"{paths[0]} has the name of the built-in {group}={name}: rename it")

    def originals_in(self, message: str) -> str:
        """Replace the paths of staged copies in an error message by those of the user's files."""
        for (group, name), paths in self.sources.items():
            message = message.replace(str(self.staging / group / f"{name}.yaml"), str(paths[0]))
        return message


@contextmanager
def user_configs(folders: Sequence[Path]) -> Iterator[UserConfigs]:
    """Stage the YAML files in `folders` for the duration of the context."""
    with tempfile.TemporaryDirectory(prefix="mfsolve-") as staging:
        yield UserConfigs(folders, Path(staging))
