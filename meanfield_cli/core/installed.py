"""This module tells the user's own files from those of Python and of installed libraries."""

import os
import sysconfig
from functools import lru_cache
from pathlib import Path

PACKAGE_ROOT = Path(__file__).resolve().parents[1]


@lru_cache(maxsize=4096)
def is_installed(place: str) -> bool:
    """Return whether that path is in the standard library, an installed package or mfsolve."""
    path = Path(os.path.realpath(place))
    return (
        not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or path.is_relative_to(PACKAGE_ROOT)
        or path.is_relative_to(os.path.realpath(sysconfig.get_path("stdlib")))
    )
