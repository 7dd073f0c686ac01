"""Draws the pictures of the README and the guides into docs/img/.

GEODOSE_DATA=folder python benchmarks/results/pictures.py
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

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

if __name__ == "__main__":
    geodose = [sys.executable, "-m", "geodose"]
    with TemporaryDirectory() as folder:
        subprocess.run([*geodose, "example"], cwd=folder, check=True)
        for arguments in COMMANDS:
            subprocess.run([*geodose, *arguments, "--plots", "."], cwd=folder, check=True)
        for plot, name in NAME_IN_DOCS.items():
            shutil.copy(Path(folder, plot), PICTURES / name)
