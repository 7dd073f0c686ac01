"""The regressors of the whitened regression: terms of the land, then terms of the response.

A few functions of place, whose sum with independent coefficients is a smooth field.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from geodose.arrays import Floats
from geodose.effects.parts import Without
from geodose.effects.points import Points

LLOYD_STEPS = 4
WIDTH = 8.0  # the kernel's squared width, over the mean squared distance to the nearest centre
WEAKEST = 1e-3  # of the strongest eigenvalue; weaker directions are dropped


class SmoothBasis:
    """Nystrom's features of a Gaussian kernel, from `count` centres spread over the units.

    Kriging from a few neighbours cannot tell a faint, broad trend from noise. As terms of a
    regression, these functions learn it from every unit.
    """

    def __init__(self, position: Floats, count: int) -> None:
        run = np.arange(len(position)) * count // len(position)  # compact, as the order is spatial
        for _ in range(LLOYD_STEPS):  # of k-means
            run = np.unique(run, return_inverse=True)[1]
            sizes = np.bincount(run)
            self.centres = np.column_stack([np.bincount(run, axis) / sizes for axis in position.T])
            squared = cdist(position, self.centres, "sqeuclidean")
            run = squared.argmin(axis=1)
        self.squared_width = WIDTH * squared.min(axis=1).mean() or 1.0
        values, vectors = np.linalg.eigh(self._kernel(self.centres))
        kept = values > WEAKEST * values.max()
        self.root = vectors[:, kept] / np.sqrt(values[kept])

    def __len__(self) -> int:
        return self.root.shape[1]

    def __call__(self, position: Floats) -> Floats:
        """(point, function). A row's squares add up to 1 among the data, and to 0 far away."""
        return self._kernel(position) @ self.root

    def _kernel(self, position: Floats) -> Floats:
        exponent = cdist(position, self.centres, "sqeuclidean") / (2 * self.squared_width)
        return np.exp(-np.minimum(exponent, 30))


MOST_CURVED = 30  # covariates that get curves and interactions: those most related to the outcome
COVARIATE_WAVES, DOSE_WAVES, INTERACTING_WAVES = 4, 8, 3
CENTRE_COUNTS, UNITS_A_CENTRE = (16, 80), 20  # of a coarse and a fine smooth basis
KNOTS = np.linspace(0, 1, 33)
LEAST_SLOPE = 0.05


@dataclass(frozen=True)
class Prior:
    """The prior of a group of terms, whose coefficients share a variance."""

    kind: Literal["land", "smooth land", "response"]
    variance: float | None = None  # None: chosen by marginal likelihood
    scepticism: float = 0.0  # a penalty, in degrees of freedom, that shrinks a weak group to zero


INTERCEPT = Prior("land", variance=10.0)
LAND = Prior("land")
SMOOTH_LAND = Prior("smooth land")
SLOPE = Prior("response", variance=1.0)  # wide, since shrinking would bias the effect
CURVE = Prior("response")
JUMP = Prior("response", scepticism=0.5)
VARIATION = Prior("response", scepticism=0.5)
RESHAPING = Prior("response", scepticism=1.0)


class HalfRanked:
    """Maps a variable to [0, 1] by averaging its scaled value and rank. Flat beyond the data."""

    def __init__(self, values: Floats) -> None:
        self.knots, first = np.unique(np.quantile(values, KNOTS), return_index=True)
        last = np.append(first[1:], len(KNOTS)) - 1
        heights = (KNOTS[first] + KNOTS[last]) / 2 + self.knots / (np.ptp(self.knots) or 1.0)
        self.heights = (heights - heights[0]) / (np.ptp(heights) or 1.0)
        self.raw_mean, self.raw_deviation = values.mean(), values.std() or 1.0
        ranked = self(values)
        self.mean, self.deviation = ranked.mean(), ranked.std() or 1.0

    def __call__(self, values: Floats) -> Floats:
        return np.interp(values, self.knots, self.heights)

    def standard(self, values: Floats) -> Floats:
        return (self(values) - self.mean) / self.deviation

    def linear(self, values: Floats, onward: float = 0.0) -> Floats:
        """The values standardised, and clipped at `onward` times the data's range beyond it."""
        beyond = onward * np.ptp(self.knots)
        values = np.clip(values, self.knots[0] - beyond, self.knots[-1] + beyond)
        return (values - self.raw_mean) / self.raw_deviation

    def waves(self, values: Floats, count: int) -> Floats:
        """Cosines that shrink with their frequency, as a smoothing spline's prior has them."""
        order = np.arange(1, count + 1)
        return np.cos(np.pi * self(values)[:, None] * order) / order**1.5


