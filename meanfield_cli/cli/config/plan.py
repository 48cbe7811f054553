"""This module expands the arguments of a command into a plan, which is a list of checked jobs.

Planning writes no run folder and normally does not import PyTorch, so that a mistake in any job of
a sweep is reported at once.
"""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from meanfield_cli.cli.config.catalogue import EMPTY, GROUPS, user_configs
from meanfield_cli.cli.config.composer import Composer
from meanfield_cli.cli.config.hydra_keys import FOLDER_KEYS, hydra_words, ignored_key_warnings
from meanfield_cli.cli.config.job import Job, make_job
from meanfield_cli.cli.config.overrides import MAX_JOBS, Override, parse_override
from meanfield_cli.cli.config.preset import Preset
from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.io.sources.origin import Origin

# These keys can name a class or a function of the user's own.
OWN_CODE_KEYS = ("net._target_", "net.pooling", "train.loss")


@dataclass
class Plan:
    """A plan holds the jobs of one command, and says where and how they will run.

    `folder` is the folder of the run, or of the sweep if `sweep` is true. `places` are the jobs'
    subfolders in a sweep. `search` lists the folders in which a user's Python model is looked for,
    and `launcher` is the config of Hydra's launcher.
    """

    jobs: list[Job]
    sweep: bool
    folder: Path
    search: list[str]
    launcher: DictConfig
    places: list[str]
    warnings: list[str]


def make_plan(
    words: Sequence[str],
    multirun: bool = False,
    config_dirs: Sequence[Path] = (),
    preset: Preset | None = None,
) -> Plan:
    """Return the plan for the key=value arguments `words`, or raise `InputError`.

    There is one job for each combination of the swept values. `multirun` is the flag -m, and
    `config_dirs` hold the user's YAML files. The arguments override an experiment's
    `hydra.sweeper.params`, which in turn override the values of `preset`.
    """
    preset = preset or Preset()
    with user_configs(config_dirs) as user:
        choices = {group: user.choices(group) for group in GROUPS}
        from_command = {o.key: o for o in (parse_override(word, choices) for word in words)}
        for key in from_command.keys() & {"problem.N", "problem.N_T"}:
            raise InputError(f"write {key.removeprefix('problem.')}= without 'problem.'")
        base = preset.under({key: o.values for key, o in from_command.items()})
        given = {key: _as_override(key, value) for key, value in base.items()} | from_command
        composer = Composer(user, hydra_words(given, user))
        hydra = composer.groups({k: o.values[0] for k, o in given.items() if not o.is_hydra}).hydra
        multirun = multirun or getattr(hydra.mode, "name", None) == "MULTIRUN"
        params = [
            parse_override(f"{k}={v}", choices) for k, v in (hydra.sweeper.params or {}).items()
        ]
        explicit = {o.key: o for o in (*params, *from_command.values()) if not o.is_hydra}
        overrides = {k: o for k, o in given.items() if not (o.is_hydra or k in explicit)} | explicit
        _require_consistent_mode(multirun, overrides, from_command, hydra)
        count = math.prod(len(o.values) for o in overrides.values())
        require(count <= MAX_JOBS, f"this sweep has {count:,} jobs, over the limit of {MAX_JOBS:,}")
        search = [str(folder.resolve()) for folder in (*config_dirs, Path.cwd())]
        search += [str(Path(each, group)) for group in ("problem", "net") for each in search[:-1]]
        run = preset.run if base.get("problem") == EMPTY else None
        # A repeated run keeps its own copy of its network too, unless the command names another.
        keeps_code = preset.run and any(own in base for own in OWN_CODE_KEYS)
        keeps_code = keeps_code and not from_command.keys() & {"net", *OWN_CODE_KEYS}
        here = Origin(tuple(search))
        stored = preset.run.origin() if preset.run and (run or keeps_code) else here
        origins = stored if run else here, stored if keeps_code else here
        samples = run.samples() if run and "problem.initial" not in from_command else None
        swept = [key for key, o in overrides.items() if len(o.values) > 1]
        on_cluster = "Slurm" in hydra.launcher._target_
        folder_values = {key: str(given[key].values[0]) for key in FOLDER_KEYS if key in given}
        run_dir, sweep_dir, subdir = FOLDER_KEYS
        # A sweep accepts hydra.run.dir if hydra.sweep.dir is not set, and a run does the reverse.
        own, other = (sweep_dir, run_dir) if multirun else (run_dir, sweep_dir)
        jobs, places = [], []
        for number, values in enumerate(itertools.product(*(o.values for o in overrides.values()))):
            chosen = dict(zip(overrides, values, strict=True))
            composer.job = [_as_word(o, chosen[key]) for key, o in explicit.items()], number
            jobs.append(make_job(composer, chosen, swept, origins, on_cluster, samples))
            if not number:
                folder = composer.folder(
                    chosen, own, folder_values.get(own, folder_values.get(other))
                )
            if multirun:
                places.append(composer.folder(chosen, subdir, folder_values.get(subdir)))
            if run:
                _inherit_from_run(jobs[-1], run.record(), list(explicit))
        require(
            multirun or jobs[0].config["start"] == jobs[0].start,
            "start=neighbour works only in a sweep: add -m, or set start to a run folder",
        )
        _require_separate_folders(places)
        notes = ignored_key_warnings(user, dict(hydra.runtime.choices))
        return Plan(jobs, multirun, Path(folder), search, hydra.launcher, places, notes)


