"""Pieces for compiled loops that the processor should run several lanes at a time."""

import math

import numpy as np

from geodose.jit import kernel

# For kernels that Python never calls: without wrappers they compile faster.
inner = kernel(
    error_model="numpy", fastmath={"contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True
)

_EXP_SERIES = tuple(1 / math.factorial(order) for order in range(12, -1, -1))
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in a float's lowest bits
_LOG_2 = math.log(2)


@inner
def relative_exp(x: float) -> float:
    """exp(x) for x <= 0, floored at 1e-26. Unlike libm's, it can be vectorised.

    With x = k log 2 + r and k whole, exp(x) = 2^k exp(r). A Taylor series gives exp(r), and 2^k is
    built from its bits.
    """
    x = x if x > -60.0 else -60.0
    rounded = x * (1 / _LOG_2) + _ROUNDER
    remainder = x - (rounded - _ROUNDER) * _LOG_2
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * remainder + coefficient
    exponent = (np.float64(rounded).view(np.int64) + 1023) << 52
    return series * np.int64(exponent).view(np.float64)
