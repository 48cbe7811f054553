"""This module counts the bytes that some PyTorch code allocates, to estimate its memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

_counting = ContextVar("allocations are counted", default=True)


class Tally(TorchFunctionMode):
    """This context manager adds up, in `bytes`, the size of every tensor that PyTorch returns.

    Nothing is subtracted when a tensor is freed, as if all were kept for a backward pass. Views and
    the results of in-place operations are not counted.
    """

    bytes = 0

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple | list) else [result]:
            is_new = isinstance(part, Tensor) and not part._is_view()
            if is_new and _counting.get() and all(part is not given for given in args):
                self.bytes += part.numel() * part.element_size()
        return result


@contextmanager
def untallied() -> Iterator[None]:
    """Suspend the counting within this context, for code that bounds its own memory."""
    token = _counting.set(False)
    try:
        yield
    finally:
        _counting.reset(token)
