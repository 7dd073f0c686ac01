"""Bayesian least squares from sums of products, with a prior variance for each group of terms."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from geodose.arrays import Floats
from geodose.methods.rehearsal.terms import Prior

EVIDENCE_STEPS = 12
SMALLEST_VARIANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Coefficients:
    mean: Floats
    root: Floats  # the posterior covariance is root @ root.T
    prior: Floats  # each one's prior variance


def posterior(gram: Floats, cross: Floats, prior: Floats) -> Coefficients:
    """The coefficients' posterior, from X'X, X'y and their prior variances, for unit noise.

    Terms with a negligible prior variance are left at zero, which saves their cost.
    """
    kept = np.flatnonzero(prior > SMALLEST_VARIANCE)
    scale = np.sqrt(prior[kept])
    precision = scale[:, None] * gram[np.ix_(kept, kept)] * scale
    precision[np.diag_indices(len(kept))] += 1 + 1e-12 * precision.diagonal()  # against rounding
    root = np.zeros((len(prior), len(kept)))
    root[kept] = scale[:, None] * linalg.lapack.dtrtri(linalg.cholesky(precision))[0]
    return Coefficients(root @ (root.T @ cross), root, prior)


def prior_variances(gram: Floats, cross: Floats, priors: list[tuple[int, Prior]]) -> Floats:
    """Each term's prior variance, by MacKay's fixed point for the marginal likelihood.

    `priors` has the size and the prior of each group of consecutive terms.
    """
    group = np.repeat(np.arange(len(priors)), [size for size, _ in priors])
    fixed = np.array([prior.variance or np.nan for _, prior in priors])
    scepticism = np.array([prior.scepticism for _, prior in priors])
    variance = np.where(np.isnan(fixed), 0.03, fixed)
    for _ in range(EVIDENCE_STEPS):
        found = posterior(gram, cross, variance[group])
        learnt = 1 - (found.root**2).sum(axis=1) / variance[group]
        freedom = np.bincount(group, np.maximum(learnt, 1e-9))
        updated = np.bincount(group, found.mean**2) / (freedom + scepticism)
        variance = np.where(np.isnan(fixed), np.clip(updated, SMALLEST_VARIANCE, 10.0), fixed)
    return variance[group]
