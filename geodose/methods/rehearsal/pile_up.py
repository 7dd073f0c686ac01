"""Floors and ceilings that outcomes pile up against, as counts do at zero."""

import numpy as np

from geodose.arrays import Floats

FEWEST_TIED, TIED_SHARE = 3, 0.02
# A start is abrupt if the lowest PILE_SHARE of the outcomes lie within PILE_SPAN of the way from
# the minimum to the median.
PILE_SHARE, PILE_SPAN = 0.04, 0.12
SKEW = 2.5  # the far tail's length, over the near one's


def piled_ends(outcome: Floats, one_site: bool) -> tuple[float, float]:
    """The floor and the ceiling of the outcomes, each infinite unless outcomes pile up there.

    The observed range alone is no limit, since another dose may give outcomes beyond it.
    """
    return _floor(outcome, one_site), -_floor(-outcome, one_site)


def _floor(outcome: Floats, one_site: bool) -> float:
    """The floor, if many outcomes equal the lowest or a skewed outcome starts abruptly, or -inf."""
    end, inner, median, far = np.quantile(outcome, [0, PILE_SHARE, 0.5, 0.98])
    if (outcome == end).sum() >= max(FEWEST_TIED, TIED_SHARE * len(outcome)):
        return float(end)
    # A mix of sites with different levels can look both abrupt and skewed, hence `one_site`.
    abrupt, skewed = inner - end < PILE_SPAN * (median - end), far - median > SKEW * (median - end)
    return float(end - (inner - end) / 2) if one_site and abrupt and skewed else -np.inf


def limits_for(lower: Floats, upper: Floats, ends: tuple[float, float]) -> tuple[Floats, Floats]:
    """The floor and ceiling for each set. A limit is dropped for a set wholly beyond it."""
    return np.where(upper < ends[0], -np.inf, ends[0]), np.where(lower > ends[1], np.inf, ends[1])
