"""The config groups and their choices: ours, and those in the user's folders."""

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
GROUPS = {
    "problem": "the equation",
    "net": "the family of networks",
    "derivative": "how Z, the gradient, is represented",
    "activation": "activation.z= sets the Z network's apart",
    "scheme": "the discretisation in time",
    "train": "how each step is fitted",
    "explore": "the laws to train on",
    "tracking": "where runs are recorded, besides their folders",
    "experiment": "one of the paper's tables; use with -m",
    "variant": "a column of those tables",
}
NO_PROBLEM = "_none"
MAX_YAML_BYTES = 1_000_000


def builtin_folder() -> Path:
    return Path(str(resources.files(PACKAGE)))


@cache
def builtin_choices(group: str) -> Mapping[str, str]:
    """Each choice, with the first comment of its file."""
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
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return [
        path
        for path in files
        if path.suffix.lower() in (".yaml", ".yml")
        and path.is_file()
        and path.stat().st_size <= MAX_YAML_BYTES
    ]


class UserConfigs:
    """Copies of the user's YAML files in the one form Hydra reads: UTF-8, named .yaml."""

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
        self.sources.setdefault((group, path.stem), []).append(path)
        copy = self.staging / group / f"{path.stem}.yaml"
        copy.parent.mkdir(parents=True, exist_ok=True)
        text = read_yaml_text(path)
        # These can only mean the whole config, whether or not they say so.
        whole = group in ("experiment", "variant") or re.search(rf"(?m)^{group}:\s", text)
        if whole and not re.search(r"(?m)^#\s*@package", text):
            text = f"# @package _global_\n{text}"
        copy.write_text(text, encoding="utf-8")

    def choices(self, group: str) -> list[str]:
        return [*builtin_choices(group), *(name for kind, name in self.sources if kind == group)]

    def require_usable(self, group: str, name: str) -> None:
        """Refuse a choice that names several files, or a file that cannot be read as it is."""
        paths = self.sources.get((group, name), [])
        for path in paths:
            require_unicode(path)
        if len(paths) > 1:
            raise InputError(f"{group}={name} is both {paths[0]} and {paths[1]}: remove one")
        builtin = builtin_folder() / group / f"{name}.yaml"
        if paths and builtin.exists() and read_bytes(builtin) != read_bytes(paths[0]):
            raise InputError(f"{paths[0]} has the name of the built-in {group}={name}: rename it")

    def originals_in(self, message: str) -> str:
        for (group, name), paths in self.sources.items():
            message = message.replace(str(self.staging / group / f"{name}.yaml"), str(paths[0]))
        return message


@contextmanager
def user_configs(folders: Sequence[Path]) -> Iterator[UserConfigs]:
    with tempfile.TemporaryDirectory(prefix="mfsolve-") as staging:
        yield UserConfigs(folders, Path(staging))
