"""What `predict`, `response` and `prescribe` print."""

from pathlib import Path
from typing import Any, cast

import pandas as pd
from rich.table import Table

from geodose.effects.curve_table import SPILLOVER_PARTS, conclusion, curve_title, zone_column
from geodose.effects.prescription import findings
from geodose.terminal import console, say
from geodose.text import printable

NO_CONFOUNDING = (
    "They assume no unmeasured confounding: all that drove both the dose and the outcome is among "
    "the features. The data cannot show whether that holds."
)


def print_written(summary: pd.DataFrame, out: Path, plots: Path | None) -> None:
    also = f", and plots to {plots}" if plots else ""
    say(f"Wrote {summary['rows'].sum():,} rows to {out}{also}.\n")


def print_sets(summary: pd.DataFrame, alpha: float, has_treatment: bool) -> None:
    """`summary` is from `write_sets`."""
    table = _table_of_numbers("dose", "returned", "unbounded", "mean width")
    table.add_column("refusals")
    for _, rows in summary.groupby("dose", sort=False, dropna=False):
        dose = rows["dose"].iloc[0]
        returned = rows[rows["refusal"] == ""]
        refused = rows[rows["refusal"] != ""].sort_values("rows", ascending=False)
        reasons = [f"{row['rows']:,}: {row['refusal']}" for row in refused.to_dict("records")]
        table.add_row(
            "none" if pd.isna(dose) else f"{dose:.10g}",
            f"{returned['rows'].sum():,} of {rows['rows'].sum():,}",
            f"{returned['unbounded'].sum():,}",
            _number(returned["mean_width"].max()),  # of the one row, or NaN if there is none
            "\n".join(reasons) or "-",
        )
    console.print(table)
    say(
        f"\nSets aim to cover {100 * (1 - alpha):g}% of outcomes, over the cells as a whole. "
        f"{summary.attrs['claim']} Measure it with `geodose evaluate`."
    )
    if has_treatment:
        say(NO_CONFOUNDING)


def print_prescription(summary: pd.DataFrame, randomised: bool) -> None:
    """`summary` is from `write_prescription`."""
    is_dosed = summary["refusal"] == ""
    table = _table_of_numbers("dose", "cells", "mean gain", "mean prediction", "mean width")
    for row in summary[is_dosed].sort_values("dose").to_dict("records"):
        means = [_number(row[f"mean_{name}"]) for name in ("gain", "prediction", "width")]
        table.add_row(f"{row['dose']:.10g}", f"{row['rows']:,}", *means)
    console.print(table)
    for reason, count in summary[~is_dosed].groupby("refusal")["rows"].sum().items():
        say(f"{count:,} without a dose: {reason}")
    for finding in findings(cast(dict[str, Any], summary.attrs)):
        say(f"\n{finding}")
    say("\nGains are price x outcome - cost x dose.")
    if not randomised:
        say(NO_CONFOUNDING)


def print_curve(curve: pd.DataFrame, out: Path | None, plots: Path | None) -> None:
    if out:
        say(f"Wrote {len(curve):,} rows to {out}.")
    if plots:
        say(f"Drew the curve in {plots / 'curve.png'}.")
    if plots and "by_scale" in curve.attrs:
        say(f"Drew the effect at each spatial scale in {plots / 'scales.png'}.")
    for note in curve.attrs["notes"]:
        say(note)
    say(f"\n{curve_title(curve)}")
    zone = zone_column(curve)
    level = f"{100 * (1 - curve.attrs['alpha']):g}%"
    headings = ["dose", "mean", "effect", f"{level} interval", f"{level} band"]
    table = _table_of_numbers(*headings, first=printable(zone) if zone else None)
    table.add_column("")
    for row in curve.to_dict("records"):
        label = [printable(str(row[zone]))] if zone else []
        table.add_row(*label, f"{row['dose']:.10g}", *_curve_cells(row))
    console.print(table)
    say("\nEach interval is for its own dose. The band is for the whole curve at once.")
    if curve["interpolated"].any():
        say("No cell received an interpolated dose, so its figures assume a smooth curve.")
    if SPILLOVER_PARTS[0] in curve:
        _print_spillover(curve, zone, level)
    for explanation in curve.attrs["explanations"]:
        say(f"\nWarning: {explanation}")
    say(f"\n{conclusion(curve)}")


def _print_spillover(curve: pd.DataFrame, zone: str | None, level: str) -> None:
    say(
        "\nThe effect above is the total. Its direct part comes from a cell's own dose, and its "
        "indirect part from the dose around it."
    )
    headings = ["dose", "direct", f"{level} interval", "indirect", f"{level} interval"]
    table = _table_of_numbers(*headings, first=printable(zone) if zone else None)
    for row in curve[curve["refusal"] == ""].to_dict("records"):
        cells = [printable(str(row[zone]))] if zone else []
        cells.append(f"{row['dose']:.10g}")
        for part in SPILLOVER_PARTS:
            cells += [f"{row[part]:+z.4g}", _interval(row, part)]
        table.add_row(*cells)
    console.print(table)


def _interval(row: dict[Any, Any], name: str) -> str:
    return f"{row[f'{name}_lower']:z.4g} to {row[f'{name}_upper']:z.4g}"


def _curve_cells(row: dict[Any, Any]) -> list[str]:
    if row["refusal"]:
        return ["-", "-", "-", "-", row["refusal"]]
    return [
        f"{row['mean']:.5g}",
        f"{row['effect']:+z.4g}",
        _interval(row, "effect"),
        _interval(row, "band"),
        "interpolated" if row["interpolated"] else "",
    ]


def _table_of_numbers(*headings: str, first: str | None = None) -> Table:
    """`first` is the heading of a column of text before them."""
    table = Table(box=None, pad_edge=False)
    if first is not None:
        table.add_column(first)
    for heading in headings:
        table.add_column(heading, justify="right")
    return table


def _number(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.4g}"
