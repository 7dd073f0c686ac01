"""M7, innovation calibration: our extension of the published method. docs/m7.md derives it.

An innovation is a standardised residual less its kriged mean, over its kriging standard deviation.
A held-out unit's score is its absolute innovation over c, the expected size of that. With q the
weighted 1 - alpha quantile of the scores, a target's set is

    location + scale (kriged mean +- q c kriging SD)

Scores are divided by c and sets are multiplied by it, so a constant factor in c cancels. By default
the held-out units are scored from as far off as the targets lie from them; see `Matcher`.
"""

import math
from copy import copy
from dataclasses import dataclass
from typing import Annotated, Literal, cast

import numpy as np
from pydantic import Field

from geodose.arrays import Floats, Ints
from geodose.inference import gates
from geodose.inference.error_size import gamma_regression
from geodose.inference.gates import Refusal
from geodose.methods.protocol import Block, Method, Sets
from geodose.methods.transport import Transport, TransportedScores
from geodose.models.covariance import MaternModel, fit_matern, predecessors
from geodose.models.fit import Fit, HeldOut, Observed, TreatmentName
from geodose.models.treatment import FlexibleDoseModel
from geodose.spatial.graph import groups
from geodose.spatial.neighbours import HaloIndex, NeighbourIndex, spacing
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Cells

MOST_SCORED = 20_000  # an even sample of a larger pool; the quantile's error is then below 0.3%
PRIOR_UNITS = 50  # each slope is shrunk as if this many more units showed none
PRIOR_NEIGHBOURS = 16  # and the local factor as if this many more neighbours were average
DOSE_LIMIT = 2.5  # in standard deviations; a parabola must not run away on an outlying dose
DISTANCE_EXTRAPOLATION = 0.5  # of the distance term past the scored units, in standard deviations
PARAMETERS = 6  # range, nugget, smoothness and three slopes
LARGE_POOL = 1000  # from here on, fitting them on the scored units costs under 0.6% of the width


