"""Every release must open what format 1 stored.

run-1/ and substrate-1.zarr/ are never regenerated or edited. If a test here fails, mend the reader.
A new format gets new fixtures beside these.

The run's method `holed` came from a module that is not kept. Its sets reach 1 either side of the
prediction, less a gap of 0.125 either side, and it refused the third query of each block of four.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geodose

METHODS = ["M1", "M2", "M6", "M7", "holed"]
NDVI = [0.125, 0.375, 0.625, 0.25, 0.5, 0.75, np.nan]
NEIGHBOURS = [[1], [0, 2], [1], [4, 5, 6], [3, 5, 6], [3, 4, 6], [3, 4, 5]]


@pytest.fixture
def folder(tmp_path):
    """A copy, so that no fault can change the fixture."""
    return shutil.copytree(Path(__file__).with_name("run-1"), tmp_path / "run")


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(Path(__file__).with_name("substrate-1.zarr"), tmp_path / "land.zarr")


def close(expected):
    return pytest.approx(expected, abs=1e-6, nan_ok=True)


def test_the_run_opens_with_its_settings_and_figures(folder):
    run = geodose.open_run(folder)
    assert (run.status, run.finished_blocks, run.total_blocks) == ("finished", 4, 4)
    assert (run.experiment.name, run.experiment.methods) == ("format-1", METHODS)
    assert run.versions["geodose"] == "0.1.0"
    assert run.summary["n_returned"].tolist() == [12, 12, 0, 9, 10]
    assert run.summary["coverage"].tolist() == close([10 / 12, 11 / 12, np.nan, 7 / 9, 8 / 10])
    widths = [1.039943, 12.330226, np.nan, 1.181632, 1.75]
    assert run.summary["mean_width"].tolist() == close(widths)
    assert run.refusals[["method", "code", "count"]].to_numpy().tolist() == [
        ["M6", "FEW_GRAPH_SAFE", 12],
        ["M7", "UNBOUNDED", 3],
        ["holed", "NUMERICAL", 2],
    ]
    substrate = run.substrate("small")
    assert len(substrate) == 17 * 17 and substrate.coords[243].tolist() == [1215, 945]


@pytest.mark.parametrize("name", ["summary", "strata", "refusals"])
def test_the_stored_answers_still_add_up_to_the_stored_tables(folder, name):
    stored = pd.read_csv(folder / f"{name}.csv")
    (folder / f"{name}.csv").unlink()
    found = getattr(geodose.open_run(folder), name)[stored.columns].replace("", np.nan)
    pd.testing.assert_frame_equal(found, stored, check_dtype=False, rtol=1e-5)


def test_one_query_has_its_sets_its_gap_and_its_refusal(folder):
    queries = geodose.open_run(folder).queries(intervals=True)
    assert len(queries) == 60
    one = queries[(queries["replication"] == 2) & (queries["query"] == 4)].set_index("method")
    facts = one.loc["M1", ["unit", "row", "dose", "aimed_dose", "outcome"]]
    assert facts.tolist() == close([243, 231, 0.810018, 0.75, 0.707886])
    assert one["refusal"].tolist() == [0, 0, geodose.Refusal.FEW_GRAPH_SAFE, 0, 0]
    assert one["covered"].tolist() == close([1, 1, np.nan, 1, 0])  # the outcome is in the gap
    assert one.loc["M1", "intervals"] == [close((0.197611, 1.258266))]
    assert one.loc["M6", "intervals"] == []
    pieces = [close((-0.272062, 0.602938)), close((0.852938, 1.727938))]
    assert one.loc["holed", "intervals"] == pieces


def test_the_run_opens_with_plain_xarray(folder):
    stored = xr.open_zarr(folder / "results.zarr", consolidated=False)
    assert stored.attrs["geodose_run_format"] == 1
    assert stored["conformal_method"].to_numpy().tolist() == METHODS
    where = {"configuration": "small", "learner": "oracle", "replication": 2, "query": 4}
    one = stored.sel(where)
    assert one["answers"].sel(field="refusal").to_numpy().tolist() == [0, 0, 10, 0, 0]
    gap = one["gaps"].sel(conformal_method="holed", gap=0)
    assert gap.to_numpy().tolist() == close([0.602938, 0.852938])
    widths = [1.060655, 16, np.nan, 1.681384, 1.75]
    assert one["answers"].sel(field="width").to_numpy().tolist() == close(widths)
    lazy = geodose.open_run(folder).dataset()
    assert lazy["width"].sel(where).to_numpy().tolist() == close(widths)


@pytest.mark.slow
def test_the_run_can_be_reported(folder):
    command = [sys.executable, "-m", "geodose", "report", folder]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "format-1" in (folder / "report.html").read_text("utf-8")
    overall = pd.read_csv(folder / "report" / "overall.csv", index_col="method")
    assert overall.loc["holed", ["mean_coverage", "mean_width"]].tolist() == [0.8, 1.75]


def test_the_substrate_opens(store):
    land = geodose.open_substrate(store)
    assert (land.site_names, land.crs, land.cell_size) == (("Süd", "north"), "EPSG:32756", 90)
    assert land.site.tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert land.row.tolist() == [4, 5, 6, 0, 1, 2, 3]
    assert land.eligible.tolist() == [True] * 6 + [False]
    assert land.coords[[0, 6]].tolist() == [[300_495, 6_400_045], [300_135, 6_400_135]]
    assert land.columns["ndvi"].tolist() == close(NDVI)
    assert land.columns["elevation"].tolist() == [200, 201, 202, 100, 101, 102, 103]
    assert [np.flatnonzero(row).tolist() for row in land.graph.toarray()] == NEIGHBOURS
    about = {"label": "two sites", "years": {"ndvi": 2024}, "notes": ["Made-up values."]}
    assert land.attrs == about


def test_the_substrate_opens_with_plain_xarray(store):
    stored = xr.open_zarr(store, consolidated=False)
    assert stored.attrs["geodose_substrate_format"] == 1
    columns = stored["columns"].assign_coords(column=stored.attrs["column_names"])
    assert columns.sel(column="ndvi").to_numpy().tolist() == close(NDVI)
    padded = [row + [-1] * (3 - len(row)) for row in NEIGHBOURS]
    assert stored["neighbours"].to_numpy().tolist() == padded
