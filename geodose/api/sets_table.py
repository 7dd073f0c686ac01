"""The table of sets: a row for each input row and dose, with bounds or the reason for none."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.errors import InputError
from geodose.inference.gates import Refusal
from geodose.io import limits
from geodose.io.columns import as_numbers
from geodose.io.encoding import Encoding, Rows
from geodose.io.names import find_column
from geodose.io.table import Table
from geodose.methods.orbit import ResidualOrbit
from geodose.methods.protocol import Method
from geodose.metrics.fields import ANSWER_NUMBERS
from geodose.models.extrapolation import FittedRange
from geodose.models.support import DoseSupport

COLUMNS = (
    "row",
    "dose",
    "prediction",
    "lower",
    "upper",
    "refusal",
    "width",
    "local_positivity",
    "components",
    "intervals",
)
COUNT_KEYS = ["dose", "refusal", "extrapolation"]
REFUSALS_OF_THE_DOSE = (Refusal.UNOBSERVED_ATOM, Refusal.BEYOND_DATA, Refusal.DOSE_GAP)
EMPTY = "The set is empty: no outcome within the domain fits this cell and dose."
MISSING_DOSE = "missing dose"
FINITE_METHODS = "M8 (the default), M7, M2 and M1 give finite sets"


@dataclass(frozen=True)
class Doses:
    """The doses that are asked about. With neither field set, the data have no treatment."""

    listed: tuple[float, ...] = ()  # each is asked for every row
    column: str | None = None  # holds one dose for each row
    as_received: bool = False  # `column` is the treatment, so no intervention is meant

    @property
    def per_row(self) -> int:
        return len(self.listed) or 1

    @property
    def aimed(self) -> bool:
        """Whether they are interventions, for which the calibration scores are weighted."""
        return bool(self.listed or self.column) and not self.as_received

    def matrix(self, table: Table, support: DoseSupport | None = None) -> Floats:
        """(row, dose). Given the `support`, a dose very near a trial's level becomes that level."""
        if self.column is None:
            doses = np.array([self.listed or [np.nan]])
        else:
            doses = as_numbers(table, find_column(table, self.column))[:, None]
        if support and self.aimed:
            doses = support.snap_to_levels(doses.ravel()).reshape(doses.shape)
        return np.broadcast_to(doses, (len(table.frame), self.per_row))

    def usable(self, rows: Rows, asked: Floats) -> Rows:
        """The rows without those that lack their dose in `asked`, which is from `matrix`."""
        if self.column is None:
            return rows
        return rows.without(np.isnan(asked[:, 0]), MISSING_DOSE)


@dataclass(frozen=True, eq=False)
class Tabulator:
    """Turns a method's answers into the table of sets. It is small, and goes to workers."""

    encoding: Encoding
    levels: tuple[float, ...]  # the doses that many observed cells share
    fitted_range: FittedRange

    @property
    def columns(self) -> list[str]:
        site = ["site"] if self.encoding.names.site else []
        return [*COLUMNS, *site, "extrapolation"]

    def __call__(
        self, answers: pd.DataFrame, asked: Floats, rows: Rows, observed: np.ndarray | None = None
    ) -> pd.DataFrame:
        """A row for each entry of `asked`, the (row, dose) matrix.

        Each answer has its `position` in the flattened matrix. `observed` marks the usable rows
        that are part of the fitted data, and so cannot lie outside its area.
        """
        row = np.repeat(np.arange(len(asked)), asked.shape[1])
        found = answers.set_index("position").reindex(range(asked.size))
        refusal = self._refusals(found, rows.dropped, row)

        sets = found.reindex(columns=ANSWER_NUMBERS).astype(float).reset_index(drop=True)
        sets.loc[refusal != ""] = np.nan
        sets = sets.assign(row=row, dose=asked.ravel(), refusal=refusal, intervals="")
        # A run stores only the part of the width that lies within the domain.
        sets["width"] = sets["upper"] - sets["lower"]
        if (several := sets["components"] > 1).any():
            pieces = found.loc[several, "intervals"]
            sets.loc[several, "intervals"] = pieces.map(_as_json)
            sets.loc[several, "width"] = pieces.map(lambda pairs: np.diff(pairs).sum())
        sets = sets[list(COLUMNS)].astype({"components": "Int64"})
        if rows.site_labels is not None:
            sets["site"] = pd.Series(rows.site_labels[row]).astype(object).fillna("").astype(str)
        flag = np.zeros(len(asked), int)
        flag[rows.row] = self.fitted_range.flags(rows.coords, rows.site, rows.features, observed)
        sets["extrapolation"] = pd.array(self.fitted_range.labels, str).take(flag[row])
        names = self.encoding.names
        sets.attrs = {"outcome": names.outcome, "treatment": names.treatment}
        return sets

    def refusal_sentences(self) -> dict[int, str]:
        """Each refusal code's sentence. In a trial, a refused dose's also lists the levels."""
        sentences = {int(code): code.sentence for code in Refusal}
        if len(self.levels) > 1:
            listed = ", ".join(f"{level:g}" for level in self.levels)
            for code in REFUSALS_OF_THE_DOSE:
                sentences[code] += f" The levels are {listed}."
        return sentences

    def _refusals(self, found: pd.DataFrame, dropped: pd.Series, row: np.ndarray) -> pd.Series:
        code = found["refusal"].fillna(0).to_numpy(int)
        refusal = pd.Series(code).map(self.refusal_sentences())
        refusal[(code == 0) & (found["components"] == 0).to_numpy()] = EMPTY
        if len(dropped):
            sentences = dropped.map({reason: left_out(reason) for reason in dropped.unique()})
            refusal = sentences.reindex(row).reset_index(drop=True).fillna(refusal)
        return refusal.astype(str)


