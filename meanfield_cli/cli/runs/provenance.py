"""This module describes the code that produced a run, as tags for its record and for MLflow."""

import json
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import meanfield_cli

LIBRARIES = ("torch", "numpy", "scipy", "hydra-core", "mlflow")


def _git_commit() -> str | None:
    """Return the commit of this checkout, or the one that pip installed, or None if unknown."""
    root = Path(meanfield_cli.__file__).parents[1]
    try:
        if not (root / ".git").exists():
            origin = metadata.distribution("mfsolve").read_text("direct_url.json") or "{}"
            return json.loads(origin).get("vcs_info", {}).get("commit_id")
        command = ["git", "-C", str(root), "rev-parse", "HEAD"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        return None


@cache
def provenance() -> dict[str, str]:
    """Return tags with the versions of mfsolve, Python and the main libraries, and the commit."""
    tags = {}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # MLflow may be absent.
            tags[f"version.{name}"] = metadata.version(name)
    tags |= {
        "version.mfsolve": meanfield_cli.__version__,
        "version.python": platform.python_version(),
    }
    return tags | {
        "mlflow.source.name": "mfsolve",
        "mlflow.source.git.commit": _git_commit() or "unknown",
    }
