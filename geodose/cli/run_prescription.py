"""A prescription as the terminal sees it."""

from typing import cast

import pandas as pd
from rich.table import Table

from geodose.api.cross_fit import whole_fit
from geodose.cli import make_sets
from geodose.cli.options import OutputOptions
from geodose.cli.run_prediction import NO_CONFOUNDING
from geodose.clusters.compute import Compute
from geodose.design.config import Data, Experiment
from geodose.effects.doses import dose_support, observed_doses
from geodose.effects.prescription import Prescriber, findings, make_choice, returned, supported
from geodose.io.encoding import fitted_rows
from geodose.terminal import console, say


def prescribe_in_terminal(
    experiment: Experiment,
    price: float,
    cost: float,
    reference: float | None,
    output: OutputOptions,
    compute: Compute,
) -> None:
    """The run holds the sets at every dose, so other prices can use its folder again."""
    data = cast(Data, experiment.data)
    with make_sets.session_for(output, compute) as session:
        scan = make_sets.read_for_sets(experiment, output, session, prescribing=True)
        units, observed = scan.units, observed_doses(scan.units)
        support = dose_support(observed, experiment.bandwidth)
        choice, notes = make_choice(observed, support, data.doses or None, price, cost, reference)
        for note in notes:
            say(note)
        data = data.model_copy(update={"doses": list(choice.doses)})
        plan = make_sets.plan_sets(experiment.model_copy(update={"data": data}), scan)
        (substrate,) = plan.substrates.values()
        fit = whole_fit(experiment, substrate)
        if scan.land and scan.scattered:
            rows = scan.land.encoding.rows(scan.scattered, keep_unknown=True)
            prescriber = Prescriber.fitted(fit, rows, supported(fit, rows, choice), choice)
            written = make_sets.answer_and_write_tiles(plan, scan, session, output, prescriber)
        else:
            sets, rows = make_sets.sets_in_memory(plan, session), fitted_rows(units)
            prescriber = Prescriber.fitted(fit, rows, returned(sets, choice)[rows.row], choice)
            written = make_sets.write_from_memory(prescriber(sets, rows), units, output)
    if output.plots:
        from geodose.plots.sets import plot_prescription
        from geodose.plots.style import save_figures

        maps = {name: plot_prescription(written.overview, name) for name in ("dose", "gain")}
        save_figures(maps, output.plots.expanduser())
    say(make_sets.wrote(written, output))
    dosed = written.counts[written.counts["refusal"] == ""]
    _print_doses(dosed.sort_values("dose"))
    for reason, count in written.counts.drop(dosed.index).groupby("refusal")["rows"].sum().items():
        say(f"{count:,} without a dose: {reason}")
    for finding in findings(prescriber.totals(int(dosed["rows"].sum()), experiment.alpha)):
        say(f"\n{finding}")
    say(f"\nGains are price x outcome - cost x dose. {NO_CONFOUNDING}")


def _print_doses(counts: pd.DataFrame) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in ("dose", "cells", "mean gain", "mean prediction", "mean width"):
        table.add_column(heading, justify="right")
    for row in counts.to_dict("records"):
        means = (f"{row[name] / row['rows']:.4g}" for name in ("gain", "prediction"))
        width = f"{row['width'] / row['bounded']:.4g}" if row["bounded"] else "-"
        table.add_row(f"{row['dose']:.10g}", f"{row['rows']:,}", *means, width)
    console.print(table)
