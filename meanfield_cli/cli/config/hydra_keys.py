"""This module handles the keys under `hydra`, which are Hydra's own settings.

mfsolve uses Hydra to compose configs but runs the jobs itself, so only some of these keys have an
effect. The others are refused on the command line, and cause a warning in a user's YAML file.
"""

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
# A Hydra key has an effect only if it starts with one of these prefixes.
EFFECTIVE_KEYS = (
    *FOLDER_KEYS,
    *("hydra.mode", "hydra/launcher", "hydra.launcher.", "hydra.sweeper.params"),
    *("hydra.job.name", "hydra.job.config.override_dirname."),
)
EFFECTIVE_KEYS_TEXT = ", ".join(key + "*" if key.endswith(".") else key for key in EFFECTIVE_KEYS)


def hydra_words(overrides: dict[str, Override], user: UserConfigs) -> list[str]:
    """Check the overrides of Hydra's own settings, and return those to pass to `compose`.

    The folder keys are left out, because `Composer.folder` resolves them for each job.
    """
    words = []
    for key, override in overrides.items():
        if not override.is_hydra or key in FOLDER_KEYS:
            continue
        require(not override.swept, f"'{override.word}': Hydra's own settings cannot be swept")
        require(
            key.startswith(EFFECTIVE_KEYS),
            f"{key} has no effect in mfsolve, which reads only these Hydra keys: "
            f"{EFFECTIVE_KEYS_TEXT}",
        )
        launchers = list(dict.fromkeys([*LAUNCHERS, *user.choices("hydra/launcher")]))
        if key == "hydra/launcher" and override.values[0] not in launchers:
            raise unknown(key, override.values[0], launchers)
        words.append(override.word.lstrip("+") if key == "hydra/launcher" else override.word)
    return words


def ignored_key_warnings(user: UserConfigs, choices: dict[str, Any]) -> list[str]:
    """Return a warning for each Hydra key without effect in the user's YAML files.

    Only the files in `choices`, which maps each group to its chosen name, are read.
    """
    warnings = []
    for (group, name), paths in user.sources.items():
        if choices.get(group) != name or group.startswith("hydra"):
            continue
        content = yaml.safe_load((user.staging / group / f"{name}.yaml").read_text("utf-8")) or {}
        keys = list(flattened({"hydra": content["hydra"]})) if "hydra" in content else []
        for entry in content.get("defaults") or []:
            keys += [key.split()[-1].lstrip("/") for key in entry if isinstance(entry, dict)]
        warnings += [
            f"{paths[0]}: {key} has no effect in mfsolve, which reads only these Hydra keys: "
            f"{EFFECTIVE_KEYS_TEXT}"
            for key in keys
            if key.startswith("hydra") and not key.startswith(EFFECTIVE_KEYS)
        ]
    return warnings


def describe_job(hydra: DictConfig, words: Sequence[str], number: int) -> None:
    """Fill in `hydra.job` for one job, and register the `${hydra:...}` resolver.

    Hydra would do both when it runs a job. `words` are the job's overrides, from which
    `override_dirname` is built, and `number` is its position in the sweep.
    """
    rule = hydra.job.config.override_dirname
    kept = sorted(word for word in words if word.partition("=")[0] not in rule.exclude_keys)
    OmegaConf.set_readonly(hydra, False)
    name = rule.item_sep.join(word.replace("=", rule.kv_sep, 1) for word in kept)
    hydra.job.override_dirname = name.replace("${", "\\${")
    hydra.job.num, hydra.job.id = number, str(number)
    OmegaConf.register_new_resolver(
        "hydra", lambda key: OmegaConf.select(hydra, key, throw_on_missing=True), replace=True
    )