class Terms:
    """Calling it gives the (point, term) matrix. `priors` has each group's size and prior."""

    def __init__(self, sample: Points, atoms: Floats, without: Without) -> None:
        self.covariates = [HalfRanked(values) for values in sample.covariates.T]
        self.axes = [HalfRanked(values) for values in sample.position.T]
        related = [
            abs(covariate.standard(values) @ sample.outcome)
            for covariate, values in zip(self.covariates, sample.covariates.T, strict=True)
        ]
        self.curved = np.sort(np.argsort(related, kind="stable")[::-1][:MOST_CURVED])
        self.dose = HalfRanked(sample.dose) if np.ptp(sample.dose) > 0 else None
        # A few controls at the lowest dose are no atom, but the response may jump there too.
        ends = [
            end for end in (sample.dose.min(), sample.dose.max()) if (sample.dose == end).sum() > 2
        ]
        self.atoms = np.union1d(atoms, ends)
        self.gain_shape: tuple[Floats, Floats] | None = None
        counts = {min(count, max(len(sample) // UNITS_A_CENTRE, 2)) for count in CENTRE_COUNTS}
        self.bases = [SmoothBasis(sample.position, count) for count in sorted(counts)]
        self.has_smooth_land = "smooth-land" not in without
        self._list_priors(sample)

    def let_response_vary(self, sample: Points, doses: Floats, mean_curve: Floats) -> None:
        """Add terms by which a cell has its own gain on the mean curve, and its own slope."""
        if self.dose is None:
            return
        # Where the mean curve is all but flat its shape is noise, and a line takes over.
        line = self.dose.standard(doses)
        curve = mean_curve + np.copysign(LEAST_SLOPE, np.cov(mean_curve, line)[0, 1]) * line
        at_sample = np.interp(sample.dose, doses, curve)
        self.gain_shape = doses, (curve - at_sample.mean()) / at_sample.std()
        self._list_priors(sample)

    def __call__(self, points: Points) -> Floats:
        land, moderators = self.land(points)
        return np.hstack([land, self.response(points.dose, moderators)])

    def land(self, points: Points) -> tuple[Floats, Floats]:
        """The first columns, which no dose changes, and the cells' moderators."""
        smooth = [basis(points.position) for basis in self.bases]
        columns = np.hstack([columns for columns, _ in self._land_groups(points, smooth)])
        return columns, self._moderators(points, smooth)

    def moderators(self, points: Points) -> Floats:
        """What a cell's response may depend on: covariates, their squares, and smooth functions.

        The response terms are linear in these, so their mean gives the mean response of any cells.
        """
        return self._moderators(points, [basis(points.position) for basis in self.bases])

    def response(self, dose: Floats, moderators: Floats) -> Floats:
        """The last columns, which `in_response` marks. There are none without a treatment."""
        groups = [columns for columns, _ in self._response_groups(dose, moderators)]
        return np.hstack([np.empty((len(dose), 0)), *groups])

    def smooth_land_beyond(self, moderators: Floats, variances: Floats) -> Floats:
        """The prior variance of the smooth land that its terms miss, which is large far from data.

        `variances` has the prior variance of every term.
        """
        variances, left_out = variances[self.in_smooth_land], np.zeros(len(moderators))
        for functions in self._kinds(moderators)[2:] if self.has_smooth_land else ():
            left_out += variances[0] * np.maximum(1 - (functions**2).sum(axis=1), 0)
            variances = variances[functions.shape[1] :]
        return left_out

    def _kinds(self, moderators: Floats) -> list[Floats]:
        """The moderators, split into covariates, their squares, and each basis's functions."""
        sizes = [len(self.curved), len(self.curved), *map(len, self.bases)]
        return np.hsplit(moderators, np.cumsum(sizes)[:-1])

    def _list_priors(self, sample: Points) -> None:
        one = sample[np.arange(1)]
        smooth = [basis(one.position) for basis in self.bases]
        groups = [
            *self._land_groups(one, smooth),
            *self._response_groups(one.dose, self._moderators(one, smooth)),
        ]
        self.priors = [(columns.shape[1], prior) for columns, prior in groups]
        kind = np.concatenate([[prior.kind] * size for size, prior in self.priors])
        self.in_smooth_land = kind == "smooth land"
        self.in_response = kind == "response"

    def _land_groups(self, points: Points, smooth: list[Floats]) -> Iterator[tuple[Floats, Prior]]:
        yield np.ones((len(points), 1)), INTERCEPT
        for functions in smooth if self.has_smooth_land else ():
            yield functions, SMOOTH_LAND
        values = points.covariates.T
        for variables, columns, onward in (
            (self.axes, points.position.T, 1.0),
            (self.covariates, values, 0.3),
        ):
            if variables:
                lines = [one.linear(v, onward) for one, v in zip(variables, columns, strict=True)]
                yield np.column_stack(lines), LAND
        for number in self.curved:
            if len(self.covariates[number].knots) > 3:
                yield self.covariates[number].waves(values[number], COVARIATE_WAVES), LAND

    def _moderators(self, points: Points, smooth: list[Floats]) -> Floats:
        standard = np.empty((len(points), len(self.curved)))
        for column, number in enumerate(self.curved):
            standard[:, column] = self.covariates[number].standard(points.covariates[:, number])
        return np.hstack([standard, 0.3 * (standard**2 - 1), *smooth])

    def _response_groups(self, dose: Floats, moderators: Floats) -> Iterator[tuple[Floats, Prior]]:
        if (scale := self.dose) is None:
            return
        ranked = scale(dose)[:, None]
        yield scale.linear(dose)[:, None], SLOPE
        yield 4 * ranked * (1 - ranked), CURVE
        yield scale.waves(dose, DOSE_WAVES), CURVE
        if len(self.atoms):
            yield (np.abs(dose[:, None] - self.atoms) < 1e-4) * 1.0, JUMP
        if self.gain_shape is None:
            return
        shapes = np.column_stack([np.interp(dose, *self.gain_shape), scale.standard(dose)])
        waves = np.cos(np.pi * ranked * np.arange(1, INTERACTING_WAVES + 1))
        covariates, squares, *smooth = self._kinds(moderators)
        for covariate, square in zip(covariates.T, squares.T, strict=True):
            yield shapes * covariate[:, None], VARIATION
            # So that a peak can move with the covariate, and a gain be highest in its middle.
            yield np.column_stack([waves * covariate[:, None], shapes[:, 0] * square]), RESHAPING
        for functions in smooth:
            for shape in shapes.T:
                yield functions * shape[:, None], VARIATION
