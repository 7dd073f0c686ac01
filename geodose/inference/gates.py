"""The gates that a query must pass, and the reasons for which it may get no set.

A gate returns a code for each query, which is zero if it passes. The codes are stored in runs, so
they never change.
"""

from enum import IntEnum

import numpy as np

from geodose.arrays import Bools, Floats, Ints

SMALLEST_ESS = 3  # the effective sample size of the calibration weights
LARGEST_WEIGHT = 0.5  # one calibration unit's share of the weight
FEWEST_GRAPH_SAFE = 20  # calibration units that touch neither each other nor the target


class Refusal(IntEnum):
    """The reasons for which a query gets no set. `NONE`, which is zero, means that it got one.

    Examples:
        >>> geodose.Refusal.BEYOND_DATA.sentence
        'This dose lies beyond the observed doses.'
        >>> geodose.Refusal.BEYOND_DATA.where(np.array([80, 300]) > 160).tolist()
        [0, 5]
    """

    NONE = 0
    NOT_APPLICABLE = 1  # outside the method's definition; counted apart from refusals
    NO_TREATMENT = 2
    INELIGIBLE = 3
    UNOBSERVED_ATOM = 4
    BEYOND_DATA = 5
    DOSE_GAP = 6
    NO_LOCAL_CALIBRATION = 7
    LOW_ESS = 8
    HEAVY_WEIGHT = 9
    FEW_GRAPH_SAFE = 10
    VACUOUS_BOUND = 11
    UNBOUNDED = 12
    NUMERICAL = 13
    NOT_AT_THIS_SITE = 14

    @property
    def sentence(self) -> str:
        """The reason as users read it."""
        return _SENTENCES[self]

    def where(self, failed: Bools) -> Ints:
        """Codes for `Sets.refusal`.

        Args:
            failed: For each query, whether it is refused for this reason.

        Returns:
            This code where it is, and zero elsewhere.
        """
        return np.where(failed, int(self), 0)


_SENTENCES = {
    Refusal.NONE: "",
    Refusal.NOT_APPLICABLE: "This method is not defined for such a query.",
    Refusal.NO_TREATMENT: "This method cannot operate without a real treatment.",
    Refusal.INELIGIBLE: "This cell failed a quality screen or lacks a value that is needed.",
    Refusal.UNOBSERVED_ATOM: "No unit that was fitted on received exactly this dose.",
    Refusal.BEYOND_DATA: "This dose lies beyond the observed doses.",
    Refusal.DOSE_GAP: "This dose lies in a gap: almost no unit received a dose near it.",
    Refusal.NO_LOCAL_CALIBRATION: "This cell's site has no calibration units.",
    Refusal.LOW_ESS: f"Calibration holds fewer than {SMALLEST_ESS} effective units near this dose.",
    Refusal.HEAVY_WEIGHT: "One calibration unit carries over half of the weight at this dose.",
    Refusal.FEW_GRAPH_SAFE: f"Fewer than {FEWEST_GRAPH_SAFE} calibration units lie apart.",
    Refusal.VACUOUS_BOUND: "The sparse approximation omits so much that no coverage bound is left.",
    Refusal.UNBOUNDED: "Too few comparable calibration units: the set would be unbounded.",
    Refusal.NUMERICAL: "A numerical check failed while the set was computed.",
    Refusal.NOT_AT_THIS_SITE: "This dose lies outside the doses that this cell's site received.",
}


def first(*gates: Ints) -> Ints:
    """For each query, the code of the first gate that failed."""
    return np.select([gate != 0 for gate in gates], gates, 0)


def weight_gates(ess: Floats, largest: Floats) -> Ints:
    """Refuses where the effective sample size is too low, or one unit's share too large."""
    return first(
        Refusal.LOW_ESS.where(ess < SMALLEST_ESS - 1e-9),
        Refusal.HEAVY_WEIGHT.where(largest > LARGEST_WEIGHT),
    )


def graph_safe_gate(count: Ints) -> Ints:
    """Refuses where the target may use too few graph-safe calibration units."""
    return Refusal.FEW_GRAPH_SAFE.where(count < FEWEST_GRAPH_SAFE)


def sparse_penalty(omitted_information: Floats | float) -> Floats:
    """Pinsker's bound sqrt(L / 2) on the coverage that the Vecchia route can lose."""
    return np.sqrt(np.asarray(omitted_information) / 2)


def bound_gate(alpha: float, omitted_information: Floats) -> Ints:
    """Refuses where the coverage bound, 1 - alpha - sqrt(L / 2), is not positive."""
    return Refusal.VACUOUS_BOUND.where(sparse_penalty(omitted_information) >= 1 - alpha)
