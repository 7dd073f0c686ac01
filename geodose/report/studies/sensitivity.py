"""Studies that set methods, treatment laws or validation designs side by side."""

import numpy as np

from geodose.engine.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.report.studies.answers import Fields, means
from geodose.report.studies.summaries import FIGURES, Tables, answered, overall


def treatment_density(run: Run) -> Tables:
    """How much does the treatment law matter?

    Means over configurations. ESS and the largest weight are over all queries, refused ones too.
    Even weights show support for a dose; they do not show that the treatment law is right.
    """
    weights = means(run, lambda fields: {name: fields[name] for name in ("ess", "largest_weight")})
    table = answered(run).merge(weights, on=KEYS)
    pooled = overall(table, run.experiment.alpha, ess="ess", largest_weight="largest_weight")
    detail = table[[*KEYS, *FIGURES, "local_q05", "ess", "largest_weight"]]
    return {"": pooled, "by configuration": detail}


def comparators(run: Run) -> Tables:
    """The comparators, each on its own terms and on common ground

    A query outside a method's definition is not a refusal, and the return rate leaves it out.
    Common configurations are those where every method returned a set, and common queries are
    those that every method returned.
    """
    summary, alpha = answered(run), run.experiment.alpha
    finished = summary["n_queries"] - summary["n_failed"]
    summary = summary.assign(applicable=1 - summary["n_not_applicable"] / finished)
    fewest = summary.groupby(["configuration", "learner"])["n_returned"].transform("min")
    common = summary[KEYS].merge(means(run, _where_all_returned), on=KEYS).dropna()
    return {
        "": overall(summary, alpha, applicable="applicable"),
        "common configurations": overall(summary[fewest > 0], alpha),
        "common queries": common,
    }


def designs(run: Run) -> Tables:
    """How much does the validation design matter?

    The same data under each split, cell size and screen. A random split puts test cells beside
    training cells, so its errors and widths say little about new ground. Bands follow the
    main axis of the eligible cells, so a screen can also move them: see the maps.
    """
    table = answered(run)
    operating = table.groupby("method")["n_returned"].transform("sum") > 0
    sites = run.strata[(run.strata["by"] == "site") & (run.strata["return_rate"] > 0)]
    sites = sites.rename(columns={"stratum": "site"})
    sites = sites if sites["site"].nunique() > 1 else sites[:0]
    return {
        "": table[operating][[*KEYS, "n_queries", *FIGURES, "interval_score", "rmse"]],
        "by site": sites[[*KEYS, "site", "n_queries", "return_rate", "coverage", "mean_width"]],
    }


def _where_all_returned(fields: Fields) -> Fields:
    common = np.broadcast_to((fields["refusal"] == 0).all(axis=0), fields["refusal"].shape)
    kept = {"coverage": "covered", "mean_width": "width", "interval_score": "interval_score"}
    figures = {name: np.where(common, fields[field], np.nan) for name, field in kept.items()}
    return {"share_of_queries": common, **figures}
