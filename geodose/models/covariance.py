"""A Gaussian field of two scales, each with its own anisotropy, fitted by Vecchia likelihood.

A Matern covariance with a nugget, fitted by Vecchia likelihood. It needs no graph.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

from geodose.arrays import Floats, Ints
from geodose.inference import kriging
from geodose.inference.kriging import kriging_weights
from geodose.models.car import patches
from geodose.spatial.neighbours import NeighbourIndex, spacing

FIT_NEIGHBOURS = 10
FIT_UNITS = 2000
SMALLEST_MATERN_NUGGET = 1e-3  # keeps the covariance invertible where coordinates repeat


@dataclass(frozen=True)
class MaternModel:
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
        """Each point's mean and deviation given its `neighbours`, and their roughness.

        The roughness is the sum of the neighbours' absolute innovations; see `kriging.krige`.
        """
        mean, variance, roughness = kriging.krige(
            coords, values, points, neighbours, self.range, self.nugget, self.smoothness
        )
        return mean, np.sqrt(self.variance * variance), roughness


def predecessors(coords: Floats, site: Ints, count: int, rng: np.random.Generator) -> Ints:
    """Each unit's nearest earlier ones in a random order, which mixes short and long lags."""
    rank = rng.permutation(len(site))
    return NeighbourIndex(coords, site, rank).nearest(coords, site, count, before=rank)[0]


def fit_covariance(
    coords: Floats, site: Ints, residual: Floats, rng: np.random.Generator
) -> MaternModel:
    kept = patches(len(site), FIT_UNITS)
    coords, site, residual = coords[kept], site[kept], residual[kept]
    # The optimiser stops on a relative change, so its objective must not carry the outcome's unit.
    unit = float(np.sqrt(np.mean(residual**2))) or 1.0
    residual = residual / unit
    earlier = predecessors(coords, site, FIT_NEIGHBOURS, rng)
    step, extent = spacing(coords, site), float(np.hypot(*np.ptp(coords, axis=0)))

    def profile(point: Floats, smoothness: float) -> tuple[float, MaternModel]:
        shape = step * float(np.exp(point[0])), max(float(expit(point[1])), SMALLEST_MATERN_NUGGET)
        mean, variance, _ = kriging.krige(coords, residual, coords, earlier, *shape, smoothness)
        size = max(float(np.mean((residual - mean) ** 2 / variance)), 1e-100)
        law = MaternModel(size * unit**2, *shape, smoothness)
        return np.log(size) + np.log(variance).mean(), law

    fits, start = [], np.array([1.0, -0.5])
    # Each smoothness starts afresh: the optimum of a rough law on a smooth field lies where the
    # objective is flat, and would be a poor start for the next.
    for smoothness in (0.5, 1.5, 2.5):
        best = minimize(
            lambda point, smoothness: profile(point, smoothness)[0],
            start,
            args=(smoothness,),
            method="L-BFGS-B",
            bounds=[(-1.5, max(np.log(extent / step + 1), 1.0)), (-7, 5)],
            options={"ftol": 1e-4, "eps": 1e-4},
        )
        fits.append(profile(best.x, smoothness))
    return min(fits, key=lambda fit: fit[0])[1]


SMALLEST_TWO_SCALE_NUGGET = 1e-4  # keeps the covariance invertible where places repeat
# The deviations of a weak prior on the parameters. There are four for the rough field and then four
# for the smooth one: log variance relative to the nugget, log range, and two of log anisotropy.
PRIOR_DEVIATIONS = np.array([3.0, 2.0, 0.5, 0.5, 3.0, 2.0, 0.5, 0.5])
LIMITS = np.array([10.0, 7.0, 2.5, 2.5] * 2)  # how far each may move from the prior's mean


