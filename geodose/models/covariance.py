"""Covariance models of a Gaussian field, fitted by Vecchia likelihood. They need no graph.

The Vecchia likelihood is the product of each unit's density given a few earlier units, its
`predecessors`. With kriging means m_i and variances sigma^2 v_i, the innovations are
e_i = (y_i - m_i) / sqrt(v_i). The best sigma^2 is mean(e_i^2), which leaves the deviance

    n log mean(e_i^2) + sum of log v_i.

Two models minimise it. `MaternModel` is isotropic with one range, and serves M3, M4, M6 and M7.
`TwoScaleModel` adds a rough and a smooth anisotropic field, and serves M8 and the effects. Neither
is a special case of the other, and only the second has a prior, so each has its own optimiser.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

from geodose.arrays import Floats, Ints
from geodose.inference import kriging
from geodose.models.car import patches
from geodose.spatial.neighbours import NeighbourIndex, spacing

# A nugget keeps the covariance invertible where coordinates repeat.
SMALLEST_MATERN_NUGGET = 1e-3
SMALLEST_TWO_SCALE_NUGGET = 1e-4

MATERN_FIT_NEIGHBOURS = 10
MATERN_FIT_UNITS = 2000

# For each parameter of a TwoScaleModel: the SD of a weak Gaussian prior, and how far the parameter
# may move from the prior's mean.
PRIOR_SD = np.array([3.0, 2.0, 0.5, 0.5] * 2)
PRIOR_LIMITS = np.array([10.0, 7.0, 2.5, 2.5] * 2)

# Fisher scoring.
DIFFERENCE_STEP = 1e-4  # of the forward differences
LARGEST_STEP = 1.5  # in any one parameter
STEP_LENGTHS = (1.0, 0.4, 0.1)  # tried in turn until the loss falls
SMALLEST_GAIN = 0.3  # in log posterior; a step that gains less is the last


def predecessors(coords: Floats, site: Ints, count: int, rng: np.random.Generator) -> Ints:
    """(unit, count): each unit's nearest earlier units of its site, padded with -1.

    The order is random, which mixes short and long lags. `coords` is (unit, 2).
    """
    rank = rng.permutation(len(site))
    earlier, _ = NeighbourIndex(coords, site, rank).nearest(coords, site, count, before=rank)
    return earlier


@dataclass(frozen=True)
class MaternModel:
    """Two units at distance d have covariance variance * (1 - nugget) * Matern(d / range)."""

    variance: Annotated[float, Field(gt=0)]
    range: Annotated[float, Field(gt=0)]
    nugget: Annotated[float, Field(gt=0, le=1)]  # the share of the variance that is white
    smoothness: Literal[0.5, 1.5, 2.5] = 0.5  # type: ignore[valid-type]  # 0.5 is the exponential

    def covariances(self, coords: Floats) -> Floats:
        """(group, member, 2) coordinates to (group, member, member) covariances."""
        return self.variance * kriging.correlations(
            coords, self.range, self.nugget, self.smoothness
        )

    def condition(
        self, coords: Floats, values: Floats, points: Floats, neighbours: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """Each point's conditional mean and SD given its `neighbours`, and their roughness.

        `coords` is (unit, 2), `values` is (unit,), `points` is (point, 2), and `neighbours` is
        (point, k), padded with -1. The results are (point,). The roughness is the sum of the
        neighbours' absolute innovations; see `kriging.krige`.
        """
        mean, variance, roughness = kriging.krige(
            coords, values, points, neighbours, self.range, self.nugget, self.smoothness
        )
        return mean, np.sqrt(self.variance * variance), roughness


def fit_matern(
    coords: Floats, site: Ints, residual: Floats, rng: np.random.Generator
) -> MaternModel:
    """The MaternModel with the least Vecchia deviance, for residuals of mean zero.

    For each smoothness, L-BFGS-B searches over log(range / spacing) and logit(nugget).
    `coords` is (unit, 2), and `site` and `residual` are (unit,), all in spatial order.
    """
    kept = patches(len(site), MATERN_FIT_UNITS)
    coords = coords[kept]
    site = site[kept]
    residual = residual[kept]
    # The optimiser stops on a relative change, so its objective must not carry the outcome's unit.
    residual_scale = float(np.sqrt(np.mean(residual**2))) or 1.0
    residual = residual / residual_scale
    earlier = predecessors(coords, site, MATERN_FIT_NEIGHBOURS, rng)
    unit_spacing = spacing(coords, site)
    extent = float(np.hypot(*np.ptp(coords, axis=0)))

    def profile(parameters: Floats, smoothness: float) -> tuple[float, MaternModel]:
        """The deviance per unit, and the model with the variance that attains it."""
        correlation_range = unit_spacing * float(np.exp(parameters[0]))
        nugget = max(float(expit(parameters[1])), SMALLEST_MATERN_NUGGET)
        mean, relative_variance, _ = kriging.krige(
            coords, residual, coords, earlier, correlation_range, nugget, smoothness
        )
        variance = max(float(np.mean((residual - mean) ** 2 / relative_variance)), 1e-100)
        deviance = np.log(variance) + np.log(relative_variance).mean()
        model = MaternModel(variance * residual_scale**2, correlation_range, nugget, smoothness)
        return deviance, model

    start = np.array([1.0, -0.5])
    log_range_bounds = (-1.5, max(np.log(extent / unit_spacing + 1), 1.0))
    logit_nugget_bounds = (-7, 5)
    fits = []
    # Each smoothness starts afresh: the optimum of a rough model on a smooth field lies where the
    # objective is flat, and would be a poor start for the next.
    for smoothness in (0.5, 1.5, 2.5):
        best = minimize(
            lambda parameters, smoothness: profile(parameters, smoothness)[0],
            start,
            args=(smoothness,),
            method="L-BFGS-B",
            bounds=[log_range_bounds, logit_nugget_bounds],
            options={"ftol": 1e-4, "eps": 1e-4},
        )
        fits.append(profile(best.x, smoothness))
    _, best_model = min(fits, key=lambda fit: fit[0])
    return best_model


class RandomSlope(NamedTuple):
    """A smooth isotropic field that enters each unit and each point times a loading of its own.

    The loadings are (unit,) and (point,), in standard deviations of the field that it is added to.
    """

    unit_loadings: Floats
    point_loadings: Floats
    range: float


NO_SLOPE = RandomSlope(np.empty(0), np.empty(0), 1.0)


@dataclass(frozen=True, eq=False)
class TwoScaleModel:
    """The sum of a rough field, a smooth field and a nugget.

    The rough field has correlation exp(-h), and the smooth one (1 + h) exp(-h). Each has its own
    geometric anisotropy: for an offset d,

        h^2 = d' expm([[axial, diagonal], [diagonal, -axial]]) d / range^2.

    `parameters` is (8,), with four for the rough field and then four for the smooth one: the log
    of its variance relative to the nugget's, log range, `axial` and `diagonal`. `variance` is
    that of the sum.
    """

    parameters: Floats
    variance: float = 1.0

    def weights(
        self, coords: Floats, points: Floats, neighbours: Ints, slope: RandomSlope = NO_SLOPE
    ) -> tuple[Floats, Floats]:
        """The simple kriging weights (point, k), and the kriging variance (point,).

        `coords` is (unit, 2), `points` is (point, 2), and `neighbours` is (point, k), padded
        with -1.
        """
        log_variance, log_range, axial, diagonal = self.parameters.reshape(2, 4).T
        relative_variance = np.exp(log_variance)
        shares = relative_variance / (1 + relative_variance.sum()) * (1 - SMALLEST_TWO_SCALE_NUGGET)
        # With s = hypot(axial, diagonal), the exponential of that matrix M is
        # cosh(s) I + sinh(s) M / s. Its determinant is 1.
        stretch = np.hypot(axial, diagonal) + 1e-12
        even = np.cosh(stretch)
        odd = np.sinh(stretch) / stretch
        metrics = np.column_stack([even + odd * axial, odd * diagonal, even - odd * axial])
        metrics *= np.exp(-2 * log_range)[:, None]
        weights, unexplained = kriging.kriging_weights(
            coords, points, neighbours, shares, metrics, *slope
        )
        return weights, self.variance * unexplained


def fit_two_scale(
    coords: Floats,
    values: Floats,
    rows: Ints,
    earlier: Ints,
    start: TwoScaleModel | None,
    steps: int,
) -> TwoScaleModel:
    """The TwoScaleModel that minimises (Vecchia deviance + the prior's penalty) / 2.

    Args:
        coords: (unit, 2), in multiples of the units' spacing.
        values: (unit,), of mean zero.
        rows: (row,): the units whose conditional densities make up the likelihood.
        earlier: (row, k): the units that each is conditioned on, padded with -1.
        start: The model to start from, or None for the prior's mean.
        steps: The most steps of Fisher scoring to take.
    """
    points = coords[rows]

    def weights(parameters: Floats) -> tuple[Floats, Floats]:
        return TwoScaleModel(parameters).weights(coords, points, earlier)

    prior = two_scale_prior(coords)
    posterior = VecchiaPosterior(weights, values[rows], values[earlier], prior)
    mode = posterior.maximise(prior.mean if start is None else start.parameters, steps)
    return TwoScaleModel(mode.parameters, mode.variance)


class ParameterPrior(NamedTuple):
    """Independent Gaussian priors, and how far a parameter may move from its mean. (parameter,)."""

    mean: Floats
    sd: Floats
    limits: Floats


def two_scale_prior(coords: Floats) -> ParameterPrior:
    """The prior of a TwoScaleModel for units at `coords`, (unit, 2), in spacings."""
    extent = max(float(np.ptp(coords, axis=0).min()), 10.0)
    rough = [0.5, np.log(3.0), 0.0, 0.0]
    smooth = [0.0, np.log(extent / 8), 0.0, 0.0]
    return ParameterPrior(np.array(rough + smooth), PRIOR_SD, PRIOR_LIMITS)


@dataclass(frozen=True, eq=False)
class Innovations:
    """How well a covariance model with these `parameters` and a variance of 1 predicts each row.

    Attributes:
        values: (row,). The kriging errors over their standard deviations.
        log_variance: (row,). The log kriging variances.
    """

    parameters: Floats
    values: Floats
    log_variance: Floats

    @property
    def variance(self) -> float:
        """The estimate of the field's variance, kept above zero."""
        return float(np.mean(self.values**2) + 1e-12)

    @property
    def deviance(self) -> float:
        return float(len(self.values) * np.log(self.variance) + self.log_variance.sum())


@dataclass(frozen=True, eq=False)
class VecchiaPosterior:
    """The posterior of a covariance model's parameters, with its variance profiled out.

    Attributes:
        weights: From parameters to the (row, k) kriging weights and the (row,) kriging variances.
        own_values: (row,).
        earlier_values: (row, k). The values that each row is conditioned on.
    """

    weights: Callable[[Floats], tuple[Floats, Floats]]
    own_values: Floats
    earlier_values: Floats
    prior: ParameterPrior

    def innovations(self, parameters: Floats) -> Innovations:
        weights, variance = self.weights(parameters)
        error = self.own_values - np.einsum("ij,ij->i", weights, self.earlier_values)
        return Innovations(parameters, error / np.sqrt(variance), np.log(variance))

    def maximise(self, start: Floats, steps: int) -> Innovations:
        """The innovations at the mode, after at most `steps` of Fisher scoring from `start`."""
        lowest = self.prior.mean - self.prior.limits
        highest = self.prior.mean + self.prior.limits
        best = self.innovations(start)
        for _ in range(steps):
            step = self._scoring_step(best)
            gain = 0.0
            for length in STEP_LENGTHS:
                tried = self.innovations(np.clip(best.parameters + length * step, lowest, highest))
                gain = self._loss(best) - self._loss(tried)
                if gain > 0:
                    best = tried
                    break
            if gain < SMALLEST_GAIN:
                break
        return best

    def _loss(self, at: Innovations) -> float:
        penalty = (((at.parameters - self.prior.mean) / self.prior.sd) ** 2).sum()
        return float(at.deviance + penalty) / 2

    def _scoring_step(self, at: Innovations) -> Floats:
        """One step of Fisher scoring, (parameter,).

        Let z be the innovations over their root mean square. Let A hold the derivatives of the
        kriging errors over their SDs, and B the centred derivatives of the log kriging variances,
        both (parameter, row). Apart from the prior,

            gradient = A z - B z^2 / 2,    information = A A' + B B' / 2.
        """
        axes = np.eye(len(at.parameters))
        shifted = [self.innovations(at.parameters + DIFFERENCE_STEP * axis) for axis in axes]
        sd = np.sqrt(at.variance)
        variance_slopes = np.array([other.log_variance - at.log_variance for other in shifted])
        variance_slopes /= DIFFERENCE_STEP
        error_slopes = np.array([other.values - at.values for other in shifted])
        error_slopes = error_slopes / DIFFERENCE_STEP / sd
        error_slopes += variance_slopes * at.values / sd / 2
        variance_slopes -= variance_slopes.mean(axis=1, keepdims=True)
        gradient = error_slopes @ at.values / sd - variance_slopes @ (at.values / sd) ** 2 / 2
        gradient += (at.parameters - self.prior.mean) / self.prior.sd**2
        information = error_slopes @ error_slopes.T + variance_slopes @ variance_slopes.T / 2
        step = -np.linalg.solve(information + np.diag(self.prior.sd**-2), gradient)
        return step / max(np.abs(step).max() / LARGEST_STEP, 1.0)


def as_matrix(weights: Floats, neighbours: Ints, size: int) -> sparse.csr_array:
    """Weights (point, k) on padded neighbours, as a sparse (point, unit) matrix of `size` units."""
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    columns = np.maximum(neighbours, 0).ravel()
    return sparse.csr_array((weights.ravel(), columns, starts), shape=(len(weights), size))
