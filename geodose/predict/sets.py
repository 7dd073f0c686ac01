"""The table of sets: a row for each input row and dose, with bounds or the reason for none."""

import json

import numpy as np
import pandas as pd

from geodose.arrays import Floats, Ints
from geodose.engine.stored_run import Run
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.io.coordinates import Coordinates
from geodose.io.units import Units
from geodose.methods.transport import Transport
from geodose.models.dose_space import DoseSpace
from geodose.models.treatment import MarginalLaw

NUMBERS = ("prediction", "lower", "upper", "width", "components", "local_positivity")
ANSWERS = (*NUMBERS, "refusal")
COLUMNS = (
    *("row", "dose", "prediction", "lower", "upper", "refusal"),
    *("width", "local_positivity", "components", "intervals"),
)
EMPTY = "The set is empty: no outcome within the domain fits this cell and dose."


def sets_of_run(run: Run, units: Units, doses: list[float]) -> pd.DataFrame:
    """From a finished run of the `folds` split."""
    answers = run.queries()
    if (answers["components"] > 1).any():
        answers = run.queries(intervals=True)
    asked = np.tile(doses or [np.nan], (len(units.table.frame), 1))
    answers["position"] = answers["row"] * asked.shape[1] + answers["query"] % asked.shape[1]
    return tabulate(answers, asked, units.dropped, units, run.experiment.bandwidth)


def tabulate(
    answers: pd.DataFrame, asked: Floats, dropped: pd.Series, fitted: Units, bandwidth: float
) -> pd.DataFrame:
    """`asked` is the (row, dose) matrix, and each answer has its `position` in the flattened one.

    `dropped` says why each row without answers has none.
    """
    rows = np.repeat(np.arange(len(asked)), asked.shape[1])
    found = answers.set_index("position").reindex(range(asked.size))
    code = found["refusal"].fillna(0).to_numpy(int)
    code = gates.first(dose_gates(observed_doses(fitted), asked.ravel(), bandwidth), code)
    refusal = pd.Series(code).map({int(reason): reason.sentence for reason in Refusal})
    refusal[(code == 0) & (found["components"] == 0).to_numpy()] = EMPTY
    left_out = ("This row was left out: " + dropped.astype(str) + ".").reindex(rows)
    refusal = left_out.reset_index(drop=True).fillna(refusal).astype(str)

    sets = found.reindex(columns=NUMBERS).astype(float).reset_index(drop=True)
    sets.loc[refusal != ""] = np.nan
    sets = sets.assign(row=rows, dose=asked.ravel(), refusal=refusal, intervals="")
    if (several := sets["components"] > 1).any():
        sets.loc[several, "intervals"] = found.loc[several, "intervals"].map(json.dumps)
    sets = sets[list(COLUMNS)].astype({"components": "Int64"})
    sets.attrs = {"outcome": fitted.outcome, "treatment": fitted.treatment}
    return sets


def observed_doses(units: Units) -> Floats:
    """Those of the rows that have an outcome too. There are none without a treatment."""
    if units.treatment is None:
        return np.empty(0)
    dose = units.substrate.column(units.treatment)
    return dose[np.isfinite(dose) & np.isfinite(units.substrate.column(units.outcome))]


def dose_gates(observed: Floats, asked: Floats, bandwidth: float) -> Ints:
    """A dose that the whole data do not support is refused, even by a method that has no gates."""
    if not len(observed):
        return np.zeros(len(asked), int)
    space = DoseSpace.of(observed, bandwidth)
    return Transport(space, MarginalLaw(space, observed)).positivity(asked)


def with_coordinates(sets: pd.DataFrame, place: Coordinates) -> pd.DataFrame:
    """The two columns after `row` are always the coordinates, under the source's own names."""
    located = sets.copy(deep=False)
    for axis, name in enumerate(place.names):
        label = f"{name} (coordinate)" if name in COLUMNS else name
        located.insert(1 + axis, label, place.values[sets["row"], axis])
    located.attrs = sets.attrs | {"crs": place.crs}
    return located
