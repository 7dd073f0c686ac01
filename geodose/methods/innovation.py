"""Innovation calibration, our extension of the published method. docs/m7.md derives it.

How large an innovation is expected to be, beyond what the covariance law says.

An innovation is a residual less its kriged mean, over the kriging deviation. Scores are divided by
the expected size and sets are multiplied by it, so a constant factor in it cancels.

Distance-matched conditioning: held-out units are predicted from as far off as targets are.
"""

from copy import copy
from dataclasses import dataclass
from typing import Annotated, Literal, cast

import numpy as np
from pydantic import Field

from geodose.arrays import Floats, Ints
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.methods.protocol import Block, Method, Sets
from geodose.methods.transport import Transport, TransportedScores
from geodose.models.covariance import MaternModel, fit_covariance, predecessors
from geodose.models.fit import Fit, HeldOut, Observed, TreatmentName
from geodose.models.treatment import FlexibleDoseModel
from geodose.spatial.graph import groups
from geodose.spatial.neighbours import HaloIndex, NeighbourIndex, spacing
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Cells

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


class Matcher:
    """Finds the held-out units (the pool) that a target or a scored unit is kriged from.

    Distances are grouped in octaves: octave k runs from 2^k to 2^(k+1) times the pool's spacing,
    and octave 0 also holds all shorter distances.
    """

    def __init__(self, pool: HeldOut, neighbours: int) -> None:
        self.coords, self.site, self.neighbours = pool.coords, pool.site, neighbours
        self.index: NeighbourIndex | HaloIndex = NeighbourIndex(pool.coords, pool.site)
        self.step = spacing(pool.coords, pool.site)
        # Beyond the pool's own extent every octave has the same scores: the unconditioned ones.
        self.farthest = 2 * max(float(np.hypot(*np.ptp(pool.coords, axis=0))), self.step)

    def widened(self, coords: Floats, site: Ints, reach: float) -> "Matcher":
        """A copy that also finds these further units, where they lie within `reach` of a point."""
        wider = copy(self)
        wider.coords, wider.site = np.vstack([self.coords, coords]), np.append(self.site, site)
        wider.index = HaloIndex(cast(NeighbourIndex, self.index), coords, site, reach)
        return wider

    def around(self, coords: Floats, site: Ints, count: int | None = None) -> tuple[Ints, Ints]:
        """Each point's nearest pool units, and the octave of its distance to the nearest one.

        Units at the point's own place are left out, as a scored unit must leave out itself.
        """
        found, distance = self.index.nearest(coords, site, count or self.neighbours, beyond=0.0)
        steps = np.clip(distance[:, 0], self.step, self.farthest) / self.step
        return found, np.floor(np.log2(steps) + 1e-6).astype(int)

    def as_a_target(self, scored: Ints, octave: int) -> Ints:
        """Neighbours for each scored unit, placed as a target's are in this octave. Padded with -1.

        A distant target sees one clump of units on one side of it. The nearest units beyond a
        buffer would surround the scored unit instead, and make it look far easier to predict.
        """
        coords, site = self.coords[scored], self.site[scored]
        if octave == 0:
            return self.around(coords, site)[0]
        radius = self.step * 2 ** (octave + 0.5) * (1 - 1e-6)
        anchor = self.index.nearest(coords, site, 1, beyond=radius)[0][:, 0]
        anchors, anchor_of = np.unique(anchor, return_inverse=True)
        clump = self.index.nearest(self.coords[anchors], self.site[anchors], self.neighbours)[0][
            anchor_of
        ]
        across, along = (self.coords[:, axis][clump] - coords[:, axis, None] for axis in (0, 1))
        apart = across**2 + along**2 > radius**2
        usable = apart & (clump >= 0) & (anchor >= 0)[:, None]
        padding_last = np.argsort(~usable, axis=1, kind="stable")
        return np.take_along_axis(np.where(usable, clump, -1), padding_last, axis=1)


MOST_SCORED = 20_000  # an even sample of a larger pool; the quantile's error is then below 0.3%


