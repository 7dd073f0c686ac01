"""A prescription as the terminal sees it."""

from typing import cast

import pandas as pd
from rich.table import Table

from geodose.cli.shared.groups import OutputOptions
from geodose.cli.shared.run_prediction import (
    NO_CONFOUNDING,
    check_before_reading,
    compute_sets,
    write_located,
    wrote,
)
from geodose.cli.shared.terminal import console, say
from geodose.design.config import Data, Experiment
from geodose.design.substrates import read_units
from geodose.engine.clusters.compute import Compute
from geodose.engine.plan import make_plan
from geodose.predict.cross_fit import whole_fit
from geodose.predict.inputs import fitted_rows
from geodose.predict.prescription import findings, make_choice, prescription_table
from geodose.predict.sets import dose_support, observed_doses


def prescribe_in_terminal(
    experiment: Experiment,
    price: float,
    cost: float,
    reference: float | None,
    output: OutputOptions,
    compute: Compute,
) -> None:
    """The run holds the sets at every dose, so other prices can use its folder again."""
    check_before_reading(output, compute)
    data = cast(Data, experiment.data)
    units = read_units(data, keep_unobserved=True)
    observed = observed_doses(units)
    support = dose_support(observed, experiment.bandwidth)
    choice, notes = make_choice(observed, support, data.doses or None, price, cost, reference)
    for note in notes:
        say(note)
    data = data.model_copy(update={"doses": list(choice.doses)})
    plan = make_plan(experiment.model_copy(update={"data": data}), say, units=units)
    sets = compute_sets(plan, output, compute)
    (substrate,) = plan.substrates.values()
    table = prescription_table(whole_fit(experiment, substrate), fitted_rows(units), sets, choice)
    located = write_located(table, units, output.out)
    if output.plots:
        from geodose.predict.plots import plot_prescription, save_figures

        maps = {name: plot_prescription(located, name) for name in ("dose", "gain")}
        save_figures(maps, output.plots.expanduser())
    say(wrote(len(table), output))
    _print_doses(table)
    for finding in findings(cast(dict[str, float], table.attrs)):
        say(f"\n{finding}")
    say(f"\nGains are price x outcome - cost x dose. {NO_CONFOUNDING}")


def _print_doses(prescription: pd.DataFrame) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in ("dose", "cells", "mean gain", "mean prediction", "mean width"):
        table.add_column(heading, justify="right")
    for dose, rows in prescription.groupby("dose"):
        means = (f"{rows[name].mean():.4g}" for name in ("gain", "prediction", "width"))
        table.add_row(f"{dose:.10g}", f"{len(rows):,}", *means)
    console.print(table)
    for reason, count in prescription["refusal"].value_counts().drop("", errors="ignore").items():
        say(f"{count:,} without a dose: {reason}")
