"""What workers run. Each task follows from paths and seeds, so any of them can be run again.

`fit` fits one job, and its result stays on the workers. `infer` answers blocks with it, stores
them, and returns only their tally to the driver.
"""

import pickle
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import cloudpickle
import numpy as np

from geodose.arrays import Floats, Ints
from geodose.clusters.worker_check import source_hash
from geodose.design import plugins
from geodose.design.draw import draw
from geodose.design.replication import Replication
from geodose.engine.execution.fitted import answer_block, fit_replication
from geodose.engine.store.manifest import substrate_path
from geodose.engine.store.results import Address, ResultStore
from geodose.inference import gates
from geodose.methods.calibrated import Calibrated, calibrate_methods, train
from geodose.methods.protocol import Method
from geodose.methods.transport import Transport, TransportedScores
from geodose.metrics.fields import FIELDS
from geodose.metrics.strata import Strata
from geodose.metrics.tally import Tally, merged, tally
from geodose.models.fit import Fit
from geodose.models.outcome import FittedOutcome
from geodose.models.sample import Truth
from geodose.spatial.substrate import Substrate
from geodose.spatial.substrate_store import StoredSubstrate

source_hash()  # cached now, while the files are those that this process has loaded


@dataclass(frozen=True)
class Workspace:
    """Where a task reads and writes. It is also the key of the workers' caches of open files."""

    folder: Path
    attempt: str  # new each time a run starts, so a long-lived worker never serves stale files
    fit_cache: Path | None = None
    lease: Path | None = None  # blocks are stored only while this file exists


@dataclass(frozen=True)
class FitRequest:
    """All that a worker needs to know to fit one replication with one learner."""

    workspace: Workspace
    replication: Replication
    learner: str
    substrate: str  # its name in the run's folder
    seen_substrate: str  # the same units, with the graph that methods get
    strata: Strata


class Answering(ABC):
    """The result of a fit, which stays on the workers while its blocks need it."""

    strata: Strata
    workspace: Workspace
    seconds: float  # that the fit took

    @abstractmethod
    def answer(self, rows: slice, block: int) -> tuple[Floats, list[Floats]]:
        """Answer one block: a (method, field, query) array, and each method's intervals."""

    def __sizeof__(self) -> int:
        """Dask decides by this whether to move a fit to a block, or a block to a fit."""
        return pickled_size(self)


@dataclass(frozen=True, eq=False)
class Fitted(Answering):
    """A fitted job: its calibrated methods, and the truth that their sets are scored against."""

    calibrated: Calibrated
    query_fields: dict[str, Floats | Ints]  # outcomes included; methods never see them
    strata: Strata
    workspace: Workspace
    seconds: float
    substrate: str
    redrawn: Substrate | None  # where the scenario drew features that the stored one lacks

    def answer(self, rows: slice, block: int) -> tuple[Floats, list[Floats]]:
        reader = self.redrawn or _chunked(self.workspace, self.substrate)
        queries = {
            name: np.asarray(values[rows], float) for name, values in self.query_fields.items()
        }
        scored = answer_block(
            self.calibrated, rows, reader, queries["outcome"], queries["latent_outcome"]
        )
        unknown = np.full(len(queries["unit"]), np.nan)
        answers = []
        for method in scored.values():
            fields = queries | method.fields
            answers.append([fields.get(name, unknown) for name in FIELDS])
        return np.array(answers), [method.intervals for method in scored.values()]


class BlockToAnswer(NamedTuple):
    """A block's queries among those of its job, and its place in the store."""

    rows: slice
    where: Address


class Done(NamedTuple):
    """What a task returns to the driver after it has answered some blocks of one job."""

    tally: Tally
    fit_seconds: float
    block_seconds: float  # on average


def fit_outcome_model(request: FitRequest) -> FittedOutcome:
    """The part of a fit that configurations with identical training data share."""
    sample, _ = draw(request.replication, *_substrates(request))
    return train(
        sample, _learner(request), request.replication.streams, request.workspace.fit_cache
    )


