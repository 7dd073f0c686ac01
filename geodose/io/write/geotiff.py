"""Writing a cube of prediction sets as a GeoTIFF."""

from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

from geodose.io.write.pixels import NO_ROW, pixel_size

WINDOW = 1024  # a multiple of the 256 pixels of GDAL's tiles
GDAL_CACHE_BYTES = 2**27


def write_geotiff(cube: xr.Dataset, path: Path) -> None:
    """A band for each dose and column, north up. Text without a legend cannot be stored.

    It is written window by window, so the cube may lie on disk.
    """
    import rasterio
    from rasterio.windows import Window

    eastward, northward = (bool(cube[axis][-1] > cube[axis][0]) for axis in "xy")
    cube = cube.isel(
        x=slice(None, None, 1 if eastward else -1), y=slice(None, None, -1 if northward else 1)
    )
    names = [str(name) for name in cube.data_vars if cube[name].dtype != object]
    layers = (
        {f" dose={dose:.15g}": cube.sel(dose=dose) for dose in cube["dose"].to_numpy()}
        if "dose" in cube.dims
        else {"": cube}
    )
    x, y = cube["x"].to_numpy(), cube["y"].to_numpy()
    width, height = pixel_size(x) or pixel_size(y), pixel_size(y) or pixel_size(x)
    with (
        rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES),
        rasterio.open(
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
            zlevel=1,
            tiled=max(len(x), len(y)) > WINDOW,
            interleave="band",
            bigtiff="if_safer",
        ) as raster,
    ):
        for band, (suffix, name) in enumerate(product(layers, names), 1):
            values = layers[suffix][name].variable
            if legend := values.attrs.get("legend"):
                raster.update_tags(band, legend=legend)
                raster.update_tags(**{f"{name}_legend": legend})
            raster.set_band_description(band, name + suffix)
            for top, left in product(range(0, len(y), WINDOW), range(0, len(x), WINDOW)):
                part = values[top : top + WINDOW, left : left + WINDOW].to_numpy().astype(float)
                if legend:
                    part[part == NO_ROW] = np.nan
                raster.write(part, band, window=Window(left, top, *part.shape[::-1]))
