"""Orbit p-values and prediction sets for many queries at once."""

from functools import cache
from itertools import permutations
from math import factorial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geodose.arrays import Bools, Floats, Ints, unmasked
from geodose.errors import InputError
from geodose.inference.orbit import kernels

BLOCK_SIZES = range(2, 9)
VECTOR_LANES = 8


class OrbitBatch:
    """`OrbitBlock`'s arrays with a leading query axis, to which all but `outcomes` broadcast.

    Values are not checked here: a query with unusable ones fails alone, as NaN or `ok = False`.
    """

    def __init__(
        self,
        location: ArrayLike,
        scale: ArrayLike,
        dose_density: ArrayLike,
        outcomes: ArrayLike,
        precision: ArrayLike,
        mean: ArrayLike,
        power: float = 1.0,
    ) -> None:
        outcomes = as_floats("outcomes", outcomes)
        if outcomes.ndim != 2 or outcomes.shape[1] + 1 not in BLOCK_SIZES:
            raise InputError(
                f"outcomes has shape {outcomes.shape}. Give a row of 1 to 7 for each query."
            )
        self._queries = len(outcomes)
        size = outcomes.shape[1] + 1
        square = (self._queries, size, size)
        self._table = state_table(size)
        self._blocks = (
            broadcast_floats("location", location, square),
            broadcast_floats("scale", scale, square),
            broadcast_floats("dose_density", dose_density, square),
            outcomes,
            broadcast_floats("precision", precision, square),
            broadcast_floats("mean", mean, square[:2]),
        )
        self._power = as_number("power", power)
        if not 0 < self._power < np.inf:
            raise InputError(f"power is {power}. Give a positive number; 1 is Gaussian.")

    def pvalues(self, y: ArrayLike, tie_break: ArrayLike = 1.0) -> Floats:
        """The p-values of `y`, whose first axis is the query. NaN where an orbit has no weight."""
        y = as_floats("y", y)
        shape = (self._queries, *y.shape[1:])
        flat = (self._queries, int(np.prod(shape[1:])))
        y = broadcast_floats("y", y, shape)
        ties = checked_tie_break(tie_break, shape)
        pvalues = kernels.pvalues(
            self._table, self._blocks, self._power, y.reshape(flat), ties.reshape(flat)
        )
        return pvalues.reshape(shape)

    def sets(self, alpha: float, domain: ArrayLike) -> tuple[Floats, Bools]:
        """Each query's components (query, component, 2), NaN-padded, and whether they were found.

        `domain` is one (low, high) pair, or a row of them for each query.
        """
        domain = as_floats("domain", domain)
        if domain.shape not in ((2,), (self._queries, 2)):
            raise InputError(f"domain has shape {domain.shape}. Give (low, high) pairs.")
        intervals, counts = kernels.sets(
            self._table,
            self._blocks,
            self._power,
            checked_alpha(alpha),
            broadcast_floats("domain", domain, (self._queries, 2)),
        )
        return intervals, counts >= 0


@cache
def state_table(size: int) -> Ints:
    """The payload in each slot of each state, indexed [slot, member, group].

    The members of a group are the states that put the candidate in the same slot and the same
    payload in the target's slot, so they share a curvature and a score. Each slot has `size - 1`
    consecutive groups. Groups lie along the last axis, padded to whole vectors, so that the
    processor sums several at once without reordering any sum.
    """
    states = np.array(list(permutations(range(size))), dtype=np.uint8)
    candidate_slot = states.argmax(axis=1)  # the candidate is the last payload
    target_payload = states[:, -1]
    states = states[np.lexsort((target_payload, candidate_slot))]
    groups = size * (size - 1)
    table = states.reshape(groups, factorial(size - 2), size).T
    padded = np.pad(table, ((0, 0), (0, 0), (0, -groups % VECTOR_LANES)), mode="edge")
    return np.ascontiguousarray(padded)


def as_floats(name: str, value: Any) -> Floats:
    """A writable, C-ordered float64 copy. Numba would compile again for any other kind of array."""
    try:
        return np.array(unmasked(value), dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold only numbers, in rows of equal length.") from error


def as_number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is {value!r}. Give one number.") from error


def broadcast_floats(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """`value` as floats, broadcast to `shape`. `name` is for the error message."""
    array = as_floats(name, value)
    if array.shape == shape:
        return array
    result = np.empty(shape)
    try:
        result[...] = array
    except ValueError as error:
        raise InputError(f"{name} has shape {array.shape}. Give it shape {shape}.") from error
    return result


def checked_alpha(alpha: float) -> float:
    alpha = as_number("alpha", alpha)
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}. Give a level between 0 and 1, such as 0.1.")
    return alpha


def checked_tie_break(tie_break: ArrayLike, shape: tuple[int, ...]) -> Floats:
    ties = broadcast_floats("tie_break", tie_break, shape)
    if not ((ties >= 0) & (ties <= 1)).all():
        raise InputError("tie_break is the share of ties that count. Give it between 0 and 1.")
    return ties
