"""Weighted conformal quantiles and p-values, with the target's weight at infinity."""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference.error_size import patch_share

# Batches of the batch-means estimate. They are few, so that each is large enough to be nearly
# independent of the others.
BATCHES = 6


class WeightedScores:
    """Calibration scores and their weights, sorted once so that a query costs a binary search.

    `scores` and `weights` are (unit,). The methods take and return arrays (query,). They also take
    `without`, (query, k): indices of scores that a query may not use, padded with -1.
    """

    def __init__(self, scores: Floats, weights: Floats | None = None) -> None:
        order = np.argsort(scores, kind="stable")
        self.scores = scores[order]
        self.weights = np.ones(len(scores)) if weights is None else weights[order]
        self.cumulative = np.concatenate([[0.0], np.cumsum(self.weights)])
        self.position = np.argsort(order).astype(np.int32)
        self.heaviest = np.argsort(-self.weights, kind="stable")[:256]
        self.squares = float(self.weights @ self.weights)
        self.least_target_weight = 0.0

    def for_dependent(self, scores: Floats, alpha: float) -> "WeightedScores":
        """The same weights on other scores, which come in spatial order and are not independent.

        The target's weight is raised to at least the total weight over the effective sample size
        n. That comes from the variance of the weighted share of misses, estimated by batch means
        over BATCHES consecutive runs of scores: 1 / n = variance / (alpha (1 - alpha)).
        """
        weights = self.weights[self.position]
        result = WeightedScores(scores, weights)
        total = self.cumulative[-1]
        if total > 0:
            misses = scores > result.quantile(alpha, np.zeros(1))[0]
            batch = np.arange(len(scores)) * BATCHES // len(scores)
            inverse_size = patch_share(
                misses, weights, batch, runs=BATCHES, alpha=alpha, total=total
            )
            # Capped so that the allowance alone never makes a set unbounded.
            result.least_target_weight = total * min(inverse_size, alpha)
        return result

    def quantile(self, alpha: float, target_weight: Floats, without: Ints | None = None) -> Floats:
        """The least score s with weight(scores <= s) >= (1 - alpha) (total + target's weight).

        It is infinite, and not the largest score, where the scores' weight cannot reach that level.
        """
        position, removed = self._removed(without, len(target_weight))
        target_weight = np.maximum(target_weight, self.least_target_weight)
        total = self.cumulative[-1] - removed.sum(axis=1) + target_weight
        level = (1 - alpha) * total * (1 - 1e-12)  # 0.9 x 10 must count as 9
        count = np.searchsorted(self.cumulative, level)
        for _ in range(position.shape[1]):  # each pass steps over at least one removed score
            skipped = (removed * (position < count[:, None])).sum(axis=1)
            count = np.searchsorted(self.cumulative, level + skipped)
        reached = (count >= 1) & (count <= len(self.scores))
        quantile = np.full(len(count), np.inf)
        quantile[reached] = self.scores[count[reached] - 1]
        return quantile

    def pvalue(
        self,
        score: Floats,
        target_weight: Floats,
        tie_break: Floats | float = 1.0,
        without: Ints | None = None,
    ) -> Floats:
        """The conformal p-value of each target's `score`.

        p = (weight above + tie_break * (weight tied + target's weight)) / (total + target's)
        """
        position, removed = self._removed(without, len(score))
        target_weight = np.maximum(target_weight, self.least_target_weight)

        def weight_from(start: Ints) -> Floats:
            gone = (removed * (position >= start[:, None])).sum(axis=1)
            return self.cumulative[-1] - self.cumulative[start] - gone

        above = weight_from(np.searchsorted(self.scores, score, side="right"))
        tied = weight_from(np.searchsorted(self.scores, score)) - above + target_weight
        total = weight_from(np.zeros(len(score), int)) + target_weight
        with np.errstate(invalid="ignore"):
            return (above + tie_break * tied) / total

    def concentration(self, queries: int, without: Ints | None = None) -> tuple[Floats, Floats]:
        """The effective sample size (sum w)^2 / sum w^2, and the largest share max w / sum w."""
        position, removed = self._removed(without, queries)
        total = self.cumulative[-1] - removed.sum(axis=1)
        squares = self.squares - (removed**2).sum(axis=1)
        top = self.heaviest[: position.shape[1] + 1]
        present = (top[None, :, None] != position[:, None, :]).all(axis=2)
        largest = (self.weights[top] * present).max(axis=1, initial=0.0)
        usable = largest > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            ess = total**2 / np.maximum(squares, largest**2)
            return np.where(usable, ess, 0.0), np.where(usable, largest / total, 1.0)

    def _removed(self, without: Ints | None, queries: int) -> tuple[Ints, Floats]:
        """The sorted positions and the weights of the scores in `without`, or -1 and 0."""
        if without is None:
            return np.empty((queries, 0), int), np.empty((queries, 0))
        position = np.where(without >= 0, self.position[without], -1)
        return position, self.weights[position] * (without >= 0)
