"""This module parses overrides, which are the key=value arguments of a command.

It uses Hydra's grammar, but also accepts unquoted paths and names, and catches common mistakes.
"""

import re
from dataclasses import dataclass
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, QuotedString
from hydra.errors import HydraException

from meanfield_cli.core.values import require
from meanfield_cli.errors import InputError

# A sweep may have at most this many jobs.
MAX_JOBS = 10_000
# The values of these keys are taken literally, without Hydra's grammar.
TEXT_KEYS = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir", "problem.initial", "name")
# This matches a number such as 1,000, which Hydra would read as a sweep over two values.
GROUPED_THOUSANDS = re.compile(r"(?<![\d.])\d{1,3}(,\d{3})*,0\d\d(?![\d.])")


@dataclass(frozen=True)
class Override:
    """An override is one parsed key=value argument, whose original text is `word`.

    `values` has a single entry, unless the argument is `swept`, as in N=10,100 or seed=range(10).
    """

    key: str
    values: tuple[Any, ...]
    word: str
    swept: bool = False

    @property
    def is_hydra(self) -> bool:
        return self.key.startswith(("hydra.", "hydra/"))


def _plain(value: Any) -> Any:
    """Replace Hydra's quoted strings by ordinary ones throughout a parsed value."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.text if isinstance(value, QuotedString) else value


def parse_override(word: str, choices: dict[str, list[str]]) -> Override:
    """Parse one key=value argument, or raise `InputError`.

    `choices` lists the names in each config group, against which a glob() is expanded. A leading +
    is accepted and ignored, because whether the key exists is checked later.
    """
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
        # Hydra's grammar refuses spaces, accents and brackets in an unquoted path or name.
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
    """Parse `text` as a value on the command line, so that "1e-3" becomes a number.

    Text that cannot be parsed, or that would be a sweep, is returned unchanged.
    """
    try:
        parsed = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return text
    return text if parsed.is_sweep_override() else _plain(parsed.value())
