"""What workers run to answer large land: fits on its sample, and then one tile at a time."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.engine.execution.fitted import answer_block
from geodose.engine.execution.scan import TiledData
from geodose.engine.execution.tasks import (
    Answering,
    FitRequest,
    Workspace,
    fit_sample,
    pickled_size,
)
from geodose.io.columns import as_numbers
from geodose.io.encoding import Rows
from geodose.io.tiled.tiles import Tile
from geodose.methods.calibrated import Calibrated, calibrate_methods
from geodose.methods.protocol import Method
from geodose.metrics.fields import FIELDS
from geodose.metrics.strata import BANDS, PATCHES, Strata
from geodose.models.fit import Fit, Observed
from geodose.models.outliers import OutlierRule, outliers_in_order
from geodose.models.sample import Queries, data_gates
from geodose.models.support import DoseSupport
from geodose.spatial.graph import groups
from geodose.spatial.splits import Folds
from geodose.spatial.substrate import z_order

CELLS_AT_ONCE = 4096  # so that a method's working arrays stay in the processor's cache


@dataclass(frozen=True, eq=False)
class SampleFacts:
    """Facts about the whole sample, which every fold's fit uses when it answers a tile."""

    folds: Folds
    rows: Ints  # the sample's row numbers in the source, in ascending order
    corners: Floats  # of the sample's bounding box
    support: DoseSupport | None
    sites: Ints | None
    outlier_gap: float  # the sample's threshold for wild outcomes (outliers): see `OutlierRule`


@dataclass(frozen=True, eq=False)
class FoldFit:
    calibrated: Calibrated
    facts: SampleFacts | None  # of the last fit, which holds out nothing
    seconds: float

    def __sizeof__(self) -> int:
        return pickled_size(self)


def fit_fold(
    request: FitRequest, doses: list[float], patch_side: float | None, is_last: bool
) -> FoldFit:
    """Fit and calibrate on the sample without one fold, or on all of it if `is_last`."""
    started = time.perf_counter()
    fit, _, methods = fit_sample(request)
    asked = np.array(doses or [np.nan])
    if fit.sample.support:
        asked = fit.sample.support.meant(asked)
    # One placeholder query for each dose. `TileFits._asking` puts a tile's cells in their place.
    queries = Queries(np.zeros(len(asked), int), asked, asked)
    sample = replace(
        fit.sample, queries=queries, asks_anywhere=True, patch_side=patch_side, as_received=False
    )
    calibrated = calibrate_methods(replace(fit, sample=sample), methods)
    return FoldFit(
        calibrated, _facts(request, fit) if is_last else None, time.perf_counter() - started
    )


def _facts(request: FitRequest, fit: Fit) -> SampleFacts:
    sample, observed = fit.sample, fit.observed
    coords = sample.substrate.coords
    return SampleFacts(
        request.replication.folds(sample.substrate),
        np.sort(sample.substrate.row),
        np.array([coords.min(axis=0), coords.max(axis=0)]),
        sample.support,
        sample.observed_sites,
        OutlierRule(observed.coords, observed.site, observed.outcome).far,
    )


@dataclass(frozen=True, eq=False)
class TileFeatures:
    """A UnitReader of one tile's cells, which have no graph."""

    values: Floats

    def features(self, units: Ints, names: Sequence[str]) -> Floats:
        return self.values[units]

    def neighbours(self, units: Ints) -> Ints:
        raise TypeError("A method that sets answers_tiles cannot use the neighbour graph.")


