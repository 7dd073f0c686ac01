"""Fit the outcome model, calibrate the methods on a sample, and answer blocks of its queries."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.methods.protocol import Advises, Block, Method, Sets, UnitReader
from geodose.models.fit import Fit, for_sites
from geodose.models.outcome import FittedOutcome, OutcomeModel, fit_outcome
from geodose.models.sample import Queries, Sample
from geodose.seeds import Streams
from geodose.spatial.splits import Role


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Calibrated methods and their queries. It holds neither the graph nor the features."""

    model: OutcomeModel
    methods: Mapping[str, Method]
    queries: Queries
    coords: Floats  # of each query
    site: Ints
    refusal: Ints  # the code of each query that the data do not support, whatever the method
    has_dose: bool
    alpha: float
    domain: tuple[float, float]
    feature_names: tuple[str, ...]
    cut_to: tuple[float, float] | None  # what sets are cut to, if not to the domain
    as_received: bool  # whether each target is asked about the dose that it received
    advice: Mapping[str, Mapping[str, Floats]]  # by method and field, for each query

    def block(self, rows: slice, reader: UnitReader) -> Block:
        """The block of these queries, whose features and neighbours `reader` supplies."""
        queries = self.queries[rows]
        return Block(
            unit=queries.unit,
            coords=self.coords[rows],
            site=self.site[rows],
            dose=queries.dose if self.has_dose else None,
            centre=queries.centre,
            alpha=self.alpha,
            domain=self.domain,
            model=self.model,
            reader=reader,
            feature_names=self.feature_names,
            cut_to=self.cut_to,
        )

    def answer(self, block: Block) -> dict[str, Sets]:
        """Each method's sets for the block, by its label."""
        unweighted = block
        if self.as_received:
            unweighted = replace(block, centre=np.full(len(block), np.nan))
        answers = {}
        for label, method in self.methods.items():
            if method.needs_dose and not self.has_dose:
                answers[label] = Sets.refused(len(block), Refusal.NO_TREATMENT)
                continue
            sets = method.predict(unweighted)
            if self.as_received and method.gates_doses:
                # The set at a received dose needs no weights. A second call, aimed at that dose,
                # supplies the refusals that `geodose predict` would give there.
                aimed = method.predict(block)
                refusals = [codes for codes in (aimed.refusal, sets.refusal) if codes is not None]
                if refusals:
                    sets.refusal = gates.first(*refusals)
            answers[label] = sets
        return answers


def train(
    sample: Sample, learner: Any, streams: Streams, cache: Path | None = None
) -> FittedOutcome:
    """The outcome model m(u, a), fitted to the training units."""
    units = sample.units(Role.TRAINING)
    design = sample.cells(units).with_dose(sample.doses(units))
    learner = for_sites(learner, sample)
    return fit_outcome(learner, design, sample.outcome[units], streams.integer("learner"), cache)


def with_fitted_scale(sample: Sample, model: FittedOutcome) -> FittedOutcome:
    """The model with a scale fitted to the support units: training residuals are too small."""
    units = sample.units(Role.SUPPORT)
    return model.with_fitted_scale(sample.cells(units), sample.doses(units), sample.outcome[units])


def calibrate_methods(fit: Fit, methods: Mapping[str, Method]) -> Calibrated:
    """Calibrate the methods, and keep only what is needed to answer the sample's queries."""
    sample = fit.sample
    has_dose = sample.dose is not None
    for method in methods.values():
        if has_dose or not method.needs_dose:
            method.calibrate(fit)
    # Rows that ask the same question get the same answer, wherever each lies in the graph.
    units = sample.substrate.first_alike(sample.queries.unit, sample.feature_names)
    return Calibrated(
        model=fit.model,
        methods=methods,
        queries=replace(sample.queries, unit=units),
        coords=sample.substrate.coords[units],
        site=sample.substrate.site[units],
        refusal=sample.gates(),
        has_dose=has_dose,
        alpha=fit.alpha,
        domain=sample.domain,
        feature_names=sample.feature_names,
        cut_to=sample.cut_to,
        as_received=sample.as_received,
        advice={
            label: advice_fields(method, fit)
            for label, method in methods.items()
            if sample.planted_doses and isinstance(method, Advises)
        },
    )


def advice_fields(method: Advises, fit: Fit) -> dict[str, Floats]:
    """The method's advice on a planted response, as stored fields with a value for each query."""
    sample = fit.sample
    doses = np.array(sample.planted_doses)
    allowed = sample.gates().reshape(-1, len(doses)) == 0  # (unit, dose)
    units = sample.queries.unit[:: len(doses)]
    advised = allowed.any(axis=1)
    if not advised.any():
        return {}
    advice = method.advise(fit, units[advised], doses, allowed[advised])
    if advice is None:
        return {}
    effects = advice.effects
    pointwise = effects.half_width(fit.alpha)
    band = effects.band_half_width(fit.alpha)
    values = {
        "effect_lower": effects.estimate - pointwise,
        "effect_upper": effects.estimate + pointwise,
        "band_lower": effects.estimate - band,
        "band_upper": effects.estimate + band,
        "prescribed": advice.chosen[:, None] == np.arange(len(doses)),
        "gain_lower": advice.gain.lower,
        "gain_upper": advice.gain.upper,
        "warned": bool(advice.warning),
    }
    fields = {name: np.full(allowed.shape, np.nan) for name in values}
    for name, value in values.items():
        fields[name][advised] = value
    return {name: field.ravel() for name, field in fields.items()}
