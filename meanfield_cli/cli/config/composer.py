"""This module composes the config of a job with Hydra.

A config has three layers, each of which overrides those before it: the YAML files of the chosen
groups, the `tuned` overlays, and the values that the user set. An overlay is an entry under `tuned`
that applies only with a certain `train`, `scheme`, or pair of `train` and `net`.

Throughout, `chosen` maps each key that was set for one job to its value. A key is either a group,
such as `problem`, or a path in the config, such as `problem.sigma`.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from meanfield_cli.cli.config.catalogue import EMPTY, GROUPS, PACKAGE, UserConfigs
from meanfield_cli.cli.config.hydra_keys import describe_job
from meanfield_cli.core.values import nearest, one_of, require, unknown
from meanfield_cli.errors import InputError
from meanfield_cli.io.blueprint import PLAIN_KEYS, SECTIONS, Config, flattened
from meanfield_cli.io.own_code import has_own_network
from meanfield_cli.kinds import NETWORKS, SCHEMES, TRAINERS


class Composer:
    """A composer builds the configs of one command's jobs, and caches what they share.

    `hydra_words` are the overrides of Hydra's own settings, such as hydra/launcher=joblib.
    """

    def __init__(self, user: UserConfigs, hydra_words: Sequence[str]) -> None:
        self.user, self.hydra_words = user, hydra_words
        # The caller sets this to the current job's overrides and its number in the sweep.
        self.job: tuple[list[str], int] = ([], 0)
        # These keys of the last resolved config were interpolated, so a number may be a string.
        self.interpolated: list[str] = []
        self.overlaid: dict[int, tuple[Config, Config]] = {}
        self.composed: dict[tuple[str, ...], DictConfig] = {}
        OmegaConf.register_new_resolver("affine", lambda a, x, b: a * x + b, replace=True)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn errors from Hydra, OmegaConf, YAML or files into a one-line `InputError`."""
        try:
            yield
        except (
            HydraException,
            OmegaConfBaseException,
            yaml.YAMLError,
            ValueError,
            OSError,
        ) as error:
            if isinstance(error, InputError):
                raise
            lines = (
                str(error).split("Config search path")[0].split("full_key")[0].split("To append")[0]
            )
            raise InputError(
                self.user.originals_in(" ".join(lines.split()) or repr(error.__cause__))
            ) from error

    def groups(self, chosen: dict[str, Any]) -> DictConfig:
        """Return Hydra's config, with its `hydra` node, for the group choices in `chosen`.

        The other keys of `chosen` are ignored. The result is cached and shared between jobs.
        """
        words = []
        for group in GROUPS:
            if group in chosen and not (
                chosen[group] is None and group in ("experiment", "variant")
            ):
                if str(chosen[group]) not in (*self.user.choices(group), EMPTY):
                    raise unknown(group, chosen[group], self.user.choices(group))
                words.append(f"{group}='{chosen[group]}'")
        key = tuple(words)
        if key not in self.composed:
            search = f"hydra.searchpath=['file://{self.user.staging}']"
            with self._explained(), initialize_config_module(PACKAGE, version_base="1.3"):
                config = compose(
                    "config", [*words, search, *self.hydra_words], return_hydra_config=True
                )
            for group, name in config.hydra.runtime.choices.items():
                self.user.require_usable(str(group), str(name))
            self.composed[key] = config
        return self.composed[key]

    def resolve(self, chosen: dict[str, Any]) -> Config:
        """Return one job's config as a plain dictionary, with all three layers applied and all
        interpolations resolved.
        """
        with self._explained():
            composed = self.groups(chosen)
            describe_job(composed.hydra, *self.job)
            if id(composed) not in self.overlaid:
                self.overlaid[id(composed)] = raw, overlaid = _overlaid(composed)
                if has_own_network(raw):
                    # A problem's file and the overlays hold sizes for the built-in networks.
                    alone = self.groups(chosen | {"problem": EMPTY})
                    overlaid["net"] = OmegaConf.to_container(alone.net)
            raw, overlaid = self.overlaid[id(composed)]
            config = OmegaConf.create(overlaid)
            for key, value in chosen.items():
                if key not in GROUPS:
                    require_known(key, raw)
                    OmegaConf.update(config, key, value, force_add=True)
            written: Any = OmegaConf.to_container(config)
            self.interpolated = [k for k, v in flattened(written).items() if "${" in str(v)]
            resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        for key in resolved:
            require_known(key, raw)
        return {key: resolved[key] for key in PLAIN_KEYS + SECTIONS}

    def folder(self, chosen: dict[str, Any], key: str, user_value: str | None) -> str:
        """Return the path that a folder key, such as hydra.run.dir, gives for the current job.

        If `user_value` is given, it replaces the key's default. It may refer to other keys of the
        config.
        """
        with self._explained():
            config = self.groups(chosen)
            sweep: Any = OmegaConf.to_container(config.hydra.sweep)
            if key.endswith("subdir") and (user_value or sweep["subdir"]) == "${hydra.job.num}":
                # This is the default, and a large sweep saves one copy of the config per job.
                return str(self.job[1])
            config = copy.deepcopy(config)
            OmegaConf.set_struct(config, False)
            config.merge_with(self.resolve(chosen))
            describe_job(config.hydra, *self.job)
            if user_value is not None:
                OmegaConf.update(config, key, user_value)
            return str(OmegaConf.select(config, key))


def _overlaid(composed: DictConfig) -> tuple[Config, Config]:
    """Return the config outside `hydra`, first without and then with the overlays that apply."""
    keys = [str(key) for key in composed if key != "hydra"]
    raw: Any = OmegaConf.to_container(OmegaConf.masked_copy(composed, keys))
    tuned, config = raw.pop("tuned"), OmegaConf.create(copy.deepcopy(raw))
    _require_overlays(tuned)
    train, scheme, net = (config[section].get("name") for section in ("train", "scheme", "net"))
    for name in (train, scheme, f"{train}_{net}"):
        config.merge_with(tuned.get(name, {}))
    overlaid: Any = OmegaConf.to_container(config)
    return raw, overlaid


def _require_overlays(tuned: Any) -> None:
    """Raise `InputError` unless every entry of `tuned` is named after a known choice."""
    require(isinstance(tuned, dict), f"tuned must be a group of overlays, not {tuned!r}")
    names = [*TRAINERS, *SCHEMES, *(f"{train}_{net}" for train in TRAINERS for net in NETWORKS)]
    for name in tuned:
        one_of("tuned overlay", name, names)


def require_known(key: str, config: Config) -> None:
    """Raise `InputError`, with a suggestion, unless `key` is a plain key or lies in a section.

    The keys within a section are checked later, when an object is built from that section.
    """
    section, dot, _ = key.partition(".")
    if section in (*SECTIONS, "tags") or (section in PLAIN_KEYS and not dot):
        return
    nested = [name for name in flattened(config) if "." in name and "_target_" not in name]
    same_end = [name for name in nested if name.endswith(f".{key}")]
    same_end = ["name"] if key.endswith("name") else same_end
    guess = (
        same_end[0] if same_end else nearest(key, [*PLAIN_KEYS, *GROUPS, *nested, "hydra/launcher"])
    )
    hint = f" Did you mean '{guess}'?" if guess else ""
    choices = dict.fromkeys([*GROUPS, "check", *PLAIN_KEYS])
    raise InputError(f"unknown key '{key}'.{hint} Choices: {', '.join(choices)}")
