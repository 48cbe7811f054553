"""This module provides a stand-in for `torch` that imports PyTorch on first use.

Importing PyTorch is slow. Problems validate their own parameters, and a bad parameter should be
reported at once, so the modules that define problems import `torch` from here.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import torch
else:

    class _LazyTorch:
        """This forwards each attribute to PyTorch, and caches it for the next look-up."""

        def __getattr__(self, name: str) -> Any:
            found = vars(self)[name] = getattr(importlib.import_module("torch"), name)
            return found

    torch = _LazyTorch()

__all__ = ["torch"]
