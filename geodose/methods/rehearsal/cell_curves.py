"""Each cell's response curve at a few doses, in a form that is small and quick to evaluate."""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Floats
from geodose.methods.rehearsal.points import Points
from geodose.methods.rehearsal.regression import Whitening
from geodose.methods.rehearsal.terms import Terms


@dataclass(frozen=True, eq=False)
class CellCurves:
    """The mean response curve of some cells, and how any cell's curve departs from it.

    Doses and outcomes are rescaled, as in Points.
    """

    terms: Terms
    usual: Floats  # those cells' mean moderators; see `Terms.moderators`
    mean: Floats  # by dose
    slopes: Floats  # (moderator, dose)

    @classmethod
    def of(cls, whitening: Whitening, cells: Points, doses: Floats) -> "CellCurves":
        terms = whitening.regression.terms
        coefficients = whitening.coefficients.mean[terms.in_response]
        usual = terms.moderators(cells).mean(axis=0)
        # The response is linear in the moderators, so a step along each gives its slope.
        steps = usual + np.eye(len(usual) + 1, len(usual), -1)
        curves = np.column_stack(
            [terms.response(np.full(len(steps), dose), steps) @ coefficients for dose in doses]
        )
        return cls(terms, usual, curves[0], curves[1:] - curves[0])

    def departures(self, cells: Points) -> Floats:
        """(cell, dose): each cell's response less the mean curve."""
        return (self.terms.moderators(cells) - self.usual) @ self.slopes
