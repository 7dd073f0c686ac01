"""M8's CPU time, against M7's on the wheat trial and against kriging's on the cloud-gap contest.

GEODOSE_DATA=folder OMP_NUM_THREADS=1 python benchmarks/cost.py
"""

import os
import tempfile
import time
from pathlib import Path

import pandas as pd
from measure import measure

import geodose


def estimator_seconds(method: str, rows: pd.DataFrame) -> float:
    """For a fit and two doses."""
    started = time.process_time()
    model = geodose.ConformalDoseRegressor(
        treatment="n_rate", features=["elev", "yield_prev"], method=method
    )
    model.fit(rows, "yield").predict_sets(rows, doses=[14, 17])
    return time.process_time() - started


def contest_seconds(method: str) -> float:
    """For the whole command, start-up included."""
    with tempfile.TemporaryDirectory() as out:
        used = measure("run", "real-modis", "--methods", method, "--workers", 1, "--out", out)
    return used.driver_cpu + used.worker_cpu


if __name__ == "__main__":
    field, times = pd.read_csv(Path(os.environ["GEODOSE_DATA"], "wheat-sec1east.csv")), {}
    for method in ("M7", "M8"):
        estimator_seconds(method, field[::10])  # loads the kernels
        times[method] = min(estimator_seconds(method, field) for _ in range(2))
    print(
        f"wheat: M7 {times['M7']:.2f} s, M8 {times['M8']:.2f} s: {times['M8'] / times['M7']:.1f}x"
    )
    ours, kriging = contest_seconds("M8"), contest_seconds("kriging")
    print(f"contest: M8 {ours:.0f} s, kriging {kriging:.0f} s: {ours / kriging:.2f}x")
