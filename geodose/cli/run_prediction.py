"""A prediction as the terminal sees it: its checks, its run, its files and its last table."""

from typing import cast

import numpy as np
import pandas as pd
from rich.table import Table

from geodose.api.sets import wide_set_notes
from geodose.cli import make_sets
from geodose.cli.options import OutputOptions
from geodose.clusters.compute import Compute
from geodose.design.config import Data, Experiment
from geodose.design.plugins import make_methods
from geodose.effects.doses import dose_support, level_notes, observed_doses
from geodose.terminal import console, say

NO_CONFOUNDING = (
    "They assume no unmeasured confounding: all that drove both the dose and the outcome is among "
    "the features. The data cannot show whether that holds."
)


def predict_in_terminal(experiment: Experiment, output: OutputOptions, compute: Compute) -> None:
    data = cast(Data, experiment.data)
    (method,) = experiment.methods
    alpha = experiment.alpha
    with make_sets.session_for(output, compute) as session:
        scan = make_sets.read_for_sets(experiment, output, session)
        plan, units = make_sets.plan_sets(experiment, scan), scan.units
        if len(observed := observed_doses(units)):
            for note in level_notes(data.doses, dose_support(observed, experiment.bandwidth)):
                say(note)
        if scan.land:
            written = make_sets.answer_and_write_tiles(plan, scan, session, output, None)
        else:
            sets = make_sets.sets_in_memory(plan, session)
            written = make_sets.write_from_memory(sets, units, output)
    if output.plots:
        from geodose.plots.sets import save_plots

        save_plots(written.overview, observed, output.plots.expanduser())
    say(make_sets.wrote(written, output))
    _print_doses(counts := written.counts)
    has_open_ends = bool(counts["unbounded"].any())
    for note in wide_set_notes(method, make_methods(experiment)[method], alpha, has_open_ends):
        say(f"\n{note}")
    if has_open_ends and not data.domain:
        say("If the outcome has limits of its own, give them with --domain.")
    never_negative = np.nanmin(units.substrate.column(units.outcome)) >= 0
    if never_negative and not data.domain and counts["negative"].any():
        say(
            f"\nNo {units.outcome!r} is negative, but {counts['negative'].sum():,} lower bounds "
            "are. If it cannot be, add --domain 0 inf."
        )
    say(
        f"\nSets aim to hold {100 * (1 - alpha):g}% of outcomes, over the cells as a "
        f"whole. {plan.manifest.claims[method]} Measure it with `geodose evaluate`."
    )
    if data.treatment:
        say(NO_CONFOUNDING)


def _print_doses(counts: pd.DataFrame) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in ("dose", "returned", "unbounded", "mean width"):
        table.add_column(heading, justify="right")
    table.add_column("refusals")
    for _, rows in counts.groupby("dose", sort=False, dropna=False):
        dose, total = rows["dose"].iloc[0], rows.sum(numeric_only=True)
        refused = rows[rows["refusal"] != ""].sort_values("rows", ascending=False)
        reasons = [
            f"{n:,}: {why}" for n, why in zip(refused["rows"], refused["refusal"], strict=True)
        ]
        table.add_row(
            "none" if pd.isna(dose) else f"{dose:.10g}",
            f"{total['rows'] - refused['rows'].sum():,.0f} of {total['rows']:,.0f}",
            f"{total['unbounded']:,.0f}",
            f"{total['width'] / total['bounded']:.4g}" if total["bounded"] else "-",
            "\n".join(reasons) or "-",
        )
    console.print(table)
