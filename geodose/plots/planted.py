"""Planted responses: the true curve against each method's."""

from collections import defaultdict

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from geodose.engine.store.manifest import read_manifest
from geodose.engine.stored_run import Run
from geodose.plots.results import WIDTH
from geodose.plots.style import Palette, short
from geodose.report.studies.answers import blocks

TRUTH = "true"
ACROSS = 4


def mean_curves(run: Run) -> pd.DataFrame:
    """The mean effect of each asked dose against the lowest, for the truth and each method.

    Effects are in standard deviations of the land's own outcomes. A method's mean is over the cells
    that it answered at both doses.
    """
    layouts = read_manifest(run.folder).layouts
    totals: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(1))
    for job, fields in blocks(run, lambda job: bool(layouts[job.configuration].strata.asked)):
        strata = layouts[job.configuration].strata
        curves = np.vstack([fields["outcome"][:1], fields["prediction"]]) / strata.deviation
        curves = curves.reshape(len(curves), -1, len(strata.asked))
        effects = curves - curves[..., :1]
        part = np.array([np.nansum(effects, axis=1), (~np.isnan(effects)).sum(axis=1)])
        totals[job[:2]] = totals[job[:2]] + part
    rows = [
        (name, learner, method, dose, total / count)
        for (name, learner), (sums, counts) in totals.items()
        for method, *parts in zip([TRUTH, *run.experiment.methods], sums, counts, strict=True)
        for dose, total, count in zip(layouts[name].strata.asked, *parts, strict=True)
        if count
    ]
    return pd.DataFrame(rows, columns=["configuration", "learner", "method", "dose", "effect"])


def true_against_found(curves: pd.DataFrame, palette: Palette) -> Figure:
    """A panel for each configuration, from one learner's rows of `mean_curves`."""
    panels = curves.groupby("configuration", sort=False)
    across = min(ACROSS, panels.ngroups)
    down = -(-panels.ngroups // across)
    figure = Figure(figsize=(WIDTH, 0.9 + (2.1 if down > 1 else 3.0) * down))
    grid = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False)
    for spare in grid.flat[panels.ngroups :]:
        spare.remove()
    for axes, (name, rows) in zip(grid.flat, panels, strict=False):
        for method, line in rows.groupby("method", sort=False):
            if method == TRUTH:
                axes.plot(line["dose"], line["effect"], color="#C4C4C4", linewidth=6, zorder=1)
            else:
                look = palette.look(str(method))
                axes.plot(line["dose"], line["effect"], linewidth=1, markersize=3.5, **look)
        axes.set_title(short(str(name)))
    figure.supxlabel("asked dose; the broad grey line is the truth", fontsize="medium")
    figure.supylabel("effect against the lowest asked dose, in deviations", fontsize="medium")
    palette.legend(figure, [method for method in curves["method"].unique() if method != TRUTH])
    return figure
