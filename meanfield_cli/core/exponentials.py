"""Exponentials for compiled loops. Unlike a call to the C library, these are vectorised."""

from numba import njit

from meanfield_cli.core.compiled import FAST

SATURATED = 40.0


@njit(inline="always", fastmath=FAST, error_model="numpy")
def _fraction(z: float) -> tuple[float, float]:
    """Their ratio is e^z: Pade's form of exp(z / 32), squared five times."""
    s = (SATURATED if z > SATURATED else -SATURATED if z < -SATURATED else z) * (1 / 32)
    q = s * s
    even = 665280 + q * (75600 + q * (840 + q))
    odd = s * (332640 + q * (10080 + q * 42))
    above, below = even + odd, even - odd
    for _ in range(5):
        above, below = above * above, below * below
    return above, below


@njit(inline="always", fastmath=FAST, error_model="numpy")
def exp(z: float) -> float:
    above, below = _fraction(z)
    return above / below


@njit(inline="always", fastmath=FAST, error_model="numpy")
def sigmoid(z: float) -> float:
    above, below = _fraction(z)
    return above / (above + below)


@njit(inline="always", fastmath=FAST, error_model="numpy")
def tanh(z: float) -> float:
    above, below = _fraction(2 * z)
    return (above - below) / (above + below)
