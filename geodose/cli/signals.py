"""Ctrl-C, SIGTERM and a closed terminal unwind the command, so that its jobs are cancelled."""

import atexit
import logging
import signal
import sys
import threading
import warnings
from contextlib import suppress
from types import FrameType
from typing import Any

SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class Stop(SystemExit):
    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


def stop_on_signals() -> None:
    for number in SIGNALS:
        if not (number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):  # nohup
            signal.signal(number, _stop)
    sys.unraisablehook = _repeat_lost_stop


def _stop(number: int, frame: FrameType | None) -> None:
    # A second signal must not cut the unwinding short. Were it set to SIG_IGN, Python would
    # complain of one that has arrived already.
    for other in SIGNALS:
        signal.signal(other, lambda number, frame: None)
    logging.disable()  # a scheduler caught while starting would fill the terminal
    # A write that is cut short leaves Zarr's coroutines unawaited, and Python warns of each. The
    # filter is set again at exit, since unwinding may leave a block that restores the old ones.
    warnings.simplefilter("ignore")
    atexit.register(warnings.simplefilter, "ignore")
    with suppress(OSError, RuntimeError):  # the terminal is gone, or was being written to
        print("\nStopping. The same command resumes a run where it stopped.", file=sys.stderr)
    raise Stop(number)


def _repeat_lost_stop(lost: Any) -> None:
    """Python drops what is raised in a finaliser, and each of Dask's futures has one."""
    if isinstance(lost.exc_value, Stop):
        number = lost.exc_value.number
        signal.signal(number, _stop)
        threading.Timer(0.05, signal.raise_signal, [number]).start()
    else:
        sys.__unraisablehook__(lost)
