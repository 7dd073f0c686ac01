import geopandas
import numpy as np
import pytest
import rasterio
from affine import Affine


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write_tif(tmp_path):
    """Writes rows that run south from (left, top)."""

    def write(name, values, left=0, top=None, pixel=30, crs="EPSG:9473", nodata=None):
        values = np.asarray(values)
        values = values.reshape(-1, *values.shape[-2:])
        count, height, width = values.shape
        transform = Affine(pixel, 0, left, 0, -pixel, height * pixel if top is None else top)
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        profile = {"crs": crs, "transform": transform, "dtype": values.dtype, "nodata": nodata}
        with rasterio.open(tmp_path / name, "w", "GTiff", width, height, count, **profile) as image:
            image.write(values)
        return name

    return write


@pytest.fixture
def write_sites(tmp_path):
    """Writes (site, shape) pairs, and returns the recipe's table for them."""

    def write(*features, crs="EPSG:9473", name="sites.gpkg"):
        sites, shapes = zip(*features, strict=True)
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        frame = geopandas.GeoDataFrame({"mine": sites}, geometry=list(shapes), crs=crs)
        frame.to_file(tmp_path / name)
        return {"path": name, "site_column": "mine"}

    return write
