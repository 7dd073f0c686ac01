"""Multinomial logistic regression on standardised features, kept as plain arrays."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from geodose.arrays import Floats, Ints

MOST_FITTED = 20_000


@dataclass(frozen=True, eq=False)
class Standardiser:
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, features: Floats) -> "Standardiser":
        varies = np.ptp(features, axis=0) > 0
        return cls(features.mean(axis=0), np.where(varies, features.std(axis=0), np.inf))

    def __call__(self, features: Floats) -> Floats:
        return (features - self.centre) / self.spread


class Multinomial:
    """Logistic regression that gives chance zero to the classes it never saw."""

    def __init__(
        self, features: Floats, label: Ints, classes: int, strength: float, tolerance: float = 1e-4
    ) -> None:
        self.shares = np.bincount(label, minlength=classes) / len(label)
        self.slopes = np.zeros((features.shape[1], classes))
        self.intercepts = np.where(self.shares > 0, 0.0, -np.inf)
        # Fit on evenly spaced rows, plus one of each class so that no class is lost.
        seen, first = np.unique(label, return_index=True)
        kept = np.union1d(np.arange(0, len(label), len(label) // MOST_FITTED + 1), first)
        if len(seen) > 1:
            model = LogisticRegression(C=strength, tol=tolerance, max_iter=1000).fit(
                features[kept], label[kept]
            )
            fitted = seen if len(seen) > 2 else seen[1:]  # two classes share one logit
            self.slopes[:, fitted], self.intercepts[fitted] = model.coef_.T, model.intercept_

    def chances(self, features: Floats) -> Floats:
        return softmax(features @ self.slopes + self.intercepts, axis=1)
