"""Figures, tables and logs, which are written among the user's files and must replace none.

Each folder that gets one has a hidden list of the digests of what we wrote there. A file is ours
only while it has such a digest, so an output that the user has edited is safe too.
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
    return os.fsencode(f"{sha} {path.name}\n")


def _is_ours(path: Path) -> bool:
    """Return whether we wrote the file, and nobody has changed it since."""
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
    """Refuse a path at which an output would replace something of the user's."""
    if not _is_free(path, content):
        raise StorageError(
            f"{path} exists, and mfsolve did not write it as it is now: delete it, or choose "
            "another name"
        )


def write_output(path: Path, content: bytes) -> None:
    """Write a file that the user has named, or refuse if that would replace one of theirs."""
    require_free(path, content)
    # The entry comes first, so that a stop in between cannot disown the file. It is appended, since
    # other processes may write to the same folder.
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_name(LEDGER).open("ab") as ledger:
            ledger.write(_entry(path, digest(content)))
    write_atomically(path, content)


def write_beside(wanted: Path, text: str) -> Path:
    """Write a file whose name is our choice, as NAME-2.EXT and so on if the user has that name."""
    others = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    path = next(each for each in itertools.chain([wanted], others) if _is_free(each, text.encode()))
    write_output(path, text.encode())
    if path != wanted:
        message = f"mfsolve did not write {wanted} as it is now, so it wrote {path.name} instead"
        warnings.warn(message, NameTaken, stacklevel=2)
    return path


def remove_output(path: Path) -> None:
    """Delete the file if it is ours."""
    if _is_ours(path):
        with writing(path):
            path.unlink()
