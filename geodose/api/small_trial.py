"""`response` for a table that is too small for the spatial fit, or that has no coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self, cast

import numpy as np
import pandas as pd

from geodose.api.inputs import Input
from geodose.api.messages import explain_curve
from geodose.arrays import Floats, Ints
from geodose.design.config import Data, Experiment
from geodose.design.replication import FEWEST_UNITS
from geodose.effects.estimates import Caution
from geodose.effects.small_trial import Trial, small_trial_table
from geodose.effects.small_trial_checks import of_sub_samples
from geodose.errors import InputError
from geodose.io.columns import (
    as_assignment_units,
    as_feature,
    as_labels,
    as_numbers,
    label_warnings,
    nodata_warnings,
)
from geodose.io.dates import date_notes
from geodose.io.names import NO_COORDINATES, Names, find_assignment_unit, find_names, fold
from geodose.io.read.source import Origin, read_table
from geodose.io.table import Table
from geodose.io.units import (
    Column,
    check_varies,
    complete_rows,
    dropped_notes,
    gap_mark,
    no_complete_row,
)
from geodose.models.sample import TrialDesign

# Usual names of columns, as `fold` gives them. Blocks lie within replicates, if there are both.
BLOCK_NAMES = ("replicate", "rep", "block")
PLOT_NAMES = ("plot", "plotid", "plotno", "plotnumber", "strip", "stripid")


@dataclass(frozen=True, eq=False)
class SmallTrial:
    """The fitted data and their settings, for an analysis of variance.

    Attributes:
        data: What was fitted on, with the outcome among its columns.
        names: Its `coords` are NO_COORDINATES if there are none.
        unit_column: The column that names the assignment units, if there is one.
    """

    data: Input
    names: Names
    unit_column: str | None
    design: TrialDesign
    alpha: float

    @classmethod
    def of(
        cls,
        data: Input,
        experiment: Experiment,
        design: TrialDesign,
        unit_column: str | None,
        has_coordinates: bool,
    ) -> Self:
        """Find the columns. Their values are read by `response`."""
        settings = cast(Data, experiment.data)
        names = find_names(
            data.table,
            settings.outcome,
            settings.treatment,
            settings.coords,
            settings.features,
            settings.site,
            settings.keep_gaps,
            has_coordinates,
        )
        if unit_column is not None:
            unit_column = find_assignment_unit(data.table, unit_column, names)
        return cls(data, names, unit_column, design, experiment.alpha)

    @property
    def has_coordinates(self) -> bool:
        return self.names.coords != NO_COORDINATES

    def check_question(self, targets: Input, has_zones: bool) -> None:
        """Refuse what only the spatial fit can answer."""
        needs = f"needs coordinates and at least {FEWEST_UNITS} rows with outcomes"
        if has_zones:
            raise InputError(
                f"--by {needs}. Leave it out, and analyse the rows of each zone by themselves."
            )
        if self.design.headland or self.design.spillover:
            flag = "--headland" if self.design.headland else "--spillover"
            raise InputError(f"{flag} {needs}. Leave it out.")
        if not targets.is_fitted and not self._holds_the_same_rows(targets):
            raise InputError(
                f"A curve for other rows than the fitted ones {needs}. Ask about the data that "
                "were fitted on."
            )

    def _holds_the_same_rows(self, targets: Input) -> bool:
        if targets.row_count != self.data.row_count:
            return False
        fitted = self.data.table.frame
        asked = targets.table.frame
        names = [*self.names.needed, *self.names.features]
        shared = [name for name in names if name in fitted and name in asked]
        return all(fitted[name].equals(asked[name]) for name in shared)

    def response(
        self, doses: Sequence[float] | None, reference: float | None
    ) -> tuple[pd.DataFrame, Floats]:
        """The response table, and the doses that were given."""
        table = self.data.table
        if self.data.tiled_shape:  # only its first rows have been read
            table = read_table(cast(Origin, self.data.origin), self.data.options)
        trial, notes, cautions = self._read(table)
        curve = small_trial_table(trial, doses, reference, self.alpha, cautions)
        if self.has_coordinates:
            why = "The rows or their places are too few for the spatial fit"
        else:
            why = "No coordinates were found (--coords names them)"
        opening = (
            f"{why}, so this is an analysis of variance. Spatial correlation was not allowed for."
        )
        notes = [opening, *notes, *curve.attrs["notes"]]
        curve.attrs |= {
            "outcome": self.names.outcome,
            "treatment": self.names.treatment,
            "randomised": self.design.randomised,
            "notes": notes,
        }
        explain_curve(curve.attrs)
        return curve, trial.dose

    def _read(self, table: Table) -> tuple[Trial, list[str], list[Caution]]:
        """The complete rows, with notes and warnings on how they were read."""
        names = self.names
        responses = {name: as_numbers(table, name) for name in names.responses}
        features, block_notes = _read_features(table, names)
        needed: dict[str, Column] = dict(responses)
        for name, values in features.items():
            if name == names.site or not names.keep_gaps:
                needed[name] = values
        unit = None
        if self.unit_column:
            unit = as_assignment_units(table, self.unit_column, names.site)
            needed[self.unit_column] = np.where(unit < 0, np.nan, unit)
        rows, dropped = complete_rows(table, needed)
        if not len(rows):
            raise no_complete_row(table.name, dropped.value_counts())
        for name, numbers in responses.items():
            check_varies(table, name, numbers[rows])
        _check_no_totals(table, rows, list(responses.values()))

        notes = [
            *table.notes,
            *dropped_notes(dropped.value_counts(), len(table.frame), names.features),
            *(note for name in (*responses, *features) for note in date_notes(table.frame[name])),
            *block_notes,
        ]
        factors = {}
        covariates: dict[str, Floats] = {}
        for name, values in features.items():
            if isinstance(values, pd.Categorical):
                factors[name] = values.codes[rows].astype(np.int64)  # a gap is a label of its own
                notes += label_warnings(name, values)
            else:
                covariates |= _with_gaps_filled(table, name, values[rows], notes)
        if unit is not None:
            unit = unit[rows]
        places = None
        if self.has_coordinates:
            places = np.column_stack([as_numbers(table, name)[rows] for name in names.coords])
        trial = Trial(
            row=table.in_source(rows),
            dose=responses[cast(str, names.treatment)][rows],
            outcome=responses[names.outcome][rows],
            unit=unit,
            factors=_with_blocks_nested(factors, names.site, unit, notes),
            covariates=covariates,
            places=places,
        )

        numeric = {name: values[rows] for name, values in responses.items()} | covariates
        cautions = [
            Caution("A value may be a code for missing data.", text.removeprefix("Warning: "))
            for name, values in numeric.items()
            for text in nodata_warnings(name, values)
        ]
        if self.unit_column:
            _check_units_lie_in_blocks(trial, self.unit_column)
        else:
            cautions += _undeclared_plots(table, rows, trial)
        notes += _undeclared_blocks(table, [*responses, *features, self.unit_column])
        return trial, notes, cautions


def _read_features(table: Table, names: Names) -> tuple[dict[str, Column], list[str]]:
    """The site and the features, and a note for each column of numbers that was taken as blocks."""
    features: dict[str, Column] = {}
    notes = []
    for name in names.features:
        values = as_feature(table, name)
        if fold(name) in BLOCK_NAMES and not isinstance(values, pd.Categorical):
            is_whole = not np.nan_to_num(values % 1).any()
            if is_whole and name != names.site:
                values = as_labels(table, name)
                notes.append(f"Took the numbers in {name!r} as labels of blocks.")
        features[name] = values
    if names.site:
        features[names.site] = as_labels(table, names.site)
    return features, notes


def _check_no_totals(table: Table, rows: Ints, responses: list[Floats]) -> None:
    """Refuse a last row of totals. Here no missing coordinate would leave it out."""
    for values in responses:
        last = values[rows[-1]]
        others = values[rows[:-1]]
        if last <= others.max() or not np.isclose(last, others.sum(), rtol=1e-3, atol=0):
            return
    raise InputError(
        f"{table.name}, data row {rows[-1] + 1}: its dose and its outcome are the sums of the "
        "other rows. Remove the row of totals."
    )


def _with_gaps_filled(
    table: Table, name: str, values: Floats, notes: list[str]
) -> dict[str, Floats]:
    """A covariate with its median in any gaps, and their indicator. Adds to `notes`."""
    gaps = np.isnan(values)
    if not gaps.any():
        return {name: values}
    if gaps.all():
        raise InputError(f"{table.name}: {name!r} has no value in any observed row. Leave it out.")
    notes.append(f"Filled {gaps.sum():,} gaps in {name!r} with its median, and marked them.")
    return {name: np.where(gaps, np.nanmedian(values), values), gap_mark(name): gaps.astype(float)}


def _combined(*columns: np.ndarray) -> Ints:
    """A number for each distinct combination of the columns' values."""
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1]


