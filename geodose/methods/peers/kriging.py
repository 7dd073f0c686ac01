"""Kriging with a linear trend, by GPBoost's Vecchia Gaussian process."""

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
from geodose.spatial.quantiser import MARKS_LOG2, Quantiser

CovarianceName = Literal["exponential", "matern-1.5", "matern-2.5"]
SMOOTHNESS = {"exponential": 0.5, "matern-1.5": 1.5, "matern-2.5": 2.5}
COVARIANCE_PARAMETERS = 3
COLLINEAR = 1e-4  # of a column's size; well above the error of Rescaling's rounding
PLACES_AT_ONCE = 16_384


@dataclass
class Kriging(Method):
    """kriging: GPBoost's Gaussian process, with a trend in the features and the dose."""

    neighbours: Annotated[int, Field(ge=1, le=256)] = 15
    covariance: CovarianceName = "exponential"

    def __post_init__(self) -> None:
        _gpboost()

    def calibrate(self, fit: Fit) -> None:
        process = self._process(fit)
        self.refusal = process if isinstance(process, Refusal) else Refusal.NONE
        if isinstance(process, Refusal):
            return
        # GPBoost's model cannot be pickled, and each call of it sorts all observed units. The
        # field does not depend on the dose, so it is kriged here, once for each unit asked about.
        substrate = fit.sample.substrate
        self.trend, self.units = process.trend, np.unique(fit.sample.queries.unit)
        self.field, self.spread = process.at(
            substrate.coords[self.units], substrate.site[self.units]
        )
        # With a level fitted for each site, the level of an unobserved site is unknown.
        self.sites = np.unique(process.site) if fit.sample.site_features else None

    def predict(self, block: Block) -> Sets:
        if self.refusal:
            return Sets.refused(len(block), self.refusal)
        row = np.searchsorted(self.units, block.unit)
        mean = self.trend(block.cells.with_dose(block.dose)) + self.field[row]
        half_width = ndtri(1 - block.alpha / 2) * self.spread[row]
        known = np.isin(block.site, block.site if self.sites is None else self.sites)
        return Sets.between(
            mean - half_width,
            mean + half_width,
            refusal=Refusal.NO_LOCAL_CALIBRATION.where(~known),
            prediction=mean,
        )

    def advise(self, fit: Fit, units: Ints, doses: Floats, allowed: Bools) -> Advice | None:
        """Effects by generalised least squares. The trend is additive, so all cells share them."""
        if isinstance(process := self._process(fit), Refusal):
            return None
        trend = process.trend
        terms = trend.terms(fit.cells(units[:1].repeat(len(doses))).with_dose(doses))
        contrast = trend.outcome.spread * (terms - terms[0])
        covariance = contrast @ process.slope_covariance(fit.streams("kriging", "effects"))
        covariance = covariance @ contrast.T
        estimate, error = contrast @ trend.slopes, np.sqrt(covariance.diagonal())
        effects = Effects(
            estimate, error, covariance, degrees_of_freedom=len(process.site) - len(terms.T)
        )
        chosen = np.where(allowed, estimate, -np.inf).argmax(axis=1)
        gain, reach = estimate[chosen].mean(), effects.half_width(fit.alpha)[chosen].mean()
        return Advice(effects, chosen, Estimate(gain, gain - reach, gain + reach))

    def _process(self, fit: Fit) -> "Process | Refusal":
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
        values = self.rescaling(design)
        square = [values[:, -1] ** 2] if self.has_dose else []
        return np.column_stack([np.ones(len(values)), values, *square])


