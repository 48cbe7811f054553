"""This module writes files atomically, and reads them with checks for damage.

A write leaves either the whole new file or the previous state. Failures to read or write are raised
as StorageError, with the path in the message.
"""

import atexit
import hashlib
import io
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from meanfield_cli.errors import StorageError

# The version of the stored files. `migrations.py` translates the earlier ones.
FORMAT_VERSION = 4


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError in the block into a StorageError that says the path cannot be written."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write the file by way of a temporary one beside it, so that no reader sees a part of it.

    Missing parent folders are created, and text is encoded as UTF-8.
    """
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with scratch.open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            scratch.replace(path)
        finally:
            with suppress(OSError):
                scratch.unlink()


def plain_alias(folder: Path) -> Path:
    """Return a path to the folder that contains none of the characters %, ? and #.

    Libraries that take a URL read those as syntax. If the folder's own path has one, the result is
    a temporary symbolic link, which is removed when the process exits.
    """
    if not any(character in str(folder) for character in "%?#"):
        return folder
    link = Path(tempfile.mkdtemp(prefix="mfsolve-"), "link")
    link.symlink_to(folder, target_is_directory=True)
    atexit.register(shutil.rmtree, link.parent, ignore_errors=True)
    return link


def read_bytes(path: Path) -> bytes:
    """Return the file's content, or raise StorageError."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror or error}") from error


def digest(content: bytes) -> str:
    """Return the SHA-256 digest of the content, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def file_digest(path: Path | str) -> str:
    """Return the `digest` of a file's content, without holding all of it in memory."""
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def read_text(path: Path, errors: str = "backslashreplace") -> str:
    """Read a user's file in UTF-8, UTF-16 or UTF-32, with any line ends.

    A Windows code page agrees with UTF-8 on digits and punctuation. `errors` says what becomes of
    its other characters, as in `bytes.decode`.
    """
    content = read_bytes(path)
    return io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content), errors).read()


def _strict(value: Any) -> Any:
    """Return nested data with None in place of each NaN or infinity, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(content: Any, indent: int | None = None) -> str:
    """Return the content as standard JSON, with null for every number that is not finite."""
    return json.dumps(_strict(content), indent=indent)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write the content atomically as JSON, with the current `format_version` unless it has one."""
    write_atomically(path, json_text({"format_version": FORMAT_VERSION} | content, 2) + "\n")


def _require_known_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise StorageError(f"{path} has format {version}, from a newer mfsolve: upgrade to read it")


def read_json(path: Path, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the content of a file that `write_json` wrote.

    Raises:
        StorageError: The file is unreadable, is damaged, has a newer format, or lacks a `required`
            key.
    """
    try:
        content = json.loads(read_bytes(path))
        _require_known_version(path, int(content["format_version"]))
        for key in required:
            content[key]
    except (ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged ({type(error).__name__}: {error})") from error
    return dict(content)


def _checksum(arrays: dict[str, Any]) -> str:
    """Return one SHA-256 digest of the names, shapes, types and bytes of the arrays."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}{array.dtype}".encode() + array.tobytes())
    return digest.hexdigest()


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write named NumPy arrays atomically, with the format's version and a checksum.

    The file is in the safetensors format, which unlike a pickle cannot hold code.
    """
    from safetensors.numpy import save

    arrays = {name: array.copy(order="C") for name, array in arrays.items()}
    metadata = {"format_version": str(FORMAT_VERSION), "sha256": _checksum(arrays)}
    write_atomically(path, save(arrays, metadata))


def read_arrays(path: Path, advice: str = "") -> dict[str, Any]:
    """Return the named arrays that `write_arrays` wrote, after checking their checksum.

    A damaged file raises StorageError, with `advice` appended to the message.
    """
    from safetensors import SafetensorError
    from safetensors.numpy import load

    content = read_bytes(path)
    try:
        arrays = load(content)
        # The file starts with the length of its JSON header in eight bytes, and then that header.
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        _require_known_version(path, int(header["__metadata__"]["format_version"]))
        if header["__metadata__"]["sha256"] != _checksum(arrays):
            raise ValueError("its checksum does not match")
    except (SafetensorError, ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged ({error}){advice}") from error
    return arrays