def check_set_count(rows: int, doses: int) -> None:
    if rows * doses > limits.MAX_SETS:
        raise InputError(
            f"{rows:,} rows at {doses:,} doses make {rows * doses:,} sets, and the limit is "
            f"{limits.MAX_SETS:,}. Ask for fewer doses at a time, or for fewer rows."
        )


def left_out(reason: str) -> str:
    return f"This row was left out: {reason}."


def _as_json(pairs: list[tuple[float, float]]) -> str:
    """The intervals as JSON. That has no infinity, but its readers take 1e999 for it."""
    return json.dumps(pairs).replace("Infinity", "1e999")


def count_sets(sets: pd.DataFrame) -> pd.DataFrame:
    """Sums for each dose, refusal and flag, which add up over the parts of a table.

    `width` sums the bounded sets only.
    """
    terms = sets.reindex(columns=[*COUNT_KEYS, "prediction", "gain"]).assign(
        rows=1,
        bounded=np.isfinite(sets["width"]),
        unbounded=np.isinf(sets["width"]),
        width=sets["width"].replace(np.inf, 0.0),
        negative=sets["lower"] < 0,
    )
    return added_up([terms])


def added_up(counts: Iterable[pd.DataFrame], keys: list[str] = COUNT_KEYS) -> pd.DataFrame:
    groups = pd.concat(counts).groupby(keys, sort=False, dropna=False, as_index=False)
    return cast(pd.DataFrame, groups.sum(numeric_only=True))


def summarise(counts: pd.DataFrame, with_gain: bool) -> pd.DataFrame:
    """A row for each dose and reason for refusal, with the means of its sets."""
    flagged = counts["rows"].where(counts["extrapolation"] != "", 0)
    totals = added_up([counts.assign(extrapolated=flagged)], ["dose", "refusal"])
    returned = totals["rows"].where(totals["refusal"] == "")
    summary = totals[["dose", "refusal", "rows", "unbounded", "extrapolated"]].assign(
        mean_prediction=totals["prediction"] / returned,
        mean_width=totals["width"] / totals["bounded"].where(totals["bounded"] > 0),
    )
    return summary.assign(mean_gain=totals["gain"] / returned) if with_gain else summary


def wide_set_note(label: str, method: Method, alpha: float, has_open_ends: bool) -> str | None:
    """Why a method's sets are unbounded, or fill the domain, if they do.

    `has_open_ends` says whether any set has an infinite bound.
    """
    if isinstance(method, ResidualOrbit) and alpha < 1 / method.block_size:
        size = method.block_size
        return (
            f"{label} compares each cell with a block of {size}: itself and {size - 1} neighbours. "
            f"Where these weigh about the same, no p-value is below 1/{size}, so at alpha = "
            f"{alpha:g} no outcome is ruled out: the set is unbounded, or fills the domain. "
            f"More rows do not help. {FINITE_METHODS}."
        )
    if not has_open_ends:
        return None
    cause = "the calibration units near this dose are too few. Raise --alpha, add rows, or use M8"
    if isinstance(method, ResidualOrbit):
        cause = (
            f"the cell carries over alpha of the weight in its block of {method.block_size}. "
            f"More rows do not help. {FINITE_METHODS}"
        )
    return (
        "An unbounded set has -inf or inf for a bound. No outcome on that side is ruled out, "
        f"because {cause}. If the outcome has limits of its own, give them with --domain."
    )
