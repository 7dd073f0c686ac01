"""How far each cell's predicted response curve lies from its planted one."""

import numpy as np

from geodose.arrays import Floats

CURVE_SUMS = (
    *("effect_cells", "true_effect", "effect_error"),
    *("curve_cells", "curve_squared_error", "regret"),
)


def curve_terms(prediction: Floats, outcome: Floats, doses: int) -> dict[str, Floats]:
    """Each cell's term of each of CURVE_SUMS, stored at its first query and NaN elsewhere.

    Both arrays are (method, query), in standard deviations of the land, with each cell's `doses`
    queries together and rising. A refused query has NaN for its prediction, and its cell's curve is
    judged at the other doses.
    """
    terms = {name: np.full(prediction.shape, np.nan) for name in CURVE_SUMS}
    if not doses or not prediction.size:
        return terms
    prediction, outcome = (v.reshape(len(v), -1, doses) for v in (prediction, outcome))
    returned = ~np.isnan(prediction)
    count = np.maximum(returned.sum(axis=2), 1)
    error = np.where(returned, prediction - outcome, 0.0)
    # A curve's level belongs to the land, so only its shape is judged.
    shape_error = (error - (error.sum(axis=2) / count)[..., None]) * returned
    chosen = np.where(returned, prediction, -np.inf).argmax(axis=2, keepdims=True)
    has_effect, has_curve = returned[..., 0] & returned[..., -1], count > 1
    by_cell = {
        "effect_cells": (has_effect, 1.0),
        "true_effect": (has_effect, outcome[..., -1] - outcome[..., 0]),
        "effect_error": (has_effect, error[..., -1] - error[..., 0]),
        "curve_cells": (has_curve, 1.0),
        "curve_squared_error": (has_curve, (shape_error**2).sum(axis=2) / count),
        "regret": (has_curve, outcome.max(axis=2) - np.take_along_axis(outcome, chosen, 2)[..., 0]),
    }
    for name, (applies, values) in by_cell.items():
        terms[name][:, ::doses] = np.where(applies, values, np.nan)
    return terms
