"""A response curve as the terminal sees it."""

from pathlib import Path
from typing import cast

import pandas as pd
from rich.table import Table

from geodose.api.cross_fit import whole_fit
from geodose.atomic import check_writable
from geodose.clusters.compute import Compute
from geodose.design.config import Data, Experiment
from geodose.design.notes import notes_on
from geodose.design.substrates import observed_substrate
from geodose.effects.curve_table import Population, response_table
from geodose.effects.doses import level_notes, observed_doses
from geodose.engine.execution.scan import scan_data
from geodose.engine.execution.session import start_session
from geodose.io.encoding import Encoding
from geodose.io.write.sets import check_table_output
from geodose.io.write.tables import write_table
from geodose.models.support import DoseSupport
from geodose.terminal import console, say
from geodose.text import printable


def response_in_terminal(
    experiment: Experiment,
    reference: float | None,
    by: str | None,
    out: Path | None,
    plots: Path | None,
    compute: Compute,
) -> None:
    data = cast(Data, experiment.data)
    if out:
        check_table_output(out, data.path)
    if plots:
        check_writable(plots.expanduser().resolve(), "--plots")
    with start_session(out.parent if out else Path(), compute, say, kept=False) as session:
        scan = scan_data(experiment, session, () if by is None else (by,), scatter=True)
    units, encoding = scan.units, Encoding.of(scan.units)
    for note in notes_on(units, []):
        say(note)
    population, fitted = Population.of(units.table, encoding, by), None
    if scan.scattered:
        population, fitted = Population.of(scan.scattered, encoding, by, True), population
        say(f"Means are over {len(scan.scattered.frame):,} cells, strewn evenly over the land.")
    fit = whole_fit(experiment, observed_substrate(units, data, ()))
    for note in level_notes([*data.doses, reference], cast(DoseSupport, fit.sample.support)):
        say(note)
    curve = response_table(fit, population, data.doses or None, reference, fitted)
    curve.attrs |= {"outcome": units.outcome, "treatment": units.treatment}
    if out:
        write_table(curve, out)
        say(f"Wrote {len(curve):,} rows to {out}.")
    if plots:
        from geodose.plots.curve import plot_curve
        from geodose.plots.style import save_figures

        save_figures({"curve": plot_curve(curve, observed_doses(units))}, plots.expanduser())
        say(f"Drew the curve in {plots / 'curve.png'}.")
    _print_curve(curve)
    say(f"\n{_on_confounding(curve)}")


def _print_curve(curve: pd.DataFrame) -> None:
    level, zone = f"{100 * (1 - curve.attrs['alpha']):g}%", curve.columns[0]
    say(
        f"\nThe mean of {curve.attrs['outcome']!r}, and its change from "
        f"{curve.attrs['treatment']!r} = {curve.attrs['reference']:g}"
    )
    by_zone = zone != "dose"
    table = Table(*[printable(zone)] * by_zone, box=None, pad_edge=False)
    for heading in ("dose", "mean", "effect", f"{level} interval", f"{level} band"):
        table.add_column(heading, justify="right")
    table.add_column("")
    for row in curve.to_dict("records"):
        numbers = [
            f"{row['mean']:.5g}",
            f"{row['effect']:+z.4g}",
            *(f"{row[f'{n}_lower']:z.4g} to {row[f'{n}_upper']:z.4g}" for n in ("effect", "band")),
        ]
        table.add_row(
            *[printable(str(row[zone]))] * by_zone,
            f"{row['dose']:.10g}",
            *(["-"] * 4 if row["refusal"] else numbers),
            row["refusal"] or "interpolated" * row["interpolated"],
        )
    console.print(table)
    say("\nEach interval is for its own dose. The band is for the whole curve at once.")
    if curve["interpolated"].any():
        say("No cell received an interpolated dose, so its figures assume a smooth curve.")


def _on_confounding(curve: pd.DataFrame) -> str:
    clear = curve[(curve["band_lower"] > 0) | (curve["band_upper"] < 0)]
    if clear.empty:
        return "The band holds zero at every dose shown, so the data show no clear effect there."
    largest = clear.loc[clear["effect"].abs().idxmax()]
    where = "" if curve.columns[0] == "dose" else f" in zone {printable(str(largest.iloc[0]))}"
    return (
        "Unless the doses were given at random, a hidden confounder may lie behind this. To erase "
        f"the effect at {largest['dose']:g}{where}, it would have to explain "
        f"{largest['confounder_strength']:.0%} of the differences between neighbours, in both dose "
        "and outcome, that the features leave."
    )
