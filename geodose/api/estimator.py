"""The scikit-learn estimator, which `predict`, `response` and `prescribe` also use.

It checks the arguments and shapes the results. The work is in `Analysis`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from pydantic import ValidationError
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from geodose.api import inputs, output, results
from geodose.api.analysis import Analysis
from geodose.api.inputs import Input, Key
from geodose.api.messages import Notes, names_arguments
from geodose.api.sessions import Where, session_for
from geodose.api.sets_table import Doses, count_sets, summarise
from geodose.api.small_trial import SmallTrial
from geodose.api.tile_sets import TileSets
from geodose.arrays import Floats
from geodose.design import plugins
from geodose.design.config import Experiment
from geodose.design.plugins import METHODS
from geodose.design.replication import FEWEST_UNITS
from geodose.effects.doses import finite_number
from geodose.effects.prescription import checked_prices, findings
from geodose.engine.execution.fitted import cross_fitting
from geodose.engine.execution.session import Session
from geodose.errors import InputError, TooFewUnits, explain
from geodose.io import limits
from geodose.io.coordinates import read_coordinates
from geodose.io.names import column_name, lacks_coordinates, matches
from geodose.io.read.source import shape_of
from geodose.io.table import ReadOptions, Table
from geodose.io.write.sets import check_output
from geodose.methods.names import as_label
from geodose.methods.protocol import Method
from geodose.models.outcome import fit_outcome
from geodose.models.sample import TrialDesign
from geodose.spatial.substrate import Cells

if TYPE_CHECKING:
    import xarray as xr

RESPONSE_WORKS = "`response` can still estimate the dose's effect, by analysis of variance."


class ConformalDoseRegressor(RegressorMixin, BaseEstimator):
    """Prediction sets for what each cell would give at a dose, around any regressor.

    Call `fit` on the observed cells. Then `predict_sets` answers for each cell, `response` gives
    the average effect of the dose, and `prescribe` chooses a dose for each cell. `write_sets` and
    `write_prescription` write their tables to a file. All take the fitted cells or others.

    Data are a path, a DataFrame, a GeoDataFrame, an xarray Dataset or a 2-D array. A file or a
    chunked Dataset may be of any size. Columns are given by name or by position.

    A row at the place of a fitted outcome is answered by a fit that never saw that outcome. All
    answers assume no unmeasured confounding.

    Args:
        estimator: The outcome model: a scikit-learn regressor or Pipeline, or "xgb", "rf",
            "hist-forest" or "module:name".
        treatment: The column of doses, if there is one.
        coords: The two coordinate columns. By default they are the geometry, the grid, or a pair
            with names such as x and y. Without any, only `response` can be used.
        features: Columns that were known before the dose was given. By default, every column but
            the outcome, the treatment, the coordinates, the site and the assignment unit.
        site: The column that names each row's field or region.
        assignment_unit: The column that names each row's plot, strip or region: the area that was
            given one dose. Labels count within each site, and a row with none, or with -1, is in no
            unit. New data do not need the column. This and the next three affect effects and
            prescriptions, and not the sets.
        randomised: Whether the doses were assigned at random.
        headland: The width of the field's edge to leave out of estimates of effects. It is in the
            unit of the coordinates, or in metres if those are degrees.
        spillover: The radius within which a dose may affect other cells, in the same unit.
        method: A name or label from `geodose list`, or an instance of `geodose.Method`.
        alpha: The share of outcomes that sets may miss.
        domain: The lowest and highest possible outcome, such as `(0, float("inf"))`.
        random_state: A whole number, from which the folds and every other random choice follow.
        keep_gaps: Keep rows that lack a feature. A gap gets the feature's median, and an indicator.
        keep_strays: Also fit on rows that lie far from all the others, as stray GPS fixes do.
        read: How to read the data, with the keys `encoding`, `decimal`, `layer`, `crs`, `nodata`
            and `header`.
        client: A Dask client, whose workers then read and write large data, or a session from
            `geodose.open_session`. In a session, `fit` only checks its arguments, and the work is
            done when it is first needed. By default all work is done in this process.

    Attributes:
        feature_names_in_: The names of X's columns, after `fit`.
        n_features_in_: Their number.

    Examples:
        >>> trial = geodose.example_trial()
        >>> model = geodose.ConformalDoseRegressor(
        ...     treatment="nitrogen", features=["organic_matter", "elevation"]
        ... ).fit(trial, "yield")
        >>> sets = model.predict_sets(trial, doses=[80, 300])
        >>> sets.groupby("dose")["lower"].count().to_dict()  # no plot got anything like 300
        {80.0: 1200, 300.0: 0}
        >>> curve = model.response(trial)
        >>> bool(curve["effect_lower"].iloc[-1] > 0)  # nitrogen clearly helped
        True
        >>> plan = model.prescribe(trial, price=200, cost=1.5)
        >>> len(plan)
        1200
    """

    def __init__(
        self,
        estimator: Any = "xgb",
        *,
        treatment: Key | None = None,
        coords: Sequence[Key] | None = None,
        features: Sequence[Key] | None = None,
        site: Key | None = None,
        assignment_unit: Key | None = None,
        randomised: bool = False,
        headland: float = 0.0,
        spillover: float = 0.0,
        method: str | Method = "M8",
        alpha: float = 0.1,
        domain: tuple[float, float] | None = None,
        random_state: int = 0,
        keep_gaps: bool = False,
        keep_strays: bool = False,
        read: Mapping[str, Any] | None = None,
        client: Where = None,
    ) -> None:
        self.estimator = estimator
        self.treatment = treatment
        self.coords = coords
        self.features = features
        self.site = site
        self.assignment_unit = assignment_unit
        self.randomised = randomised
        self.headland = headland
        self.spillover = spillover
        self.method = method
        self.alpha = alpha
        self.domain = domain
        self.random_state = random_state
        self.keep_gaps = keep_gaps
        self.keep_strays = keep_strays
        self.read = read
        self.client = client

    @names_arguments
    def fit(self, X: Any, y: Any) -> Self:
        """Read the data and fit the outcome model. Large data are fitted on a sample.

        Args:
            X: The cells, with a row or pixel for each.
            y: The outcomes, or the name of their column in X. A row without one is not fitted on.

        Returns:
            This estimator.
        """
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        label, method = self._labelled_method()
        design = self._design()
        given = self._open(X, label, method)
        may_lack_coordinates = self.treatment is not None and self.coords is None
        _check_shape(given, may_lack_coordinates)
        data, outcome = inputs.with_outcome(given, y)
        data = replace(data, is_fitted=True)
        roles = self._columns_with_roles(given.table, outcome)
        has_coordinates = not (may_lack_coordinates and lacks_coordinates(given.table, roles))
        experiment = self._experiment(given, outcome, label, method, has_coordinates)
        unit_column = inputs.as_name(given.table, self.assignment_unit)
        trial = SmallTrial.of(data, experiment, design, unit_column, has_coordinates)
        points_only = None
        if has_coordinates:
            analysis = Analysis(
                data, experiment, self.estimator, label, method, design, unit_column
            )
            # In a session, `Analysis.prepare` and `FittedModel.fit` run when they are first needed.
            if not isinstance(self.client, Session):
                points_only = self._fit_now(analysis)
            self._analysis = analysis
        elif hasattr(self, "_analysis"):  # of an earlier fit
            del self._analysis
        self._trial = trial
        self._points_only = points_only
        self._identity = inputs.identity_of(X) if inputs.is_path(X) or data.tiled_shape else None
        self.n_features_in_ = given.table.frame.shape[1]
        self.feature_names_in_ = given.table.frame.columns.to_numpy(object)
        return self

    @names_arguments
    def predict(self, X: Any, dose: Any = None) -> "Floats | xr.DataArray":
        """Point predictions.

        Args:
            X: The cells, with the columns that `fit` had.
            dose: As for `predict_sets`, whose refusals then give NaN. Without it, each complete row
                gets a number at the dose that it received, as scikit-learn's scorers need. Data
                too large for memory get NaN for a refusal even then.

        Returns:
            A number for each row, or a DataArray if X is a grid or a Dataset.
        """
        shape = inputs.large_shape(X)
        if dose is not None or (shape and math.prod(shape) > limits.MAX_UNITS):
            prediction = self.predict_sets(X, dose)["prediction"]
            return prediction.to_numpy() if isinstance(prediction, pd.Series) else prediction
        targets = self._whole(X)
        points = self._points(targets)
        if not targets.is_cube:
            return points
        from geodose.io.write.cubes import to_cube  # loads xarray

        frame = pd.DataFrame({"row": range(len(points)), "dose": np.nan, "prediction": points})
        place = read_coordinates(targets.table, self._analysis.names.coords)
        return to_cube(frame, targets.table, place)["prediction"]

    @names_arguments
    def predict_sets(
        self, X: Any, dose: Any = None, *, doses: Sequence[float] | None = None
    ) -> "pd.DataFrame | xr.Dataset":
        """A prediction set, or the reason for none, for each row and dose.

        With neither `dose` nor `doses`, each row is taken at the dose in X's treatment column.
        M3 to M6 and GS use the neighbour graph, which the new rows of one call join together.

        Args:
            X: The cells, with the columns that `fit` had. They may be new ones.
            dose: One dose for all rows, one for each row, or the name of a column of them.
            doses: Several doses, each for all rows.

        Returns:
            A DataFrame with a row for each row of X and dose, or a Dataset if X is one or is a
                raster file. The Dataset is lazy if X is chunked or large. The columns are `row`,
                the coordinates, `dose`, `prediction`, `lower`, `upper`, `refusal` (empty where
                there is a set), `width`, `local_positivity` (how usual the dose is at such a
                cell), `components`, `intervals` for a set of several pieces, and `extrapolation`
                (empty unless the cell is unlike the fitted ones).
        """
        analysis = self._for_sets()
        targets, asked = inputs.asked_doses(self._targets(X), analysis.names.treatment, dose, doses)
        if self._can_be_lazy(X, targets, asked):
            targets = Input.by_tiles(X, targets.options, cast(tuple[int, ...], shape_of(X)))
        with self._session() as session:
            sets = analysis.sets(targets, asked, session)
            if isinstance(sets, TileSets) and sets.tiled.tiles.source.on_grid:
                return results.as_lazy_cube(sets, dose_as_variable=doses is None)
            whole = results.in_memory(sets, session)
            analysis.explain(count_sets(whole.sets), asked.per_row, session)
        if not targets.is_cube:
            return results.as_frame(whole, targets)
        cube = results.as_cube(whole, dose_as_variable=doses is None)
        return cube.chunk() if inputs.is_chunked(X) else cube

    @names_arguments
    def response(
        self,
        X: Any,
        doses: Sequence[float] | None = None,
        reference: float | None = None,
        by: Key | None = None,
        *,
        out: str | Path | None = None,
        plots: str | Path | None = None,
    ) -> pd.DataFrame:
        """The mean outcome of X's cells at each dose, and the effect of the dose.

        It uses M8's regression, whatever `method` and `estimator` are. Data with under 60 rows, or
        without coordinates, get an analysis of variance instead. X must then be the fitted data.

        Args:
            X: The cells to average over: the fitted ones, or others.
            doses: By default a trial's levels, or round numbers that the data support.
            reference: The dose that effects are measured from; by default the lowest supported.
            by: A column of X that names each row's zone, to get a curve for each zone.
            out: A .csv or .parquet to write the table to.
            plots: A folder to draw `curve.png` and `scales.png` in.

        Returns:
            A row for each dose and zone, with `mean`, `effect`, its confidence interval
                `effect_lower` to `effect_upper`, a band for the whole curve `band_lower` to
                `band_upper`, `refusal`, `confounder_strength`, `interpolated`, `cells`, how many
                of those are `extrapolated`, and `warning`, which is empty if all checks pass. With
                `spillover`, the effect is the total, and `direct` and `indirect` follow, each with
                its interval. `attrs` hold the `notes` on the design, and the `explanations` of any
                warning.
        """
        self._require_treatment("A response curve")
        trial = self._trial
        listed = None if doses is None else inputs.listed_doses(doses)
        targets = self._targets(X)
        destination = output.CurveDestination.of(out, plots)
        destination.check([trial.data.table.path, targets.table.path])
        with session_for(self.client) as session:
            analysis = self._spatial_analysis(targets, by, session)
            if analysis:
                curve = analysis.response(targets, listed, reference, by, session)
                observed = analysis.observed_doses
            else:
                trial.check_question(targets, has_zones=by is not None)
                curve, observed = trial.response(listed, reference)
        destination.write(curve, observed)
        return results.ResponseTable.of(curve)

    @names_arguments
    def prescribe(
        self,
        X: Any,
        doses: Sequence[float] | None = None,
        price: float = 1.0,
        cost: float = 0.0,
        reference: float | None = None,
    ) -> "pd.DataFrame | xr.Dataset":
        """For each row, the dose with the highest price x outcome - cost x dose.

        Args:
            X: The cells to prescribe for: the fitted ones, or others.
            doses: Those to choose from; by default as for `response`.
            price: What one unit of the outcome is worth.
            cost: What one unit of the dose costs.
            reference: The dose that gains are measured from; by default the lowest supported.

        Returns:
            A row for each row of X, with the chosen `dose`, its expected `gain`, the columns of
                `predict_sets` at that dose, and the `warning` of `response`. Its `attrs` hold
                `total_gain`, `total_gain_lower`, `total_gain_upper`, the best `flat_dose` and the
                `warning` again. A grid too large for memory gives a lazy Dataset instead.
        """
        prices = checked_prices(price, cost)
        analysis = self._for_effects("A prescription")
        listed = None if doses is None else inputs.listed_doses(doses)
        targets = self._targets(X)
        with self._session() as session:
            analysis.prepare(session, with_even_sample=targets.is_fitted)
            choice = analysis.choice(listed, *prices, reference, session)
            plan, prescriber, dosed = analysis.prescription(targets, choice, session)
            result: pd.DataFrame | xr.Dataset
            if isinstance(plan, TileSets) and plan.needs_lazy_cube:
                result = results.as_lazy_cube(plan, dose_as_variable=True)
            else:
                whole = results.in_memory(plan, session)
                analysis.explain(count_sets(whole.sets), 1, session)
                result = results.as_frame(whole, targets)
                dosed = int(result["dose"].count())
            totals = prescriber.totals(dosed, self.alpha)
            for finding in findings(totals):
                session.say(finding)
        result.attrs |= totals
        return result

    @names_arguments
    def write_sets(
        self,
        X: Any,
        path: str | Path,
        doses: Sequence[float] | None = None,
        *,
        plots: str | Path | None = None,
    ) -> pd.DataFrame:
        """Write the sets of `predict_sets` to a file, as `geodose predict` does. X may be any size.

        Args:
            X: The cells: the fitted ones, or others.
            path: A .csv, .parquet, .gpkg, .tif, .nc, .zarr or .zip (a shapefile). It appears whole
                or not at all, with X's own coordinates and geometry.
            doses: The doses to answer at, if there is a treatment.
            plots: A folder for maps and other plots.

        Returns:
            A summary, with a row for each dose and reason for refusal: the number of `rows`, how
                many are `unbounded` or `extrapolated`, the `mean_prediction` and the `mean_width`.
                `attrs["claim"]` says what is known of the method's coverage.
        """
        analysis = self._for_sets()
        if analysis.names.treatment and doses is None:
            raise InputError("Say which doses to write the sets for, as in doses=[10].")
        targets, asked = inputs.asked_doses(self._targets(X), analysis.names.treatment, None, doses)
        destination = output.Destination.of(path, plots)
        with self._session(destination.path.parent) as session:
            self._check_destination(destination, targets, asked.per_row, session)
            sets = analysis.sets(targets, asked, session, may_run=session is self.client)
            written = output.write(sets, destination.path, session, with_overview=bool(plots))
            analysis.explain(written.counts, asked.per_row, session)
        destination.plot_sets(written.overview, analysis.observed_doses)
        summary = summarise(written.counts, with_gain=False)
        summary.attrs = {"claim": analysis.method.claim}
        return summary

    @names_arguments
    def write_prescription(
        self,
        X: Any,
        path: str | Path,
        doses: Sequence[float] | None = None,
        price: float = 1.0,
        cost: float = 0.0,
        reference: float | None = None,
        *,
        plots: str | Path | None = None,
    ) -> pd.DataFrame:
        """Write the table of `prescribe` to a file, as `geodose prescribe` does. X may be any size.

        Args:
            X: The cells to prescribe for: the fitted ones, or others.
            path: As for `write_sets`.
            doses: Those to choose from; by default as for `response`.
            price: What one unit of the outcome is worth.
            cost: What one unit of the dose costs.
            reference: The dose that gains are measured from; by default the lowest supported.
            plots: A folder for maps of the dose and the gain.

        Returns:
            The summary of `write_sets`, by chosen dose and with the `mean_gain`. Its `attrs` are
                those of `prescribe`.
        """
        prices = checked_prices(price, cost)
        analysis = self._for_effects("A prescription")
        listed = None if doses is None else inputs.listed_doses(doses)
        targets = self._targets(X)
        destination = output.Destination.of(path, plots)
        with self._session(destination.path.parent) as session:
            self._check_destination(destination, targets, 1, session)
            analysis.prepare(session, with_even_sample=targets.is_fitted)
            choice = analysis.choice(listed, *prices, reference, session)
            may_run = session is self.client
            plan, prescriber, _ = analysis.prescription(targets, choice, session, may_run)
            written = output.write(plan, destination.path, session, with_overview=bool(plots))
            analysis.explain(written.counts, 1, session)
        destination.plot_prescription(written.overview)
        summary = summarise(written.counts, with_gain=True)
        dosed = int(summary["rows"][summary["refusal"] == ""].sum())
        summary.attrs = {**prescriber.totals(dosed, self.alpha)}
        return summary

    @names_arguments
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """How well the point predictions match the outcomes, at the doses received.

        Args:
            X: The cells. They must fit in memory.
            y: Their outcomes, or the name of that column.
            sample_weight: A weight for each row.

        Returns:
            R², over the rows that are complete and have an outcome and a weight.
        """
        targets = self._whole(X)
        prediction = self._points(targets)
        outcome = targets.per_row(y, "outcome")
        weight: Floats = np.ones(len(outcome))
        if sample_weight is not None:
            weight = targets.per_row(sample_weight, "sample_weight")
        kept = np.isfinite(outcome) & np.isfinite(prediction) & np.isfinite(weight)
        return float(r2_score(outcome[kept], prediction[kept], sample_weight=weight[kept]))

    # What scikit-learn, pickle and notebooks call

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True  # an incomplete row is refused, and the others answered
        tags.input_tags.string = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """A clone shares the client, which cannot be copied."""
        cloned = BaseEstimator.__sklearn_clone__(copy(self))  # the copy has no client
        return cast(Self, cloned.set_params(client=self.client))

    def __getstate__(self) -> dict[str, Any]:
        return cast(dict[str, Any], super().__getstate__()) | {"client": None}

    def _repr_html_inner(self) -> str:
        diagram = super()._repr_html_inner()
        return results.fit_summary(getattr(self, "_analysis", None)) + diagram

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        if "text/html" in bundle:
            bundle["text/html"] = self._repr_html_inner()
        return cast(dict[str, str], bundle)

    # From the parameters to an Analysis

    def _labelled_method(self) -> tuple[str, Method]:
        if isinstance(self.method, Method):
            return type(self.method).__name__, self.method
        return as_label(str(self.method)), plugins.make_method(str(self.method), {}, Path.cwd())

    def _design(self) -> TrialDesign:
        """The design, without its assignment units, which come from the data."""
        if not isinstance(self.assignment_unit, str | Integral | None):
            raise InputError(
                "--assignment-unit is the name or position of one column, not a "
                f"{type(self.assignment_unit).__name__}. Put each row's plot in a column of X."
            )
        if not isinstance(self.randomised, bool | np.bool_):
            raise InputError(f"`randomised` must be True or False, not {self.randomised!r}.")
        return TrialDesign(
            randomised=bool(self.randomised),
            headland=_distance(self.headland, "--headland"),
            spillover=_distance(self.spillover, "--spillover"),
        )

    def _read_options(self) -> ReadOptions:
        try:
            return ReadOptions.model_validate(
                {"keep_strays": self.keep_strays, **(self.read or {})}
            )
        except ValidationError as error:
            raise explain(error, "read", ReadOptions.model_fields) from None

    def _open(self, X: Any, label: str, method: Method) -> Input:
        """X by tiles, if it is large and the method can answer so, and otherwise whole."""
        options = self._read_options()
        shape = inputs.large_shape(X)
        if isinstance(self.client, Session) and self.client.resumes_unsampled_run:
            shape = None
        if shape and method.answers_tiles:
            return Input.by_tiles(X, options, shape)
        if shape and math.prod(shape) > limits.MAX_UNITS:
            able = ", ".join(name for name, kind in METHODS.items() if kind.answers_tiles)
            raise InputError(
                f"{label} needs all {math.prod(shape):,} cells at once, and the limit for that is "
                f"{limits.MAX_UNITS:,}. Choose a method that answers tile by tile: {able}."
            )
        return Input.whole(X, options)

    def _columns_with_roles(self, table: Table, outcome: str) -> list[str]:
        """The treatment's and the site's columns, and the outcome's if the table has it."""
        names = [inputs.as_name(table, key) for key in (self.treatment, self.site)]
        roles = [column_name(table, name) for name in names if name]
        return roles + matches(outcome, table.frame.columns)[:1]

    def _experiment(
        self, data: Input, outcome: str, label: str, method: Method, has_coordinates: bool
    ) -> Experiment:
        """The settings as an experiment, which is what a stored run records.

        `data` is X as it was given, whose columns the positions count. It may lack the outcome.
        """
        table = data.table
        treatment = inputs.as_name(table, self.treatment)
        site = inputs.as_name(table, self.site)
        coords = inputs.as_names(table, self.coords)
        features = inputs.as_names(table, self.features)
        if features is None:
            taken = set(self._columns_with_roles(table, outcome))
            if has_coordinates:
                taken.update(read_coordinates(table, coords, taken).names)
            if table.eligible is not None:  # a substrate names its own sites
                taken.add("site")
            if self.assignment_unit is not None:
                taken.add(column_name(table, self.assignment_unit))
            features = [name for name in table.frame if name not in taken]
        is_file = isinstance(data.origin, Path)
        keys = {
            "path": data.origin if is_file else "X",
            "outcome": outcome,
            "treatment": treatment,
            "coords": coords,
            "features": features or None,
            "site": site,
            "domain": self.domain,
            "keep_gaps": self.keep_gaps,
            "read": self._read_options().model_dump(),
        }
        return cross_fitting(
            cast(Path, data.origin).stem if is_file else type(self).__name__,
            keys,
            method,
            learners=[self.estimator] if isinstance(self.estimator, str) else None,
            methods=[label] if isinstance(self.method, str) else None,
            alpha=self.alpha,
            seed=self.random_state,
        )

    def _fit_now(self, analysis: Analysis) -> "PointsOnly | None":
        with self._session() as session:
            analysis.prepare(session, with_even_sample=analysis.names.treatment is not None)
        try:
            analysis.model.all_fits()
        except TooFewUnits as error:
            why_no_sets = self._with_advice(error)
            Notes().warn(f"Only point predictions can be made for single rows. {why_no_sets}")
            return PointsOnly(analysis, why_no_sets)
        return None

    def _with_advice(self, error: TooFewUnits) -> str:
        return str(error) if self.treatment is None else f"{error} {RESPONSE_WORKS}"

    # From the arguments of a call to its targets

    @contextmanager
    def _session(self, scratch: Path = Path()) -> Iterator[Session]:
        """The session for a call that needs the spatial fit."""
        with session_for(self.client, scratch) as session:
            try:
                yield session
            except TooFewUnits as error:
                raise TooFewUnits(self._with_advice(error)) from None

    def _require_coordinates(self) -> None:
        check_is_fitted(self)
        if not self._trial.has_coordinates:
            raise InputError(
                f"{self._trial.data.table.name} has no obvious coordinates. Name the two columns "
                f"with --coords X Y. If it has none, {RESPONSE_WORKS}"
            )

    def _require_treatment(self, wanted: str) -> None:
        check_is_fitted(self)
        if self._trial.names.treatment is None:
            raise InputError(
                f"{wanted} needs a treatment. Set treatment= to its column, and refit."
            )

    def _for_sets(self) -> Analysis:
        self._require_coordinates()
        if self._points_only:
            raise InputError(self._points_only.why_no_sets)
        return self._analysis

    def _for_effects(self, wanted: str) -> Analysis:
        self._require_treatment(wanted)
        return self._for_sets()

    def _spatial_analysis(
        self, targets: Input, by: Key | None, session: Session
    ) -> Analysis | None:
        """The analysis that gives a response curve, or None if the data do not allow its fit."""
        if not self._trial.has_coordinates or self._trial.data.row_count < FEWEST_UNITS:
            return None
        analysis = self._analysis.for_zones(targets, by)
        analysis.prepare(session, with_even_sample=targets.is_fitted)
        try:
            observed = analysis.model.whole.observed
        except TooFewUnits:
            return None
        # Sub-samples that share their plot's coordinates tell no more of space than its mean does.
        places = np.unique(np.column_stack([observed.site, observed.coords]), axis=0)
        if self._trial.unit_column and len(places) < FEWEST_UNITS:
            return None
        return analysis

    def _targets(self, X: Any) -> Input:
        """A file or large Dataset that was fitted on is recognised, and not read again."""
        if self._identity is not None and inputs.identity_of(X) == self._identity:
            return self._trial.data
        if not self._trial.has_coordinates:
            return self._like_fitted(X, Input.whole(X, self._trial.data.options))
        return self._like_fitted(X, self._open(X, self._analysis.label, self._analysis.method))

    def _whole(self, X: Any) -> Input:
        self._require_coordinates()
        return self._like_fitted(X, Input.whole(X, self._analysis.settings.read))

    def _like_fitted(self, X: Any, targets: Input) -> Input:
        """An array's columns get the names of the fitted ones.

        A CRS that was given for the fitted data does not replace another that X states itself.
        """
        own_crs = targets.table.stated_crs
        if targets.options.crs and own_crs not in (None, self._trial.data.table.stated_crs):
            options = targets.options.model_copy(update={"crs": None})
            if targets.tiled_shape:
                return Input.by_tiles(X, options, targets.tiled_shape)
            return Input.whole(X, options)
        if targets.origin is not None or isinstance(X, pd.DataFrame):
            return targets
        frame = targets.table.frame
        if frame.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is "
                f"expecting {self.n_features_in_} features as input."
            )
        named = frame.set_axis(self.feature_names_in_, axis=1)
        return replace(targets, table=replace(targets.table, frame=named))

    def _can_be_lazy(self, X: Any, targets: Input, doses: Doses) -> bool:
        """Whether a small chunked grid can go by tiles, with the sets that it would get whole."""
        is_small_grid = not targets.tiled_shape and targets.table.grid is not None
        has_dose_map = doses.aimed and doses.column is not None
        by_tiles = self._analysis.method.answers_tiles
        return inputs.is_chunked(X) and is_small_grid and by_tiles and not has_dose_map

    def _check_destination(
        self, destination: output.Destination, targets: Input, rows_a_cell: int, session: Session
    ) -> None:
        """Refuse the output before the long work, if it would be refused after it."""
        analysis = self._analysis
        destination.check(session, analysis.data.table.path)
        if not (targets.tiled_shape and targets.is_fitted):
            analysis.prepare(session)
        if targets.tiled_shape:
            source = analysis.source_of(targets)
            output.check_large_output(destination.path, source, rows_a_cell, session)
        else:
            table = analysis.units.table if targets.is_fitted else targets.table
            check_output(destination.path, table, analysis.names.coords)

    def _points(self, targets: Input) -> Floats:
        """The prediction for each complete row at its received dose, even if it gets no set."""
        analysis = self._analysis
        with self._session() as session:
            analysis.prepare(session)
        _, received = inputs.asked_doses(targets, analysis.names.treatment, None, None)
        asked = received.matrix(targets.table)
        _, rows = analysis.table_and_rows(targets, keep_unknown=True)
        rows = received.usable(rows, asked)
        points = np.full(len(asked), np.nan)
        if not len(rows.row):
            return points
        if self._points_only:
            points[rows.row] = self._points_only.predict(rows.features, asked[rows.row, 0])
        else:
            answers = analysis.model.answer(rows, asked, aimed=False)
            points[answers["position"].to_numpy(int)] = answers["prediction"]
        return points


