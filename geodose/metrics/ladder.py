"""The paper's lower bound on coverage (N3): 1 - alpha, less a term for each approximation."""

from typing import Any

import numpy as np

from geodose.inference.gates import sparse_penalty

FITTED_TERMS = ("delta_mis", "delta_est", "delta_comp", "eta")


def ladder(sums: dict[str, float], alpha: float) -> dict[str, Any]:
    """The summary's columns for the N3 bound and its terms.

    An unknown term is NaN, never zero. `n3_bound` subtracts only the known terms.
    """
    conditioned, laddered = sums["conditioned"], sums["laddered"]
    sparse = (
        float(sparse_penalty(sums["omitted_information"] / conditioned)) if conditioned else np.nan
    )
    true_laws = laddered > 0 and sums["true_laws"] == laddered
    source = "a wider neighbourhood" if sums["stood_in"] else "the exact route"
    certified = true_laws and conditioned > 0 and not sums["stood_in"]
    return {
        "delta_sparse": sparse,
        "delta_sparse_from": source if conditioned else "",
        **dict.fromkeys(FITTED_TERMS, 0.0 if true_laws else np.nan),
        "n3_bound": 1 - alpha - sparse if laddered else np.nan,
        "n3_status": "certified" if certified else "diagnostic",
    }
