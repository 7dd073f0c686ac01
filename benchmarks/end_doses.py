"""M8's coverage at each dose of a plot trial whose slope varies strongly over a few cells.

    python benchmarks/end_doses.py RESULTS.csv FIRST_SEED LAST_SEED

Each seed's rows are appended to the file, and seeds that it already has are skipped. The means over
the given seeds are printed with their Monte Carlo standard errors.
"""

import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import geodose
from geodose.simulation.fields import smooth_field

SIDE = 48  # in cells
PLOT_WIDTH = 4
PLOT_LENGTH = 16
LEVELS = [0.0, 0.25, 0.5, 0.75, 1.0]
SLOPE_SCALE = 2.5  # of the Gaussian filter, in cells
SLOPE_SD = 1.0
BASELINE_SCALE = 6.0
BASELINE_SD = 0.1
NOISE_SD = 0.03
HELD_OUT_SHARE = 0.15
ALPHA = 0.1
MEASURES = ["coverage", "width", "interval_score"]


def trial(seed: int) -> pd.DataFrame:
    """The cells, with the dose that each got and its true outcome `at_zero + slope * dose`."""
    rng = np.random.default_rng(seed)
    coords = np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)
    cells = pd.DataFrame(coords, columns=["x", "y"])
    plot = cells.groupby([cells["x"] // PLOT_WIDTH, cells["y"] // PLOT_LENGTH]).ngroup()
    dose_of_plot = rng.permutation(np.resize(LEVELS, plot.nunique()))
    cells["rate"] = dose_of_plot[plot]
    cells["soil"] = smooth_field(coords, BASELINE_SCALE, rng)
    baseline = BASELINE_SD * (cells["soil"] + smooth_field(coords, BASELINE_SCALE, rng))
    cells["at_zero"] = baseline + rng.normal(0, NOISE_SD, len(cells))
    cells["slope"] = 1 + SLOPE_SD * smooth_field(coords, SLOPE_SCALE, rng)
    cells["held_out"] = rng.random(len(cells)) < HELD_OUT_SHARE
    return cells


def measure(seed: int) -> pd.DataFrame:
    """A row for each dose, for the fitted cells and for the held-out ones."""
    cells = trial(seed)
    fitted = cells[~cells["held_out"]]
    columns = ["x", "y", "soil", "rate"]
    model = geodose.ConformalDoseRegressor(treatment="rate", alpha=ALPHA, random_state=seed)
    model.fit(fitted[columns], fitted["at_zero"] + fitted["slope"] * fitted["rate"])

    sets = model.predict_sets(cells[columns], doses=LEVELS)
    sets = sets.join(cells[["at_zero", "slope", "held_out"]], on="row")
    truth = sets["at_zero"] + sets["slope"] * sets["dose"]
    miss = (truth - truth.clip(sets["lower"], sets["upper"])).abs()
    sets["coverage"] = truth.between(sets["lower"], sets["upper"])  # a refusal counts as a miss
    sets["interval_score"] = sets["width"] + 2 / ALPHA * miss
    sets["cells"] = np.where(sets["held_out"], "held out", "fitted")
    return sets.groupby(["cells", "dose"], as_index=False)[MEASURES].mean().assign(seed=seed)


def main(path: Path, seeds: range) -> None:
    done = set(pd.read_csv(path)["seed"]) if path.exists() else set()
    for seed in seeds:
        if seed not in done:
            measure(seed).to_csv(path, mode="a", header=not path.exists(), index=False)
    results = pd.read_csv(path)
    results = results[results["seed"].isin(seeds)]
    print(f"{results['seed'].nunique()} seeds")
    print(results.groupby(["cells", "dose"])[MEASURES].agg(["mean", "sem"]).round(3).to_string())


if __name__ == "__main__":
    if len(sys.argv) != 4:
        raise SystemExit(__doc__)
    logging.getLogger("geodose").setLevel(logging.ERROR)
    main(Path(sys.argv[1]), range(int(sys.argv[2]), int(sys.argv[3]) + 1))
