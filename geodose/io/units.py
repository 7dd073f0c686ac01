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
from geodose.io.dates import date_notes
from geodose.io.limits import MAX_SITES, MAX_VALUES, check_size
from geodose.io.names import check_feature_count, find_names
from geodose.io.read.source import Source, read_table
from geodose.io.table import DEFAULT_OPTIONS, ReadOptions, Table
from geodose.spatial.graph import Adjacency, edges, find_adjacency, keep_edges
from geodose.spatial.substrate import Substrate

Column: TypeAlias = Floats | pd.Categorical

MOST_NAMED_LABELS = 8
FAR_FROM_MIDDLE = 5e6  # metres, beyond which the projection of degrees stretches distances


@dataclass(frozen=True, eq=False)
class Units:
    """The usable rows of a table as a substrate, and how they were made from the table."""

    substrate: Substrate  # its `row` counts the rows of table.frame from 0
    outcome: str  # this and the next two name columns of the substrate
    treatment: str | None
    features: tuple[str, ...]
    covariates: tuple[str, ...]  # the columns of the table that the features were encoded from
    site: str | None  # the column of the table that names the sites
    site_features: tuple[str, ...]  # those of the features that are a site's indicator
    table: Table
    place: Coordinates  # of every row of the table
    middle: Floats | None  # the projection's centre, if the coordinates are degrees
    dropped: pd.Series  # the reason for each row that is not a unit
    notes: tuple[str, ...]  # sentences for the user
    fills: dict[str, float] | None  # with `keep_gaps`, the value imputed for each numeric feature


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

    The planar coordinates are always among the features, and so are the sites if there are several.

    Args:
        source: A path, a DataFrame, a Dataset, or a Table that has been read already.
        outcome: The outcome's column.
        treatment: The dose's column.
        coords: The two coordinate columns; by default they are found by their names.
        features: The covariates' columns.
        site: The column that names each row's site.
        options: How to read the source.
        keep_unobserved: Keep rows that lack only the outcome or the dose, as targets.
        keep_gaps: Keep rows that lack a feature, and impute it.
        fill_values: If the source is a sample, the fill values counted in the whole data.
    """
    # Read the columns.
    table = read_table(source, options)
    names = find_names(table, outcome, treatment, coords, features, site)
    place = read_coordinates(table, names.coords)
    responses = {name: as_numbers(table, name) for name in names.responses}
    covariates = {name: as_feature(table, name) for name in names.features}
    sites = {names.site: as_labels(table, names.site)} if names.site else {}
    site_of_row = sites[names.site] if names.site else None
    if not (options.keep_strays or table.grid or table.substrate):
        table, place = _without_strays(table, place, site_of_row, responses[names.outcome])

    # Choose the rows, and put them in an order that does not depend on the file's.
    axes = dict(zip(place.names, place.values.T, strict=True))
    needed: dict[str, Column] = axes | sites
    if not keep_gaps:
        needed |= covariates
    if not keep_unobserved:
        needed |= responses
    rows, dropped = complete_rows(table, needed)
    if not len(rows):
        raise no_complete_row(table.name, dropped.value_counts())
    sort_columns = [*axes.values(), *covariates.values()]
    if names.treatment:
        sort_columns.append(responses[names.treatment])
    rows = _sorted_by_content(rows, sort_columns, responses[names.outcome])
    responses = {name: values[rows] for name, values in responses.items()}
    for name, values in responses.items():
        check_varies(table, name, values)
    labels = _site_labels(names.site, sites[names.site][rows]) if names.site else None

    # Only observed rows set the projection and the imputed values, so that adding targets to a
    # file does not change the fit.
    observed = np.logical_and.reduce(np.isfinite(list(responses.values())))
    framing = observed if observed.any() else ~observed
    middle = middle_of(place.values[rows[framing]]) if place.in_degrees else None
    native, planar, crs = _on_a_plane(place, rows, middle)
    adjacency = _adjacency(table, place, rows, native=native, planar=planar, sites=labels)
    fills = _medians(table, covariates, rows[framing]) if keep_gaps else None

    # Encode the features.
    encoded, encoding_notes = _encode(covariates, rows, place, planar, fills or {})
    indicators, site_notes = _site_indicators(names.site, labels, other_features=len(encoded))
    if indicators:
        # The coordinates stay last, because a user's learner may count columns from the end.
        last = {name: encoded.pop(name) for name in place.feature_names}
        encoded |= indicators | last
    check_size(table.name, len(rows), len(encoded))

    notes = [
        *table.notes,
        *dropped_notes(dropped.value_counts(), len(table.frame), names.features),
        *(note for name in (*responses, *covariates) for note in date_notes(table.frame[name])),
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
        outcome=names.outcome,
        treatment=names.treatment,
        features=tuple(encoded),
        covariates=names.features,
        site=names.site,
        site_features=tuple(indicators),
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
    """The table and its coordinates with the stray fixes erased, and a warning among its notes."""
    points = place.values
    strays = is_among(points, find_strays(points, place.in_degrees, site))
    # A far row without an outcome is a target that the user asks about, unless it lies at zero.
    strays &= np.isfinite(outcome) | ~points.any(axis=1)
    notes = stray_notes(points[strays], table.in_source(np.flatnonzero(strays)))
    table = replace(without_places(table, place.names, strays), notes=(*table.notes, *notes))
    return table, replace(place, values=np.where(strays[:, None], np.nan, points))


def complete_rows(table: Table, needed: dict[str, Column]) -> tuple[Ints, pd.Series]:
    """The usable rows that have a value in each needed column, and why each other is dropped."""
    faults: dict[str, Bools] = {f"missing {name}": pd.isna(v) for name, v in needed.items()}
    return by_first_fault(table.faults() | faults)


def by_first_fault(faults: dict[str, Bools]) -> tuple[Ints, pd.Series]:
    """The rows without a fault, and the first fault of each other row.

    `faults` has a mask over the rows for each reason.
    """
    first_fault = np.select(list(faults.values()), list(range(len(faults))), -1)
    faulty = np.flatnonzero(first_fault >= 0)
    reasons = np.array(list(faults), object)[first_fault[faulty]]
    dropped = pd.Series(reasons, pd.Index(faulty, name="row"), dtype=str, name="reason")
    return np.flatnonzero(first_fault < 0), dropped


def no_complete_row(name: str, reasons: pd.Series) -> InputError:
    """The error for a table without a usable row. `reasons` counts the dropped rows by reason."""
    return InputError(
        f"{name} has no complete row: {_listed(reasons)}. Fill in or leave out the empty columns."
    )


def dropped_notes(reasons: pd.Series, total: int, features: Sequence[str]) -> list[str]:
    """A sentence on the dropped rows, if there are any. `reasons` counts them by reason."""
    if not len(reasons):
        return []
    note = f"Dropped {reasons.sum():,} of {total:,} rows: {_listed(reasons)}."
    if any(f"missing {name}" in reasons.index for name in features):
        note += " --keep-gaps (keep_gaps in Python) keeps rows that lack only a feature."
    return [note]


def _listed(reasons: pd.Series) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in reasons.items())


def _sorted_by_content(rows: Ints, columns: list[Column], outcome: Floats) -> Ints:
    """The rows sorted by the columns, of which the first two are the coordinates.

    The last key is whether the outcome is missing. Its value is not used, so that an outcome
    cannot affect which fold its row falls in.
    """
    keys = [c.codes if isinstance(c, pd.Categorical) else c for c in (*columns, np.isnan(outcome))]
    x, y = keys[:2]
    by_place = rows[np.lexsort((y[rows], x[rows]))]
    places_differ = (np.diff(x[by_place]) != 0) | (np.diff(y[by_place]) != 0)
    if places_differ.all():  # the usual case, in which the other keys need no sorting
        return by_place
    return rows[np.lexsort([key[rows] for key in reversed(keys)])]


def check_varies(table: Table, name: str, values: Floats) -> None:
    known = values[~np.isnan(values)]
    if not len(known):
        raise InputError(f"{table.name}: {name!r} has no value in any usable row. Check the name.")
    if known.min() == known.max():
        raise InputError(
            f"{table.name}: {name!r} is {known[0]:g} in every usable row, so there is nothing "
            "to learn from it. Name a column that varies."
        )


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
    """The rows' own coordinates with longitudes unwrapped, their planar ones, and the plane's CRS.

    Degrees are projected about `middle`. Other coordinates are planar already.
    """
    native = place.values[rows]
    if not np.ptp(native, axis=0).any():
        raise InputError(
            f"Every usable row has the same {' and '.join(place.names)}. Check --coords."
        )
    if not place.in_degrees:
        return native, native, place.crs
    unwrapped = np.column_stack([unwrap(native[:, 0]), native[:, 1]])
    planar, crs = project(native, middle)
    return unwrapped, planar, crs


def _adjacency(
    table: Table,
    place: Coordinates,
    rows: Ints,
    *,
    native: Floats,
    planar: Floats,
    sites: pd.Categorical | None,
) -> Adjacency:
    """Which rows are neighbours: a stored substrate's graph, or else one from the geometry."""
    stored = table.substrate
    codes = np.zeros(len(rows), int) if sites is None else sites.codes
    if stored and place.names == table.coords:
        graph = stored.graph[rows][:, rows]
        first, second = edges(graph)
        within_sites = keep_edges(graph, codes[first] == codes[second])
        return Adjacency(within_sites, stored.cell_size, [])
    shapes = None if table.geometry is None else table.geometry[rows]
    return find_adjacency(native, planar, codes, shapes, place.in_degrees)


