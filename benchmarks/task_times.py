"""A worker's preload, which adds each task's name and seconds to the file $TASK_TIMES."""

import os
from pathlib import Path

from distributed import WorkerPlugin
from distributed.utils import key_split


class TaskTimes(WorkerPlugin):
    def setup(self, worker) -> None:
        self.worker = worker

    def transition(self, key, start, finish, **_) -> None:
        if (start, finish) == ("executing", "memory"):
            last = self.worker.state.tasks[key].startstops[-1]
            with Path(os.environ["TASK_TIMES"]).open("a") as file:
                file.write(f"{key_split(key)},{last['stop'] - last['start']}\n")


async def dask_setup(worker) -> None:
    await worker.plugin_add(TaskTimes())
