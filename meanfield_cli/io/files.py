"""Files that are either whole or absent, and that say so when they are damaged."""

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

FORMAT_VERSION = 4


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error


def write_atomically(path: Path, content: bytes | str) -> None:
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
    """The folder, or a link to it if its path has characters that libraries read as syntax."""
    if not any(character in str(folder) for character in "%?#"):
        return folder
    link = Path(tempfile.mkdtemp(prefix="mfsolve-"), "link")
    link.symlink_to(folder, target_is_directory=True)
    atexit.register(shutil.rmtree, link.parent, ignore_errors=True)
    return link


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror or error}") from error


def digest(content: bytes) -> str:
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
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(content: Any, indent: int | None = None) -> str:
    return json.dumps(_strict(content), indent=indent)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json_text({"format_version": FORMAT_VERSION} | content, 2) + "\n")


def _require_known_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise StorageError(f"{path} has format {version}, from a newer mfsolve: upgrade to read it")


def read_json(path: Path, required: tuple[str, ...] = ()) -> dict[str, Any]:
    try:
        content = json.loads(read_bytes(path))
        _require_known_version(path, int(content["format_version"]))
        for key in required:
            content[key]
    except (ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged ({type(error).__name__}: {error})") from error
    return dict(content)


def _checksum(arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.shape}{array.dtype}".encode() + array.tobytes())
    return digest.hexdigest()


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """NumPy arrays as safetensors, which holds no code, with a version and a checksum."""
    from safetensors.numpy import save

    arrays = {name: array.copy(order="C") for name, array in arrays.items()}
    metadata = {"format_version": str(FORMAT_VERSION), "sha256": _checksum(arrays)}
    write_atomically(path, save(arrays, metadata))


def read_arrays(path: Path, advice: str = "") -> dict[str, Any]:
    from safetensors import SafetensorError
    from safetensors.numpy import load

    content = read_bytes(path)
    try:
        arrays = load(content)
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        _require_known_version(path, int(header["__metadata__"]["format_version"]))
        if header["__metadata__"]["sha256"] != _checksum(arrays):
            raise ValueError("its checksum does not match")
    except (SafetensorError, ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged ({error}){advice}") from error
    return arrays
