"""This module writes and checks a run's copy of its model, and decides where to import it from."""

import atexit
import os
import shutil
import tempfile
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from meanfield_cli.errors import ModelChanged, StorageError
from meanfield_cli.io.files import digest, read_bytes, write_atomically, writing
from meanfield_cli.io.sources.local import Sources
from meanfield_cli.io.sources.origin import Origin
from meanfield_cli.io.sources.stamps import matches, may_be_secret


def write_copy(folder: Path, sources: Sources) -> dict[str, Any]:
    """Write the files into the folder, and return the record that `read_copy` takes."""
    for place, content in sources.files.items():
        write_atomically(folder / place, content)
    digests = {place: digest(content) for place, content in sources.files.items()}
    return vars(sources) | {"files": digests}


def read_copy(folder: Path, record: dict[str, Any]) -> Sources:
    """Return the files in `folder` that the record from `write_copy` lists.

    Raises:
        StorageError: A file is missing, or has been edited since the copy was made.
    """
    sources = replace(Sources(**record), files={})
    for place, sha in record["files"].items():
        if may_be_secret(Path(place)):
            # Formats 2 and 3 copied secrets. They are treated as withheld, so that their owner may
            # delete them and no new run copies them.
            sources.withheld[place] = sha if (folder / place).exists() else ""
            continue
        sources.files[place] = content = read_bytes(folder / place)
        # Copied between systems, a text file may have had its line ends changed.
        if sha not in map(digest, (content, content.replace(b"\r\n", b"\n"))):
            raise StorageError(
                f"{folder / place} has changed since the run began: put it back, and edit a copy "
                "elsewhere"
            )
    return sources


def origin_of(folder: Path, sources: Sources) -> Origin:
    """Return where to import a stored run's model from, and the stamps that its data must have.

    `folder` holds the run's copy, and `sources` is its content. The original files are used if they
    are unchanged, and if importing and building the model does not depend on the working folder.
    Otherwise the copy is used. If withheld files must be supplied, it is first rebuilt in a
    temporary folder with links to them.
    """
    links = _withheld_paths(folder, sources)
    expected = sources.stamps | {path: sources.withheld[place] for place, path in links.items()}
    stamps = tuple(expected.items())
    in_place = all(links.get(place) == sources.origins.get(place) for place in sources.withheld)
    if sources.unchanged() and in_place and not sources.relative:
        # The originals equal the copy, and any data that was not copied is still beside them. A
        # class that Python has imported already is reused only if the model has no data files,
        # since only a private import has its reads checked against their stamps.
        identical_files = () if stamps else tuple(sources.origins.values())
        return Origin(tuple(sources.roots), identical_files=identical_files, expected=stamps)
    copy = _copy_with_links(tuple(sources.files.items()), tuple(links.items())) if links else folder
    home = os.path.realpath(copy)
    return Origin((home,), home if sources.relative else None, expected=stamps)


def _withheld_paths(folder: Path, sources: Sources) -> dict[str, str]:
    """Return the present path of each file that was left out of the copy, by its place in the copy.

    Each is looked for at its original path, in the copy's `folder` and in the working folder. A
    file with the recorded stamp is preferred. If none is found, this warns with `ModelChanged`.
    """
    links: dict[str, str] = {}
    for place, stamp in sources.withheld.items():
        paths = (sources.origins.get(place, place), str(folder / place), place)
        found = [path for path in paths if os.path.isfile(path)]
        if path := min(found, key=lambda path: not matches(path, stamp), default=None):
            links[place] = os.path.realpath(path)
        else:
            warnings.warn(
                f"the model reads {place}, which the run does not hold, since it is very large or "
                "may hold secrets: put your own in the working folder",
                ModelChanged,
                stacklevel=2,
            )
    return links


@cache
def _copy_with_links(
    files: tuple[tuple[str, bytes], ...], links: tuple[tuple[str, str], ...]
) -> Path:
    """Return a temporary folder with the run's files, and symbolic links to the withheld ones.

    `files` pairs each place with its content, and `links` pairs each place with its target. The
    folder is removed when the process exits.
    """
    with writing(Path(tempfile.gettempdir())):
        folder = Path(tempfile.mkdtemp(prefix="mfsolve-model-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for place, content in files:
            write_atomically(folder / place, content)
        for place, path in links:
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            (folder / place).symlink_to(path)
    return folder
