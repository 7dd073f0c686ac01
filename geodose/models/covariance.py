"""A Matern covariance with a nugget, fitted by Vecchia likelihood. It needs no graph."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.optimize import minimize
from scipy.special import expit

from geodose.arrays import Floats, Ints
from geodose.inference import kriging
from geodose.models.car import patches
from geodose.spatial.neighbours import NeighbourIndex, spacing

FIT_NEIGHBOURS = 10
FIT_UNITS = 2000
SMALLEST_NUGGET = 1e-3  # keeps the covariance invertible where coordinates repeat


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
        shape = step * float(np.exp(point[0])), max(float(expit(point[1])), SMALLEST_NUGGET)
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
