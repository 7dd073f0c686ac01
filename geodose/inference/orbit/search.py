"""The compiled search for every part of a range where the p-value exceeds alpha.

The tail is the groups of states whose score is at least the candidate's, and the p-value is their
share of the weight. Cuts divide the range into segments, in each of which the tail is fixed.

`search_segment` is a branch and bound. Between two candidates, `log_odds_bounds` gives a line under
the log odds of the p-value and a line over it. A piece that the lines do not decide is split.
"""

import math
from typing import NamedTuple

import numpy as np

from geodose.arrays import Bools, Floats
from geodose.inference.orbit.weights import (
    LATENT,
    LOG_SUM,
    LOG_SUM_SLOPE,
    LOG_WEIGHT,
    LOG_ZERO,
    POINT_ROWS,
    SCORE_TIE,
    Orbit,
    evaluate,
)
from geodose.inference.simd import inner, relative_exp

RESOLUTION = 1e-10  # of an edge, in units of the narrowest conditional SD
ROUNDING = 1e-15  # of an edge, relative to itself
LONGEST_STRIDE = 16.0  # in distances from the centre; longer chords lose the near end to rounding
PLATEAU_TIE = 1e-9  # in log odds, at the ends of a piece
PLATEAU_BAND = 1e-3  # in log odds, between its ends
MOST_STEPS = 200_000  # in one segment
MOST_PENDING = 512  # pieces on the stack
MOST_COMPONENTS = 64

# The verdicts on a piece: whether it belongs to the set.
OUTSIDE = -1.0
INSIDE = 1.0
UNKNOWN = 0.0

# The rows of the working space. Each has a value for every group, about its log weight on a piece.
CEILING_START = 0  # the upper bound at the start
CEILING_END = 1  # the upper bound at the end
FLOOR_MIDDLE = 2  # the lower bound in the middle
RISE = 3  # the change from start to end
ABOVE = 4  # how far it can lie above its chord
BELOW = 5  # how far it can lie below its chord
SHARE = 6  # the weight itself, relative to the heaviest group on its side
WORK_ROWS = 7


class Search(NamedTuple):
    """Working space. The search moves rightwards, with a stack of the pieces still ahead."""

    ends: Floats  # (pending,): the right end of each piece
    verdicts: Floats  # (pending,)
    points: Floats  # (pending + 1, row, group): at each end, then at the current position
    cuts: Floats  # (2 * slot,)
    in_tail: Bools  # (group,)
    work: Floats  # (row, group)


@inner
def empty_search(size: int, groups: int) -> Search:
    return Search(
        np.empty(MOST_PENDING),
        np.empty(MOST_PENDING),
        np.empty((MOST_PENDING + 1, POINT_ROWS, groups)),
        np.empty(2 * size),
        np.empty(groups, np.bool_),
        np.empty((WORK_ROWS, groups)),
    )


@inner
def place_cuts(orbit: Orbit, cuts: Floats) -> None:
    """Fill `cuts` with each z where a payload enters or leaves the tail, from -inf to inf."""
    size = len(orbit.gain)
    for payload in range(size - 1):
        # The first slot's groups put each calibration payload in the target's slot once.
        cut = orbit.score[payload] * (1 + SCORE_TIE / 2)
        place = size + payload
        while place > size and cuts[place - 1] > cut:
            cuts[place] = cuts[place - 1]
            place -= 1
        cuts[place] = cut
    cuts[-1] = np.inf
    for place in range(size):
        cuts[place] = -cuts[-1 - place]


@inner
def undecided_part(
    low_start: float, low_end: float, high_start: float, high_end: float
) -> tuple[float, float, float, float]:
    """Where in [0, 1] the two lines enclose zero, then the verdicts before and after that."""
    first = 0.0
    last = 1.0
    before = UNKNOWN
    after = UNKNOWN
    if low_start > 0:
        first = 1.0 if low_end > 0 else low_start / (low_start - low_end)
        before = INSIDE
    elif high_start <= 0:
        first = 1.0 if high_end <= 0 else high_start / (high_start - high_end)
        before = OUTSIDE
    if first < 1 and low_end > 0:
        last = low_start / (low_start - low_end)
        after = INSIDE
    elif first < 1 and high_end <= 0:
        last = high_start / (high_start - high_end)
        after = OUTSIDE
    return first, max(first, last), before, after


