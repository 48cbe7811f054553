"""This module makes and checks stamps, which are short texts that show whether a file has changed.

A data file's stamp is its SHA-256 digest. For a file that may hold secrets it is the time of its
last modification, since even a digest would help someone to guess a password.
"""

import os
import re
import warnings
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePath

from meanfield_cli.errors import ModelChanged, StorageError
from meanfield_cli.io.files import file_digest

# The prefix of a stamp that holds a time of modification.
MODIFIED = "modified "
SECRET_NAME = re.compile(
    r"(?i)^\.|\.(env|pem|key)$|(?<![a-z])(secret|credential|password|token|api.?key)s?(?![a-z])"
)


def may_be_secret(place: PurePath) -> bool:
    """Return whether the file or one of its folders is hidden, or is named like a secret.

    A Python source file never counts as a secret.
    """
    return any(SECRET_NAME.search(part) for part in place.parts) and place.suffix != ".py"


def stamp_of(path: Path | str, is_secret: bool = False) -> str | None:
    """Return the file's stamp, or None if there is no such file."""
    with suppress(OSError):
        if os.path.isfile(path):
            status = os.stat(path)
            if is_secret:
                return f"{MODIFIED}{status.st_mtime_ns}"
            return _digest(os.path.abspath(path), status.st_size, status.st_ctime_ns, status.st_ino)
    return None


@lru_cache(maxsize=1024)
def _digest(path: str, *version: int) -> str:
    """Return the file's digest, which is cached because a model may open the file at every call.

    `version` serves only as the key of the cache, and must change whenever the file does.
    """
    return file_digest(path)


def matches(path: Path | str, stamp: str) -> bool:
    """Return whether the file is there, and is still as it was when it got that stamp."""
    return stamp == stamp_of(path, stamp.startswith(MODIFIED))


def require_unchanged(name: str, stamp: str) -> None:
    """Raise StorageError if a data file is missing or no longer has the stamp that a run recorded.

    For a file that may hold secrets, this only warns with `ModelChanged`.
    """
    if matches(name, stamp):
        return
    state = "has changed since the run read it" if os.path.exists(name) else "is missing"
    if not stamp.startswith(MODIFIED):
        raise StorageError(
            f"the model's file {name} {state}: put the earlier file at {os.path.abspath(name)}. "
            "The run's folder model/ has a copy, unless the file was very large or was outside "
            "the model's folders"
        )
    # Keys are renewed, and other people have their own, so this must not stop a run.
    message = f"the model's file {name} {state}, so the results may differ from the run's own"
    warnings.warn(message, ModelChanged, stacklevel=2)
