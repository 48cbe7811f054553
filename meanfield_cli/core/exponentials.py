"""This module approximates exp, sigmoid and tanh for use inside compiled loops.

They use only arithmetic, so the compiler can vectorise them, unlike a call to the C library.
"""

from meanfield_cli.core.compiled import inlined

# Exponents are clipped to plus or minus this, which keeps the approximation accurate and finite.
SATURATED = 40.0


@inlined
def _fraction(z: float) -> tuple[float, float]:
    """Return a numerator and a denominator whose ratio approximates e^z.

    The (6, 6) Padé approximant of exp(z / 32) is squared five times. The two parts are kept apart
    so that each caller needs only one division.
    """
    s = (SATURATED if z > SATURATED else -SATURATED if z < -SATURATED else z) * (1 / 32)
    q = s * s
    even = 665280 + q * (75600 + q * (840 + q))
    odd = s * (332640 + q * (10080 + q * 42))
    numerator, denominator = even + odd, even - odd
    for _ in range(5):
        numerator, denominator = numerator * numerator, denominator * denominator
    return numerator, denominator


@inlined
def exp(z: float) -> float:
    """Return e^z, with z clipped to [-SATURATED, SATURATED]."""
    numerator, denominator = _fraction(z)
    return numerator / denominator


@inlined
def sigmoid(z: float) -> float:
    """Return 1 / (1 + e^-z)."""
    numerator, denominator = _fraction(z)
    return numerator / (numerator + denominator)


@inlined
def tanh(z: float) -> float:
    """Return tanh z = (e^2z - 1) / (e^2z + 1)."""
    numerator, denominator = _fraction(2 * z)
    return (numerator - denominator) / (numerator + denominator)