def fit(request: FitRequest, trained: FittedOutcome | None = None) -> Fitted:
    """Draw one job's sample, fit its outcome model and calibrate every method."""
    started = time.perf_counter()
    nuisances, truth, methods = fit_sample(request, trained)
    calibrated = calibrate_methods(nuisances, methods)
    sample = nuisances.sample
    query_fields = request.strata.describe(sample)
    query_fields |= {"outcome": truth.observed, "latent_outcome": truth.latent}
    if truth.expected is not None:
        query_fields["expected_outcome"] = truth.expected
    if sample.oracle:
        query_fields["oracle_refuses"] = _oracle_refuses(nuisances, calibrated)
    stored = _whole(request.workspace, request.substrate)
    redrawn = None if sample.substrate.columns is stored.columns else sample.substrate
    return Fitted(
        calibrated=calibrated,
        query_fields=query_fields,
        strata=request.strata,
        workspace=request.workspace,
        seconds=time.perf_counter() - started,
        substrate=request.seen_substrate,
        redrawn=redrawn,
    )


def fit_sample(
    request: FitRequest, trained: FittedOutcome | None = None
) -> tuple[Fit, Truth, dict[str, Method]]:
    """Draw a job's sample, and fit its outcome model unless that comes `trained` already.

    Returns the fit, the targets' true outcomes, and the methods by label, not yet calibrated.
    """
    methods = plugins.make_methods(request.replication.experiment)
    substrate, seen = _substrates(request)
    nuisances, truth = fit_replication(
        request.replication,
        substrate,
        seen,
        learner=_learner(request),
        methods=methods.values(),
        trained=trained,
        cache=request.workspace.fit_cache,
    )
    return nuisances, truth, methods


def infer(blocks: list[BlockToAnswer], fitted: Answering) -> Done:
    """Answer these blocks, store their answers, and return only their tally."""
    started = time.perf_counter()
    total = None
    for rows, where in blocks:
        answers, intervals = fitted.answer(rows, where[-1])
        stored = _store_once(fitted.workspace, where, answers, intervals)
        total = merged(total, tally(stored, fitted.strata))
    block_seconds = (time.perf_counter() - started) / len(blocks)
    return Done(cast(Tally, total), fitted.seconds, block_seconds)


def fit_and_infer(jobs: list[tuple[FitRequest, list[BlockToAnswer]]]) -> list[Done]:
    """Fit and answer several jobs in one task, where each is too short for a task of its own."""
    return [infer(blocks, fit(request)) for request, blocks in jobs]


def pickled_size(value: object) -> int:
    """The bytes in the value's pickle, or 0 if it has none. Arrays are counted, not copied."""
    buffers: list[pickle.PickleBuffer] = []
    try:
        rest = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    except Exception:  # a user's method that cannot be pickled still works on its own worker
        return 0
    return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)


def _store_once(
    workspace: Workspace, where: Address, answers: Floats, intervals: list[Floats]
) -> Floats:
    """Store a block unless it is stored already. Returns the answers that are in the store."""
    # Dask cannot stop a running task, and by now the folder may belong to another experiment.
    lease = workspace.lease
    if lease and not lease.exists():
        raise FileNotFoundError(f"{lease} is gone, so the run that ordered this has ended.")
    # A worker that was cut off may come back with a block that another has finished since.
    store = _results(workspace)
    earlier = store.read(where) if store.has_chunk(where) else None
    if earlier is not None:
        return earlier
    store.write(where, answers, intervals)
    return answers


def _substrates(request: FitRequest) -> tuple[Substrate, Substrate]:
    """The true substrate, and the one with the graph that methods get."""
    workspace = request.workspace
    return _whole(workspace, request.substrate), _whole(workspace, request.seen_substrate)


def _learner(request: FitRequest) -> Any:
    return plugins.make_learner(request.replication.experiment, request.learner)


def _oracle_refuses(nuisances: Fit, calibrated: Calibrated) -> Floats:
    """1 for each query that would be refused under the true treatment model, and else 0.

    A set that a method returns for such a query counts as false support.
    """
    pool = nuisances.calibration
    transport = Transport(nuisances.dose_space, nuisances.oracle.treatment)
    weights = TransportedScores(
        transport, pool.residual, nuisances.cells(pool.unit), pool.dose, nuisances.centres
    )
    block = calibrated.block(slice(None), nuisances.sample.substrate)
    refusal = gates.first(transport.positivity(block.centre), weights.read(block).gates)
    return (refusal > 0).astype(float)


@lru_cache(4)
def _whole(workspace: Workspace, name: str) -> Substrate:
    """A substrate in memory, for fitting."""
    return _chunked(workspace, name).load()


@lru_cache(8)
def _chunked(workspace: Workspace, name: str) -> StoredSubstrate:
    """A substrate that is read chunk by chunk, for answering blocks."""
    return StoredSubstrate(substrate_path(workspace.folder, name))


@lru_cache(2)
def _results(workspace: Workspace) -> ResultStore:
    return ResultStore(workspace.folder, "r+")
