"""The key=value words of a command, as people type them."""

import re
from dataclasses import dataclass
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, QuotedString
from hydra.errors import HydraException

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError

MAX_JOBS = 10_000
TEXT_KEYS = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir", "problem.initial", "name")
GROUPED_THOUSANDS = re.compile(r"(?<![\d.])\d{1,3}(,\d{3})*,0\d\d(?![\d.])")


@dataclass(frozen=True)
class Override:
    """`values` has several entries for a sweep. `word` is what was typed."""

    key: str
    values: tuple[Any, ...]
    word: str
    swept: bool = False

    @property
    def is_hydra(self) -> bool:
        return self.key.startswith(("hydra.", "hydra/"))


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.text if isinstance(value, QuotedString) else value


def parse_override(word: str, choices: dict[str, list[str]]) -> Override:
    """A leading + is accepted and means nothing: whether a key exists is checked later."""
    key, equals, text = word.partition("=")
    require(
        not key.startswith("~"), f"'{word}': keys cannot be deleted; give the key another value"
    )
    require(
        bool(equals and key), f"'{word}' is neither a command nor key=value. See mfsolve --help"
    )
    key = key.lstrip("+")
    require(text != "", f"{key}= has no value")
    quoted = text[0] in "'\"" and text[-1] == text[0]
    if (
        (key in TEXT_KEYS or key.startswith("tags."))
        and not quoted
        and text != "null"
        and not (key == "problem.initial" and ".csv," in text)
    ):
        # Hydra's grammar has no room for spaces, accents or brackets in a bare path or name.
        return Override(key, (text,), word)
    grouped = GROUPED_THOUSANDS.search(text)
    if grouped:
        raise InputError(
            f"'{word}': a comma separates the values of a sweep. "
            f"For one number write {key}={grouped[0].replace(',', '')}"
        )
    try:
        parsed = OverridesParser.create().parse_override(f"{key}={text}")
    except HydraException as error:
        raise InputError(f"cannot read '{word}': {str(error).splitlines()[0]}") from error
    if not parsed.is_sweep_override():
        return Override(key, (_plain(parsed.value()),), word)
    require(parsed.is_discrete_sweep(), f"'{word}' is an interval: list the values to sweep")
    pattern = parsed.value()
    source = (
        pattern.filter(choices.get(key, []))
        if isinstance(pattern, Glob)
        else parsed.sweep_iterator()
    )
    values = []
    for value in source:
        values.append(_plain(value))
        require(len(values) <= MAX_JOBS, f"'{word}' is over the limit of {MAX_JOBS:,} jobs")
    require(bool(values), f"'{word}' gives no values")
    return Override(key, tuple(values), word, swept=True)


def decoded(text: str) -> Any:
    """What the text would be if it had been typed after an equals sign."""
    try:
        parsed = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return text
    return text if parsed.is_sweep_override() else _plain(parsed.value())
