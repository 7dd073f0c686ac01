import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from shapely import Point, box
from typer.testing import CliRunner

from geodose import build_substrate
from geodose.cli.substrate import substrate
from geodose.errors import InputError
from geodose.io.units import load_units
from geodose.spatial.substrate_store import open_substrate

LAYER = '[[layers]]\npath = "v.tif"\n'
SITES = '[footprints]\npath = "sites.gpkg"\n'


def run(arguments):
    app = typer.Typer()
    app.command()(substrate)
    return CliRunner().invoke(app, arguments.split(), catch_exceptions=False).output


@pytest.fixture(autouse=True)
def inputs(write_tif, write_sites):
    write_tif("v.tif", np.arange(144.0).reshape(12, 12))
    write_sites(("[b]west", box(0, 0, 180, 360)), ("east", box(180, 0, 360, 270)))


def test_flags_alone_build_and_count(write_tif):
    write_tif("more/Soil pH.tif", np.ones((12, 9)))
    flags = "--footprints sites.gpkg --site MINE --raster v.tif --raster more"
    lines = [line.split() for line in run(f"{flags} --out out/s.zarr").splitlines()]
    assert ["[b]west", "8", "8", "16"] in lines
    assert ["All", "14", "11", "27"] in lines
    assert ["valid_area", ">=", "0.99", "3"] in lines
    built = open_substrate("out/s.zarr")
    assert list(built.columns) == ["v", "soil_ph", "valid_area", "inside"]
    assert build_substrate(built.attrs["recipe"]).columns.equals(built.columns)


def test_the_function_writes_what_the_command_writes():
    Path("r.toml").write_text(SITES + 'site_column = "mine"\n' + LAYER)
    for name in ("s.zarr", "s.csv"):
        run(f"r.toml --cell-size 60 --out command/{name}")
        summary = build_substrate("r.toml", out=f"function/{name}", cell_size=60)
    assert Path("function/s.csv").read_text() == Path("command/s.csv").read_text()
    expected = open_substrate("command/s.zarr")
    for built in (open_substrate("function/s.zarr"), build_substrate("r.toml", cell_size=60)):
        pd.testing.assert_frame_equal(built.columns, expected.columns, check_exact=True)
        np.testing.assert_array_equal(built.coords, expected.coords)
        assert built.attrs == expected.attrs
    layout = {"cell_size": 60, "crs": "EPSG:9473", "columns": ["v", "valid_area", "inside"]}
    assert summary == expected.attrs | layout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"out": "s.tif"}, "End `out` in .zarr"),
        ({"out": "s3://bucket/s.zarr"}, "^`out` .* is an address"),
        ({"workers": 2}, "they need `out`"),
        ({"out": "s.zarr", "workers": 1, "cluster": "c.toml"}, "`workers` and `cluster`"),
        ({"plots": "plots"}, "^`plots` draws points"),
        ({"cellsize": 30}, "Did you mean 'cell_size'"),
        ({"cell_size": 0.01}, "20,000,000.*With `out`"),
        ({"points": [{"path": "v.tif"}]}, "Give it with `layers`"),
    ],
)
def test_the_functions_errors_name_arguments_and_keys(arguments, message):
    with pytest.raises(InputError, match=message):
        build_substrate({"layers": [{"path": "v.tif"}]}, **arguments)


