"""Sets that workers compute as a run, whose stored blocks let it resume after a crash."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd

from geodose.api.sets_table import Doses, check_set_count, left_out
from geodose.api.tile_sets import Legends, TableSets, TileSets, legends_of
from geodose.engine.execution.driver import execute
from geodose.engine.execution.plan import make_plan, plan_tiles
from geodose.engine.execution.scan import Scan, TiledData
from geodose.engine.execution.session import Session
from geodose.engine.store.results import ResultStore
from geodose.engine.stored_run import Run, failure_message
from geodose.errors import BlocksFailed, InputError
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.io.encoding import fitted_rows
from geodose.io.tiled.sampling import TileCounts
from geodose.metrics.fields import ANSWERS, FIELDS
from geodose.metrics.scoring import as_pairs

if TYPE_CHECKING:
    from geodose.api.sets_table import Tabulator
    from geodose.design.config import Experiment
    from geodose.models.support import DoseSupport


def sets_of_run(
    experiment: "Experiment",
    scan: Scan,
    tabulator: "Tabulator",
    support: "DoseSupport | None",
    doses: Doses,
    session: Session,
) -> TableSets | TileSets:
    """Run or resume the cross-fitted experiment at these doses, and read its sets back."""
    assert experiment.data is not None
    data = experiment.data.model_copy(update={"doses": list(doses.listed)})
    experiment = experiment.model_copy(update={"data": data})
    if not scan.tiled:
        check_set_count(len(scan.units.table.frame), doses.per_row)
    plan = plan_tiles(experiment, scan) if scan.tiled else make_plan(experiment, scan=scan)
    if not session.kept:
        session.say("Without --run-dir, a run that is stopped starts afresh.")
    run = execute(plan, session)
    if run.failures:
        raise BlocksFailed(_failure_message(run, session.kept))
    if scan.tiled:
        return _tile_sets(run, scan, tabulator, doses)
    return _table_sets(run, scan, tabulator, support, doses)


def _failure_message(run: Run, is_kept: bool) -> str:
    if is_kept:
        return failure_message(run)
    return (
        f"{len(run.failures):,} of {run.total_blocks:,} blocks failed, so no sets were written. "
        f"The first: {run.failures[0].error}\n"
        "Add --run-dir to keep the details and the finished blocks."
    )


def _table_sets(
    run: Run, scan: Scan, tabulator: "Tabulator", support: "DoseSupport | None", doses: Doses
) -> TableSets:
    answers = run.queries()
    if (answers["components"] > 1).any():
        answers = run.queries(intervals=True)
    table = scan.units.table
    asked = doses.matrix(table)
    answers["position"] = answers["row"] * doses.per_row + answers["query"] % doses.per_row
    if run.results_revision == 1 and support:  # such a run did not store these gates
        unsupported = support.gates(asked.ravel())[answers["position"]]
        answers["refusal"] = gates.first(unsupported, answers["refusal"].to_numpy())
    rows = fitted_rows(scan.units)
    return TableSets(tabulator(answers, asked, rows), table, rows)


@dataclass(frozen=True, eq=False)
class StoredAnswers:
    """Reads a tile's answers from the blocks of a finished run."""

    folder: Path
    blocks_by_tile: dict[int, list[int]]

    def __call__(self, number: int) -> pd.DataFrame:
        store = ResultStore(self.folder)
        names = ["row", *ANSWERS]
        frames = []
        for block in self.blocks_by_tile.get(number, ()):
            address = (0, 0, 0, block)
            answers = store.read(address)
            if answers is None:
                raise InputError(f"A block of {self.folder} is damaged. The same command mends it.")
            frame = pd.DataFrame({name: answers[0, list(FIELDS).index(name)] for name in names})
            if (frame["components"] > 1).any():
                frame["intervals"] = as_pairs(store.intervals(address, answers)[0])
            frames.append(frame)
        return pd.concat(frames) if frames else pd.DataFrame(columns=names, dtype=float)


def _tile_sets(run: Run, scan: Scan, tabulator: "Tabulator", doses: Doses) -> TileSets:
    counts = cast(TileCounts, scan.counts)
    (layout,) = run._manifest.layouts.values()
    blocks_by_tile: dict[int, list[int]] = {}
    for block, (tile, *_) in enumerate(layout.tiles or ()):
        blocks_by_tile.setdefault(tile, []).append(block)
    return TileSets(
        tiled=cast(TiledData, scan.tiled),
        rows_by_tile=counts.rows,
        doses=doses,
        answers=StoredAnswers(run.folder, blocks_by_tile),
        tabulator=tabulator,
        legends=_legends(run, counts, tabulator),
    )


def _legends(run: Run, counts: TileCounts, tabulator: "Tabulator") -> Legends:
    """They list only the refusals that occurred."""
    sentences = tabulator.refusal_sentences()
    in_full = {Refusal(code).sentence: text for code, text in sentences.items()}
    refusals = {*run.refusals["reason"].map(in_full), *map(left_out, counts.dropped)}
    if run.summary["n_not_applicable"].any():  # which a run does not count as a refusal
        refusals.add(Refusal.NOT_APPLICABLE.sentence)
    return legends_of(tabulator, refusals, counts.sites)
