"""Points and polygons as cells, against pandas and against a trial whose faults are known."""

import shlex
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from engine.lab import command

from geodose import InputError, build_substrate
from geodose.spatial.substrate_store import open_substrate

WEST, SOUTH = 500_000, 4_600_000
RATES = np.array([0, 150, 50, 100])  # in plots that are 45 m long, so some end inside a cell


def rate_at(y):
    return RATES[(np.asarray(y) // 45).astype(int) % 4]


def save(name, x, y, crs=32615, **columns):
    shapes = geopandas.points_from_xy(np.add(x, WEST), np.add(y, SOUTH), crs=32615)
    geopandas.GeoDataFrame(columns, geometry=shapes).to_crs(crs).to_file(name)


def cells_of(built):
    """By each cell's lower left corner, in metres from the field's."""
    x, y = (built.coords - (WEST, SOUTH) - built.cell_size / 2).round().T
    return built.columns.set_index([x, y]).sort_index()


@pytest.fixture
def harvest():
    """Twelve passes, 10 m apart, with a reading every metre."""
    x, y = (a.ravel() for a in np.meshgrid(5 + 10 * np.arange(12), 0.5 + np.arange(180)))
    crop = 5 + rate_at(y) / 50 + x / 30 + np.random.default_rng(0).uniform(-0.3, 0.3, len(x))
    return pd.DataFrame({"x": x, "y": y, "crop": crop, "height": 100 + y / 10})


@pytest.fixture
def trial(harvest):
    save("crop.gpkg", crs=4326, **harvest)
    x, y = (a.ravel() for a in np.meshgrid(12 + 20 * np.arange(6), 1 + 2 * np.arange(90)))
    save("rates.shp", x, y, rate=rate_at(y))
    monitor = {"path": "crop.gpkg", "columns": ["crop", "height"]}
    return {"monitors": [monitor], "rates": [{"path": "rates.shp"}]}


def test_a_clean_trial_in_two_systems(trial, harvest):
    built = build_substrate(trial)
    cells, groups = cells_of(built), harvest.groupby([harvest.x // 10, harvest.y // 10])
    assert (built.cell_size, built.crs) == (10, "EPSG:32615")
    np.testing.assert_allclose(cells[["crop", "height"]], groups[["crop", "height"]].median())
    np.testing.assert_array_equal(cells["crop_count"], groups.size())
    y = cells.index.get_level_values(1)
    straddles = rate_at(y) != rate_at(y + 9.9)
    np.testing.assert_array_equal(cells["rate_straddles"], straddles)
    # Every other column of cells lies between the spreader's passes.
    np.testing.assert_array_equal(cells["rate"], np.where(straddles, np.nan, rate_at(y)))
    assert (cells["rate_count"] == 0).mean() == 0.5
    trial["rates"][0]["keep_straddling"] = True
    assert cells_of(build_substrate(trial))["rate"].notna().all()


def test_each_fault_is_counted_by_its_reason_and_each_rule_can_be_turned_off(trial, harvest):
    harvest.loc[[100, 101, 102], "crop"] = 0
    harvest.loc[[500, 900], "crop"] = 80
    harvest.loc[[24, 1212], "crop"] += 3  # no more than elsewhere in the field
    harvest.loc[7, "crop"] = np.nan
    harvest.loc[1500, "y"] = -3e6
    save("crop.gpkg", crs=4326, **harvest)
    faults = {"zero": 3, "global outlier": 2, "local outlier": 2, "no value": 1, "stray fix": 1}
    built = build_substrate(trial)
    assert built.attrs["counts"]["layers"][0]["rows"] == {"kept": len(harvest) - 9, **faults}
    assert built.column("crop_count").sum() == len(harvest) - 9
    assert built.column("height_count").sum() == len(harvest) - 1
    off = {"drop_zeros": False, "global_limit": 0, "local_limit": 0, "drop_strays": False}
    trial["monitors"][0] |= off
    counts = build_substrate(trial).attrs["counts"]["layers"][0]["rows"]
    assert counts == {"kept": len(harvest) - 1, "no value": 1}


def test_the_order_of_the_points_changes_nothing(trial, harvest):
    harvest["crop"] += np.random.default_rng(1).standard_t(2, len(harvest))
    built = []
    for seed in (0, 1):
        save("crop.gpkg", **harvest.sample(frac=1, random_state=seed))
        built.append(cells_of(build_substrate(trial)))
    pd.testing.assert_frame_equal(*built)


def test_a_pass_that_was_not_logged_stays_on_the_map_without_an_outcome(trial, harvest):
    save("crop.gpkg", **harvest[harvest.x != 55])
    gap = cells_of(build_substrate(trial)).loc[50]
    assert len(gap) == 18 and gap["crop"].isna().all()
    np.testing.assert_allclose(gap["height"], 100.5 + gap.index / 10, atol=0.1)


def test_plots_as_polygons_give_the_rates_of_their_points(trial):
    from_points = cells_of(build_substrate(trial))
    plots = shapely.box(WEST, SOUTH + 45 * np.arange(4), WEST + 120, SOUTH + 45 * np.arange(1, 5))
    geopandas.GeoDataFrame({"rate": RATES}, geometry=plots, crs=32615).to_crs(4326).to_file(
        "p.json"
    )
    from_plots = cells_of(build_substrate(trial | {"rates": [{"path": "p.json"}]}))
    pd.testing.assert_frame_equal(
        *(c.drop(columns="rate_count") for c in (from_points, from_plots))
    )


def test_ground_in_no_plot_is_not_dosed(trial):
    plot = shapely.box(WEST + 19.5, SOUTH, WEST + 43, SOUTH + 180)
    geopandas.GeoDataFrame({"rate": [50]}, geometry=[plot], crs=32615).to_file("p.gpkg")
    dosed = cells_of(build_substrate(trial | {"rates": [{"path": "p.gpkg"}]}))["rate"].dropna()
    assert set(dosed.index.get_level_values(0)) == {20, 30}


def test_outlying_rates_hide_no_straddling_cell(trial):
    before = cells_of(build_substrate(trial))["rate_straddles"]
    rates = geopandas.read_file("rates.shp")
    rates.loc[::50, "rate"] = 5000
    rates.to_file("rates.shp")
    assert (cells_of(build_substrate(trial))["rate_straddles"] >= before).all()


def test_two_harvesters_with_shaky_fixes_make_one_map(trial, harvest):
    shake = np.random.default_rng(0).normal(0, 0.4, (2, len(harvest)))
    harvest = harvest.assign(x=harvest.x + shake[0], y=(harvest.y + shake[1]).clip(0.1, 179.9))
    save("crop.gpkg", **harvest)
    whole = build_substrate(trial)
    save("crop.gpkg", **harvest[harvest.x // 10 % 2 == 0])
    save("other.gpkg", crs=4326, **harvest[harvest.x // 10 % 2 == 1])
    trial["monitors"].append(trial["monitors"][0] | {"path": "other.gpkg"})
    assert whole.cell_size == 10
    pd.testing.assert_frame_equal(cells_of(build_substrate(trial)), cells_of(whole))


def test_swaths_and_plain_degrees_lose_their_strays_too(trial, harvest):
    expected = cells_of(build_substrate(trial))["crop"]
    points = geopandas.read_file("crop.gpkg")
    plain = harvest.assign(x=points.geometry.x, y=points.geometry.y)
    pd.concat([plain, plain[:1].assign(x=-999, y=-999)]).to_csv("crop.csv", index=False)
    swaths = points.assign(geometry=shapely.buffer(points.geometry.to_numpy(), 1e-6))
    pd.concat([swaths, swaths[:1].assign(geometry=shapely.box(0, 0, 1e-6, 1e-6))]).to_file("s.gpkg")
    for path in ("crop.csv", "s.gpkg"):
        built = build_substrate({"monitors": [{"path": path, "columns": ["crop"]}]})
        pd.testing.assert_series_equal(cells_of(built)["crop"], expected)


def test_samples_zones_rasters_and_footprints_together(trial, write_tif, write_sites):
    x, y, soil = np.array([[15, 105, 15, 105], [15, 15, 165, 165], [1.0, 2.0, 3.0, 4.0]])
    pd.DataFrame({"x": x + WEST, "y": y + SOUTH, "p": soil}).to_csv("soil.csv", index=False)
    zones = shapely.box([WEST, WEST + 33], SOUTH, [WEST + 33, WEST + 120], SOUTH + 180)
    geopandas.GeoDataFrame(
        {"kind": ["clay", "loam"], "ph": [6, 7]}, geometry=zones, crs=32615
    ).to_file("z.gpkg")
    recipe = trial | {
        "footprints": write_sites(
            ("a", shapely.box(WEST, SOUTH, WEST + 120, SOUTH + 90)), crs=32615
        ),
        "layers": [
            {"path": write_tif("v.tif", np.ones((6, 4)), WEST, SOUTH + 180, crs="EPSG:32615")}
        ],
        "points": [{"path": "soil.csv", "crs": "EPSG:32615", "reach": 500}],
        "polygons": [{"path": "z.gpkg", "columns": ["ph", "kind"]}],
    }
    cells = cells_of(built := build_substrate(recipe))
    assert len(cells) == 12 * 9 and (cells["v"] == 1).all()
    assert built.attrs["counts"]["layers"][0]["rows"] == {"kept": 1080, "outside the cells": 1080}
    weights = 1 / ((x - 65) ** 2 + (y - 45) ** 2)
    assert cells.loc[(60, 40), "p"] == pytest.approx(weights @ soil / weights.sum())
    assert cells.loc[(10, 10), ["p", "p_count"]].tolist() == [1, 1]
    assert cells.loc[(30, 0), ["ph", "ph_count", "kind_is_clay"]].tolist() == pytest.approx(
        [7, 2, 0.3]
    )
    pd.testing.assert_frame_equal(cells_of(build_substrate(built.attrs["recipe"])), cells)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--monitor crop.gpkg", r"Say which column.*crop, height"),
        ("--monitor crop.gpkg:crap", "Did you mean 'crop'"),
        ("--monitor crop.gpkg:crop --points crop.gpkg:crop", "Two columns would be called"),
        ("--monitor crop.gpkg:crop --polygons rates.shp", "holds points"),
        ("--monitor crop.gpkg:crop --rates far.gpkg", "far.gpkg has nothing left in any cell"),
        ("--monitor plain.csv:crop", "does not state its coordinate system"),
        ("--monitor crop.gpkg:crop --coarsen 2", "Raise cell_size"),
        ("--monitor crop.gpkg:crop --local-limit -1", "local_limit"),
    ],
)
def test_bad_layers_are_explained(trial, harvest, flags, message):
    save("far.gpkg", harvest.x + 9000, harvest.y, rate=harvest.crop)
    harvest.to_csv("plain.csv", index=False)
    with pytest.raises(InputError, match=message):
        command("substrate", *flags.split(), "--out", "cells.zarr")
    assert not Path("cells.zarr").exists()


@pytest.mark.slow
def test_flags_count_and_draw_and_inspect_leads_on(trial):
    flags = "--monitor crop.gpkg:crop,height --rates rates.shp --out cells.zarr --plots plots"
    lines = [
        " ".join(line.split()) for line in command("substrate", *flags.split()).output.splitlines()
    ]
    assert {"kept 2,160", "straddling two rates, left out 24"} <= set(lines)
    assert {path.name for path in Path("plots").iterdir()} == {"crop.png", "rate.png"}
    assert "substrate --monitor crop.gpkg:crop" in command("inspect", "crop.gpkg").output
    shown = command("inspect", "cells.zarr", "--features", "height").output
    assert "0 (48 rows), 50 (48 rows)" in shown and "The doses come in patches" in shown
    assert "The mean of 'crop'" in command(*shlex.split(shown.splitlines()[-1])[1:]).output


@pytest.mark.slow
def test_a_real_trial_from_its_archives_to_a_map(public_data):
    raw = public_data / "henrys-2018-raw"
    layers = (
        "--monitor",
        f"{raw}/yield.zip:yld_vl_d,elevtn_",
        "--rates",
        f"{raw}/applied.zip:rate_appld",
    )
    command("substrate", *layers, "--out", "cells.zarr")
    columns = "cells.zarr --outcome yld_vl_d --treatment rate_appld --features elevtn_"
    command("response", *columns.split(), "--out", "curve.csv")
    command("prescribe", *columns.split(), "--price", 6, "--cost", 0.3, "--out", "map.zip")
    built = open_substrate("cells.zarr")
    assert pd.read_csv("curve.csv")["effect"].notna().all()
    assert geopandas.read_file("map.zip")["dose"].count() == len(built)

    def by_cell(name, column):
        points = geopandas.read_file(raw / name).to_crs(32612)
        return points[column].groupby([points.geometry.x // 12, points.geometry.y // 12])

    cells = built.columns.set_index(list((built.coords // 12).T))
    for name, column in (("yield.zip", "yld_vl_d"), ("applied.zip", "rate_appld")):
        expected = by_cell(name, column).agg(["median", "size"]).reindex(cells.index)
        untouched = (cells[f"{column}_count"] == expected["size"]) & cells[column].notna()
        assert untouched.sum() > 0.7 * (expected["size"].notna() & cells[column].notna()).sum()
        np.testing.assert_allclose(cells[column][untouched], expected["median"][untouched])
    command("substrate", *layers, "--global-limit", 0, "--local-limit", 0, "--out", "raw.zarr")
    expected = by_cell("yield.zip", "yld_vl_d").median().reindex(cells.index)
    np.testing.assert_allclose(open_substrate("raw.zarr").column("yld_vl_d"), expected)
