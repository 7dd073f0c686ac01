"""A substrate that workers build in squares, against the same one built in memory."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from engine.lab import command

import geodose
from geodose.design.substrates import simulation_substrate
from geodose.io.read.source import read_table
from geodose.io.write.cells import write_cells

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")

LAYERS = """
cell_size = 45
[[layers]]
path = "land.zarr"
variable = "soil"
[[layers]]
path = "cover.zarr"
kind = "categorical"
[derived.open]
max = ["cover_is_0", "cover_is_2"]
"""
FOOTPRINTS = '[footprints]\npath = "sites.gpkg"\nsite_column = "name"\n'


@pytest.fixture
def build(ask, land, address, monkeypatch):
    monkeypatch.setattr("geodose.gridding.large_build.SIDE", 24)
    monkeypatch.setattr("geodose.gridding.large_build.CHUNK_SIZE", 200)
    cover = ((land["x"] - 5e5) // 1200 + 0 * land["y"]).transpose("y", "x")
    xr.Dataset({"cover": cover}, attrs=land.attrs).to_zarr("cover.zarr", consolidated=False)
    discs = [
        shapely.Point(501_100, 5_001_300).buffer(1000),
        shapely.Point(502_400, 5_001_500).buffer(700),
    ]
    geopandas.GeoDataFrame({"name": ["west", "east"]}, geometry=discs, crs=32612).to_file(
        "sites.gpkg"
    )

    def run(recipe, *options):
        Path("recipe.toml").write_text(recipe)
        result = command(
            "substrate", "recipe.toml", "--out", "built.zarr", "--scheduler", address, *options
        )
        assert result.exit_code == 0 and "Building about" in result.output
        return geodose.open_substrate("built.zarr")

    return run


@pytest.mark.parametrize(
    "recipe", [LAYERS, "coarsen = 2" + LAYERS + FOOTPRINTS], ids=["rasters", "coarse sites"]
)
def test_it_is_the_substrate_that_memory_gives(build, recipe):
    tiled, whole = build(recipe), geodose.build_substrate("recipe.toml")
    assert not Path("built.zarr.building").exists()
    assert (tiled.attrs, tiled.cell_size, tiled.crs) == (whole.attrs, whole.cell_size, whole.crs)
    assert tiled.site_names == whole.site_names and (np.diff(tiled.site) >= 0).all()
    tiled, whole = (one.take(np.lexsort((*one.coords.T, one.site))) for one in (tiled, whole))
    assert np.array_equal(tiled.coords, whole.coords) and (tiled.eligible == whole.eligible).all()
    assert (tiled.graph != whole.graph).nnz == 0
    pd.testing.assert_frame_equal(tiled.columns, whole.columns, atol=1e-9)


def test_the_function_builds_on_a_client_without_the_drivers_variables(build, address, monkeypatch):
    from geodose.gridding import large_build

    recipe = 'cell_size = 75\n[[layers]]\npath = "$RASTERS/land.zarr"\nvariable = "rate"'
    monkeypatch.setenv("RASTERS", str(Path.cwd()))
    expected = build(recipe)
    list_squares = large_build.Pieces.squares

    def forget_the_variable(pieces):
        monkeypatch.delenv("RASTERS")
        return list_squares(pieces)

    monkeypatch.setattr(large_build.Pieces, "squares", forget_the_variable)
    with Client(address, set_as_default=False) as client:
        summary = geodose.build_substrate("recipe.toml", out="own.zarr", client=client)
    built = geodose.open_substrate("own.zarr")
    pd.testing.assert_frame_equal(built.columns, expected.columns, check_exact=True)
    assert built.attrs == expected.attrs and str(Path.cwd()) not in str(built.attrs)
    assert summary["counts"]["sites"]["site"]["cells"] == len(built)


def test_pieces_of_another_release_or_other_inputs_are_not_used(tmp_path, monkeypatch):
    from geodose.gridding import large_build
    from geodose.gridding.recipe import resolve, validate

    (tmp_path / "sites.gpkg").touch()
    dea = {"stac": "http://127.0.0.1/$CATALOGUE", "years": [2024]}
    recipe = validate({"footprints": {"path": "sites.gpkg"}, "dea": dea}, "The recipe")

    def folder_of_pieces():
        return large_build._fingerprint(resolve(recipe, tmp_path))

    monkeypatch.setenv("CATALOGUE", "first")
    folders = [folder_of_pieces()]
    assert folder_of_pieces() == folders[0]
    monkeypatch.setattr(large_build, "__version__", "0.2.0")
    folders.append(folder_of_pieces())
    monkeypatch.setenv("CATALOGUE", "second")
    folders.append(folder_of_pieces())
    (tmp_path / "sites.gpkg").write_text("changed")
    folders.append(folder_of_pieces())
    assert len(set(folders)) == 4


@pytest.mark.slow
def test_a_square_without_scenes_is_ineligible_and_stops_nothing(build, monkeypatch):
    from geodose.gridding.raster.composites import NoScenes
    from geodose.gridding.sources import Sources

    measure, edge = Sources.measure_the_rest, [501_000]

    def only_in_the_east(self, cells, measured):
        if cells.centres[:, 0].max() < edge[0]:
            raise NoScenes("No acquisition falls in 2020.")
        measure(self, cells, measured)

    monkeypatch.setattr(Sources, "measure_the_rest", only_in_the_east)
    land = build(LAYERS)
    lacking = np.isnan(land.column("open"))
    assert 0 < lacking.sum() == land.attrs["counts"]["failed"]["has scenes"] < len(land)
    assert not land.eligible[lacking].any()
    edge[0] = np.inf
    with pytest.raises(geodose.InputError, match="No acquisition"):
        build(LAYERS)


@pytest.mark.slow
def test_a_stopped_build_keeps_its_sound_pieces(build, monkeypatch):
    from geodose.gridding import large_build

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(large_build, "_in_stored_order", lambda *_: 1 / 0)
        build(LAYERS)
    assert not Path("built.zarr").exists()
    largest = max(Path("built.zarr.building").rglob("*.npz"), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-100])
    measured = []
    cells_of = large_build.Pieces._cells
    monkeypatch.setattr(large_build.Pieces, "_cells", lambda *a: measured.append(a) or cells_of(*a))
    assert len(build(LAYERS)) == len(geodose.build_substrate("recipe.toml")) and len(measured) == 1


@pytest.mark.slow
def test_a_large_substrate_is_predicted_by_tiles_and_simulated_on_patches(ask, land, monkeypatch):
    from geodose.spatial.substrate import Substrate

    frame = land.to_dataframe().reset_index()
    coords, usable = frame[["x", "y"]].to_numpy(), frame["x"] > frame["x"].min()
    columns = frame[["soil", "rate", "crop"]]
    whole = Substrate.build(coords, columns, eligible=usable, cell_size=30.0)
    geodose.write_substrate(whole, "cells.zarr")
    assert "in tiles" in ask("predict --method M1 --dose 1 --out sets.csv", "cells.zarr")
    sets = pd.read_csv("sets.csv").fillna({"refusal": ""})
    assert (sets["refusal"].str.contains("quality screen") == ~whole.eligible).all()
    assert np.array_equal(
        sets["prediction"].notna(), whole.eligible & np.isfinite(whole.column("soil"))
    )

    monkeypatch.setattr("geodose.design.substrates.PATCH", 64)
    sample = simulation_substrate("cells.zarr")
    units = np.flatnonzero(np.isin(whole.row, sample.row))
    assert len(sample) == 25 * 64 and (sample.graph != whole.take(units).graph).nnz == 0


@pytest.mark.parametrize(
    "name", ["cells.parquet", pytest.param("cells.csv", marks=pytest.mark.slow)]
)
def test_workers_build_a_table_of_the_same_cells(build, address, name, monkeypatch):
    monkeypatch.setattr("geodose.io.write.cells.CELLS_PER_PART", 1000)
    Path("recipe.toml").write_text(LAYERS + FOOTPRINTS)
    result = command("substrate", "recipe.toml", "--out", name, "--scheduler", address)
    assert "Building about" in result.output and not Path(f"{name}.building").exists()
    write_cells([geodose.build_substrate("recipe.toml")], Path(f"whole-{name}"))
    tiled, whole = (
        read_table(path).frame.sort_values(["site", "x", "y"], ignore_index=True)
        for path in (name, f"whole-{name}")
    )
    assert len(tiled) > 2000
    pd.testing.assert_frame_equal(tiled, whole, atol=1e-9)


def test_a_table_too_long_to_read_again_is_refused_before_it_is_built(build, monkeypatch):
    monkeypatch.setattr("geodose.io.limits.MAX_UNITS", 2000)
    Path("recipe.toml").write_text(LAYERS)
    with pytest.raises(geodose.InputError, match=r"as \.csv.* \.zarr or \.parquet"):
        command("substrate", "recipe.toml", "--out", "cells.csv")


def test_a_class_that_no_square_has_is_refused(build):
    with pytest.raises(geodose.InputError, match="'cover_is_99', but no cell has that class"):
        build(LAYERS.replace("cover_is_2", "cover_is_99"))
