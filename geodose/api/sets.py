"""The table of sets: a row for each input row and dose, with bounds or the reason for none."""

import json
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.effects.doses import dose_support, observed_doses
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.io.columns import as_labels
from geodose.io.encoding import Encoding
from geodose.io.names import Names
from geodose.io.units import Units
from geodose.methods.orbit import ResidualOrbit
from geodose.methods.protocol import Method
from geodose.metrics.fields import ANSWER_NUMBERS
from geodose.models.dose_space import DoseSpace

if TYPE_CHECKING:
    from geodose.engine.stored_run import Run

COLUMNS = (
    *("row", "dose", "prediction", "lower", "upper", "refusal"),
    *("width", "local_positivity", "components", "intervals"),
)
OF_THE_DOSE = (Refusal.UNOBSERVED_ATOM, Refusal.BEYOND_DATA, Refusal.DOSE_GAP)
EMPTY = "The set is empty: no outcome within the domain fits this cell and dose."


def sets_of_run(run: "Run", units: Units, doses: list[float]) -> pd.DataFrame:
    """The table of sets, from a finished cross-fitted run on `units`."""
    answers = run.queries()
    if (answers["components"] > 1).any():
        answers = run.queries(intervals=True)
    asked = np.tile(doses or [np.nan], (len(units.table.frame), 1))
    answers["position"] = answers["row"] * asked.shape[1] + answers["query"] % asked.shape[1]
    if run.results_revision == 1 and units.treatment:  # such a run did not store these gates
        gated = dose_support(observed_doses(units), run.experiment.bandwidth).gates(asked.ravel())
        answers["refusal"] = gates.first(gated[answers["position"]], answers["refusal"].to_numpy())
    sites = as_labels(units.table, units.site) if units.site else None
    return tabulate(
        answers, asked, units.dropped, Encoding.of(units).names, sites, dose_levels(units)
    )


def tabulate(
    answers: pd.DataFrame,
    asked: Floats,
    dropped: pd.Series,
    fitted: Names,
    sites: pd.Categorical | None,
    levels: tuple[float, ...],
) -> pd.DataFrame:
    """The table of sets, with a row for each entry of `asked`, the (row, dose) matrix.

    Each answer has its `position` in the flattened matrix. `dropped` says why each row without
    answers has none.
    """
    rows = np.repeat(np.arange(len(asked)), asked.shape[1])
    found = answers.set_index("position").reindex(range(asked.size))
    code = found["refusal"].fillna(0).to_numpy(int)
    refusal = pd.Series(code).map(refusal_sentences(levels))
    refusal[(code == 0) & (found["components"] == 0).to_numpy()] = EMPTY
    if len(dropped):
        why = dropped.map({reason: left_out(reason) for reason in dropped.unique()}).reindex(rows)
        refusal = why.reset_index(drop=True).fillna(refusal)
    refusal = refusal.astype(str)

    sets = found.reindex(columns=ANSWER_NUMBERS).astype(float).reset_index(drop=True)
    sets.loc[refusal != ""] = np.nan
    sets = sets.assign(row=rows, dose=asked.ravel(), refusal=refusal, intervals="")
    sets["width"] = sets["upper"] - sets["lower"]  # a run stores only the part within the domain
    if (several := sets["components"] > 1).any():
        pieces = found.loc[several, "intervals"]
        sets.loc[several, "intervals"] = pieces.map(_as_json)
        sets.loc[several, "width"] = pieces.map(lambda pairs: np.diff(pairs).sum())
    sets = sets[list(COLUMNS)].astype({"components": "Int64"})
    if sites is not None:
        sets["site"] = pd.Series(sites[rows]).astype(object).fillna("").astype(str)
    sets.attrs = {"outcome": fitted.outcome, "treatment": fitted.treatment}
    return sets


def wide_set_notes(label: str, method: Method, alpha: float, has_open_ends: bool) -> list[str]:
    """Why a method's sets are unbounded, or fill the domain. Empty if there is nothing to explain.

    `has_open_ends` says whether any set has an infinite bound.
    """
    if isinstance(method, ResidualOrbit) and alpha < 1 / method.block_size:
        size = method.block_size
        return [
            f"{label} compares each cell with a block of {size}: itself and {size - 1} neighbours. "
            f"Where these weigh about the same, no p-value is below 1/{size}, so at alpha = "
            f"{alpha:g} no outcome is ruled out: the set is unbounded, or fills the domain. "
            "More rows do not help. M8 (the default), M7, M2 and M1 give finite sets."
        ]
    if not has_open_ends:
        return []
    cause = "the calibration units near this dose are too few. Raise alpha, add rows, or use M8"
    if isinstance(method, ResidualOrbit):
        cause = (
            f"the cell carries over alpha of the weight in its block of {method.block_size}. "
            "More rows do not help. M8 (the default), M7, M2 and M1 give finite sets"
        )
    return [
        "An unbounded set has -inf or inf for a bound. No outcome on that side is ruled out, "
        f"because {cause}."
    ]


def refusal_sentences(levels: tuple[float, ...]) -> dict[int, str]:
    """Each refusal code's sentence. In a trial, a refused dose's also lists the levels."""
    listed = f" The levels are {', '.join(f'{level:g}' for level in levels)}." * (len(levels) > 1)
    return {int(code): code.sentence + listed * (code in OF_THE_DOSE) for code in Refusal}


def dose_levels(units: Units) -> tuple[float, ...]:
    observed = observed_doses(units)
    return DoseSpace.of(observed, 1.0).atoms if len(observed) else ()


def left_out(reason: str) -> str:
    return f"This row was left out: {reason}."


def _as_json(pairs: list[tuple[float, float]]) -> str:
    """The intervals as JSON. That has no infinity, but its readers take 1e999 for it."""
    return json.dumps(pairs).replace("Infinity", "1e999")