def _varies_within(unit: Ints, values: np.ndarray) -> bool:
    return bool(_combined(unit, values).max() >= len(np.unique(unit)))


def _with_blocks_nested(
    factors: dict[str, Ints], site: str | None, unit: Ints | None, notes: list[str]
) -> dict[str, Ints]:
    """Block 1 of two sites, or of two replicates, is two blocks. Adds to `notes`."""
    blocks = [name for usual in BLOCK_NAMES for name in factors if fold(name) == usual]
    outer_first = list(dict.fromkeys([site, *blocks] if site else blocks))
    nested = dict(factors)
    for outer, inner in pairwise(outer_first):
        if unit is not None and _varies_within(unit, nested[inner]):  # it numbers sub-samples
            continue
        codes = _combined(nested[outer], nested[inner])
        sizes = np.bincount(codes)
        # With one row for each combination they are crossed, as in a Latin square.
        if len(sizes) > len(np.unique(nested[inner])) and np.median(sizes) > 1:
            nested[inner] = codes
            notes.append(f"Took {inner!r} as nested in {outer!r}.")
    return nested


def _check_units_lie_in_blocks(trial: Trial, unit_column: str) -> None:
    """Refuse labels of plots that start again in each block, which would merge several plots."""
    unit = cast(Ints, trial.unit)
    for name, block in trial.factors.items():
        spans_blocks = fold(name) in BLOCK_NAMES and _varies_within(unit, block)
        if spans_blocks and _varies_within(unit, trial.dose):
            raise InputError(
                f"Some labels of {unit_column!r} occur in more than one {name!r}, with different "
                f"doses. If they start again in each, give {name!r} as --site, or give each plot "
                "a label of its own."
            )


def _undeclared_plots(table: Table, rows: Ints, trial: Trial) -> list[Caution]:
    """A warning if a column that is named like plots has several rows for a plot."""
    blocks = [as_labels(table, name).codes[rows] for name in _named(table, ["block"])]
    for name in _named(table, PLOT_NAMES):
        labels = as_labels(table, name).codes[rows]
        plots = _combined(labels, trial.dose, *blocks, *trial.factors.values())
        if (labels >= 0).all() and len(rows) >= 1.5 * (plots.max() + 1):
            return [of_sub_samples(f"Several rows share each label of {name!r}.")]
    return []


def _undeclared_blocks(table: Table, used: Sequence[str | None]) -> list[str]:
    return [
        f"{name!r} was not used. If it names the trial's blocks, add it to --features."
        for name in _named(table, BLOCK_NAMES)
        if name not in used
    ]


def _named(table: Table, usual: Sequence[str]) -> list[str]:
    """The columns that have one of these names, and do not share it with another column."""
    distinct = table.frame.columns.drop_duplicates(keep=False)
    return [name for name in distinct if fold(name) in usual]
