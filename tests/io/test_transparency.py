"""Alpha bands and masks: a transparent pixel is missing to every reader of images."""

from hashlib import sha256

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio.enums import ColorInterp

from geodose import build_substrate
from geodose.io.names import find_column
from geodose.io.read.source import fingerprint, read_part, read_table
from geodose.io.table import Part, ReadOptions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HIDDEN = np.tile(np.arange(6) >= 4, (4, 1))
VALUES = np.arange(10, 34).reshape(4, 6)
EXPECTED = np.where(HIDDEN, np.nan, VALUES)


def write(path, bands, dtype="uint16", alpha=False, mask=False, nodata=None, names=()):
    layers = [*bands, np.where(HIDDEN, 0, 255)] if alpha else bands
    transform = rasterio.Affine(10, 0, 500_000, 0, -10, 4_500_000)
    profile = {"crs": "EPSG:32615", "transform": transform, "dtype": dtype, "nodata": nodata}
    with rasterio.open(path, "w", "GTiff", 6, 4, len(layers), **profile) as image:
        if alpha:
            image.colorinterp = [*image.colorinterp[:-1], ColorInterp.alpha]
        image.write(np.array(layers, dtype))
        if mask:
            image.write_mask(~HIDDEN)
        for number, name in enumerate(names, 1):
            image.set_band_description(number, name)
    return path


@pytest.mark.parametrize("nodata", [None, 10])
@pytest.mark.parametrize(
    ("count", "dtype", "way"),
    [
        (1, "float32", "alpha"),
        (2, "int16", "alpha"),
        (3, "uint8", "alpha"),
        (5, "uint16", "alpha"),
        (2, "uint16", "mask"),
    ],
)
def test_every_reader_finds_the_same_gaps(tmp_path, count, dtype, way, nodata):
    path = write(tmp_path / "a.tif", [VALUES] * count, dtype, nodata=nodata, **{way: True})
    expected = np.where(nodata == VALUES, np.nan, EXPECTED)

    def check(table, window=np.s_[:, :]):
        columns = table.frame.drop(columns=["x", "y"]).to_numpy().T
        np.testing.assert_array_equal(columns, [expected[window].ravel()] * count)

    check(read_table(path))
    check(read_table(tmp_path))
    check(read_part(path, ReadOptions(), Part(range(1, 3), range(3, 6))), np.s_[1:3, 3:6])
    with xr.open_dataset(path, engine="rasterio") as data:
        check(read_table(data))
        check(read_table(data.isel(x=slice(3, 6), y=slice(None, None, -1))), np.s_[::-1, 3:6])
    with rioxarray.open_rasterio(path, band_as_variable=True) as data:
        check(read_table(data))
        assert "32615" in read_table(data).crs

    built = build_substrate({"cell_size": 10, "layers": [{"path": str(path)}]})
    columns = built.columns.drop(columns=["inside", "valid_area"]).to_numpy().T
    np.testing.assert_array_equal(np.sort(columns), [expected[~np.isnan(expected)]] * count)


def test_a_selection_without_the_alpha_band_keeps_its_gaps(tmp_path):
    path = write(tmp_path / "a.tif", [VALUES] * 2, alpha=True)
    with xr.open_dataset(path, engine="rasterio") as data:
        table = read_table(data.sel(band=[1, 2]))
    np.testing.assert_array_equal(table.frame["band_2"], EXPECTED.ravel())
    assert table.notes == ("Pixels that are transparent in a.tif are missing.",)


def test_an_alpha_band_hides_only_its_own_file_in_a_folder(tmp_path):
    write(tmp_path / "ndvi.tif", [VALUES], alpha=True)
    write(tmp_path / "soil.tif", [VALUES])
    table = read_table(tmp_path)
    assert table.frame.isna().sum().to_dict() == {"x": 0, "y": 0, "ndvi": 8, "soil": 0}
    assert find_column(table, "ndvi_band_1") == "ndvi"
    assert "Band 2 of ndvi.tif is an alpha band" in table.notes[0]


def test_a_fourth_band_of_data_that_gdal_labelled_as_alpha_stays(tmp_path):
    rate = np.where(HIDDEN, 0, 100)
    named = write(tmp_path / "a.tif", [VALUES] * 3 + [rate], "uint8", names=[*"rgb", "rate"])
    with rasterio.open(named) as image:
        assert image.colorinterp[3] == ColorInterp.alpha
    frame = read_table(named).frame
    np.testing.assert_array_equal(frame[["r", "rate"]].T, [VALUES.ravel(), rate.ravel()])

    unnamed = read_table(write(tmp_path / "b.tif", [VALUES] * 4, "uint8"))
    np.testing.assert_array_equal(unnamed.frame["band_4"], VALUES.ravel())
    assert "looks like data" in unnamed.notes[0]


@pytest.mark.parametrize("in_folder", [False, True])
def test_a_mask_beside_an_image_is_part_of_its_fingerprint(in_folder, tmp_path):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        image = write(tmp_path / "crop.tif", [VALUES], mask=True)
    source = tmp_path if in_folder else image
    assert read_table(source).frame["crop"].isna().sum() == HIDDEN.sum()
    with_mask = fingerprint(source)

    with rasterio.open(image, "r+") as opened:
        opened.write_mask(HIDDEN)
    with_other_mask = fingerprint(source)

    (tmp_path / "crop.tif.msk").rename(tmp_path / "another.tif.msk")
    label = b"crop.tif" if in_folder else b".tif"
    of_image_alone = sha256(label + b"\0" + sha256(image.read_bytes()).digest()).hexdigest()
    assert fingerprint(source) == of_image_alone
    assert len({with_mask, with_other_mask, of_image_alone}) == 3
