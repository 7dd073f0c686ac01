"""Numbers that probably stand for 'missing', in a file that does not declare them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from geodose.arrays import Bools, Floats

CONVENTIONAL = (-999, -999.25, -999.9, -9999, -9999.9, -99999, -999999, -9999999, -9966699)
# The ends of the 16-bit types: integers with netCDF's default fill, and half precision.
OF_16_BITS = (-32768, -32767, 32767, 65535, -65504, 65504)
# The ends of the 32-bit and 64-bit integers, and the fills of CMIP and GSLIB, with either sign.
# They match to six digits, which covers netCDF's default fills and rounding to single precision.
LARGE = (2.0**31, 2.0**32, 2.0**63, 2.0**64, 1e20, 1e21)
HUGE = 1e30  # beyond it lie the ends of the float types, and netCDF's default fill for them
# The ends of the 8-bit integers, and short codes. These are ordinary measurements too.
SMALL = (-128, -127, -99, -99.9, 127, 255)
MOST_NAMED = 3


@dataclass(frozen=True)
class FillValues:
    """How often each usual fill value occurs in a column, and the range of its other values.

    Those of a column's parts add up to that of the whole.
    """

    counts: Counter[float] = field(default_factory=Counter)
    lowest: float = np.inf
    highest: float = -np.inf

    @classmethod
    def of(cls, values: Floats) -> "FillValues":
        values = values[np.isfinite(values)]
        is_fill = _is_usual_fill(values)
        fills, counts = np.unique(values[is_fill], return_counts=True)
        others = values[~is_fill]
        return cls(
            Counter(dict(zip(fills.tolist(), counts.tolist(), strict=True))),
            others.min(initial=np.inf),
            others.max(initial=-np.inf),
        )

    def __add__(self, other: "FillValues") -> "FillValues":
        counts = Counter(dict((self.counts + other.counts).most_common(100)))  # bounds the memory
        return FillValues(counts, min(self.lowest, other.lowest), max(self.highest, other.highest))

    def beyond_the_rest(self) -> dict[float, int]:
        """The counts of those that lie outside the range of the other values, commonest first."""
        return {
            fill: count
            for fill, count in self.counts.most_common()
            if not self.lowest < fill < self.highest
        }


def nodata_warnings(name: str, values: Floats, in_whole: FillValues | None = None) -> list[str]:
    """A sentence for each extreme that is more likely a code for 'missing' than a measurement.

    Where `values` are a sample, `in_whole` is what was counted in the whole column.
    """
    suspects = (in_whole or FillValues.of(values)).beyond_the_rest()
    rows = {fill: f"{count:,}" for fill, count in list(suspects.items())[:MOST_NAMED]}
    for fill in _isolated_small_fills(values):
        rows[fill] = "at least " * bool(in_whole) + f"{np.sum(values == fill):,}"
    return [
        f"Warning: {name!r} holds {fill:.10g} in {count} row(s), which was taken as a value. "
        f"If it marks missing data, give --nodata={fill!r} (in Python, replace it with NaN)."
        for fill, count in sorted(rows.items())
    ]


def _is_usual_fill(values: Floats) -> Bools:
    exact = np.array([*CONVENTIONAL, *OF_16_BITS])
    size = np.abs(values)
    is_fill = np.isin(values, [*exact, *exact.astype(np.float32)]) | (size > HUGE)
    for large in LARGE:
        is_fill |= np.abs(size - large) < 5e-6 * large
    return is_fill


def _isolated_small_fills(values: Floats) -> list[float]:
    """Those of SMALL that stand well apart from all other values, as 255 does from 0 to 100."""
    is_small = np.isin(values, [*SMALL, *np.array(SMALL, np.float32)])
    if not is_small.any():
        return []
    others = np.unique(values[np.isfinite(values) & ~is_small & ~_is_usual_fill(values)])
    if len(others) < 2:
        return []
    margin = max(2 * np.diff(others).max(), np.ptp(others) / 4)
    found = np.unique(values[is_small])
    return found[(found < others[0] - margin) | (found > others[-1] + margin)].tolist()
