"""The most blocks a second that one driver, with its scheduler and reducer, can take.

    python benchmarks/ceiling.py [WORKERS ...]

The real dispatcher feeds many light workers on loopback, whose tasks only sleep and hand back a
tally of the real size for each job. A block takes 20 ms, so the dispatcher batches them.
The driver's own CPU time a block then bounds the rate, whatever the cores.
"""

import asyncio
import pickle
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np
from distributed import Client, LocalCluster, Worker

LOOPBACK = "127.0.0.1"
BLOCKS_PER_FIT = 4
BLOCK_SECONDS = 0.02  # and a fit takes as long
REPLICATIONS = 12  # for each worker


async def serve(address: str, count: int) -> None:
    options = {
        "nthreads": 1,
        "memory_limit": 0,
        "host": LOOPBACK,
        "dashboard_address": f"{LOOPBACK}:0",
    }
    with dask.config.set(
        {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "2s"}
    ):
        workers = [await Worker(address, **options) for _ in range(count)]
        await asyncio.gather(*(worker.finished() for worker in workers))


def ceiling(workers: int) -> None:
    from geodose.clusters.connection import Connection
    from geodose.clusters.scheduler import LOW_OVERHEAD_CONFIG
    from geodose.clusters.task_pool import TaskPool
    from geodose.design.load import load_experiment
    from geodose.engine.execution.dispatch import Dispatcher
    from geodose.engine.execution.plan import make_plan
    from geodose.engine.execution.tasks import Done, Workspace
    from geodose.engine.store.reducer import Reducer
    from geodose.metrics.fields import FIELDS
    from geodose.metrics.tally import tally

    experiment = load_experiment(
        "minedosebench", replications=REPLICATIONS * workers, targets=BLOCKS_PER_FIT
    )
    manifest = make_plan(experiment, block_size=5).manifest
    strata = manifest.layouts["S1_BASE"].strata
    empty = tally(np.empty((len(experiment.methods), len(FIELDS), 0)), strata)
    shapes = {kind: sums.shape for kind, sums in empty.items()}

    def light(payload: bytes, blocks: list[int], *fitted: object) -> list[dict]:
        time.sleep(BLOCK_SECONDS * (sum(blocks) + len(blocks) * (not fitted)))
        return [{kind: np.ones(shape) for kind, shape in shapes.items()} for _ in blocks]

    class LightPool(TaskPool):
        def submit(self, name, task, *arguments, **options):
            # The real arguments would make each light worker import geodose, so they go as bytes.
            blocks = {
                "fit-infer": lambda: [len(o) for _, o in arguments[0]],
                "infer": lambda: [len(arguments[0])],
            }.get(name, lambda: [0])()
            return super().submit(name, light, pickle.dumps(arguments), blocks, **options)

        def finished(self):
            for batch, tallies in super().finished():
                done = [Done(tally, BLOCK_SECONDS, BLOCK_SECONDS) for tally in tallies]
                yield batch, done[0] if batch.opened else done

    dask.config.set(LOW_OVERHEAD_CONFIG)
    cluster = LocalCluster(0, host=LOOPBACK, dashboard_address=f"{LOOPBACK}:0")
    command = [sys.executable, __file__, cluster.scheduler_address, str(workers)]
    with (
        cluster,
        Client(cluster) as client,
        subprocess.Popen(command, stderr=subprocess.DEVNULL) as host,
    ):
        try:
            client.wait_for_workers(workers, timeout=300)
            before = time.process_time()
            time.sleep(5)
            idle = (time.process_time() - before) / 5
            reducer = Reducer(manifest)
            dispatcher = Dispatcher(
                Connection(client, print), Workspace(Path(), "light"), reducer, lambda: None
            )
            dispatcher.pool = LightPool(Connection(client, print))
            cpu, wall = time.process_time(), time.perf_counter()
            dispatcher._compute({job: list(manifest.blocks(job)) for job in manifest.jobs()})
            cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
        finally:
            host.kill()
    if reducer.failures:
        raise SystemExit(reducer.failures[0].traceback)
    each = (cpu - idle * wall) / reducer.finished
    job, started = next(manifest.jobs()), time.process_time()
    for _ in range(20_000):
        reducer.add(job, empty)
    print(
        f"{workers:4} workers: {manifest.block_count / wall:.0f} blocks/s reached; heartbeats take "
        f"{idle:.1%} of a core; {each * 1e3:.2f} ms a block, "
        f"so at most {(1 - idle) / each:.0f} blocks/s; "
        f"the reducer alone takes {20_000 / (time.process_time() - started):,.0f} blocks/s",
        flush=True,
    )


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("tcp://"):
        asyncio.run(serve(sys.argv[1], int(sys.argv[2])))
    else:
        for count in sys.argv[1:] or ("16", "128"):
            ceiling(int(count))
