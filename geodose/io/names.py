"""Finding columns by the names that people type."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from geodose.errors import InputError, suggest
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
