"""`make soak`: a hundred seeded faults, each in a command of its own. It needs root.

Every one must end in the undisturbed result, and leave no process or job behind.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from clusters.network import LOGIN_INTERFACE, WORKER_INTERFACE, network_of, small_disk
from clusters.rig import wait_until, write_profile
from clusters.site import site  # noqa: F401
from engine.lab import EXPERIMENT, MAIN, chunks, tables
from large.conftest import make_land

import geodose

pytestmark = pytest.mark.soak
FAULTS = (
    "killed worker",
    "killed driver",
    "cancelled job",
    "damaged chunk",
    "full disk",
    "lost host",
)
HOSTS = ("node1", "node2")
# These limits make a small raster be read by tiles, as a large one is.
TILED = """
from geodose.io import limits
from geodose.io.tiled import sampling
from geodose.io.tiled import tiles
limits.LARGE, tiles.SIDE, sampling.SAMPLED = 1000, 32, 2000
"""
COMMANDS = {
    "run": "run tiny.toml --block-size 6 --replications 4 --out disk/run",
    "predict": "predict land.zarr --outcome crop --treatment rate --features soil --dose 1 "
    "--method M1 --learner probe:Paced --run-dir disk/run --out disk/sets.zarr",
}


def prepare(folder):
    (folder / "tiny.toml").write_text(EXPERIMENT)
    shutil.copy(Path(__file__).parents[1] / "engine/probe.py", folder)
    make_land().to_zarr(folder / "land.zarr", consolidated=False)


def start(folder, name, *where, prefix=()):
    return psutil.Popen(
        [*prefix, sys.executable, "-c", TILED + MAIN, *COMMANDS[name].split(), *map(str, where)],
        cwd=folder,
        # The least that Dask allows, so that a lost host is noticed soon.
        env=os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(driver):
    errors = driver.communicate(timeout=400)[1]
    assert "Traceback" not in errors
    return driver.returncode, errors


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp(name) for name in COMMANDS}
    for name, folder in folders.items():
        prepare(folder)
        assert finish(start(folder, name, "--workers", 1)) == (0, "")
    return {name: folder / "disk" for name, folder in folders.items()}


def damage(chunk, rng):
    content = bytearray(chunk.read_bytes())
    at = rng.integers(len(content))
    how = rng.choice(["flip", "cut", "delete"])
    content[at] ^= 0xFF
    chunk.unlink()
    if how != "delete":
        chunk.write_bytes(content if how == "flip" else content[:at])


def fill(path):
    with suppress(OSError), path.open("wb", buffering=0) as file:
        while True:
            file.write(bytes(4096))


@pytest.mark.parametrize(
    ("seed", "system"), [(n, ("slurm", "pbs")[n // 12 % 2]) for n in range(100)]
)
def test_a_fault(seed, site, undisturbed, tmp_path):  # noqa: F811
    rng = np.random.default_rng(seed)
    fault = FAULTS[seed % 6]
    name = list(COMMANDS)[seed // 6 % 2]
    disk = tmp_path / "disk"
    expected = undisturbed[name]
    # `predict` is also struck while it writes its output, after its last block.
    blocks = len(chunks(expected / "run"))
    moment = rng.integers(1, blocks + 1 if name == "predict" else blocks - 1)
    where = ["--workers", 1]
    if fault in ("cancelled job", "lost host") or rng.random() < 0.5:
        interfaces = {"login_interface": LOGIN_INTERFACE, "worker_interface": WORKER_INTERFACE}
        where = ["--cluster", write_profile(tmp_path, site.system, start_timeout=15, **interfaces)]
    print(f"{fault} in {name} {where[0]}, after {moment} of {blocks} blocks")
    prepare(tmp_path)
    (tmp_path / "paced").touch()
    with network_of(tmp_path, *HOSTS) as network, small_disk(disk, 16):
        site.set(hosts={host: network.on(host) for host in HOSTS})
        driver = start(tmp_path, name, *where, prefix=network.on("login"))
        while len(stored := chunks(disk / "run")) < moment:
            assert driver.poll() is None, driver.stderr.read()
            time.sleep(0.01)
        worker = int((tmp_path / "working").read_text())
        assert driver.poll() is None
        match fault:
            case "killed worker":
                os.kill(worker, signal.SIGKILL)
            case "killed driver":
                driver.kill()
            case "cancelled job":
                site.end(*site.live())
            case "damaged chunk":
                damage(stored[rng.integers(len(stored))], rng)
            case "full disk":
                fill(disk / "filler")
            case "lost host":
                network.cut(network.host_of(worker))
        (tmp_path / "paced").unlink()
        status, errors = finish(driver)
        if fault == "full disk":
            assert status == 2 and "No space left" in errors, errors
            (disk / "filler").unlink()
        if fault in ("killed driver", "damaged chunk", "full disk"):
            status, errors = finish(start(tmp_path, name, *where, prefix=network.on("login")))
        assert (status, errors) == (0, "")

        assert tables(disk / "run") == tables(expected / "run")
        pd.testing.assert_frame_equal(
            *(geodose.open_run(d / "run").queries() for d in (disk, expected))
        )
        if name == "predict":
            sets = (xr.open_zarr(d / "sets.zarr", consolidated=False) for d in (disk, expected))
            xr.testing.assert_identical(*sets)
        assert not site.live() and not [*disk.rglob(".geodose-*"), *disk.rglob("live-*")]
        wait_until(lambda: not any(map(network.processes, ("login", *HOSTS))), seconds=20)
