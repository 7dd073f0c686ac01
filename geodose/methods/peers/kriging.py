"""Kriging with a linear trend, by GPBoost's Vecchia Gaussian process.

The model is y = trend(features, dose) + field(place) + nugget, with a Matern field that is
independent between sites. A set is the normal prediction interval, mean +- z(1 - alpha / 2) * SD.
"""

import logging
from dataclasses import dataclass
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


@dataclass
class Kriging(Method):
    """kriging: GPBoost's Gaussian process, with a trend in the features and the dose."""

    neighbours: Annotated[int, Field(ge=1, le=256)] = 15
    covariance: CovarianceName = "exponential"

    def __post_init__(self) -> None:
        _gpboost()  # a missing package is reported before the run starts

    def calibrate(self, fit: Fit) -> None:
        process = self._process(fit)
        if isinstance(process, Refusal):
            self.refusal = process
            return
        self.refusal = Refusal.NONE
        # GPBoost's model cannot be pickled, and each call of it sorts all observed units. The
        # field does not depend on the dose, so it is kriged here, once for each unit asked about.
        substrate = fit.sample.substrate
        self.trend = process.trend
        self.units = np.unique(fit.sample.queries.unit)
        self.field, self.sd = process.krige(
            substrate.coords[self.units], substrate.site[self.units]
        )
        # With an intercept for each site, that of an unobserved site is unknown.
        self.sites = np.unique(process.site) if fit.sample.site_features else None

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

    def advise(self, fit: Fit, units: Ints, doses: Floats, allowed: Bools) -> Advice | None:
        """Effects by generalised least squares. The trend is additive, so all cells share them.

        With C the trend's terms at each dose less those at the lowest, (dose, term), the effects
        are C b and their covariance is C Cov(b) C', where b are the slopes.
        """
        process = self._process(fit)
        if isinstance(process, Refusal):
            return None
        trend = process.trend
        one_cell = fit.cells(units[:1].repeat(len(doses)))
        terms = trend.terms(one_cell.with_dose(doses))
        contrast = trend.outcome.spread * (terms - terms[0])
        slope_covariance = process.slope_covariance(fit.streams("kriging", "effects"))
        covariance = contrast @ slope_covariance @ contrast.T
        estimate = contrast @ trend.slopes
        error = np.sqrt(covariance.diagonal())
        effects = Effects(
            estimate, error, covariance, degrees_of_freedom=len(process.site) - terms.shape[1]
        )
        chosen = np.where(allowed, estimate, -np.inf).argmax(axis=1)
        gain = estimate[chosen].mean()
        half_width = effects.half_width(fit.alpha)[chosen].mean()
        return Advice(effects, chosen, Estimate(gain, gain - half_width, gain + half_width))

    def _process(self, fit: Fit) -> "GaussianProcess | Refusal":
        return fit.shared(
            ("kriging", self.neighbours, self.covariance),
            lambda fit: fit_process(fit, self.neighbours, self.covariance),
        )

    @property
    def claim(self) -> str:
        return "Not conformal. Valid only for a Gaussian field with this trend and covariance."


@dataclass(frozen=True, eq=False)
class TrendTerms:
    """A constant, the features, the dose and its square."""

    rescaling: Rescaling
    has_dose: bool

    def __call__(self, design: Floats) -> Floats:
        """(unit, term), from `design`, which has the features and then the dose."""
        values = self.rescaling(design)
        terms = [np.ones(len(values)), values]
        if self.has_dose:
            terms.append(values[:, -1] ** 2)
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
class GaussianProcess:
    """What GPBoost fitted, as plain arrays in standardised units."""

    trend: LinearTrend
    quantiser: Quantiser
    places: Floats  # (unit, 2): quantised coordinates, scaled to about [0, 1]
    site: Ints
    basis: Floats  # (term, regressor): the regressors are orthonormal sums of the trend's terms
    regressors: Floats  # (unit, regressor)
    residual: Floats  # the outcome less the trend
    parameters: Floats  # the nugget, the field's variance and its range
    neighbours: int
    covariance: CovarianceName

    def slope_covariance(self, rng: np.random.Generator) -> Floats:
        """The (term, term) covariance of the trend's slopes. GPBoost gives only variances.

        It is B (X' K^-1 X)^-1 B', with B the basis, X the regressors and K the outcomes'
        covariance. Under Vecchia's approximation X' K^-1 X = W' W, where W has each regressor's
        standardised errors when it is kriged from earlier units.
        """
        nugget, variance, correlation_range = self.parameters
        total = variance + nugget
        nugget_share = max(nugget / total, 1e-6)
        model = MaternModel(total, correlation_range, nugget_share, SMOOTHNESS[self.covariance])
        earlier = predecessors(self.places, self.site, self.neighbours, rng)
        whitened = []
        for column in np.ascontiguousarray(self.regressors.T):
            mean, sd, _ = model.condition(self.places, column, self.places, earlier)
            whitened.append((column - mean) / sd)
        return self.basis @ np.linalg.inv(np.inner(whitened, whitened)) @ self.basis.T

    def krige(self, coords: Floats, site: Ints) -> tuple[Floats, Floats]:
        """The field's mean and an outcome's standard deviation, in the outcome's units."""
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
            model = _model(self.places[known], self.covariance, neighbours=1)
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
        scale = self.trend.outcome.spread
        return scale * mean, scale * np.sqrt(variance)


def fit_process(fit: Fit, neighbours: int, covariance: CovarianceName) -> GaussianProcess | Refusal:
    """The process, fitted by maximum likelihood, or the refusal that says why it cannot be."""
    observed = fit.observed
    design = fit.cells(observed.unit).with_dose(observed.dose)
    terms = TrendTerms(Rescaling.of(design), observed.dose is not None)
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
    model = _model(
        places[order],
        covariance,
        neighbours=min(neighbours, max(int(sizes.max()) - 1, 1)),
        cluster_ids=observed.site[order],
        seed=fit.streams.integer("kriging", "order"),
    )
    try:
        model.fit(y=outcome[order], X=regressors[order])
    except _gpboost().basic.GPBoostError:
        return Refusal.NUMERICAL
    slopes = basis @ model.get_coef(format_pandas=False)
    parameters = model.get_cov_pars(format_pandas=False)
    if not np.isfinite([*slopes, *parameters]).all():
        return Refusal.NUMERICAL
    return GaussianProcess(
        trend=LinearTrend(terms, slopes, rescaling),
        quantiser=quantiser,
        places=places,
        site=observed.site,
        basis=basis,
        regressors=regressors,
        residual=outcome - columns @ slopes,
        parameters=parameters,
        neighbours=neighbours,
        covariance=covariance,
    )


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


def _model(places: Floats, covariance: CovarianceName, neighbours: int, **rest: Any) -> Any:
    """An unfitted GPBoost model on these places. `rest` goes to `GPModel`."""
    gpboost = _gpboost()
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


def _gpboost() -> ModuleType:
    return require("gpboost", "The method kriging", extra="peers")
