"""This module repairs an SQLite store whose folder was moved or copied.

MLflow records the absolute paths of artifacts, which would still point to the old folder.
"""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

ARTIFACTS = "mlartifacts"


def follow_move(database: Path) -> None:
    """Rewrite the store's artifact paths to point to the folder beside `database`.

    The paths are kept if the artifacts exist only at the old place. MLflow has no call for this
    change, so it is made in SQL.
    """
    here = database.parent / ARTIFACTS
    with suppress(sqlite3.Error), closing(sqlite3.connect(database, timeout=60)) as connection:
        rows = connection.execute("SELECT DISTINCT artifact_location FROM experiments").fetchall()
        for (old,) in rows:
            if not (old and old.startswith("file:") and old.endswith(f"/{ARTIFACTS}")):
                continue
            left_behind = Path(url2pathname(urlparse(old).path)).exists() and not here.exists()
            if old == here.as_uri() or left_behind:
                continue
            names = {"old": old, "new": here.as_uri()}
            with connection:
                connection.execute(
                    "UPDATE experiments SET artifact_location = :new "
                    "WHERE artifact_location = :old",
                    names,
                )
                connection.execute(
                    "UPDATE runs SET artifact_uri = :new || substr(artifact_uri, length(:old) + 1) "
                    "WHERE substr(artifact_uri, 1, length(:old) + 1) = :old || '/'",
                    names,
                )
