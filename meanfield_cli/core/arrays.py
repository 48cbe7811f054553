"""This module names the type of NumPy arrays, for use in annotations."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
