"""One job of a command: its config, built and checked."""

import hashlib
import json
import math
import re
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from meanfield_cli.cli.config.catalogue import GROUPS, builtin_choices
from meanfield_cli.cli.config.composer import Composer
from meanfield_cli.cli.config.overrides import decoded
from meanfield_cli.core.memory import check_memory, memory_available
from meanfield_cli.core.values import one_of, require
from meanfield_cli.errors import InputError, StorageError
from meanfield_cli.io.blueprint import (
    FREE_KEYS,
    NEIGHBOUR,
    SECTIONS,
    Config,
    as_yaml,
    build_problem,
    build_settings,
    flattened,
    problem_class,
)
from meanfield_cli.io.files import digest
from meanfield_cli.io.migrations import LATER_KEYS
from meanfield_cli.io.run_folder import FINISHED, RunFolder, source_digest
from meanfield_cli.io.sources.local import Sources
from meanfield_cli.io.sources.origin import Origin
from meanfield_cli.io.sources.project import Project
from meanfield_cli.io.sources.stamps import MODIFIED
from meanfield_cli.model.base import Problem
from meanfield_cli.model.coordinates import free_lines
from meanfield_cli.model.declaration import is_ours, plain_defaults
from meanfield_cli.model.samples import samples_of
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import Check, Net, Settings
from meanfield_cli.solvers.registry import check_compatible, memory_needed, scheme_for, solver_of

# These do not change what is being measured, so runs that differ in them are repeats.
INCIDENTAL_KEYS = ("seed", "device", "threads", "plots", "start", "name", "tags", "tracking")
# Left out of fingerprints, so that runs stored without these keys still count as repeats.
UNSPOKEN = [
    *LATER_KEYS.items(),
    ("net.basis", "auto"),
    ("scheme.nodes", None),
    ("check.steps", Check.steps),
    ("check.steps", None),
    ("problem.exercise_dates", None),
]
INFINITY = re.compile(r"(?i)[-+]?\.?inf(inity)?")
OUR_TAGS = ("status", "cause", "folder", "fingerprint", "sweep", "device", "mlflow.parentRunId")


@dataclass
class Job:
    config: Config
    problem: Problem | FitFunction
    settings: Settings
    choices: dict[str, str]
    varied: dict[str, Any]
    # The keys that the command chose.
    typed: list[str]
    # The keys that hold the defaults of a user's class. Its code already stands for them.
    defaults: list[str]

    @property
    def samples(self) -> Any:
        initial = getattr(self.problem, "initial", None)
        return None if isinstance(initial, str) else initial

    @property
    def is_users(self) -> bool:
        return not is_ours(type(self.problem))

    @property
    def start(self) -> str | None:
        """The run to start from, if that is known already."""
        return None if self.config["start"] == NEIGHBOUR else self.config["start"]

    @cached_property
    def _modules(self) -> Sources:
        project = Project.of(type(self.problem))
        return project.sources() if project else Sources()

    @property
    def sources(self) -> Sources:
        """The model's files, with the data that its methods have read so far."""
        project = Project.of(type(self.problem))
        return project.with_data(self._modules) if project else self._modules

    @property
    def name(self) -> str:
        if self.config["name"] is not None:
            return " ".join([self.config["name"], *(f"{k}={v}" for k, v in self.varied.items())])
        shown = self.varied or {
            "problem": self.choices["problem"],
            "N": self.problem.N,
            "seed": self.settings.seed,
        }
        return " ".join(f"{key}={value}" for key, value in shown.items())

    @property
    def fingerprint(self) -> str:
        """Equal for two jobs exactly when they differ in nothing but incidental keys."""
        kept = {
            key: value
            for key, value in flattened(self.config).items()
            if key.partition(".")[0] not in INCIDENTAL_KEYS
            and (key, value) not in UNSPOKEN
            and key not in self.defaults
        }
        kept = {key: float(value) if type(value) is int else value for key, value in kept.items()}
        data = b"" if self.samples is None else self.samples.tobytes()
        # A model in one file has that file's digest.
        sources = self.sources
        digests = "".join(digest(content) for _, content in sorted(sources.files.items()))
        uncopied = (s for s in sources.stamps.values() if not (s in digests or MODIFIED in s))
        digests += "".join(sorted(uncopied))
        code = digests or source_digest(self.problem)
        text = json.dumps([kept, code], sort_keys=True, default=str)
        return hashlib.sha256(text.encode() + data).hexdigest()[:16]


@lru_cache(maxsize=8)
def _samples(path: Path, d: int, called: tuple[str, ...], modified: float) -> Any:
    from meanfield_cli.io.clouds.reader import read_samples

    if path.is_file():
        return read_samples(path, d, called)
    from meanfield_cli.solution import load

    return samples_of(load(path), list(called or free_lines(d)))


def _free_untyped(config: Config, chosen: dict[str, Any], problem: Problem) -> None:
    """Put null for the counts that nobody chose. A problem's own N_T yields to `accuracy`, and to
    exercise dates.
    """
    if (config["accuracy"] is not None or problem.has_stopping) and "N_T" not in chosen:
        config["N_T"] = None
    for section, defaults in FREE_KEYS.items():
        for key, default in defaults.items():
            if f"{section}.{key}" not in chosen and config[section].get(key) == default:
                config[section][key] = None


