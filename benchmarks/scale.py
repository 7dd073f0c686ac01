"""`predict` on large rasters, from the file to the output, on two workers.

python benchmarks/scale.py growth FOLDER    the defaults, on 2.5 and on 25 million cells
python benchmarks/scale.py seeds FOLDER     how coverage on 2.5 million cells varies with the seed
python benchmarks/scale.py largest FOLDER   M1 on 100 million cells, killed once and resumed

FOLDER keeps the rasters, and needs 20 GB. The outcome is known at every dose, so the sets are
scored too.
"""

import json
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from measure import Measured, measure
from scipy import ndimage

DOSE, CHUNK = 0.6, 512
COLUMNS = ["--outcome", "growth", "--treatment", "dose", "--features", "soil", "--dose", DOSE]


def smooth(side: int, width: float, seed: int) -> dask.array.Array:
    noise = dask.array.random.default_rng(seed).standard_normal((side, side), chunks=CHUNK)
    filtered = noise.map_overlap(ndimage.gaussian_filter, sigma=width, depth=int(4 * width))
    return filtered * 2 * np.sqrt(np.pi) * width


def raster(folder: Path, side: int) -> Path:
    """Land that varies at three scales, of which clouds hide a twentieth."""
    if not (path := folder / f"land-{side}.zarr").exists():
        rng, axis = dask.array.random.default_rng(0), dask.array.arange(side, chunks=CHUNK)
        soil, dose = smooth(side, 4, 1), rng.beta(3, 3, (side, side), chunks=CHUNK)
        broad = np.sin(axis[:, None] / 310 + np.cos(axis / 170))
        noise = rng.standard_normal((side, side), chunks=CHUNK)
        bare = soil + broad + smooth(side, 2.5, 2) + 0.3 * noise
        growth = np.where(smooth(side, 8, 3) < 1.645, bare + dose * (1 + 0.3 * soil), np.nan)
        bands = {"soil": soil, "dose": dose, "growth": growth, "bare": bare}
        variables = {name: (("y", "x"), band.astype("float32")) for name, band in bands.items()}
        axes = {"x": 30.0 * np.arange(side), "y": -30.0 * np.arange(side)}
        xr.Dataset(variables, axes).to_zarr(folder / "draft.zarr", mode="w", consolidated=False)
        (folder / "draft.zarr").rename(path)
    return path


def score(land_path: Path, sets_path: Path) -> None:
    land, sets = (xr.open_zarr(path, consolidated=False) for path in (land_path, sets_path))
    sets, truth = sets.sel(dose=DOSE), land["bare"] + DOSE * (1 + 0.3 * land["soil"])
    figures = {
        "coverage": (sets["lower"] <= truth) & (truth <= sets["upper"]),
        "width": sets["width"],
        "returned": sets["refusal"] == 0,
    }
    clouded = land["growth"].isnull()
    means = xr.Dataset(
        {
            f"{name}{where}": values.where(cells).mean()
            for where, cells in (("", True), (" under clouds", clouded))
            for name, values in figures.items()
        }
    ).compute()
    print(", ".join(f"{name} {float(mean):.3f}" for name, mean in means.items()), flush=True)


def with_defaults(folder: Path, side: int) -> Measured:
    land, sets, times = raster(folder, side), folder / "sets.zarr", folder / "times.csv"
    times.unlink(missing_ok=True)
    preload = json.dumps([str(Path(__file__).with_name("task_times.py"))])
    os.environ.update(TASK_TIMES=str(times), DASK_DISTRIBUTED__WORKER__PRELOAD=preload)
    result = measure("predict", land, *COLUMNS, "--workers", 2, "--out", sets)
    # Each kind of task waits for the kind before it, so the longest of each make the longest chain.
    kinds = pd.read_csv(times, names=["task", "seconds"]).groupby("task", sort=False)["seconds"]
    chain, cpu = kinds.max().sum(), result.driver_cpu + result.worker_cpu
    print(f"{side**2:,} cells: {result}\n{kinds.agg(['count', 'max', 'sum']).round(1)}")
    print(f"chain {chain:.1f} s; cannot be spread: {(chain + result.driver_cpu) / cpu:.1%}")
    score(land, sets)
    shutil.rmtree(sets)
    return result


def growth(folder: Path) -> None:
    small, large = (with_defaults(folder, side) for side in (1581, 5000))
    print(f"{large.seconds / small.seconds:.1f}x the time")
    print(f"{large.driver_mb / small.driver_mb:.2f}x the driver's memory")


def seeds(folder: Path) -> None:
    """The seed draws the sample that sizes the sets. `growth` has the default, which is 0."""
    land, sets = raster(folder, 1581), folder / "sets.zarr"
    for seed in range(1, 5):
        measure("predict", land, *COLUMNS, "--seed", seed, "--workers", 2, "--out", sets)
        score(land, sets)
        shutil.rmtree(sets)


def largest(folder: Path) -> None:
    land, sets, run = raster(folder, 10_000), folder / "sets.zarr", folder / "run"
    command = ["predict", land, *COLUMNS, "--method", "M1", "--workers", 2, "--run-dir", run]

    def a_third_is_done() -> bool:
        with suppress(OSError):
            figures = json.loads((run / "progress.json").read_text())
            return figures["finished"] > figures["blocks"] / 3
        return False

    print(
        "until the kill:", measure(*command, "--out", sets, kill_when=a_third_is_done), flush=True
    )
    stored = {
        path: path.stat().st_mtime_ns
        for path in run.glob("results.zarr/answers/c/**/0")
        if path.is_file()
    }
    print("resumed:", measure(*command, "--out", sets))
    kept = sum(path.stat().st_mtime_ns == written for path, written in stored.items())
    print(f"{kept} of the {len(stored)} blocks from before the kill were kept")
    for path in (run, sets):
        print(f"{path.name}: {sum(file.stat().st_size for file in path.rglob('*')) / 1e9:.1f} GB")
    score(land, sets)
    for path in (run, sets):
        shutil.rmtree(path)


if __name__ == "__main__":
    parts = {"growth": growth, "seeds": seeds, "largest": largest}
    if len(sys.argv) != 3 or sys.argv[1] not in parts:
        raise SystemExit(__doc__)
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    parts[sys.argv[1]](Path(sys.argv[2]).resolve())
