"""This module builds and checks one job, which is a single solve or fitting test of a command.

Throughout, `chosen` maps the groups and keys that were set for the job to their values. A size that
is null in the resulting config is left for the solver to choose.
"""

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
from meanfield_cli.io.own_code import has_own_network, own_targets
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

# These keys do not change what is measured, so runs that differ only in them count as repeats.
INCIDENTAL_KEYS = ("seed", "device", "threads", "plots", "start", "name", "tags", "tracking")
# These pairs of a key and its default are left out of fingerprints, so that runs stored before the
# key existed still count as repeats.
UNHASHED_DEFAULTS = [
    *LATER_KEYS.items(),
    ("net.basis", "auto"),
    ("scheme.nodes", None),
    ("scheme.equilibrium", 1),
    ("check.steps", Check.steps),
    ("check.steps", None),
    ("problem.exercise_dates", None),
    ("train.loss", None),
]
INFINITY = re.compile(r"(?i)[-+]?\.?inf(inity)?")
# mfsolve sets these MLflow tags itself, so a user may not.
RESERVED_TAGS = (
    "status",
    "cause",
    "folder",
    "fingerprint",
    "sweep",
    "device",
    "mlflow.parentRunId",
)


@dataclass
class Job:
    """A job holds a resolved config, with the problem and the settings built from it.

    `choices` maps each config group to the chosen name, and `varied` maps each swept key to its
    value in this job.
    """

    config: Config
    problem: Problem | FitFunction
    settings: Settings
    choices: dict[str, str]
    varied: dict[str, Any]
    # These keys were set by the command, an experiment's sweep or a preset.
    explicit_keys: list[str]
    # These keys hold the defaults of a user's class. The fingerprint omits them, because it already
    # covers the code of that class.
    defaults: list[str]
    # The user's model, network, pooling and loss were imported into these private packages.
    projects: list[Project]

    @property
    def samples(self) -> Any:
        """Return the samples of the initial law that `problem.initial` supplied, or None."""
        initial = getattr(self.problem, "initial", None)
        return None if isinstance(initial, str) else initial

    @property
    def is_users(self) -> bool:
        """Return whether the job runs code that must be checked, such as a user's own model."""
        return not is_ours(type(self.problem)) or bool(self.settings.own_code)

    @property
    def start(self) -> str | None:
        """Return the folder of the run to start from. With start=neighbour it is not known yet, and
        None is returned.
        """
        return None if self.config["start"] == NEIGHBOUR else self.config["start"]

    @cached_property
    def _modules(self) -> list[Sources]:
        return [project.sources() for project in self.projects]

    @property
    def sources(self) -> Sources:
        """Return the user's source files, and the data files that they have read so far."""
        found = Sources()
        for project, modules in zip(self.projects, self._modules, strict=True):
            more = project.with_data(modules)
            for place, content in more.files.items():
                require(
                    found.files.get(place, content) == content,
                    f"the model and the network come from two different files called {place}: "
                    "rename one of them",
                )
            found = found.joined(more)
        return found

    @property
    def name(self) -> str:
        """Return the name under which the job appears in MLflow and in progress messages."""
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
        """Return a hash of the job's config, model files and initial samples.

        Two jobs have the same fingerprint exactly when they differ only in `INCIDENTAL_KEYS`.
        """
        kept = {
            key: value
            for key, value in flattened(self.config).items()
            if key.partition(".")[0] not in INCIDENTAL_KEYS
            and (key, value) not in UNHASHED_DEFAULTS
            and key not in self.defaults
        }
        kept = {key: float(value) if type(value) is int else value for key, value in kept.items()}
        data = b"" if self.samples is None else self.samples.tobytes()
        # For a model in a single file, this is just the digest of that file.
        sources = self.sources
        digests = "".join(digest(content) for _, content in sorted(sources.files.items()))
        uncopied = (s for s in sources.stamps.values() if not (s in digests or MODIFIED in s))
        digests += "".join(sorted(uncopied))
        code = digests or source_digest(self.problem)
        text = json.dumps([kept, code], sort_keys=True, default=str)
        return hashlib.sha256(text.encode() + data).hexdigest()[:16]


@lru_cache(maxsize=8)
def _samples(path: Path, d: int, coordinate_names: tuple[str, ...], modified: float) -> Any:
    """Read samples of an initial law from a CSV file or from a finished run.

    `coordinate_names` is empty unless the problem names its d coordinates. The modification time
    `modified` is only part of the cache's key, so that a changed file is read again.
    """
    from meanfield_cli.io.clouds.reader import read_samples

    if path.is_file():
        return read_samples(path, d, coordinate_names)
    from meanfield_cli.solution import load

    return samples_of(load(path), list(coordinate_names or free_lines(d)))


def _leave_sizes_to_solver(config: Config, chosen: dict[str, Any], problem: Problem) -> None:
    """Set to null the sizes that have their defaults and that the user did not set.

    The solver may then adapt them. The problem's default N_T is dropped too if `accuracy` is set or
    the problem has optimal stopping, where the exercise dates shape the time grid.
    """
    if (config["accuracy"] is not None or problem.has_stopping) and "N_T" not in chosen:
        config["N_T"] = None
    for section, defaults in FREE_KEYS.items():
        if section == "net" and has_own_network(config):
            continue
        for key, default in defaults.items():
            if f"{section}.{key}" not in chosen and config[section].get(key) == default:
                config[section][key] = None


