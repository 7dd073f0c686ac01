"""M8's CPU time against M7's, for the estimator's fit and two doses on the wheat trial.

GEODOSE_DATA=folder OMP_NUM_THREADS=1 python benchmarks/cost.py
"""

import os
import time
from pathlib import Path

import pandas as pd

import geodose

field = pd.read_csv(Path(os.environ["GEODOSE_DATA"], "wheat-sec1east.csv"))


def seconds(method: str, rows: pd.DataFrame) -> float:
    started = time.process_time()
    model = geodose.ConformalDoseRegressor(
        treatment="n_rate", features=["elev", "yield_prev"], method=method
    )
    model.fit(rows, "yield").predict_sets(rows, doses=[14, 17])
    return time.process_time() - started


times = {}
for method in ("M7", "M8"):
    seconds(method, field[::10])  # loads the kernels
    times[method] = min(seconds(method, field) for _ in range(2))
print(f"M7 {times['M7']:.2f} s, M8 {times['M8']:.2f} s: {times['M8'] / times['M7']:.1f}x")
