"""The lock that a killed task leaves on a shared disk without `flock`.

There the lock is a marker file. The locking library removes the marker of a dead process only on
that process's own machine, so on a cluster we must ask Slurm whether its owner has ended.
"""

import errno
from contextlib import suppress

from meanfield_cli.io.run_folder import RunFolder, lock_file


def locks_by_marker(folder: RunFolder) -> bool:
    import fcntl  # Windows has none, and every sweep imports this module.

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
