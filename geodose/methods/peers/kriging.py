"""Kriging with a linear trend, by GPBoost's Vecchia Gaussian process.

The model is y = trend(features, dose) + field(place) + nugget, with a Matern field that is
independent between sites. The trend is linear in the features and quadratic in the dose, and the
parabola may vary with features.

A set is the normal prediction interval, mean +- z(1 - alpha / 2) * SD.
"""

import logging
from abc import abstractmethod
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from geodose.arrays import Bools, Floats, Ints
from geodose.effects.estimates import Effects, Estimate
from geodose.errors import require
from geodose.inference.gates import Refusal
from geodose.methods.protocol import Advice, Block, Method, Sets
from geodose.models.covariance import MaternModel, predecessors
from geodose.models.fit import Fit
from geodose.models.learners import Rescaling
from geodose.spatial.graph import groups
from geodose.spatial.quantiser import STEPS_LOG2, Quantiser

CovarianceName = Literal["exponential", "matern-1.5", "matern-2.5"]
SMOOTHNESS = {"exponential": 0.5, "matern-1.5": 1.5, "matern-2.5": 2.5}
COVARIANCE_PARAMETERS = 3  # the nugget, the field's variance and its range
COLLINEAR = 1e-4  # of a column's size; well above the error of Rescaling's rounding
PLACES_AT_ONCE = 16_384
UNITS_PER_TERM = 10  # no interaction is added that would leave fewer


@dataclass
class GaussianMethod(Method):
    """Normal prediction intervals from a fitted trend and a kriged field."""

    neighbours: Annotated[int, Field(ge=1, le=256)] = 15
    covariance: CovarianceName = "exponential"
    interactions: bool = True

    def __post_init__(self) -> None:
        gpboost_package()  # a missing package is reported before the run starts

    @abstractmethod
    def fitted(self, fit: Fit) -> Any:
        """A model with a `trend` and a `field`, or the `Refusal` that says why there is none."""

    def linear_process(self, fit: Fit) -> "GaussianProcess | Refusal":
        """The process with a linear trend. It is fitted once for all methods."""
        options = (self.neighbours, self.covariance)
        additive = fit.shared(("kriging", *options), lambda fit: fit_process(fit, *options))
        if isinstance(additive, Refusal) or not (
            self.interactions and additive.trend.terms.has_dose
        ):
            return additive
        return fit.shared(
            ("kriging with interactions", *options), lambda fit: _with_interactions(fit, additive)
        )

    def calibrate(self, fit: Fit) -> None:
        process = self.fitted(fit)
        if isinstance(process, Refusal):
            self.refusal = process
            return
        self.refusal = Refusal.NONE
        # GPBoost's model cannot be pickled, and each call of it sorts all observed units. The
        # field does not depend on the dose, so it is kriged here, once for each unit asked about.
        substrate = fit.sample.substrate
        self.trend = process.trend
        self.units = np.unique(fit.sample.queries.unit)
        field, sd = process.field.krige(substrate.coords[self.units], substrate.site[self.units])
        self.field = self.trend.outcome.spread * field
        self.sd = self.trend.outcome.spread * sd
        # With an intercept for each site, that of an unobserved site is unknown.
        self.sites = np.unique(process.field.site) if fit.sample.site_features else None

    def predict(self, block: Block) -> Sets:
        if self.refusal:
            return Sets.refused(len(block), self.refusal)
        row = np.searchsorted(self.units, block.unit)
        mean = self.trend(block.cells.with_dose(block.dose)) + self.field[row]
        half_width = ndtri(1 - block.alpha / 2) * self.sd[row]
        unknown_site = np.zeros(len(block), bool)
        if self.sites is not None:
            unknown_site = ~np.isin(block.site, self.sites)
        return Sets.between(
            mean - half_width,
            mean + half_width,
            refusal=Refusal.NO_LOCAL_CALIBRATION.where(unknown_site),
            prediction=mean,
        )


