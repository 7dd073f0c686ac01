"""How large an innovation is expected to be, beyond what the covariance law says.

An innovation is a residual less its kriged mean, over the kriging deviation. Scores are divided by
the expected size and sets are multiplied by it, so a constant factor in it cancels.
"""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.methods.fit import Fit, HeldOut
from geodose.spatial.neighbours import NeighbourIndex
from geodose.spatial.splits import Role

PRIOR_UNITS = 50  # each slope is shrunk as if this many more units showed none
PRIOR_NEIGHBOURS = 16  # and the local level as if this many more neighbours were average
DOSE_LIMIT = 2.5  # in deviations; a parabola must not run away on an outlying dose
PARAMETERS = 6  # range, nugget, smoothness and three slopes
LARGE_POOL = 1000  # from here on, fitting them on the scored units costs under 0.6% of the width
REACH = 0.5  # in deviations: how far the distance term is extrapolated past the scored units


def clipped_to_bulk(values: Floats, like: Floats | None = None) -> Floats:
    """The values, with extreme ones clipped so that a typing error cannot move the sets near it.

    The limits lie five times the 95th percentile of the absolute deviations from the median. They
    are taken from `like` if it is given.
    """
    bulk = values if like is None else like
    middle = np.median(bulk)
    reach = 5 * np.quantile(np.abs(bulk - middle), 0.95)
    return np.clip(values, middle - reach, middle + reach) if reach else values


class SizeTerms:
    """Standardised regressors for the size of an error.

    They are the log distance to the nearest training unit, the dose and the dose's square.
    """

    def __init__(self, fit: Fit, pool: HeldOut, scored: Ints, step: float) -> None:
        substrate, training = fit.sample.substrate, fit.sample.units(Role.TRAINING)
        self.training = NeighbourIndex(substrate.coords[training], substrate.site[training])
        self.step, self.longest = step, float(np.hypot(*np.ptp(fit.observed.coords, axis=0)))
        self.dose = None
        if fit.sample.dose is not None:
            self.dose = pool.dose.mean(), pool.dose.std() or 1.0
        raw = self._raw(pool.coords[scored], pool.site[scored], pool.dose[scored])
        self.centre, self.spread = raw.mean(axis=0), np.maximum(raw.std(axis=0), 1e-6)
        self.of_scored = (raw - self.centre) / self.spread
        self.highest = self.of_scored.max(axis=0)
        self.highest[0] += REACH

    def __call__(self, coords: Floats, site: Ints, dose: Floats | None) -> Floats:
        terms = (self._raw(coords, site, dose) - self.centre) / self.spread
        return np.clip(terms, self.of_scored.min(axis=0), self.highest)

    def slopes(self, scores: Floats) -> Floats:
        """A gamma regression of the scores on the terms, with a log link, by Fisher scoring."""
        scores = clipped_to_bulk(scores)
        design = np.column_stack([np.ones(len(scores)), self.of_scored])
        penalty = PRIOR_UNITS * np.diag([0.0] + [1.0] * self.of_scored.shape[1])
        inverse = np.linalg.inv(design.T @ design + penalty)
        relative, fitted = scores / (scores.mean() or 1.0), np.zeros(design.shape[1])
        for _ in range(8):
            gradient = design.T @ (relative * np.exp(-design @ fitted) - 1) - penalty @ fitted
            fitted += np.clip(inverse @ gradient, -0.5, 0.5)
        fitted[1] = max(fitted[1], 0.0)  # remoteness never earns a narrower set
        return fitted[1:]

    def _raw(self, coords: Floats, site: Ints, dose: Floats | None) -> Floats:
        distance = self.training.nearest(coords, site, 1)[1][:, 0]
        distance[np.isinf(distance)] = self.longest  # at a site without training units
        terms = [np.log1p(distance / self.step)]
        if self.dose and dose is not None:
            standard = np.clip((dose - self.dose[0]) / self.dose[1], -DOSE_LIMIT, DOSE_LIMIT)
            terms += [standard, standard**2]
        return np.column_stack(terms)


def local_level(roughness: Floats, usual: float, neighbours: Ints, octave: int) -> Floats:
    """A factor on the size of an error, from the mean size of the neighbours' own innovations.

    `roughness` is the sum of those sizes, and `usual` their mean over all scored units. The factor
    is shrunk towards 1, and more so in higher octaves.

    It must not depend on the unit's own outcome, as the neighbours' scores would, because a target
    has no outcome.
    """
    count = (neighbours >= 0).sum(axis=1)
    return ((roughness / usual + PRIOR_NEIGHBOURS) / (count + PRIOR_NEIGHBOURS)) ** (
        1 / (octave + 1)
    )


def in_sample_factor(units: int) -> float:
    """Akaike's factor, which enlarges scores that come from the units the laws were fitted to."""
    if units >= LARGE_POOL:
        return 1.0
    return float(np.sqrt((units + PARAMETERS) / max(units - PARAMETERS, 1)))
