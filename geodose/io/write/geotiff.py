"""Writing a cube of prediction sets as a GeoTIFF."""

from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

from geodose.arrays import Floats
from geodose.io.table import Grid
from geodose.io.write.cubes import NO_ROW
from geodose.spatial.lattice import TOLERANCE


def is_even(grid: Grid) -> bool:
    """Whether a GeoTIFF, which has one pixel size, can hold the grid."""
    return grid.x.size * grid.y.size > 1 and all(
        np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max() <= TOLERANCE * _step(axis)
        for axis in (grid.x, grid.y)
    )


def write_geotiff(cube: xr.Dataset, path: Path) -> None:
    """A band for each dose and column, north up. Text without a legend cannot be stored."""
    import rasterio

    cube = cube.sortby("x").sortby("y", ascending=False)
    names = [str(name) for name in cube.data_vars if cube[name].dtype != object]
    layers = (
        {f" dose={dose:.15g}": cube.sel(dose=dose) for dose in cube["dose"].to_numpy()}
        if "dose" in cube.dims
        else {"": cube}
    )
    x, y = cube["x"].to_numpy(), cube["y"].to_numpy()
    width, height = _step(x) or _step(y), _step(y) or _step(x)
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=len(x),
        height=len(y),
        count=len(layers) * len(names),
        dtype="float64",
        nodata=np.nan,
        crs=cube.attrs.get("crs"),
        transform=rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[0] + height / 2),
        compress="deflate",
        interleave="band",
        bigtiff="if_safer",
    ) as raster:
        for band, (suffix, name) in enumerate(product(layers, names), 1):
            values = layers[suffix][name]
            if legend := values.attrs.get("legend"):
                values = values.where(values != NO_ROW)
                raster.update_tags(band, legend=legend)
                raster.update_tags(**{f"{name}_legend": legend})
            raster.write(values.to_numpy().astype(float), band)
            raster.set_band_description(band, name + suffix)


def _step(axis: Floats) -> float:
    return float(np.ptp(axis)) / max(len(axis) - 1, 1)