@dataclass
class Innovation(Method):
    """M7: kriges the residuals, and calibrates on what kriging could not foresee."""

    gates_doses = True
    answers_tiles = True

    scores: Literal["matched", "ordered"] = "matched"
    transport: Literal["none", "dose", "balanced", "full"] = "balanced"
    treatment: TreatmentName = "auto"  # the g of the full transport
    neighbours: Annotated[int, Field(ge=1, le=256)] = 16
    covariance: MaternModel | None = None  # fitted, unless it is known

    def calibrate(self, fit: Fit) -> None:
        # The pool: the held-out units that are scored, and that targets are kriged from.
        if self.scores == "ordered":
            # The proof needs a covariance that was fitted on other units than the scored ones.
            pool = fit.calibration
            covariance_units = fit.support
            self.kriged_residuals = pool.residual
        else:
            pool = fit.held_out(Role.SUPPORT, Role.CALIBRATION)
            covariance_units = pool
            self.kriged_residuals = clip_outliers(pool.residual)
        self.pool = pool
        self.outcome_model = fit.model
        self.sites = np.unique(pool.site)
        self.matcher = Matcher(pool, self.neighbours)
        self.covariance_model = self.covariance or fit_matern(
            covariance_units.coords,
            covariance_units.site,
            clip_outliers(covariance_units.residual),
            fit.streams("order"),
        )

        scored = np.arange(0, len(pool), math.ceil(len(pool) / MOST_SCORED))
        cells = fit.cells(pool.unit[scored])
        dose = pool.dose[scored]
        self.dose_model = None
        if fit.sample.dose is not None:
            self.dose_model = FlexibleDoseModel(fit.dose_space, cells, dose)
        self.support = Transport(fit.sample.dose_space, self.dose_model)
        self.weighting = self._weighting(fit)

        self.size_terms = None
        if self.scores == "ordered":
            earlier = predecessors(pool.coords, pool.site, self.neighbours, fit.streams("order"))
            scores, _ = self._absolute_innovations(scored, earlier[scored])
            table = TransportedScores(self.weighting, scores, cells, dose, fit.centres)
            self.octaves = {0: Octave(table)}
        else:
            self.size_terms = SizeTerms(fit, pool, scored, self.matcher.spacing)
            # Only this table's weights are used. Each octave puts its own scores under them.
            residual = pool.residual[scored]
            weights = TransportedScores(self.weighting, residual, cells, dose, fit.centres)
            self.octaves = {
                octave: self._calibrate_octave(octave, scored, self.size_terms, weights, fit.alpha)
                for octave in self._octaves_of_targets(fit)
            }

    def predict(self, block: Block) -> Sets:
        mean, spread, rows_of_octave = self._krige(block)
        prediction = block.location + block.scale * mean
        spread = block.scale * spread
        tables = [(self.octaves[octave].scores, rows) for octave, rows in rows_of_octave.items()]

        weight = self.weighting.weights(block.cells, block.dose, block.centre)
        quantile = np.empty(len(block))
        ess = np.empty(len(block))
        largest_weight = np.empty(len(block))
        for table, rows in tables:
            reading = table.quantiles_at(block.alpha, block.centre[rows], weight[rows])
            quantile[rows] = reading.quantile
            ess[rows] = reading.ess
            largest_weight[rows] = reading.largest_weight

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            score = np.abs(outcome - prediction) / spread
            result = np.empty_like(score)
            ties = np.broadcast_to(tie_break, len(block))
            for table, rows in tables:
                result[rows] = table.pvalue(
                    block.centre[rows], score[rows], weight[rows], ties[rows]
                )
            return result

        refusal = gates.first(
            self.support.positivity(block.centre),
            Refusal.NO_LOCAL_CALIBRATION.where(~np.isin(block.site, self.sites)),
            gates.weight_gates(ess, largest_weight),
            Refusal.UNBOUNDED.where(np.isinf(quantile)),
        )
        diagnostics: dict[str, Floats] = {"ess": ess, "largest_weight": largest_weight}
        if self.dose_model and block.dose is not None:
            diagnostics["local_positivity"] = self.dose_model.tilt(block.cells, block.dose)
        return Sets.between(
            prediction - quantile * spread,
            prediction + quantile * spread,
            refusal=refusal,
            prediction=prediction,
            pvalue=pvalue,
            diagnostics=diagnostics,
        )

    def widened(self, halo: Observed, reach: float) -> "Innovation":
        cells = Cells(halo.unit, halo.features)
        model = self.outcome_model
        residual = (halo.outcome - model.location(cells, halo.dose)) / model.scale(cells, halo.dose)
        clipped = clip_outliers(residual, like=self.pool.residual)
        method = copy(self)
        method.kriged_residuals = np.append(self.kriged_residuals, clipped)
        method.matcher = self.matcher.with_halo(halo.coords, halo.site, radius=reach)
        return method

    @property
    def claim(self) -> str:
        claim = "Finite-sample valid only if the innovations are independent and the weights true."
        if self.scores == "matched":
            claim = "Matched scores overlap, so coverage is empirical: measured, not proved."
        if self.transport == "full":
            claim += " Each set depends on which other rows of the data are asked about."
        return claim

    def _krige(self, block: Block) -> tuple[Floats, Floats, dict[int, Ints]]:
        """Each query's kriged residual and its c x kriging SD, and the queries of each octave."""
        matcher = self.matcher
        if self.size_terms is None:
            # Ordered scores have no c. The target comes last, so units at its own place count too.
            neighbours, _ = matcher.index.nearest(block.coords, block.site, self.neighbours)
            mean, sd, _ = self.covariance_model.condition(
                matcher.coords, self.kriged_residuals, block.coords, neighbours
            )
            return mean, sd, {0: np.arange(len(block))}

        neighbours, octave_of_query = matcher.around(block.coords, block.site)
        mean, spread, roughness = self.covariance_model.condition(
            matcher.coords, self.kriged_residuals, block.coords, neighbours
        )
        terms = self.size_terms(block.coords, block.site, block.dose)
        rows_of_octave = groups(octave_of_query)
        for octave, rows in rows_of_octave.items():
            fitted = self.octaves[octave]
            spread[rows] *= np.exp((terms[rows] * fitted.slopes).sum(axis=1))
            spread[rows] *= local_factor(
                roughness[rows], fitted.mean_roughness, neighbours[rows], octave
            )
        return mean, spread, rows_of_octave

    def _weighting(self, fit: Fit) -> Transport:
        """The weights that the option `transport` names."""
        if self.dose_model is None or self.transport == "none":
            return Transport()
        if self.transport == "full":
            return Transport(fit.dose_space, fit.treatment(self.treatment), fit.design_ratio())
        if self.transport == "dose":
            return Transport(fit.dose_space, self.dose_model.marginal)
        return Transport(fit.dose_space, self.dose_model.bounded())

    def _octaves_of_targets(self, fit: Fit) -> list[int]:
        """The octaves that the fit's targets lie in, or all if targets may lie anywhere."""
        if fit.sample.asks_anywhere:
            highest = int(np.log2(self.matcher.farthest / self.matcher.spacing) + 1e-6)
            return list(range(highest + 1))
        substrate = fit.sample.substrate
        targets = np.unique(fit.sample.queries.unit)
        _, octaves = self.matcher.around(substrate.coords[targets], substrate.site[targets], 1)
        return np.unique(octaves).tolist()

    def _calibrate_octave(
        self,
        octave: int,
        scored: Ints,
        terms: "SizeTerms",
        weights: TransportedScores,
        alpha: float,
    ) -> "Octave":
        """Score the units as targets of this octave, and fit both factors of c to those scores."""
        neighbours = self.matcher.as_a_target(scored, octave)
        scores, roughness = self._absolute_innovations(scored, neighbours)
        mean_roughness = roughness.sum() / max((neighbours >= 0).sum(), 1)
        if mean_roughness == 0:
            mean_roughness = np.sqrt(self.covariance_model.variance)
        scores /= local_factor(roughness, mean_roughness, neighbours, octave)
        slopes = terms.slopes(scores)
        scores /= np.exp(terms.of_scored @ slopes)
        scores *= in_sample_factor(len(scores))
        return Octave(weights.for_dependent(scores, alpha), slopes, mean_roughness)

    def _absolute_innovations(self, units: Ints, neighbours: Ints) -> tuple[Floats, Floats]:
        """(unit,): the absolute innovations given these neighbours, and the neighbours' roughness.

        A unit's own residual is not clipped.
        """
        coords = self.pool.coords
        mean, sd, roughness = self.covariance_model.condition(
            coords, self.kriged_residuals, coords[units], neighbours
        )
        return np.abs(self.pool.residual[units] - mean) / sd, roughness


