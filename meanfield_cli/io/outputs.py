"""This module writes figures, tables and logs among the user's files, and replaces none of those.

Each folder that receives an output has a hidden ledger, which lists the name and the SHA-256 digest
of every file that mfsolve wrote there. A file may be replaced or deleted only while it matches an
entry, so an output that the user has edited is protected too.
"""

import itertools
import os
import warnings
from contextlib import suppress
from pathlib import Path

from meanfield_cli.errors import NameTaken, StorageError
from meanfield_cli.io.files import digest, file_digest, write_atomically, writing

LEDGER = ".mfsolve-written"


def _entry(path: Path, sha: str) -> bytes:
    """Return the ledger's line for a file of that name and digest."""
    return os.fsencode(f"{sha} {path.name}\n")


def _is_ours(path: Path) -> bool:
    """Return whether mfsolve wrote the file, and nobody has changed it since."""
    with suppress(OSError):
        ledger = path.with_name(LEDGER).read_bytes()
        return path.is_file() and _entry(path, file_digest(path)) in ledger
    return False


def _is_free(path: Path, content: bytes) -> bool:
    """Return whether writing that content there would lose nothing of the user's."""
    with suppress(OSError):
        # An empty file, such as `tempfile` makes to reserve a name, holds nothing.
        if path.is_file() and file_digest(path) in (digest(b""), digest(content)):
            return True
    return not os.path.lexists(path) or _is_ours(path)


def require_free(path: Path, content: bytes = b"") -> None:
    """Raise StorageError if writing `content` at the path would destroy a file of the user's.

    Call it without `content` to check a path before the output has been computed.
    """
    if not _is_free(path, content):
        raise StorageError(
            f"{path} exists, and mfsolve did not write it, or it has been edited since: delete it, "
            "or choose another name"
        )


def write_output(path: Path, content: bytes) -> None:
    """Write a file that the user has named, or refuse if that would replace one of theirs."""
    require_free(path, content)
    # The entry is written before the file, so that an interruption cannot leave an output that
    # looks like the user's own. It is appended, since other processes may write to the same folder.
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_name(LEDGER).open("ab") as ledger:
            ledger.write(_entry(path, digest(content)))
    write_atomically(path, content)


def write_beside(wanted: Path, text: str) -> Path:
    """Write a file whose name mfsolve chose, and return the path that was used.

    If a file of the user's is at `wanted`, the text goes to the first free one of NAME-2.EXT,
    NAME-3.EXT and so on, with the warning `NameTaken`.
    """
    others = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    path = next(each for each in itertools.chain([wanted], others) if _is_free(each, text.encode()))
    write_output(path, text.encode())
    if path != wanted:
        message = (
            f"{wanted} is your own file, or has been edited, so mfsolve wrote {path.name} instead"
        )
        warnings.warn(message, NameTaken, stacklevel=2)
    return path


def remove_output(path: Path) -> None:
    """Delete the file if mfsolve wrote it and it is unchanged. Otherwise do nothing."""
    if _is_ours(path):
        with writing(path):
            path.unlink()