def _leave_features_to_solver(config: Config, chosen: dict[str, Any], code_origin: Origin) -> None:
    """Set net.features to null if it has its default and the solver can choose it.

    In high dimension the solver chooses the number of features even if it adapts no other size.
    """
    settings = build_settings(config, code_origin)
    usual = settings.net.features == Net.features and "net.features" not in chosen
    if usual and solver_of(settings).chooses_features(settings):
        config["net"]["features"] = None


def _with_infinities(value: Any) -> Any:
    """Replace strings such as "inf" by floats, at any depth of `value`.

    The command line reads `inf` as a number, whereas YAML reads only `.inf` as one.
    """
    if isinstance(value, list):
        return [_with_infinities(item) for item in value]
    if isinstance(value, dict):
        return {key: _with_infinities(item) for key, item in value.items()}
    is_infinite = isinstance(value, str) and INFINITY.fullmatch(value)
    return float(value.replace(".", "")) if is_infinite else value


def _resolved(composer: Composer, chosen: dict[str, Any], origin: Origin) -> Config:
    """Return the job's config, with `inf` and interpolated numbers converted from strings.

    An environment variable, for example, always gives a string. Keys that expect text are not
    converted.
    """
    config = composer.resolve(chosen)
    text_keys = ["name", "start", "device", "problem._target_", "problem.initial"]
    for field in fields(problem_class(config, origin)):
        if isinstance(field.default, str) or field.type in (str, "str", "str | None", str | None):
            text_keys.append(f"problem.{field.name}")
    for section in ("", *SECTIONS):
        holder = config[section] if section else config
        for inner, value in holder.items() if isinstance(holder, dict) else ():
            key = f"{section}.{inner}".lstrip(".")
            if key not in (*text_keys, *SECTIONS, "tags"):
                is_interpolated = isinstance(value, str) and key in composer.interpolated
                holder[inner] = _with_infinities(decoded(value) if is_interpolated else value)
    config["name"] = None if config["name"] is None else str(config["name"])
    config["tags"] = _tags(config["tags"])
    one_of("tracking", config["tracking"], list(builtin_choices("tracking")))
    return config


def _tags(given: Any) -> dict[str, str]:
    """Check the user's MLflow tags, and return them as a flat dictionary of strings."""
    require(isinstance(given, dict), f"tags are set one by one, as tags.group=a, not as {given!r}")
    tags = {str(key): str(value) for key, value in flattened(given).items()}
    for key in tags:
        require(
            re.fullmatch(r"\w[\w .-]{0,200}", key) is not None,
            f"'{key}' is not a valid name for an MLflow tag: use letters, digits, spaces, '_', "
            "'.' and '-', and begin with a letter or digit",
        )
        require(key not in RESERVED_TAGS, f"tags.{key} is set by mfsolve: choose another name")
    return tags


def _start(given: Any, problem: Problem | FitFunction) -> str | None:
    """Check the key `start`, and return None, "neighbour" or a finished run's absolute path."""
    if given is None:
        return None
    require(
        isinstance(problem, Problem), "a fitting test cannot start from another run: remove start="
    )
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
    origins: tuple[Origin, Origin],
    on_cluster: bool,
    samples: Any = None,
) -> Job:
    """Build the job for the values `chosen`, and make every check that needs no solve.

    scheme=auto is replaced by the scheme that it selects. `swept` lists the keys that vary in the
    sweep, and the two `origins` say where to import a user's model and a user's network from. The
    memory check is skipped if the job will run `on_cluster`, since that is another machine. If
    `samples` are given, they replace the file that `problem.initial` names.
    """
    varied = {key: chosen[key] for key in swept}
    explicit_keys, (origin, code_origin) = list(chosen), origins
    try:
        config = _resolved(composer, chosen, origin)
        problem = build_problem(config, origin)
        if composer.groups(chosen).hydra.runtime.choices["scheme"] == "auto":
            chosen = chosen | {"scheme": scheme_for(problem, build_settings(config, code_origin))}
            config = _resolved(composer, chosen, origin)
            problem = build_problem(config, origin)
        if solver_of(build_settings(config, code_origin)).chooses_steps:
            config["N_T"] = config["N_T"] if "N_T" in chosen else None
        elif isinstance(problem, Problem) and build_settings(config, code_origin).adapts:
            _leave_sizes_to_solver(config, chosen, problem)
        elif isinstance(problem, Problem) and problem.d >= Net.features:
            _leave_features_to_solver(config, chosen, code_origin)
        settings = build_settings(config, code_origin)
        initial = config["problem"].get("initial")
        if initial not in (None, "stationary"):
            if samples is None:
                path = Path(str(initial)).expanduser().resolve()
                is_known = path.is_file() or (path / "run.json").exists()
                require(is_known, f"problem.initial: {initial} is not a file or a run folder")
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
    # Record the defaults of a user's class too, so that the stored config is complete.
    unset = {} if is_ours(type(problem)) else plain_defaults(type(problem))
    unset = {name: as_yaml(value) for name, value in unset.items() if name not in config["problem"]}
    config["problem"] |= unset
    defaults = [f"problem.{name}" for name in unset]
    found = [Project.of(type(problem)), *map(code_origin.project_of, own_targets(config))]
    projects = list(dict.fromkeys(filter(None, found)))
    return Job(config, problem, settings, choices, varied, explicit_keys, defaults, projects)
