"""The workflows behind the estimator: scan the data, fit, and answer for any targets.

Each takes its targets as an `Input`. Those that fit in memory give a `TableSets`. Large ones give
a `TileSets`, which computes the same table for one tile at a time.
"""

from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

from geodose.api.inputs import Input, Key
from geodose.api.messages import Notes, explain_curve
from geodose.api.sets_table import Doses, Tabulator, check_set_count, wide_set_note
from geodose.api.tile_sets import ComputedAnswers, TableSets, TileSets, possible_legends
from geodose.arrays import Bools, Floats, Ints
from geodose.clusters.compute import Compute
from geodose.design import plugins
from geodose.design.config import Data, Experiment
from geodose.design.notes import notes_on
from geodose.design.substrates import observed_substrate
from geodose.effects.curve_table import Population, response_table
from geodose.effects.doses import dose_support, level_notes, observed_doses
from geodose.effects.model import EffectModel
from geodose.effects.policy import Choice
from geodose.effects.prescription import Prescriber, make_choice, returned, supported
from geodose.engine.execution import scan as scans
from geodose.engine.execution.fitted import FittedModel
from geodose.engine.execution.scan import EvenSample, Scan, TiledData
from geodose.engine.execution.session import Session
from geodose.errors import InputError
from geodose.io.columns import as_assignment_units
from geodose.io.encoding import Encoding, Rows, fitted_rows
from geodose.io.names import Names, column_name, find_assignment_unit, find_names, matches
from geodose.io.read.source import Origin
from geodose.io.table import Table
from geodose.io.tiled.tiles import LargeSource, row_counts
from geodose.io.units import Units
from geodose.methods.names import with_name
from geodose.methods.protocol import Method
from geodose.models.extrapolation import FittedRange, extrapolation_note
from geodose.models.sample import TrialDesign
from geodose.models.support import DoseSupport

if TYPE_CHECKING:
    from geodose.engine.execution.tile_model import TileModel

# Up to these sizes and with these methods, starting workers takes longer than the work.
MOST_CELLS_HERE = 5_000
MOST_SETS_HERE = 60_000
QUICK_METHODS = ("M1", "M2", "M7", "M8")
CENTRE_GRID = 1001  # doses across the range, enough to meet every step of `DoseSpace.snapped`


