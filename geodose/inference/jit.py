"""The decorator that every compiled kernel goes through."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached and releasing the GIL."""
    return numba.njit(cache=True, nogil=True, **options)
