"""M7 on a 1,000 x 1,000 raster against a tenth of it, from the file to the result, on two workers.

    python benchmarks/raster.py

`evaluate` answers every test cell, a fifth of the raster. `predict` answers every cell.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measure import measure

from geodose.simulation.fields import smooth_field

COLUMNS = ["--outcome", "growth", "--treatment", "dose", "--features", "soil", "--workers", 2]


def write_raster(path: Path, side: int) -> None:
    rng, cells = np.random.default_rng(0), np.indices((side, side)).reshape(2, -1).T
    soil, dose = smooth_field(cells, 4, rng), rng.beta(3, 3, len(cells))
    growth = soil + dose + smooth_field(cells, 2.5, rng) + 0.3 * rng.standard_normal(len(cells))
    bands = {"soil": soil, "dose": dose, "growth": growth}
    axes = {"x": 30.0 * np.arange(side), "y": 30.0 * np.arange(side)}
    variables = {name: (("y", "x"), band.reshape(side, side)) for name, band in bands.items()}
    xr.Dataset(variables, axes).to_zarr(path, consolidated=False)


with tempfile.TemporaryDirectory() as scratch:
    seconds = {}
    for side in (316, 1000):
        raster, run = Path(scratch, f"{side}.zarr"), Path(scratch, f"run{side}")
        write_raster(raster, side)
        commands = {
            "evaluate": ["--methods", "M7", "--split", "random", "--replications", 1, "--out", run],
            "predict": ["--method", "M7", "--dose", 0.6, "--out", Path(scratch, f"{side}.parquet")],
        }
        for command, options in commands.items():
            result = measure(command, raster, *COLUMNS, *options)
            seconds[command, side] = result.seconds
            print(command, f"{side} x {side}", result, flush=True)
        print(
            pd.read_csv(run / "summary.csv")[["n_queries", "return_rate", "coverage", "mean_width"]]
        )
    for command in commands:
        print(f"{command}: {seconds[command, 1000] / seconds[command, 316]:.1f} times the time")