@dataclass
class Kriging(GaussianMethod):
    """kriging: GPBoost's Gaussian process, with a trend in the features and the dose."""

    def fitted(self, fit: Fit) -> "GaussianProcess | Refusal":
        return self.linear_process(fit)

    def advise(self, fit: Fit, units: Ints, doses: Floats, allowed: Bools) -> Advice | None:
        """The cells' average effects by generalised least squares, and each cell's best dose.

        With C the mean over the cells of the trend's terms at each dose less those at the lowest,
        (dose, term), the effects are C b and their covariance is C Cov(b) C', where b are the
        slopes. The gain is the same with each cell at its chosen dose. The intervals take the
        choice of terms and of doses as given.
        """
        process = self.fitted(fit)
        if isinstance(process, Refusal):
            return None
        trend = process.trend
        cells = fit.cells(units)
        at_lowest = trend.terms(cells.with_dose(np.full(len(units), doses[0])))

        def contrasts(dose: Floats) -> Floats:
            """(cell, term): the terms at these doses less those at the lowest."""
            return trend.outcome.spread * (trend.terms(cells.with_dose(dose)) - at_lowest)

        mean_contrast = np.empty((len(doses), len(trend.slopes)))
        gains = np.empty(allowed.shape)
        for index, dose in enumerate(doses):
            contrast = contrasts(np.full(len(units), dose))
            mean_contrast[index] = contrast.mean(axis=0)
            gains[:, index] = contrast @ trend.slopes
        chosen = np.where(allowed, gains, -np.inf).argmax(axis=1)

        slope_covariance = process.slope_covariance(fit.streams("kriging", "effects"))
        degrees_of_freedom = len(process.regressors) - process.basis.shape[1]

        def estimated(contrast: Floats) -> Effects:
            covariance = contrast @ slope_covariance @ contrast.T
            error = np.sqrt(covariance.diagonal())
            return Effects(contrast @ trend.slopes, error, covariance, degrees_of_freedom)

        prescription = estimated(contrasts(doses[chosen]).mean(axis=0, keepdims=True))
        gain = prescription.estimate[0]
        half_width = prescription.half_width(fit.alpha)[0]
        return Advice(
            estimated(mean_contrast), chosen, Estimate(gain, gain - half_width, gain + half_width)
        )

    @property
    def claim(self) -> str:
        return "Not conformal. Valid only for a Gaussian field with this trend and covariance."


@dataclass(frozen=True, eq=False)
class TrendTerms:
    """A constant, the features, the dose and its square, and some features times those two."""

    rescaling: Rescaling
    has_dose: bool
    interacting: tuple[int, ...] = ()  # the columns of the features that the response varies with

    def __call__(self, design: Floats) -> Floats:
        """(unit, term), from `design`, which has the features and then the dose."""
        values = self.rescaling(design)
        terms = [np.ones(len(values)), values]
        if self.has_dose:
            dose = values[:, -1]
            terms.append(dose**2)
            for feature in self.interacting:
                terms.append(values[:, feature] * dose)
                terms.append(values[:, feature] * dose**2)
        return np.column_stack(terms)


@dataclass(frozen=True, eq=False)
class LinearTrend:
    """The fitted trend, terms . slopes, in the outcome's units."""

    terms: TrendTerms
    slopes: Floats  # zero for a term that was dropped
    outcome: Rescaling

    def __call__(self, design: Floats) -> Floats:
        # Not a matrix product, whose last digit depends on the number of rows.
        return self.outcome.undo((self.terms(design) * self.slopes).sum(axis=1))


