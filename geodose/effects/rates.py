"""Target rates: the few doses that an applicator aimed at, found under its scatter."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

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
ROUNDING_SHARE = 0.003  # and this share of itself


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


class Cluster(NamedTuple):
    """A run of the sorted doses."""

    start: int
    stop: int
    centre: float
    sd: float
    scatter: float  # the SD, or more where rounding may hide it


def find_target_rates(dose: Floats, error: Floats | None = None) -> TargetRates | None:
    """The rates that most of these doses scatter about, or None if they do not, or are exact.

    If the doses are their plots' means, `error` has the standard error of each.
    """
    distinct = np.unique(dose)
    are_means = error is not None and bool(error.any())
    if len(distinct) <= FEW_LEVELS and not are_means:
        return None
    positions = ((np.arange(QUANTILES) + 0.5) / QUANTILES * len(dose)).astype(int)
    sampled = np.argsort(dose, kind="stable")[positions]
    values = dose[sampled]
    errors = np.zeros(QUANTILES) if error is None else error[sampled]
    span = usual_span(dose)
    origin = values[0] - min(abs(values[0]), span)  # zero, for most rates

    def describe(start: int, stop: int) -> Cluster:
        centre = float(np.median(values[start:stop]))
        sd = max(_robust_sd(values[start:stop]), float(np.median(errors[start:stop])))
        return Cluster(start, stop, centre, sd, max(sd, LEAST_SCATTER * (centre - origin)))

    clusters = _separate_clusters(describe)
    may_be_chance = not are_means and len(distinct) < FEWEST_DOSES_PER_RATE * len(clusters)
    if may_be_chance or not 2 <= len(clusters) <= FEW_LEVELS:
        return None
    if max(cluster.sd for cluster in clusters) > LARGEST_SCATTER * span:
        return None

    rates = []
    for cluster in clusters:
        count = np.sum((values[cluster.start] <= distinct) & (distinct <= values[cluster.stop - 1]))
        median_error = 1.25 * cluster.sd / np.sqrt(count)
        tolerance = ROUNDING_ERRORS * median_error + ROUNDING_SHARE * abs(cluster.centre)
        rates.append(_roundest(cluster.centre, tolerance) if cluster.sd else cluster.centre)
    found = TargetRates(np.array(rates), np.array([cluster.scatter for cluster in clusters]))
    is_at_rate = np.isin(found.snapped(dose), found.rates)
    is_scattered = not np.isin(dose[is_at_rate], found.rates).all()
    return found if is_scattered and is_at_rate.mean() >= LEAST_SHARE_AT_RATES else None


def _separate_clusters(describe: Callable[[int, int], Cluster]) -> list[Cluster]:
    """Runs of the sorted doses. The closest two are joined until all are well separated."""
    limits = np.linspace(0, QUANTILES, STARTING_CLUSTERS + 1).astype(int).tolist()
    clusters = [describe(start, stop) for start, stop in pairwise(limits)]
    while len(clusters) > 1:
        separation = [_separation(lower, upper) for lower, upper in pairwise(clusters)]
        left = int(np.argmin(separation))
        if separation[left] >= LEAST_SEPARATION:
            break
        clusters[left : left + 2] = [describe(clusters[left].start, clusters[left + 1].stop)]
    return clusters


def _separation(lower: Cluster, upper: Cluster) -> float:
    """Rounded, so that ties stay ties in any unit of the dose."""
    gap = upper.centre - lower.centre
    return round(gap / (lower.scatter + upper.scatter), 6) if gap else 0.0


def _robust_sd(values: Floats) -> float:
    return SD_PER_MAD * float(np.median(np.abs(values - np.median(values))))


def _roundest(value: float, tolerance: float) -> float:
    """The value, rounded to the largest step (1 or 5 times a power of 10) within `tolerance`."""
    power = 10.0 ** np.floor(np.log10(tolerance))
    steps = power * np.array([1000, 500, 100, 50, 10, 5, 1])
    rounded = np.round(value / steps) * steps
    return float(f"{rounded[np.argmax(np.abs(rounded - value) <= tolerance)]:.12g}") + 0.0