@dataclass(frozen=True, eq=False)
class Octave:
    """What calibration found for the targets in one octave of distance; see `Matcher`."""

    scores: TransportedScores
    slopes: Floats | float = 0.0  # of log c on the SizeTerms
    mean_roughness: float = 1.0  # the mean size of a neighbour's innovation


class Matcher:
    """Finds the held-out units (the pool) that a target or a scored unit is kriged from.

    Distances are grouped in octaves: octave k runs from 2^k to 2^(k+1) times the pool's spacing,
    and octave 0 also has all shorter distances.
    """

    def __init__(self, pool: HeldOut, neighbours: int) -> None:
        self.coords = pool.coords
        self.site = pool.site
        self.neighbours = neighbours
        self.index: NeighbourIndex | HaloIndex = NeighbourIndex(pool.coords, pool.site)
        self.spacing = spacing(pool.coords, pool.site)
        # Beyond the pool's own extent every octave has the same scores: the unconditioned ones.
        self.farthest = 2 * max(_diagonal(pool.coords), self.spacing)

    def with_halo(self, coords: Floats, site: Ints, radius: float) -> "Matcher":
        """A copy that also finds these further units, where they lie within `radius` of a point."""
        result = copy(self)
        result.coords = np.vstack([self.coords, coords])
        result.site = np.append(self.site, site)
        result.index = HaloIndex(cast(NeighbourIndex, self.index), coords, site, radius)
        return result

    def around(self, coords: Floats, site: Ints, count: int | None = None) -> tuple[Ints, Ints]:
        """The (point, neighbour) nearest pool units, and the (point,) octave of the nearest one.

        Units at the point's own place are left out, as a scored unit must leave out itself.
        """
        found, distance = self.index.nearest(coords, site, count or self.neighbours, beyond=0.0)
        in_spacings = np.clip(distance[:, 0], self.spacing, self.farthest) / self.spacing
        return found, np.floor(np.log2(in_spacings) + 1e-6).astype(int)

    def as_a_target(self, scored: Ints, octave: int) -> Ints:
        """(scored unit, neighbour): units that lie as a target's do in this octave. Padded with -1.

        A distant target has one cluster of units on one side of it. The nearest units beyond a
        buffer would surround the scored unit instead, and make it look far easier to predict. So
        the neighbours are those of one anchor: the nearest unit beyond the octave's mid distance.
        """
        coords = self.coords[scored]
        site = self.site[scored]
        if octave == 0:
            neighbours, _ = self.around(coords, site)
            return neighbours
        radius = self.spacing * 2 ** (octave + 0.5) * (1 - 1e-6)
        nearest_beyond, _ = self.index.nearest(coords, site, 1, beyond=radius)
        anchor = nearest_beyond[:, 0]
        anchors, anchor_number = np.unique(anchor, return_inverse=True)
        clusters, _ = self.index.nearest(self.coords[anchors], self.site[anchors], self.neighbours)
        cluster = clusters[anchor_number]

        dx = self.coords[:, 0][cluster] - coords[:, :1]
        dy = self.coords[:, 1][cluster] - coords[:, 1:]
        beyond_radius = dx**2 + dy**2 > radius**2
        usable = beyond_radius & (cluster >= 0) & (anchor >= 0)[:, None]
        padding_last = np.argsort(~usable, axis=1, kind="stable")
        return np.take_along_axis(np.where(usable, cluster, -1), padding_last, axis=1)


