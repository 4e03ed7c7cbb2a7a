"""exp and log in plain arithmetic, since a loop that calls the C library's cannot be vectorised."""

import math

import numpy as np

from fstensor.toolkit import leaf

# Arguments of exp are held within this, so that a result can still be squared.
REACH = 300.0
# Adding this rounds to a whole number, which is then in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_LN2_HIGH = float(np.float32(math.log(2)))
_LN2_LOW = -1.904654299957768e-09
_INVERSE_FACTORIALS = tuple(1 / math.factorial(k) for k in range(14))
_ODD_RECIPROCALS = tuple(2 / k for k in range(21, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@leaf
def exp(x: float) -> float:
    x = REACH if x > REACH else -REACH if x < -REACH else x
    rounded = x * (1 / _LN2_HIGH) + _ROUNDER
    twos = rounded - _ROUNDER
    r = (x - twos * _LN2_HIGH) - twos * _LN2_LOW
    c = _INVERSE_FACTORIALS
    r2 = r * r
    r4 = r2 * r2
    high = (c[8] + r * c[9]) + r2 * (c[10] + r * c[11]) + r4 * (c[12] + r * c[13])
    middle = (c[4] + r * c[5]) + r2 * (c[6] + r * c[7]) + r4 * high
    series = 1.0 + (r + r2 * (c[2] + r * c[3]) + r4 * middle)
    return series * np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)


@leaf
def log(x: float) -> float:
    """NaN unless x is positive."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (twos << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = 0.0
    for coefficient in _ODD_RECIPROCALS:
        series = series * (s * s) + coefficient
    return twos * _LN2_HIGH + (twos * _LN2_LOW + s * series) if x > 0.0 else math.nan
