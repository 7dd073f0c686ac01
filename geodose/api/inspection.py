"""What geodose reads from a user's data, found without fitting anything."""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from geodose.api.inputs import large_shape
from geodose.api.messages import for_the_caller, names_arguments
from geodose.api.sessions import Where, session_for
from geodose.arrays import Bools, Floats
from geodose.design.config import Data, Experiment
from geodose.design.load import load_experiment
from geodose.design.notes import doses_come_in_patches, notes_on
from geodose.effects.doses import dose_support, observed_doses, usual_doses
from geodose.engine.execution.scan import open_large, read_whole, scan_large
from geodose.errors import InputError
from geodose.io.columns import as_feature
from geodose.io.coordinates import Coordinates, find_strays, is_among, read_coordinates
from geodose.io.crs import parse_crs, project, scale_error
from geodose.io.dates import holds_dates
from geodose.io.limits import MAX_LEVELS
from geodose.io.names import lacks_coordinates
from geodose.io.read.source import read_table
from geodose.io.table import Table
from geodose.io.tiled.tiles import first_rows
from geodose.io.units import Units
from geodose.spatial.neighbours import point_spacing
from geodose.text import printable

if TYPE_CHECKING:
    import xarray as xr

# Patterns of columns' names, in order of preference. A dry yield is the one that trials report.
OUTCOMES = (r"^(yield|outcome)$", r"y(ie)?ld.*(vo?l.*)d(ry)?$", r"y(ie)?ld|outcome|biomass|^crop$")
TREATMENTS = (r"^(rate|dose|treatment)$", r"(?<![a-z])(rate|dose)|appl|nitro|fertili|treat")
NEITHER = r"_count$|_straddles$|prev|prior"
TRACK_RATIO = 2.5  # points lie along tracks if they are this many times as far apart across them
MOST_SHOWN_LABELS = 5
LONGEST_SHOWN_LABEL = 40
MOST_SHOWN_SITES = 12
DOSE_STEPS = 401  # the doses at which support is checked
WITHOUT_COORDINATES = (
    "If it has none, `response` can still estimate the dose's effect, by analysis of variance."
)


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """What `inspect_data` found. It displays as text, and as a table in a notebook.

    Attributes:
        name: The file's name, or what kind of object the data are.
        rows: The number of rows or pixels.
        described_rows: How many of the first rows `columns` describes: all, unless the data are
            large.
        columns: A row for each column of the data, indexed by its name. `kind` is number,
            constant, date, labels, text, empty or faulty. `missing` counts the missing values.
            `values` gives the range, the labels or the fault, in words.
        outcome: The outcome's column, as given or guessed, or None.
        treatment: The dose's column, likewise.
        coords: The two coordinate columns, or None if none were found.
        crs: Their coordinate reference system, or None if it is not stated.
        lies_in_tracks: Whether the rows lie along a machine's tracks, and should be gridded first.
        paragraphs: The `notes`, grouped by their subject.
    """

    name: str
    rows: int
    described_rows: int
    columns: pd.DataFrame
    outcome: str | None
    treatment: str | None
    coords: tuple[str, str] | None
    crs: str | None
    lies_in_tracks: bool
    paragraphs: tuple[tuple[str, ...], ...]

    @property
    def notes(self) -> list[str]:
        """Sentences on the reading, the coordinates, the dropped rows, the sites and the doses."""
        return [note for paragraph in self.paragraphs for note in paragraph]

    @property
    def heading(self) -> str:
        """The line above the table of columns."""
        heading = f"{self.name}: {self.rows:,} rows"
        if self.described_rows < self.rows:
            heading += f". Of the first {self.described_rows:,}:"
        return heading

    def __repr__(self) -> str:
        names = [printable(name) for name in self.columns.index]
        width = max(len(name) for name in ("column", *names))
        lines = [self.heading, f"{'column':{width}}  {'kind':8}  {'missing':>9}  values"]
        for name, (kind, missing, values) in zip(names, self.columns.to_numpy(), strict=True):
            lines.append(f"{name:{width}}  {kind:8}  {missing:9,}  {printable(values)}")
        for paragraph in self.paragraphs:
            lines += ["", *paragraph]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{escape(self.heading)}</b></p>", self.columns.to_html()]
        for paragraph in self.paragraphs:
            parts.append(f"<p>{'<br>'.join(map(escape, paragraph))}</p>")
        return "\n".join(parts)