@dataclass(frozen=True, eq=False)
class TwoScaleModel:
    parameters: Floats
    variance: float = 1.0

    def weights(self, coords: Floats, points: Floats, neighbours: Ints) -> tuple[Floats, Floats]:
        """Each point's kriging weights on its neighbours, and its kriging variance."""
        share, reach, plus, cross = self.parameters.reshape(2, 4).T
        shares = np.exp(share) / (1 + np.exp(share).sum()) * (1 - SMALLEST_TWO_SCALE_NUGGET)
        # The matrix exponential of [[plus, cross], [cross, -plus]], whose determinant is 1.
        stretch = np.hypot(plus, cross) + 1e-12
        even, odd = np.cosh(stretch), np.sinh(stretch) / stretch
        metrics = np.column_stack([even + odd * plus, odd * cross, even - odd * plus])
        metrics *= np.exp(-2 * reach)[:, None]
        weights, left = kriging_weights(coords, points, neighbours, shares, metrics)
        return weights, self.variance * left


def as_matrix(weights: Floats, neighbours: Ints, size: int) -> sparse.csr_array:
    """Weights on padded neighbours, as a (point, unit) matrix."""
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    columns = np.maximum(neighbours, 0).ravel()
    return sparse.csr_array((weights.ravel(), columns, starts), shape=(len(weights), size))


def fit_field(
    coords: Floats,
    values: Floats,
    rows: Ints,
    earlier: Ints,
    start: TwoScaleModel | None,
    steps: int,
) -> TwoScaleModel:
    """Fit the law by the density of each of `rows` given its `earlier` units.

    It takes up to `steps` steps from `start`, or from the prior. Coordinates are in spacings.
    """
    extent = max(float(np.ptp(coords, axis=0).min()), 10.0)
    prior = np.array([0.5, np.log(3.0), 0, 0, 0.0, np.log(extent / 8), 0, 0])
    points, own, given = coords[rows], values[rows], values[earlier]

    def densities(parameters: Floats) -> tuple[Floats, Floats]:
        """Each row's standardised innovation and log variance, for a variance of 1."""
        weights, variance = TwoScaleModel(parameters).weights(coords, points, earlier)
        return (own - np.einsum("ij,ij->i", weights, given)) / np.sqrt(variance), np.log(variance)

    def loss(parameters: Floats, innovation: Floats, log_variance: Floats) -> float:
        penalty = (((parameters - prior) / PRIOR_DEVIATIONS) ** 2).sum()
        return (
            len(rows) * np.log(np.mean(innovation**2) + 1e-12) + log_variance.sum() + penalty
        ) / 2

    parameters = prior if start is None else start.parameters
    innovation, log_variance = densities(parameters)
    lowest = loss(parameters, innovation, log_variance)
    for _ in range(steps):  # Fisher scoring, with the variance profiled out
        size = np.sqrt(np.mean(innovation**2) + 1e-12)
        nudged = [densities(parameters + 1e-4 * unit) for unit in np.eye(len(prior))]
        by_variance = np.array([(other - log_variance) / 1e-4 for _, other in nudged])
        by_mean = np.array([(other - innovation) / 1e-4 for other, _ in nudged]) / size
        by_mean += by_variance * innovation / size / 2
        by_variance -= by_variance.mean(axis=1, keepdims=True)
        gradient = by_mean @ innovation / size - by_variance @ (innovation / size) ** 2 / 2
        gradient += (parameters - prior) / PRIOR_DEVIATIONS**2
        information = by_mean @ by_mean.T + by_variance @ by_variance.T / 2
        step = -np.linalg.solve(information + np.diag(PRIOR_DEVIATIONS**-2), gradient)
        step /= max(np.abs(step).max() / 1.5, 1.0)
        gained = 0.0
        for length in (1.0, 0.4, 0.1):
            tried = np.clip(parameters + length * step, prior - LIMITS, prior + LIMITS)
            found = densities(tried)
            if (gained := lowest - loss(tried, *found)) > 0:
                parameters, (innovation, log_variance), lowest = tried, found, lowest - gained
                break
        if gained < 0.3:
            break
    return TwoScaleModel(parameters, float(np.mean(innovation**2)) + 1e-12)
