"""This module defines the errors and warnings whose messages are written for the user."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class MfsolveError(Exception):
    """This is the base class of all errors that mfsolve raises on purpose.

    The message explains the failure, so the command line prints it without a traceback.
    """


class InputError(MfsolveError, ValueError):
    """A setting, a problem, an argument or an input file cannot be used.

    This is also a `ValueError`. On the command line it gives the exit status 2.
    """


class NotLearned(InputError):
    """A solution was asked for a quantity that its method does not compute.

    For example, `scheme=global_policy` learns only the control, and `scheme=deep_bsde` learns the
    value only at the initial time. This is a kind of `InputError`.
    """


class SolveError(MfsolveError, ArithmeticError):
    """The numerical method broke down, and has no answer to return.

    This is also an `ArithmeticError`. A solve that finishes but fails its accuracy checks raises
    nothing: it returns a solution whose `status` is `"suspect"`.
    """


class StorageError(MfsolveError):
    """A run folder, an output file or the MLflow store cannot be read or written.

    It is also raised for a stored file that is damaged, and where writing would replace one of your
    own files.
    """


class DeviceError(MfsolveError):
    """The chosen device is present, but it fails or has too little free memory."""


def is_out_of_memory(error: Exception) -> bool:
    """Return whether the error reports a failed allocation of memory.

    On a CPU, PyTorch raises no special class for this, so the message is searched too.
    """
    named = isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"
    return named or "can't allocate memory" in str(error)


class OtherEquilibrium(UserWarning):
    """The game has another equilibrium than the one that was solved.

    The message gives its value, and the `scheme.equilibrium` that selects it.
    """


class UnusedGpu(UserWarning):
    """A GPU is present, allotted or requested, but the solve runs on the CPU.

    Either PyTorch cannot use that GPU, or the scheme is `grid`, which always runs on the CPU. Set
    `device="cpu"` to choose the CPU without a warning.
    """


class OutsideTrainedRange(UserWarning):
    """A solution was evaluated on a cloud unlike those on which it was trained.

    The cloud's mean, standard deviation or extremes lie outside their range in the training clouds
    at that time, by more than a tenth of that range. The result is then an extrapolation, which the
    reported error does not cover. To cover more laws, solve with `explore="gaussian"` or
    `explore="mixture"`.
    """


class OtherCloudSize(UserWarning):
    """A solution for N particles was evaluated on a cloud of another size.

    A mean-field problem treats that cloud as an empirical law. The value still includes the terms
    of order 1/N for the N that was solved.
    """


class ModelChanged(UserWarning):
    """A file that a stored run's model needs has changed or is missing.

    The run holds no copy of that file, so its results may differ from the original ones. This
    concerns data files that are very large or may hold secrets, and the source file of a run that
    has no copy of its model.
    """


class NameTaken(UserWarning):
    """A table or a log was written under another name, such as `summary-2.csv`.

    A file with the usual name exists, and mfsolve did not write it or you have edited it since.
    """


class ExtraFailed(UserWarning):
    """An optional part of a run, such as a reference value or a plot, raised an error.

    That part is left out. The solution itself is not affected.
    """


class SlowKernel(UserWarning):
    """A kernel of `pair_mean` is summed over all pairs, at a cost of order N^2.

    The kernel is too narrow or too rough for the faster evaluation on a grid. Widen it, or smooth
    its kinks.
    """


class UnusedName(UserWarning):
    """A problem's class defines a name that nothing uses.

    Either it resembles the name of an optional method or attribute, and is probably misspelt, or it
    takes effect only with a setting that is missing, such as `exercise_dates`.
    """


class SlowOptimizer(UserWarning):
    """Gauss-Newton cannot fit a network, so L-BFGS fits it, far less accurately.

    For a DeepSet, lower `net.features`, or leave `net.phi` and `net.psi` at their defaults. A
    network of your own must have at most 30,000 weights, and must run under `torch.func.vmap`.
    """


class NotCompiled(UserWarning):
    """`torch.compile` failed, so `train=paper` on a GPU is about three times slower.

    It needs Triton and a C compiler. The result is not affected.
    """


class NotSmooth(UserWarning):
    """A network of your own has kinks, as with ReLU, and `train=fast` fits such a network poorly.

    Use a smooth activation such as `nn.SiLU`, or `train=paper`.
    """


class NotSymmetric(UserWarning):
    """The output of a network of your own depends on the order of the particles.

    It is trained all the same, since such a network is a fair baseline.
    """


class SizeAtBound(UserWarning):
    """The best `size` of an impulse lies on its `impulse_bounds`, which may be too narrow."""


class OutOfReach(UserWarning):
    """The requested `accuracy` is below 1e-6, which no solve can be expected to reach.

    If you set `max_seconds` or `max_work`, the solve spends that budget. Otherwise it aims at 1e-3.
    Its result is still judged against the requested accuracy.
    """


@contextmanager
def optional(what: str) -> Iterator[None]:
    """Turn an error in the block into an `ExtraFailed` warning that names `what` was left out.

    Use it around work that only adds to a finished solve, whose failure must not discard that
    solve. `NotLearned` is ignored without a warning, and `StorageError` is raised as usual.
    """
    try:
        yield
    except NotLearned:
        pass  # This is expected: a method that learns only the control has no gradient to plot.
    except StorageError:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {' '.join(str(error).split())}"
        warnings.warn(f"{what} is left out: {reason}", ExtraFailed, stacklevel=3)