class Analysis:
    """One data set with its settings, and what has been scanned and fitted of it so far.

    Args:
        data: What is fitted on, with the outcome among its columns.
        experiment: From `cross_fitting`.
        regressor: The outcome model, or its name.
        label: The method's.
        method: Uncalibrated.
        design: What the user said of the trial. `prepare` adds its assignment units.
        unit_column: The column that names those units, if there is one.
    """

    # These are set by `prepare`.
    scan: Scan
    model: FittedModel
    tabulator: Tabulator
    support: DoseSupport | None  # of the observed doses, with all sites taken as one

    def __init__(
        self,
        data: Input,
        experiment: Experiment,
        regressor: Any,
        label: str,
        method: Method,
        design: TrialDesign,
        unit_column: str | None,
    ) -> None:
        self.data = data
        self.experiment = experiment
        self.settings = settings = cast(Data, experiment.data)
        self.regressor = regressor
        self.label = label
        self.method = method
        self.names: Names = find_names(
            data.table,
            settings.outcome,
            settings.treatment,
            settings.coords,
            settings.features,
            settings.site,
        )
        self.design = design
        self.unit_column: str | None = None
        if unit_column is not None:
            self.unit_column = find_assignment_unit(data.table, unit_column, self.names)
        if data.tiled_shape and (design.headland or design.spillover):
            flag = "--headland" if design.headland else "--spillover"
            raise InputError(
                f"{flag} needs every cell, but {data.table.name} has {data.row_count:,} and is "
                "fitted on a sample. Leave it out, or analyse one field at a time."
            )
        self.zones: tuple[str, ...] = ()  # columns whose every label the sample must hold
        self.is_prepared = False

    @property
    def units(self) -> Units:
        return self.scan.units

    @property
    def observed_doses(self) -> Floats:
        return observed_doses(self.units)

    def prepare(self, session: Session, with_even_sample: bool = False) -> None:
        """Scan the data, unless that is done, and set up the model. Nothing is fitted yet.

        `with_even_sample` draws cells evenly from all of large data in the same pass, for averages.
        """
        if self.is_prepared:
            return
        self.scan = self._scanned(session, with_even_sample)
        units = self.units
        for note in notes_on(units, [self.method]):
            session.say(note)
        self.model = FittedModel(
            self.experiment,
            observed_substrate(units, self.settings, ()),
            self._learner(),
            self.label,
            self.method,
            self.scan.tiled.patch_side if self.scan.tiled else None,
        )
        self.design = replace(self.design, assignment_unit=self._assignment_units())
        doses = self.observed_doses
        self.support = dose_support(doses, self.experiment.bandwidth) if len(doses) else None
        levels = self.support.space.atoms if self.support else ()
        self.tabulator = Tabulator(Encoding.of(units), levels, self._fitted_range())
        self.is_prepared = True

    def _scanned(self, session: Session, with_even_sample: bool) -> Scan:
        if not self.data.tiled_shape:
            return scans.read_whole(self.experiment, self.data.table)
        return scans.scan_large(
            self.source_of(self.data), self.experiment, session, with_even_sample
        )

    def _assignment_units(self) -> Ints | None:
        """(unit,): the assignment unit of each unit of the model's substrate, or -1."""
        if self.unit_column is None:
            return None
        table = self.units.table
        of_row = as_assignment_units(table, self.unit_column, self.names.site)
        source_rows = pd.Index(table.in_source(np.arange(len(of_row))))
        return of_row[source_rows.get_indexer(pd.Index(self.model.substrate.row))]

    def _learner(self) -> Any:
        regressor = self.regressor
        if isinstance(regressor, str):
            return plugins.make_learner(self.experiment, regressor)
        is_regressor = hasattr(regressor, "fit") and hasattr(regressor, "predict")
        if isinstance(regressor, type) or not is_regressor:
            raise InputError(
                f"The estimator must be a regressor such as Ridge(), not {regressor!r}."
            )
        if isinstance(regressor, Pipeline):  # its steps may choose columns by name
            names = [*self.units.features, *filter(None, [self.units.treatment])]
            as_frame = FunctionTransformer(pd.DataFrame, kw_args={"columns": names})
            return make_pipeline(as_frame, regressor)
        return regressor

    def _fitted_range(self) -> FittedRange:
        units = self.units
        cells = units.substrate
        observed = np.flatnonzero(cells.columns[self.names.responses].notna().all(axis=1))
        return FittedRange(
            cells.coords[observed],
            cells.site[observed],
            cells.features(observed, units.features),
            units.features,
            checked=set(units.covariates) - set(self.names.coords),
            observed_count=self.scan.counts.observed if self.scan.counts else len(observed),
        )

    # Targets

    def is_tiled(self, targets: Input) -> bool:
        """Large data are read whole after all if nearly all their rows share a few places."""
        return bool(self.scan.tiled) if targets.is_fitted else bool(targets.tiled_shape)

    def source_of(self, targets: Input, columns: tuple[str, ...] = ()) -> LargeSource:
        """Describes large data. Other data than the fitted are read with these `columns` too."""
        origin = cast(Origin, targets.origin)
        if targets.is_fitted:
            labels = [self.unit_column] if self.unit_column else []
            return scans.open_large(self.experiment, origin, self.zones, labels)
        return scans.open_targets(origin, targets.options, self.tabulator.encoding, columns)

    def tiled_targets(
        self, targets: Input, session: Session, columns: tuple[str, ...] = ()
    ) -> TiledData:
        if targets.is_fitted:
            tiled = cast(TiledData, self.scan.tiled)
            return scans.retiled(tiled, cast(Origin, targets.origin), columns, session)
        return scans.tiles_of_targets(self.source_of(targets, columns), self.tabulator.encoding)

    def table_and_rows(self, targets: Input, keep_unknown: bool = False) -> tuple[Table, Rows]:
        """Targets that are in memory, and their usable rows as cells."""
        if targets.is_fitted:
            return self.units.table, fitted_rows(self.units)
        return targets.table, self.tabulator.encoding.rows(targets.table, keep_unknown)

    def _even_sample(
        self, targets: Input, session: Session, columns: tuple[str, ...] = ()
    ) -> EvenSample:
        if targets.is_fitted and self.scan.even_sample:
            return self.scan.even_sample
        tiles = self.tiled_targets(targets, session, columns).tiles
        return scans.draw_even_sample(tiles, self.experiment.seed, session)

    # Sets

    def sets(
        self, targets: Input, doses: Doses, session: Session, may_run: bool = False
    ) -> TableSets | TileSets:
        """The sets of these targets. With `may_run`, workers may compute them as a stored run."""
        self.prepare(session)
        self._announce(targets, doses, session)
        if may_run and self._is_worth_a_run(targets, doses, session):
            from geodose.api.stored_sets import sets_of_run  # loads Dask

            scan = self.scan
            if scan.tiled:
                scan = replace(scan, tiled=self.tiled_targets(targets, session))
            return sets_of_run(self.experiment, scan, self.tabulator, self.support, doses, session)
        if self.is_tiled(targets):
            return self._tile_sets(targets, doses, session)
        table, rows = self.table_and_rows(targets)
        check_set_count(len(table.frame), doses.per_row)
        asked = doses.matrix(table if targets.tiled_shape else targets.table)
        rows = doses.usable(rows, asked)
        answers = self.model.answer(rows, asked, doses.aimed)
        return TableSets(self.tabulator(answers, asked, rows), table, rows)

    def _is_worth_a_run(self, targets: Input, doses: Doses, session: Session) -> bool:
        """Whether the workers of the user's session should compute these sets as a stored run.

        They build the model from the experiment alone, so it must name the data and the models.
        """
        is_named = isinstance(self.regressor, str) and self.label in self.experiment.methods
        is_whole_file = isinstance(targets.origin, Path) and not targets.has_added_column
        can_run = is_named and targets.is_fitted and is_whole_file
        if session.kept and not can_run:
            raise InputError(
                "--run-dir keeps only the sets of the very file that was fitted on, where the "
                "outcome, the method and the learner are given by name. Leave it out here."
            )
        if session.kept or not can_run:
            return can_run
        return not session.holds_run and not self._is_quicker_here(doses, session)

    def _is_quicker_here(self, doses: Doses, session: Session) -> bool:
        """Only where the user has said nothing of where to run."""
        cells = self.scan.usable_cells
        is_small = cells <= MOST_CELLS_HERE and cells * doses.per_row <= MOST_SETS_HERE
        is_quick = self.label in QUICK_METHODS and self.regressor == "xgb"
        is_plain_table = not self.scan.tiled and self.units.table.substrate is None
        return is_small and is_quick and is_plain_table and session.compute == Compute()

    def _announce(self, targets: Input, doses: Doses, session: Session) -> None:
        if self.support and doses.aimed:
            asked = doses.listed or doses.matrix(targets.table)
            for note in level_notes(asked, self.support):
                Notes(session.verbose).warn(note)
        learner = (
            self.regressor if isinstance(self.regressor, str) else type(self.regressor).__name__
        )
        cells = self.scan.usable_cells if targets.is_fitted else targets.row_count
        session.say(
            f"{targets.table.name}: {cells * doses.per_row:,} sets by {with_name(self.label)} "
            f"with {learner}"
        )

    def explain(self, counts: pd.DataFrame, rows_a_cell: int, session: Session) -> None:
        """Say what the user should know of sets with these counts, which are from `count_sets`."""
        has_open_ends = bool(counts["unbounded"].any())
        if note := wide_set_note(self.label, self.method, self.experiment.alpha, has_open_ends):
            Notes(session.verbose).warn(note)
        outcome = self.units.outcome
        never_negative = np.nanmin(self.units.substrate.column(outcome)) >= 0
        if never_negative and not self.settings.domain and counts["negative"].any():
            session.say(
                f"No {outcome!r} is negative, but {counts['negative'].sum():,} lower bounds are. "
                "If it cannot be, add --domain 0 inf."
            )
        cells = counts.groupby("extrapolation")["rows"].sum() // rows_a_cell
        if note := extrapolation_note(cells.to_dict(), int(cells.sum())):
            session.say(note)

    def _tile_sets(self, targets: Input, doses: Doses, session: Session) -> TileSets:
        columns = (doses.column,) if doses.column else ()
        tiled = self.tiled_targets(targets, session, columns)
        counts = self.scan.counts if targets.is_fitted else None
        if self.scan.tiled and not counts:
            session.say(
                f"{targets.table.name} is not the data that were fitted on, so only the cells of "
                "the fitted sample serve as its neighbours."
            )
        return TileSets(
            tiled=tiled,
            rows_by_tile=counts.rows if counts else row_counts(tiled.tiles),
            doses=doses,
            answers=ComputedAnswers(self._tile_model(doses), tiled, doses),
            tabulator=self.tabulator,
            legends=possible_legends(self.tabulator, tiled, counts.sites if counts else None),
        )

    def _tile_model(self, doses: Doses) -> "TileModel":
        from geodose.engine.execution.tile_model import TileModel  # loads Zarr

        centres = list(doses.listed)
        if self.support and doses.column and doses.aimed:
            space = self.support.space
            steps = space.snapped(np.linspace(space.low, space.high, CENTRE_GRID))
            centres = np.union1d(steps, space.atoms).tolist()
        return TileModel.of(self.model, centres)

    # Effects

    @property
    def effects(self) -> EffectModel:
        """The model of average effects, from the fit to all cells. Call `prepare` first."""
        return EffectModel.of(self.model.whole, self.design)

    def response(
        self,
        targets: Input,
        doses: tuple[float, ...] | None,
        reference: float | None,
        by: Key | None,
        session: Session,
    ) -> pd.DataFrame:
        """The table of the mean outcome of the targets at each dose, and of the dose's effect.

        The docstring of `geodose.effects` lists the steps from here to the formula.
        """
        zone = None if by is None else column_name(targets.table, by)
        self.prepare(session, with_even_sample=targets.is_fitted)
        population, fitted = self._populations(targets, zone, session)
        for note in level_notes([*(doses or ()), reference], self.effects.trial.support):
            Notes(session.verbose).warn(note)
        is_extrapolated = self._flag_extrapolated(targets, population, session)
        curve = response_table(
            self.model.whole, self.effects, population, doses, reference, is_extrapolated, fitted
        )
        curve.attrs |= {"outcome": self.names.outcome, "treatment": self.names.treatment}
        explain_curve(curve.attrs, session.verbose)
        return curve

    def for_zones(self, targets: Input, by: Key | None) -> "Analysis":
        """The analysis to give `response` these zones. A sample must hold every one of them."""
        if by is None or not self.data.tiled_shape:
            return self
        zone = column_name(targets.table, by)
        if not matches(zone, self.data.table.frame.columns):
            return self
        fresh = copy(self)
        fresh.zones = (zone,)
        fresh.is_prepared = False
        return fresh

    def _populations(
        self, targets: Input, zone: str | None, session: Session
    ) -> tuple[Population, Population | None]:
        """The cells to average over, and perhaps the fitted rows.

        A curve for each zone needs the zone of each fitted cell. It comes from the targets where
        they are mostly the fitted cells, and otherwise from the fitted rows.
        """
        encoding = self.tabulator.encoding
        is_tiled = self.is_tiled(targets)
        if is_tiled:
            table = self._even_sample(targets, session, (zone,) if zone else ()).table
            session.say(f"Means are over {len(table.frame):,} cells, drawn evenly from all.")
        else:
            table = self.units.table if targets.is_fitted else targets.table
        with_outcomes = is_tiled and targets.is_fitted
        population = Population.of(table, encoding, zone, with_outcomes)
        if zone is None or not matches(zone, self.units.table.frame.columns):
            return population, None
        folds = self.model.folds
        rows = population.rows
        is_new_place = folds.answering(rows.coords, rows.site) == folds.count
        if self.scan.tiled or is_new_place.mean() > 0.5:
            return population, Population.of(self.units.table, encoding, zone)
        return population, None

    def _flag_extrapolated(self, targets: Input, population: Population, session: Session) -> Bools:
        """Which usable cells of the population are unlike the fitted ones. A note counts them."""
        rows = population.rows
        fitted_range = self.tabulator.fitted_range
        observed = np.isfinite(population.outcome[rows.row]) if targets.is_fitted else None
        flag = fitted_range.flags(rows.coords, rows.site, rows.features, observed)
        by_label = dict(zip(fitted_range.labels, np.bincount(flag).tolist(), strict=False))
        if note := extrapolation_note(by_label, len(flag)):
            session.say(note)
        return flag > 0

    # Prescriptions

    def choice(
        self,
        doses: tuple[float, ...] | None,
        price: float,
        cost: float,
        reference: float | None,
        session: Session,
    ) -> Choice:
        support = cast(DoseSupport, self.support)
        choice, notes = make_choice(self.effects.trial, support, doses, price, cost, reference)
        for note in self.effects.notes:
            session.say(note)
        notes += [f"Warning: {caution.explanation}" for caution in self.effects.cautions]
        for note in notes:
            Notes(session.verbose).warn(note)
        return choice

    def prescription(
        self, targets: Input, choice: Choice, session: Session, may_run: bool = False
    ) -> tuple[TableSets | TileSets, Prescriber, int]:
        """Each target's best dose and its set there, and the rule that chose them.

        Last comes the number of cells that get a dose. For large data it is an estimate.
        """
        sets = self.sets(targets, Doses(choice.doses), session, may_run)
        fit = self.model.whole
        if isinstance(sets, TableSets):
            allowed = returned(sets.sets, choice)[sets.rows.row]
            prescriber = Prescriber.fitted(self.effects, sets.rows, allowed, choice, fit.alpha)
            chosen = replace(sets, sets=prescriber(sets.sets, sets.rows))
            return chosen, prescriber, int(chosen.sets["dose"].count())
        sample = self._even_sample(targets, session)
        rows = self.tabulator.encoding.rows(sample.table, keep_unknown=True)
        allowed = supported(fit, rows, choice)
        prescriber = Prescriber.fitted(self.effects, rows, allowed, choice, fit.alpha)
        dosed = round(allowed.any(axis=1).mean() * sample.usable_cells)
        legends = sets.legends | {"warning": sorted({"", prescriber.warning})}
        return replace(sets, prescriber=prescriber, legends=legends), prescriber, dosed
