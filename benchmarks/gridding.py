"""How the time of `geodose substrate` grows with a trial's points.

python benchmarks/gridding.py DIR
"""

import sys
import time
from pathlib import Path

import geopandas
import numpy as np

import geodose

SIZES = (100_000, 1_000_000)


def write_trial(folder: Path, points: int) -> dict:
    """A square field, harvested in passes of 12 m and spread in passes of 24 m."""
    rng, side = np.random.default_rng(0), np.sqrt(points * 12 * 2)
    recipe = {}
    for kind, swath, crs in (("monitors", 12, 4326), ("rates", 24, 32612)):
        axes = np.arange(swath / 2, side, swath), np.arange(0, side, 2)
        x, y = (axis.ravel() + rng.normal(0, 0.3, axis.size) for axis in np.meshgrid(*axes))
        rate = 50 * ((x // 24 + y // 100) % 4)
        values = rate if kind == "rates" else 50 + rate / 10 + 3 * rng.standard_t(3, len(x))
        shapes = geopandas.points_from_xy(x + 5e5, y + 5.3e6, crs=32612)
        path = folder / f"{kind}-{points}.shp"
        geopandas.GeoDataFrame({kind: values}, geometry=shapes).to_crs(crs).to_file(path)
        recipe[kind] = [{"path": str(path)}]
    return recipe


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    geodose.build_substrate(write_trial(folder, 1000))  # so that imports are not timed
    seconds = []
    for size in SIZES:
        recipe, started = write_trial(folder, size), time.process_time()
        cells = len(geodose.build_substrate(recipe))
        seconds.append(time.process_time() - started)
        print(f"{size:,} yield points: {cells:,} cells in {seconds[-1]:.1f} s of CPU")
    print(f"Ten times the points take {seconds[1] / seconds[0]:.1f} times as long.")