def _as_override(key: str, value: object) -> Override:
    """Return the override that would set `key` to `value` on the command line."""
    text = value if isinstance(value, str) and key.startswith("hydra/") else json.dumps(value)
    return Override(key, (value,), f"{'' if key.startswith('hydra/') else '++'}{key}={text}")


def _as_word(override: Override, value: object) -> str:
    """Return the key=value text of an override for the job in which it takes `value`."""
    text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
    return f"{override.key}={text}" if override.swept else override.word


def _inherit_from_run(job: Job, record: dict[str, Any], explicit: list[str]) -> None:
    """Carry over to `job` what the `record` of the repeated run knows and its config does not.

    That is the name of the problem, the keys that the user set, and the keys that hold class
    defaults. `explicit` lists the keys that the new command sets.
    """
    job.choices["problem"] = record["choices"].get("problem", type(job.problem).__name__)
    if job.choices["net"] == EMPTY:
        job.choices["net"] = record["choices"].get("net", job.settings.net.name)
    job.explicit_keys = list(dict.fromkeys([*record.get("typed", []), *explicit]))
    job.defaults += [key for key in record.get("defaults", []) if key not in explicit]


def _require_separate_folders(places: list[str]) -> None:
    """Raise `InputError` unless each job has a separate folder inside the sweep's folder."""
    paths = {Path(place) for place in places}
    nested = any(paths.intersection(path.parents) for path in paths)
    require(
        len(paths) == len(places) and not nested,
        "hydra.sweep.subdir gives two jobs the same folder: put ${hydra.job.num} in it",
    )
    require(
        all(path.parts and not path.is_absolute() and ".." not in path.parts for path in paths),
        "hydra.sweep.subdir must name a folder inside hydra.sweep.dir",
    )


def _require_consistent_mode(
    multirun: bool,
    overrides: dict[str, Override],
    from_command: dict[str, Override],
    hydra: DictConfig,
) -> None:
    """Raise `InputError` if a command without -m lists several values or chooses a launcher."""
    if multirun:
        return
    for key, override in overrides.items():
        origin = (
            f"'{override.word}' lists several values"
            if key in from_command
            else f"this experiment sweeps {key}"
        )
        require(not override.swept, f"{origin}: add -m to run a sweep")
    launcher = hydra.runtime.choices["hydra/launcher"]
    require(launcher == "basic", f"hydra/launcher={launcher} works only in a sweep: add -m")
