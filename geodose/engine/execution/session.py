"""A session: a locked folder and a connection to workers, each set up when first needed."""

import pickle
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property, lru_cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import uuid4

from geodose.atomic import DRAFTS
from geodose.clusters.compute import Compute
from geodose.engine.store import manifest
from geodose.engine.store.lock import LEASES, LOCK, Lease, locked
from geodose.errors import InputError, WriteFailed, refuse_address

if TYPE_CHECKING:
    from geodose.clusters.connection import Connection
    from geodose.clusters.local_pool import WorkerPool

SCRATCH = "scratch"
PIECES = "pieces"  # the folder for the parts of a large substrate while it is built
LONGEST_SILENCE = 20  # seconds
TASK_MODULES = ("geodose.engine.execution.tasks",)  # a worker imports these before any task
T = TypeVar("T")


class Session:
    """A folder and a cluster for one command, or for one `with geodose.open_session()` block.

    `out` is the run's folder if that is `kept`, and otherwise the folder to make a temporary one
    in. `say` delivers notes.
    """

    lease: Lease  # from when `folder` is first used

    def __init__(
        self,
        stack: ExitStack,
        out: Path,
        kept: bool,
        compute: Compute | None,
        say: Callable[[str], None],
        verbose: bool = False,
    ) -> None:
        self._stack = stack
        self._out = out
        self.kept = kept
        self.compute = compute  # with None, `each` runs its tasks in this process
        self.say = say
        self.verbose = verbose  # whether notes and progress are printed
        self.is_open = True
        stack.callback(setattr, self, "is_open", False)
        self._pool: WorkerPool | None = None

    def expect_tasks(self) -> None:
        """Start local workers now, so that they do their imports while the driver plans.

        A folder that holds a run may be finished or in use, and then needs none.
        """
        from geodose.clusters.local_pool import WorkerPool

        begun = (self._out.expanduser() / manifest.NAME).exists()
        if self.compute and self.compute.is_local and not (begun or self._pool):
            pool = WorkerPool(self.compute.workers, preload=TASK_MODULES)
            self._pool = self._stack.enter_context(closing(pool))

    @cached_property
    def folder(self) -> Path:
        """The run's folder, which the first use makes and locks.

        A run that is not `kept` gets a temporary folder inside `out`, because workers on other
        machines may not see the system's temporary folder.
        """
        folder = self._out.expanduser().resolve()
        self._stack.enter_context(_explaining(folder))
        if not self.kept:
            folder.mkdir(parents=True, exist_ok=True)
            made = TemporaryDirectory(
                prefix=".geodose-run-", dir=folder, ignore_cleanup_errors=True
            )
            folder = Path(self._stack.enter_context(made))
        _refuse_foreign(folder)
        self.lease = self._stack.enter_context(locked(folder))
        return folder

    @cached_property
    def connection(self) -> "Connection":
        """The connection to the cluster, which the first use starts or joins."""
        from geodose.clusters.connect import connect  # loads Dask

        connecting = connect(
            self.compute or Compute(),
            self.folder,
            self.say,
            marker=self.lease.path,
            pool=self._pool,
            preload=TASK_MODULES,
        )
        return self._stack.enter_context(connecting)

    @cached_property
    def scratch(self) -> Path:
        """A path for files that workers hand to each other. It is removed at the session's end."""
        folder = self.folder / SCRATCH
        shutil.rmtree(folder, ignore_errors=True)
        self._stack.callback(shutil.rmtree, folder, ignore_errors=True)
        return folder

    def new_scratch_path(self, kind: str) -> Path:
        self.scratch.mkdir(exist_ok=True)
        return self.scratch / f"{kind}-{uuid4().hex}"

    @property
    def earlier(self) -> manifest.Manifest | None:
        """The manifest of the kept run that this session resumes, if there is one."""
        return manifest.started_manifest(self._out) if self.kept else None

    @property
    def resumes_unsampled_run(self) -> bool:
        """Whether the run in the folder read its data whole. It must then go on doing so."""
        earlier = self.earlier
        return earlier is not None and not earlier.sampled

    @property
    def earlier_method(self) -> str | None:
        """That of the run in the folder, which keeps it even if the default method changes."""
        earlier = self.earlier
        return earlier.experiment.methods[0] if earlier else None

    @property
    def run_dir(self) -> Path | None:
        return self._out if self.kept else None

    @property
    def holds_run(self) -> bool:
        """Whether a run has been started in this session's folder."""
        return "folder" in vars(self) and (self.folder / manifest.NAME).exists()

    def share(self, function: Callable[..., T]) -> Callable[..., T]:
        """A light stand-in for a callable that is too large to send with every task.

        Each worker loads the callable once, from a file that is removed at the session's end.
        """
        if self.compute is None:
            return function
        import cloudpickle

        path = self.new_scratch_path("model")
        path.write_bytes(cloudpickle.dumps(function))
        return partial(_call_shared, path)

    def each(
        self, name: str, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]
    ) -> Iterator[Any]:
        """Run `task` on the workers for each tuple of arguments, and yield results in any order.

        `name` is a verb, such as "read", that names the tasks in messages and on the dashboard.
        """
        if self.compute is None:
            yield from (task(*some) for some in arguments)
            return
        from geodose.clusters.task_pool import TaskPool

        pool = TaskPool(self.connection)
        spoke = time.monotonic()
        with pool.cancelling_on_exit():
            for done, result in enumerate(pool.each(name, task, arguments), 1):
                if time.monotonic() - spoke > LONGEST_SILENCE:
                    spoke = time.monotonic()
                    self.say(f"{done:,} of {len(arguments):,} tasks to {name} are finished.")
                yield result

    def do(self, name: str, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> None:
        """Like `each`, but only waits for the tasks."""
        for _ in self.each(name, task, arguments):
            pass


def _call_shared(path: Path, *arguments: Any) -> Any:
    return _load_shared(path)(*arguments)


@lru_cache(1)
def _load_shared(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def batched(items: Sequence[T], size: int) -> list[Sequence[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


@contextmanager
def start_session(
    out: Path,
    compute: Compute | None,
    say: Callable[[str], None],
    kept: bool = True,
    verbose: bool = False,
) -> Iterator[Session]:
    """`out` is the run's folder, or if that is not to be `kept`, the folder to make one in."""
    refuse_address(out, "--out")
    if compute:
        compute.validate()
    with ExitStack() as stack:
        yield Session(stack, out, kept, compute, say, verbose)


@contextmanager
def _explaining(folder: Path) -> Iterator[None]:
    """Turns a full disk or a missing permission into one message."""
    try:
        yield
    except (BrokenPipeError, WriteFailed):  # of the terminal or the output, and not the folder
        raise
    except OSError as error:
        raise InputError(
            f"Cannot work in {folder}: {error.strerror or error}"
            f"{f' ({error.filename})' if error.filename else ''}. "
            "Put that right and the same command resumes, or choose another --out."
        ) from error


def _refuse_foreign(folder: Path) -> None:
    """Raise unless the folder is new, empty, or holds a run or what a killed one left."""
    if (folder / manifest.NAME).exists():
        manifest.read_manifest(folder)
        return
    # Large data are scanned before there is a manifest, and a kill then leaves these behind.
    ours = [LOCK, DRAFTS]
    if (folder / LOCK).exists():
        ours += [SCRATCH, PIECES, "logs", LEASES, ".geodose-*"]
    if folder.is_dir() and all(any(map(path.match, ours)) for path in folder.iterdir()):
        return
    if folder.exists():
        raise InputError(f"{folder} exists and is not a geodose run. Choose a new or empty folder.")
