"""What workers run. Each task follows from paths and seeds, so any of them can be run again."""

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
from geodose.clusters.source_hash import hash_of_source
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

SOURCE_HASH = hash_of_source()  # now, while the files are those that this process has loaded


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
    substrate: str
    seen_substrate: str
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
    facts: dict[str, Floats | Ints]  # the query fields, outcomes included; methods never see them
    strata: Strata
    workspace: Workspace
    seconds: float
    substrate: str
    redrawn: Substrate | None  # where the scenario drew features that the stored one lacks

    def answer(self, rows: slice, block: int) -> tuple[Floats, list[Floats]]:
        reader = self.redrawn or _chunked(self.workspace, self.substrate)
        facts = {name: np.asarray(values[rows], float) for name, values in self.facts.items()}
        truth = facts["outcome"], facts["latent_outcome"]
        scored = answer_block(self.calibrated, rows, reader, *truth).values()
        unknown = np.full(len(facts["unit"]), np.nan)
        tables = (facts | method.fields for method in scored)
        answers = np.array([[table.get(name, unknown) for name in FIELDS] for table in tables])
        return answers, [method.intervals for method in scored]


class BlockToAnswer(NamedTuple):
    """One block to answer."""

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
    sample, workspace = nuisances.sample, request.workspace
    facts = request.strata.describe(sample)
    facts |= {"outcome": truth.observed, "latent_outcome": truth.latent}
    if sample.oracle:
        facts["oracle_refuses"] = _oracle_refuses(nuisances, calibrated)
    stored = _whole(workspace, request.substrate)
    redrawn = None if sample.substrate.columns is stored.columns else sample.substrate
    seconds = time.perf_counter() - started
    return Fitted(
        calibrated, facts, request.strata, workspace, seconds, request.seen_substrate, redrawn
    )


def fit_sample(
    request: FitRequest, trained: FittedOutcome | None = None
) -> tuple[Fit, Truth, dict[str, Method]]:
    replication, cache = request.replication, request.workspace.fit_cache
    methods = plugins.make_methods(replication.experiment)
    nuisances, truth = fit_replication(
        replication, *_substrates(request), _learner(request), methods.values(), trained, cache
    )
    return nuisances, truth, methods


def infer(orders: list[BlockToAnswer], fitted: Answering) -> Done:
    """Answer these blocks, store their rows, and hand back only their tally."""
    started, total = time.perf_counter(), None
    for rows, where in orders:
        answers, intervals = fitted.answer(rows, where[-1])
        # Dask cannot stop a running task, and by now the folder may hold another experiment.
        if (lease := fitted.workspace.lease) and not lease.exists():
            raise FileNotFoundError(f"{lease} is gone, so the run that ordered this has ended.")
        # A worker that was cut off may come back with a block that another has finished since.
        store = _results(fitted.workspace)
        if store.has_chunk(where) and (earlier := store.read(where)) is not None:
            answers = earlier
        else:
            store.write(where, answers, intervals)
        total = merged(total, tally(answers, fitted.strata))
    return Done(cast(Tally, total), fitted.seconds, (time.perf_counter() - started) / len(orders))


def fit_and_infer(jobs: list[tuple[FitRequest, list[BlockToAnswer]]]) -> list[Done]:
    """Fit and answer several jobs in one task, where each is too short for a task of its own."""
    return [infer(orders, fit(request)) for request, orders in jobs]


def pickled_size(value: object) -> int:
    """The bytes in the value's pickle, or 0 if it has none. Arrays are counted, not copied."""
    buffers: list[pickle.PickleBuffer] = []
    try:
        rest = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    except Exception:  # a user's method that cannot be pickled still works on its own worker
        return 0
    return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)


def _substrates(request: FitRequest) -> tuple[Substrate, Substrate]:
    """The true one, and the one with the graph that methods get."""
    workspace = request.workspace
    return _whole(workspace, request.substrate), _whole(workspace, request.seen_substrate)


def _learner(request: FitRequest) -> Any:
    return plugins.make_learner(request.replication.experiment, request.learner)


def _oracle_refuses(nuisances: Fit, calibrated: Calibrated) -> Floats:
    """1 for each query that would be refused under the true treatment law, and else 0.

    A set that a method returns for such a query counts as false support.
    """
    pool = nuisances.calibration
    transport = Transport(nuisances.dose_space, nuisances.oracle.treatment)
    weights = TransportedScores(
        transport, pool.residual, nuisances.cells(pool.unit), pool.dose, nuisances.centres
    )
    block = calibrated.block(slice(None), nuisances.sample.substrate)
    return (gates.first(transport.positivity(block.centre), weights.read(block).gates) > 0) * 1.0


@lru_cache(4)
def _whole(workspace: Workspace, name: str) -> Substrate:
    return _chunked(workspace, name).load()


@lru_cache(8)
def _chunked(workspace: Workspace, name: str) -> StoredSubstrate:
    return StoredSubstrate(substrate_path(workspace.folder, name))


@lru_cache(2)
def _results(workspace: Workspace) -> ResultStore:
    return ResultStore(workspace.folder, "r+")
