"""Which of a table's columns plays which part.

Finding columns by the names that people type.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from geodose.errors import InputError, suggest
from geodose.io.limits import MAX_FEATURES
from geodose.io.table import Table

LONGITUDES = ("longitude", "lon", "lng", "long", "decimallongitude", "xlong", "navlon")
LATITUDES = ("latitude", "lat", "decimallatitude", "xlat", "navlat")
EASTINGS = ("x", "easting", "east", "xcoord", "pointx", "xlocation")
NORTHINGS = ("y", "northing", "north", "ycoord", "pointy", "ylocation")


def fold(name: str) -> str:
    """A name without its letter case and spacing."""
    return re.sub(r"[\s_\-\u200b\ufeff]", "", unicodedata.normalize("NFKC", name).casefold())


def matches(name: str, known: Iterable[str]) -> list[str]:
    """The exact matches, or else those that differ only in case and spacing."""
    known = list(known)
    return [k for k in known if k == name] or [k for k in known if fold(k) == fold(name)]


def find_column(table: Table, name: str) -> str:
    name = str(name)  # a DataFrame's columns may be numbered
    found = matches(name, table.frame.columns)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{table.name} has {len(found)} columns that {name!r} could mean: "
            f"{', '.join(map(repr, found))}. Give each a name of its own."
        )
    if renamed := matches(name, table.aliases):
        return table.aliases[renamed[0]]
    if left_out := matches(name, table.unusable):
        raise InputError(f"{table.name}: {table.unusable[left_out[0]]}")
    hint = suggest(name, [*table.frame.columns, *table.unusable])
    # A guessed encoding or header line may be the cause.
    raise InputError(" ".join([f"{table.name} has no column {name!r}.", hint, *table.notes]))


def find_layer(source: str, kind: str, layers: Sequence[str], wanted: str | None) -> str:
    """The one sheet or layer to read."""
    found = list(layers) if wanted is None else matches(wanted, layers)
    if len(found) == 1:
        return found[0]
    if not layers:
        raise InputError(f"{source} is empty. Check that it is the file you meant.")
    if wanted is None:
        raise InputError(f"{source} has several {kind}s: {', '.join(layers)}. Pick with --layer.")
    raise InputError(f"{source} has no {kind} {wanted!r}. {suggest(wanted, layers)}")


def find_coordinates(
    table: Table, coords: Sequence[str] | None, taken: Collection[str | None] = ()
) -> tuple[str, str]:
    """The two coordinate columns, east first. `taken` columns have another part to play."""
    if coords is None:
        return table.coords or _obvious_coordinates(table, taken)
    if isinstance(coords, str) or len(coords) != 2:
        raise InputError(f"The coordinates are two column names, such as x y, not {coords!r}.")
    first, second = (find_column(table, name) for name in coords)
    if first == second:
        raise InputError(f"Both coordinates are {first!r}. Name two different columns.")
    if axis_name(first) in LATITUDES + NORTHINGS and axis_name(second) in LONGITUDES + EASTINGS:
        return second, first
    return first, second


def axis_name(name: str) -> str:
    """The folded name without a unit, as in 'Latitude (deg)' or 'lon_dd'."""
    return fold(re.sub(r"(?i)\s*[(\[].*|[\s_](deg|degrees|dd|wgs84|m)$", "", name))


def coordinate_pairs(names: Collection[str]) -> list[tuple[str, str]]:
    """The pairs of these names that sound like coordinates, east first."""
    return [
        (east, north)
        for easts, norths in ((EASTINGS, NORTHINGS), (LONGITUDES, LATITUDES))
        for east in names
        if axis_name(east) in easts
        for north in names
        if axis_name(north) in norths
    ]


def _obvious_coordinates(table: Table, taken: Collection[str | None]) -> tuple[str, str]:
    pairs = coordinate_pairs([name for name in table.frame.columns if name not in taken])
    # Beside x and y, a column X or Y on its own is a statistician's name, and no coordinate.
    same_case = [(east, north) for east, north in pairs if east.isupper() == north.isupper()]
    if len(same_case) == 1 and len({tuple(map(fold, pair)) for pair in pairs}) == 1:
        return same_case[0]
    if len(pairs) == 1:
        return pairs[0]
    options = " or ".join(f"{east} {north}" for east, north in pairs)
    problem = f"several pairs of coordinates ({options})" if pairs else "no obvious coordinates"
    raise InputError(f"{table.name} has {problem}. Name the two columns with --coords X Y.")


def column_name(table: Table, key: str | int) -> str:
    """The column that `key` means. An integer is a position, unless a column has that name."""
    if isinstance(key, str) or str(key) in table.frame:
        return find_column(table, str(key))
    if not -table.frame.shape[1] <= key < table.frame.shape[1]:
        raise InputError(f"X has {table.frame.shape[1]} columns, so there is no column {key}.")
    return table.frame.columns[key]


@dataclass(frozen=True)
class Names:
    """As the table spells them."""

    outcome: str
    treatment: str | None
    coords: tuple[str, str]
    features: tuple[str, ...]
    site: str | None
    keep_gaps: bool = False  # whether a row may lack a feature

    @property
    def responses(self) -> list[str]:
        return [name for name in (self.outcome, self.treatment) if name]

    @property
    def needed(self) -> list[str]:
        """What a row must have to be asked about."""
        return [
            *self.coords,
            *filter(None, [self.site]),
            *(() if self.keep_gaps else self.features),
        ]


def find_names(
    table: Table,
    outcome: str,
    treatment: str | None,
    coords: Sequence[str] | None,
    features: Sequence[str] | None,
    site: str | None,
    keep_gaps: bool = False,
) -> Names:
    outcome = find_column(table, outcome)
    treatment = None if treatment is None else find_column(table, treatment)
    features = [features] if isinstance(features, str) else [] if features is None else features
    named = list(dict.fromkeys(find_column(table, name) for name in features))
    is_substrate = table.eligible is not None
    site = find_column(table, site) if site else "site" if is_substrate else None
    axes = find_coordinates(table, coords, (outcome, treatment, site))
    _check_roles(outcome, treatment, named, axes)
    check_feature_count(len(named))
    return Names(outcome, treatment, axes, tuple(named), site, keep_gaps)


def _check_roles(
    outcome: str, treatment: str | None, features: list[str], coords: tuple[str, str]
) -> None:
    if outcome == treatment:
        raise InputError(f"{outcome!r} is both the outcome and the treatment. Name two columns.")
    for role, name in (("outcome", outcome), ("treatment", treatment)):
        if name in features:
            raise InputError(f"{name!r} is the {role}, so it cannot be a feature. Leave it out.")
        if name in coords:
            raise InputError(f"{name!r} is both the {role} and a coordinate. Check --coords.")


def check_feature_count(count: int) -> None:
    if count > MAX_FEATURES:
        raise InputError(
            f"There are {count:,} features, counting one for each category, and the limit is "
            f"{MAX_FEATURES}. Name fewer."
        )
