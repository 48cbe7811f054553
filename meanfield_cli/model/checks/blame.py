"""This module builds error messages that name a user's function, and its line if known."""

import inspect
import re
import traceback
from collections.abc import Iterable

from meanfield_cli.core.installed import is_installed
from meanfield_cli.errors import InputError
from meanfield_cli.model.base import Problem

USE_TORCH = (
    "Use torch functions only: the solver differentiates this one, and NumPy, SciPy, .item() and "
    ".detach() cut its gradient. Make a constant array a tensor with x.new_tensor(array)"
)
NOT_IN_PLACE = "Write y = y - 1 instead of y -= 1, and use torch.where instead of y[mask] = ..."

# A place in the source is a file and a line number.
Place = tuple[str, int]


def fault(problem: Problem, name: str, reason: str, places: Iterable[Place] = ()) -> InputError:
    """Return an error that reads "Class: name reason (file, line)".

    The place is the last of `places` that lies in the user's own code, or else the first line of
    the method `name`. It is left out if neither is the user's.
    """
    own = [place for place in places if not (is_installed(place[0]) or place[0] == "<string>")]
    code = getattr(inspect.unwrap(getattr(type(problem), name, None) or len), "__code__", None)
    if not own and code is not None and not is_installed(code.co_filename):
        own = [(code.co_filename, code.co_firstlineno)]
    where = f" ({own[-1][0]}, line {own[-1][1]})" if own else ""
    return InputError(f"{type(problem).__name__}: {name} {reason}{where}")


def raised(
    problem: Problem, name: str, error: Exception, noted: Iterable[Place] = ()
) -> InputError:
    """Return an error that explains the exception which the user's function `name` raised.

    The places `noted`, if any, are used instead of the traceback. PyTorch's messages about NumPy
    and in-place operations are replaced, since its advice to detach would only hide the fault.
    """
    if isinstance(error, NotImplementedError) and not error.args:
        return fault(problem, name, "is not defined")
    text, kind = " ".join(str(error).split()), type(error).__name__
    frames = traceback.extract_tb(error.__traceback__)
    places = list(noted) or [(frame.filename, frame.lineno or 0) for frame in frames]
    if "numpy" in text.lower():
        reason = f"raised {kind}, because it hands a tensor to NumPy. {USE_TORCH}"
    elif re.search("in-?place", text):
        reason = f"changes a tensor in place, which breaks its gradient. {NOT_IN_PLACE}"
    else:
        reason = f"raised {kind}: {text}"
    return fault(problem, name, reason, places)


def places_in(stack: str) -> list[Place]:
    """Return the file and the line of each frame in the text of a stack trace."""
    return [(file, int(line)) for file, line in re.findall(r'File "(.+?)", line (\d+)', stack)]
