"""Where the work of the public functions runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import gettempdir
from typing import TYPE_CHECKING, TypeAlias

from geodose.api.messages import Notes, for_the_caller
from geodose.atomic import check_writable
from geodose.clusters.compute import Compute
from geodose.engine.execution.session import Session, start_session
from geodose.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Where: TypeAlias = "Client | Session | None"


@contextmanager
def open_session(
    *,
    run_dir: str | Path | None = None,
    workers: int | None = None,
    cluster: str | Path | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    scratch: str | Path = ".",
    verbose: bool = False,
) -> Iterator[Session]:
    """Workers and a folder for the estimator, as the commands have them. Use it in `with`.

    Give the session to `ConformalDoseRegressor` as its `client`. Workers start when they are first
    needed, and stop when the block ends. Give at most one of `workers`, `cluster`, `scheduler` and
    `client`.

    Args:
        run_dir: A folder that keeps the sets as they are computed, so that the same code resumes
            after a crash. It holds the answers to one question about one file.
        workers: The number of local processes; by default one for each core.
        cluster: A SLURM or PBS profile, to run the workers in batch jobs.
        scheduler: The address of a running Dask scheduler.
        client: An open Dask client.
        scratch: Without `run_dir`, where to make a temporary folder. The workers must see it.
        verbose: Print notes and progress. By default notes go to the "geodose" logger.

    Yields:
        The session.

    Examples:
        >>> geodose.example_trial().to_csv("trial.csv", index=False)
        >>> with geodose.open_session(run_dir="runs/trial", workers=1) as session:
        ...     model = geodose.ConformalDoseRegressor(
        ...         treatment="nitrogen", method="M1", client=session
        ...     ).fit("trial.csv", "yield")
        ...     summary = model.write_sets("trial.csv", "sets.csv", doses=[80])
        >>> geodose.open_run("runs/trial").status
        'finished'
    """
    try:
        compute = Compute.of(workers, cluster, scheduler, client)
        if run_dir is not None:
            check_writable(Path(run_dir).expanduser().resolve(), "--run-dir")
    except InputError as error:
        raise InputError(for_the_caller(str(error))) from None
    folder = Path(scratch if run_dir is None else run_dir)
    say = Notes(verbose).say
    with start_session(folder, compute, say, kept=run_dir is not None, verbose=verbose) as session:
        yield session


@contextmanager
def session_for(where: Where, scratch: Path = Path()) -> Iterator[Session]:
    """The session for one call: the user's own, one on their Dask client, or one in this process.

    A temporary folder is made in `scratch` if workers need one, since they may not see the
    system's.
    """
    if isinstance(where, Session) and where.is_open:
        yield where
    elif where is None or isinstance(where, Session):
        with start_session(Path(gettempdir()), None, Notes().say, kept=False) as session:
            yield session
    else:
        with start_session(scratch, _on_client(where), Notes().say, kept=False) as session:
            yield session


def _on_client(client: "Client") -> Compute:
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(
            f"`client` must be a Dask client or come from geodose.open_session, not {client!r}."
        )
    return Compute(client=client)