@dataclass(frozen=True, eq=False)
class ResidualField:
    """A fitted field and what it is kriged from, as plain arrays in standardised units."""

    quantiser: Quantiser
    places: Floats  # (unit, 2): quantised coordinates, scaled to about [0, 1]
    site: Ints
    residual: Floats  # the outcome less the trend
    parameters: Floats  # the nugget, the field's variance and its range
    neighbours: int
    covariance: CovarianceName

    def whiten(self, columns: Floats, rng: np.random.Generator) -> Floats:
        """(unit, column): each column's standardised errors when it is kriged from earlier units.

        With X the columns, W the result and K the outcomes' covariance, X' K^-1 X = W' W under
        Vecchia's approximation.
        """
        nugget, variance, correlation_range = self.parameters
        total = variance + nugget
        nugget_share = max(nugget / total, 1e-6)
        model = MaternModel(total, correlation_range, nugget_share, SMOOTHNESS[self.covariance])
        earlier = predecessors(self.places, self.site, self.neighbours, rng)
        whitened = []
        for column in np.ascontiguousarray(columns.T):
            mean, sd, _ = model.condition(self.places, column, self.places, earlier)
            whitened.append((column - mean) / sd)
        return np.column_stack(whitened)

    def krige(self, coords: Floats, site: Ints) -> tuple[Floats, Floats]:
        """The field's mean and an outcome's standard deviation."""
        places = self.quantiser.quantise(coords, site) / 2**STEPS_LOG2
        # A site without observations keeps the prior: mean 0, and the nugget plus the variance.
        mean = np.zeros(len(site))
        variance = np.full(len(site), self.parameters[:2].sum())
        observed_at = groups(self.site)
        for number, asked in groups(site).items():
            known = observed_at.get(number)
            if known is None:
                continue
            # Predictions do not use the neighbours among observed units, which are slow to find.
            model = vecchia_model(self.places[known], self.covariance, neighbours=1)
            model.set_prediction_data(
                vecchia_pred_type="order_obs_first_cond_obs_only",
                num_neighbors_pred=min(2 * self.neighbours, len(known)),
            )
            for start in range(0, len(asked), PLACES_AT_ONCE):
                rows = asked[start : start + PLACES_AT_ONCE]
                answer = model.predict(
                    y=self.residual[known],
                    cov_pars=self.parameters,
                    gp_coords_pred=places[rows],
                    predict_response=True,  # with the nugget
                    predict_var=True,
                )
                mean[rows] = answer["mu"]
                variance[rows] = answer["var"]
        return mean, np.sqrt(variance)


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """A linear trend and a field, as GPBoost fitted them."""

    trend: LinearTrend
    field: ResidualField
    basis: Floats  # (term, regressor): the regressors are orthonormal sums of the trend's terms
    regressors: Floats  # (unit, regressor)

    def slope_covariance(self, rng: np.random.Generator) -> Floats:
        """The (term, term) covariance of the trend's slopes. GPBoost gives only variances.

        It is B (X' K^-1 X)^-1 B', with B the basis, X the regressors and K the outcomes'
        covariance.
        """
        whitened = self.field.whiten(self.regressors, rng)
        return self.basis @ np.linalg.inv(whitened.T @ whitened) @ self.basis.T


def _with_interactions(fit: Fit, additive: GaussianProcess) -> GaussianProcess:
    """The process with the interactions that the data support, or else the additive one."""
    interacting = _select_interactions(fit, additive)
    if not interacting:
        return additive
    field = additive.field
    process = fit_process(fit, field.neighbours, field.covariance, interacting, field.parameters)
    return additive if isinstance(process, Refusal) else process


def _select_interactions(fit: Fit, additive: GaussianProcess) -> tuple[int, ...]:
    """The features that the response varies with, by forward selection on BIC.

    Candidates are compared by generalised least squares, under the additive model's covariance.
    """
    observed = fit.observed
    units = len(observed)
    features = tuple(range(observed.features.shape[1]))
    all_terms = replace(additive.trend.terms, interacting=features)
    columns = all_terms(fit.cells(observed.unit).with_dose(observed.dose))
    whitened = additive.field.whiten(
        np.column_stack([columns, additive.field.residual]), fit.streams("kriging", "selection")
    )
    # The triangular factor has the same sums of squares and products, in few rows.
    triangle = np.asarray(np.linalg.qr(whitened, mode="r"))
    residual = triangle[:, -1]
    additive_terms = len(additive.trend.slopes)

    def bic(interacting: tuple[int, ...]) -> float:
        kept = list(range(additive_terms))
        for feature in interacting:
            first = additive_terms + 2 * feature
            kept += [first, first + 1]
        regressors = triangle[:, kept] @ orthonormal_basis(triangle[:, kept])
        terms = regressors.shape[1]
        if terms * UNITS_PER_TERM > units:
            return np.inf
        left = residual - regressors @ (residual @ regressors) / len(residual)
        # A feature that adds only collinear terms must not win on rounding, so all terms count.
        return units * np.log(left @ left) + np.log(units) * len(kept)

    chosen: tuple[int, ...] = ()
    while len(chosen) < len(features):
        candidates = [(*chosen, feature) for feature in features if feature not in chosen]
        best = min(candidates, key=bic)
        if bic(best) >= bic(chosen):
            break
        chosen = best
    return chosen


