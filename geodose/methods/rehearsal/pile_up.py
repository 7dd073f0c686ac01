"""Floors and ceilings that outcomes pile up against, as counts do at zero."""

import numpy as np

from geodose.arrays import Floats

FEWEST_TIED, TIED_SHARE = 3, 0.02
PILE_SHARE, PILE_SPAN = 0.04, 0.12  # this share lies within this part of the way to the median
SKEW = 2.5  # the far tail's length, over the near one's


def piled_ends(outcome: Floats, one_site: bool) -> tuple[float, float]:
    """Infinite where there is none, which is usual: another dose may pass any observed outcome."""
    return _floor(outcome, one_site), -_floor(-outcome, one_site)


def _floor(outcome: Floats, one_site: bool) -> float:
    """Many outcomes equal the lowest, or a skewed outcome starts abruptly."""
    end, inner, median, far = np.quantile(outcome, [0, PILE_SHARE, 0.5, 0.98])
    if (outcome == end).sum() >= max(FEWEST_TIED, TIED_SHARE * len(outcome)):
        return float(end)
    # Sites of unlike levels can mimic both signs.
    abrupt, skewed = inner - end < PILE_SPAN * (median - end), far - median > SKEW * (median - end)
    return float(end - (inner - end) / 2) if one_site and abrupt and skewed else -np.inf


def limits_for(lower: Floats, upper: Floats, ends: tuple[float, float]) -> tuple[Floats, Floats]:
    """Each set's own limits. A set that lies wholly beyond one shows that it fails there."""
    return np.where(upper < ends[0], -np.inf, ends[0]), np.where(lower > ends[1], np.inf, ends[1])
