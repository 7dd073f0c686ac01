"""The regressors of the whitened regression: terms of the land, then terms of the response."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from geodose.arrays import Bools, Floats
from geodose.methods.rehearsal.points import Points

MOST_CURVED = 30  # covariates that get curves and interactions: those most related to the outcome
COVARIATE_WAVES, DOSE_WAVES = 4, 8
BUMP_COUNTS, UNITS_A_BUMP = (12, 64), 12
KNOTS = np.linspace(0, 1, 33)
LEAST_SLOPE = 0.05


@dataclass(frozen=True)
class Prior:
    """Of a group of terms, whose coefficients share a variance."""

    in_response: bool
    variance: float | None = None  # None: chosen by marginal likelihood
    scepticism: float = 0.0  # degrees of freedom that the group must earn to be kept


INTERCEPT = Prior(False, variance=10.0)
LAND = Prior(False)
SLOPE = Prior(True, variance=1.0)  # wide, since shrinking it would bias the average effect
CURVE = Prior(True)
VARIATION = Prior(True, scepticism=0.5)


class Evened:
    """A variable from 0 to 1, halfway between its value and its rank, and flat beyond the data."""

    def __init__(self, values: Floats) -> None:
        self.knots, first = np.unique(np.quantile(values, KNOTS), return_index=True)
        last = np.append(first[1:], len(KNOTS)) - 1
        heights = (KNOTS[first] + KNOTS[last]) / 2 + self.knots / (np.ptp(self.knots) or 1.0)
        self.heights = (heights - heights[0]) / (np.ptp(heights) or 1.0)
        self.raw_mean, self.raw_deviation = values.mean(), values.std() or 1.0
        evened = self(values)
        self.mean, self.deviation = evened.mean(), evened.std() or 1.0

    def __call__(self, values: Floats) -> Floats:
        return np.interp(values, self.knots, self.heights)

    def standard(self, values: Floats) -> Floats:
        return (self(values) - self.mean) / self.deviation

    def linear(self, values: Floats, onward: float = 0.0) -> Floats:
        """The values themselves, standardised, and carried `onward` ranges beyond the data."""
        beyond = onward * np.ptp(self.knots)
        values = np.clip(values, self.knots[0] - beyond, self.knots[-1] + beyond)
        return (values - self.raw_mean) / self.raw_deviation

    def waves(self, values: Floats, count: int) -> Floats:
        """Cosines that shrink with their frequency, as a smoothing spline's prior has them."""
        order = np.arange(1, count + 1)
        return np.cos(np.pi * self(values)[:, None] * order) / order**1.5


class Bumps:
    """Gaussian bumps over the land, of which a smooth field is the sum. They average zero."""

    def __init__(self, position: Floats, count: int) -> None:
        run = np.arange(len(position)) * count // len(position)  # compact, as the order is spatial
        for _ in range(4):  # Lloyd's steps of k-means
            run = np.unique(run, return_inverse=True)[1]
            sizes = np.bincount(run)
            self.centres = np.column_stack([np.bincount(run, axis) / sizes for axis in position.T])
            squared = cdist(position, self.centres, "sqeuclidean")
            run = squared.argmin(axis=1)
        self.squared_width = 5 * squared.min(axis=1).mean() or 1.0
        self.means = self._heights(position).mean(axis=0)

    def __call__(self, position: Floats) -> Floats:
        return self._heights(position) - self.means

    def _heights(self, position: Floats) -> Floats:
        exponent = cdist(position, self.centres, "sqeuclidean") / (2 * self.squared_width)
        return np.exp(-np.minimum(exponent, 30))


class Terms:
    """Calling it gives the (point, term) matrix. `priors` has each group's size and prior."""

    def __init__(self, sample: Points, atoms: Floats) -> None:
        self.covariates = [Evened(values) for values in sample.covariates.T]
        self.axes = [Evened(values) for values in sample.position.T]
        related = [
            abs(covariate.standard(values) @ sample.outcome)
            for covariate, values in zip(self.covariates, sample.covariates.T, strict=True)
        ]
        self.curved = np.sort(np.argsort(related, kind="stable")[::-1][:MOST_CURVED])
        self.dose = Evened(sample.dose) if np.ptp(sample.dose) > 0 else None
        # A few controls at the lowest dose are no atom, but the response may jump there too.
        ends = [
            end for end in (sample.dose.min(), sample.dose.max()) if (sample.dose == end).sum() > 2
        ]
        self.atoms = np.union1d(atoms, ends)
        self.gain_shape: tuple[Floats, Floats] | None = None
        self.bumps: list[Bumps] = []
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
        counts = {min(count, max(len(sample) // UNITS_A_BUMP, 2)) for count in BUMP_COUNTS}
        self.bumps = [Bumps(sample.position, count) for count in sorted(counts)]
        self._list_priors(sample)

    def __call__(self, points: Points) -> Floats:
        return np.hstack([columns for columns, _ in self._groups(points)])

    @property
    def in_response(self) -> Bools:
        return np.concatenate([[prior.in_response] * size for size, prior in self.priors])

    def _list_priors(self, sample: Points) -> None:
        groups = self._groups(sample[np.arange(1)])
        self.priors = [(columns.shape[1], prior) for columns, prior in groups]

    def _groups(self, points: Points) -> Iterator[tuple[Floats, Prior]]:
        yield np.ones((len(points), 1)), INTERCEPT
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
        if self.dose is None:
            return
        evened = self.dose(points.dose)[:, None]
        yield self.dose.linear(points.dose)[:, None], SLOPE
        yield 4 * evened * (1 - evened), CURVE
        yield self.dose.waves(points.dose, DOSE_WAVES), CURVE
        if len(self.atoms):  # the response may jump there
            yield (np.abs(points.dose[:, None] - self.atoms) < 1e-4) * 1.0, VARIATION
        if self.gain_shape is None:
            return
        shapes = [np.interp(points.dose, *self.gain_shape), self.dose.standard(points.dose)]
        for number in self.curved:
            covariate = self.covariates[number].standard(values[number])
            yield np.column_stack(shapes) * covariate[:, None], VARIATION
        for bumps in self.bumps:
            heights = bumps(points.position)
            for shape in shapes:
                yield heights * shape[:, None], VARIATION
