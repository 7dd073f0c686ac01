import json
import subprocess
import sys
import tomllib
import warnings
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pystac
import pytest
import shapely
import xarray as xr
from shapely import box

from geodose import build_substrate, open_substrate
from geodose.errors import InputError
from geodose.gridding import large_build
from geodose.gridding.recipe import resolve, validate
from geodose.gridding.sources import Sources
from geodose.io.read.bands import MissingRaster, open_bands, reading
from geodose.settings import RECIPES

X, Y = 19_556 * 90, -40_889 * 90  # a lattice corner in the Hunter Valley
PRODUCTS = {"pv": ("ga_ls_fc_3", 255), "ue": ("ga_ls_fc_3", 255), "water": ("ga_ls_wo_3", 1)}


@pytest.fixture
def write_scene(write_tif):
    """Writes bands as DEA names them, with their south-west corner at (X, Y)."""

    def write(day, row=83, folder="dea", **bands):
        files = {}
        for band, values in bands.items():
            product, nodata = PRODUCTS[band]
            name = f"{folder}/{product}/{product}_090{row:03}_{day}_final_{band}.tif"
            top = Y + 30 * len(values)
            files[band] = write_tif(name, values.astype("uint8"), X, top, nodata=nodata)
        return files

    return write


def random_scenes(count, side):
    rng, shape = np.random.default_rng(1), (count, side, side)
    by_cell = np.kron(rng.random((3, side // 3, side // 3)), np.ones((3, 3)))
    pv = np.where(rng.random(shape) < 0.03, 255, rng.integers(0, 104, shape))
    ue = rng.integers(0, 12, shape) + (28 * by_cell[0]).astype(int)
    flagged = rng.choice([1, 2, 4, 8, 16, 32, 64, 192], shape)
    water = np.where(rng.random(shape) < 0.4 * by_cell[1], flagged, 0)
    water[:5] = np.where(by_cell[2] > 0.8, 128, water[:5])
    return pv, ue, water


def one_cell_by_hand(pv, ue, water):
    """The paper's rules on (date, pixel) arrays."""
    good = (water == 0) & (pv <= 100)
    accepted = good.mean(axis=1) >= 0.7
    used = [good[:, pixel] & accepted for pixel in range(pv.shape[1])]
    pvs, ues = (
        np.array([np.median(band[u, p]) for p, u in enumerate(used) if u.sum() >= 3])
        for band in (pv, ue)
    )
    clear = np.isin(water, [0, 128])
    row = {
        "pv": np.median(pvs) if len(pvs) else np.nan,
        "ue": np.median(ues) if len(ues) else np.nan,
        "high_ue": np.mean(ues >= 25) if len(ues) else np.nan,
        "observations": accepted.sum(),
        "valid_pixels": len(pvs) / len(used),
        "unclear": 1 - clear.mean(),
        "water": np.mean(water[clear] == 128),
    }
    is_seen = row["observations"] >= 3 and row["valid_pixels"] >= 0.7
    return row, is_seen and row["water"] <= 0.5 and row["high_ue"] <= 0.5


def test_dea_composites_follow_the_rules_cell_by_cell(write_scene, write_sites):
    pv, ue, water = random_scenes(8, 30)
    for step in range(8):
        write_scene(f"2024-{step + 1:02}-10", pv=pv[step], ue=ue[step], water=water[step])
    write_scene("2024-11-11", pv=pv[0], ue=ue[0])  # no water mask, so it cannot be used
    site = box(X, Y, X + 900, Y + 900).difference(box(X, Y, X + 30, Y + 30))
    recipe = {"footprints": write_sites(("a", site)), "dea": {"path": "dea", "years": [2024]}}
    built = build_substrate(recipe)

    row, column = np.indices((30, 30))
    x, y = X + 30 * column + 15, Y + 900 - 30 * row - 15
    for unit, (east, north) in enumerate(built.coords):
        mine = (abs(x - east) < 45) & (abs(y - north) < 45) & shapely.contains_xy(site, x, y)
        expected, eligible = one_cell_by_hand(pv[:, mine], ue[:, mine], water[:, mine])
        found = {name: built.column(f"{name}_2024")[unit] for name in expected}
        assert found == pytest.approx(expected, nan_ok=True)
        assert built.eligible[unit] == eligible
    assert len(built) == 100 and built.eligible.any()
    assert all(built.attrs["counts"]["failed"].values()), "every screen should be exercised"
    assert build_substrate(recipe | {"tile_size": 7}).columns.equals(built.columns)


def write_catalogue(scenes):
    catalogue = pystac.Catalog("dea", "A local stand-in")
    products = {name: pystac.Catalog(name, name) for name, _ in PRODUCTS.values()}
    catalogue.add_children(products.values())
    for number, (time, files, west) in enumerate(scenes):
        area = box(west, -34, west + 3, -31)
        for product, child in products.items():
            properties = {"odc:product": product}
            geometry = area.__geo_interface__
            item = pystac.Item(f"{product}_{number}", geometry, list(area.bounds), time, properties)
            for band in (band for band in files if PRODUCTS[band][0] == product):
                item.add_asset(band, pystac.Asset(str(Path(files[band]).absolute())))
            child.add_item(item)
    catalogue.normalize_hrefs("stac")
    catalogue.make_all_asset_hrefs_relative()
    catalogue.save(pystac.CatalogType.SELF_CONTAINED)


def test_a_catalogue_fuses_the_scenes_of_a_pass(write_scene, write_sites):
    """Of three cells, one is in the first scene only, and the second scene sees cloud in one."""

    def cells(*values):
        return np.kron([values], np.ones((3, 3)))

    first = write_scene("a", pv=cells(10, 20, 255), ue=cells(5, 5, 255), water=cells(0, 0, 1))
    second = write_scene("b", pv=cells(255, 21, 30), ue=cells(255, 5, 5), water=cells(1, 64, 0))
    absent = dict.fromkeys(PRODUCTS, "never-opened.tif")
    write_catalogue(
        [
            (datetime(2023, 12, 31, 23, 59, 50, tzinfo=UTC), first, 150),
            (datetime(2024, 1, 1, 0, 0, 14, tzinfo=UTC), second, 150),
            (datetime(2024, 5, 5, tzinfo=UTC), absent, 120),
            (datetime(2020, 5, 5, tzinfo=UTC), absent, 150),
        ]
    )
    dea = {"stac": "stac/catalog.json", "years": [2024], "min_observations": 1}
    recipe = {"footprints": write_sites(("a", box(X, Y, X + 270, Y + 90))), "dea": dea}
    built = build_substrate(recipe)
    np.testing.assert_array_equal(built.column("pv_2024"), [10, np.nan, 30])
    assert built.column("unclear_2024").tolist() == [0, 1, 0]
    lenient = build_substrate(recipe | {"dea": dea | {"ignored_flags": ["cloud"]}})
    assert lenient.column("pv_2024").tolist() == [10, 20, 30]
    with pytest.raises(InputError, match="cannot be read as a STAC catalogue"):
        build_substrate(recipe | {"dea": dea | {"stac": "sites.gpkg"}})


def write_three_days(write_scene, write_sites, height=3):
    """A catalogue whose days have a cover of 10, 20 and 90, and its recipe."""
    ones = np.ones((height, 3))
    scenes = []
    for month, cover in enumerate((10, 20, 90), 1):
        files = write_scene(f"day{month}", pv=cover * ones, ue=ones, water=0 * ones)
        scenes.append((datetime(2024, month, 5, tzinfo=UTC), files, 150))
    write_catalogue(scenes)
    dea = {"stac": "stac/catalog.json", "years": [2024], "min_observations": 1}
    return {"footprints": write_sites(("a", box(X, Y, X + 90, Y + 30 * height))), "dea": dea}


def damage(item_id, fault):
    (path,) = Path("stac").rglob(f"{item_id}.json")
    item = json.loads(path.read_text())
    if fault == "no asset":
        del item["assets"]["pv"]
    elif fault == "no assets":
        item["assets"] = None
    elif fault == "no href":
        del item["assets"]["pv"]["href"]
    else:
        item["assets"]["pv"]["href"] = "./absent.tif"
    path.write_text(json.dumps(item))


@pytest.mark.parametrize("fault", ["no asset", "no assets", "no href", "no file"])
def test_an_item_that_lacks_an_asset_is_skipped_and_counted(write_scene, write_sites, fault):
    recipe = write_three_days(write_scene, write_sites)
    damage("ga_ls_fc_3_2", fault)
    built = build_substrate(recipe)
    assert built.column("pv_2024").tolist() == [15]
    assert built.attrs["notes"] == [
        "Skipped 1 catalogue item(s) that lack an asset or its file: ga_ls_fc_3_2."
    ]
    damage("ga_ls_fc_3_0", fault)
    damage("ga_ls_fc_3_1", fault)
    with pytest.raises(InputError, match=r"no day with all of .*none has pv"):
        build_substrate(recipe)


def test_a_damaged_asset_still_stops_the_build(write_scene, write_sites):
    recipe = write_three_days(write_scene, write_sites)
    next(Path("dea").rglob("*day3*pv.tif")).write_text("not an image")
    with pytest.raises(InputError, match="cannot be read as a raster"):
        build_substrate(recipe)


def test_a_large_build_counts_a_skipped_item_once(write_scene, write_sites, monkeypatch):
    monkeypatch.setattr(large_build, "SIDE", 1)
    recipe = validate(write_three_days(write_scene, write_sites, height=9), "The recipe")
    damage("ga_ls_fc_3_2", "no file")

    def in_turn(label, task, orders):
        return (task(*order) for order in orders)

    with reading():
        sources = Sources(resolve(recipe, Path()))
    store, _ = large_build.build_in_squares(recipe, sources, Path("work"), in_turn)
    built = open_substrate(store)
    assert built.column("pv_2024").tolist() == [15] * 3
    assert built.attrs["notes"][0].startswith("Skipped 1 catalogue item(s)")


def test_files_of_a_pass_across_midnight_count_once(write_scene, write_sites):
    bands = {name: np.full((3, 3), value) for name, value in (("pv", 40), ("ue", 5), ("water", 0))}
    write_scene("2024-03-01", row=82, **bands)
    write_scene("2024-03-02", row=83, **bands)
    write_scene("2024-03-17", row=82, **bands)
    for file in write_scene("2024-03-18", **bands).values():  # the path beside it, a day later
        Path(file).rename(file.replace("_090", "_089"))
    dea = {"path": "dea", "years": [2024]}
    built = build_substrate(
        {"footprints": write_sites(("a", box(X, Y, X + 90, Y + 90))), "dea": dea}
    )
    assert built.column("observations_2024").tolist() == [3]


def test_cover_above_100_is_counted_aloud_and_can_be_clipped(write_scene, write_sites):
    cover = np.array([[98, 101, 127], [110, 120, 128], [90, 105, 104]])
    water = np.zeros((3, 3))
    water[2, 2] = 64
    write_scene("2024-03-01", pv=cover, ue=np.ones((3, 3)), water=water)
    dea = {"path": "dea", "years": [2024], "min_observations": 1, "min_usable_pixels": 0.1}
    recipe = {"footprints": write_sites(("a", box(X, Y, X + 90, Y + 90)))}
    for clip, median, fate in ((False, 94, "clip_cover = true"), (True, 100, "clipped to 100")):
        built = build_substrate(recipe | {"dea": dea | {"clip_cover": clip}})
        (note,) = built.attrs["notes"]
        assert note.startswith("5 clear pixel") and fate in note
        assert built.column("pv_2024").tolist() == [median]


# In a process of its own, since GDAL holds Python's lock while it waits for an answer.
BUSY_SERVER = """
import http.server, pathlib, re
seen = set()
class Busy(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        request = self.command, self.path, self.headers["Range"]
        file = pathlib.Path(self.path[1:])
        with open("requests", "a") as log:
            log.write(self.path + "\\n")
        if request not in seen or not file.is_file():
            seen.add(request)
            return self.send_error(503 if file.is_file() else 404)
        content = file.read_bytes()
        self.send_response(206 if request[2] else 200)
        if request[2]:
            start, end = map(int, re.findall("[0-9]+", request[2]))
            end = min(end, len(content) - 1)
            self.send_header("Content-Range", f"bytes {start}-{end}/{len(content)}")
            content = content[start : end + 1]
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content * (self.command == "GET"))
    do_HEAD = do_GET
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Busy)
print(server.server_port, flush=True)
server.serve_forever()
"""


def test_a_server_that_is_busy_at_first_is_asked_again_and_only_for_what_is_needed(
    write_scene, write_sites, monkeypatch
):
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "127.0.0.1")
    for module in ("io.read.bands", "gridding.raster.dea"):
        monkeypatch.setattr(f"geodose.{module}.FIRST_WAIT", 0.01)
    files = write_scene("a", pv=np.full((3, 3), 40), ue=np.ones((3, 3)), water=np.zeros((3, 3)))
    write_catalogue([(datetime(2024, 3, 1, tzinfo=UTC), files, 150)])
    words = [sys.executable, "-c", BUSY_SERVER]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            address = f"http://127.0.0.1:{int(server.stdout.readline())}/stac/catalog.json"
            dea = {"stac": address, "years": [2024], "min_observations": 1}
            site = write_sites(("a", box(X, Y, X + 90, Y + 90)))
            built = build_substrate({"footprints": site, "dea": dea})
            asked = {path[1:] for path in Path("requests").read_text().split()}
            with reading(), pytest.raises(MissingRaster):
                open_bands(address.replace("catalog.json", "absent.tif"))
        finally:
            server.kill()
    assert built.column("pv_2024").tolist() == [40]
    assert asked == {*files.values(), *map(str, Path("stac").rglob("*.json"))}


def test_the_nsw_recipe_runs_on_synthetic_files(write_scene, write_sites, write_tif):
    recipe = tomllib.loads((RECIPES / "nsw.toml").read_text())
    del recipe["dea"]["stac"]
    recipe["dea"]["path"] = "nsw/dea"
    mines = enumerate([*recipe["footprints"]["sites"], "Another mine"])
    strips = [(mine, box(X + 90 * n, Y, X + 90 * n + 90, Y + 180)) for n, mine in mines]
    write_sites(*strips, name="nsw/footprints.gpkg")
    ones = np.ones((6, 18))
    for year, pv, ue in [(2023, 30, 22), (2024, 40, 9), (2025, 35, 9)]:
        for month in (1, 2, 3):
            bands = {"pv": pv * ones, "ue": ue * ones, "water": 0 * ones}
            write_scene(f"{year}-0{month}-01", folder="nsw/dea", **bands)
    Path("nsw/silo").mkdir()
    for layer in recipe["layers"]:
        if "over_time" in layer:
            time = pd.date_range(layer["name"][-4:], periods=2 if "rain" in layer["name"] else 3)
            coords = {"time": time, "lat": [-35.0, -30], "lon": [148.0, 153]}
            xr.DataArray(1.0, coords, list(coords), "daily").to_netcdf(layer["path"])
        else:
            name = layer["path"].replace("nsw/soil", "nsw/soil/soc.tif")
            write_tif(name, ones, X, Y + 180)
    built = build_substrate(recipe)
    assert len(built.site_names) == 5 and built.eligible.sum() == 10
    derived = {"pv_change": -0.05, "pv_trend": 0.1, "water_balance": -1, "ue_max": 22}
    assert built.columns[list(derived)].iloc[0].to_dict() == pytest.approx(derived)
    years = [built.attrs["years"].get(name) for name in [*derived, "unclear_2023", "soc"]]
    assert years == [2025, 2024, 2024, 2025, 2023, None]


def write_cube(time, **variables):
    coords = {"time": pd.to_datetime(time), "y": Y + np.arange(15.0, 90, 30)}
    coords["x"] = X + np.arange(15.0, 120, 30)
    arrays = {
        name: (list(coords), np.multiply.outer(values, np.ones((3, 4))))
        for name, values in variables.items()
    }
    xr.Dataset(arrays, coords, {"crs": "EPSG:9473"}).to_netcdf("cube.nc")


def test_a_southern_summer_belongs_to_the_year_in_which_it_ends():
    time = ["2019-12-05", "2020-01-05", "2020-02-05", "2020-02-09", "2020-06-05", "2020-12-05"]
    write_cube(time, NDVI=[1, 2, 6, 99, 99, 99], scl=[4, 5, 4, 9, 4, 4])
    stack = {"path": "cube.nc", "bands": ["ndvi"], "cloud": "scl", "clear_values": [4, 5]}
    stack |= {"years": [2020], "months": [12, 1, 2], "prefix": "summer_"}
    built = build_substrate({"stacks": [stack]})
    assert built.columns[["summer_ndvi_2020", "summer_unclear_2020"]].values.tolist() == [[2, 0.25]]
    with pytest.raises(InputError, match="chosen months of 2018"):
        build_substrate({"stacks": [stack | {"years": [2018]}]})


def test_dea_as_one_netcdf_with_aliases(write_sites):
    time = ["2024-01-01", "2024-02-01", "2024-03-01", "2024-04-01"]
    write_cube(time, green_veg=[1, 2, 9, 50], UE=[3] * 4, bare=[7] * 4, water=[0, 0, 0, 128])
    dea = {"path": "cube.nc", "years": [2024], "bands": ["pv", "bs"]}
    built = build_substrate(
        {"footprints": write_sites(("a", box(X, Y, X + 90, Y + 90))), "dea": dea}
    )
    assert built.columns[["pv_2024", "bs_2024", "water_2024"]].values.tolist() == [[2, 7, 0.25]]


def test_sentinel2_matches_xarray(public_data, monkeypatch):
    monkeypatch.setenv("GEODOSE_DATA", str(public_data))
    built = build_substrate("sentinel2")
    cube = xr.load_dataset(public_data / "sentinel2-ndvi.nc")
    x, y = (xr.DataArray(axis) for axis in built.coords.T)
    cube = cube.sel(x=x, y=y, method="nearest", tolerance=1e-3)
    summer = cube.ndvi.where((cube.cloud == 0) & cube.time.dt.month.isin([6, 7, 8]))
    with warnings.catch_warnings(action="ignore"):
        medians = summer.groupby("time.year").median().to_numpy()
    found = built.columns[["ndvi_2015", "ndvi_2016", "ndvi_2017", "ndvi_change", "elevation"]]
    np.testing.assert_allclose(found.T, [*medians, medians[2] - medians[1], cube.dem], atol=1e-6)
    assert (len(built), built.cell_size) == (101 * 100, 10)
    assert built.graph.nnz // 2 == 101 * 99 + 100 * 100 + 2 * 100 * 99
    assert built.attrs["years"]["ndvi_change"] == 2017
