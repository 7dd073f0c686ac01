"""A method's sets, cut to the domain and scored against the outcomes."""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.errors import InputError, suggest
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.methods.protocol import Block, Sets
from geodose.metrics.fields import DIAGNOSTIC_FIELDS

VACUOUS_SHARE = 0.99  # of the domain, from which a set counts as saying nothing


@dataclass(frozen=True, eq=False)
class Scored:
    """One method's answers to a block, as they are stored."""

    fields: dict[str, Floats]  # by their names in `metrics.fields`, with a value for each query
    intervals: Floats  # (query, component, 2), all NaN if refused or empty
    prediction: Floats  # for refused queries too


def score(
    sets: Sets,
    block: Block,
    outcome: Floats,
    latent: Floats,
    method: str = "",
    unsupported: Ints | None = None,
) -> Scored:
    """The stored fields of one method's sets: their ends, widths, coverage and scores.

    The interval score is width + (2 / alpha) * distance(outcome, set). For an empty set the
    distance is taken to the prediction.

    `outcome` and `latent` have a value for each query. They may be NaN, and then so is whatever
    depends on them. `method` is the label for error messages. `unsupported` holds refusal codes
    that take the place of whatever the method answered.
    """
    refusal = np.zeros(len(block), int) if sets.refusal is None else np.asarray(sets.refusal, int)
    _check_shapes(sets, refusal, len(block), method)
    if unsupported is not None:
        refusal = gates.first(unsupported, refusal)
    returned = refusal == 0
    given = np.asarray(sets.intervals, float)
    _check_numbers(sets, given, returned, method)
    intervals, width = _cut_to_domain(given, block)
    intervals[~returned] = np.nan
    low = intervals[:, :, 0]
    high = intervals[:, :, 1]
    prediction = block.location if sets.prediction is None else np.asarray(sets.prediction, float)
    if not np.isfinite(prediction).all():  # a method need not predict where it refuses
        prediction = np.where(np.isfinite(prediction), prediction, block.location)

    def distance(values: Floats) -> Floats:
        """To the set; infinite if the set is empty."""
        gaps = np.maximum(np.maximum(low - values[:, None], values[:, None] - high), 0)
        nearest = np.fmin.reduce(gaps, axis=1, initial=np.inf)
        return np.where(np.isnan(values), np.nan, nearest)

    def covers(values: Floats) -> Floats:
        return np.where(np.isnan(values), np.nan, distance(values) == 0)

    miss = distance(outcome)
    miss = np.where(np.isinf(miss), np.abs(outcome - prediction), miss)
    answers = {
        "prediction": prediction,
        "lower": np.fmin.reduce(low, axis=1),
        "upper": np.fmax.reduce(high, axis=1),
        "components": (~np.isnan(low)).sum(axis=1),
        "width": width,
        "vacuous": width >= VACUOUS_SHARE * (block.domain[1] - block.domain[0]),
        "covered": covers(outcome),
        "latent_covered": covers(latent),
        "interval_score": width + 2 / block.alpha * miss,
    }
    known = ~np.isnan(outcome)
    if sets.pvalue and known.any():
        # A method gets a number for every query, though only the known outcomes' results are kept.
        filled = np.where(known, outcome, outcome[known][0])
        pvalue = sets.pvalue(filled, 1.0)
        answers["pvalue"] = np.where(known, pvalue, np.nan)
    fields = {name: np.where(returned, values, np.nan) for name, values in answers.items()}
    for name, values in sets.diagnostics.items():
        fields[name] = np.broadcast_to(np.asarray(values, float), len(block))
    fields["refusal"] = refusal.astype(float)
    return Scored(fields, intervals, prediction)


def as_pairs(intervals: Floats) -> list[list[tuple[float, float]]]:
    """Each set's (low, high) pairs, from a (query, component, 2) array padded with NaN."""
    return [[(low, high) for low, high in pieces if low <= high] for pieces in intervals.tolist()]


def _cut_to_domain(intervals: Floats, block: Block) -> tuple[Floats, Floats]:
    """The components that touch the domain, in order, and each set's length within the domain.

    `intervals` is (query, component, 2). Components are cut to `block.cut_to` if there is one.
    """
    lower = np.maximum(intervals[..., 0], block.domain[0])
    upper = np.minimum(intervals[..., 1], block.domain[1])
    within = np.stack([lower, upper], axis=-1)
    touches = (lower <= upper)[..., None]
    width = np.where(touches, np.diff(within), 0.0).sum(axis=(1, 2))
    cut = np.clip(intervals, *block.cut_to) if block.cut_to else within
    kept = np.where(touches, cut, np.nan)
    by_lower_end = np.argsort(kept[..., :1], axis=1)  # NaN sorts last
    return np.take_along_axis(kept, by_lower_end, axis=1), width


def _check_shapes(sets: Sets, refusal: Ints, queries: int, method: str) -> None:
    """Raise on wrong shapes, refusal codes or diagnostics, which a user's method may return."""
    shape = np.shape(sets.intervals)
    well_shaped = len(shape) == 3 and shape[0] == queries and shape[1] > 0 and shape[2] == 2
    if not well_shaped or refusal.shape != (queries,):
        raise InputError(
            f"The method {method} returned intervals of shape {shape} for {queries} queries. "
            "Return Sets.between(lower, upper), with one value a query in each."
        )
    if not np.isin(refusal, list(Refusal)).all():
        raise InputError(
            f"The method {method} returned an unknown refusal code. Use those of geodose.Refusal."
        )
    for name in sets.diagnostics:
        if name not in DIAGNOSTIC_FIELDS:
            raise InputError(
                f"The method {method} returned an unknown diagnostic {name!r}. "
                f"{suggest(name, DIAGNOSTIC_FIELDS)}"
            )


def _check_numbers(sets: Sets, intervals: Floats, returned: Bools, method: str) -> None:
    """Raise if a set that is not refused has NaN for its bounds or its prediction."""
    missing = np.isnan(intervals)
    half_given = (missing[..., 0] != missing[..., 1]).any(axis=1)
    faults = {"bounds": half_given | missing.all(axis=(1, 2))}
    if sets.prediction is not None:
        faults["predictions"] = np.isnan(np.asarray(sets.prediction, float))
    for what, faulty in faults.items():
        count = int((faulty & returned).sum())
        if count:
            raise InputError(
                f"The method {method} returned NaN {what} without a refusal, for {count:,} of "
                f"{len(returned):,} queries in a block. Give those queries a code from "
                "geodose.Refusal. For an empty set, give a lower end above the upper one."
            )
