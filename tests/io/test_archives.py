"""Compressed files and archives give what they hold, and touch nothing else."""

import io
import shutil
import tarfile
import tempfile
import zipfile

import geopandas
import numpy as np
import pyarrow
import pytest
import rioxarray  # noqa: F401 (adds the .rio accessor)

from geodose import InputError, build_substrate
from geodose.io import limits
from geodose.io.read.source import ReadOptions, read_table


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Deep enough that a name which climbs out of it would still land in `tmp_path`."""
    (folder := tmp_path / "a/b/scratch").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not [path for path in (tmp_path / "a").rglob("*") if path not in (folder, folder.parent)]


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zst", "zip", "tar", "tar.gz", "tar.xz"])
def test_a_compressed_table(suffix, field, tmp_path, load, assert_same):
    path = tmp_path / f"trial.csv.{suffix}"
    if suffix == "zst":
        with pyarrow.output_stream(path, compression="zstd") as stream:
            stream.write(field.to_csv(index=False).encode())
    else:
        field.to_csv(path, index=False)
    assert_same(load(path), load(field))


@pytest.mark.parametrize("kind", ["zip", "gztar"])
@pytest.mark.parametrize("name", ["t.shp", "t.gdb", "t.gpkg", "t.zarr"])
def test_an_archived_folder_with_its_clutter(kind, name, field, tmp_path, load, assert_same):
    (folder := tmp_path / "export/farm").mkdir(parents=True)
    (folder / "README.txt").write_text("Rates are in kg/ha.")
    (folder / "._t.csv").write_bytes(b"\0\5")
    if name == "t.zarr":
        field.to_xarray().to_zarr(folder / name, consolidated=False)
    else:
        shapes = geopandas.points_from_xy(field["x"], field["y"])
        geopandas.GeoDataFrame(field, geometry=shapes, crs=32612).to_file(
            folder / name, driver={"t.gdb": "OpenFileGDB"}.get(name)
        )
    path = shutil.make_archive(tmp_path / "export", kind, folder.parent)
    assert_same(load(path), load(field))


def test_one_of_several_files_is_picked_by_name(field, tmp_path):
    files = {"2023/yield.csv": field.to_csv(), "2024/rates.csv": field[:9].to_csv()}
    path = zipped(tmp_path / "both.zip", files)
    with pytest.raises(InputError, match=r"several files: 2023/yield.csv, 2024/rates.csv.*--layer"):
        read_table(path)
    assert len(read_table(path, ReadOptions(layer="rates")).frame) == 9


def test_a_text_table_does_not_lose_to_a_summary_beside_it(field, tmp_path):
    path = zipped(
        tmp_path / "t.zip", {"yield.txt": field.to_csv(), "summary.csv": field[:2].to_csv()}
    )
    with pytest.raises(InputError, match="several files"):
        read_table(path)
    assert len(read_table(path, ReadOptions(layer="yield.txt")).frame) == len(field)


def test_archived_rasters_mean_the_same_to_a_substrate(field, tmp_path, load, assert_same):
    (folder := tmp_path / "rasters").mkdir()
    for name, band in field.set_index(["y", "x"]).to_xarray().rio.write_crs(32612).items():
        band.rio.to_raster(folder / f"{name}.tif")
    path = shutil.make_archive(folder, "zip", folder)
    assert_same(load(path), load(field))
    built = build_substrate({"cell_size": "pixel", "layers": [{"path": path}]})
    np.testing.assert_allclose(np.sort(built.column("elev")), np.sort(field["elev"]))


def test_names_and_links_that_point_outside_stay_inside(field, tmp_path):
    text = field.to_csv(index=False).encode()
    for name in ("../../../t.csv", "..\\..\\t.csv", str(tmp_path / "a/t.csv")):
        assert len(read_table(zipped(tmp_path / "t.zip", {name: text})).frame) == len(field)
    with tarfile.open(tmp_path / "t.tar", "w") as archive:
        link, file = tarfile.TarInfo("out"), tarfile.TarInfo("out/t.csv")
        link.type, link.linkname, file.size = tarfile.SYMTYPE, str(tmp_path / "a"), len(text)
        archive.addfile(link)
        archive.addfile(file, io.BytesIO(text))
    assert len(read_table(tmp_path / "t.tar").frame) == len(field)


@pytest.mark.parametrize("suffix", ["gz", "zip", "tar.bz2"])
def test_what_unpacks_past_the_limit_is_refused(suffix, field, tmp_path, monkeypatch):
    field.to_csv(path := tmp_path / f"t.csv.{suffix}")
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to over"):
        read_table(path)


@pytest.mark.parametrize("suffix", ["gz", "xz", "zip", "tar.gz"])
def test_a_cut_archive_gets_a_message(suffix, field, tmp_path):
    field.to_csv(path := tmp_path / f"t.csv.{suffix}")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="Check that it is whole"):
        read_table(path)
