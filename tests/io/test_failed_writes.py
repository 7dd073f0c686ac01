"""No output replaces a file, or is reported as written, unless it is complete."""

import errno
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import size_limits
import zarr
from engine.lab import MAIN
from size_limits import WRITERS, contents

from geodose.errors import InputError
from geodose.zarr_drafts import zarr_draft

IN_MEMORY = [name for name in WRITERS if not name.startswith("tiled")]
TILED = [name for name in WRITERS if name.startswith("tiled")]


@pytest.mark.slow
@pytest.mark.parametrize("names", [IN_MEMORY, TILED], ids=["in memory", "tiled"])
def test_every_writer_under_limits_on_the_file_size(names, tmp_path):
    command = [sys.executable, size_limits.__file__, *names]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == names
    # On the tiled path libtiff prints lines of its own, which go to the worker's log.
    printed = [
        line for line in done.stderr.splitlines() if names is IN_MEMORY or line[:5] != "_tiff"
    ]
    assert not printed


@pytest.mark.slow
def test_the_command_gives_one_message_when_the_last_byte_does_not_fit(tmp_path):
    size_limits.field(0).rename(columns={"prediction": "crop"}).to_csv(tmp_path / "field.csv")
    words = ["predict", "field.csv", "--outcome", "crop", "--method", "M1", "--out", "old.tif"]
    run = partial(subprocess.run, cwd=tmp_path, capture_output=True, text=True)
    assert "Wrote 600 rows" in run([sys.executable, "-c", MAIN, *words]).stdout
    before = contents(tmp_path)
    size = (tmp_path / "old.tif").stat().st_size - 1
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"
    done = run([sys.executable, "-c", f"{limit}; {MAIN}", *words])
    assert done.returncode == 2 and "Wrote" not in done.stdout
    assert "old.tif could not be written: File too large" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr and "_tiff" not in done.stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["sets.csv", "curve.parquet", "cells.zarr", "plots", "report"])
def test_an_error_that_only_the_last_sync_reports_counts(name, tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", synced.append)
    WRITERS[name](tmp_path / name, 0)
    before = contents(tmp_path)
    assert len(synced) >= sum(map(bool, before.values()))

    def over_quota_at_last(descriptor):
        synced.pop()
        if not synced:
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    monkeypatch.setattr(os, "fsync", over_quota_at_last)
    with pytest.raises(InputError, match="quota exceeded"):
        WRITERS[name](tmp_path / name, 1)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["sets.tif", "sets.nc", "sets.gpkg", "sets.zip"])
def test_bytes_that_are_lost_without_an_error_are_noticed(name, tmp_path, monkeypatch):
    def lose_some(draft):
        file = draft / "sets.dbf" if draft.is_dir() else draft
        data = bytearray(file.read_bytes())
        lost = slice(len(data) // 2, -200)
        data[lost] = bytes(len(data[lost]))
        file.write_bytes(data)

    monkeypatch.setattr("geodose.atomic.flush_to_disk", lose_some)
    with pytest.raises(InputError, match="incomplete"):
        WRITERS[name](tmp_path / name, 0)
    assert not list(tmp_path.iterdir())


def test_a_file_system_without_fsync_is_written_to(tmp_path, monkeypatch):
    def unsupported(descriptor):
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))

    monkeypatch.setattr(os, "fsync", unsupported)
    WRITERS["curve.csv"](tmp_path / "curve.csv", 0)
    assert len((tmp_path / "curve.csv").read_text().splitlines()) == 601


def test_a_late_worker_does_not_make_a_removed_draft_again(tmp_path):
    scratch = Path(tmp_path, "scratch")
    scratch.mkdir()
    with pytest.raises(FileNotFoundError), zarr_draft(scratch / "sets.zarr") as store:
        array = zarr.create_array(store, shape=4, chunks=(1,), dtype=float)
        shutil.rmtree(scratch)
        array[:] = np.ones(4)
    assert not scratch.exists()
