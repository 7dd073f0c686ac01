"""Studies of the edges of support, and of the assumptions that a simulation breaks on purpose."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from geodose.engine.store.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.metrics.summary import ratio
from geodose.report.studies.answers import (
    FIGURES,
    Tables,
    answered,
    commonest_refusal,
    headline_methods,
)

Settings = dict[str, Any]


def _mismeasured(settings: Settings) -> bool:
    return any(settings.get(key) for key in ("measurement_noise", "dose_bias", "substrate_bias"))


STRESSES: dict[str, Callable[[Settings], Any]] = {
    "design shift": lambda s: s.get("design_shift"),
    "non-Gaussian residuals": lambda s: s.get("power", 1) != 1,
    "measurement error": _mismeasured,
    "coarser cells": lambda s: s["coarsen"] > 1,
    "wrong graph": lambda s: s["graph"] != "full",
    "few calibration units": lambda s: s["calibration_share"] < 1,
    "little overlap": lambda s: s.get("overlap") in ("poor", "severe"),
    "other atoms": lambda s: s.get("atoms", "usual") != "usual",
    "other residual field": lambda s: s.get("field", "car") != "car",
    "noise grows with dose": lambda s: s.get("dose_noise"),
    "hidden confounder": lambda s: s.get("confounding") == "hidden",
    "site left out": lambda s: s["split"] == "site",
}


def stresses(run: Run) -> Tables:
    """Stresses

    The configurations that strain or break an assumption. Under a hidden confounder, good coverage
    does not make the dose's effect a causal one.
    """
    table = _where(run, lambda settings: not run.experiment.data and _stress(settings))
    table = table[table["method"].isin(headline_methods(run.experiment))]
    stress = [_stress(_settings(run, name)) for name in table["configuration"]]
    return {"": table.assign(stress=stress)[["stress", *KEYS, *FIGURES, "false_support"]]}


def endpoints(run: Run) -> Tables:
    """Doses at the ends of the range

    An end dose has support only if some units received exactly that dose. Where none did, a method
    that weights by dose should refuse.
    """
    table = _where(run, lambda settings: settings["dose"] in (0, 1))
    table = table.merge(commonest_refusal(run.refusals), how="left", on=KEYS)
    return {"": table[[*KEYS, "n_queries", *FIGURES, "commonest_refusal"]]}


def site_transfer(run: Run) -> Tables:
    """Leaving one site out

    Pooled over the held-out sites. A method that calibrates on neighbours finds none there.
    """
    table, keys = _where(run, lambda settings: settings["split"] == "site"), ["learner", "method"]
    sums = table.assign(
        covered=table["coverage"] * table["n_returned"],
        width=table["mean_width"] * table["n_returned"],
    )
    sums = sums.groupby(keys, sort=False)[["n_returned", "n_refused", "covered", "width"]].sum()
    returned = sums["n_returned"]
    pooled = sums[["n_returned", "n_refused"]].assign(
        return_rate=ratio(returned, returned + sums["n_refused"]),
        coverage=ratio(sums["covered"], returned),
        mean_width=ratio(sums["width"], returned),
    )
    refusals = run.refusals[run.refusals["configuration"].isin(table["configuration"])]
    return {"": pooled.reset_index().merge(commonest_refusal(refusals, keys), how="left", on=keys)}


def false_support(run: Run) -> Tables:
    """False support

    The share of queries that got a set although the true treatment law fails the gates there.
    Only configurations in which that happened are listed. A method without gates never refuses.
    """
    summary = answered(run)
    worst = summary.groupby(["configuration", "learner"])["false_support"].transform("max")
    pooled = summary.dropna(subset="false_support").groupby(["learner", "method"], sort=False)
    table = pooled.agg(
        mean_false_support=("false_support", "mean"),
        max_false_support=("false_support", "max"),
        return_rate=("return_rate", "mean"),
    )
    detail = summary[worst > 0][[*KEYS, "false_support", *FIGURES]]
    return {"": table.reset_index(), "by configuration": detail}


def latent_coverage(run: Run) -> Tables:
    """Observed against latent coverage

    Where outcomes are measured with error, sets are calibrated on the measurements. Latent coverage
    is of the outcome before that error.
    """
    return {"": _where(run, _mismeasured)[[*KEYS, *FIGURES, "latent_coverage"]]}


def _settings(run: Run, configuration: str) -> Settings:
    return run.experiment.configurations[configuration].model_dump()


def _stress(settings: Settings) -> str:
    return ", ".join(name for name, applies in STRESSES.items() if applies(settings))


def _where(run: Run, holds: Callable[[Settings], Any]) -> pd.DataFrame:
    names = [name for name in run.experiment.configurations if holds(_settings(run, name))]
    summary = answered(run)
    return summary[summary["configuration"].isin(names)]