class TileFits(Answering):
    """All the fits to the sample, which together answer any tile.

    A cell of the sample is answered by the fit without its fold, and any other by the last fit.
    `tile_of` gives each block's tile.
    """

    def __init__(
        self, request: FitRequest, land: TiledData, tile_of: list[int], fits: list[FoldFit]
    ) -> None:
        self.workspace: Workspace = request.workspace
        self.strata: Strata = request.strata
        self.land, self.tile_of = land, tile_of
        self.calibrated, self.facts = (
            [fit.calibrated for fit in fits],
            cast(SampleFacts, fits[-1].facts),
        )
        (method,) = fits[-1].calibrated.methods.values()
        self.uses_halo = type(method).widened is not Method.widened
        self.seconds, self.doses = (
            sum(fit.seconds for fit in fits),
            fits[-1].calibrated.queries.dose,
        )

    def answer(self, rows: slice, block: int) -> tuple[Floats, list[Floats]]:
        tile = self.land.tiles.read(self.tile_of[block], halo=self.uses_halo)
        cells = self.land.encoding.rows(tile.table, keep_unknown=True)
        order = self._in_spatial_order(cells)
        halo = self._halo(tile, cells, order) if self.uses_halo else None
        each = len(self.doses)
        asked = order[tile.inside[cells.row[order]]][rows.start // each : rows.stop // each]
        answers = np.full((len(FIELDS), len(asked) * each), np.nan)
        field = dict(zip(FIELDS, answers, strict=True))
        self._describe(field, tile, cells, asked.repeat(each), block)
        intervals = np.full((answers.shape[1], 1, 2), np.nan)
        fit_of = self.facts.folds.answering(cells.coords[asked], cells.site[asked])
        for number, members in groups(fit_of).items():
            calibrated = self.calibrated[number]
            ((label, method),) = calibrated.methods.items()
            if halo and (calibrated.has_dose or not method.needs_dose):
                calibrated = replace(
                    calibrated, methods={label: method.widened(halo, self.land.reach)}
                )
            for start in range(0, len(members), CELLS_AT_ONCE):
                some = members[start : start + CELLS_AT_ONCE]
                at = (some[:, None] * each + np.arange(each)).ravel()
                asking = self._asking(calibrated, cells, asked[some])
                unknown = np.full(len(at), np.nan)
                scored = answer_block(
                    asking, slice(None), TileFeatures(cells.features), unknown, unknown
                )[label]
                for name, values in scored.fields.items():
                    field[name][at] = values
                if (more := scored.intervals.shape[1] - intervals.shape[1]) > 0:
                    intervals = np.pad(
                        intervals, [(0, 0), (0, more), (0, 0)], constant_values=np.nan
                    )
                intervals[at, : scored.intervals.shape[1]] = scored.intervals
        return answers[None], [intervals]

    def _in_spatial_order(self, cells: Rows) -> Ints:
        """The indices that sort the cells by site, and then in Morton order.

        The order is taken on the sample's bounding box, not the tile's, so that ties between
        neighbours are broken alike in every tile.
        """
        framed = np.vstack([self.facts.corners, cells.coords])
        along = z_order(framed, np.arange(len(framed)) < 2)[2:]
        return np.lexsort((along, cells.site))

    def _halo(self, tile: Tile, cells: Rows, order: Ints) -> Observed | None:
        """The observed cells in and around the tile, except wild ones and those of the sample."""
        names = self.land.encoding.names
        outcome, *dose = (as_numbers(tile.table, name)[cells.row] for name in names.responses)
        units = order[np.isfinite(outcome + sum(dose))[order]]
        is_new = ~np.isin(tile.table.in_source(cells.row[units]), self.facts.rows)
        wild = outliers_in_order(
            cells.coords[units], cells.site[units], outcome[units], self.facts.outlier_gap
        )
        new = units[is_new & ~wild]
        if not len(new):
            return None
        received = dose[0][new] if dose else None
        place = cells.coords[new], cells.site[new]
        return Observed(new, *place, cells.features[new], received, outcome[new])

    def _asking(self, calibrated: Calibrated, cells: Rows, units: Ints) -> Calibrated:
        """A copy of `calibrated` whose queries are these cells, each at every dose."""
        dose, units = np.tile(self.doses, len(units)), units.repeat(len(self.doses))
        return replace(
            calibrated,
            queries=Queries(units, dose, dose),
            coords=cells.coords[units],
            site=cells.site[units],
            refusal=data_gates(self.facts.support, self.facts.sites, dose, cells.site[units]),
        )

    def _describe(
        self, field: dict[str, Floats], tile: Tile, cells: Rows, units: Ints, block: int
    ) -> None:
        """Fill in the fields that describe the queries: their place, dose and strata.

        A tile's cells lie in no substrate, so their row numbers in the source serve as their units.
        """
        field["unit"][:] = field["row"][:] = tile.table.in_source(cells.row[units])
        field["site"][:] = cells.site[units]
        field["x"][:], field["y"][:] = cells.coords[units].T
        field["dose"][:] = field["aimed_dose"][:] = np.resize(self.doses, len(units))
        field["band"][:] = block * BANDS // len(self.tile_of)
        field["cluster"][:] = block * PATCHES // len(self.tile_of)
        if support := self.facts.support:
            field["dose_bin"][:] = self.strata.dose_bins(field["dose"], support.space)
