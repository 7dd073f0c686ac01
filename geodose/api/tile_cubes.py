"""The sets of large data as arrays: a lazy Dataset, or a Zarr store that workers fill.

Both are cut into chunks, and `chunk_arrays` computes one chunk of every variable.
"""

from pathlib import Path
from typing import Any, NamedTuple, cast

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from geodose.api.tile_sets import Digest, TileSets, coordinate_columns
from geodose.errors import InputError
from geodose.io.coordinates import NO_ROW
from geodose.io.table import Grid
from geodose.io.tiled.tiles import GridTiles
from geodose.io.write.cubes import LONG_NAMES, as_codes, assemble_cube
from geodose.zarr_drafts import zarr_draft

TILES_A_CHUNK = 4  # of a table, whose tiles differ in size


class Chunk(NamedTuple):
    """A window of the cube, and the rows that fill it: a part of each of some tiles."""

    window: tuple[slice, ...]
    parts: list[tuple[int, slice]]


class CubeLayout(NamedTuple):
    """The variables and dimensions of a cube: (dose, y, x) on a grid, and otherwise (dose, row)."""

    names: list[str]
    doses: np.ndarray | None  # along the dose dimension, if there is one
    grid: Grid | None
    sizes: dict[str, int]  # of the spatial dimensions
    chunk_side: int

    @classmethod
    def of(cls, sets: TileSets, dose_as_variable: bool) -> "CubeLayout":
        """`dose_as_variable` is for one dose a cell. Otherwise listed doses are a dimension."""
        source = sets.tiled.tiles.source
        grid = source.grid()
        names = [name for name in sets.columns if name != "dose" or dose_as_variable]
        doses = None
        if sets.doses.listed and not dose_as_variable:
            doses = np.sort(sets.doses.listed)
        if grid:
            sizes = {"y": len(grid.y), "x": len(grid.x)}
            return cls(names, doses, grid, sizes, cast(GridTiles, sets.tiled.tiles).side)
        names.remove("row")
        side = TILES_A_CHUNK * max(sets.rows_by_tile.values())
        return cls(names, doses, None, {"row": source.cells}, side)

    def chunks(self, sets: TileSets) -> list[Chunk]:
        """A chunk is a tile of a grid, or a run of rows with the tiles of a table end to end."""
        if self.grid:
            return [_grid_chunk(sets, number) for number in sets.tile_numbers]
        size = self.chunk_side
        cells = self.sizes["row"]
        chunks = [Chunk((slice(at, min(at + size, cells)),), []) for at in range(0, cells, size)]
        start = 0
        for number in sets.tile_numbers:
            stop = start + sets.rows_by_tile[number]
            for (rows,), parts in chunks[start // size : (stop - 1) // size + 1]:
                parts.append((number, slice(max(rows.start - start, 0), rows.stop - start)))
            start = stop
        return chunks

    def empty_array(self, sets: TileSets, name: str) -> dask.array.Array:
        """A variable in its chunks, with no cell filled in."""
        shape = list(self.sizes.values())
        chunks = [self.chunk_side] * len(shape)
        if self.doses is not None:
            shape = [len(self.doses), *shape]
            chunks = [1, *chunks]
        empty = np.int32(NO_ROW) if name in sets.legends else np.nan
        return dask.array.full(shape, empty, chunks=chunks)

    def cube(self, sets: TileSets, arrays: dict[str, Any]) -> xr.Dataset:
        coords: dict[str, Any]
        if self.grid:
            coords = {"y": self.grid.y, "x": self.grid.x}
        else:
            unknown = dask.array.full(self.sizes["row"], np.nan, chunks=self.chunk_side)
            coords = {"x": ("row", unknown), "y": ("row", unknown)}
        dims = list(self.sizes)
        if self.doses is not None:
            coords["dose"] = self.doses
            dims.insert(0, "dose")
        place = sets.tiled.tiles.source.place()
        return assemble_cube(arrays, dims, coords, sets.legends, place)


def _grid_chunk(sets: TileSets, number: int) -> Chunk:
    ranges = cast(GridTiles, sets.tiled.tiles).window(number)
    return Chunk(tuple(slice(run.start, run.stop) for run in ranges), [(number, slice(None))])


def chunk_arrays(
    sets: TileSets, layout: CubeLayout, chunk: Chunk
) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    """Every variable's values in one chunk, and the table of sets that they come from."""
    table = pd.concat(sets.of(number, part) for number, part in chunk.parts)
    shape = [run.stop - run.start for run in chunk.window]

    def by_cell(column: pd.Series, labels: list[str] | None = None) -> np.ndarray:
        """(*cell, dose)"""
        return _as_numbers(column, labels).reshape(*shape, sets.rows_a_cell)

    arrays = {}
    for name in layout.names:
        values = by_cell(table[name], sets.legends.get(name))
        if layout.doses is None:
            arrays[name] = values[..., 0]
        else:
            arrays[name] = np.moveaxis(values[..., np.argsort(sets.doses.listed)], -1, 0)
    if not layout.grid:
        x, y = coordinate_columns(table)
        for name, column in (("row", "row"), ("x", x), ("y", y)):
            arrays[name] = by_cell(table[column])[..., 0]
    return arrays, table


def _as_numbers(column: pd.Series, labels: list[str] | None) -> np.ndarray:
    if labels is None:
        return column.to_numpy(float, na_value=np.nan)
    codes = as_codes(column, labels)
    if column.name == "intervals" and (codes == NO_ROW).any():
        raise InputError(
            "Large sets of several intervals cannot be held in arrays. Write them as .parquet."
        )
    return codes  # a site that was not fitted on has no code, and its cells' refusal says so


def lazy_cube(sets: TileSets, dose_as_variable: bool) -> xr.Dataset:
    """The sets of a grid as a Dataset of Dask arrays. Each tile is answered when it is needed."""
    layout = CubeLayout.of(sets, dose_as_variable)
    down, across = cast(GridTiles, sets.tiled.tiles).counts
    numbers = dask.array.from_array(np.arange(down * across).reshape(down, across), chunks=1)
    # As one node of the graph, the model is sent to each worker once.
    shared = dask.delayed((sets, layout), traverse=False)
    answered = numbers.map_blocks(_answer_tile, shared, meta=np.empty((0, 0), object))
    arrays = {}
    for name in layout.names:
        empty = layout.empty_array(sets, name)
        by_dose = () if layout.doses is None else (len(layout.doses),)
        arrays[name] = answered.map_blocks(
            _pick_variable,
            name,
            chunks=(*by_dose, *empty.chunks[-2:]),
            new_axis=0 if by_dose else None,
            meta=np.empty((0,) * empty.ndim, empty.dtype),
        )
    return layout.cube(sets, arrays)


def _answer_tile(number: np.ndarray, shared: tuple[TileSets, CubeLayout]) -> np.ndarray:
    """A 1 x 1 array that holds the tile's variables by name."""
    sets, layout = shared
    arrays, _ = chunk_arrays(sets, layout, _grid_chunk(sets, number.item()))
    return np.array([[arrays]], object)


def _pick_variable(answered: np.ndarray, name: str) -> np.ndarray:
    return cast(np.ndarray, answered.item()[name])


def start_store(sets: TileSets, layout: CubeLayout, path: Path) -> None:
    """Create the Zarr store, still empty."""
    cube = layout.cube(sets, {name: layout.empty_array(sets, name) for name in layout.names})
    with zarr_draft(path) as store:
        cube.to_zarr(store, zarr_format=3, consolidated=False, compute=False)
        if not layout.grid:  # made with zarr, since xarray would hold the whole index in memory
            zarr.open_group(store, mode="r+", use_consolidated=False).create_array(
                "row",
                shape=layout.sizes["row"],
                chunks=(layout.chunk_side,),
                dtype="int64",
                dimension_names=["row"],
                attributes={"long_name": LONG_NAMES["row"]},
            )


def fill_store(
    sets: TileSets, layout: CubeLayout, chunks: list[Chunk], path: Path, with_overview: bool
) -> Digest:
    """Write these chunks. No other task writes them, so none waits for another."""
    digests = []
    with zarr_draft(path) as store:
        stored: dict[str, Any]
        stored = dict(zarr.open_group(store, mode="r+", use_consolidated=False).arrays())
        for chunk in chunks:
            arrays, table = chunk_arrays(sets, layout, chunk)
            for name, values in arrays.items():
                stored[name][..., *chunk.window] = values
            digests.append(sets.digest(table, with_overview))
    return Digest.joined(digests)
