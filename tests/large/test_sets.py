"""`predict` by tiles, against `predict` in memory and against the known truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from engine.lab import chunks, command

import geodose
import geodose.plots.sets
from geodose.io import limits
from geodose.io.read.source import read_table

BOUNDS = ["prediction", "lower", "upper"]


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def opened(path):
    return xr.open_zarr(path, consolidated=False).load()


def same_sets(first, second, **tolerance):
    pd.testing.assert_frame_equal(*(f.reset_index(drop=True) for f in (first, second)), **tolerance)


@pytest.mark.parametrize("method", ["M1", slow("M7"), slow("M8")])
def test_where_the_sample_holds_every_observed_cell_the_sets_are_those_in_memory(
    ask, limit, method
):
    words = f"predict --method {method} --dose 1.5 --dose 0.5 --dose 9"
    limit(large=10**6)
    assert "in tiles" not in ask(f"{words} --out whole.csv")
    limit(sampled=10**6)
    assert "in tiles" in ask(f"{words} --out tiled.csv")
    same_sets(pd.read_csv("whole.csv"), pd.read_csv("tiled.csv"), rtol=1e-7)


@pytest.mark.parametrize("method", [slow("M7"), "M8"])
def test_sets_cover_and_use_the_halo_and_depend_on_no_tile(ask, land, limit, method, monkeypatch):
    # A real sample has five patches for each centre of M8's smooth land, and so has this one.
    monkeypatch.setattr("geodose.effects.terms.CENTRE_COUNTS", (2, 11))
    monkeypatch.setattr("geodose.io.tiled.tiles.PATCH_SIDE", 6)
    assert "The sample holds 2," in ask(f"predict --method {method} --dose 1.5 --out small.zarr")
    limit(side=48)
    ask(f"predict --method {method} --dose 1.5 --out large.zarr")
    sets = opened("small.zarr").sel(dose=1.5)
    xr.testing.assert_allclose(sets, opened("large.zarr").sel(dose=1.5), rtol=1e-7)
    truth = land["bare"] + 1.5 * (1 + land["soil"] / 2)
    assert (sets["prediction"].notnull() == land["soil"].notnull()).all()
    covered = ((sets["lower"] <= truth) & (truth <= sets["upper"])).where(truth.notnull())
    assert 0.87 < covered.mean() < 0.95
    # The smooth part has a deviation of 2, and only a cell's near neighbours can show it.
    assert np.abs(sets["prediction"] - truth).median() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["M7", "M8"])
def test_no_set_sees_its_own_outcome_and_a_wild_one_steers_none(ask, land, method):
    ask(f"predict --method {method} --dose 1 --out before.zarr --run-dir run")
    sampled = geodose.open_run("run").substrate("folds").row
    observed = np.flatnonzero((land["crop"] + land["soil"]).notnull())
    outside = np.setdiff1d(observed, sampled)
    for row, change in ((sampled[700], 1.0), (outside[900], 1.0), (outside[900], 1e6)):
        changed = land.copy(deep=True)
        changed["crop"].values.flat[row] += change
        changed.to_zarr("changed.zarr", mode="w", consolidated=False)
        ask(f"predict --method {method} --dose 1 --out after.zarr", "changed.zarr")
        moved = np.abs(opened("after.zarr") - opened("before.zarr"))["upper"].to_numpy().ravel()
        assert moved[row] < 1e-9 and 0.001 < np.nanmax(moved) < 3


@pytest.mark.slow
def test_every_input_format_gives_the_same_sets(ask, land):
    pytest.importorskip("rioxarray")
    land.to_netcdf("land.nc")
    land.rio.write_crs("EPSG:32612").rio.to_raster("land.tif")
    for name in ("land.zarr", "land.nc", "land.tif"):
        ask(f"predict --method M1 --dose 1 --out {name}.csv", name)
        same_sets(pd.read_csv(f"{name}.csv"), pd.read_csv("land.zarr.csv"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".tif", ".parquet"])
def test_what_workers_write_reads_back_as_what_one_process_writes(ask, limit, suffix):
    words = "predict --method M1 --dose 9 --dose 1"
    limit(large=10**6)
    ask(f"{words} --out whole{suffix}")
    limit(sampled=10**6, whole=100)
    for _ in range(2):  # the second replaces the first
        ask(f"{words} --out tiled{suffix}")
    assert not list(Path().glob(".geodose*"))
    if suffix == ".parquet":
        tiled = pd.read_parquet("tiled.parquet").sort_values("row", kind="stable")
        assert Path("tiled.parquet").is_dir()
        same_sets(tiled, pd.read_parquet("whole.parquet"))
        return
    opener = {".tif": lambda path: read_table(path).frame.to_xarray(), ".zarr": opened}
    tiled, whole = (opener.get(suffix, xr.load_dataset)(n + suffix) for n in ("tiled", "whole"))
    if suffix != ".tif":  # the codes of the reasons may differ, and their words may not
        words = [geodose.plots.sets.as_frame(cube)["refusal"] for cube in (tiled, whole)]
        assert words[0].equals(words[1]) and words[0].nunique() == 3
        assert tiled["spatial_ref"].attrs["crs_wkt"] == whole["spatial_ref"].attrs["crs_wkt"]
    numbers = [name for name in whole if not name.startswith("refusal")]
    xr.testing.assert_allclose(tiled[numbers], whole[numbers])


@pytest.mark.slow
def test_a_table_is_tiled_whatever_the_order_and_the_groups_of_its_rows(ask, land, limit):
    frame = land.to_dataframe().reset_index()
    frame["farm"] = np.where(frame["x"] > frame["x"].quantile(0.98), "small", "large")
    frame.loc[(frame["y"] > frame["y"].quantile(0.97)), ["farm", "crop"]] = "=new", np.nan
    frame.loc[5000, "x"] = np.nan
    frame.to_parquet("ordered.parquet")
    order = np.random.default_rng(0).permutation(len(frame))
    frame.iloc[order].to_parquet("shuffled.parquet", row_group_size=700, index=False)
    words = "predict --method M7 --site farm --dose 1.5 --dose 1"
    ask(f"{words} --out one.parquet", "ordered.parquet")
    first = pd.read_parquet("one.parquet")
    assert first["row"].tolist() == np.arange(len(frame)).repeat(2).tolist()
    by_site = first.dropna(subset="x").query("y > 5002000").groupby("site")["prediction"].count()
    assert by_site["small"] > 0 and by_site["=new"] == 0
    assert "missing x" in first["refusal"][10_000]
    truth = (frame["bare"] + 1 + frame["soil"] / 2).to_numpy()
    assert np.nanmedian(np.abs(first["prediction"][1::2] - truth)) < 0.5

    limit(whole=100)
    ask(f"{words} --out parts.parquet", "shuffled.parquet")
    second = pd.read_parquet("parts.parquet")
    second = second.assign(row=order[second["row"]]).sort_values("row", kind="stable")
    same_sets(first, second, rtol=1e-7)
    ask(f"{words} --out rows.zarr", "ordered.parquet")
    cube = opened("rows.zarr").sortby("row").sel(dose=1.5)
    for name in ("x", *BOUNDS):
        np.testing.assert_allclose(cube[name], first[name][::2])


@pytest.mark.slow
def test_a_coordinate_named_row_is_written_beside_the_number_of_the_row(ask, land):
    frame = land.to_dataframe().reset_index().rename(columns={"x": "col", "y": "row"})
    frame.to_parquet("land.parquet")
    ask("predict --method M1 --coords col row --dose 1 --out sets.csv", "land.parquet")
    sets = pd.read_csv("sets.csv")
    assert sets["row"].tolist() == list(range(len(frame)))
    assert np.array_equal(sets[["col", "row (coordinate)"]], frame[["col", "row"]])


@pytest.mark.slow
def test_a_resume_computes_only_what_is_missing_or_damaged(ask, monkeypatch):
    monkeypatch.setattr(
        "geodose.engine.execution.plan.TILE_QUERIES", 700
    )  # several blocks to a tile
    words = "predict --method M1 --dose 1 --dose 2 --run-dir run"
    ask(f"{words} --out first.zarr --plots plots")
    assert Path("plots/prediction.png").exists()
    run, stored = geodose.open_run("run"), chunks(Path("run"))
    assert run.status == "finished" and run.total_blocks == len(stored) > 12
    assert run.summary["n_queries"][0] == len(run.queries()) == 2 * (90 * 110 - 34 * 35)
    stored[0].unlink()
    stored[5].write_bytes(stored[5].read_bytes()[:-9])
    written = stored[1].stat().st_mtime_ns
    monkeypatch.setattr(
        "geodose.engine.store.progress.MOST_READ_BLOCKS", 0
    )  # so workers check them
    assert f"Resuming: {len(stored) - 2} of" in ask(f"{words} --out second.zarr")
    xr.testing.assert_identical(opened("first.zarr"), opened("second.zarr"))
    assert stored[1].stat().st_mtime_ns == written
    assert "finished" in command("status", "run").output


@pytest.mark.slow
def test_a_changed_cell_is_noticed_and_a_failed_write_leaves_the_old_output(ask, land, monkeypatch):
    ask("predict --method M1 --dose 1 --run-dir run --out sets.zarr")
    before = opened("sets.zarr")

    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("geodose.api.tile_cubes._as_numbers", full)
    with pytest.raises(geodose.InputError, match="No space left"):
        ask("predict --method M1 --dose 2 --out sets.zarr")
    xr.testing.assert_identical(opened("sets.zarr"), before)
    assert not list(Path().glob(".geodose*"))
    changed = land.copy(deep=True)
    changed["soil"][80, 100] += 1
    changed.to_zarr("land.zarr", mode="w", consolidated=False)
    with pytest.raises(geodose.InputError, match="has changed"):
        ask("predict --method M1 --dose 1 --run-dir run --out sets.zarr")


def test_what_has_a_limit_names_what_has_none(ask, land, limit, monkeypatch):
    land.to_dataframe().to_csv("land.csv")
    limit(whole=100)
    with pytest.raises(geodose.InputError, match=r"as \.csv\. Write \.zarr, \.parquet"):
        ask("predict --dose 1 --out sets.csv")
    monkeypatch.setattr(limits, "MAX_UNITS", 100)
    with pytest.raises(geodose.InputError, match=r"M6 needs all 9,900 .* M1, M2, M7, M8"):
        ask("predict --method M6 --dose 1 --out sets.zarr")
    with pytest.raises(geodose.InputError, match="Parquet, GeoTIFF, NetCDF or Zarr"):
        ask("predict --dose 1 --out sets.zarr", "land.csv")
