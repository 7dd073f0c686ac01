"""Random numbers that follow from a row's values, wherever and whenever it is read."""

import numpy as np
import pandas as pd

from geodose.arrays import Floats


def shares_of(keys: np.ndarray, seed: int) -> Floats:
    """A number in [0, 1) for each row of `keys`, equal for equal rows."""
    mixed = np.full(len(keys), seed % 2**63 + 1, np.uint64)
    for column in (keys.astype(float) + 0.0).T:  # adding 0 turns -0 into 0
        mixed = pd.util.hash_array(pd.util.hash_array(mixed) ^ column.copy().view(np.uint64))
    return (mixed >> np.uint64(11)) / 2.0**53
