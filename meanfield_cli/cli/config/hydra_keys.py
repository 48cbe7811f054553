"""The keys of Hydra's own node that act here, and the values that configs may refer to."""

from collections.abc import Sequence
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from meanfield_cli.cli.config.catalogue import UserConfigs
from meanfield_cli.cli.config.overrides import Override
from meanfield_cli.core.values import require, unknown
from meanfield_cli.io.blueprint import flattened

LAUNCHERS = ("basic", "joblib", "slurm", "submitit_local", "submitit_slurm")
FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir")
ACTIVE = (
    *FOLDER_KEYS,
    *("hydra.mode", "hydra/launcher", "hydra.launcher.", "hydra.sweeper.params"),
    *("hydra.job.name", "hydra.job.config.override_dirname."),
)
LISTED = ", ".join(key + "*" if key.endswith(".") else key for key in ACTIVE)


def hydra_words(typed: dict[str, Override], user: UserConfigs) -> list[str]:
    """What Hydra itself must compose."""
    words = []
    for key, override in typed.items():
        if not override.is_hydra or key in FOLDER_KEYS:
            continue
        require(not override.swept, f"'{override.word}': Hydra's own settings cannot be swept")
        require(key.startswith(ACTIVE), f"{key} has no effect here. Hydra keys that do: {LISTED}")
        launchers = list(dict.fromkeys([*LAUNCHERS, *user.choices("hydra/launcher")]))
        if key == "hydra/launcher" and override.values[0] not in launchers:
            raise unknown(key, override.values[0], launchers)
        words.append(override.word.lstrip("+") if key == "hydra/launcher" else override.word)
    return words


def idle_keys(user: UserConfigs, choices: dict[str, Any]) -> list[str]:
    """A warning for each Hydra key, in a chosen file of the user's, that does nothing here."""
    warnings = []
    for (group, name), paths in user.sources.items():
        if choices.get(group) != name or group.startswith("hydra"):
            continue
        content = yaml.safe_load((user.staging / group / f"{name}.yaml").read_text("utf-8")) or {}
        keys = list(flattened({"hydra": content["hydra"]})) if "hydra" in content else []
        for entry in content.get("defaults") or []:
            keys += [key.split()[-1].lstrip("/") for key in entry if isinstance(entry, dict)]
        warnings += [
            f"{paths[0]}: {key} has no effect here. Hydra keys that do: {LISTED}"
            for key in keys
            if key.startswith("hydra") and not key.startswith(ACTIVE)
        ]
    return warnings


def describe_job(hydra: DictConfig, words: Sequence[str], number: int) -> None:
    """Fill in what Hydra knows once a job runs, and let `${hydra:...}` read it."""
    rule = hydra.job.config.override_dirname
    kept = sorted(word for word in words if word.partition("=")[0] not in rule.exclude_keys)
    OmegaConf.set_readonly(hydra, False)
    name = rule.item_sep.join(word.replace("=", rule.kv_sep, 1) for word in kept)
    hydra.job.override_dirname = name.replace("${", "\\${")
    hydra.job.num, hydra.job.id = number, str(number)
    OmegaConf.register_new_resolver(
        "hydra", lambda key: OmegaConf.select(hydra, key, throw_on_missing=True), replace=True
    )
