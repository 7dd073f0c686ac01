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
from geodose.io.table import ROW_FAULTS, Table
from geodose.io.units import Units, by_first_fault, gap_mark


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows of a table, as cells."""

    place: Coordinates  # of every row
    site_labels: pd.Categorical | None  # of every row
    dropped: pd.Series  # the reason for each row that is not usable
    row: Ints  # (cell,): its row in the table
    coords: Floats  # (cell, 2), on the plane of the fit
    site: Ints
    features: Floats  # (cell, feature), encoded

    @classmethod
    def none(cls, place: Coordinates) -> "Rows":
        """The places of a table whose rows are not needed as cells."""
        nothing = np.empty(0, int)
        no_values = np.empty((0, 0))
        return cls(place, None, pd.Series(dtype=str), nothing, no_values, nothing, no_values)

    def without(self, faulty: Bools, reason: str) -> "Rows":
        """`faulty` marks rows of the whole table."""
        kept = ~faulty[self.row]
        dropped = pd.concat([self.dropped, pd.Series(reason, self.row[~kept], dtype=str)])
        return replace(
            self,
            dropped=dropped,
            row=self.row[kept],
            coords=self.coords[kept],
            site=self.site[kept],
            features=self.features[kept],
        )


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
        faults = table.faults()
        for name, values in zip(place.names, place.values.T, strict=True):
            faults[_missing(name)] = np.isnan(values)
        columns = dict(zip(self.place.feature_names, planar.T, strict=True))
        wanted = set(self.features)

        def encode_labels(name: str, levels: Sequence[str]) -> tuple[pd.Categorical, Ints]:
            """Add the indicator columns and faults. Returns the labels, and their level numbers.

            An unknown label gets the number after the last level.
            """
            labels = as_labels(table, find_column(table, name))
            level = pd.Index(levels).get_indexer(labels.astype(object))
            if name in self.names.needed:
                faults[_missing(name)] = pd.isna(labels)
            if not keep_unknown:
                faults[_unknown(name)] = (level < 0) & pd.notna(labels)
            for number, label in enumerate(levels):
                if f"{name}={label}" in wanted:
                    columns[f"{name}={label}"] = (level == number).astype(float)
            return labels, np.where(level < 0, len(levels), level)

        site_labels = None
        site = np.zeros(len(planar), int)
        if self.names.site:
            site_labels, site = encode_labels(self.names.site, self.site_names)
        for name in self.names.features:
            if name in place.names:
                continue
            if name in wanted:
                values = as_numbers(table, find_column(table, name))
                columns[name] = np.where(np.isnan(values), self.fills.get(name, np.nan), values)
                columns[gap_mark(name)] = np.isnan(values).astype(float)
                faults[_missing(name)] = np.isnan(columns[name])
            else:
                indicators = [one for one in self.features if one.startswith(f"{name}=")]
                encode_labels(name, [one.removeprefix(f"{name}=") for one in indicators])
        row, dropped = by_first_fault(faults)
        features = np.column_stack([columns[name][row] for name in self.features])
        return Rows(place, site_labels, dropped, row, planar[row], site[row], features)

    def possible_faults(self, coords: Sequence[str]) -> list[str]:
        """Every reason for which `rows` may drop a row of a table with these coordinate names."""
        named = [*self.names.features, *filter(None, [self.names.site])]
        categorical = [name for name in named if name not in self.features]
        return [*ROW_FAULTS, *map(_missing, [*coords, *named]), *map(_unknown, categorical)]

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


def _missing(name: str) -> str:
    return f"missing {name}"


def _unknown(name: str) -> str:
    return f"its {name} does not occur in the fitted data"


def fitted_rows(units: Units) -> Rows:
    """The usable rows of the fitted table itself."""
    cells = units.substrate
    labels = as_labels(units.table, units.site) if units.site else None
    features = cells.features(np.arange(len(cells)), units.features)
    return Rows(units.place, labels, units.dropped, cells.row, cells.coords, cells.site, features)
