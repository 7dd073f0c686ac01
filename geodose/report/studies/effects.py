"""Average effects, response curves and prescriptions, compared with the planted truth.

Under a planted response every target is asked at each of the same doses, and a target's queries are
consecutive. So a field of shape (query,) reshapes to (cell, dose).
"""

from functools import partial

import numpy as np
import pandas as pd

from geodose.arrays import Bools, Floats
from geodose.engine.store.manifest import Job
from geodose.engine.store.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.metrics.fields import EFFECT_FIELDS, expected_outcome
from geodose.plots.results import TRUE_CURVE
from geodose.report.studies.answers import (
    ROUNDING,
    Tables,
    blocks,
    manifest_of,
    replications,
    sum_and_count,
)

FLAG_FIELDS = ("covered", "refusal", "prescribed", "warned")
# These are in the outcome's units, and are reported in standard deviations.
SCALED_FIELDS = (
    "outcome",
    "expected_outcome",
    "width",
    *(name for name in EFFECT_FIELDS if name != "prescribed"),
)


def effects(run: Run) -> Tables:
    """Average effects and prescriptions

    For methods that estimate them, under a planted response. 'True effect' is the effect on the
    mean outcome, from the lowest asked dose to the highest. 'Interval holds' is the coverage of the
    interval for it, and 'half width' is its half-width. 'Warned' is how often the method warned,
    and 'claims gain' how often its gain was surely above zero without a warning. 'Band holds' is
    the coverage of the band for all doses at once. 'Over best flat' is the prescription's gain
    over the best uniform dose in hindsight, and 'possible' is the gain from each cell's truly best
    dose. The last three columns describe the sets at the prescribed doses. Sizes are in standard
    deviations of the baseline outcome. A Monte Carlo error is the standard error of a mean over the
    replications.
    """
    table = by_replication(run)
    if table.empty:
        return {}
    table = table.drop(columns="replication")
    by_method = table.drop(columns="configuration").groupby(["learner", "method"], sort=False)
    by_configuration = table.groupby(KEYS, sort=False)
    errors = by_configuration.sem()
    errors.insert(0, "replications", by_configuration.size())
    return {
        "": by_method.mean(),
        "By configuration": by_configuration.mean(),
        "Monte Carlo errors": errors,
    }


def by_replication(run: Run) -> pd.DataFrame:
    """A row of scores for each planted replication and each method that prescribes doses."""
    names = [*FLAG_FIELDS, *SCALED_FIELDS]
    rows = []
    for job, fields in replications(run, names, partial(_is_planted, run)):
        strata = manifest_of(run).layouts[job.configuration].strata
        for index, method in enumerate(run.experiment.methods):
            cells = {name: fields[name][index].reshape(-1, len(strata.asked)) for name in names}
            has_prescription = ~np.isnan(cells["prescribed"][:, 0])
            if not has_prescription.any():
                continue
            cells = {name: values[has_prescription] for name, values in cells.items()}
            for name in SCALED_FIELDS:
                cells[name] = cells[name] / strata.deviation
            rows.append(job._asdict() | {"method": method} | _scores(cells))
    return pd.DataFrame(rows)


def mean_curves(run: Run) -> pd.DataFrame:
    """The mean effect of each asked dose against the lowest, for the truth and each method.

    Effects are in standard deviations of the baseline outcome. A method's mean is over the cells
    that it answered at both doses.
    """
    layouts = manifest_of(run).layouts
    totals: dict[tuple[str, str], Floats] = {}  # each is (2, curve, dose)
    for job, fields in blocks(run, partial(_is_planted, run)):
        strata = layouts[job.configuration].strata
        true_outcome = expected_outcome(fields)[:1]  # the same for every method
        curves = np.vstack([true_outcome, fields["prediction"]]) / strata.deviation
        curves = curves.reshape(len(curves), -1, len(strata.asked))  # (curve, cell, dose)
        cell_effects = curves - curves[..., :1]
        key = (job.configuration, job.learner)
        totals[key] = totals.get(key, 0) + sum_and_count(cell_effects, axis=1)

    rows = []
    for (configuration, learner), (sums, counts) in totals.items():
        doses = layouts[configuration].strata.asked
        for index, method in enumerate([TRUE_CURVE, *run.experiment.methods]):
            for dose, total, count in zip(doses, sums[index], counts[index], strict=True):
                if count:
                    rows.append((configuration, learner, method, dose, total / count))
    return pd.DataFrame(rows, columns=[*KEYS, "dose", "effect"])


def _is_planted(run: Run, job: Job) -> bool:
    return bool(manifest_of(run).layouts[job.configuration].strata.asked)


def _scores(cells: dict[str, Floats]) -> dict[str, float]:
    """Score one method's effects and prescription against the truth. Arrays are (cell, dose).

    With y[i, d] the expected outcome of cell i at dose d, and d = 0 the lowest dose:

        gain[i, d] = y[i, d] - y[i, 0]
        effect[d] = mean_i gain[i, d]
        over_best_flat = mean_i gain[i, prescribed dose of i] - max_d effect[d]
        possible = mean_i max_d gain[i, d] - max_d effect[d]
    """
    expected = expected_outcome(cells)
    gain = expected - expected[:, :1]
    effect = gain.mean(axis=0)
    is_prescribed = cells["prescribed"] == 1
    prescribed_gain = gain[is_prescribed].mean()
    is_returned = is_prescribed & (cells["refusal"] == 0)
    estimate = (cells["effect_lower"] + cells["effect_upper"])[0, -1] / 2
    holds = _covers(cells, "effect", effect)[-1]
    warned = cells["warned"][0, 0] == 1  # NaN in earlier formats, whose methods never warned
    return {
        "true_effect": effect[-1],
        "estimate": estimate,
        "bias": estimate - effect[-1],
        "interval_holds": float(holds),
        "half_width": (cells["effect_upper"] - cells["effect_lower"])[0, -1] / 2,
        "warned": float(warned),
        "holds_or_warned": float(holds or warned),
        "claims_gain": float(cells["gain_lower"][0, 0] > ROUNDING and not warned),
        "band_holds": float(_covers(cells, "band", effect).all()),
        "band_excludes_zero": float(not _covers(cells, "band", 0.0).all()),
        "varied": float(is_prescribed.any(axis=0).sum() > 1),
        "over_best_flat": round(prescribed_gain - effect.max(), 12),
        "possible": round(gain.max(axis=1).mean() - effect.max(), 12),
        "gain_interval_holds": float(_covers(cells, "gain", prescribed_gain)[0]),
        "coverage": cells["covered"][is_returned].mean() if is_returned.any() else np.nan,
        "mean_width": cells["width"][is_returned].mean() if is_returned.any() else np.nan,
        "return_rate": is_returned.sum() / is_prescribed.sum(),
    }


def _covers(cells: dict[str, Floats], interval: str, truth: Floats | float) -> Bools:
    """(dose,): whether the "effect", "band" or "gain" interval covers the truth.

    These intervals are of averages, so every cell stores the same ones. Rounding is allowed for,
    so that the interval of no width at the reference dose covers its zero.
    """
    lower = cells[f"{interval}_lower"][0]
    upper = cells[f"{interval}_upper"][0]
    return (lower - ROUNDING <= truth) & (truth <= upper + ROUNDING)