class SizeTerms:
    """Standardised regressors for the size of an error. Calling it gives (point, term).

    They are the log distance to the nearest training unit, the dose and the dose's square.

    Attributes:
        of_scored: (scored unit, term).
    """

    def __init__(self, fit: Fit, pool: HeldOut, scored: Ints, pool_spacing: float) -> None:
        substrate = fit.sample.substrate
        training = fit.sample.units(Role.TRAINING)
        self._training = NeighbourIndex(substrate.coords[training], substrate.site[training])
        self._spacing = pool_spacing
        self._longest_distance = _diagonal(fit.observed.coords)
        self._dose_mean_and_sd = None
        if fit.sample.dose is not None:
            self._dose_mean_and_sd = (pool.dose.mean(), pool.dose.std() or 1.0)

        raw = self._raw(pool.coords[scored], pool.site[scored], pool.dose[scored])
        self._mean = raw.mean(axis=0)
        self._sd = np.maximum(raw.std(axis=0), 1e-6)
        self.of_scored = (raw - self._mean) / self._sd
        self._lowest = self.of_scored.min(axis=0)
        self._highest = self.of_scored.max(axis=0)
        self._highest[0] += DISTANCE_EXTRAPOLATION

    def __call__(self, coords: Floats, site: Ints, dose: Floats | None) -> Floats:
        terms = (self._raw(coords, site, dose) - self._mean) / self._sd
        return np.clip(terms, self._lowest, self._highest)

    def slopes(self, scores: Floats) -> Floats:
        """(term,): the slopes of a gamma regression of the scores on the terms, with a log link."""
        scores = clip_outliers(scores)
        relative = scores / (scores.mean() or 1.0)
        design = np.column_stack([np.ones(len(scores)), self.of_scored])
        ridge = np.full(design.shape[1], float(PRIOR_UNITS))
        ridge[0] = 0.0
        coefficients = gamma_regression(design, relative, ridge=ridge, start=np.zeros(len(ridge)))
        slopes = coefficients[1:]
        slopes[0] = max(slopes[0], 0.0)  # a set must not narrow with distance from the data
        return slopes

    def _raw(self, coords: Floats, site: Ints, dose: Floats | None) -> Floats:
        _, distances = self._training.nearest(coords, site, 1)
        distance = distances[:, 0]
        distance[np.isinf(distance)] = self._longest_distance  # at a site without training units
        terms = [np.log1p(distance / self._spacing)]
        if self._dose_mean_and_sd and dose is not None:
            mean, sd = self._dose_mean_and_sd
            standardised = np.clip((dose - mean) / sd, -DOSE_LIMIT, DOSE_LIMIT)
            terms += [standardised, standardised**2]
        return np.column_stack(terms)


def local_factor(roughness: Floats, mean_roughness: float, neighbours: Ints, octave: int) -> Floats:
    """(point,): a factor on the size of an error, from the sizes of the neighbours' innovations.

    With n neighbours and p = PRIOR_NEIGHBOURS, it is

        ((roughness / mean_roughness + p) / (n + p))^(1 / (octave + 1))

    so it is shrunk towards 1, and more so in higher octaves. It must not depend on the unit's own
    outcome, as the neighbours' scores would, because a target has no outcome.

    Args:
        roughness: (point,). The sum of the neighbours' absolute innovations among themselves.
        mean_roughness: The mean of one such innovation, over all scored units.
        neighbours: (point, neighbour). Padded with -1.
        octave: The points' octave of distance.
    """
    count = (neighbours >= 0).sum(axis=1)
    shrunk = (roughness / mean_roughness + PRIOR_NEIGHBOURS) / (count + PRIOR_NEIGHBOURS)
    return shrunk ** (1 / (octave + 1))


def in_sample_factor(units: int) -> float:
    """Akaike's factor sqrt((n + p) / (n - p)), for scores of the units that p parameters fit."""
    if units >= LARGE_POOL:
        return 1.0
    return float(np.sqrt((units + PARAMETERS) / max(units - PARAMETERS, 1)))


def clip_outliers(values: Floats, like: Floats | None = None) -> Floats:
    """The values, with outliers clipped so that a typing error cannot move the sets near it.

    The limits lie five times the 95th percentile of the absolute deviations from the median. They
    are taken from `like` if it is given.
    """
    reference = values if like is None else like
    median = np.median(reference)
    limit = 5 * np.quantile(np.abs(reference - median), 0.95)
    if limit == 0:
        return values
    return np.clip(values, median - limit, median + limit)


def _diagonal(coords: Floats) -> float:
    """The length of the diagonal of the points' bounding box."""
    return float(np.hypot(*np.ptp(coords, axis=0)))
