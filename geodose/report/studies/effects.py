"""Average effects and prescriptions, held against the planted truth."""

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.engine.store.manifest import read_manifest
from geodose.engine.store.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.metrics.fields import ADVICE_FIELDS
from geodose.report.studies.answers import Tables, replications

SIZES = ("outcome", "width", *ADVICE_FIELDS.keys() - {"prescribed"})
ROUNDING = 1e-9  # an interval of no width, as at the reference dose, still holds its zero


def effects(run: Run) -> Tables:
    """Average effects and prescriptions

    For methods that estimate them, under a planted response. `interval_holds` and `half_width` are
    of the average effect from the lowest asked dose to the highest. `band_holds` is for all doses
    at once. `over_best_flat` is the prescription's gain over the best flat dose in hindsight, and
    `possible` that of each cell's truly best dose. The last three columns are of the sets at the
    prescribed doses. Sizes are in deviations of the land.
    """
    table = by_replication(run)
    if table.empty:
        return {}
    table = table.drop(columns="replication")
    overall = table.drop(columns="configuration").groupby(["learner", "method"], sort=False)
    return {"": overall.mean(), "By configuration": table.groupby(KEYS, sort=False).mean()}


def by_replication(run: Run) -> pd.DataFrame:
    layouts, rows = read_manifest(run.folder).layouts, []
    names = ["covered", "refusal", "prescribed", *SIZES]
    for job, fields in replications(run, names, lambda job: bool(layouts[job[0]].strata.asked)):
        strata = layouts[job.configuration].strata
        for number, method in enumerate(run.experiment.methods):
            by_cell = {n: fields[n][number].reshape(-1, len(strata.asked)) for n in names}
            if (advised := ~np.isnan(by_cell["prescribed"][:, 0])).any():
                cells = {
                    n: by_cell[n][advised] / (strata.deviation if n in SIZES else 1) for n in names
                }
                rows.append(job._asdict() | {"method": method} | _judged(cells))
    return pd.DataFrame(rows)


def _judged(cells: dict[str, Floats]) -> dict[str, float]:
    """Score one method's effects and prescription against the truth. Arrays are (cell, dose)."""
    gain = cells["outcome"] - cells["outcome"][:, :1]
    effect, chosen = gain.mean(axis=0), cells["prescribed"] == 1

    def holds(name: str, truth: Floats | float) -> np.ndarray:
        lower, upper = cells[f"{name}_lower"][0], cells[f"{name}_upper"][0]
        return (lower - ROUNDING <= truth) & (truth <= upper + ROUNDING)

    returned = chosen & (cells["refusal"] == 0)
    return {
        "interval_holds": float(holds("effect", effect)[-1]),
        "half_width": (cells["effect_upper"] - cells["effect_lower"])[0, -1] / 2,
        "band_holds": float(holds("band", effect).all()),
        "band_excludes_zero": float(not holds("band", 0.0).all()),
        "varied": float(chosen.any(axis=0).sum() > 1),
        "over_best_flat": round(gain[chosen].mean() - effect.max(), 12),
        "possible": round(gain.max(axis=1).mean() - effect.max(), 12),
        "gain_interval_holds": float(holds("gain", gain[chosen].mean())[0]),
        "coverage": cells["covered"][returned].mean() if returned.any() else np.nan,
        "mean_width": cells["width"][returned].mean() if returned.any() else np.nan,
        "return_rate": returned.sum() / chosen.sum(),
    }
