"""What the user should know of their data before they trust its sets."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from geodose.design.draw import explanatory_columns
from geodose.errors import NAMED_ROWS
from geodose.io.units import Units
from geodose.methods.innovation import Innovation
from geodose.methods.protocol import Method
from geodose.models.outliers import find_outliers
from geodose.spatial.neighbours import NeighbourIndex

PATCHY_CORRELATION = 0.5  # of neighbours' doses, above which doses count as applied in patches
MOST_COMPARED = 5000  # units whose dose is compared with their nearest neighbour's


def notes_on(units: Units, methods: Iterable[Method]) -> Iterator[str]:
    """The notes from reading the data, then warnings of outliers and of an unsuitable method."""
    yield from units.notes
    yield from _outlier_warning(units)
    uses_m7 = any(isinstance(method, Innovation) for method in methods)
    if uses_m7 and doses_come_in_patches(units):
        yield (
            "Warning: neighbouring cells share their doses, as in plots or strips. M7 can then "
            "cover too little at a dose that a cell did not get, and misjudge its effect. Use M8."
        )


def doses_come_in_patches(units: Units) -> bool:
    """Whether neighbouring units tend to share their doses, as in plots or strips.

    With r the doses' ranks, centred within each site, and r' that of a unit's nearest neighbour,
    the test is sum(r r') / sum(r^2) > PATCHY_CORRELATION.
    """
    if units.treatment is None:
        return False
    substrate = units.substrate
    dose = substrate.column(units.treatment)
    has_dose = np.isfinite(dose)
    coords = substrate.coords[has_dose]
    site = substrate.site[has_dose]
    rank = pd.Series(dose[has_dose]).rank()
    centred = (rank - rank.groupby(site).transform("mean")).to_numpy()

    compared = np.arange(0, len(site), len(site) // MOST_COMPARED + 1)
    index = NeighbourIndex(coords, site)
    found, _ = index.nearest(coords[compared], site[compared], 1, beyond=0.0)
    nearest = found[:, 0]
    has_neighbour = nearest >= 0
    own = centred[compared[has_neighbour]]
    neighbours = centred[nearest[has_neighbour]]
    return bool(own @ neighbours > PATCHY_CORRELATION * own @ own)


def _outlier_warning(units: Units) -> Iterator[str]:
    """One warning that names the first rows whose outcomes are outliers, if there are any."""
    substrate = units.substrate
    outcome = substrate.column(units.outcome)
    dose = substrate.column(units.treatment) if units.treatment else None
    columns = explanatory_columns(substrate, units.features, dose)
    outliers = np.flatnonzero(find_outliers(substrate.coords, substrate.site, outcome, columns))
    if not len(outliers):
        return
    shown = outliers[np.argsort(substrate.row[outliers])][:NAMED_ROWS]
    rows = units.table.in_source(substrate.row[shown])
    named = [
        f"data row {row + 1} ({value:.6g}; `row` {row} in the output)"
        for row, value in zip(rows, outcome[shown], strict=True)
    ]
    if len(outliers) > len(shown):
        named.append(f"and {len(outliers) - len(shown):,} more")
    yield (
        f"Warning: {units.outcome!r} is an outlier, far from all values around it, in "
        f"{', '.join(named)}. Fits for sets leave out such rows, which still get sets and are "
        "still scored. Check them for typing errors."
    )
