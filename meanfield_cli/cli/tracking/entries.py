"""This module converts a run folder into MLflow's parameters, metrics and artifacts.

MLflow restricts the characters and lengths of names and values, so they are adapted here.
"""

import hashlib
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from meanfield_cli.io.blueprint import flattened
from meanfield_cli.io.run_folder import RunFolder

Entry = TypeVar("Entry")
# MLflow allows 250 characters in a name. This limit leaves room for a suffix such as -2.
MAX_NAME = 240
# The values of parameters and tags are cut to this length.
MAX_TEXT = 5000


def shortened(text: str, limit: int = MAX_TEXT) -> str:
    """Cut a long text, and end it with a digest of the whole, so that two texts stay distinct."""
    if len(text) <= limit:
        return text
    mark = f" ... cut from {len(text)} characters {hashlib.sha256(text.encode()).hexdigest()[:12]}"
    return text[: limit - len(mark)] + mark


def valid_key(key: str) -> str:
    """Replace each character that MLflow refuses in a name by its hex code: AA+ becomes AA_2B."""
    coded = re.sub(r"[^\w. -]|^\.|(?<=\.)\.", lambda sign: f"_{ord(sign[0]):02X}", key)
    return shortened(coded, MAX_NAME)


def _named_apart(entries: Iterable[tuple[str, Entry]]) -> dict[str, Entry]:
    """Give each entry a valid name of its own. One that is taken becomes NAME-2, NAME-3, ..."""
    named: dict[str, Entry] = {}
    for key, value in entries:
        base = valid_key(key)
        names = itertools.chain([base], (f"{base}-{number}" for number in itertools.count(2)))
        named[next(name for name in names if name not in named)] = value
    return named


def parameters(folder: RunFolder) -> dict[str, str]:
    """Return the run's choice in each config group and every key of its config, as text."""
    config = {key: value for key, value in folder.config().items() if key not in ("name", "tags")}
    values = folder.record().get("choices", {}) | flattened(config)
    return _named_apart((key, shortened(str(value))) for key, value in values.items())


def artifacts(folder: RunFolder) -> list[Path]:
    """Return the files to upload, relative to the run's folder.

    MLflow reads # and %20 in a name as parts of a URL. It would store such a file, and then
    refuse to download any folder that holds it, so the file is left out.
    """
    paths = (path.relative_to(folder.path) for path in folder.artifacts())
    return [path for path in paths if not re.search(r"#|%[0-9a-fA-F]{2}", str(path))]


def metrics(result: dict[str, Any]) -> dict[str, float]:
    """Return the finite numbers of a result. MLflow would store infinity as 1.8e308."""
    return {
        name: float(value)
        for name, value in _named_apart(_result_entries(result)).items()
        if isinstance(value, int | float) and math.isfinite(value)
    }


def _result_entries(result: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield a flat name and a value for each entry of a result, its references and observables."""
    ours = {k: v for k, v in result.items() if k not in ("format_version", "observables")}
    for key, value in flattened(ours).items():
        yield _metric_name(key), value
    for known in result.get("references", []):
        yield f"reference_{known['kind']}", known["value"]
        yield f"rel_error_{known['kind']}", known["rel_error"]
        yield f"rel_gap_{known['kind']}", known.get("rel_gap")
    # The user's names keep their dots. After sorting, the interval of an observable `a` takes the
    # name `a_ci95` before an observable called `a_ci95` can.
    for name, estimate in sorted(result.get("observables", {}).items()):
        for key, value in estimate.items():
            yield f"observables_{name}{_metric_name(f'.{key}')}", value


def _metric_name(key: str) -> str:
    """Turn a dotted key into a metric's name: a.mean becomes a, and a.ci95 becomes a_ci95."""
    return key.removesuffix(".mean").replace(".", "_")