@dataclass(frozen=True, eq=False)
class Trend:
    terms: TrendTerms
    slopes: Floats  # zero for a term that was dropped
    outcome: Rescaling

    def __call__(self, design: Floats) -> Floats:
        # Not a matrix product, whose last digit depends on the number of rows.
        return self.outcome.undo((self.terms(design) * self.slopes).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Process:
    """What GPBoost fitted, as plain arrays in standardised units."""

    trend: Trend
    quantiser: Quantiser
    places: Floats
    site: Ints
    basis: Floats  # (term, regressor): the regressors are orthonormal sums of the trend's terms
    regressors: Floats
    residual: Floats
    parameters: Floats  # the nugget, the field's variance and its range
    neighbours: int
    covariance: CovarianceName

    def slope_covariance(self, rng: np.random.Generator) -> Floats:
        """The covariance of the trend's slopes, worked out here as GPBoost gives only variances."""
        nugget, variance, reach = self.parameters
        total = nugget + variance
        law = MaternModel(total, reach, max(nugget / total, 1e-6), SMOOTHNESS[self.covariance])
        earlier = predecessors(self.places, self.site, self.neighbours, rng)
        contrasts = []
        for column in np.ascontiguousarray(self.regressors.T):
            mean, deviation, _ = law.condition(self.places, column, self.places, earlier)
            contrasts.append((column - mean) / deviation)
        return self.basis @ np.linalg.inv(np.inner(contrasts, contrasts)) @ self.basis.T

    def at(self, coords: Floats, site: Ints) -> tuple[Floats, Floats]:
        """The field's mean and an outcome's standard deviation, in the outcome's units."""
        places = self.quantiser.marks(coords, site) / 2**MARKS_LOG2
        mean, variance = np.zeros(len(site)), np.full(len(site), self.parameters[:2].sum())
        observed_at = groups(self.site)
        for number, asked in groups(site).items():
            if (known := observed_at.get(number)) is None:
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
                mean[rows], variance[rows] = answer["mu"], answer["var"]
        unit = self.trend.outcome.spread
        return unit * mean, unit * np.sqrt(variance)


def fit_process(fit: Fit, neighbours: int, covariance: CovarianceName) -> Process | Refusal:
    """The process, fitted by maximum likelihood, or the refusal that says why it cannot be."""
    observed = fit.observed
    design = fit.cells(observed.unit).with_dose(observed.dose)
    terms = TrendTerms(Rescaling.of(design), observed.dose is not None)
    rescaling = Rescaling.of(observed.outcome)
    columns, outcome = terms(design), rescaling(observed.outcome)
    basis = orthonormal_basis(columns)
    regressors = columns @ basis
    if len(observed) <= basis.shape[1] + COVARIANCE_PARAMETERS:
        return Refusal.UNBOUNDED
    if np.allclose(regressors @ (outcome @ regressors) / len(outcome), outcome):
        return Refusal.NUMERICAL  # the trend leaves no variance, so the likelihood has no maximum

    # Among equally near neighbours GPBoost's choice depends on the other places in the call. A
    # random shift of less than one step of the ruler breaks those ties.
    quantiser = Quantiser.of(observed.coords, observed.site)
    shift = fit.streams("kriging", "ties").uniform(-0.5, 0.5, observed.coords.shape)
    places = (quantiser.marks(observed.coords, observed.site) + shift) / 2**MARKS_LOG2
    # GPBoost takes its first guess of the range from the first site, so the largest goes first.
    sizes = np.bincount(observed.site)
    order = np.argsort(-sizes[observed.site], kind="stable")
    model = _model(
        places[order],
        covariance,
        min(neighbours, max(int(sizes.max()) - 1, 1)),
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
    return Process(
        Trend(terms, slopes, rescaling),
        quantiser,
        places,
        observed.site,
        basis,
        regressors,
        outcome - columns @ slopes,
        parameters,
        neighbours,
        covariance,
    )


def orthonormal_basis(columns: Floats) -> Floats:
    """A matrix B such that `columns @ B` has orthogonal columns of mean square 1.

    A column that is collinear with earlier ones is dropped.
    """
    triangle = np.linalg.qr(columns, mode="r") / np.sqrt(len(columns))
    basis = np.empty((columns.shape[1], 0))
    for weights in np.eye(columns.shape[1]):
        size, earlier = np.linalg.norm(triangle @ weights), triangle @ basis
        weights = weights - basis @ (earlier.T @ (triangle @ weights))
        if (left := np.linalg.norm(triangle @ weights)) > COLLINEAR * size:
            basis = np.column_stack([basis, weights / left])
    return basis


def _model(places: Floats, covariance: CovarianceName, neighbours: int, **rest: Any) -> Any:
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
