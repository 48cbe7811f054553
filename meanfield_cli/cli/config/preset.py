"""This module reads a preset, which is a complete config that a command starts from.

It comes either from a stored run (`mfsolve rerun`) or from a file (`--config-name`).
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from meanfield_cli.cli.config.catalogue import EMPTY, GROUPS, read_yaml_text, require_unicode
from meanfield_cli.cli.config.hydra_keys import FOLDER_KEYS
from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.io.blueprint import FREE_KEYS, Config, flattened
from meanfield_cli.io.run_folder import RunFolder


@dataclass
class Preset:
    """A preset holds values that the arguments of a command may override.

    `values` maps groups and dotted keys to their values. If they come from a stored run, `run` is
    its folder and `explicit_keys` lists the keys that the user set for it.
    """

    values: dict[str, Any] = field(default_factory=dict)
    run: RunFolder | None = None
    explicit_keys: list[str] = field(default_factory=list)

    @classmethod
    def of_run(cls, run: RunFolder) -> "Preset":
        """Return the preset that repeats a stored run, from its own copy of any starting run."""
        start = str(run.start.resolve()) if run.start.exists() else None
        values = {
            key: value.replace("${", "\\${") if isinstance(value, str) else value
            for key, value in _as_keys(run.config() | {"start": start}).items()
        }
        return cls(values, run, run.record().get("typed", []))

    @classmethod
    def of_file(cls, folder: Path, name: str) -> "Preset":
        """Return the preset in the YAML file `name` of `folder`. The suffix may be omitted.

        The config.yaml of a run folder is read as that run.
        """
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
            raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
        groups = {}
        for entry in content.pop("defaults", None) or []:
            require(
                isinstance(entry, dict) or str(entry).lstrip("/") in ("_self_", "config"),
                f"{path}: the defaults list may only hold choices such as 'net: deepset', but it "
                f"has '{entry}'",
            )
            for group, choice in entry.items() if isinstance(entry, dict) else ():
                groups[group.split()[-1].lstrip("/")] = choice
        return cls(_as_keys(content) | groups)

    def under(self, overridden: dict[str, Any]) -> dict[str, Any]:
        """Return the preset's values that still apply, given the command's overrides.

        `overridden` maps each overridden key to its tuple of values. If the command makes another
        choice in a group, all of the preset's keys in that group are dropped.
        """
        changed_groups = {
            g for g in GROUPS if g in overridden and overridden[g] != (self.values.get(g),)
        }
        dropped_keys = set()
        if self.run is not None and overridden.keys() & {"accuracy", "train", "scheme"}:
            # Whatever the user left to the solver in that run is chosen again for the new settings.
            changed_groups |= {"scheme"} - {key.partition(".")[0] for key in self.explicit_keys}
            dropped_keys = {
                f"{s}.{k}"
                for s, keys in FREE_KEYS.items()
                for k, v in keys.items()
                if self.values.get(f"{s}.{k}") == v and f"{s}._target_" not in self.values
            }
            dropped_keys = (dropped_keys | ({"N_T"} if "accuracy" in overridden else set())) - set(
                self.explicit_keys
            )
        if self.run is not None and overridden.keys() - {"name", "plots", "tracking", *FOLDER_KEYS}:
            # The run's initial guess is kept only if the same solve is repeated.
            dropped_keys.add("start")
        return {
            key: value
            for key, value in self.values.items()
            if key.partition(".")[0] not in changed_groups and key not in dropped_keys
        }


def _as_keys(config: Config) -> dict[str, Any]:
    """Flatten a config into the keys that would set it on the command line.

    The `name` of a section becomes the choice in its group, so net.name becomes net. A problem or a
    network with a `_target_` is complete, so it selects the empty file of its group.
    """
    flat, values = flattened(config), {}
    complete = {group: EMPTY for group in ("problem", "net") if f"{group}._target_" in flat}
    for key, value in flat.items():
        group, _, inner = key.partition(".")
        is_choice = group in GROUPS and inner == "name" and group not in ("problem", *complete)
        values[group if is_choice else key] = value
    return values | complete
