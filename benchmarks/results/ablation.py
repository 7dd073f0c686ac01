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
SMALL_DATA = ["meuse", "ny8", "boston", "lasrosas", "wheat-henrys", "wheat-sec1east", "counties"]
LARGE_DATA = ["wheat-points", "sentinel2", "hunter"]
# Values of M8's option `without`: parts of its model of the baseline outcome and of its sets,
# parts of its model of the dose response, and those that gave little on the small data sets.
BASELINE_PARTS = [
    "smooth-land",
    "robust-weights",
    "forest",
    "regressor",
    "stacking",
    "far-rehearsals",
    "clues",
    "sides",
    "pile-up",
    "patch-margin",
]
RESPONSE_PARTS = ["whitening", "neighbours-dose", "varying-response", "dose-weights"]
DOUBTFUL_PARTS = ["smooth-land", "stacking", "far-rehearsals", "sides"]
RECEIVED = {"only": ["random", "blocks", "band"]}
PLANTED = {"only": ["plots *", "confounded *"], "replications": 1}
# The data, the parts to leave out, and the settings of the runs.
STUDIES = {
    "received": (SMALL_DATA, BASELINE_PARTS, RECEIVED),
    "planted": (SMALL_DATA, RESPONSE_PARTS, PLANTED),
    "large": (LARGE_DATA, [*DOUBTFUL_PARTS, "forest"], RECEIVED),
    "trials": (["plot-trials"], [*DOUBTFUL_PARTS, "dose-weights"], {"replications": 4}),
}
COLUMNS = ["return_rate", "coverage", "mean_width", "interval_score", "effect_bias", "curve_error"]


def summary(folder: Path, workers: int | None, data: str, study: str) -> pd.DataFrame:
    """Run M8, and M8 without each of the study's parts, on one data set."""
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
    folder = Path(sys.argv[1])
    workers = int(sys.argv[2]) if len(sys.argv) > 2 else None
    table = pd.concat(
        summary(folder, workers, data, study)
        for study, (data_sets, *_) in STUDIES.items()
        for data in data_sets
    )
    table = table[["study", "data", "configuration", "method", *COLUMNS]]
    table.to_csv(RESULTS / "ablation.csv", index=False, float_format="%.5g")
