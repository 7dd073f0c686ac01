"""Runs a geodose command as a user would, and watches its time and memory."""

import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Measured:
    seconds: float
    driver_mb: float
    worker_mb: float  # the largest


def measure(*arguments: object) -> Measured:
    command = [str(Path(sys.executable).with_name("geodose")), *map(str, arguments)]
    started, peaks = time.perf_counter(), {}
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for process in (driver, *driver.children()):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), _peak_mb(process))
            time.sleep(0.2)
    if driver.returncode:
        raise SystemExit(f"{command} failed")
    return Measured(time.perf_counter() - started, peaks.pop(driver.pid), max(peaks.values()))


def _peak_mb(process: psutil.Process) -> float:
    """Linux keeps the true peak, which sampling could miss."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) / 1024
    return process.memory_info().rss / 2**20
