"""Inference for linear contrasts of a penalised regression, by the model and by a jackknife."""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.effects.estimates import Effects
from geodose.effects.regression import posterior


class LinearFit:
    """The posterior of b in y = Z b + e, where e ~ N(0, I) and b ~ N(0, diag(prior_variance)).

    Args:
        design: (unit, coefficient). Z, which is whitened.
        outcome: (unit,). y, likewise.
        prior_variance: (coefficient,).
        tile: (unit,). The groups that the jackknife leaves out, one at a time.

    Attributes:
        coefficients: The posterior.
        tiles: Their number.
    """

    def __init__(self, design: Floats, outcome: Floats, prior_variance: Floats, tile: Ints) -> None:
        self.coefficients = posterior(design.T @ design, design.T @ outcome, prior_variance)
        # The posterior covariance of b is root @ root.T. So u, where b = root @ u, has the identity
        # as its own, and both sampling covariances are computed for u.
        design_of_u = design @ self.coefficients.root
        residual = outcome - design @ self.coefficients.mean
        self._sampling_covariance = design_of_u.T @ design_of_u
        self._jackknife_root = _jackknife_root(design_of_u, residual, tile)
        self.tiles = len(self._jackknife_root)

    def estimate(self, contrast: Floats, degrees_of_freedom: float, units: int) -> Effects:
        """The estimate of C b, for the (row, coefficient) matrix `contrast` C, and its errors.

        Let b have the posterior mean m and covariance S. Then

            estimate    = C m
            V_posterior = C S C'
            V_sampling  = C S Z'Z S C'    (the part of V_posterior due to noise, not to shrinkage)
            V_robust    = V_jackknife + V_posterior - V_sampling
            error       = sqrt(max(diag V_posterior, diag V_robust))

        V_jackknife is the covariance of C m by the jackknife. Unlike V_sampling, it does not rely
        on the fitted field. All of these take the whitening and the prior variances as given: the
        jackknife drops a tile's rows, and fits neither again. Correlations come from V_posterior +
        V_robust, since each row's error may come from either. `units` is the number that the
        estimate rests on, for the strength of a confounder.
        """
        estimate = contrast @ self.coefficients.mean
        contrast_of_u = contrast @ self.coefficients.root
        posterior_covariance = contrast_of_u @ contrast_of_u.T
        sampling_covariance = contrast_of_u @ self._sampling_covariance @ contrast_of_u.T
        jackknife_root = contrast_of_u @ self._jackknife_root.T
        jackknife_covariance = jackknife_root @ jackknife_root.T
        robust_covariance = jackknife_covariance + posterior_covariance - sampling_covariance
        variance = np.maximum(posterior_covariance.diagonal(), robust_covariance.diagonal())

        sampling_variance = sampling_covariance.diagonal()
        squared_t = estimate**2 / np.where(sampling_variance > 0, sampling_variance, np.inf)
        return Effects(
            estimate=estimate,
            error=np.sqrt(variance),
            covariance=posterior_covariance + robust_covariance,
            degrees_of_freedom=degrees_of_freedom,
            confounder_strength=_robustness_value(squared_t / units),
        )


def _jackknife_root(design: Floats, residual: Floats, tile: Ints) -> Floats:
    """(tile, coefficient): J, such that J'J is the coefficients' jackknife covariance.

    If d_t is the change in the coefficients from leaving out tile t of T, row t of J is
    sqrt((T - 1) / T) (d_t - mean d). `design` is (unit, coefficient), in coordinates where the
    posterior covariance is the identity.
    """
    changes = np.array(
        [_influence(design[tile == number], residual[tile == number]) for number in np.unique(tile)]
    )
    return (changes - changes.mean(axis=0)) * np.sqrt(1 - 1 / len(changes))


def _influence(rows: Floats, residual: Floats) -> Floats:
    """The coefficients less those of a fit without these rows Z, which is (I - Z'Z)^-1 Z' r."""
    units, coefficients = rows.shape
    almost_one = 1 + 1e-9  # keeps the matrix invertible where these rows alone determine a term
    if units < coefficients:  # the same from a smaller system, by Woodbury's identity
        return rows.T @ np.linalg.solve(almost_one * np.eye(units) - rows @ rows.T, residual)
    return np.linalg.solve(almost_one * np.eye(coefficients) - rows.T @ rows, rows.T @ residual)


def _robustness_value(squared_f: Floats) -> Floats:
    """Cinelli and Hazlett's (2020) robustness value, from the squared partial Cohen's f."""
    return (np.sqrt(squared_f**2 + 4 * squared_f) - squared_f) / 2
