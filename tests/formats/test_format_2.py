"""Every release must open what format 2 stored.

run-2/ has a planted response, and tiles-2/ is `geodose predict` by tiles on a made-up grid of
12 x 20 cells. Neither is ever regenerated or edited. If a test here fails, mend the reader.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from engine.lab import command

import geodose


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copytree(Path(__file__).with_name(name), tmp_path / name)


@pytest.mark.parametrize("run", ["run-2", "tiles-2"])
def test_the_stored_answers_still_add_up_to_the_stored_tables(copy, run):
    folder = copy(run)
    assert ": finished" in command("status", folder).output
    for name in ("summary", "strata", "refusals"):
        stored = pd.read_csv(folder / f"{name}.csv")
        found = getattr(geodose.open_run(folder), name)[stored.columns].replace("", np.nan)
        pd.testing.assert_frame_equal(
            found, stored, check_dtype=False, rtol=1e-5, check_index_type=False
        )


def test_a_query_has_its_set_and_its_advice_with_and_without_geodose(copy):
    folder = copy("run-2")
    expected = {"lower": -1.343845, "upper": 0.362027, "band_lower": 0.429485, "prescribed": 0}
    run = geodose.open_run(folder)
    one = run.queries().query("replication == 2 and query == 13 and method == 'M8'").iloc[0]
    assert one[list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)
    stored = xr.open_zarr(folder / "results.zarr", consolidated=False)["answers"]
    plain = stored.sel(replication=2, query=13, conformal_method="M8", field=list(expected))
    assert plain.to_numpy().ravel().tolist() == pytest.approx(list(expected.values()), abs=1e-6)
    dims = "configuration", "learner", "replication", "conformal_method", "query"
    assert run.dataset()["lower"].dims == dims


def test_a_run_of_tiles_has_every_cell_at_both_doses(copy):
    run = geodose.open_run(copy("tiles-2"))
    sets = run.queries().set_index(["dose", "row"]).sort_index()
    assert sets.index.tolist() == [(dose, row) for dose in (1, 7) for row in range(240)]
    assert (sets.loc[7, "refusal"] == geodose.Refusal.BEYOND_DATA).all()
    last = sets.loc[(1, 239), ["x", "y", "lower", "upper"]].tolist()
    assert last == pytest.approx([190, 110, -1.021069, 3.364602], abs=1e-6)
    assert 100 <= len(run.substrate("folds")) < 240