@names_arguments
def inspect_data(
    data: "str | os.PathLike[str] | pd.DataFrame | xr.Dataset",
    *,
    outcome: str | None = None,
    treatment: str | None = None,
    coords: Sequence[str] | None = None,
    features: Sequence[str] | None = None,
    site: str | None = None,
    keep_gaps: bool = False,
    keep_strays: bool = False,
    read: Mapping[str, Any] | None = None,
    client: Where = None,
) -> Inspection:
    """Describe the data as geodose reads them, without fitting anything.

    It finds each column's kind and range, the coordinates and their spacing, the rows that would
    be dropped or that look wrong, the sites, and the doses that can be asked about. Large data are
    read in tiles: their columns are described from the first rows, and their doses from a sample.

    Args:
        data: The path of any file that geodose reads, a DataFrame, or an xarray Dataset.
        outcome: The outcome's column. Without it, the outcome and the dose are guessed from the
            columns' names.
        treatment: The dose's column.
        coords: The two coordinate columns; by default they are found by their names.
        features: The columns to check as features; by default none.
        site: The column that names each row's site.
        keep_gaps: Keep rows that lack a feature.
        keep_strays: Keep rows that lie far from the study area.
        read: How to read the data: any of `encoding`, `decimal`, `layer`, `crs`, `nodata` and
            `header`.
        client: A Dask client or a session, on which to read large data; by default they are read
            in this process.

    Returns:
        An object that displays as a report. Its `columns` is a DataFrame with each column's `kind`,
        number of `missing` values and range of `values`. It also has `rows`, `outcome`,
        `treatment`, `coords`, `crs`, `lies_in_tracks`, and `notes`, a list of sentences.

    Raises:
        InputError: If the data cannot be read, or cannot be used with the given `outcome` or
            `coords`. A problem with columns that were only guessed is a note.

    Examples:
        >>> found = geodose.inspect_data(geodose.example_trial())
        >>> found.outcome, found.treatment, found.coords
        ('yield', 'nitrogen', ('x', 'y'))
        >>> found.columns.loc["yield", "kind"]
        'number'
    """
    is_file = isinstance(data, str | os.PathLike)
    experiment = _experiment(
        path=Path(cast(str, data)) if is_file else "X",
        outcome=outcome or "outcome",  # a name is required, and is replaced by the guess
        treatment=treatment,
        coords=coords,
        features=[features] if isinstance(features, str) else features,
        site=site,
        keep_gaps=keep_gaps,
        read={"keep_strays": keep_strays, **(read or {})},
    )
    settings = cast(Data, experiment.data)
    source: Any = settings.path if is_file else data
    shape = large_shape(source)
    table = first_rows(source, settings.read, shape) if shape else read_table(source, settings.read)
    found = Inspection(
        name=table.name,
        rows=math.prod(shape) if shape else len(table.frame),
        described_rows=len(table.frame),
        columns=_describe_columns(table),
        outcome=outcome,
        treatment=treatment,
        coords=None,
        crs=None,
        lies_in_tracks=False,
        paragraphs=(),
    )
    reading_notes = [*table.notes, *table.unusable.values()]

    # Where the rows lie.
    try:
        place = read_coordinates(table, settings.coords, taken=(outcome, treatment))
        place_notes, lies_in_tracks = _describe_place(
            table, place, is_whole=shape is None, keep_strays=settings.read.keep_strays
        )
    except InputError as error:
        if settings.coords:
            raise
        if not lacks_coordinates(table, taken=(outcome, treatment)):
            return _with_notes(found, [*reading_notes, str(error)])
        if not outcome:
            found, guess_note = _with_guesses(found, ())
            reading_notes.append(guess_note)
        return _with_notes(found, [*reading_notes, f"{error} {WITHOUT_COORDINATES}"])
    found = replace(found, coords=place.names, crs=place.crs, lies_in_tracks=lies_in_tracks)
    paragraphs = [[*reading_notes, *place_notes]]

    # A user who names the outcome and no treatment may have none, so then nothing is guessed.
    if not outcome:
        found, guess_note = _with_guesses(found, place.names)
        paragraphs.append([guess_note])
    if not found.outcome:
        return _with_notes(found, *paragraphs)

    # The rows and the doses that an analysis would use.
    roles = {"outcome": found.outcome, "treatment": found.treatment}
    experiment = experiment.model_copy(update={"data": settings.model_copy(update=roles)})
    try:
        if shape:
            with session_for(client) as session:
                units = scan_large(open_large(experiment, source), experiment, session).units
        else:
            units = read_whole(experiment, table).units
        paragraphs[-1] += _describe_units(units, said=table.notes)
        if units.treatment:
            paragraphs.append(_describe_doses(units))
    except InputError as error:
        if outcome:
            raise
        paragraphs[-1].append(str(error))
    return _with_notes(found, *paragraphs)