def _free_features(config: Config, chosen: dict[str, Any]) -> None:
    """In many dimensions the solver picks their number, even where it refines nothing."""
    settings = build_settings(config)
    usual = settings.net.features == Net.features and "net.features" not in chosen
    if usual and solver_of(settings).chooses_features(settings):
        config["net"]["features"] = None


def _with_infinities(value: Any) -> Any:
    """Read `inf` as the command line does. To YAML it is text, and only `.inf` is a number."""
    if isinstance(value, list):
        return [_with_infinities(item) for item in value]
    if isinstance(value, dict):
        return {key: _with_infinities(item) for key, item in value.items()}
    is_infinite = isinstance(value, str) and INFINITY.fullmatch(value)
    return float(value.replace(".", "")) if is_infinite else value


def _resolved(composer: Composer, chosen: dict[str, Any], origin: Origin) -> Config:
    """Return the job's config, with numbers for `inf` and for what environment variables give."""
    config = composer.resolve(chosen)
    texts = ["name", "start", "device", "problem._target_", "problem.initial"]
    for field in fields(problem_class(config, origin)):
        if isinstance(field.default, str) or field.type in (str, "str", "str | None", str | None):
            texts.append(f"problem.{field.name}")
    for section in ("", *SECTIONS):
        holder = config[section] if section else config
        for inner, value in holder.items() if isinstance(holder, dict) else ():
            key = f"{section}.{inner}".lstrip(".")
            if key not in (*texts, *SECTIONS, "tags"):
                is_interpolated = isinstance(value, str) and key in composer.interpolated
                holder[inner] = _with_infinities(decoded(value) if is_interpolated else value)
    config["name"] = None if config["name"] is None else str(config["name"])
    config["tags"] = _tags(config["tags"])
    one_of("tracking", config["tracking"], list(builtin_choices("tracking")))
    return config


def _tags(given: Any) -> dict[str, str]:
    require(isinstance(given, dict), f"tags are set one by one, as tags.group=a, not as {given!r}")
    tags = {str(key): str(value) for key, value in flattened(given).items()}
    for key in tags:
        require(
            re.fullmatch(r"\w[\w .-]{0,200}", key) is not None, f"MLflow cannot name a tag '{key}'"
        )
        require(key not in OUR_TAGS, f"tags.{key} is set by mfsolve: choose another name")
    return tags


def _start(given: Any, problem: Problem | FitFunction) -> str | None:
    if given is None:
        return None
    require(isinstance(problem, Problem), "a fitting test takes no start")
    if given in (NEIGHBOUR, "neighbor"):
        return NEIGHBOUR
    try:
        folder = RunFolder.existing(Path(str(given)).expanduser().resolve())
        require(folder.result()["status"] in FINISHED, f"start: {given} has not finished")
    except StorageError as error:
        raise InputError(f"start: {error}") from error
    return str(folder.path)


def make_job(
    composer: Composer,
    chosen: dict[str, Any],
    swept: list[str],
    origin: Origin,
    on_cluster: bool,
    samples: Any = None,
) -> Job:
    """`samples` stand in for the file that `problem.initial` names."""
    varied, typed = {key: chosen[key] for key in swept}, list(chosen)
    try:
        config = _resolved(composer, chosen, origin)
        problem = build_problem(config, origin)
        if composer.groups(chosen).hydra.runtime.choices["scheme"] == "auto":
            chosen = chosen | {"scheme": scheme_for(problem, build_settings(config))}
            config = _resolved(composer, chosen, origin)
            problem = build_problem(config, origin)
        if solver_of(build_settings(config)).chooses_steps:
            config["N_T"] = config["N_T"] if "N_T" in chosen else None
        elif isinstance(problem, Problem) and build_settings(config).adapts:
            _free_untyped(config, chosen, problem)
        elif isinstance(problem, Problem) and problem.d >= Net.features:
            _free_features(config, chosen)
        settings = build_settings(config)
        initial = config["problem"].get("initial")
        if initial not in (None, "stationary"):
            if samples is None:
                path = Path(str(initial)).expanduser().resolve()
                is_known = path.is_file() or (path / "run.json").exists()
                require(is_known, f"problem.initial: {initial} is not a file, or a run folder")
                samples = _samples(
                    path, problem.d, getattr(problem, "own_names", ()), path.stat().st_mtime
                )
            problem = build_problem(config, origin, samples)
        check_compatible(problem, settings)
        config["start"] = _start(config["start"], problem)
        if not on_cluster:
            check_memory(memory_needed(problem, settings), memory_available())
    except InputError as error:
        name = " ".join(f"{key}={value}" for key, value in varied.items())
        raise InputError(f"{error} (in the job {name})" if name else str(error)) from error
    config |= {"N": problem.N, "N_T": config["N_T"] and settings.N_T, "seed": settings.seed}
    picked = composer.groups(chosen).hydra.runtime.choices
    choices = {group: str(picked[group]) for group in GROUPS if picked[group] is not None}
    varied = {
        key: config[key] if key in ("N", "N_T", "seed") else value for key, value in varied.items()
    }
    # JSON has no infinity.
    varied = {k: "inf" if _with_infinities(v) == math.inf else v for k, v in varied.items()}
    unset = {} if is_ours(type(problem)) else plain_defaults(type(problem))
    unset = {name: as_yaml(value) for name, value in unset.items() if name not in config["problem"]}
    config["problem"] |= unset
    return Job(config, problem, settings, choices, varied, typed, [f"problem.{n}" for n in unset])
