"""The CAR law of standardised residuals, and its fit."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from geodose.arrays import Floats, Ints
from geodose.inference import car
from geodose.inference.car import BandedFamily
from geodose.spatial.substrate import Substrate

HIGHEST_RHO = 0.999
FIT_HALO = 6  # hops of unobserved units that are integrated out around the fitted ones
FIT_UNITS = 4000


@dataclass(frozen=True)
class CarModel:
    """Residuals sign(Z) |Z|^power, where Z has precision (I - rho S) / sigma^2."""

    rho: float
    sigma: float
    power: float = 1.0

    def gaussian(self, residual: Floats) -> Floats:
        """The Gaussian variable Z behind a residual."""
        return np.sign(residual) * np.abs(residual) ** (1 / self.power)


def fit_car(substrate: Substrate, units: Ints, residual: Floats) -> CarModel:
    """Maximum likelihood for residuals seen at `units` only, with sigma profiled out."""
    kept = patches(len(units), FIT_UNITS)
    around, adjacency = car.window(substrate.neighbours, units[kept], FIT_HALO)
    seen = np.searchsorted(around, units[kept])
    hidden = np.setdiff1d(np.arange(len(around)), seen)
    values = np.zeros(len(around))
    values[seen] = residual[kept]
    pulled = adjacency @ values
    whole = BandedFamily(adjacency)
    unseen = BandedFamily(adjacency[hidden][:, hidden]) if len(hidden) else None

    @cache
    def profile(rho: float) -> tuple[float, float]:
        energy, log_determinant = values @ (values - rho * pulled), whole.measure(rho, values)[0]
        if unseen:
            integrated, explained = unseen.measure(rho, rho * pulled[hidden])
            energy, log_determinant = energy - explained, log_determinant - integrated
        variance = max(energy / len(seen), 1e-100)
        return len(seen) * np.log(variance) - log_determinant, float(np.sqrt(variance))

    # On the scale of -log(1 - rho), which resolves the values close to 1 that real fields have.
    best = minimize_scalar(
        lambda depth: profile(-np.expm1(-depth))[0],
        bounds=(0, -np.log1p(-HIGHEST_RHO)),
        method="bounded",
        options={"xatol": 0.02},
    )
    rho = float(-np.expm1(-best.x))
    return CarModel(rho, profile(rho)[1])


def patches(size: int, most: int, count: int = 8) -> Ints:
    """Up to `most` of `size` indices, in `count` evenly spread runs, which are compact patches."""
    if size <= most:
        return np.arange(size)
    starts = np.linspace(0, size - most // count, count).astype(int)
    return (starts[:, None] + np.arange(most // count)).ravel()