def _experiment(**data: Any) -> Experiment:
    """An experiment on these data, which checks the keys. Like a prediction, it keeps targets."""
    keys = {"name": "inspection", "configurations": {"all": {"split": "scattered-folds"}}}
    return load_experiment(keys, data=data)


def _with_notes(found: Inspection, *paragraphs: list[str]) -> Inspection:
    worded = tuple(tuple(map(for_the_caller, paragraph)) for paragraph in paragraphs)
    return replace(found, paragraphs=worded)


class ColumnFacts(NamedTuple):
    """A row of `Inspection.columns`."""

    kind: str
    missing: int
    values: str


def _describe_columns(table: Table) -> pd.DataFrame:
    names = pd.Index(table.frame.columns.unique(), name="column")
    repeated = set(table.frame.columns[table.frame.columns.duplicated()])
    name_clash = ColumnFacts("faulty", 0, "Two columns have this name.")
    facts = [name_clash if name in repeated else _describe_column(table, name) for name in names]
    return pd.DataFrame(facts, index=names)


def _describe_column(table: Table, name: str) -> ColumnFacts:
    """The column as it would be read if it were a feature."""
    column = table.frame[name]
    try:
        values = as_feature(table, name)
    except InputError as error:
        fault = for_the_caller(str(error)).removeprefix(table.name).lstrip(",: ")
        return ColumnFacts("faulty", int(column.isna().sum()), fault)
    missing = int(pd.isna(values).sum())
    if missing == len(values):
        return ColumnFacts("empty", missing, "")
    if isinstance(values, pd.Categorical):
        labels = list(values.remove_unused_categories().categories)
        kind = "labels" if len(labels) <= MAX_LEVELS else "text"
        return ColumnFacts(kind, missing, _list_labels(labels))
    ends = np.unique([np.nanmin(values), np.nanmax(values)])
    is_duration = column.dtype.kind == "m"
    if holds_dates(column) and not is_duration:
        return ColumnFacts("date", missing, " to ".join(map(str, ends.astype("datetime64[D]"))))
    kind = "number" if len(ends) > 1 else "constant"
    return ColumnFacts(kind, missing, " to ".join(f"{end:.8g}" for end in ends))


def _list_labels(labels: list[str]) -> str:
    shown = [
        label if len(label) <= LONGEST_SHOWN_LABEL else f"{label[:LONGEST_SHOWN_LABEL]}..."
        for label in labels[:MOST_SHOWN_LABELS]
    ]
    if len(labels) > len(shown):
        shown.append(f"and {len(labels) - len(shown):,} more")
    return ", ".join(shown)


def _describe_place(
    table: Table, place: Coordinates, *, is_whole: bool, keep_strays: bool
) -> tuple[list[str], bool]:
    """Sentences on the CRS, spacing and extent, and whether the rows lie along a machine's tracks.

    Unless the table `is_whole`, it holds only the first rows, which show no more than a grid's
    spacing.
    """
    crs = parse_crs(place.crs) if place.crs else None
    code = crs.to_epsg() if crs else None
    crs_name = f"{crs.name} (EPSG:{code})" if crs and code else place.crs or "not stated"
    notes = [f"Coordinates: {' and '.join(place.names)}. CRS: {crs_name[:200]}."]

    points = place.values[~np.isnan(place.values).any(axis=1)]
    strays = np.empty((0, 2)) if table.grid else find_strays(points, place.in_degrees)
    points = points[~is_among(points, strays)]
    if len(points) < 2 or not (is_whole or table.grid):
        return notes, False
    if place.in_degrees:
        planar, _ = project(points)
        unit = " m"
    else:
        planar = points
        unit = _unit_of_length(crs, points.mean(axis=0))

    along, between = point_spacing(planar)
    lies_in_tracks = bool(between > TRACK_RATIO * along) and table.grid is None
    if lies_in_tracks:
        notes.append(f"Spacing: {along:.3g}{unit} along tracks that lie {between:.3g}{unit} apart.")
    else:
        notes.append(f"Spacing: {between:.3g}{unit}.")
    if is_whole:
        width, height = (float(f"{side:.4g}") for side in np.ptp(planar, axis=0))
        notes.append(f"Extent: {width:,.12g} by {height:,.12g}{unit}.")
    if len(strays) and not keep_strays:
        notes.append(f"{len(strays):,} place(s) lie far from all the others.")
    return notes, lies_in_tracks