@inner
def on_plateau(search: Search, top: int, level: float, ceiling: float) -> bool:
    """Whether p stays at alpha along the next piece, as it can in a symmetric block.

    The bounds could never decide such a piece, however often it was split.
    """
    if ceiling > level + PLATEAU_BAND:
        return False
    first = log_odds(search.points[-1], search.in_tail, search.work)
    last = log_odds(search.points[top], search.in_tail, search.work)
    return level - PLATEAU_TIE < min(first, last) and max(first, last) <= level


@inner
def record(found: Floats, count: int, start: float, end: float, verdict: float) -> int:
    """Add the next piece to the components. One too thin to judge goes with the piece before."""
    if verdict != OUTSIDE and count > 0 and found[count - 1, 1] >= start:
        found[count - 1, 1] = end
    elif verdict == INSIDE and count < len(found):
        found[count, 0] = start
        found[count, 1] = end
        return count + 1
    return count


@inner
def search_segment(
    orbit: Orbit,
    search: Search,
    start: float,
    stop: float,
    power: float,
    level: float,
    length_scale: float,
    found: Floats,
    count: int,
) -> int:
    """Record where the log odds exceed `level`, in a segment throughout which the tail is fixed.

    The last of `search.points` must describe `start`, and is left describing `stop`.
    Returns the new count of components, or -1 if the search failed.
    """
    ends = search.ends
    verdicts = search.verdicts
    points = search.points
    here = points[-1]
    top = int(np.intp(0))  # of the stack; a bare 0 would compile the callees twice
    ends[0] = stop
    verdicts[0] = UNKNOWN
    evaluate(orbit, stop, power, points[0])
    for _ in range(MOST_STEPS):
        end = ends[top]
        verdict = verdicts[top]
        width = end - start
        nearest = min(abs(start), abs(end))
        finest = RESOLUTION * length_scale + ROUNDING * nearest
        split = np.nan
        if verdict == UNKNOWN and width > LONGEST_STRIDE * (nearest + length_scale):
            distance = nearest + LONGEST_STRIDE / 2 * (nearest + length_scale)
            split = np.copysign(distance, start + end)
        elif verdict == UNKNOWN:
            low_start, low_end, high_start, high_end = log_odds_bounds(
                orbit, start, end, here, points[top], power, search.in_tail, search.work
            )
            if np.isnan(low_start + low_end) or np.isnan(high_start + high_end):
                return -1
            first, last, before, after = undecided_part(
                low_start - level, low_end - level, high_start - level, high_end - level
            )
            if first == 1:  # the lines decide the whole piece
                verdict = before
            elif (last - first) * width <= finest:  # an edge, found to full resolution
                edge = min(start + 0.5 * (first + last) * width, end)
                count = record(found, count, start, edge, before)
                start = edge
                verdict = after
            elif last - first == 1 and on_plateau(search, top, level, max(high_start, high_end)):
                verdict = OUTSIDE
            elif last - first > 0.5:
                split = start + 0.5 * width
            else:  # keep only what the lines leave open, which near a root shrinks quadratically
                if last < 1:
                    split = start + last * width
                    verdicts[top] = after
                if first > 0:
                    count = record(found, count, start, start + first * width, before)
                    start += first * width
                    evaluate(orbit, start, power, here)
                if last == 1:
                    continue
        if not np.isnan(split):  # push the left part, and take it next
            top += 1
            if top == MOST_PENDING:
                return -1
            ends[top] = split
            verdicts[top] = UNKNOWN
            evaluate(orbit, split, power, points[top])
            continue
        # The piece is decided: record it, move to its end and pop it.
        count = record(found, count, start, end, verdict)
        start = end
        for row in range(POINT_ROWS):
            for group in range(here.shape[1]):
                here[row, group] = points[top, row, group]
        top -= 1
        if top < 0:
            return count if count < len(found) else -1
    return -1


