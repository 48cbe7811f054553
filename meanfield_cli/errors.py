"""Errors whose message is written for the user."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class MfsolveError(Exception):
    """A failure that one line explains; the command line prints it without a traceback."""


class InputError(MfsolveError, ValueError):
    """A setting, a problem or a file that cannot be used."""


class NotLearned(InputError):
    """A solution was asked for something that its method does not give."""


class SolveError(MfsolveError, ArithmeticError):
    """The numerical method broke down."""


class StorageError(MfsolveError):
    """A run folder or the tracking store cannot be read or written."""


class DeviceError(MfsolveError):
    """A device is there, but fails or is full."""


def is_out_of_memory(error: Exception) -> bool:
    """Return whether an allocation failed. On a CPU, PyTorch says so only in its message."""
    named = isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"
    return named or "can't allocate memory" in str(error)


class UnusedGpu(UserWarning):
    """A GPU is present or was allotted, and PyTorch cannot use it."""


class OutsideTrainedRange(UserWarning):
    """A solution was evaluated on a cloud unlike those it was trained on."""


class OtherCloudSize(UserWarning):
    """A cloud of another size than N was taken as an empirical law."""


class ModelChanged(UserWarning):
    """A file of a run's model, of which the run holds no copy, is no longer the same."""


class NameTaken(UserWarning):
    """A table was written under another name, because its own would replace a user's file."""


class ExtraFailed(UserWarning):
    """A reference or a plot raised an error. The solve itself is whole."""


class SlowKernel(UserWarning):
    """No grid resolves a kernel of `pair_mean`, so it is summed over all pairs."""


class UnusedName(UserWarning):
    """A name in a problem's class is nearly an optional one of ours, and nothing uses it."""


class SlowOptimizer(UserWarning):
    """A DeepSet is too large for Gauss-Newton, and is fitted by L-BFGS."""


@contextmanager
def optional(what: str) -> Iterator[None]:
    """For work that adds to a finished solve, and whose failure must not undo it."""
    try:
        yield
    except NotLearned:
        pass  # a feedback network has no gradient to show
    except StorageError:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {' '.join(str(error).split())}"
        warnings.warn(f"{what} is left out: {reason}", ExtraFailed, stacklevel=3)


class OutOfReach(UserWarning):
    """No solve can be expected to reach the `accuracy` that was asked for."""