def fit_process(
    fit: Fit,
    neighbours: int,
    covariance: CovarianceName,
    interacting: tuple[int, ...] = (),
    start: Floats | None = None,
) -> GaussianProcess | Refusal:
    """The process, fitted by maximum likelihood, or the refusal that says why it cannot be.

    `start` is a first guess of the covariance parameters.
    """
    observed = fit.observed
    design = fit.cells(observed.unit).with_dose(observed.dose)
    terms = TrendTerms(Rescaling.of(design), observed.dose is not None, interacting)
    rescaling = Rescaling.of(observed.outcome)
    columns = terms(design)
    outcome = rescaling(observed.outcome)
    basis = orthonormal_basis(columns)
    regressors = columns @ basis
    if len(observed) <= basis.shape[1] + COVARIANCE_PARAMETERS:
        return Refusal.UNBOUNDED
    least_squares_fit = regressors @ (outcome @ regressors) / len(outcome)
    if np.allclose(least_squares_fit, outcome):
        return Refusal.NUMERICAL  # the trend leaves no variance, so the likelihood has no maximum

    # Among equally near neighbours GPBoost's choice depends on the other places in the call. A
    # random shift of less than one quantisation step breaks those ties.
    quantiser = Quantiser.of(observed.coords, observed.site)
    shift = fit.streams("kriging", "ties").uniform(-0.5, 0.5, observed.coords.shape)
    places = (quantiser.quantise(observed.coords, observed.site) + shift) / 2**STEPS_LOG2
    # GPBoost takes its first guess of the range from the first site, so the largest goes first.
    sizes = np.bincount(observed.site)
    order = np.argsort(-sizes[observed.site], kind="stable")
    model = vecchia_model(
        places[order],
        covariance,
        neighbours=min(neighbours, max(int(sizes.max()) - 1, 1)),
        cluster_ids=observed.site[order],
        seed=fit.streams.integer("kriging", "order"),
    )
    try:
        model.fit(y=outcome[order], X=regressors[order], params={"init_cov_pars": start})
    except gpboost_package().basic.GPBoostError:
        return Refusal.NUMERICAL
    slopes = basis @ model.get_coef(format_pandas=False)
    parameters = model.get_cov_pars(format_pandas=False)
    if not np.isfinite([*slopes, *parameters]).all():
        return Refusal.NUMERICAL
    field = ResidualField(
        quantiser=quantiser,
        places=places,
        site=observed.site,
        residual=outcome - columns @ slopes,
        parameters=parameters,
        neighbours=neighbours,
        covariance=covariance,
    )
    return GaussianProcess(LinearTrend(terms, slopes, rescaling), field, basis, regressors)


def orthonormal_basis(columns: Floats) -> Floats:
    """A matrix B such that `columns @ B` has orthogonal columns of mean square 1.

    `columns` is (unit, term) and B is (term, regressor). This is Gram-Schmidt on the triangular
    factor of a QR decomposition. A column that is collinear with earlier ones is dropped.
    """
    triangle = np.linalg.qr(columns, mode="r") / np.sqrt(len(columns))
    basis = np.empty((columns.shape[1], 0))
    for weights in np.eye(columns.shape[1]):
        size = np.linalg.norm(triangle @ weights)
        earlier = triangle @ basis
        weights = weights - basis @ (earlier.T @ (triangle @ weights))
        remainder = np.linalg.norm(triangle @ weights)
        if remainder > COLLINEAR * size:
            basis = np.column_stack([basis, weights / remainder])
    return basis


def vecchia_model(places: Floats, covariance: CovarianceName, neighbours: int, **rest: Any) -> Any:
    """An unfitted GPBoost model on these places. `rest` goes to `GPModel`."""
    gpboost = gpboost_package()
    gpboost.register_logger(logging.getLogger("gpboost"))  # it would print to stdout
    return gpboost.GPModel(
        gp_coords=places,
        cov_function="matern",
        cov_fct_shape=SMOOTHNESS[covariance],
        gp_approx="vecchia",
        num_neighbors=neighbours,
        num_parallel_threads=1,
        **rest,
    )


def gpboost_package() -> ModuleType:
    return require("gpboost", "Each of the methods kriging and gpboost", extra="peers")
