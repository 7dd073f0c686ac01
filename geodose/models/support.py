"""Which doses the user's data support. These gates apply before any method's own."""

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.models.dose_space import DoseSpace, usual_span
from geodose.models.treatment import MarginalDoseModel, positivity_gates
from geodose.spatial.graph import groups

# The window that looks for a gap is wide enough for this many evenly spread doses on each side,
DOSES_IN_WINDOW = 40
# but each side is at most this share of the doses' span.
LARGEST_HALF_WIDTH = 0.3
NEAR_A_LEVEL = 0.01  # of the doses' range: a refused dose this near an atom is taken to mean it


class DoseSupport:
    """The positivity check on the observed doses, over all sites and within each."""

    def __init__(self, space: DoseSpace, dose: Floats, site: Ints) -> None:
        # A small trial's doses lie far apart everywhere, and that is no gap.
        half_width = usual_span(dose) * min(DOSES_IN_WINDOW / len(dose), LARGEST_HALF_WIDTH)
        self.space = space
        self.marginal = MarginalDoseModel(space, dose, half_width)
        self.by_site = {number: np.unique(dose[units]) for number, units in groups(site).items()}

    def gates(self, dose: Floats, site: Ints | None = None) -> Ints:
        """A refusal code for each asked dose, at its site or, without `site`, anywhere."""
        anywhere = positivity_gates(self.space, self.marginal, dose)
        if site is None or len(self.by_site) == 1:
            return anywhere
        absent = np.zeros(len(dose), bool)
        for number, rows in groups(site).items():
            if number in self.by_site:
                absent[rows] = ~self._supported_at_site(self.by_site[number], dose[rows])
        return gates.first(anywhere, Refusal.NOT_AT_THIS_SITE.where(absent))

    def snap_to_levels(self, dose: Floats) -> Floats:
        """The doses, with each refused one that is very near an atom replaced by that atom."""
        levels = np.array(self.space.atoms)
        if not len(levels):
            return dose
        nearest = levels[np.abs(dose[:, None] - levels).argmin(axis=1)]
        is_near = np.abs(dose - nearest) <= NEAR_A_LEVEL * (self.space.high - self.space.low)
        return np.where(is_near & (self.gates(dose) != 0), nearest, dose)

    def _supported_at_site(self, given: Floats, dose: Floats) -> Bools:
        """Whether the doses `given` at a site, sorted, support each asked dose.

        An atom must be one of them. Any other dose must lie in their range, within a bandwidth of
        one.
        """
        above = np.minimum(np.searchsorted(given, dose), len(given) - 1)
        below = np.maximum(above - 1, 0)
        gap = np.minimum(np.abs(given[above] - dose), np.abs(given[below] - dose))
        in_range = (given[0] <= dose) & (dose <= given[-1])
        is_near = gap <= self.space.bandwidth * 1.000001
        same_atom = np.isin(self.space.kind(dose), self.space.kind(given))
        return np.where(self.space.is_atom(dose), same_atom, in_range & is_near)
