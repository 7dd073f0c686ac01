"""Draws the pictures of the README and the guides into docs/img/.

GEODOSE_DATA=folder python benchmarks/results/pictures.py
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter

import geodose

PICTURES = Path(__file__).parents[2] / "docs" / "img"
RAW = Path(os.environ["GEODOSE_DATA"], "henrys-2018-raw").absolute()
TRIAL = "trial.csv --outcome yield --treatment nitrogen --features organic_matter,elevation"
LAYERS = [
    "--monitor",
    f"{RAW}/yield.zip:yld_vl_d,elevtn_",
    "--rates",
    f"{RAW}/applied.zip:rate_appld",
]
COMMANDS = [
    f"predict {TRIAL} --dose 0 --dose 80 --dose 160 --dose 250 --out s.csv".split(),
    f"response {TRIAL}".split(),
    f"prescribe {TRIAL} --price 200 --cost 1.5 --out rates.csv".split(),
    ["substrate", *LAYERS, "--out", "cells.zarr"],
]
# The plots that the docs show, and their names there.
NAME_IN_DOCS = {
    "prediction.png": "tutorial-prediction.png",
    "support.png": "tutorial-support.png",
    "curve.png": "tutorial-curve.png",
    "dose.png": "tutorial-dose.png",
    "rate-appld.png": "henrys-rates.png",
}


def draw_scales() -> None:
    """The effect by scale in a trial where two thirds of the effect is spillover."""
    rng = np.random.default_rng(0)
    y, x = np.indices((40, 40))
    rate = rng.permutation(np.arange(100) % 4)[y // 4 * 10 + x // 4].astype(float)
    crop = np.sin(x / 6) + rate + 2 * uniform_filter(rate, 5) + rng.normal(0, 0.3, rate.shape)
    columns = {"x": 10 * x, "y": 10 * y, "rate": rate, "yield": crop}
    trial = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    curve = geodose.ConformalDoseRegressor(treatment="rate").fit(trial, "yield").response(trial)
    geodose.plot_scales(curve).savefig(PICTURES / "scales.png", dpi=100)


if __name__ == "__main__":
    draw_scales()
    program = [sys.executable, "-m", "geodose"]
    with TemporaryDirectory() as folder:
        subprocess.run([*program, "example"], cwd=folder, check=True)
        for arguments in COMMANDS:
            subprocess.run([*program, *arguments, "--plots", "."], cwd=folder, check=True)
        for plot, name in NAME_IN_DOCS.items():
            shutil.copy(Path(folder, plot), PICTURES / name)
