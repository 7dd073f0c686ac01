"""The first step of M8, on which its sets, its response curves and its prescriptions all build."""

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.errors import TooFewUnits
from geodose.methods.fit import Fit
from geodose.methods.rehearsal.parts import OF_THE_REGRESSION, Without
from geodose.methods.rehearsal.points import Scales
from geodose.methods.rehearsal.regression import Whitening
from geodose.spatial.graph import groups

MOST_FITTED = 10_000
PATCH_UNITS = 50
FEWEST_OF_A_SITE = 10  # about this many units of every site are sampled, to estimate its level


class ResponseFit:
    """The observed units as `pool`, a bounded `sample` of them, and its whitened regression."""

    def __init__(self, fit: Fit, without: Without) -> None:
        observed, space, streams = fit.observed, fit.sample.dose_space, fit.streams
        if len(np.unique(observed.site)) == len(observed):
            raise TooFewUnits("Too few units: M8 needs sites of several rows. Leave the site out.")
        site_columns = [fit.feature_names.index(name) for name in fit.sample.site_features]
        self.scales = scales = Scales(observed, site_columns, fit.sample.patch_side)
        self.without, self.streams = without, streams
        self.pool = pool = scales.observed(observed)
        self.fitted, self.scored = _bounded_sample(pool.site, streams("M8", "sample"))
        if not scales.squares:
            places = _numbered_places(pool.position[self.fitted], streams("M8", "places"))
            pool.place[self.fitted] = places
        self.sample = pool[self.fitted]
        self.atoms = scales.dose(np.array(space.atoms)) if space and scales.dose else np.empty(0)
        self.whitening = Whitening(self.sample, self.atoms, without, streams("M8", "order"))

    @classmethod
    def of(cls, fit: Fit, without: Without = frozenset()) -> "ResponseFit":
        without &= OF_THE_REGRESSION
        return fit.shared(("M8 response", without), lambda fit: cls(fit, without))


def _bounded_sample(site: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """The units to fit on, and those of them to score.

    Above MOST_FITTED units, half of the sample is scattered, and half lies in patches, which show
    the correlation at short range. Only the scattered units are scored, since a forest predicts
    better inside its own patches than it will at targets.
    """
    if (size := len(site)) <= MOST_FITTED:
        return np.arange(size), np.arange(size)
    patches = rng.choice(size // PATCH_UNITS, MOST_FITTED // 2 // PATCH_UNITS, replace=False)
    in_patches = (patches[:, None] * PATCH_UNITS + np.arange(PATCH_UNITS)).ravel()
    scattered = np.sort(rng.choice(size, MOST_FITTED // 2, replace=False))
    of_each_site = [units[:: -(-len(units) // FEWEST_OF_A_SITE)] for units in groups(site).values()]
    return np.unique(np.concatenate([in_patches, scattered, *of_each_site])), scattered


def _numbered_places(position: Floats, rng: np.random.Generator) -> Ints:
    """A number for each point's place. The order is random, so `number % k` gives random folds."""
    place = np.unique(position, axis=0, return_inverse=True)[1]
    return rng.permutation(place.max() + 1)[place]
