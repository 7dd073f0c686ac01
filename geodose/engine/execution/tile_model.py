"""The fitted model in a form that answers any tile of large data, and the tasks of such a run.

`FittedModel` calibrates its method for the targets at hand. Tiles are many, so here each fit is
calibrated once, for the doses alone. That needs a method that sets `answers_tiles`.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.engine.execution.fitted import Answers, FittedModel, answer_queries
from geodose.engine.execution.scan import TiledData
from geodose.engine.execution.tasks import Answering, FitRequest, fit_sample, pickled_size
from geodose.io.columns import as_numbers
from geodose.io.encoding import Rows
from geodose.io.tiled.tiles import Tile
from geodose.methods.calibrated import Calibrated, calibrate_methods
from geodose.methods.protocol import Method
from geodose.metrics.fields import FIELDS
from geodose.metrics.strata import BANDS, PATCHES
from geodose.models.fit import Fit, Observed
from geodose.models.outliers import OutlierRule, outliers_in_order
from geodose.models.sample import Queries, data_gates
from geodose.models.support import DoseSupport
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
    outlier_gap: float  # the sample's threshold for outliers: see `OutlierRule`

    @classmethod
    def of(cls, whole: Fit, folds: Folds) -> "SampleFacts":
        """From the fit that holds out no fold."""
        sample = whole.sample
        observed = whole.observed
        coords = sample.substrate.coords
        return cls(
            folds=folds,
            rows=np.sort(sample.substrate.row),
            corners=np.array([coords.min(axis=0), coords.max(axis=0)]),
            support=sample.support,
            sites=sample.observed_sites,
            outlier_gap=OutlierRule(observed.coords, observed.site, observed.outcome).far,
        )


def calibrate_for_doses(
    fit: Fit, methods: Mapping[str, Method], doses: Sequence[float], patch_side: float | None
) -> Calibrated:
    """Calibrate the methods for any cells at these doses. With none, at the doses received."""
    asked = np.array(doses or [np.nan])
    if fit.sample.support:
        asked = fit.sample.support.snap_to_levels(asked)
    # One placeholder query for each dose. `TileModel.answer` puts a tile's cells in their place.
    queries = Queries(np.zeros(len(asked), int), asked, asked)
    sample = replace(
        fit.sample, queries=queries, asks_anywhere=True, patch_side=patch_side, as_received=False
    )
    return calibrate_methods(replace(fit, sample=sample), methods)


@dataclass(frozen=True, eq=False)
class TileFeatures:
    """A UnitReader of one tile's cells, which have no graph."""

    values: Floats

    def features(self, units: Ints, names: Sequence[str]) -> Floats:
        return self.values[units]

    def neighbours(self, units: Ints) -> Ints:
        raise TypeError("A method that sets answers_tiles cannot use the neighbour graph.")