@inner
def log_odds(point: Floats, in_tail: Bools, work: Floats) -> float:
    """log(p / (1 - p)) at `point`: the log weight of the tail, less that of the rest."""
    for group in range(len(in_tail)):
        work[CEILING_START, group] = point[LOG_WEIGHT, group]
    tail, rest, _, _ = log_sums(work, np.intp(CEILING_START), in_tail)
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
        work[BELOW, group] = max(-bulge, 0.0) + chord_gap(
            right[LOG_SUM, group] - left[LOG_SUM, group],
            left[LOG_SUM_SLOPE, group] * step,
            right[LOG_SUM_SLOPE, group] * step,
        )
    if power != 1 and not add_power_slack(orbit, start, end, left, right, power, work):
        return -np.inf, -np.inf, np.inf, np.inf
    for group in range(len(in_tail)):
        first = left[LOG_WEIGHT, group]
        last = right[LOG_WEIGHT, group]
        work[CEILING_START, group] = first + work[ABOVE, group]
        work[CEILING_END, group] = last + work[ABOVE, group]
        work[FLOOR_MIDDLE, group] = 0.5 * (first + last) - work[BELOW, group]
        work[RISE, group] = last - first
    tail_start, rest_start, _, _ = log_sums(work, np.intp(CEILING_START), in_tail)
    tail_end, rest_end, _, _ = log_sums(work, np.intp(CEILING_END), in_tail)
    tail, rest, tail_rise, rest_rise = log_sums(work, np.intp(FLOOR_MIDDLE), in_tail)
    return (
        tail - 0.5 * tail_rise - rest_start,
        tail + 0.5 * tail_rise - rest_end,
        tail_start - (rest - 0.5 * rest_rise),
        tail_end - (rest + 0.5 * rest_rise),
    )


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
        x_first = left[LATENT, slot * target]
        x_last = right[LATENT, slot * target]
        step = last - first
        jacobian_gap = abs(1 / power - 1) * chord_gap(
            math.log(last / first), step / first, step / last
        )
        x_gap = chord_gap(
            x_last - x_first, step * x_first / first / power, step * x_last / last / power
        )
        for group in range(slot * target, (slot + 1) * target):
            quadratic_slope = 0.5 * orbit.curvature[group] * (x_first + x_last)
            steepest = max(
                abs(left[LOG_SUM_SLOPE, group] - quadratic_slope),
                abs(right[LOG_SUM_SLOPE, group] - quadratic_slope),
            )
            work[ABOVE, group] += steepest * x_gap + jacobian_gap
            work[BELOW, group] += steepest * x_gap + jacobian_gap
    return True


@inner
def log_sums(work: Floats, row: int, in_tail: Bools) -> tuple[float, float, float, float]:
    """A row's log-sum-exp over the tail and over the rest, then the weighted mean rise of each."""
    tail_top = LOG_ZERO
    rest_top = LOG_ZERO
    for group in range(len(in_tail)):
        if in_tail[group]:
            tail_top = max(tail_top, work[row, group])
        else:
            rest_top = max(rest_top, work[row, group])
    for group in range(len(in_tail)):
        top = tail_top if in_tail[group] else rest_top
        work[SHARE, group] = relative_exp(work[row, group] - top)
    tail = 1e-300  # not zero, for a side may be empty
    rest = 1e-300
    tail_rise = 0.0
    rest_rise = 0.0
    for group in range(len(in_tail)):
        if in_tail[group]:
            tail += work[SHARE, group]
            tail_rise += work[SHARE, group] * work[RISE, group]
        else:
            rest += work[SHARE, group]
            rest_rise += work[SHARE, group] * work[RISE, group]
    return tail_top + math.log(tail), rest_top + math.log(rest), tail_rise / tail, rest_rise / rest


@inner
def chord_gap(rise: float, rise_of_first_tangent: float, rise_of_last_tangent: float) -> float:
    """The furthest that a convex or concave curve can be from its chord.

    The curve lies in the triangle of the chord and the tangents at its ends. If the tangents' rises
    over the piece differ from the chord's by a and b, that triangle's height is |a b / (a + b)|.
    """
    first = rise - rise_of_first_tangent
    last = rise_of_last_tangent - rise
    return abs(first * (last / (first + last))) if first * last > 0 else 0.0
