"""Studies of the edges of support, and of the assumptions that a simulation breaks on purpose."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from geodose.engine.store.reducer import KEYS
from geodose.engine.stored_run import Run
from geodose.metrics.summary import ratio
from geodose.report.studies.answers import MAIN_COLUMNS, Tables, answered, headline_methods

ConfigurationSettings = dict[str, Any]  # which keys it has depends on the scenario


def stresses(run: Run) -> Tables:
    """Stresses

    The configurations that strain or break an assumption. Under a hidden confounder, good coverage
    does not make the dose's effect a causal one.
    """
    if run.experiment.data:
        return {}
    table = _summary_where(run, lambda settings: bool(_stresses_of(settings)))
    table = table[table["method"].isin(headline_methods(run.experiment))]
    labels = [", ".join(_stresses_of(_settings(run, name))) for name in table["configuration"]]
    return {"": table.assign(stress=labels)[["stress", *KEYS, *MAIN_COLUMNS, "false_support"]]}


def endpoints(run: Run) -> Tables:
    """Doses at the ends of the range

    An end dose has support only if some units received exactly that dose. Where none did, a method
    that weights by dose should refuse.
    """
    table = _summary_where(run, lambda settings: settings["dose"] in (0, 1))
    table = table.merge(_commonest_refusal(run.refusals, KEYS), how="left", on=KEYS)
    return {"": table[[*KEYS, "n_queries", *MAIN_COLUMNS, "commonest_refusal"]]}


def site_transfer(run: Run) -> Tables:
    """Leaving one site out

    Pooled over the held-out sites. A method that calibrates on neighbours finds none there.
    """
    keys = ["learner", "method"]
    table = _summary_where(run, lambda settings: settings["split"] == "site")
    totals = table.assign(
        covered=table["coverage"] * table["n_returned"],
        width=table["mean_width"] * table["n_returned"],
    )
    sums = totals.groupby(keys, sort=False)[["n_returned", "n_refused", "covered", "width"]].sum()
    returned = sums["n_returned"]
    pooled = sums[["n_returned", "n_refused"]].assign(
        return_rate=ratio(returned, returned + sums["n_refused"]),
        coverage=ratio(sums["covered"], returned),
        mean_width=ratio(sums["width"], returned),
    )
    refusals = run.refusals[run.refusals["configuration"].isin(table["configuration"])]
    return {"": pooled.reset_index().merge(_commonest_refusal(refusals, keys), how="left", on=keys)}


def false_support(run: Run) -> Tables:
    """False support

    The share of queries that got a set although the true distribution of the dose fails the gates
    there. Only configurations in which that happened are listed. A method without gates never
    refuses.
    """
    summary = answered(run)
    by_method = summary.dropna(subset="false_support").groupby(["learner", "method"], sort=False)
    pooled = by_method.agg(
        mean_false_support=("false_support", "mean"),
        max_false_support=("false_support", "max"),
        return_rate=("return_rate", "mean"),
    )
    largest = summary.groupby(["configuration", "learner"])["false_support"].transform("max")
    by_configuration = summary[largest > 0][[*KEYS, "false_support", *MAIN_COLUMNS]]
    return {"": pooled.reset_index(), "by configuration": by_configuration}


def latent_coverage(run: Run) -> Tables:
    """Observed against latent coverage

    Where outcomes are measured with error, sets are calibrated on the measurements. Latent coverage
    is of the outcome before that error.
    """
    table = _summary_where(run, _has_measurement_error)
    return {"": table[[*KEYS, *MAIN_COLUMNS, "latent_coverage"]]}


def _stresses_of(settings: ConfigurationSettings) -> list[str]:
    """The ways in which a simulated configuration strains or breaks an assumption."""
    applies = {
        "design shift": settings.get("design_shift"),
        "non-Gaussian residuals": settings.get("power", 1) != 1,
        "measurement error": _has_measurement_error(settings),
        "coarser cells": settings["coarsen"] > 1,
        "wrong graph": settings["graph"] != "full",
        "few calibration units": settings["calibration_share"] < 1,
        "little overlap": settings.get("overlap") in ("poor", "severe"),
        "other atoms": settings.get("atoms", "usual") != "usual",
        "other residual field": settings.get("field", "car") != "car",
        "noise grows with dose": settings.get("dose_noise"),
        "hidden confounder": settings.get("confounding") == "hidden",
        "site left out": settings["split"] == "site",
    }
    return [stress for stress in applies if applies[stress]]


def _has_measurement_error(settings: ConfigurationSettings) -> bool:
    return any(settings.get(key) for key in ("measurement_noise", "dose_bias", "substrate_bias"))


def _settings(run: Run, configuration: str) -> ConfigurationSettings:
    return run.experiment.configurations[configuration].model_dump()


def _summary_where(run: Run, condition: Callable[[ConfigurationSettings], bool]) -> pd.DataFrame:
    """The summary's answered rows for the configurations whose settings meet the condition."""
    names = [name for name in run.experiment.configurations if condition(_settings(run, name))]
    summary = answered(run)
    return summary[summary["configuration"].isin(names)]


def _commonest_refusal(refusals: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A row for each value of `keys`, with the code of its most frequent refusal."""
    counts = refusals.groupby([*keys, "code"], as_index=False)["count"].sum()
    commonest = counts.sort_values("count", ascending=False, kind="stable").drop_duplicates(keys)
    return commonest[[*keys, "code"]].rename(columns={"code": "commonest_refusal"})