def _unit_of_length(crs: Any, middle: Floats) -> str:
    """What to write after a distance in a projected CRS, near the point `middle`."""
    if not crs:
        return ""
    if scale_error(crs, middle):
        return " map units"
    return " m" if crs.axis_info[0].unit_name == "metre" else ""


def _with_guesses(found: Inspection, coords: Sequence[str]) -> tuple[Inspection, str]:
    """With the outcome and the dose guessed from the columns' names, and a sentence on that."""
    guesses = []
    treatment = found.treatment
    outcome = _guess_column(found.columns, OUTCOMES, taken=[treatment, *coords])
    if outcome:
        guesses.append(f"{outcome!r} is the outcome")
    if not treatment:
        treatment = _guess_column(found.columns, TREATMENTS, taken=[outcome, *coords])
        if treatment:
            guesses.append(f"{treatment!r} is the dose")
    if guesses:
        note = f"By their names, {' and '.join(guesses)}. --outcome and --treatment name others."
    else:
        note = "Name the columns with --outcome and --treatment, to see the rows and the doses."
    return replace(found, outcome=outcome, treatment=treatment), note


def _guess_column(
    columns: pd.DataFrame, patterns: tuple[str, ...], taken: Collection[str | None]
) -> str | None:
    """The numeric column, not yet `taken`, whose name matches the earliest pattern, or None."""
    numeric = columns.index[columns["kind"] == "number"]
    names = [name for name in numeric if name not in taken and not re.search(NEITHER, name.lower())]
    for pattern in patterns:
        for name in names:
            if re.search(pattern, name.lower()):
                return name
    return None


def _describe_units(units: Units, said: tuple[str, ...]) -> list[str]:
    """The notes that a fit would give, except those already `said`, and the sites' sizes."""
    notes = [note for note in notes_on(units, []) if note not in said]
    if not any(note.startswith("Dropped") for note in units.notes):
        notes.append("No row is dropped.")
    substrate = units.substrate
    sites = [
        f"{printable(name)} ({count:,})"
        for name, count in zip(substrate.site_names, np.bincount(substrate.site), strict=True)
    ]
    if len(sites) == 1:
        notes.append(
            "All rows are one site. If they are several fields, name their column with --site."
        )
    else:
        shown = sites if len(sites) <= MOST_SHOWN_SITES else [*sites[:MOST_SHOWN_SITES], "..."]
        notes.append(f"{len(sites):,} sites: {', '.join(shown)}.")
    return notes


def _describe_doses(units: Units) -> list[str]:
    """Sentences on which doses can be asked about, and whether neighbours share their doses."""
    observed = observed_doses(units)
    support = dose_support(observed, Experiment.model_fields["bandwidth"].default)
    span = f"{observed.min():g} to {observed.max():g}"
    notes = [f"{len(observed):,} rows have a dose and an outcome. Their doses run from {span}."]
    levels = support.space.atoms
    if levels:
        counts = (f"{level:g} ({np.sum(observed == level):,} rows)" for level in levels)
        notes.append(f"Levels that many rows share: {', '.join(counts)}.")
    if not support.space.is_atom(observed).all():
        doses = np.linspace(observed.min(), observed.max(), DOSE_STEPS)
        is_supported = (support.gates(doses) == 0) & ~support.space.is_atom(doses)
        spans = _spans(doses, is_supported)
        if spans:
            notes.append(f"Any dose can be asked from {', and from '.join(spans)}.")
    usual = ", ".join(f"{dose:g}" for dose in usual_doses(observed, support))
    notes.append(f"By default these are asked: {usual}.")
    if doses_come_in_patches(units):
        notes.append("The doses come in patches, such as plots or strips.")
    else:
        notes.append("The doses do not come in patches: neighbours' doses differ freely.")
    return notes


def _spans(doses: Floats, is_supported: Bools) -> list[str]:
    """Each run of supported doses, as "first to last"."""
    changes = np.flatnonzero(np.diff(is_supported, prepend=False, append=False))
    return [
        f"{doses[start]:.4g} to {doses[stop - 1]:.4g}" for start, stop in changes.reshape(-1, 2)
    ]
