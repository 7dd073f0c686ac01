"""Every release must open what format 2 stored.

run-2/ has a planted response, and tiles-2/ is `geodose predict` by tiles on a made-up grid of
12 x 20 cells. Neither is ever regenerated or edited. If a test here fails, mend the reader.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from engine.lab import command

import geodose
from geodose.engine.execution.folder import prepare_folder
from geodose.engine.execution.plan import make_plan
from geodose.engine.store.manifest import RESULTS_REVISION
from geodose.report.studies.effects import by_replication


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


def test_effects_are_judged_against_the_stored_outcomes_and_nothing_was_warned_of(copy):
    run = geodose.open_run(copy("run-2"))
    means = run.queries().query("method == 'M8'").groupby(["dose", "replication"])["outcome"].mean()
    table = by_replication(run)
    np.testing.assert_allclose(table["true_effect"], means[1.0] - means[0.0])
    assert table["warned"].tolist() == [0, 0]


@pytest.mark.parametrize("revision", [2, RESULTS_REVISION])
def test_a_resume_keeps_the_blocks_although_they_lack_the_newer_fields(copy, revision):
    folder = copy("run-2")
    stored = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(stored | {"results_revision": revision}))
    before = geodose.open_run(folder)
    queries = before.queries()
    prepare_folder(folder, make_plan(before.experiment), chunk_size=4096, say=print)
    pd.testing.assert_frame_equal(geodose.open_run(folder).queries(), queries)


def test_a_run_of_tiles_has_every_cell_at_both_doses(copy):
    run = geodose.open_run(copy("tiles-2"))
    sets = run.queries().set_index(["dose", "row"]).sort_index()
    assert sets.index.tolist() == [(dose, row) for dose in (1, 7) for row in range(240)]
    assert (sets.loc[7, "refusal"] == geodose.Refusal.BEYOND_DATA).all()
    last = sets.loc[(1, 239), ["x", "y", "lower", "upper"]].tolist()
    assert last == pytest.approx([190, 110, -1.021069, 3.364602], abs=1e-6)
    assert 100 <= len(run.substrate("folds")) < 240
