"""Compiled bounds on the log odds of the p-value between two candidates."""

import math

import numpy as np

from geodose.arrays import Bools, Floats
from geodose.inference.orbit.weights import (
    LATENT,
    LOG_SUM,
    LOG_SUM_SLOPE,
    LOG_WEIGHT,
    LOG_ZERO,
    Orbit,
)
from geodose.inference.vector import inner, relative_exp

# The rows of the working space, each with a value for every group.
CEILING_START, CEILING_END, FLOOR_MIDDLE, RISE, ABOVE, BELOW, SHARE = range(7)
WORK_ROWS = 7


@inner
def sag(rise: float, rise_of_first_tangent: float, rise_of_last_tangent: float) -> float:
    """The furthest that a convex or concave curve can be from its chord."""
    first, last = rise - rise_of_first_tangent, rise_of_last_tangent - rise
    return abs(first * (last / (first + last))) if first * last > 0 else 0.0


@inner
def add_power_slack(
    orbit: Orbit, start: float, end: float, left: Floats, right: Floats, power: float, work: Floats
) -> bool:
    """Widen each group's band in `work`, since x and the log Jacobian are not linear in z.

    Returns False if a residual is zero between `start` and `end`, where there is no bound.
    """
    target = len(orbit.gain) - 1
    for slot in range(target + 1):
        first = orbit.gain[slot] * start + orbit.shift[slot]
        last = orbit.gain[slot] * end + orbit.shift[slot]
        if not (min(first, last) > 0 or max(first, last) < 0):
            return False
        x_first, x_last = left[LATENT, slot * target], right[LATENT, slot * target]
        step = last - first
        log_sag = abs(1 / power - 1) * sag(math.log(last / first), step / first, step / last)
        x_sag = sag(x_last - x_first, step * x_first / first / power, step * x_last / last / power)
        for group in range(slot * target, (slot + 1) * target):
            pull = 0.5 * orbit.curvature[group] * (x_first + x_last)
            steepest = max(
                abs(left[LOG_SUM_SLOPE, group] - pull), abs(right[LOG_SUM_SLOPE, group] - pull)
            )
            work[ABOVE, group] += steepest * x_sag + log_sag
            work[BELOW, group] += steepest * x_sag + log_sag
    return True


@inner
def pool(work: Floats, row: int, in_tail: Bools) -> tuple[float, float, float, float]:
    """A row's log-sum-exp over the tail and over the rest, then the weighted mean rise of each."""
    tail_top = rest_top = LOG_ZERO
    for group in range(len(in_tail)):
        if in_tail[group]:
            tail_top = max(tail_top, work[row, group])
        else:
            rest_top = max(rest_top, work[row, group])
    for group in range(len(in_tail)):
        top = tail_top if in_tail[group] else rest_top
        work[SHARE, group] = relative_exp(work[row, group] - top)
    tail = rest = 1e-300  # a side may be empty
    tail_rise = rest_rise = 0.0
    for group in range(len(in_tail)):
        if in_tail[group]:
            tail += work[SHARE, group]
            tail_rise += work[SHARE, group] * work[RISE, group]
        else:
            rest += work[SHARE, group]
            rest_rise += work[SHARE, group] * work[RISE, group]
    return tail_top + math.log(tail), rest_top + math.log(rest), tail_rise / tail, rest_rise / rest


@inner
def log_odds(point: Floats, in_tail: Bools, work: Floats) -> float:
    for group in range(len(in_tail)):
        work[CEILING_START, group] = point[LOG_WEIGHT, group]
    tail, rest, _, _ = pool(work, np.intp(CEILING_START), in_tail)
    return tail - rest


@inner
def log_odds_bounds(
    orbit: Orbit,
    start: float,
    end: float,
    left: Floats,
    right: Floats,
    power: float,
    in_tail: Bools,
    work: Floats,
) -> tuple[float, float, float, float]:
    """Lines under and over log(p / (1 - p)): the lower one's two ends, then the upper one's.

    Each group's log weight lies in a band about its chord. The log-sum-exp of the bands' edges is
    convex, so its own chord bounds it from above and its middle tangent from below.
    """
    for group in range(len(in_tail)):
        step = right[LATENT, group] - left[LATENT, group]
        bulge = orbit.curvature[group] * step * step / 8
        work[ABOVE, group] = max(bulge, 0.0)
        work[BELOW, group] = max(-bulge, 0.0) + sag(
            right[LOG_SUM, group] - left[LOG_SUM, group],
            left[LOG_SUM_SLOPE, group] * step,
            right[LOG_SUM_SLOPE, group] * step,
        )
    if power != 1 and not add_power_slack(orbit, start, end, left, right, power, work):
        return -np.inf, -np.inf, np.inf, np.inf
    for group in range(len(in_tail)):
        first, last = left[LOG_WEIGHT, group], right[LOG_WEIGHT, group]
        work[CEILING_START, group] = first + work[ABOVE, group]
        work[CEILING_END, group] = last + work[ABOVE, group]
        work[FLOOR_MIDDLE, group] = 0.5 * (first + last) - work[BELOW, group]
        work[RISE, group] = last - first
    tail_start, rest_start, _, _ = pool(work, np.intp(CEILING_START), in_tail)
    tail_end, rest_end, _, _ = pool(work, np.intp(CEILING_END), in_tail)
    tail, rest, tail_rise, rest_rise = pool(work, np.intp(FLOOR_MIDDLE), in_tail)
    return (
        tail - 0.5 * tail_rise - rest_start,
        tail + 0.5 * tail_rise - rest_end,
        tail_start - (rest - 0.5 * rest_rise),
        tail_end - (rest + 0.5 * rest_rise),
    )
