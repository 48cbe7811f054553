"""PyTorch, imported on first use.

Problems check their own parameters, and a bad parameter must be answered at once, so the
modules that define problems cannot afford to import PyTorch when they load.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import torch
else:

    class _LazyTorch:
        def __getattr__(self, name: str) -> Any:
            found = vars(self)[name] = getattr(importlib.import_module("torch"), name)
            return found

    torch = _LazyTorch()

__all__ = ["torch"]
