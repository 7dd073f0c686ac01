"""dask-jobqueue, imported without its side effect on Ctrl-C."""

import signal
import sys
import threading

from geodose.errors import InputError

__all__ = ["PBSJob", "SLURMJob", "pbs_format_bytes_ceil"]

_on_main_thread = threading.current_thread() is threading.main_thread()
if not _on_main_thread and "dask_jobqueue" not in sys.modules:
    raise InputError("dask-jobqueue loads only on the main thread. Start the run from there.")

# It installs a SIGINT handler that exits with status 0, as if the run had finished.
_handler = signal.getsignal(signal.SIGINT)
try:
    from dask_jobqueue.pbs import PBSJob, pbs_format_bytes_ceil
    from dask_jobqueue.slurm import SLURMJob
finally:
    if _on_main_thread and _handler is not None:
        signal.signal(signal.SIGINT, _handler)
