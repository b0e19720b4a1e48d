"""exp and log as inlined polynomials: a call to the C library would keep a loop from vectorizing."""

import math

import numpy as np
from numba import njit

inline = njit(inline="always", fastmath={"contract"}, error_model="numpy")
kernel = njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")

# Adding this rounds to a whole number and leaves it in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338000000000000
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LN2 = math.log(2.0)


@inline
def _reduce(x: float) -> tuple[float, float]:
    """r and 2^k with exp(x) = 2^k exp(r) and |r| < 0.35. Arguments are clipped to +-600; NaN passes."""
    x = -600.0 if x < -600.0 else x
    x = 600.0 if x > 600.0 else x
    shifted = x * (1 / _LN2) + _ROUNDER
    power = np.int64((np.float64(shifted).view(np.int64) << 52) + _ONE_BITS).view(np.float64)
    return x - (shifted - _ROUNDER) * _LN2, power


@inline
def exp(x: float) -> float:
    """Good to 1e-15 max(1, |x|)."""
    r, power = _reduce(x)
    square = r * r
    even = 1 / 720 + square * (1 / 40320 + square * (1 / 3628800 + square * (1 / 479001600)))
    odd = 1 / 120 + square * (1 / 5040 + square * (1 / 362880 + square * (1 / 39916800)))
    even = 1.0 + square * (1 / 2 + square * (1 / 24 + square * even))
    return power * (even + r * (1.0 + square * (1 / 6 + square * odd)))


@inline
def rough_exp(x: float) -> float:
    """Good to 2e-7."""
    r, power = _reduce(x)
    square = r * r
    even = 1.0 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720)))
    return power * (even + r * (1.0 + square * (1 / 6 + square * (1 / 120))))


@inline
def log(x: float) -> float:
    """Good to 1e-13 for normal, positive numbers; infinity and NaN give NaN."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    series = 2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9 + z * (2 / 11 + z * (2 / 13 + z * (2 / 15)))))))
    return (np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER) * _LN2 + s * series + (x - x)
