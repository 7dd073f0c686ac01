"""What the engine costs and gains, start-up included.

python benchmarks/engine.py workers   two workers, one, and a plain loop, on the xgb benchmark
python benchmarks/engine.py memory    memory and files, at ten times the replications
python benchmarks/engine.py start     a small `predict`, and `status`, against the imports
python benchmarks/engine.py many      files and `status`, at 27 x 10,000 replications
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import measure

REPLICATIONS = 2


def plain_loop(folder: Path) -> None:
    """The same fits, answers and summary, with no Dask and no stored answers."""
    from geodose.design.load import load_experiment
    from geodose.engine.execution import tasks
    from geodose.engine.execution.dispatch import fit_request
    from geodose.engine.execution.folder import prepare_folder
    from geodose.engine.execution.plan import make_plan
    from geodose.engine.store.reducer import Reducer
    from geodose.metrics.tally import tally

    experiment = load_experiment("minedosebench", learners=["xgb"], replications=REPLICATIONS)
    manifest = prepare_folder(folder, make_plan(experiment), 4096, print)
    reducer, workspace = Reducer(manifest), tasks.Workspace(folder, "loop")
    for job in manifest.jobs():
        fitted = tasks.fit(fit_request(manifest, workspace, job))
        for block in manifest.blocks(job):
            answers, _ = fitted.answer(manifest.rows(job, block), block)
            reducer.add(job, tally(answers, fitted.strata))
    reducer.summary()


def pace(run: Path) -> float:
    """Blocks a second after the first four, by when their chunks were stored."""
    chunks = filter(Path.is_file, run.glob("results.zarr/answers/c/**/*"))
    times = sorted(path.stat().st_mtime for path in chunks)
    return (len(times) - 4) / (times[-1] - times[3])


def workers(scratch: Path) -> None:
    command = ["run", "minedosebench", "--learner", "xgb", "--replications", REPLICATIONS]
    two, one = (
        measure(*command, "--workers", n, "--out", scratch / str(n)).seconds for n in (2, 1)
    )
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    started = time.perf_counter()
    subprocess.run([sys.executable, __file__, "plain_loop"], env=one_thread, check=True)
    loop = time.perf_counter() - started
    print(f"two workers {two:.1f} s, one worker {one:.1f} s, plain loop {loop:.1f} s")
    print(f"once started, two against one: {pace(scratch / '2') / pace(scratch / '1'):.2f}x")
    print(f"two against one: {one / two:.2f}x; engine against loop: {one / loop - 1:+.1%}")


def memory(scratch: Path) -> None:
    peaks = []
    for replications in (10, 100):
        out = scratch / str(replications)
        options = ["--only", "S4_*", "--methods", "M1,M2,M5", "--replications", replications]
        peaks.append(measure("run", "controlled", *options, "--out", out).driver_mb)
        files, blocks = sum(path.is_file() for path in out.rglob("*")), 7 * replications
        print(f"{blocks} blocks: driver {peaks[-1]:.0f} MB, {files / blocks:.2f} files a block")
    print(f"the driver's memory: {peaks[1] / peaks[0] - 1:+.1%}")


def quickest(*command: object) -> float:
    def once() -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, *map(str, command)], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started

    return min(once() for _ in range(4))


def start(scratch: Path) -> None:
    import numpy as np
    import pandas as pd

    field = pd.DataFrame(
        np.random.default_rng(0).random((1000, 4)), columns=["x", "y", "a", "crop"]
    )
    field.assign(crop=field["crop"] + field["a"]).to_csv(scratch / "field.csv", index=False)
    columns = "--outcome", "crop", "--treatment", "a", "--dose", 0.5, "--method", "M7"
    predict = (
        "-m",
        "geodose",
        "predict",
        scratch / "field.csv",
        *columns,
        "--out",
        scratch / "s.csv",
    )
    measure(*predict[2:], "--run-dir", scratch / "run")
    imports = quickest("-c", "import numpy, pandas, sklearn.ensemble, xgboost, numba")
    for name, command in {
        "predict": predict,
        "predict on two workers": (*predict, "--workers", 2),
        "status": ("-m", "geodose", "status", scratch / "run"),
    }.items():
        seconds = quickest(*command)
        print(f"{name}: {seconds:.2f} s, {seconds / imports:.2f}x the imports' {imports:.2f} s")


def many(scratch: Path) -> None:
    """The first replication is computed, and its chunks are copied for all but the last.

    The real command then checks those 270,000 blocks, computes the last replication, and reduces.
    """
    settings = 'scenario = "controlled"\nsubstrate = "lattice-17"\nsplit = "given"'
    (scratch / "many.toml").write_text(
        f'learners = ["oracle"]\nmethods = ["M1"]\n[defaults]\n{settings}\n'
        f"[sweep]\nrho = {[n / 30 for n in range(27)]}"
    )
    run, command = scratch / "run", ("run", scratch / "many.toml", "--workers", 2)
    for folder in (run, scratch / "small"):
        measure(*command, "--out", folder, "--replications", 1)
    for first in [path for path in run.glob("results.zarr/answers/c/**/0") if path.is_file()]:
        for number in range(1, 9999):
            first.with_name(str(number)).write_bytes(first.read_bytes())
    print("resumed:", measure(*command, "--out", run, "--replications", 10_000))
    small, large = (quickest("-m", "geodose", "status", f) for f in (scratch / "small", run))
    fullest = max(len(folders) + len(files) for _, folders, files in os.walk(run))
    print(f"the fullest folder has {fullest:,} files; status {large:.2f} s, {large / small:.1f}x")


if __name__ == "__main__":
    parts = {
        "workers": workers,
        "memory": memory,
        "start": start,
        "many": many,
        "plain_loop": plain_loop,
    }
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        raise SystemExit(__doc__)
    with tempfile.TemporaryDirectory() as temporary:
        parts[sys.argv[1]](Path(temporary))
