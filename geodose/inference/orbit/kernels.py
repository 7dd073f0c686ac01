"""Compiled loops over a batch of queries: p-values, and whole prediction sets."""

import math

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference.orbit.search import (
    INSIDE,
    MOST_COMPONENTS,
    Search,
    empty_search,
    place_cuts,
    record,
    search_segment,
)
from geodose.inference.orbit.weights import (
    LOG_WEIGHT,
    LOG_ZERO,
    POINT_ROWS,
    SCORE_TIE,
    Orbit,
    empty_orbit,
    evaluate,
    load_payloads,
    load_scores,
    load_states,
    signed_power,
)
from geodose.inference.simd import inner
from geodose.jit import kernel

# A p-value must pass alpha by more than rounding can explain, so that p = alpha is rejected.
LEVEL_MARGIN = 1e-11
LEVEL_MARGIN_PER_LOG_WEIGHT = 4e-15
RANK_TIE = 1e-12  # a p-value this close, relatively, to rank / block size is set to it

# location, scale, dose_density, outcomes, precision and mean, each with a leading query axis.
Blocks = tuple[Floats, Floats, Floats, Floats, Floats, Floats]
LOCATION = 0
SCALE = 1
PRECISION = 4


@inner
def load(orbit: Orbit, table: Ints, blocks: Blocks, query: int, power: float) -> tuple[float, bool]:
    """Fill `orbit`. Returns its peak log weight (NaN if none) and whether it is quadratic."""
    location, scale, dose_density, outcomes, precision, mean = blocks
    quadratic = load_payloads(
        orbit,
        location[query],
        scale[query],
        dose_density[query],
        outcomes[query],
        mean[query],
        power,
    )
    load_scores(orbit, table, location[query], scale[query], outcomes[query])
    return load_states(orbit, table, precision[query], quadratic), quadratic


@inner
def tail_share(orbit: Orbit, point: Floats, observed: float, tie_break: float) -> float:
    """The p-value at `point`: the share of the weight on scores above `observed`, or tied."""
    top = LOG_ZERO
    for group in range(len(orbit.score)):
        top = max(top, point[LOG_WEIGHT, group])
    tail = 0.0
    total = 0.0
    for group in range(len(orbit.score)):
        weight = math.exp(point[LOG_WEIGHT, group] - top)
        score = orbit.score[group]
        total += weight
        if score == np.inf or abs(score - observed) <= SCORE_TIE * score:
            tail += tie_break * weight
        elif score > observed:
            tail += weight
    # Equal weights give a rank over the block size, which rounding must not push past alpha.
    size = len(orbit.gain)
    rank = np.rint(tail / total * size)
    if abs(tail / total * size - rank) < RANK_TIE * rank:
        return rank / size
    return tail / total


@kernel(error_model="numpy")
def pvalues(table: Ints, blocks: Blocks, power: float, y: Floats, tie_break: Floats) -> Floats:
    """The p-value of each candidate, indexed [query, candidate] as `y` and `tie_break` are."""
    orbit = empty_orbit(table)
    point = np.empty((POINT_ROWS, table.shape[2]))
    result = np.empty(y.shape)
    for query in range(len(y)):
        peak, quadratic = load(orbit, table, blocks, query, power)
        for candidate in range(y.shape[1]):
            error = y[query, candidate] - blocks[LOCATION][query, -1, -1]
            z = error / blocks[SCALE][query, -1, -1]
            if np.isnan(peak) or not np.isfinite(z):
                result[query, candidate] = np.nan
                continue
            position = signed_power(z, 1 / power) if quadratic else z
            evaluate(orbit, position, 1.0 if quadratic else power, point)
            result[query, candidate] = tail_share(orbit, point, abs(z), tie_break[query, candidate])
    return result


