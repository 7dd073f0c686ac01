"""`geodose predict` as a scikit-learn estimator."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from geodose.api.arguments import Key, asked_doses, column_names, listed_doses, with_outcome
from geodose.api.cross_fit import CrossFit
from geodose.api.inputs import as_table, per_row
from geodose.api.points_only import PointsOnly
from geodose.api.request import cross_fitting
from geodose.api.sets import tabulate, wide_set_notes
from geodose.arrays import Floats
from geodose.design import plugins
from geodose.design.config import Data, Experiment
from geodose.design.notes import notes_on
from geodose.design.substrates import observed_substrate
from geodose.effects.curve_table import Population, response_table
from geodose.effects.doses import level_notes
from geodose.effects.prescription import checked_prices, findings, make_choice, prescription_table
from geodose.errors import InputError, TooFewUnits
from geodose.io.coordinates import Coordinates, read_coordinates, with_coordinates
from geodose.io.encoding import Encoding, Rows
from geodose.io.names import column_name
from geodose.io.table import ReadOptions, Table
from geodose.io.units import Units, load_units
from geodose.io.write.cubes import to_cube
from geodose.methods.names import as_label
from geodose.methods.protocol import Method
from geodose.models.fit import Fit
from geodose.models.support import DoseSupport

logger = logging.getLogger("geodose")


class ConformalDoseRegressor(RegressorMixin, BaseEstimator):
    """Prediction sets for what each cell would give at a dose, around any regressor.

    Call `fit` on the observed cells. Then `predict_sets` answers for each cell, `response` gives
    the average effect of the dose, and `prescribe` chooses a dose for each cell. A row at the place
    of a fitted outcome is answered by a fit that never saw that outcome. All answers assume no
    unmeasured confounding. Columns are given by name or by position.

    Args:
        estimator: The outcome model: a scikit-learn regressor or Pipeline, or "xgb", "rf" or
            "hist-forest".
        treatment: The column of doses, if there is one.
        coords: The two coordinate columns. By default they are the geometry, the grid, or a pair
            with names such as x and y.
        features: Columns that were known before the dose was given. By default, every column but
            the outcome, the treatment, the coordinates and the site.
        site: The column that names each row's field or region.
        method: A name or label from `geodose list`, or an instance of `geodose.Method`.
        alpha: The share of outcomes that sets may miss.
        domain: The lowest and highest possible outcome, such as `(0, float("inf"))`.
        random_state: A whole number, from which the folds and every other random choice follow.
        keep_gaps: Keep rows that lack a feature. A gap gets the feature's median, and a mark.
        keep_strays: Also fit on rows that lie far from all the others, as stray GPS fixes do.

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
        method: str | Method = "M8",
        alpha: float = 0.1,
        domain: tuple[float, float] | None = None,
        random_state: int = 0,
        keep_gaps: bool = False,
        keep_strays: bool = False,
    ) -> None:
        self.estimator = estimator
        self.treatment = treatment
        self.coords = coords
        self.features = features
        self.site = site
        self.method = method
        self.alpha = alpha
        self.domain = domain
        self.random_state = random_state
        self.keep_gaps = keep_gaps
        self.keep_strays = keep_strays

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the outcome model and calibrate the method.

        Args:
            X: A DataFrame, GeoDataFrame, xarray Dataset or 2-D array, with a row for each cell.
            y: The outcomes, or the name of their column in X. A row without one is not fitted on.

        Returns:
            This estimator.
        """
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        label, method = self._method()
        table = as_table(X)
        if table.frame.shape[1] == 1:
            raise InputError("X has 1 feature(s), and its coordinates alone take two. Add them.")
        if len(table.frame) == 1:
            raise InputError("X has only 1 sample, so there is nothing to learn from it. Add rows.")
        units = self._units(*with_outcome(table, X, y))
        for note in notes_on(units, [method]):
            serious = note.startswith(("Dropped", "Warning"))
            logger.log(logging.WARNING if serious else logging.INFO, note)
        data = {"path": "X", "outcome": units.outcome, "domain": self.domain}
        experiment = cross_fitting(
            type(self).__name__, data, method, alpha=self.alpha, seed=self.random_state
        )
        substrate = observed_substrate(units, cast(Data, experiment.data), ())
        learner = self._learner(experiment, units)
        self._fits: CrossFit | PointsOnly
        try:
            self._fits = CrossFit(experiment, substrate, learner, label, method)
        except TooFewUnits as error:
            logger.warning("Only point predictions can be made. %s", error)
            self._fits = PointsOnly(units, learner, experiment.seed, str(error))
        self._encoding, self.n_features_in_ = Encoding.of(units), table.frame.shape[1]
        self.feature_names_in_ = table.frame.columns.to_numpy(object)
        return self

    def predict(self, X: Any, dose: Any = None) -> Floats | xr.DataArray:
        """Point predictions.

        Args:
            X: The cells, with the columns that `fit` had.
            dose: As for `predict_sets`, whose refusals then give NaN. Without it, each complete row
                gets a number at the dose that it received, as scikit-learn's scorers need.

        Returns:
            A number for each row, or a DataArray if X is a Dataset.
        """
        if dose is not None:
            prediction = self.predict_sets(X, dose)["prediction"]
            return prediction if isinstance(prediction, xr.DataArray) else prediction.to_numpy()
        points, table, place = self._points(X)
        if not isinstance(X, xr.Dataset):
            return points
        frame = pd.DataFrame({"row": range(len(points)), "dose": np.nan, "prediction": points})
        return to_cube(frame, table, place)["prediction"]

    def predict_sets(
        self, X: Any, dose: Any = None, *, doses: Sequence[float] | None = None
    ) -> pd.DataFrame | xr.Dataset:
        """A prediction set, or the reason for none, for each row and dose.

        With neither `dose` nor `doses`, each row is taken at the dose in X's treatment column.
        M3 to M6 and GS use the neighbour graph, which the new rows of one call join together.

        Args:
            X: The cells, with the columns that `fit` had. They may be new ones.
            dose: One dose for all rows, one for each row, or the name of a column of them.
            doses: Several doses, each for all rows.

        Returns:
            A DataFrame with a row for each row of X and dose, or a Dataset if X is one. Its columns
                are `row`, the coordinates, `dose`, `prediction`, `lower`, `upper`, `refusal` (empty
                where there is a set), `width`, `local_positivity` (how usual the dose is at such a
                cell), `components`, and `intervals` for a set of several pieces.
        """
        sets, table, rows = self._sets(X, dose, doses)
        place = rows.place
        if not isinstance(X, xr.Dataset):
            index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(table.frame))
            return with_coordinates(sets, place).set_axis(index[sets["row"].to_numpy()])
        if doses is not None:
            return to_cube(sets, table, place).assign_attrs(_named(sets))
        cube = to_cube(sets.assign(asked=sets["dose"], dose=np.nan), table, place)
        return cube.rename(asked="dose").assign_attrs(_named(sets))

    def response(
        self,
        X: Any,
        doses: Sequence[float] | None = None,
        reference: float | None = None,
        by: Key | None = None,
    ) -> pd.DataFrame:
        """The mean outcome of X's cells at each dose, and the effect of the dose.

        It uses M8's regression, whatever `method` and `estimator` are.

        Args:
            X: The cells to average over.
            doses: By default a trial's levels, or round numbers that the data support.
            reference: The dose that effects are measured from; by default the lowest supported.
            by: A column of X that names each row's zone, to get a curve for each zone.

        Returns:
            A row for each dose and zone, with `mean`, `effect`, its confidence interval
                `effect_lower` to `effect_upper`, a band for the whole curve `band_lower` to
                `band_upper`, `refusal`, `confounder_strength`, `interpolated` and `cells`.
        """
        fit, table = self._whole_fit("A response curve"), self._table(X)
        names, listed = self._encoding.names, None if doses is None else listed_doses(doses)
        for note in level_notes(
            [*(listed or ()), reference], cast(DoseSupport, fit.sample.support)
        ):
            logger.warning(note)
        curve = response_table(fit, Population.of(table, self._encoding, by), listed, reference)
        curve.attrs |= {"outcome": names.outcome, "treatment": names.treatment}
        return curve

    def prescribe(
        self,
        X: Any,
        doses: Sequence[float] | None = None,
        price: float = 1.0,
        cost: float = 0.0,
        reference: float | None = None,
    ) -> pd.DataFrame:
        """For each row, the dose with the highest price x outcome - cost x dose.

        Args:
            X: The cells to prescribe for.
            doses: Those to choose from; by default as for `response`.
            price: What one unit of the outcome is worth.
            cost: What one unit of the dose costs.
            reference: The dose that gains are measured from; by default the lowest supported.

        Returns:
            A row for each row of X, with the chosen `dose`, its expected `gain`, and the columns of
                `predict_sets` at that dose. Its `attrs` hold `total_gain`, `total_gain_lower`,
                `total_gain_upper` and the best `flat_dose`.
        """
        price, cost = checked_prices(price, cost)
        fit, listed = (
            self._whole_fit("A prescription"),
            None if doses is None else listed_doses(doses),
        )
        observed, support = cast(Floats, fit.observed.dose), cast(DoseSupport, fit.sample.support)
        choice, notes = make_choice(observed, support, listed, price, cost, reference)
        for note in notes:
            logger.warning(note)
        sets, _, rows = self._sets(X, None, choice.doses)
        table = prescription_table(fit, rows, sets, choice)
        for finding in findings(cast(dict[str, float], table.attrs)):
            logger.info(finding)
        table = with_coordinates(table, rows.place)
        return table.set_axis(X.index) if isinstance(X, pd.DataFrame) else table

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """How well the point predictions match the outcomes, at the doses received.

        Args:
            X: The cells.
            y: Their outcomes, or the name of that column.
            sample_weight: A weight for each row.

        Returns:
            R², over the rows that are complete and have an outcome and a weight.
        """
        prediction, table, _ = self._points(X)
        outcome = per_row(y, X, table, "outcome")
        weight: Floats = np.ones(len(outcome))
        if sample_weight is not None:
            weight = per_row(sample_weight, X, table, "sample_weight")
        kept = np.isfinite(outcome) & np.isfinite(prediction) & np.isfinite(weight)
        return float(r2_score(outcome[kept], prediction[kept], sample_weight=weight[kept]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True  # an incomplete row is refused, and the others answered
        tags.input_tags.string = True
        return tags

    def _method(self) -> tuple[str, Method]:
        if isinstance(self.method, Method):
            return type(self.method).__name__, self.method
        return as_label(str(self.method)), plugins.make_method(str(self.method), {}, Path.cwd())

    def _units(self, table: Table, outcome: str) -> Units:
        treatment, site = (
            None if key is None else column_name(table, key) for key in (self.treatment, self.site)
        )
        place = read_coordinates(
            table, column_names(table, self.coords), (outcome, treatment, site)
        )
        features = column_names(table, self.features)
        if features is None:
            taken = {outcome, treatment, site, *place.names}
            features = [name for name in table.frame if name not in taken]
        return load_units(
            table,
            outcome=outcome,
            treatment=treatment,
            coords=place.names,
            features=features,
            site=site,
            options=ReadOptions(keep_strays=self.keep_strays),
            keep_unobserved=True,
            keep_gaps=self.keep_gaps,
        )

    def _learner(self, experiment: Experiment, units: Units) -> Any:
        learner = self.estimator
        if isinstance(learner, str):
            return plugins.make_learner(experiment, learner)
        if isinstance(learner, type) or not all(hasattr(learner, m) for m in ("fit", "predict")):
            raise InputError(f"The estimator must be a regressor such as Ridge(), not {learner!r}.")
        if isinstance(learner, Pipeline):  # its steps may choose columns by name
            names = [*units.features, *filter(None, [units.treatment])]
            return make_pipeline(
                FunctionTransformer(pd.DataFrame, kw_args={"columns": names}), learner
            )
        return learner

    def _sets(self, X: Any, dose: Any, doses: Any) -> tuple[pd.DataFrame, Table, Rows]:
        table, asked, rows = self._read(X, dose, doses)
        if isinstance(self._fits, PointsOnly):
            raise InputError(self._fits.why_no_sets)
        answers = self._fits.answer(rows, asked, aimed=dose is not None or doses is not None)
        support = self._fits.fits[0].sample.support
        if support and (dose is not None or doses is not None):
            for note in level_notes(asked, support):
                logger.warning(note)
        names, levels = self._encoding.names, support.space.atoms if support else ()
        sets = tabulate(answers, asked, rows.dropped, names, rows.site_labels, levels)
        has_open_ends = bool(np.isinf(sets["width"]).any())
        for note in wide_set_notes(self._fits.label, self._fits.method, self.alpha, has_open_ends):
            logger.warning(note)
        return sets, table, rows

    def _points(self, X: Any) -> tuple[Floats, Table, Coordinates]:
        table, asked, rows = self._read(X, None, None, keep_unknown=True)
        points = np.full(len(table.frame), np.nan)
        if isinstance(self._fits, PointsOnly):
            points[rows.row] = self._fits.predict(rows, asked[rows.row, 0])
        else:
            answers = self._fits.answer(rows, asked, aimed=False)
            points[answers["position"].to_numpy(int)] = answers["prediction"]
        return points, table, rows.place

    def _read(
        self, X: Any, dose: Any, doses: Any, keep_unknown: bool = False
    ) -> tuple[Table, Floats, Rows]:
        """X as a table, its (row, dose) matrix, and its usable rows."""
        table, treatment = self._table(X), self._encoding.names.treatment
        asked = asked_doses(X, table, treatment, dose, doses)
        rows = self._encoding.rows(table, keep_unknown)
        if treatment:
            rows = rows.without(np.isnan(asked[:, 0]), "missing dose")
        return table, asked, rows

    def _table(self, X: Any) -> Table:
        """X as a table. An array's columns get the names of the fitted ones."""
        check_is_fitted(self)
        table = as_table(X)
        if isinstance(X, pd.DataFrame | xr.Dataset):
            return table
        if table.frame.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {table.frame.shape[1]} features, but {type(self).__name__} is "
                f"expecting {self.n_features_in_} features as input."
            )
        return replace(table, frame=table.frame.set_axis(self.feature_names_in_, axis=1))

    def _whole_fit(self, wanted: str) -> Fit:
        check_is_fitted(self)
        if self._encoding.names.treatment is None:
            raise InputError(
                f"{wanted} needs a treatment. Set treatment= to its column, and refit."
            )
        if isinstance(self._fits, PointsOnly):
            raise InputError(self._fits.why_no_sets)
        return self._fits.whole


def _named(sets: pd.DataFrame) -> dict[Any, str]:
    """The `attrs` of the sets, without empty ones: NetCDF cannot store None."""
    return {part: name for part, name in sets.attrs.items() if name}
