"""This module removes the lock that a killed task leaves on a shared disk without `flock`.

On such a disk the lock is a marker file. The locking library removes the marker of a dead process
only on that process's own machine, so on a cluster the caller must ask Slurm whether the task has
ended.
"""

import errno
from contextlib import suppress

from meanfield_cli.io.run_folder import RunFolder, lock_file


def locks_by_marker(folder: RunFolder) -> bool:
    """Return whether the folder's file system lacks `flock`, so that its lock is a marker file."""
    import fcntl  # Windows lacks fcntl, and every sweep imports this module.

    try:
        with (folder.path / "config.yaml").open("rb") as stream:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno == errno.ENOSYS
    return False


def clear_dead_lock(folder: RunFolder) -> None:
    """Remove the marker of a job whose task Slurm has ended. A real lock is left alone."""
    if locks_by_marker(folder):
        with suppress(OSError):
            lock_file(folder.path).unlink()
