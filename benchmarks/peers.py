"""M7 beside M1, MAPIE, crepes and geoconformal on real data: same splits, same outcome model.

    GEODOSE_DATA=folder python benchmarks/peers.py [--replications 20] [--out peers.csv]

The peers calibrate on every unit that M7 uses: support and calibration. geoconformal is given the
best of three bandwidths in hindsight, which favours it.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from crepes import ConformalRegressor
from crepes.extras import DifficultyEstimator
from geoconformal import GeoConformalSpatialRegression
from mapie.regression import SplitConformalRegressor

from geodose import build_substrate, write_substrate
from geodose.design.draw import draw
from geodose.design.load import load_experiment
from geodose.design.plugins import make_learner, make_methods
from geodose.design.replication import Replication
from geodose.engine.plan import make_plan
from geodose.methods.fit import Fit
from geodose.methods.frozen import freeze, train
from geodose.methods.protocol import Sets
from geodose.metrics.scoring import score
from geodose.spatial.splits import Role

BANDWIDTHS = (0.03, 0.1, 0.3)  # of the site's diagonal
WHEAT = {"outcome": "yield", "treatment": "n_rate", "features": ["elev", "yield_prev"]}
COUNTY_FEATURES = [
    *("population_2000", "civil_unemploy", "median_HH_inc", "femaleHH_ns_pct"),
    *("vacant_HHunit", "owner_occ_pct", "eduattain_HS", "pctfam_pover"),
]


def data_sets(folder: Path, scratch: Path) -> dict[str, dict]:
    write_substrate(build_substrate("sentinel2"), scratch / "sentinel2.zarr")
    return {
        "wheat-sec1east": {"path": folder / "wheat-sec1east.csv", **WHEAT},
        "wheat-henrys": {"path": folder / "wheat-henrys.csv", **WHEAT},
        "counties-pm25": {
            "path": folder / "counties-pm25.csv",
            "outcome": "CMR",
            "treatment": "PM2.5",
            "features": COUNTY_FEATURES,
        },
        "sentinel2": {
            "path": scratch / "sentinel2.zarr",
            "outcome": "ndvi_change",
            "features": ["ndvi_2015", "ndvi_2016", "elevation"],
        },
    }


def peer_sets(fit: Fit, block) -> dict[str, Sets]:
    sample, regressor = fit.sample, fit.model.regressor
    pool, training = fit.held_out(Role.SUPPORT, Role.CALIBRATION), sample.units(Role.TRAINING)
    known, asked = (
        sample.cells(pool.unit).with_dose(sample.doses(pool.unit)),
        block.cells.with_dose(block.dose),
    )

    mapie = SplitConformalRegressor(regressor, confidence_level=0.9, prefit=True)
    sets = {"MAPIE": mapie.conformalize(known, pool.outcome).predict_interval(asked)[1][:, :, 0]}

    design = sample.cells(training).with_dose(sample.doses(training))
    residuals = sample.outcome[training] - regressor.predict(design)
    difficulty = DifficultyEstimator().fit(design, residuals=residuals, scaler=True)
    crepes = ConformalRegressor().fit(pool.residual, sigmas=difficulty.apply(known))
    sets["crepes"] = crepes.predict_int(
        block.location, sigmas=difficulty.apply(asked), confidence=0.9
    )

    diagonal = np.hypot(*np.ptp(sample.substrate.coords, axis=0))
    for share in BANDWIDTHS:
        geo = GeoConformalSpatialRegression(
            regressor.predict,
            None,
            0.1,
            share * diagonal,
            pool.coords,
            block.coords,
            known,
            pool.outcome,
            asked,
        )
        geo.predict_geoconformal_uncertainty()
        geo.predict_confidence_interval()
        sets[f"geoconformal {share}"] = np.column_stack([geo.lower_bound, geo.upper_bound])
    return {name: Sets.between(*bounds.T) for name, bounds in sets.items()}


def compare(name: str, data: dict, replications: int) -> list[dict]:
    splits = {split: {"split": split} for split in ("random", "blocks", "band")}
    settings = {"data": data, "configurations": splits, "methods": ["M1", "M7"]}
    experiment = load_experiment(settings, seed=2026, replications=replications, targets=500)
    plan, rows = make_plan(experiment, lambda note: None), []
    for job in plan.manifest.jobs():
        replication = Replication(experiment, job.configuration, job.replication)
        substrate = plan.substrates[plan.manifest.layouts[job.configuration].substrate]
        sample, truth = draw(replication, substrate, substrate)
        model = train(sample, make_learner(experiment, "xgb"), replication.streams)
        fit = Fit(sample, model, 0.1, replication.streams)
        frozen = freeze(fit, make_methods(experiment))
        block = frozen.block(slice(None), substrate)
        for method, sets in (frozen.answer(block) | peer_sets(fit, block)).items():
            fields = score(sets, block, truth.observed, truth.latent).fields
            figures = {
                key: np.nanmean(fields[key]) for key in ("covered", "width", "interval_score")
            }
            labels = {"data": name, "split": job.configuration, "method": method}
            rows.append(labels | figures | {"returned": np.mean(fields["refusal"] == 0)})
    return rows


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    grouped = rows.groupby(["data", "split", "method"], sort=False)
    table = grouped.mean().assign(covered_error=grouped["covered"].sem()).reset_index()
    table["peer"] = table["method"].str.split().str[0]
    best = table.groupby(["data", "split", "peer"], sort=False)["interval_score"].idxmin()
    table = table.loc[best].drop(columns="peer")
    baseline = table.groupby(["data", "split"])["interval_score"].transform("first")
    return table.assign(score_over_m1=table["interval_score"] / baseline)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sources = data_sets(Path(os.environ["GEODOSE_DATA"]), Path(scratch))
        results = [row for item in sources.items() for row in compare(*item, options.replications)]
    summary = summarise(pd.DataFrame(results))
    print(summary.round(3).to_string(index=False))
    if options.out:
        summary.to_csv(options.out, index=False, float_format="%.5g")
