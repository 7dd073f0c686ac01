"""What a table holds, and which of its columns may be the outcome and the dose."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodose.arrays import Floats
from geodose.design.config import Experiment
from geodose.design.notes import doses_come_in_patches
from geodose.effects.doses import dose_support, observed_doses, usual_doses
from geodose.errors import InputError
from geodose.io.columns import as_feature
from geodose.io.dates import holds_dates
from geodose.io.limits import MAX_LEVELS
from geodose.io.table import Table
from geodose.io.units import Units

# In order of preference. A dry yield is the one that trials report.
OUTCOMES = (r"^(yield|outcome)$", r"y(ie)?ld.*(vo?l.*)d(ry)?$", r"y(ie)?ld|outcome|biomass|^crop$")
TREATMENTS = (r"^(rate|dose|treatment)$", r"(?<![a-z])(rate|dose)|appl|nitro|fertili|treat")
NEITHER = r"_count$|_straddles$|prev|prior"
SHOWN_LABELS = 5


class Column(NamedTuple):
    name: str
    kind: str  # number, constant, date, labels, text, empty or faulty
    missing: int
    values: str  # in words


def describe_columns(table: Table) -> list[Column]:
    twice = set(table.frame.columns[table.frame.columns.duplicated()])
    return [
        Column(name, "faulty", 0, "Two columns have this name.")
        if name in twice
        else _describe(table, name)
        for name in dict.fromkeys(table.frame.columns)
    ]


def _describe(table: Table, name: str) -> Column:
    try:
        values = as_feature(table, name)
    except InputError as error:
        why = str(error).removeprefix(table.name).lstrip(",: ")
        return Column(name, "faulty", int(table.frame[name].isna().sum()), why)
    missing = int(pd.isna(values).sum())
    if missing == len(values):
        return Column(name, "empty", missing, "")
    if isinstance(values, pd.Categorical):
        labels = values.remove_unused_categories().categories
        shown = ", ".join(label[:40] + "..." * (len(label) > 40) for label in labels[:SHOWN_LABELS])
        rest = f", and {len(labels) - SHOWN_LABELS:,} more" * (len(labels) > SHOWN_LABELS)
        return Column(
            name, "labels" if len(labels) <= MAX_LEVELS else "text", missing, shown + rest
        )
    ends = np.unique([np.nanmin(values), np.nanmax(values)])
    if holds_dates(table.frame[name]) and table.frame[name].dtype.kind != "m":
        return Column(name, "date", missing, " to ".join(map(str, ends.astype("datetime64[D]"))))
    kind = "number" if len(ends) > 1 else "constant"
    return Column(name, kind, missing, " to ".join(f"{end:.8g}" for end in ends))


def guess_column(
    columns: list[Column], patterns: tuple[str, ...], taken: Collection[str | None]
) -> str | None:
    """The numeric column, not yet `taken`, whose name matches the earliest pattern, or None."""
    names = [column.name for column in columns if column.kind == "number"]
    names = [name for name in names if name not in taken and not re.search(NEITHER, name.lower())]
    found = (name for pattern in patterns for name in names if re.search(pattern, name.lower()))
    return next(found, None)


def on_the_doses(units: Units) -> Iterator[str]:
    """Sentences on which doses can be asked about, and how they lie on the land."""
    observed = observed_doses(units)
    support = dose_support(observed, Experiment.model_fields["bandwidth"].default)
    span = f"{observed.min():g} to {observed.max():g}"
    yield f"{len(observed):,} rows have a dose and an outcome. Their doses run from {span}."
    if levels := support.space.atoms:
        counts = (f"{level:g} ({np.sum(observed == level):,} rows)" for level in levels)
        yield f"Levels that many rows share: {', '.join(counts)}."
    if not support.space.is_atom(observed).all():
        steps = np.linspace(observed.min(), observed.max(), 401)
        if spans := _spans(steps, (support.gates(steps) == 0) & ~support.space.is_atom(steps)):
            yield f"Any dose can be asked from {', and from '.join(spans)}."
    usual = ", ".join(f"{dose:g}" for dose in usual_doses(observed, support))
    yield f"By default these are asked: {usual}."
    yield (
        "The doses come in patches, such as plots or strips."
        if doses_come_in_patches(units)
        else "The doses do not come in patches: neighbours' doses differ freely."
    )


def _spans(steps: Floats, supported: np.ndarray) -> list[str]:
    edges = np.flatnonzero(np.diff(supported, prepend=False, append=False)).reshape(-1, 2)
    return [f"{steps[start]:.4g} to {steps[stop - 1]:.4g}" for start, stop in edges]
