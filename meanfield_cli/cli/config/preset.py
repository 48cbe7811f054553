"""A whole config as the base of a command: a finished run's, or `--config-name`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from meanfield_cli.cli.config.catalogue import GROUPS, NO_PROBLEM, read_yaml_text, require_unicode
from meanfield_cli.cli.config.hydra_keys import FOLDER_KEYS
from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.io.blueprint import FREE_KEYS, Config, flattened
from meanfield_cli.io.run_folder import RunFolder


@dataclass
class Preset:
    """`values` lie under what is typed. `typed` are those that the `run`'s own command chose."""

    values: dict[str, Any] = field(default_factory=dict)
    run: RunFolder | None = None
    typed: list[str] = field(default_factory=list)

    @classmethod
    def of_run(cls, run: RunFolder) -> "Preset":
        start = str(run.start.resolve()) if run.start.exists() else None
        values = {
            key: value.replace("${", "\\${") if isinstance(value, str) else value
            for key, value in _as_keys(run.config() | {"start": start}).items()
        }
        return cls(values, run, run.record().get("typed", []))

    @classmethod
    def of_file(cls, folder: Path, name: str) -> "Preset":
        paths = [folder / f"{name}{suffix}" for suffix in ("", ".yaml", ".yml")]
        path = next((path for path in paths if path.is_file()), None)
        if path is None:
            raise InputError(f"--config-name {name}: there is no {paths[1]}")
        if path.name == "config.yaml" and (path.parent / "run.json").exists():
            return cls.of_run(RunFolder.existing(path.parent))
        require_unicode(path)
        text = read_yaml_text(path)
        try:
            is_mapping = isinstance(yaml.safe_load(text) or {}, dict)
            require(is_mapping, f"{path} must hold keys and values")
            # OmegaConf reads 1e-3 as a number, as it does in every other config. PyYAML does not.
            content: Any = OmegaConf.to_container(OmegaConf.create(text))
        except (yaml.YAMLError, OmegaConfBaseException) as error:
            raise InputError(f"{path} is not YAML: {' '.join(str(error).split())}") from error
        groups = {}
        for entry in content.pop("defaults", None) or []:
            require(
                isinstance(entry, dict) or str(entry).lstrip("/") in ("_self_", "config"),
                f"{path}: its defaults list may only choose from groups, and has '{entry}'",
            )
            for group, choice in entry.items() if isinstance(entry, dict) else ():
                groups[group.split()[-1].lstrip("/")] = choice
        return cls(_as_keys(content) | groups)

    def under(self, typed: dict[str, Any]) -> dict[str, Any]:
        """The values that still apply. A group that is chosen anew brings its own keys."""
        anew = {g for g in GROUPS if g in typed and typed[g] != (self.values.get(g),)}
        loose = set()
        if self.run is not None and typed.keys() & {"accuracy", "train", "scheme"}:
            # What the run's command left to the solver, the new settings decide again.
            anew |= {"scheme"} - {key.partition(".")[0] for key in self.typed}
            loose = {
                f"{s}.{k}"
                for s, keys in FREE_KEYS.items()
                for k, v in keys.items()
                if self.values.get(f"{s}.{k}") == v
            }
            loose = (loose | ({"N_T"} if "accuracy" in typed else set())) - set(self.typed)
        if self.run is not None and typed.keys() - {"name", "plots", "tracking", *FOLDER_KEYS}:
            loose.add("start")  # it serves only a repeat of the same solve
        return {
            key: value
            for key, value in self.values.items()
            if key.partition(".")[0] not in anew and key not in loose
        }


def _as_keys(config: Config) -> dict[str, Any]:
    """A section's `name` chooses its group, and a problem with a `_target_` needs no other."""
    values = {}
    for key, value in flattened(config).items():
        group, _, inner = key.partition(".")
        values[group if group in GROUPS and inner == "name" and group != "problem" else key] = value
    return values | ({"problem": NO_PROBLEM} if "problem._target_" in values else {})
