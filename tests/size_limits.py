"""Calls a writer under many limits on the size of a file, and checks what it leaves behind.

The limit holds for a whole process, so tests run this as a script, with the writers' names.
"""

import hashlib
import resource
import shutil
import sqlite3
import sys
import time
import zipfile
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression

import geodose
from geodose.api import output
from geodose.api.sessions import session_for
from geodose.api.sets_table import Doses
from geodose.atomic import writing_output
from geodose.io import limits
from geodose.io.read.source import ReadOptions, read_table
from geodose.io.tiled import tiles
from geodose.io.write.cells import write_cells
from geodose.io.write.geotiff import write_geotiff
from geodose.io.write.sets import write_sets
from geodose.io.write.tables import write_table
from geodose.plots.style import save_figures
from geodose.report import page
from geodose.report.output import HASH_RECORD, publishing
from geodose.spatial.substrate import Substrate

CRS = "EPSG:32612"
CLEANUP = ExitStack()


@contextmanager
def size_limit(size):
    """Python ignores SIGXFSZ, so a write beyond the limit fails as one to a full disk does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def content(file):
    """A digest of the file, without the times that two of the formats record."""
    if file.suffix == ".gpkg":
        with closing(sqlite3.connect(file)) as database:
            data = [line for line in database.iterdump() if 'INTO "gpkg_contents"' not in line]
    elif file.suffix == ".zip":
        with zipfile.ZipFile(file) as archive:
            data = [(name, archive.read(name)[4:]) for name in archive.namelist()]
    else:
        data = file.read_bytes()
    return hashlib.sha256(repr(data).encode()).hexdigest()


def contents(folder):
    """Every file and folder, so that a draft shows too. A report's ledger has a history."""
    paths = [path for path in folder.rglob("*") if path.name != HASH_RECORD]
    return {path.relative_to(folder): path.is_file() and content(path) for path in paths}


def largest_file(folder):
    """In bytes. The files of an archive are written before they are packed."""
    sizes = [path.stat().st_size for path in folder.rglob("*") if path.is_file()]
    for path in folder.glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            sizes += [part.file_size for part in archive.infolist()]
    return max(sizes)


def limits_below(size, spread):
    near_the_end = [size - short for short in (1, 2, 100, 1024, 4097)]
    evenly = np.linspace(0, size, spread, endpoint=False).astype(int).tolist()
    return sorted({limit for limit in near_the_end + evenly if limit >= 0})


def sweep(write, name, spread=4):
    """`write(path, seed)` must fail under each limit, and leave the output of seed 0 as it was."""
    folder = Path("out").absolute()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    write(folder / name, 1)
    new, size = contents(folder), largest_file(folder)
    write(folder / name, 0)
    old = contents(folder)
    assert old != new
    for limit in limits_below(size, spread):
        try:
            with size_limit(limit):
                write(folder / name, 1)
        except geodose.InputError as error:
            assert "be written" in str(error) and "\n" not in str(error), error
        else:
            raise AssertionError(f"{name} was reported as written in {limit} of {size} bytes")
        time.sleep(0.01)  # for any write that is still under way
        assert contents(folder) == old, f"{name} changed under a limit of {limit} of {size}"
    with size_limit(2 * size):
        write(folder / name, 1)
    assert contents(folder) == new, name
    print(name)


def field(seed, width=30, height=20):
    x, y = np.meshgrid(5e5 + 10.0 * np.arange(width), 5e6 + 10.0 * np.arange(height))
    values = np.random.default_rng(seed).normal(size=x.size)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "prediction": values})


def sets(path, seed, width=30):
    frame = field(seed, width)
    table = read_table(frame, ReadOptions(crs=CRS))
    rows = frame[["prediction"]].rename_axis("row").reset_index()
    write_sets(rows.assign(dose=1.0, upper=rows["prediction"] + 1, refusal=""), table, path)


def substrate(seed):
    frame = field(seed)
    return Substrate.build(frame[["x", "y"]], frame[["prediction"]], cell_size=10.0, crs=CRS)


def figure(seed):
    drawn = Figure((1, 1))
    drawn.figimage(np.random.default_rng(seed).random((30, 30)))
    return drawn


def plots(path, seed):
    save_figures({"blank": Figure((1, 1), facecolor=str(seed / 2)), "map": figure(seed)}, path)


def report(path, seed):
    with publishing(path) as drafts:
        page._write_figure(figure(seed), "", drafts.new("map"))
        page._write_table(field(seed).head(), "Cells", "", drafts.new("cells"))


def table(path, seed):
    write_table(field(seed), path)


def cells(path, seed):
    write_cells([substrate(seed)], path)


@cache
def tile_sets(source, seed):
    """What `write_sets` gives the writer for a grid or a table, with the answers computed once."""
    limits.LARGE = 100
    limits.MAX_SETS = 100
    tiles.SIDE = 16
    frame, path = field(seed, 24, 16), f"{seed}{source}"
    if source == "grid.zarr":
        frame.set_index(["y", "x"]).to_xarray().to_zarr(path, consolidated=False)
    else:
        frame.sample(frac=1, random_state=0).to_parquet(path, index=False)
    model = geodose.ConformalDoseRegressor(LinearRegression(), method="M1", read={"crs": CRS})
    analysis = model.fit(path, "prediction")._analysis
    sets = analysis.sets(analysis.data, Doses(), session())
    answers = {number: sets.answers(number) for number in sets.tile_numbers}
    return replace(sets, answers=answers.get)


@cache
def session():
    """It runs its tasks in this process, without Dask's retries, and keeps a table's tiles."""
    opened = CLEANUP.enter_context(session_for(None))
    assert opened.folder.is_dir()  # made now, and not under a size limit
    return opened


def tiled(source, path, seed):
    output.write(tile_sets(source, seed), path, session(), with_overview=False)


def overviews_on_disk(path, seed):
    cube = field(seed, width=600).set_index(["y", "x"]).to_xarray()
    with writing_output(path) as draft:
        write_geotiff(cube, draft)


WRITERS = {
    **{f"sets.{end}": sets for end in ("csv", "parquet", "gpkg", "zip", "nc", "zarr", "tif")},
    "overviews.tif": partial(sets, width=600),
    **{f"curve.{end}": table for end in ("csv", "parquet")},
    **{f"cells.{end}": cells for end in ("csv", "parquet", "gpkg")},
    "cells.zarr": lambda path, seed: geodose.write_substrate(substrate(seed), path, 200),
    **{f"tiled.{end}": partial(tiled, "grid.zarr") for end in ("parquet", "zarr", "nc", "tif")},
    "tiled-overviews.tif": overviews_on_disk,
    "tiled-rows.nc": partial(tiled, "table.parquet"),
    "plots": plots,
    "report": report,
}

if __name__ == "__main__":
    with CLEANUP:
        for name in sys.argv[1:] or WRITERS:
            sweep(WRITERS[name], name)
