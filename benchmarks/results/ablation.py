"""Runs M8 without each of its parts in turn, and writes docs/results/ablation.csv.

    python benchmarks/results/ablation.py RUNS [WORKERS]

The runs resume. They are of the seven smaller data sets of the real-data suite.
"""

import sys
from pathlib import Path

import pandas as pd

import geodose

RESULTS = Path(__file__).parents[2] / "docs" / "results"
DATA = ["meuse", "ny8", "boston", "lasrosas", "wheat-henrys", "wheat-sec1east", "counties"]
OF_THE_LAND = [
    *("smooth-land", "robust-weights", "forest", "regressor", "stacking", "far-rehearsals"),
    *("clues", "sides", "pile-up", "patch-margin"),
]
OF_THE_RESPONSE = ["whitening", "neighbours-dose", "varying-response", "dose-weights"]
STUDIES = {
    "received": (OF_THE_LAND, {"only": ["random", "blocks", "band"]}),
    "planted": (OF_THE_RESPONSE, {"only": ["plots *", "confounded *"], "replications": 1}),
}
KEPT = ["return_rate", "coverage", "mean_width", "interval_score", "effect_bias", "curve_error"]


def summary(folder: Path, workers: int | None, data: str, study: str) -> pd.DataFrame:
    parts, settings = STUDIES[study]
    variants = {part: {"use": "M8", "without": [part]} for part in parts}
    run = geodose.run_experiment(
        f"real-{data}",
        folder / f"ablation-{study}-{data}",
        workers=workers,
        methods=["M8", *variants],
        method=variants,
        **settings,
    )
    return run.summary.assign(data=data, study=study)


if __name__ == "__main__":
    folder, workers = Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else None
    table = pd.concat(summary(folder, workers, data, study) for study in STUDIES for data in DATA)
    table = table[["study", "data", "configuration", "method", *KEPT]]
    table.to_csv(RESULTS / "ablation.csv", index=False, float_format="%.5g")
