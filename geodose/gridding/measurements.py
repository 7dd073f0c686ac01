"""Columns as they accumulate, with what is known about each.

Names as people and products spell them.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from geodose.arrays import Bools, Floats
from geodose.errors import NAMED_ROWS, InputError, suggest
from geodose.gridding.recipe import Derived
from geodose.io.names import matches


def plain(name: str) -> str:
    """Lower case, with one underscore for each run of spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def match(name: str, known: Iterable[str], absent: str) -> str:
    """The known name that equals this one, if need be apart from case and spacing."""
    options = list(known)
    alike = matches(name, options)
    if len(alike) != 1:
        hint = suggest(name, options) if options else "It has none."
        raise InputError(f"{absent} {name!r}. {hint}")
    return alike[0]


@dataclass
class Measurements:
    columns: dict[str, Floats] = field(default_factory=dict)
    years: dict[str, int] = field(default_factory=dict)  # the latest that a column draws on
    quality: list[str] = field(default_factory=list)  # columns about the data, not the land
    passes: dict[str, Bools] = field(default_factory=dict)  # by screen
    without_data: dict[str, str] = field(default_factory=dict)  # layers in no cell, with sources
    counted: Counter[str] = field(default_factory=Counter)  # by a sentence with {} for the count
    skipped_items: set[str] = field(default_factory=set)  # of a catalogue, for lack of an asset

    def add(
        self, name: str, values: Floats, year: int | None = None, *, quality: bool = False
    ) -> None:
        if name in self.columns:
            raise InputError(
                f"Two columns would be called {name!r}. "
                "Give a raster another `name`, or any other layer a `prefix`."
            )
        self.columns[name] = values
        if year is not None:
            self.years[name] = year
        if quality:
            self.quality.append(name)

    @property
    def failed(self) -> dict[str, int]:
        return {screen: int(np.sum(~passed)) for screen, passed in self.passes.items()}

    def keep(self, cells: Bools) -> None:
        self.columns = {name: values[cells] for name, values in self.columns.items()}
        self.passes = {name: passed[cells] for name, passed in self.passes.items()}

    def derive(self, name: str, rule: Derived) -> None:
        """Unknown wherever one of its sources is."""
        sources = [
            match(source, self.columns, f"derived.{name} needs a column, but none is called")
            for source in rule.difference or rule.mean or rule.max or ()
        ]
        stacked = np.array([self.columns[source] for source in sources])
        if rule.difference:
            values = stacked[0] - stacked[1]
        else:
            values = stacked.mean(axis=0) if rule.mean else stacked.max(axis=0)
        year = max((self.years[s] for s in sources if s in self.years), default=None)
        self.add(name, rule.scale * values, year, quality=set(sources) <= set(self.quality))


def as_notes(counted: Counter[str], skipped_items: set[str]) -> list[str]:
    notes = [sentence.format(f"{count:,}") for sentence, count in counted.items() if count]
    return notes + skipped_item_notes(skipped_items)


def skipped_item_notes(items: set[str]) -> list[str]:
    if not items:
        return []
    named = ", ".join(sorted(items)[:NAMED_ROWS]) + (", ..." if len(items) > NAMED_ROWS else "")
    return [f"Skipped {len(items):,} catalogue item(s) that lack an asset or its file: {named}."]
