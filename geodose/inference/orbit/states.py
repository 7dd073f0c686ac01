"""The states of an orbit (the permutations of its payloads), in the order that kernels sum them."""

from functools import cache
from itertools import permutations
from math import factorial

import numpy as np

from geodose.arrays import Ints

VECTOR_LANES = 8


@cache
def state_table(size: int) -> Ints:
    """The payload in each slot of each state, indexed [slot, member, group].

    A group's members put the candidate in the same slot and the same payload in the target's
    slot, so they share a curvature and a score. Each slot has `size - 1` consecutive groups.
    Groups lie along the last axis, padded to whole vectors, so that the processor sums several
    at once without reordering any sum.
    """
    states = np.array(list(permutations(range(size))), dtype=np.uint8)
    states = states[np.lexsort((states[:, -1], states.argmax(axis=1)))]
    groups = size * (size - 1)
    table = states.reshape(groups, factorial(size - 2), size).T
    padded = np.pad(table, ((0, 0), (0, 0), (0, -groups % VECTOR_LANES)), mode="edge")
    return np.ascontiguousarray(padded)