@dataclass(frozen=True, eq=False)
class Octave:
    """What calibration found for the targets in one octave of distance; see `Matcher`."""

    scores: TransportedScores
    slopes: Floats | float = 0.0  # of the log error size on the SizeTerms
    roughness: float = 1.0  # the mean size of a neighbour's innovation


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
        ordered = self.scores == "ordered"
        # The proof for ordered scores needs a law that was fitted on other units than the scored.
        pool = self.pool = (
            fit.calibration if ordered else fit.held_out(Role.SUPPORT, Role.CALIBRATION)
        )
        self.outcome_model = fit.model
        self.values = pool.residual if ordered else clipped_to_bulk(pool.residual)
        fitted_on = fit.support if ordered else pool
        self.law = self.covariance or fit_covariance(
            fitted_on.coords,
            fitted_on.site,
            clipped_to_bulk(fitted_on.residual),
            fit.streams("order"),
        )
        self.matcher, self.sites = Matcher(pool, self.neighbours), np.unique(pool.site)
        scored = np.arange(0, len(pool), -(-len(pool) // MOST_SCORED))
        cells, dose = fit.cells(pool.unit[scored]), pool.dose[scored]
        self.dose_model = (
            None if fit.sample.dose is None else FlexibleDoseModel(fit.dose_space, cells, dose)
        )
        self.support = Transport(fit.sample.dose_space, self.dose_model)
        self.weighting = self._weighting(fit)
        weights = TransportedScores(self.weighting, pool.residual[scored], cells, dose, fit.centres)
        self.terms = None if ordered else SizeTerms(fit, pool, scored, self.matcher.step)
        if self.terms:
            self.octaves = {
                octave: self._matched(octave, scored, self.terms, weights, fit.alpha)
                for octave in self._octaves_of_targets(fit)
            }
        else:
            earlier = predecessors(pool.coords, pool.site, self.neighbours, fit.streams("order"))
            scores, _ = self._scores(scored, earlier[scored])
            self.octaves = {
                0: Octave(TransportedScores(self.weighting, scores, cells, dose, fit.centres))
            }

    def predict(self, block: Block) -> Sets:
        found, octave = self.matcher.around(block.coords, block.site)
        # Ordered scores: the target comes last, so units at its own place count too.
        if not self.terms:
            found, _ = self.matcher.index.nearest(block.coords, block.site, self.neighbours)
        mean, spread, roughness = self.law.condition(
            self.matcher.coords, self.values, block.coords, found
        )
        rows_of = groups(octave) if self.terms else {0: np.arange(len(block))}
        if self.terms:
            terms = self.terms(block.coords, block.site, block.dose)
            for number, rows in rows_of.items():
                known = self.octaves[number]
                spread[rows] *= np.exp((terms[rows] * known.slopes).sum(axis=1))
                spread[rows] *= local_level(roughness[rows], known.roughness, found[rows], number)
        centre, spread = block.location + block.scale * mean, block.scale * spread
        tables = [(self.octaves[number].scores, rows) for number, rows in rows_of.items()]

        weight = self.weighting.weights(block.cells, block.dose, block.centre)
        quantile, ess, largest = np.empty((3, len(block)))
        for table, rows in tables:
            reading = table.look_up(block.alpha, block.centre[rows], weight[rows])
            quantile[rows], ess[rows] = reading.quantile, reading.ess
            largest[rows] = reading.largest_weight

        def pvalue(outcome: Floats, tie_break: Floats | float) -> Floats:
            score = np.abs(outcome - centre) / spread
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
            gates.weight_gates(ess, largest),
            Refusal.UNBOUNDED.where(np.isinf(quantile)),
        )
        diagnostics: dict[str, Floats] = {"ess": ess, "largest_weight": largest}
        if self.dose_model and block.dose is not None:
            diagnostics["local_positivity"] = self.dose_model.tilt(block.cells, block.dose)
        return Sets.between(
            centre - quantile * spread,
            centre + quantile * spread,
            refusal=refusal,
            prediction=centre,
            pvalue=pvalue,
            diagnostics=diagnostics,
        )

    def widened(self, halo: Observed, reach: float) -> "Innovation":
        cells, model, method = Cells(halo.unit, halo.features), self.outcome_model, copy(self)
        residual = (halo.outcome - model.location(cells, halo.dose)) / model.scale(cells, halo.dose)
        method.values = np.append(self.values, clipped_to_bulk(residual, like=self.pool.residual))
        method.matcher = self.matcher.widened(halo.coords, halo.site, reach)
        return method

    @property
    def claim(self) -> str:
        claim = "Finite-sample valid only if the innovations are independent and the weights true."
        if self.scores == "matched":
            claim = "Matched scores overlap, so coverage is empirical: measured, not proved."
        if self.transport == "full":
            claim += " Each set depends on which other rows of the data are asked about."
        return claim

    def _weighting(self, fit: Fit) -> Transport:
        if self.dose_model is None or self.transport == "none":
            return Transport()
        if self.transport == "full":
            return Transport(fit.dose_space, fit.treatment(self.treatment), fit.design_ratio())
        law = self.dose_model.marginal if self.transport == "dose" else self.dose_model.bounded()
        return Transport(fit.dose_space, law)

    def _octaves_of_targets(self, fit: Fit) -> list[int]:
        if fit.sample.asks_anywhere:
            return list(range(int(np.log2(self.matcher.farthest / self.matcher.step) + 1e-6) + 1))
        substrate, targets = fit.sample.substrate, np.unique(fit.sample.queries.unit)
        _, octaves = self.matcher.around(substrate.coords[targets], substrate.site[targets], 1)
        return np.unique(octaves).tolist()

    def _matched(
        self, octave: int, scored: Ints, terms: SizeTerms, weights: TransportedScores, alpha: float
    ) -> Octave:
        given = self.matcher.as_a_target(scored, octave)
        scores, roughness = self._scores(scored, given)
        usual = roughness.sum() / max((given >= 0).sum(), 1) or np.sqrt(self.law.variance)
        scores /= local_level(roughness, usual, given, octave)
        slopes = terms.slopes(scores)
        scores /= np.exp(terms.of_scored @ slopes)
        return Octave(
            weights.for_dependent(scores * in_sample_factor(len(scores)), alpha), slopes, usual
        )

    def _scores(self, units: Ints, given: Ints) -> tuple[Floats, Floats]:
        """The absolute innovations of `units` given these neighbours, and their roughness."""
        coords = self.pool.coords
        mean, deviation, roughness = self.law.condition(coords, self.values, coords[units], given)
        return np.abs(self.pool.residual[units] - mean) / deviation, roughness
