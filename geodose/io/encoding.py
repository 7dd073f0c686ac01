"""New rows as cells, encoded as the fitted rows were."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import require
from geodose.io.columns import as_labels, as_numbers
from geodose.io.coordinates import Coordinates, read_coordinates
from geodose.io.crs import parse_crs, project, reproject
from geodose.io.names import Names, find_column
from geodose.io.table import Table
from geodose.io.units import Units, by_first_fault, gap_mark


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows of a table, as cells."""

    place: Coordinates  # of every row
    site_labels: pd.Categorical | None  # of every row
    dropped: pd.Series  # the reason for each row that is not usable
    row: Ints
    coords: Floats
    site: Ints
    features: Floats

    def without(self, faulty: Bools, reason: str) -> "Rows":
        """`faulty` marks rows of the whole table."""
        kept = ~faulty[self.row]
        dropped = pd.concat([self.dropped, pd.Series(reason, self.row[~kept], dtype=str)])
        cells = self.row[kept], self.coords[kept], self.site[kept], self.features[kept]
        return Rows(self.place, self.site_labels, dropped, *cells)


@dataclass(frozen=True, eq=False)
class Encoding:
    """How the fitted rows became cells. It holds none of those rows."""

    names: Names
    features: tuple[str, ...]  # as encoded
    site_names: tuple[str, ...]
    place: Coordinates
    middle: Floats | None
    fills: dict[str, float]  # what stands in a gap of each numeric feature, if rows may have gaps

    @classmethod
    def of(cls, units: Units) -> "Encoding":
        place = replace(units.place, values=np.empty((0, 2)))
        names = Names(
            units.outcome,
            units.treatment,
            place.names,
            units.covariates,
            units.site,
            units.fills is not None,
        )
        return cls(
            names,
            units.features,
            units.substrate.site_names,
            place,
            units.middle,
            units.fills or {},
        )

    def rows(self, table: Table, keep_unknown: bool = False) -> Rows:
        """With `keep_unknown`, a site or category that the fit never saw is no fault."""
        place = read_coordinates(table, self.names.coords)
        planar = self.on_the_plane(place)
        faults = {f"missing {n}": np.isnan(place.values[:, i]) for i, n in enumerate(place.names)}
        faults = table.faults() | faults
        columns = dict(zip(self.place.feature_names, planar.T, strict=True))

        def levels_of(name: str, levels: Sequence[str]) -> tuple[pd.Categorical, Ints]:
            """Each row's label, and its index among the fitted levels, or one past them."""
            labels = as_labels(table, find_column(table, name))
            level = pd.Index(levels).get_indexer(labels.astype(object))
            if name in self.names.needed:
                faults[f"missing {name}"] = pd.isna(labels)
            if not keep_unknown:
                faults[f"its {name} does not occur in the fitted data"] = (level < 0) & pd.notna(
                    labels
                )
            marks = {f"{name}={label}": number for number, label in enumerate(levels)}
            columns.update({one: (level == marks[one]) * 1.0 for one in marks.keys() & wanted})
            return labels, np.where(level < 0, len(levels), level)

        wanted, site_labels, site = set(self.features), None, np.zeros(len(planar), int)
        if self.names.site:
            site_labels, site = levels_of(self.names.site, self.site_names)
        for name in self.names.features:
            if name in place.names:
                continue
            if name in wanted:
                values = as_numbers(table, find_column(table, name))
                columns[name] = np.where(np.isnan(values), self.fills.get(name, np.nan), values)
                columns[gap_mark(name)] = np.isnan(values) * 1.0
                faults[f"missing {name}"] = np.isnan(columns[name])
            else:
                encoded = [one for one in self.features if one.startswith(f"{name}=")]
                levels_of(name, [one.removeprefix(f"{name}=") for one in encoded])
        row, dropped = by_first_fault(faults)
        features = np.column_stack([columns[name][row] for name in self.features])
        return Rows(place, site_labels, dropped, row, planar[row], site[row], features)

    def on_the_plane(self, place: Coordinates) -> Floats:
        """The coordinates in the planar system of the fit."""
        values = self._in_fitted_crs(place)
        if self.middle is None:
            return values
        return project(np.nan_to_num(values), self.middle)[0]

    def _in_fitted_crs(self, place: Coordinates) -> Floats:
        """Coordinates without a CRS are taken to be in that of the fitted rows."""
        if not place.crs or not self.place.crs or place.crs == self.place.crs:
            return place.values
        require("pyproj", "Answering for rows in another CRS than the fitted ones")
        source = parse_crs(place.crs)
        target = parse_crs(self.place.crs)
        # Coordinates are always east first here, so EPSG:4326 and OGC:CRS84 are the same.
        if source.equals(target, ignore_axis_order=True):
            return place.values
        values = place.values.copy()
        known = ~np.isnan(values).any(axis=1)
        values[known] = reproject(values[known], source, target)
        return values


def fitted_rows(units: Units) -> Rows:
    """The usable rows of the fitted table itself."""
    land = units.substrate
    labels = as_labels(units.table, units.site) if units.site else None
    features = land.features(np.arange(len(land)), units.features)
    return Rows(units.place, labels, units.dropped, land.row, land.coords, land.site, features)
