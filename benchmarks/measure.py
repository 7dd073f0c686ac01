"""Runs a geodose command as a user would, and watches its time and memory."""

import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Measured:
    seconds: float
    driver_mb: float
    worker_mb: float  # the largest
    driver_cpu: float  # seconds, with those of the scheduler, which it holds
    worker_cpu: float  # of all together


def measure(*arguments: object, kill_when: Callable[[], bool] = lambda: False) -> Measured:
    command = [sys.executable, "-m", "geodose", *map(str, arguments)]
    started, peaks, cpu, killed = time.perf_counter(), {}, {}, False
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for process in (driver, *driver.children()):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), _peak_mb(process))
                    cpu[process.pid] = sum(process.cpu_times()[:2])
            if killed := killed or kill_when():
                driver.kill()
            time.sleep(0.2)
    if driver.returncode and not killed:
        raise SystemExit(f"{command} failed")
    seconds, driver_mb, driver_cpu = (
        time.perf_counter() - started,
        peaks.pop(driver.pid),
        cpu.pop(driver.pid),
    )
    return Measured(
        seconds, driver_mb, max(peaks.values(), default=0), driver_cpu, sum(cpu.values())
    )


def _peak_mb(process: psutil.Process) -> float:
    """Linux keeps the true peak, which sampling could miss."""
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) / 1024
    return process.memory_info().rss / 2**20
