"""The covariance by which the base learners' residuals are kriged.

The regression follows a response that varies over long distances. Where it also varies over a few
cells, the rest of it is in the residuals, which at place s and dose a are then

    u(s) + (f(a) - pivot) g(s)

Here u is the regression's two-scale field with its nugget, f is a line or the mean response curve,
and the random slope g is a smooth Gaussian field. Without g, kriging would carry a neighbour's
residual unchanged to any other dose. Cross-validation would hardly show that error, as most units
of a plot trial share their neighbours' dose.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.effects.points import Points
from geodose.effects.regression import (
    FIELD_NEIGHBOURS,
    FIELD_UNITS,
    MEAN_CURVE_LEVELS,
    ResponseFit,
)
from geodose.models.covariance import (
    ParameterPrior,
    RandomSlope,
    TwoScaleModel,
    VecchiaPosterior,
    predecessors,
    two_scale_prior,
)

STARTING_LOG_VARIANCES = (-3.0, -1.0)  # of g, relative to the variance of u
STARTING_LOG_RANGE = np.log(2.0)  # in spacings
STARTING_PIVOTS = (-1.5, 0.0, 1.5)  # about the lowest, the middle and the highest value of f
# Of the same three parameters.
SLOPE_PRIOR = ParameterPrior(
    mean=np.array([-1.0, STARTING_LOG_RANGE, 0.0]),
    sd=np.array([3.0, 1.0, 1.5]),
    limits=np.array([8.0, 2.5, 3.0]),
)
LEAST_GAIN = 20.0  # in deviance, for a random slope to be used
SCORING_STEPS = 6


class DoseShape(NamedTuple):
    """The function f, which is linear between the `doses` and flat beyond them."""

    doses: Floats
    values: Floats

    def __call__(self, dose: Floats) -> Floats:
        return np.interp(dose, self.doses, self.values)

    def standardised(self, dose: Floats) -> "DoseShape":
        """This shape, with a mean of 0 and a variance of 1 at these doses."""
        at_dose = self(dose)
        return DoseShape(self.doses, (self.values - at_dose.mean()) / (at_dose.std() or 1.0))


@dataclass(frozen=True, eq=False)
class ResidualField:
    """A two-scale field, with or without a random slope.

    Attributes:
        intercept: The field u.
        slope: (3,). The log variance and log range of g, and the pivot. None if there is no g.
        shape: The function f, or None likewise.
    """

    intercept: TwoScaleModel
    slope: Floats | None = None
    shape: DoseShape | None = None

    @classmethod
    def of(cls, parameters: Floats, shape: DoseShape, variance: float = 1.0) -> "ResidualField":
        """The field with a random slope whose `parameters` are those of u and then those of g."""
        intercept, slope = np.split(parameters, [-len(SLOPE_PRIOR.mean)])
        return cls(TwoScaleModel(intercept, variance), slope, shape)

    @property
    def has_random_slope(self) -> bool:
        return self.slope is not None

    def weights(self, units: Points, points: Points, neighbours: Ints) -> tuple[Floats, Floats]:
        """Each point's (point, k) kriging weights and (point,) variance, at its own dose.

        `neighbours` is (point, k), indexes `units`, and is padded with -1.
        """
        if self.slope is None or self.shape is None:
            return self.intercept.weights(units.position, points.position, neighbours)
        log_variance, log_range, pivot = self.slope
        sd = np.exp(log_variance / 2)
        slope = RandomSlope(
            unit_loadings=sd * (self.shape(units.dose) - pivot),
            point_loadings=sd * (self.shape(points.dose) - pivot),
            range=float(np.exp(log_range)),
        )
        return self.intercept.weights(units.position, points.position, neighbours, slope)


def fit_residual_field(response: ResponseFit, rng: np.random.Generator) -> ResidualField:
    """The regression's own field, or one with a random slope if its residuals call for that."""
    regression = response.regression
    sample = response.sample
    without_slope = ResidualField(regression.field)
    shapes = _dose_shapes(response)
    if not shapes:
        return without_slope

    residual = sample.outcome - regression.trend(sample)
    rows = np.sort(rng.permutation(len(sample))[:FIELD_UNITS])
    earlier = predecessors(sample.position, sample.site, FIELD_NEIGHBOURS, rng)[rows]
    points = sample[rows]
    prior = ParameterPrior(*map(np.append, two_scale_prior(sample.position), SLOPE_PRIOR))

    def posterior(shape: DoseShape) -> VecchiaPosterior:
        def weights(parameters: Floats) -> tuple[Floats, Floats]:
            return ResidualField.of(parameters, shape).weights(sample, points, earlier)

        return VecchiaPosterior(weights, residual[rows], residual[earlier], prior)

    # A few fixed slopes are tried first, so that most data are spared the cost of a fit.
    slopes = product(STARTING_LOG_VARIANCES, [STARTING_LOG_RANGE], STARTING_PIVOTS)
    tried = [
        (shape, posterior(shape).innovations(np.append(regression.field.parameters, slope)))
        for shape, slope in product(shapes, slopes)
    ]
    shape, start = min(tried, key=lambda pair: pair[1].deviance)

    # Noise that grows with the dose raises the likelihood of a random slope too, but leaves the
    # kriging errors as they were. So only the errors are compared, both on the same variances.
    plain_weights, _ = without_slope.weights(sample, points, earlier)
    plain_errors = residual[rows] - (plain_weights * residual[earlier]).sum(axis=1)
    plain = replace(start, values=plain_errors * np.exp(-start.log_variance / 2))
    if plain.deviance - start.deviance < LEAST_GAIN:
        return without_slope

    mode = posterior(shape).maximise(start.parameters, SCORING_STEPS)
    return ResidualField.of(mode.parameters, shape, mode.variance)


def _dose_shapes(response: ResponseFit) -> list[DoseShape]:
    """The candidates for f, which the regression's varying terms have too. None without a dose."""
    sample = response.sample
    terms = response.regression.terms
    if terms.dose_scale is None:
        return []
    doses = np.unique(np.quantile(sample.dose, MEAN_CURVE_LEVELS))
    mean_moderators = np.tile(terms.moderators(sample).mean(axis=0), (len(doses), 1))
    coefficients = response.regression.coefficients.mean[terms.in_response]
    mean_curve = terms.response(doses, mean_moderators) @ coefficients
    line = terms.dose_scale(doses)
    return [DoseShape(doses, values).standardised(sample.dose) for values in (line, mean_curve)]
