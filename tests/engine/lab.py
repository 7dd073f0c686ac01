"""A tiny experiment in a folder of its own, and ways to run and disturb it."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from clusters.rig import wait_until
from distributed import LocalCluster
from typer.testing import CliRunner

import geodose
from geodose.cli.main import app

# Three replications of 17 queries, so nine blocks.
EXPERIMENT = """
replications = 3
targets = "all"
learners = ["oracle"]
methods = ["M1", "probe:Probe"]

[configurations.only]
scenario = "controlled"
substrate = "lattice-17"
split = "given"
"""
BLOCK_SIZE, BLOCKS = 6, 9
TABLES = ("summary.csv", "strata.csv", "refusals.csv")
MAIN = "from geodose.cli.main import main; main()"


def threads(count, **scheduler):
    """Workers in this process, which cost no imports."""
    return LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        memory_limit=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs=scheduler,
    )


def tables(out):
    return [(out / name).read_bytes() for name in TABLES]


def chunks(out, array="answers"):
    """In the order of their addresses: configuration, learner, replication and block."""
    found = [path for path in (out / "results.zarr" / array).glob("c/**/*[0-9]") if path.is_file()]
    return sorted(found, key=lambda path: [int(path.parts[n]) for n in (-4, -3, -1, -2)])


def snapshot(folder):
    """Every file and folder with its time, to show that nothing was written."""
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Lab:
    def __init__(self, folder, client):
        self.folder, self.client, self.out = folder, client, folder / "run"
        self.toml = folder / "tiny.toml"
        self.toml.write_text(EXPERIMENT)
        shutil.copy(Path(__file__).with_name("probe.py"), folder)
        self.arguments = ["run", self.toml, "--out", self.out, "--block-size", BLOCK_SIZE]
        self.drivers = []

    def run(self, **settings):
        settings = {"client": self.client, "block_size": BLOCK_SIZE, "out": self.out} | settings
        return geodose.run_experiment(self.toml, **settings)

    def calls(self, kind=""):
        """What the probe has logged since the last `forget`."""
        log = self.folder / "calls"
        lines = log.read_text().splitlines() if log.exists() else []
        return sorted(line for line in lines if line.startswith(kind))

    def forget(self):
        (self.folder / "calls").unlink(missing_ok=True)

    def set(self, flag):
        (self.folder / flag).touch()

    def clear(self, *flags):
        for flag in flags:
            (self.folder / flag).unlink(missing_ok=True)

    def chunks(self, array="answers"):
        return chunks(self.out, array)

    def holder(self):
        """The pid of the worker that waits on `hold`."""
        path = self.folder / "holding"
        return int(wait_until(lambda: path.exists() and path.read_text(), seconds=180))

    @contextmanager
    def held(self, **settings):
        """A live run in a thread, which waits in one block until the context ends."""
        self.set("hold")
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(self.run, **settings)
            try:
                self.holder()
                yield running
            finally:
                self.clear("hold")

    def start(self, *options, program=MAIN, prefix=()):
        """The command in a process of its own."""
        driver = psutil.Popen(
            [*prefix, sys.executable, "-c", program, *map(str, [*self.arguments, *options])],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.drivers.append(driver)
        return driver

    def close(self):
        self.clear("hold")
        for driver in self.drivers:
            with suppress(psutil.NoSuchProcess):
                driver.terminate()
            driver.wait(60)
