"""From a user's data to the units that the methods work on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError
from geodose.io.columns import (
    FillValues,
    as_feature,
    as_labels,
    as_numbers,
    date_notes,
    label_warnings,
    nodata_warnings,
    one_hot,
)
from geodose.io.coordinates import (
    Coordinates,
    find_strays,
    is_among,
    read_coordinates,
    stray_notes,
    without_places,
)
from geodose.io.crs import middle_of, parse_crs, project, scale_error, unwrap
from geodose.io.limits import MAX_SITES, MAX_VALUES, check_size
from geodose.io.names import check_feature_count, find_names
from geodose.io.read.source import Source, read_table
from geodose.io.table import DEFAULT_OPTIONS, ReadOptions, Table
from geodose.spatial.graph import Adjacency, edges, find_adjacency, keep_edges
from geodose.spatial.substrate import Substrate

Column: TypeAlias = Floats | pd.Categorical


@dataclass(frozen=True, eq=False)
class Units:
    substrate: Substrate  # its `row` counts the rows of table.frame from 0
    outcome: str  # this and the next two name columns of the substrate
    treatment: str | None
    features: tuple[str, ...]
    covariates: tuple[str, ...]  # the columns of the table that they were encoded from
    site: str | None  # the column of the table that names the sites
    site_features: tuple[str, ...]  # those of the features that mark a site with a 1
    table: Table
    place: Coordinates  # of every row of the table
    middle: Floats | None  # of the projection, where the coordinates are degrees
    dropped: pd.Series  # the reason for each row that is not a unit
    notes: tuple[str, ...]  # sentences for the user
    fills: dict[str, float] | None  # with `keep_gaps`, what stands in a gap of each numeric feature


def load_units(
    source: Source,
    *,
    outcome: str,
    treatment: str | None = None,
    coords: Sequence[str] | None = None,
    features: Sequence[str] | None = None,
    site: str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    keep_unobserved: bool = False,
    keep_gaps: bool = False,
    fill_values: Mapping[str, FillValues] | None = None,
) -> Units:
    """Read the source, drop its incomplete rows, encode its features and build its graph.

    With `keep_unobserved`, rows that lack only the outcome or the dose stay, as targets. With
    `keep_gaps`, so do rows that lack a feature.
    Where the source is a sample, `fill_values` are those that were counted in the whole data.
    The planar coordinates are always among the features, and so are the sites if there are several.
    """
    table = read_table(source, options)
    names = find_names(table, outcome, treatment, coords, features, site)
    outcome, treatment, named, site = names.outcome, names.treatment, names.features, names.site
    place = read_coordinates(table, names.coords)

    responses = {name: as_numbers(table, name) for name in (outcome, treatment) if name is not None}
    covariates = {name: as_feature(table, name) for name in named}
    sites = {site: as_labels(table, site)} if site else {}
    if not (options.keep_strays or table.grid or table.substrate):
        table, place = _without_strays(table, place, sites.get(site or ""), responses[outcome])
    axes = dict(zip(place.names, place.values.T, strict=True))
    needed = axes | sites | ({} if keep_gaps else covariates)
    rows, dropped = complete_rows(table, needed | ({} if keep_unobserved else responses))
    if not len(rows):
        raise no_complete_row(table.name, dropped.value_counts())
    doses = [responses[treatment]] if treatment else []
    rows = _by_content(rows, [*axes.values(), *covariates.values(), *doses], responses[outcome])
    responses = {name: values[rows] for name, values in responses.items()}
    for name, values in responses.items():
        _check_varies(table, name, values)
    labels = _site_labels(site, sites[site][rows]) if site else None

    # Rows that are only asked about must not move the map under those that are fitted.
    observed = np.logical_and.reduce(np.isfinite(list(responses.values())))
    framing = observed if observed.any() else ~observed
    middle = middle_of(place.values[rows[framing]]) if place.in_degrees else None
    native, planar, crs = _on_a_plane(place, rows, middle)
    adjacency = _adjacency(table, place, rows, native, planar, labels)
    fills = _fills(table, covariates, rows[framing]) if keep_gaps else None
    encoded, encoding_notes = _encode(covariates, rows, place, planar, fills or {})
    marks, site_notes = _site_marks(site, labels, len(encoded))
    # Before the coordinates, which a user's learner may count from the end.
    last = {name: encoded.pop(name) for name in place.feature_names} if marks else {}
    encoded |= marks | last
    check_size(table.name, len(rows), len(encoded))
    notes = [
        *table.notes,
        *dropped_notes(dropped.value_counts(), len(table.frame), named),
        *(note for name in (*responses, *named) for note in date_notes(table.frame[name])),
        *_fill_warnings(responses, covariates, rows, fill_values or {}),
        *encoding_notes,
        *site_notes,
        *(note for name, values in sites.items() for note in label_warnings(name, values)),
        *_coordinate_notes(place, planar),
        *adjacency.notes,
    ]
    substrate = Substrate.build(
        planar,
        responses | encoded,
        site=None if labels is None else np.asarray(labels),
        graph=adjacency.graph,
        row=rows,
        cell_size=adjacency.cell_size,
        crs=crs,
        framing=framing,
    )
    return Units(
        substrate=substrate,
        outcome=outcome,
        treatment=treatment,
        features=tuple(encoded),
        covariates=named,
        site=site,
        site_features=tuple(marks),
        table=table,
        place=place,
        middle=middle,
        dropped=dropped,
        notes=tuple(notes),
        fills=fills,
    )


def _without_strays(
    table: Table, place: Coordinates, site: pd.Categorical | None, outcome: Floats
) -> tuple[Table, Coordinates]:
    """A far row without an outcome is a place that the user asks about, unless it lies at zero."""
    points = place.values
    strays = is_among(points, find_strays(points, place.in_degrees, site))
    strays &= np.isfinite(outcome) | ~points.any(axis=1)
    notes = stray_notes(points[strays], table.in_source(np.flatnonzero(strays)))
    table = replace(without_places(table, place.names, strays), notes=(*table.notes, *notes))
    return table, replace(place, values=np.where(strays[:, None], np.nan, points))


def _fills(table: Table, covariates: dict[str, Column], observed: Ints) -> dict[str, float]:
    for name, values in covariates.items():
        if pd.isna(values[observed]).all():
            raise InputError(
                f"{table.name}: {name!r} has no value in any observed row. Leave it out."
            )
    return {
        name: float(np.nanmedian(values[observed]))
        for name, values in covariates.items()
        if not isinstance(values, pd.Categorical)
    }


def _fill_warnings(
    responses: dict[str, Floats],
    covariates: dict[str, Column],
    rows: Ints,
    counted: Mapping[str, FillValues],
) -> Iterator[str]:
    """`responses` hold only the `rows` that are used, and `covariates` hold every row."""
    for name, values in responses.items():
        yield from nodata_warnings(name, values, counted.get(name))
    for name, column in covariates.items():
        if not isinstance(column, pd.Categorical):
            yield from nodata_warnings(name, column[rows], counted.get(name))


def gap_mark(name: str) -> str:
    """The feature that is 1 where the feature of this name was filled in."""
    return f"{name} (missing)"


def _by_content(rows: Ints, columns: list[Column], outcome: Floats) -> Ints:
    """The rows in an order that the file's own does not affect, and nor does an outcome's size."""
    keys = [c.codes if isinstance(c, pd.Categorical) else c for c in (*columns, np.isnan(outcome))]
    by_place = rows[np.lexsort((keys[1][rows], keys[0][rows]))]
    if ((np.diff(keys[0][by_place]) != 0) | (np.diff(keys[1][by_place]) != 0)).all():
        return by_place
    return rows[np.lexsort([key[rows] for key in reversed(keys)])]


def _site_marks(
    name: str | None, labels: pd.Categorical | None, others: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    """A feature for each site, or a dose that differs by site would be credited with its level."""
    if labels is None or (count := len(labels.categories)) == 1:
        return {}, []
    if len(labels) * (count + others) > MAX_VALUES:
        return {}, [
            f"Warning: {count:,} sites are too many to adjust for in {len(labels):,} rows. A dose "
            "that differs by site may show an effect that it has not. Run fewer sites at a time."
        ]
    marks = {f"{name}={label}": labels.codes == n for n, label in enumerate(labels.categories)}
    return marks, [f"Adjusted for {count:,} sites, and judged doses within each."]


def _check_varies(table: Table, name: str, values: Floats) -> None:
    known = values[~np.isnan(values)]
    if not len(known):
        raise InputError(f"{table.name}: {name!r} has no value in any usable row. Check the name.")
    if known.min() == known.max():
        raise InputError(
            f"{table.name}: {name!r} is {known[0]:g} in every usable row, so there is nothing "
            "to learn from it. Name a column that varies."
        )


def complete_rows(table: Table, needed: dict[str, Column]) -> tuple[Ints, pd.Series]:
    """The rows that have all that is needed, and the first fault of each other row."""
    faults: dict[str, Bools] = {f"missing {name}": pd.isna(v) for name, v in needed.items()}
    return by_first_fault(table.faults() | faults)


def by_first_fault(faults: dict[str, Bools]) -> tuple[Ints, pd.Series]:
    first_fault = np.select(list(faults.values()), list(range(len(faults))), -1)
    faulty = np.flatnonzero(first_fault >= 0)
    reasons = np.array(list(faults), object)[first_fault[faulty]]
    dropped = pd.Series(reasons, pd.Index(faulty, name="row"), dtype=str, name="reason")
    return np.flatnonzero(first_fault < 0), dropped


def no_complete_row(name: str, reasons: pd.Series) -> InputError:
    """`reasons` counts the rows that were dropped for each."""
    return InputError(
        f"{name} has no complete row: {_listed(reasons)}. Fill in or leave out the empty columns."
    )


def dropped_notes(reasons: pd.Series, total: int, features: Sequence[str]) -> list[str]:
    if not len(reasons):
        return []
    gappy = any(f"missing {name}" in reasons.index for name in features)
    hint = " --keep-gaps (keep_gaps in Python) keeps rows that lack only a feature." * gappy
    return [f"Dropped {reasons.sum():,} of {total:,} rows: {_listed(reasons)}.{hint}"]


def _listed(reasons: pd.Series) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in reasons.items())


def _site_labels(name: str, labels: pd.Categorical) -> pd.Categorical:
    labels = labels.remove_unused_categories()
    if len(labels.categories) > MAX_SITES:
        raise InputError(
            f"{name!r} names {len(labels.categories):,} sites, and the limit is {MAX_SITES:,}. "
            "A site is a field or a region that holds many units."
        )
    return labels


def _on_a_plane(
    place: Coordinates, rows: Ints, middle: Floats | None
) -> tuple[Floats, Floats, str | None]:
    """The rows' own coordinates without a jump, their planar ones, and the plane's CRS."""
    native = place.values[rows]
    if not np.ptp(native, axis=0).any():
        raise InputError(
            f"Every usable row has the same {' and '.join(place.names)}. Check --coords."
        )
    if not place.in_degrees:
        return native, native, place.crs
    return np.column_stack([unwrap(native[:, 0]), native[:, 1]]), *project(native, middle)


def _adjacency(
    table: Table,
    place: Coordinates,
    rows: Ints,
    native: Floats,
    planar: Floats,
    sites: pd.Categorical | None,
) -> Adjacency:
    stored = table.substrate
    codes = np.zeros(len(rows), int) if sites is None else sites.codes
    if stored and place.names == table.coords:
        graph = stored.graph[rows][:, rows]
        first, second = edges(graph)
        return Adjacency(keep_edges(graph, codes[first] == codes[second]), stored.cell_size, [])
    shapes = None if table.geometry is None else table.geometry[rows]
    return find_adjacency(native, planar, codes, shapes, place.in_degrees)


def _encode(
    covariates: dict[str, Column],
    rows: Ints,
    place: Coordinates,
    planar: Floats,
    fills: dict[str, float],
) -> tuple[dict[str, np.ndarray], list[str]]:
    encoded, notes = {}, []
    for name in dict.fromkeys([*covariates, *place.names]):
        if name in place.names:
            axis = place.names.index(name)
            encoded[place.feature_names[axis]] = planar[:, axis]
        elif isinstance(values := covariates[name][rows], pd.Categorical):
            levels = one_hot(name, values)
            encoded |= levels
            shown = [level.removeprefix(f"{name}=") for level in levels]
            listed = ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "")
            notes.append(f"Encoded {name!r} as {len(levels)} categories: {listed}.")
            notes += label_warnings(name, values)
        else:
            encoded[name] = values
            if (gaps := np.isnan(values)).any():
                encoded |= {name: np.where(gaps, fills[name], values), gap_mark(name): gaps}
                notes.append(
                    f"Filled {gaps.sum():,} gaps in {name!r} with its median, and marked them."
                )
        check_feature_count(len(encoded) - len(place.names))
    return encoded, notes


def _coordinate_notes(place: Coordinates, planar: Floats) -> list[str]:
    names = " and ".join(place.names)
    if place.in_degrees:
        wide = np.linalg.norm(planar, axis=1).max() > 5e6
        caveat = " They span much of the globe, so far distances are stretched." if wide else ""
        return [f"Took {names} as longitude and latitude, and projected them to metres.{caveat}"]
    if place.crs is None and (np.abs(planar) <= (180, 90)).all() and (planar % 0.5).any():
        return [f"Took {names} as planar. If they are degrees, give --crs EPSG:4326."]
    crs = parse_crs(place.crs, "The file's CRS") if place.crs else None
    if crs and crs.is_projected and (error := scale_error(crs, np.median(planar, axis=0))):
        return [
            f"Warning: {error}. Distances and cell sizes are taken in that CRS. "
            "For true ones, reproject the data to the local UTM zone."
        ]
    return []
