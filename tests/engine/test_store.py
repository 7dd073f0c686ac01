"""The stored formats, as someone without geodose sees them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from engine.lab import BLOCKS

from geodose.engine.store.results import MOST_GAPS, ResultStore
from geodose.inference.gates import Refusal
from geodose.metrics.fields import FIELDS


def test_plain_xarray_gives_the_summarys_figures(undisturbed):
    with warnings.catch_warnings(action="error"):
        answers = xr.open_zarr(undisturbed.folder / "results.zarr", consolidated=False)["answers"]
        means = answers.sel(field=["covered", "width"]).load().mean(["replication", "query"])
        named = undisturbed.dataset()["covered"].sel(conformal_method="M1").load()
    figures = undisturbed.summary[["coverage", "mean_width"]].to_numpy()
    np.testing.assert_allclose(means.squeeze(), figures, rtol=1e-6)
    assert named.count() == 51 and named.mean() == pytest.approx(figures[0, 0])


def test_plain_xarray_opens_a_substrate(undisturbed):
    (path,) = (undisturbed.folder / "substrates").iterdir()
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(path, consolidated=False).load()
    substrate = undisturbed.substrate("only")
    np.testing.assert_array_equal(stored["coords"], substrate.coords)
    assert (stored["neighbours"] >= 0).sum() == substrate.graph.nnz


def test_sets_keep_all_their_components(undisturbed):
    rows = undisturbed.queries(intervals=True).query("method == 'probe:Probe'")
    assert set(map(len, rows["intervals"])) == {0, 1, 2, 3}
    pieces = np.array([[-0.5, 0.1], [0.2, 0.5], [0.9, 1.0]])
    for row in rows.itertuples():
        wanted = [] if row.refusal else row.prediction + pieces[: row.unit % 3 + 1]
        np.testing.assert_array_equal(row.intervals, wanted)


def test_a_set_is_stored_whole_or_not_at_all(finished):
    store, where = ResultStore(finished.out, "r+"), (0, 0, 0, 0)

    def write(count):
        answers = store.read(where)[..., :1]
        intervals = np.tile(np.arange(2.0 * count).reshape(count, 2), (2, 1, 1, 1))
        for name, value in {"lower": 0, "upper": 2 * count - 1, "components": count}.items():
            answers[:, list(FIELDS).index(name)] = value
        store.write(where, answers, list(intervals))
        return intervals

    written = write(MOST_GAPS + 1)
    np.testing.assert_array_equal(store.intervals(where, store.read(where)), written)
    with pytest.raises(ValueError, match="components"):
        write(MOST_GAPS + 2)


def test_a_run_holds_only_text_and_typed_arrays(undisturbed):
    for path in filter(Path.is_file, undisturbed.folder.rglob("*")):
        if path.name.startswith("c.") or path.name.isdigit():
            array = next(folder for folder in path.parents if (folder / "zarr.json").exists())
            about = json.loads((array / "zarr.json").read_text())
            codecs = {codec["name"] for codec in about["codecs"]}
            assert codecs <= {"bytes", "vlen-utf8", "zstd", "crc32c"}
        else:
            assert path.suffix in (".json", ".csv", ".lock")
            path.read_text("utf-8")


def test_a_block_costs_at_most_two_files(finished):
    def files():
        return sum(path.is_file() for path in finished.out.rglob("*"))

    before, in_store = files(), len(list((finished.out / "results.zarr").glob("**/*.*")))
    assert in_store < 5 * BLOCKS
    assert finished.run(replications=4).total_blocks == BLOCKS + 3
    assert files() - before <= 2 * 3


def test_the_docs_name_everything_that_is_stored(undisturbed):
    page = (Path(__file__).parents[2] / "docs" / "formats.md").read_text()
    names = [*FIELDS, *undisturbed.summary, *undisturbed.strata, *undisturbed.refusals]
    names += [code.name for code in Refusal]
    names += json.loads((undisturbed.folder / "run.json").read_text())
    names += [path.name for path in undisturbed.folder.glob("*.zarr/*/")]
    names += [path.name for path in undisturbed.folder.glob("substrates/*/*/")]
    assert [name for name in names if f"`{name}`" not in page and name != "zarr.json"] == []