def test_notes_are_logged_or_printed(write_sites, caplog, capsys):
    sites = write_sites(("a", box(0, 0, 90, 90)), ("b", box(90, 0, 99, 9)), name="two.gpkg")
    note = "b has no cell and is left out."
    with caplog.at_level("INFO", "geodose"):
        build_substrate({"footprints": sites})
    assert note in caplog.messages and not capsys.readouterr().out
    build_substrate({"footprints": sites}, verbose=True)
    assert capsys.readouterr().out == f"{note}\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_start_at_the_recipe_and_flags_override_it(monkeypatch, encoding):
    monkeypatch.setenv("LAYER", "v")
    Path("recipes").mkdir()
    Path("recipes/mine.toml").write_text('[[layers]]\npath = "../${LAYER}.tif"', encoding)
    run("recipes/mine.toml --cell-size 60 --coarsen 2 --out s.zarr")
    built = open_substrate("s.zarr")
    assert (len(built), built.cell_size, built.attrs["label"]) == (9, 120, "mine")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cellsize = 30\n" + LAYER, "Did you mean 'cell_size'"),
        ("cell_size = -1\n" + LAYER, "cell_size = -1 is not valid"),
        ("min_inside = 70\n" + LAYER, "min_inside = 70"),
        ("cell_size = ", "not valid TOML"),
        ("", "nothing bounds the lattice"),
        ("cell_size = 0.001\n" + LAYER, "the limit is 2,000,000,000"),
        ("cell_size = 0.001\n" + SITES, "the limit is 2,000,000,000"),
        ("cell_size = 900\n" + SITES, "No cell of 900 m"),
        ("cell_size = 900\n" + LAYER, "No cell of 900 m"),
        ('crs = "EPSG:4326"\n' + LAYER, "projection in metres"),
        ('crs = "albers-ish"\n' + LAYER, "not a known CRS"),
        ('[[layers]]\npath = "vv.tif"', "Did you mean 'v.tif'"),
        ('[[layers]]\npath = "$NO_SUCH_FOLDER/v.tif"', "NO_SUCH_FOLDER, which is not set"),
        ('[[layers]]\npath = "r.toml"', "cannot be read as a raster"),
        ('[footprints]\npath = "v.tif"', "cannot be read as polygons"),
        (LAYER + LAYER, "Two columns would be called 'v'"),
        (LAYER + 'kind = "categorical"', "more than 64 classes"),
        (
            SITES + LAYER + 'crs = "EPSG:3577"\n' + LAYER + 'name = "w"\ncrs = "EPSG:32756"',
            "no data in any",
        ),
        (SITES + 'site_column = "mines"', "Did you mean 'mine'"),
        (SITES + 'site_column = "mine"\nsites = ["eats"]', "Did you mean 'east'"),
        (SITES + 'crs = "EPSG:4326"', "beyond those"),
        (SITES + "[dea]\nyears = [2024]", "either `path` or `stac`"),
        (SITES + '[dea]\nyears = [2024]\npath = "."', "none has pv, ue, water"),
        (SITES + '[dea]\nyears = [2024]\npath = "."\nmonths = [8, 6]', "consecutive months"),
        (LAYER + '[derived]\nd = { difference = ["v", "w"] }', "none is called 'w'"),
    ],
)
def test_a_bad_recipe_names_its_fault(text, message):
    Path("r.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        run("r.toml --out s.zarr")
    assert not Path("s.zarr").exists()


def test_bad_files_and_flags_name_their_fault(write_tif, write_sites):
    write_tif("bare.tif", np.ones((3, 3)), crs=None)
    write_sites(("a", Point(0, 0)), name="points.gpkg")
    write_sites(("a", box(0, 0, 90, 90)), (None, box(0, 0, 9, 9)), name="unnamed.gpkg")
    Path("typo.geojson").write_text('{"features": [{"type": "feature"}]}', "utf-16")
    whole = Path(write_tif("cut.tif", np.ones((99, 99))))
    whole.write_bytes(whole.read_bytes()[:30_000])
    for arguments, message in {
        "": "nothing to build from",
        "sentinel": "Did you mean 'sentinel2'",
        "--raster bare.tif": "does not state its coordinate system",
        "--raster cut.tif": "cannot be read as a raster",
        "--raster v.tif --site mine": "Add --footprints",
        "--footprints typo.geojson": "feature 1 lacks",
        "--footprints points.gpkg": "holds no polygons",
        "--footprints unnamed.gpkg --site mine": "feature 2 has no 'mine'",
    }.items():
        with pytest.raises(InputError, match=message):
            run(f"{arguments} --out s.zarr")


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("v.tif", "cannot be written as .tif"),
        (".", "not a geodose substrate"),
        ("v.tif/s.zarr", "v.tif is not a folder"),
    ],
)
def test_other_files_are_never_replaced(out, message):
    before = Path("v.tif").read_bytes()
    with pytest.raises(InputError, match=message):
        run(f"--raster v.tif --out {out}")
    assert Path("v.tif").read_bytes() == before


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match="pip install"):
        run("--raster v.tif --out s.zarr")


@pytest.mark.parametrize("name", ["cells.csv", "cells.parquet", "cells.GPKG"])
def test_a_table_gives_the_cells_that_the_store_gives(name, write_tif):
    write_tif("part.tif", np.ones((12, 9)))
    flags = "--footprints sites.gpkg --site MINE --raster v.tif --raster part.tif"
    run(f"{flags} --out s.zarr")
    shutil.copytree("s.zarr", name)  # as earlier releases wrote it
    for _ in range(2):
        printed = run(f"{flags} --out {name}")
    assert Path(name).is_file() and "--site site" in printed
    stored = load_units("s.zarr", outcome="v")
    table = load_units(name, outcome="v", site="site")
    assert (len(table.table.frame), len(table.substrate)) == (14, 11)
    np.testing.assert_array_equal(table.substrate.coords, stored.substrate.coords)
    np.testing.assert_allclose(table.substrate.columns, stored.substrate.columns, rtol=1e-14)
    assert table.substrate.site_names == stored.substrate.site_names
    assert (table.substrate.graph != stored.substrate.graph).nnz == 0
    assert table.table.frame["valid_area"].notna().all()
    assert table.table.crs == (None if name == "cells.csv" else stored.table.crs)


@pytest.mark.parametrize("name", ["cells", "cells.v2"])
def test_a_name_of_no_format_is_a_zarr_store(name):
    run(f"--raster v.tif --out {name}")
    assert len(open_substrate(name)) == 16


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *((f"--out s.{end}", f"written as .{end}") for end in ("tif", "nc", "zip", "xlsx", "shp")),
        ("--out sites.gpkg", "holds other data"),
        ("--points points.csv --out points.csv", "would change the input"),
    ],
)
def test_a_table_is_refused_where_it_would_mislead_or_destroy(arguments, message):
    Path("points.csv").write_text("x,y,v\n1,2,3\n")
    with pytest.raises(InputError, match=message):
        run(f"--raster v.tif {arguments}")
