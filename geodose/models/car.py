"""The conditional autoregressive (CAR) model of standardised residuals, and its fit."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from geodose.arrays import Floats, Ints
from geodose.inference import car
from geodose.inference.car import BandedPrecision
from geodose.spatial.substrate import Substrate

HIGHEST_RHO = 0.999
FIT_HALO = 6  # hops of unobserved units that are integrated out around the fitted ones
FIT_UNITS = 4000  # the most units that the likelihood is taken over


@dataclass(frozen=True)
class CarModel:
    """Residuals sign(Z) |Z|^power, where Z is Gaussian with precision (I - rho S) / sigma^2.

    S = D^-1/2 A D^-1/2 is the graph's adjacency matrix A, normalised by its degrees D.
    """

    rho: float
    sigma: float
    power: float = 1.0

    def gaussian(self, residual: Floats) -> Floats:
        """The Gaussian variable Z behind a residual."""
        return np.sign(residual) * np.abs(residual) ** (1 / self.power)


def fit_car(substrate: Substrate, units: Ints, residual: Floats) -> CarModel:
    """The maximum likelihood fit to residuals that were observed at `units` only.

    Split Q = I - rho S into observed units o and unobserved units u. Integrating out u leaves the
    precision P = Q_oo - Q_ou Q_uu^-1 Q_uo, with log det P = log det Q - log det Q_uu. For n
    residuals e, the best variance is sigma^2 = e' P e / n, and rho minimises the deviance

        n log sigma^2 - log det P.

    `units` and `residual` are (unit,), in spatial order.
    """
    kept = patches(len(units), FIT_UNITS)
    window, adjacency = car.window(substrate.neighbours, units[kept], FIT_HALO)
    observed = np.searchsorted(window, units[kept])
    unobserved = np.setdiff1d(np.arange(len(window)), observed)
    values = np.zeros(len(window))
    values[observed] = residual[kept]
    spatial_lag = adjacency @ values
    whole_precision = BandedPrecision(adjacency)
    unobserved_precision = None
    if len(unobserved):
        unobserved_precision = BandedPrecision(adjacency[unobserved][:, unobserved])

    @cache
    def profile(rho: float) -> tuple[float, float]:
        """The deviance at `rho`, and the sigma that attains it."""
        quadratic_form = values @ (values - rho * spatial_lag)
        log_determinant, _ = whole_precision.log_determinant_and_form(rho, values)
        if unobserved_precision:
            unobserved_log_determinant, explained = unobserved_precision.log_determinant_and_form(
                rho, rho * spatial_lag[unobserved]
            )
            quadratic_form = quadratic_form - explained
            log_determinant = log_determinant - unobserved_log_determinant
        variance = max(quadratic_form / len(observed), 1e-100)
        deviance = len(observed) * np.log(variance) - log_determinant
        return deviance, float(np.sqrt(variance))

    # Search over t = -log(1 - rho), which resolves the values close to 1 that real fields have.
    best = minimize_scalar(
        lambda t: profile(-np.expm1(-t))[0],
        bounds=(0, -np.log1p(-HIGHEST_RHO)),
        method="bounded",
        options={"xatol": 0.02},
    )
    rho = float(-np.expm1(-best.x))
    _, sigma = profile(rho)
    return CarModel(rho, sigma)


def patches(size: int, most: int, count: int = 8) -> Ints:
    """Up to `most` of the indices below `size`, in `count` evenly spread runs.

    Units come in spatial order, so each run is a compact patch.
    """
    if size <= most:
        return np.arange(size)
    starts = np.linspace(0, size - most // count, count).astype(int)
    return (starts[:, None] + np.arange(most // count)).ravel()
