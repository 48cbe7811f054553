"""This module builds a problem and its settings from a config, and a config from settings.

A config is a plain nested dictionary, as in a run's config.yaml, with all of Hydra's defaults and
overrides resolved. Its section `problem` names a class under `_target_`, and gives its parameters.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, cast

from meanfield_cli.core.values import Default, flag, name_of, require, set_by_user, unknown
from meanfield_cli.errors import InputError, MfsolveError
from meanfield_cli.io.files import FORMAT_VERSION
from meanfield_cli.io.migrations import LAST_FORMAT_WITH_FREE_NAMES, LATER_KEYS, with_free_names
from meanfield_cli.io.own_code import (
    configured,
    has_own_network,
    imported_callable,
    is_dotted,
    parts_of,
)
from meanfield_cli.io.sources.origin import Origin
from meanfield_cli.io.sources.project import Project
from meanfield_cli.model.base import Problem
from meanfield_cli.model.declaration import Declared, plain_defaults
from meanfield_cli.problems.fit_functions import FitFunction
from meanfield_cli.settings import (
    Check,
    Explore,
    FastTraining,
    Net,
    Scheme,
    Settings,
    training_class,
)

Config = dict[str, Any]
# This value of `start` makes a job start from the nearest finished job of the same sweep.
NEIGHBOUR = "neighbour"
# The counts that the solver may choose if a config has null for them, and their defaults.
FREE_KEYS = {
    "net": {"features": Net.features, "knots": Net.knots},
    "train": {"pilots": FastTraining.pilots, "level_budget": FastTraining.level_budget},
    "check": {"particles": Check.particles, "steps": Check.steps},
}
# The top-level keys of a config that are not SECTIONS.
PLAIN_KEYS = ("N", "N_T", *LATER_KEYS, "seed", "device", "dtype", "threads", "plots")
# The top-level keys that are passed to Settings unchanged.
SETTINGS_KEYS = (
    *("goal", "accuracy", "absolute_accuracy", "max_work", "max_seconds"),
    *("seed", "device", "dtype", "threads"),
)
SECTIONS = ("problem", "net", "derivative", "activation", "scheme", "train", "explore", "check")


def _require_keys(section: str, given: Any, known: Sequence[str]) -> None:
    """Raise InputError unless the section `given` is a dictionary with only `known` keys."""
    require(isinstance(given, dict), f"{section} must be a group of keys, not {given!r}")
    for key in given:
        if key not in known:
            raise unknown("key", f"{section}.{key}", [f"{section}.{name}" for name in known])


def _section(kind: type[Any], section: str, config: Config, **replaced: Any) -> Any:
    """Build the dataclass `kind` from that section of the config, with some keys `replaced`.

    A null for one of the FREE_KEYS selects the default, which the solver may change.
    """
    _require_keys(section, config[section], [f.name for f in fields(kind) if f.name != "module"])
    free = FREE_KEYS.get(section, {})
    given = {k: v for k, v in config[section].items() if v is not None or k not in free}
    return kind(**given | replaced)


def _net(config: Config, origin: Origin) -> Net:
    """Build the settings of the network, with any class or pooling imported from `origin`."""
    if has_own_network(config):
        return Net(module=configured(config["net"], origin))
    section = config["net"]
    require(
        not isinstance(section, dict) or "name" in section,
        "a network's YAML needs `_target_: module.Class`, or the `name` of a built-in network",
    )
    pooling = section.get("pooling") if isinstance(section, dict) else None
    if not is_dotted(pooling):
        return cast(Net, _section(Net, "net", config))
    own = imported_callable("net.pooling", pooling, origin)
    return cast(Net, _section(Net, "net", config, pooling=own))


def _training(config: Config, origin: Origin) -> Any:
    """Build the settings of the training, with any loss imported from `origin`."""
    kind = training_class(config["train"].get("name", FastTraining.name))
    if (loss := config["train"].get("loss")) is None:
        return _section(kind, "train", config)
    require(
        kind is not FastTraining,
        "train=fast always fits least squares: train.loss needs train=paper",
    )
    return _section(kind, "train", config, loss=imported_callable("train.loss", loss, origin))


def build_settings(config: Config, origin: Origin) -> Settings:
    """Return the Settings that a config describes, or raise InputError for a bad key or value.

    A network, a pooling or a loss of the user's own is imported from `origin`.
    """
    _require_keys("derivative", config["derivative"], ["name"])
    _require_keys("activation", config["activation"], ["name", "z"])
    flag("plots", config["plots"])
    return Settings(
        **{key: config[key] for key in SETTINGS_KEYS},
        N_T=Settings.N_T if config["N_T"] is None else config["N_T"],
        derivative=config["derivative"]["name"],
        activation=config["activation"]["name"],
        z_activation=config["activation"].get("z"),
        net=_net(config, origin),
        scheme=_section(Scheme, "scheme", config),
        train=_training(config, origin),
        explore=_section(Explore, "explore", config),
        check=_section(Check, "check", config),
    )


def config_of(settings: Settings, N: int, problem: Config) -> Config:
    """Return a config with these settings, N particles and the given `problem` section.

    This is the inverse of `build_settings`. A count that the user left to the solver is written as
    null. The user's own code is written only by its name, which `saving.py` makes importable.
    """

    def section(name: str) -> Config:
        values = vars(getattr(settings, name))
        free = {key for key in FREE_KEYS.get(name, {}) if isinstance(values.get(key), Default)}
        if values.get("module"):
            kind, keys = parts_of(values["module"])
            return {"_target_": name_of(kind), **keys}
        return {
            key: None if key in free else name_of(value) if callable(value) else value
            for key, value in values.items()
            if value is not None or key not in ("module", "loss")
        }

    config = LATER_KEYS | {
        "N": N,
        "N_T": settings.N_T if set_by_user(settings.N_T) else None,
        **{key: getattr(settings, key) for key in SETTINGS_KEYS},
        "plots": True,
        "problem": problem,
        "derivative": {"name": settings.derivative},
        "activation": {"name": settings.activation, "z": settings.z_activation},
        **{name: section(name) for name in ("net", "scheme", "train", "explore", "check")},
    }
    # `tracking` does not affect a solve. It must stay out, because a stored calibration is
    # recognised by comparing its config with this one.
    return {key: config[key] for key in PLAIN_KEYS + SECTIONS if key != "tracking"}


def problem_class(config: Config, origin: Origin) -> type[Problem] | type[FitFunction]:
    """Import from `origin` the class that `problem._target_` names, which must be a problem."""
    target = config["problem"].get("_target_")
    require(
        isinstance(target, str) and "." in target.strip("."),
        "the problem's YAML needs `_target_: module.Class`",
    )
    kind = origin.load(target)
    if isinstance(kind, Declared):
        kind.complete()
    require(
        isinstance(kind, type) and issubclass(kind, Problem | FitFunction),
        f"{target} must be a subclass of SemilinearPDE, FullyNonlinearPDE or ControlProblem",
    )
    return cast(type[Problem] | type[FitFunction], kind)


def build_problem(
    config: Config, origin: Origin, samples: Any = None, version: int = FORMAT_VERSION
) -> Problem | FitFunction:
    """Build the problem that a config describes, with its class imported from `origin`.

    `samples` are the points in the file that `problem.initial` names. `version` is the format in
    which the config was stored. If it is an early one and the class is refused, the class is tried
    again under that format's rules.
    """
    kind = problem_class(config, origin)
    try:
        problem = _instance(kind, config, origin, samples)
        if version > LAST_FORMAT_WITH_FREE_NAMES or not getattr(problem, "_event_methods", ()):
            return problem
    except InputError:
        if version > LAST_FORMAT_WITH_FREE_NAMES or not isinstance(kind, Declared):
            raise
    return _instance(with_free_names(kind), config, origin, samples)


def _instance(
    kind: type[Problem] | type[FitFunction], config: Config, origin: Origin, samples: Any
) -> Problem | FitFunction:
    """Check the config's parameters against the class `kind`, and return an instance of it.

    Any error in the user's constructor that is not one of mfsolve's own is raised as an InputError.
    """
    given = {
        key: value for key, value in config["problem"].items() if key not in ("_target_", "N_T")
    }
    _require_keys("problem", given, [field.name for field in fields(kind) if field.init])
    for field in fields(kind):
        value = given.get(field.name, field.default)
        is_text = isinstance(value, str) and type(field.default) in (int, float)
        require(
            not is_text or field.name == "exercise_dates" or (field.name, value) == ("T", "inf"),
            f"problem.{field.name} must be a number, not {value!r}",
        )
    for name, default in plain_defaults(kind).items():
        if isinstance(default, tuple) and given.get(name) == as_yaml(default):
            del given[name]  # YAML turned the default into a list, so use the class's tuple.
    if config["N"] is not None:
        given["N"] = config["N"]
    if given.get("initial") not in (None, "stationary"):
        given["initial"] = samples
    try:
        with origin.active(Project.of(kind)):
            return kind(**given)
    except MfsolveError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot build {kind.__name__}: {type(error).__name__}: {error}"
        ) from error


def as_yaml(value: Any) -> Any:
    """Return the value as it would be read back from YAML, which turns tuples into lists."""
    return [as_yaml(item) for item in value] if isinstance(value, list | tuple) else value


def flattened(config: Config, prefix: str = "") -> dict[str, Any]:
    """Return the nested config as one dictionary with dotted keys, such as `net.features`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        is_group = isinstance(value, dict)
        flat |= flattened(value, f"{prefix}{key}.") if is_group else {f"{prefix}{key}": value}
    return flat