class PointsOnly:
    """The learner alone, fitted to every row, for data that are too few for sets.

    This lets scikit-learn's tools, such as `learning_curve`, fit the estimator on very few rows.
    """

    def __init__(self, analysis: Analysis, why_no_sets: str) -> None:
        units = analysis.units
        self.has_dose = units.treatment is not None
        self.why_no_sets = why_no_sets
        names = [*units.features, *filter(None, [units.treatment]), units.outcome]
        values = units.substrate.columns[names].dropna().to_numpy()
        seed = analysis.experiment.seed
        self.model = fit_outcome(analysis.model.learner, values[:, :-1], values[:, -1], seed)

    def predict(self, features: Floats, dose: Floats) -> Floats:
        cells = Cells(np.arange(len(features)), features)
        return self.model.location(cells, dose if self.has_dose else None)


def _distance(value: object, flag: str) -> float:
    if isinstance(value, bool | np.bool_) or finite_number(value, flag) < 0:
        raise InputError(
            f"{flag} is a distance of 0 or more, not {value!r}. Give it in the unit of the "
            "coordinates, or in metres if those are degrees."
        )
    return finite_number(value, flag)


def _check_shape(data: Input, may_lack_coordinates: bool) -> None:
    """scikit-learn's checks look for these words."""
    if data.table.frame.shape[1] == 1 and not may_lack_coordinates:
        name = data.table.name
        raise InputError(f"{name} has 1 feature(s), and its coordinates alone take two. Add them.")
    if data.row_count == 1:
        raise InputError(
            f"{data.table.name} has only 1 sample, so there is nothing to learn from it. Add rows."
        )
