"""Runs M8 without each of its parts in turn, and writes docs/results/ablation.csv.

    python benchmarks/results/ablation.py RUNS [WORKERS]

The runs resume. Every part is tried on the seven smaller data sets of the real-data suite. Those
that give little there are tried on the large sets and in simulated trials too.
"""

import sys
from pathlib import Path

import pandas as pd

import geodose

RESULTS = Path(__file__).parents[2] / "docs" / "results"
SMALL = ["meuse", "ny8", "boston", "lasrosas", "wheat-henrys", "wheat-sec1east", "counties"]
LARGE = ["wheat-points", "sentinel2", "hunter"]
OF_THE_LAND = [
    *("smooth-land", "robust-weights", "forest", "regressor", "stacking", "far-rehearsals"),
    *("clues", "sides", "pile-up", "patch-margin"),
]
OF_THE_RESPONSE = ["whitening", "neighbours-dose", "varying-response", "dose-weights"]
DOUBTFUL = ["smooth-land", "stacking", "far-rehearsals", "sides"]
RECEIVED = {"only": ["random", "blocks", "band"]}
PLANTED = {"only": ["plots *", "confounded *"], "replications": 1}
# The data, the parts to leave out, and the settings of the runs.
STUDIES = {
    "received": (SMALL, OF_THE_LAND, RECEIVED),
    "planted": (SMALL, OF_THE_RESPONSE, PLANTED),
    "large": (LARGE, [*DOUBTFUL, "forest"], RECEIVED),
    "trials": (["plot-trials"], [*DOUBTFUL, "dose-weights"], {"replications": 4}),
}
KEPT = ["return_rate", "coverage", "mean_width", "interval_score", "effect_bias", "curve_error"]


def summary(folder: Path, workers: int | None, data: str, study: str) -> pd.DataFrame:
    _, parts, settings = STUDIES[study]
    variants = {part: {"use": "M8", "without": [part]} for part in parts}
    run = geodose.run_experiment(
        data if study == "trials" else f"real-{data}",
        folder / f"ablation-{study}-{data}",
        workers=workers,
        methods=["M8", *variants],
        method=variants,
        **settings,
    )
    return run.summary.assign(data=data, study=study)


if __name__ == "__main__":
    folder, workers = Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else None
    table = pd.concat(
        summary(folder, workers, data, study)
        for study, (data_sets, *_) in STUDIES.items()
        for data in data_sets
    )
    table = table[["study", "data", "configuration", "method", *KEPT]]
    table.to_csv(RESULTS / "ablation.csv", index=False, float_format="%.5g")