@dataclass(frozen=True, eq=False)
class TileModel:
    """Every fit's calibrated method. The last is that of the fit to the whole sample."""

    calibrated: list[Calibrated]
    facts: SampleFacts

    @classmethod
    def of(cls, model: FittedModel, doses: Sequence[float]) -> "TileModel":
        fits = model.all_fits()
        calibrated = [
            calibrate_for_doses(fit, model.new_methods(), doses, model.patch_side) for fit in fits
        ]
        return cls(calibrated, SampleFacts.of(fits[-1], model.folds))

    @property
    def doses(self) -> Floats:
        """Those that it was calibrated for, after rounding to a trial's levels, or one NaN."""
        return self.calibrated[-1].queries.dose

    def uses_halo(self, data: TiledData) -> bool:
        """Whether tiles must be read with the observed cells around them."""
        (method,) = self.calibrated[-1].methods.values()
        return data.is_fitted and type(method).widened is not Method.widened

    def answer(
        self, data: TiledData, tile: Tile, cells: Rows, asked: Floats, part: slice = slice(None)
    ) -> tuple[Queries, Answers]:
        """Answer a `part` of the usable cells inside the tile, which are taken in spatial order.

        `asked` is the (row, dose) matrix of the tile's table. The queries' units index `cells`.
        """
        order = self._spatial_order(cells)
        halo = self._halo(data, tile, cells, order) if self.uses_halo(data) else None
        targets = order[tile.inside[cells.row[order]]][part]
        doses_per_row = asked.shape[1]
        dose = asked[cells.row[targets]].ravel()
        queries = Queries(targets.repeat(doses_per_row), dose, self._centres(dose))
        fit_number = self.facts.folds.answering(cells.coords[targets], cells.site[targets])

        def calibrate(number: int, some: Queries) -> Calibrated:
            calibrated = self.calibrated[number]
            ((label, method),) = calibrated.methods.items()
            if halo and (calibrated.has_dose or not method.needs_dose):
                method = method.widened(halo, cast(float, data.neighbour_radius))
            site = cells.site[some.unit]
            return replace(
                calibrated,
                methods={label: method},
                queries=some,
                coords=cells.coords[some.unit],
                site=site,
                refusal=data_gates(self.facts.support, self.facts.sites, some.dose, site),
            )

        answers = answer_queries(
            queries,
            fit_number.repeat(doses_per_row),
            calibrate,
            TileFeatures(cells.features),
            block_size=CELLS_AT_ONCE * doses_per_row,
        )
        return queries, answers

    def _centres(self, dose: Floats) -> Floats:
        """For each dose, the one among `doses` that its calibration weights aim at."""
        support = self.facts.support
        if support is None or np.isnan(self.doses).all():
            return np.full(len(dose), np.nan)
        if np.isin(dose, self.doses).all():
            return dose
        known = np.sort(self.doses)
        midpoints = (known[:-1] + known[1:]) / 2
        return known[np.searchsorted(midpoints, support.space.snapped(dose))]

    def _spatial_order(self, cells: Rows) -> Ints:
        """The indices that sort the cells by site, and then in Morton order.

        The order is taken on the sample's bounding box, not the tile's, so that ties between
        neighbours are broken alike in every tile.
        """
        framed = np.vstack([self.facts.corners, cells.coords])
        along = z_order(framed, np.arange(len(framed)) < 2)[2:]
        return np.lexsort((along, cells.site))

    def _halo(self, data: TiledData, tile: Tile, cells: Rows, order: Ints) -> Observed | None:
        """The observed cells in and around the tile, except outliers and those of the sample."""
        names = data.encoding.names
        outcome = as_numbers(tile.table, names.outcome)[cells.row]
        is_observed = np.isfinite(outcome)
        dose = None
        if names.treatment:
            dose = as_numbers(tile.table, names.treatment)[cells.row]
            is_observed &= np.isfinite(dose)
        units = order[is_observed[order]]
        in_sample = np.isin(tile.table.in_source(cells.row[units]), self.facts.rows)
        is_outlier = outliers_in_order(
            cells.coords[units], cells.site[units], outcome[units], self.facts.outlier_gap
        )
        new = units[~in_sample & ~is_outlier]
        if not len(new):
            return None
        return Observed(
            unit=new,
            coords=cells.coords[new],
            site=cells.site[new],
            features=cells.features[new],
            dose=None if dose is None else dose[new],
            outcome=outcome[new],
        )


@dataclass(frozen=True, eq=False)
class FoldFit:
    """The result of the task `fit_fold`."""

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
    calibrated = calibrate_for_doses(fit, methods, doses, patch_side)
    facts = None
    if is_last:
        facts = SampleFacts.of(fit, request.replication.folds(fit.sample.substrate))
    return FoldFit(calibrated, facts, time.perf_counter() - started)


class TileFits(Answering):
    """A TileModel that answers the blocks of a run. `tile_of` gives each block's tile."""

    def __init__(
        self, request: FitRequest, data: TiledData, tile_of: list[int], fits: list[FoldFit]
    ) -> None:
        self.workspace = request.workspace
        self.strata = request.strata
        self.seconds = sum(fit.seconds for fit in fits)
        self.data = data
        self.tile_of = tile_of
        self.model = TileModel([fit.calibrated for fit in fits], cast(SampleFacts, fits[-1].facts))

    def answer(self, rows: slice, block: int) -> tuple[Floats, list[Floats]]:
        tile = self.data.tiles.read(self.tile_of[block], halo=self.model.uses_halo(self.data))
        cells = self.data.cells(tile.table)
        doses = self.model.doses
        asked = np.broadcast_to(doses, (len(tile.table.frame), len(doses)))
        part = slice(rows.start // len(doses), rows.stop // len(doses))
        queries, answers = self.model.answer(self.data, tile, cells, asked, part)
        fields = self._query_fields(tile, cells, queries, block) | answers.fields
        stored = np.full((len(FIELDS), len(queries)), np.nan)
        for number, name in enumerate(FIELDS):
            stored[number] = fields.get(name, np.nan)
        return stored[None], [answers.intervals]

    def _query_fields(
        self, tile: Tile, cells: Rows, queries: Queries, block: int
    ) -> dict[str, Floats | Ints | int]:
        """The stored fields that describe the queries: their place, dose and strata.

        A tile's cells lie in no substrate, so their row numbers in the source serve as their units.
        """
        row = tile.table.in_source(cells.row[queries.unit])
        fields: dict[str, Floats | Ints | int] = {
            "unit": row,
            "row": row,
            "site": cells.site[queries.unit],
            "x": cells.coords[queries.unit, 0],
            "y": cells.coords[queries.unit, 1],
            "dose": queries.dose,
            "aimed_dose": queries.dose,
            "band": block * BANDS // len(self.tile_of),
            "cluster": block * PATCHES // len(self.tile_of),
        }
        if support := self.model.facts.support:
            fields["dose_bin"] = self.strata.dose_bins(queries.dose, support.space)
        return fields