def _medians(table: Table, covariates: dict[str, Column], observed: Ints) -> dict[str, float]:
    """The median of each numeric covariate over the observed rows."""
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


def _encode(
    covariates: dict[str, Column],
    rows: Ints,
    place: Coordinates,
    planar: Floats,
    fills: dict[str, float],
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The features of the rows, and notes on how they were made.

    Labels are one-hot encoded. A gap in a numeric covariate gets its value in `fills`, and an
    indicator. The planar coordinates come last, unless they are named among the covariates.
    """
    encoded = {}
    notes = []
    for name in dict.fromkeys([*covariates, *place.names]):
        if name in place.names:
            axis = place.names.index(name)
            encoded[place.feature_names[axis]] = planar[:, axis]
        elif isinstance(covariates[name], pd.Categorical):
            labels = covariates[name][rows]
            levels = one_hot(name, labels)
            encoded |= levels
            notes.append(_category_note(name, list(levels)))
            notes += label_warnings(name, labels)
        else:
            values = covariates[name][rows]
            gaps = np.isnan(values)
            encoded[name] = values
            if gaps.any():
                encoded[name] = np.where(gaps, fills[name], values)
                encoded[gap_mark(name)] = gaps
                notes.append(
                    f"Filled {gaps.sum():,} gaps in {name!r} with its median, and marked them."
                )
        check_feature_count(len(encoded) - len(place.names))
    return encoded, notes


def gap_mark(name: str) -> str:
    """The name of the indicator that is 1 where the feature `name` was imputed."""
    return f"{name} (missing)"


def _category_note(name: str, features: list[str]) -> str:
    labels = [feature.removeprefix(f"{name}=") for feature in features[:MOST_NAMED_LABELS]]
    if len(features) > MOST_NAMED_LABELS:
        labels.append("...")
    return f"Encoded {name!r} as {len(features)} categories: {', '.join(labels)}."


def _site_indicators(
    name: str | None, labels: pd.Categorical | None, other_features: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    """An indicator feature for each site, if there are several, and a note.

    Without them, a dose that differs by site would be confounded with the sites' mean outcomes.
    """
    if labels is None or len(labels.categories) == 1:
        return {}, []
    count = len(labels.categories)
    if len(labels) * (count + other_features) > MAX_VALUES:
        return {}, [
            f"Warning: {count:,} sites are too many to adjust for in {len(labels):,} rows. A dose "
            "that differs by site may show an effect that it has not. Run fewer sites at a time."
        ]
    indicators = {f"{name}={label}": labels.codes == n for n, label in enumerate(labels.categories)}
    return indicators, [f"Adjusted for {count:,} sites, and judged doses within each."]


def _fill_warnings(
    responses: dict[str, Floats],
    covariates: dict[str, Column],
    rows: Ints,
    counted: Mapping[str, FillValues],
) -> Iterator[str]:
    """Warnings of likely fill values in the `rows` that are used.

    `responses` have been cut to those rows already, and `covariates` have not.
    """
    for name, values in responses.items():
        yield from nodata_warnings(name, values, counted.get(name))
    for name, column in covariates.items():
        if not isinstance(column, pd.Categorical):
            yield from nodata_warnings(name, column[rows], counted.get(name))


def _coordinate_notes(place: Coordinates, planar: Floats) -> list[str]:
    """A sentence on how the coordinates were understood, if the user may not expect it."""
    names = " and ".join(place.names)
    if place.in_degrees:
        note = f"Took {names} as longitude and latitude, and projected them to metres."
        if np.linalg.norm(planar, axis=1).max() > FAR_FROM_MIDDLE:
            note += " They span much of the globe, so far distances are stretched."
        return [note]
    if not place.crs:
        could_be_degrees = (np.abs(planar) <= (180, 90)).all() and (planar % 0.5).any()
        if could_be_degrees:
            return [f"Took {names} as planar. If they are degrees, give --crs EPSG:4326."]
        return []
    crs = parse_crs(place.crs, "The file's CRS")
    error = scale_error(crs, np.median(planar, axis=0)) if crs and crs.is_projected else None
    if not error:
        return []
    return [
        f"Warning: {error}. Distances and cell sizes are taken in that CRS. "
        "For true ones, reproject the data to the local UTM zone."
    ]
