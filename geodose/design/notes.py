"""What the user should know of their data before they trust its sets."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from geodose.design.draw import explaining_columns
from geodose.errors import NAMED_ROWS
from geodose.io.units import Units
from geodose.methods.innovation import Innovation
from geodose.methods.protocol import Method
from geodose.models.outliers import find_outliers
from geodose.spatial.neighbours import NeighbourIndex

PATCHY = 0.5  # the correlation of neighbours' doses
MOST_COMPARED = 5000


def notes_on(units: Units, methods: Iterable[Method]) -> Iterator[str]:
    yield from units.notes
    yield from _wild_rows(units)
    if any(isinstance(method, Innovation) for method in methods) and doses_come_in_patches(units):
        yield (
            "Warning: neighbouring cells share their doses, as in plots or strips. M7 can then "
            "cover too little at a dose that a cell did not get, and misjudge its effect. Use M8."
        )


def doses_come_in_patches(units: Units) -> bool:
    if units.treatment is None:
        return False
    substrate = units.substrate
    given = np.isfinite(substrate.column(units.treatment))
    coords, site = substrate.coords[given], substrate.site[given]
    rank = pd.Series(substrate.column(units.treatment)[given]).rank()
    rank = (rank - rank.groupby(site).transform("mean")).to_numpy()
    some = np.arange(0, len(site), len(site) // MOST_COMPARED + 1)
    nearest = NeighbourIndex(coords, site).nearest(coords[some], site[some], 1, beyond=0.0)[0][:, 0]
    own, beside = rank[some][nearest >= 0], rank[nearest[nearest >= 0]]
    return bool(own @ beside > PATCHY * own @ own)


def _wild_rows(units: Units) -> Iterator[str]:
    substrate = units.substrate
    outcome = substrate.column(units.outcome)
    dose = substrate.column(units.treatment) if units.treatment else None
    columns = explaining_columns(substrate, units.features, dose)
    wild = np.flatnonzero(find_outliers(substrate.coords, substrate.site, outcome, columns))
    if not len(wild):
        return
    shown = wild[np.argsort(substrate.row[wild])][:NAMED_ROWS]
    named = [
        f"data row {row + 1} ({value:.6g}; `row` {row} in the output)"
        for row, value in zip(
            units.table.in_source(substrate.row[shown]), outcome[shown], strict=True
        )
    ]
    rest = f", and {len(wild) - len(named):,} more" * (len(wild) > len(named))
    yield (
        f"Warning: {units.outcome!r} is wild, far from all values around it, in "
        f"{', '.join(named)}{rest}. Fits pass over such rows, which still get sets and are still "
        "scored. Check them for typing errors."
    )
