"""Target rates: the few doses that an applicator aimed at, found under its scatter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geodose.arrays import Floats
from geodose.models.dose_space import FEW_LEVELS, usual_span

QUANTILES = 2000  # that stand for the doses
STARTING_CLUSTERS = 50
SD_PER_MAD = 1.483
LEAST_SCATTER = 0.01  # of a rate, which covers a log of whole numbers
LEAST_SEPARATION = 3.0  # the gap between two rates, over the sum of their SDs
LARGEST_SCATTER = 0.05  # of the doses' span; a wider cluster is a range of doses
WITHIN_SDS = 4.0
LEAST_SHARE_AT_RATES = 0.8
FEWEST_DOSES_PER_RATE = 2.5  # distinct ones, or a few doses could form clusters by chance
ROUNDING_ERRORS = 2.0  # standard errors by which a rate may move, to be a round number
ROUNDING_SHARE = 0.001  # and this share of the doses' span


@dataclass(frozen=True, eq=False)
class TargetRates:
    """Rates, in rising order, and the SD of the scatter about each."""

    rates: Floats
    scatter: Floats

    def snapped(self, dose: Floats) -> Floats:
        """The doses, with each that lies within a rate's scatter replaced by that rate."""
        nearest = np.searchsorted((self.rates[1:] + self.rates[:-1]) / 2, dose)
        is_within = np.abs(dose - self.rates[nearest]) <= WITHIN_SDS * self.scatter[nearest]
        return np.where(is_within, self.rates[nearest], dose)


def find_target_rates(dose: Floats, error: float = 0.0) -> TargetRates | None:
    """The rates that most of these doses scatter about, or None if they do not, or are exact.

    If the doses are plots' means, `error` is the standard error of one.
    """
    distinct = np.unique(dose)
    if len(distinct) <= FEW_LEVELS:
        return None
    levels = (np.arange(QUANTILES) + 0.5) / QUANTILES
    values = np.quantile(dose, levels, method="nearest")
    span = usual_span(dose)
    origin = values[0] - min(abs(values[0]), span)  # zero, for most rates

    def scatter_of(cluster: Floats) -> float:
        return max(_robust_sd(cluster), LEAST_SCATTER * (np.median(cluster) - origin), error)

    clusters = _separate_clusters(values, scatter_of)
    if not 2 <= len(clusters) <= min(FEW_LEVELS, len(distinct) / FEWEST_DOSES_PER_RATE):
        return None
    if max(_robust_sd(cluster) for cluster in clusters) > LARGEST_SCATTER * span:
        return None

    rates = []
    for cluster in clusters:
        count = np.sum((cluster[0] <= distinct) & (distinct <= cluster[-1]))
        median_error = 1.25 * max(_robust_sd(cluster), error) / np.sqrt(count)
        tolerance = ROUNDING_ERRORS * median_error + ROUNDING_SHARE * span if median_error else 0.0
        rates.append(_roundest(float(np.median(cluster)), tolerance))
    scatter = [scatter_of(cluster) for cluster in clusters]
    found = TargetRates(np.array(rates), np.array(scatter))
    is_at_rate = np.isin(found.snapped(dose), found.rates)
    is_scattered = not np.isin(dose[is_at_rate], found.rates).all()
    return found if is_scattered and is_at_rate.mean() >= LEAST_SHARE_AT_RATES else None


def _separate_clusters(values: Floats, scatter_of: Callable[[Floats], float]) -> list[Floats]:
    """Runs of the sorted values. The closest two are joined until all are well separated."""
    clusters = np.array_split(values, STARTING_CLUSTERS)
    centres = [np.median(cluster) for cluster in clusters]
    scatter = [scatter_of(cluster) for cluster in clusters]
    while len(clusters) > 1:
        summed_scatter = np.add(scatter[1:], scatter[:-1]) + np.finfo(float).tiny ** 0.5
        separation = (np.diff(centres) / summed_scatter).round(6)
        left = int(separation.argmin())
        if separation[left] >= LEAST_SEPARATION:
            break
        pair = slice(left, left + 2)
        joined = np.concatenate(clusters[pair])
        clusters[pair] = [joined]
        centres[pair] = [np.median(joined)]
        scatter[pair] = [scatter_of(joined)]
    return clusters


def _robust_sd(values: Floats) -> float:
    return SD_PER_MAD * float(np.median(np.abs(values - np.median(values))))


def _roundest(value: float, tolerance: float) -> float:
    """The value, rounded to the largest step (1 or 5 times a power of 10) within `tolerance`."""
    if not tolerance:
        return value
    power = 10.0 ** np.floor(np.log10(tolerance))
    steps = power * np.array([1000, 500, 100, 50, 10, 5, 1])
    rounded = np.round(value / steps) * steps
    return float(f"{rounded[np.argmax(np.abs(rounded - value) <= tolerance)]:.12g}") + 0.0
