"""Which targets lie far outside the fitted area, or outside the range of a fitted feature."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.spatial.neighbours import NeighbourIndex, spacing

FAR = 0.5  # of the side of a square that the observed cells would fill
MARGIN = 0.05  # of a feature's range, since a few new cells pass the extremes by chance
OUTSIDE_AREA = "far outside the fitted area"


class FittedRange:
    """The area and the feature ranges of the observed cells that a model was fitted on.

    Args:
        coords: (cell, 2), on a plane.
        site: (cell,).
        features: (cell, feature).
        names: The names of the features.
        checked: Those of `names` whose range matters. Coordinates are judged by distance instead.
        observed_count: How many cells were observed, where these are only a sample of them.
    """

    def __init__(
        self,
        coords: Floats,
        site: Ints,
        features: Floats,
        names: Sequence[str],
        checked: Collection[str],
        observed_count: int,
    ) -> None:
        self._index = NeighbourIndex(coords, site)
        self._far = FAR * spacing(coords, site) * np.sqrt(observed_count)
        self._columns = [number for number, name in enumerate(names) if name in checked]
        values = features[:, self._columns]
        margin = MARGIN * np.ptp(values, axis=0)
        self._low = values.min(axis=0) - margin
        self._high = values.max(axis=0) + margin
        near = ["", *(f"{names[number]} outside its fitted range" for number in self._columns)]
        far = [f"{OUTSIDE_AREA}; {label}" if label else OUTSIDE_AREA for label in near]
        self.labels = [*near, *far]

    def flags(
        self, coords: Floats, site: Ints, features: Floats, observed: Bools | None = None
    ) -> Ints:
        """Each target's index in `labels`: 0 if it is like the fitted cells.

        A label names only the first feature that is out of range. Targets marked as `observed` are
        part of the fitted data, so their place is not checked.
        """
        flag = np.zeros(len(site), int)
        if self._columns:
            values = features[:, self._columns]
            beyond = (values < self._low) | (values > self._high)
            flag = np.where(beyond.any(axis=1), beyond.argmax(axis=1) + 1, 0)
        unknown = np.arange(len(site)) if observed is None else np.flatnonzero(~observed)
        if len(unknown):
            nearest, _ = self._index.nearest(coords[unknown], site[unknown], 1, within=self._far)
            flag[unknown[nearest[:, 0] < 0]] += len(self.labels) // 2
        return flag


def extrapolation_note(cells_by_label: Mapping[str, int], cells: int) -> str | None:
    """A warning that counts the flagged cells among these many, if there are any."""
    flagged = {label: count for label, count in cells_by_label.items() if label and count}
    if not flagged:
        return None
    reasons = ", ".join(f"{label} ({count:,})" for label, count in sorted(flagged.items()))
    return (
        f"Warning: {sum(flagged.values()):,} of {cells:,} cells are unlike those that the model "
        f"was fitted on: {reasons}. Their answers are extrapolations, which may miss far more "
        "often than stated."
    )
