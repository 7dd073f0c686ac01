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
LAYERS = (
    "--monitor",
    f"{RAW}/yield.zip:yld_vl_d,elevtn_",
    "--rates",
    f"{RAW}/applied.zip:rate_appld",
)
COMMANDS = {
    "prediction": f"predict {TRIAL} --dose 0 --dose 80 --dose 160 --dose 250 --out s.csv".split(),
    "curve": f"response {TRIAL}".split(),
    "dose": f"prescribe {TRIAL} --price 200 --cost 1.5 --out rates.csv".split(),
    "rate-appld": ["substrate", *LAYERS, "--out", "cells.zarr"],
}

with TemporaryDirectory() as folder:
    geodose = sys.executable, "-m", "geodose"
    subprocess.run([*geodose, "example"], cwd=folder, check=True)
    for name, words in COMMANDS.items():
        subprocess.run([*geodose, *words, "--plots", "."], cwd=folder, check=True)
        kept = "henrys-rates" if words[0] == "substrate" else f"tutorial-{name}"
        shutil.copy(Path(folder, f"{name}.png"), PICTURES / f"{kept}.png")
    shutil.copy(Path(folder, "support.png"), PICTURES / "tutorial-support.png")
