"""Names for array types, and the conversion of users' arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def unmasked(values: Any) -> Any:
    """`values` with NaN wherever a NumPy mask hides an entry. Other input is returned as it is.

    `np.asarray` drops a mask and exposes the fill values under it, such as -9999. So every array
    that comes from a user passes through here first.
    """
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return [unmasked(item) for item in values]
    if not np.ma.isMaskedArray(values):
        return values
    if not np.ma.is_masked(values):
        return values.data
    if values.dtype.kind in "fc":
        return values.filled(np.nan)
    is_numeric = values.dtype.kind in "biu"
    return np.ma.filled(values.astype(float if is_numeric else object), np.nan)