@inner
def invert(
    orbit: Orbit,
    search: Search,
    low: float,
    high: float,
    position_power: float,
    power: float,
    level: float,
    length_scale: float,
    found: Floats,
) -> int:
    """Write the set's components within [low, high] to `found`. Returns their count, or -1.

    Positions are in a variable v with z = signed_power(v, position_power). `level` is alpha as log
    odds, and the search's resolution is relative to `length_scale`. `found` is (component, 2).
    """
    size = len(orbit.gain)
    cuts = search.cuts
    place_cuts(orbit, cuts)
    count = int(np.intp(0))  # a bare 0 would compile the callees twice
    evaluated_at = np.nan  # the position that the last of `search.points` describes
    for segment in range(2 * size - 1):
        start = max(low, signed_power(cuts[segment], 1 / position_power))
        stop = min(high, signed_power(cuts[segment + 1], 1 / position_power))
        if start > stop or count < 0:
            continue
        if segment == size - 1:  # no score is below the candidate's, so p = 1
            count = record(found, count, start, stop, INSIDE)
            continue
        outer = max(abs(cuts[segment]), abs(cuts[segment + 1]))
        for group in range(len(orbit.score)):
            search.in_tail[group] = orbit.score[group] * (1 + SCORE_TIE / 2) >= outer
        if evaluated_at != start:
            evaluate(orbit, start, power, search.points[-1])
        count = search_segment(orbit, search, start, stop, power, level, length_scale, found, count)
        evaluated_at = stop
    return count


@kernel(error_model="numpy")
def sets(
    table: Ints, blocks: Blocks, power: float, alpha: float, domain: Floats
) -> tuple[Floats, Ints]:
    """The set {y in the domain: p(y) > alpha} of each query (the paper's equation 16).

    `domain` is (query, 2). Returns the components (query, component, 2), padded with NaN, and their
    counts (query,), which are -1 where the search failed.
    """
    size = len(table)
    queries = len(domain)
    orbit = empty_orbit(table)
    search = empty_search(size, table.shape[2])
    found = np.empty((queries, MOST_COMPONENTS, 2))
    counts = np.empty(queries, np.intp)
    most_components = 1
    for query in range(queries):
        counts[query] = -1
        peak, quadratic = load(orbit, table, blocks, query, power)
        # A quadratic orbit is searched in the Gaussian variable, and any other in the residual.
        position_power = power if quadratic else 1.0
        residual_power = 1.0 if quadratic else power
        location = blocks[LOCATION][query, -1, -1]
        scale = blocks[SCALE][query, -1, -1]
        low = signed_power((domain[query, 0] - location) / scale, 1 / position_power)
        high = signed_power((domain[query, 1] - location) / scale, 1 / position_power)
        if np.isnan(peak) or not 0 <= high - low < np.inf:
            continue
        length_scale = np.inf  # the narrowest conditional SD, in units of the position
        for slot in range(size):
            sd = signed_power(1 / math.sqrt(blocks[PRECISION][query, slot, slot]), residual_power)
            length_scale = min(length_scale, sd / orbit.gain[slot])
        length_scale = min(length_scale, high - low)
        level = math.log(alpha / (1 - alpha))
        level += LEVEL_MARGIN + LEVEL_MARGIN_PER_LOG_WEIGHT * abs(peak)
        counts[query] = invert(
            orbit,
            search,
            low,
            high,
            position_power,
            residual_power,
            level,
            length_scale,
            found[query],
        )
        most_components = max(most_components, counts[query])
        # Turn the edges back into outcomes.
        for component in range(counts[query]):
            for side in range(2):
                edge = found[query, component, side]
                y = location + scale * signed_power(edge, position_power)
                if edge == low or y < domain[query, 0]:
                    y = domain[query, 0]
                if edge == high or y > domain[query, 1]:
                    y = domain[query, 1]
                found[query, component, side] = y
    intervals = np.empty((queries, most_components, 2))
    for query in range(queries):
        for component in range(most_components):
            for side in range(2):
                present = component < counts[query]
                intervals[query, component, side] = (
                    found[query, component, side] if present else np.nan
                )
    return intervals, counts
