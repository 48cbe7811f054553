"""From a command's words to checked jobs. Nothing is written, and PyTorch is not imported."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from meanfield_cli.cli.config.catalogue import GROUPS, NO_PROBLEM, user_configs
from meanfield_cli.cli.config.composer import Composer
from meanfield_cli.cli.config.hydra_keys import FOLDER_KEYS, hydra_words, idle_keys
from meanfield_cli.cli.config.job import Job, make_job
from meanfield_cli.cli.config.overrides import MAX_JOBS, Override, parse_override
from meanfield_cli.cli.config.preset import Preset
from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError
from meanfield_cli.io.sources.origin import Origin


@dataclass
class Plan:
    """`places` are the jobs' folders within a sweep's."""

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
    preset = preset or Preset()
    with user_configs(config_dirs) as user:
        choices = {group: user.choices(group) for group in GROUPS}
        typed = {o.key: o for o in (parse_override(word, choices) for word in words)}
        for key in typed.keys() & {"problem.N", "problem.N_T"}:
            raise InputError(f"write {key.removeprefix('problem.')}= without 'problem.'")
        base = preset.under({key: o.values for key, o in typed.items()})
        given = {key: _as_override(key, value) for key, value in base.items()} | typed
        composer = Composer(user, hydra_words(given, user))
        hydra = composer.groups({k: o.values[0] for k, o in given.items() if not o.is_hydra}).hydra
        multirun = multirun or getattr(hydra.mode, "name", None) == "MULTIRUN"
        params = [
            parse_override(f"{k}={v}", choices) for k, v in (hydra.sweeper.params or {}).items()
        ]
        spoken = {o.key: o for o in (*params, *typed.values()) if not o.is_hydra}
        overrides = {k: o for k, o in given.items() if not (o.is_hydra or k in spoken)} | spoken
        _require_consistent_mode(multirun, overrides, typed, hydra)
        count = math.prod(len(o.values) for o in overrides.values())
        require(count <= MAX_JOBS, f"this sweep has {count:,} jobs, over the limit of {MAX_JOBS:,}")
        search = [str(folder.resolve()) for folder in (*config_dirs, Path.cwd())]
        search += [str(Path(folder, "problem")) for folder in search[:-1]]
        run = preset.run if base.get("problem") == NO_PROBLEM else None
        origin = run.origin() if run else Origin(tuple(search))
        samples = run.samples() if run and "problem.initial" not in typed else None
        swept = [key for key, o in overrides.items() if len(o.values) > 1]
        on_cluster = "Slurm" in hydra.launcher._target_
        wanted = {key: str(given[key].values[0]) for key in FOLDER_KEYS if key in given}
        (own, other), subdir = FOLDER_KEYS[:2][:: -1 if multirun else 1], FOLDER_KEYS[2]
        jobs, places = [], []
        for number, values in enumerate(itertools.product(*(o.values for o in overrides.values()))):
            chosen = dict(zip(overrides, values, strict=True))
            composer.job = [_as_word(o, chosen[key]) for key, o in spoken.items()], number
            jobs.append(make_job(composer, chosen, swept, origin, on_cluster, samples))
            if not number:
                folder = composer.folder(chosen, own, wanted.get(own, wanted.get(other)))
            if multirun:
                places.append(composer.folder(chosen, subdir, wanted.get(subdir)))
            if run:
                _as_a_repeat(jobs[-1], run.record(), list(spoken))
        require(
            multirun or jobs[0].config["start"] == jobs[0].start,
            "start=neighbour only serves sweeps: add -m, or name a run folder",
        )
        _require_own_places(places)
        notes = idle_keys(user, dict(hydra.runtime.choices))
        return Plan(jobs, multirun, Path(folder), search, hydra.launcher, places, notes)


def _as_override(key: str, value: object) -> Override:
    text = value if isinstance(value, str) and key.startswith("hydra/") else json.dumps(value)
    return Override(key, (value,), f"{'' if key.startswith('hydra/') else '++'}{key}={text}")


def _as_word(override: Override, value: object) -> str:
    """As it was typed, or as one job of a sweep would have it."""
    text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
    return f"{override.key}={text}" if override.swept else override.word


def _as_a_repeat(job: Job, record: dict[str, Any], spoken: list[str]) -> None:
    """It keeps the first run's name for its problem, and knows which keys a person chose."""
    job.choices["problem"] = record["choices"].get("problem", type(job.problem).__name__)
    job.typed = list(dict.fromkeys([*record.get("typed", []), *spoken]))
    job.defaults += [key for key in record.get("defaults", []) if key not in spoken]


def _require_own_places(places: list[str]) -> None:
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
    multirun: bool, overrides: dict[str, Override], typed: dict[str, Override], hydra: DictConfig
) -> None:
    if multirun:
        return
    for key, override in overrides.items():
        origin = (
            f"'{override.word}' lists several values"
            if key in typed
            else f"this experiment sweeps {key}"
        )
        require(not override.swept, f"{origin}: add -m to run a sweep")
    launcher = hydra.runtime.choices["hydra/launcher"]
    require(launcher == "basic", f"hydra/launcher={launcher} only serves sweeps: add -m")
