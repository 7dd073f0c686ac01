"""The spatial dependence that is left in the targets' residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import norm

from geodose.arrays import Floats
from geodose.engine.stored_run import Run
from geodose.report.studies.answers import Tables, answered, first_replication
from geodose.spatial.graph import Graph

FEWEST_PAIRS = 30


def morans_i(run: Run) -> Tables:
    """Moran's I of the residuals

    Outcome minus prediction, on the adjacent targets of the first replication, with
    row-standardised weights and a two-sided normal test. Methods that share a prediction appear
    once. It needs 30 adjacent pairs of targets: run with --targets all.
    """
    summary = answered(run)
    cases = summary[summary["n_queries"] >= FEWEST_PAIRS][["configuration", "learner"]]
    rows = [row for case in cases.drop_duplicates().to_numpy() for row in _rows(run, *case)]
    return {"": pd.DataFrame(rows)} if rows else {}


def _rows(run: Run, configuration: str, learner: str) -> list[dict[str, Any]]:
    fields = first_replication(run, configuration, learner, ["unit", "outcome", "prediction"])
    if not fields or fields["unit"].shape[1] < FEWEST_PAIRS:
        return []
    units, once = np.unique(fields["unit"][0].astype(int), return_index=True)
    graph = run.substrate(configuration).graph[units][:, units]
    residuals = (fields["outcome"] - fields["prediction"])[:, once]
    rows: list[dict[str, Any]] = []
    shown: list[Floats] = []
    for method, residual in zip(run.experiment.methods, residuals, strict=True):
        known = np.flatnonzero(np.isfinite(residual))
        among = graph[known][:, known]
        is_new = not any(np.array_equal(residual[known], other[known]) for other in shown)
        if is_new and among.nnz >= 2 * FEWEST_PAIRS and np.ptp(residual[known]) > 0:
            shown.append(residual)
            keys = {"configuration": configuration, "learner": learner, "method": method}
            rows.append(keys | moran(residual[known], among))
    return rows


def moran(values: Floats, graph: Graph) -> dict[str, float]:
    """Moran's I, with its z-score and p-value. Units without a neighbour are left out."""
    linked = np.flatnonzero(np.diff(graph.indptr))
    adjacency, size = graph[linked][:, linked].astype(float), len(linked)
    weights = sparse.diags_array(1 / np.diff(adjacency.indptr)) @ adjacency
    centred = values[linked] - values[linked].mean()
    index = centred @ (weights @ centred) / (centred @ centred)
    # Cliff and Ord's moments under normality. The weights sum to `size`.
    both_ways = weights + weights.T
    s1, s2 = both_ways.power(2).sum() / 2, np.square(both_ways.sum(axis=0)).sum()
    expected = -1 / (size - 1)
    variance = (size * s1 - s2 + 3 * size) / (size * (size**2 - 1)) - expected**2
    z = (index - expected) / np.sqrt(variance)
    return {
        "targets": size,
        "adjacent_pairs": adjacency.nnz // 2,
        "morans_i": index,
        "z": z,
        "p": 2 * norm.sf(abs(z)),
    }
