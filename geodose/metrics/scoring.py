"""A method's sets, cut to the domain and held against the outcomes."""

from dataclasses import dataclass

import numpy as np

from geodose.arrays import Floats
from geodose.errors import InputError, suggest
from geodose.inference.gates import Refusal
from geodose.methods.block import Block
from geodose.methods.protocol import Sets
from geodose.metrics.fields import DIAGNOSTIC_FIELDS

VACUOUS_SHARE = 0.99


@dataclass(frozen=True, eq=False)
class Scored:
    fields: dict[str, Floats]
    intervals: Floats  # (query, component, 2), within the domain; all NaN if refused or empty


def score(sets: Sets, block: Block, outcome: Floats, latent: Floats) -> Scored:
    """Outcomes may be NaN, and then so is whatever depends on them."""
    refusal = np.zeros(len(block), int) if sets.refusal is None else np.asarray(sets.refusal, int)
    _check(sets, refusal, len(block))
    returned = refusal == 0
    intervals = _within(np.asarray(sets.intervals, float), block.domain)
    intervals[~returned] = np.nan
    low, high = intervals[:, :, 0], intervals[:, :, 1]
    prediction = block.location if sets.prediction is None else sets.prediction
    width = np.nansum(high - low, axis=1)

    def distance(values: Floats) -> Floats:
        """To the set; infinite if the set is empty."""
        gaps = np.maximum(np.maximum(low - values[:, None], values[:, None] - high), 0)
        return np.where(np.isnan(values), np.nan, np.fmin.reduce(gaps, axis=1, initial=np.inf))

    def covers(values: Floats) -> Floats:
        return np.where(np.isnan(values), np.nan, distance(values) == 0)

    miss = distance(outcome)
    miss = np.where(np.isinf(miss), np.abs(outcome - prediction), miss)
    answers = {
        "prediction": prediction,
        "lower": np.fmin.reduce(low, axis=1),
        "upper": np.fmax.reduce(high, axis=1),
        "components": np.isfinite(low).sum(axis=1),
        "width": width,
        "vacuous": width >= VACUOUS_SHARE * (block.domain[1] - block.domain[0]),
        "covered": covers(outcome),
        "latent_covered": covers(latent),
        "interval_score": width + 2 / block.alpha * miss,
    }
    if sets.pvalue and not np.isnan(outcome).any():
        answers["pvalue"] = sets.pvalue(outcome, 1.0)
    fields = {name: np.where(returned, values, np.nan) for name, values in answers.items()}
    for name, values in sets.diagnostics.items():
        fields[name] = np.broadcast_to(np.asarray(values, float), len(block))
    return Scored(fields | {"refusal": refusal.astype(float)}, intervals)


def _within(intervals: Floats, domain: tuple[float, float]) -> Floats:
    cut = np.stack(
        [np.maximum(intervals[..., 0], domain[0]), np.minimum(intervals[..., 1], domain[1])], -1
    )
    cut[~(cut[..., 0] <= cut[..., 1])] = np.nan
    return np.take_along_axis(cut, np.argsort(cut[..., :1], axis=1), axis=1)


def _check(sets: Sets, refusal: np.ndarray, queries: int) -> None:
    """A researcher's own method comes through here too."""
    shape = np.shape(sets.intervals)
    if len(shape) != 3 or shape[::2] != (queries, 2) or refusal.shape != (queries,):
        raise InputError(
            f"A method returned intervals of shape {shape} for {queries} queries. "
            "Return Sets.between(lower, upper), with one value a query in each."
        )
    if not np.isin(refusal, list(Refusal)).all():
        raise InputError("A method returned an unknown refusal code. Use those of geodose.Refusal.")
    for name in sets.diagnostics.keys() - DIAGNOSTIC_FIELDS.keys():
        raise InputError(f"Unknown diagnostic {name!r}. {suggest(name, DIAGNOSTIC_FIELDS)}")
