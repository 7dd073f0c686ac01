"""The parts of M8 that its `without` option can leave out, to measure what each one gives."""

from typing import Literal

Part = Literal[
    "whitening",  # the response is fitted to the units themselves, not to their contrasts
    "neighbours-dose",  # no control for the dose around a unit
    "varying-response",  # one response curve for all cells
    "robust-weights",
    "smooth-land",  # the regression has no smooth functions of place
    "forest",
    "regressor",
    "stacking",  # the members count equally
    "far-rehearsals",  # only single units are held out
    "clues",  # sets follow the kriging variance alone
    "sides",  # sets are symmetric
    "pile-up",  # sets may pass a floor or ceiling at which outcomes pile up
    "patch-margin",
    "dose-weights",
]
Without = frozenset[Part]
OF_THE_REGRESSION: Without = frozenset(
    {"whitening", "neighbours-dose", "varying-response", "robust-weights", "smooth-land"}
)
