"""Finding columns and layers by the names that people type, and which column has which role."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from geodose.errors import InputError, suggest
from geodose.io.limits import MAX_FEATURES
from geodose.io.table import Table

# The usual names of coordinates, as `axis_name` gives them.
LONGITUDES = ("longitude", "lon", "lng", "long", "decimallongitude", "xlong", "navlon")
LATITUDES = ("latitude", "lat", "decimallatitude", "xlat", "navlat")
EASTINGS = ("x", "easting", "east", "xcoord", "pointx", "xlocation")
NORTHINGS = ("y", "northing", "north", "ycoord", "pointy", "ylocation")
NO_COORDINATES = ("", "")  # the `Names.coords` of a table that has none


@dataclass(frozen=True)
class Names:
    """The columns that have each role, as the table spells them."""

    outcome: str
    treatment: str | None
    coords: tuple[str, str]
    features: tuple[str, ...]
    site: str | None
    keep_gaps: bool = False  # whether a row may lack a feature

    @property
    def responses(self) -> list[str]:
        """The outcome, and the treatment if there is one."""
        return [name for name in (self.outcome, self.treatment) if name]

    @property
    def needed(self) -> list[str]:
        """The columns in which a row must have a value to be a target."""
        names = list(self.coords)
        if self.site:
            names.append(self.site)
        if not self.keep_gaps:
            names += self.features
        return names


def find_names(
    table: Table,
    outcome: str,
    treatment: str | None,
    coords: Sequence[str] | None,
    features: Sequence[str] | None,
    site: str | None,
    keep_gaps: bool = False,
    has_coordinates: bool = True,
) -> Names:
    """Find the column for each name that the user gave, and check that the roles do not clash."""
    outcome = find_column(table, outcome)
    if treatment is not None:
        treatment = find_column(table, treatment)
    if features is None:
        features = []
    elif isinstance(features, str):
        features = [features]
    features = tuple(dict.fromkeys(find_column(table, name) for name in features))
    if site:
        site = find_column(table, site)
    else:
        is_substrate = table.eligible is not None
        site = "site" if is_substrate else None
    axes = NO_COORDINATES
    if has_coordinates:
        axes = find_coordinates(table, coords, taken=(outcome, treatment, site))
    _check_roles(outcome, treatment, features, axes)
    check_feature_count(len(features))
    return Names(
        outcome=outcome,
        treatment=treatment,
        coords=axes,
        features=features,
        site=site,
        keep_gaps=keep_gaps,
    )


def _check_roles(
    outcome: str, treatment: str | None, features: Sequence[str], coords: tuple[str, str]
) -> None:
    if outcome == treatment:
        raise InputError(f"{outcome!r} is both the outcome and the treatment. Name two columns.")
    for role, name in (("outcome", outcome), ("treatment", treatment)):
        if name in features:
            raise InputError(f"{name!r} is the {role}, so it cannot be a feature. Leave it out.")
        if name in coords:
            raise InputError(f"{name!r} is both the {role} and a coordinate. Check --coords.")


def find_assignment_unit(table: Table, name: str, names: Names) -> str:
    """The column that names each row's plot, strip or region. It may have no other role."""
    column = find_column(table, name)
    if column == names.site:
        raise InputError(
            f"{column!r} is both the site and the assignment unit. Doses are compared within "
            "sites, and an assignment unit has one dose, so nothing could be compared. If its "
            "labels are plots or regions that each got one dose, leave out --site."
        )
    roles: dict[str, Sequence[str | None]] = {
        "the outcome": [names.outcome],
        "the treatment": [names.treatment],
        "a coordinate": names.coords,
        "a feature": names.features,
    }
    for role, columns in roles.items():
        if column in columns:
            raise InputError(
                f"{column!r} is both {role} and the assignment unit. Give --assignment-unit a "
                "column that only names each row's plot, strip or region."
            )
    return column


def check_feature_count(count: int) -> None:
    if count > MAX_FEATURES:
        raise InputError(
            f"There are {count:,} features, counting one for each category, and the limit is "
            f"{MAX_FEATURES}. Name fewer."
        )


def fold(name: str) -> str:
    """A name without its letter case and spacing."""
    return re.sub(r"[\s_\-\u200b\ufeff]", "", unicodedata.normalize("NFKC", name).casefold())


def matches(name: str, known: Iterable[str]) -> list[str]:
    """The known names that equal this one, or else those that differ only in case and spacing."""
    known = list(known)
    exact = [other for other in known if other == name]
    return exact or [other for other in known if fold(other) == fold(name)]


def find_column(table: Table, name: str) -> str:
    """The column that the name means, as the table spells it. Raises unless there is just one."""
    name = str(name)  # a DataFrame's columns may be numbered
    found = matches(name, table.frame.columns)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{table.name} has {len(found)} columns that {name!r} could mean: "
            f"{', '.join(map(repr, found))}. Give each a name of its own."
        )
    aliases = matches(name, table.aliases)
    if aliases:
        return table.aliases[aliases[0]]
    left_out = matches(name, table.unusable)
    if left_out:
        raise InputError(f"{table.name}: {table.unusable[left_out[0]]}")
    hint = suggest(name, [*table.frame.columns, *table.unusable])
    # The notes are included because a guessed encoding or header line may be the cause.
    raise InputError(" ".join([f"{table.name} has no column {name!r}.", hint, *table.notes]))


def column_name(table: Table, key: str | int) -> str:
    """The column that `key` means. An integer is a position, unless a column has that name."""
    if isinstance(key, str) or str(key) in table.frame:
        return find_column(table, str(key))
    if not -table.frame.shape[1] <= key < table.frame.shape[1]:
        raise InputError(f"X has {table.frame.shape[1]} columns, so there is no column {key}.")
    return table.frame.columns[key]


def find_layer(source: str, kind: str, layers: Sequence[str], wanted: str | None) -> str:
    """The one of a source's `layers` to read. `kind` is what they are called, such as "sheet"."""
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
    """The two coordinate columns, east first. Columns that are `taken` have another role."""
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


def lacks_coordinates(table: Table, taken: Collection[str | None]) -> bool:
    """Whether the table has no geometry, no grid and no columns that are named like coordinates."""
    free = [name for name in table.frame.columns if name not in taken]
    return table.coords is None and not coordinate_pairs(free)


def _obvious_coordinates(table: Table, taken: Collection[str | None]) -> tuple[str, str]:
    """The one pair of columns that are named like coordinates. Raises unless there is just one."""
    pairs = coordinate_pairs([name for name in table.frame.columns if name not in taken])
    # Beside x and y, a lone column X or Y is a covariate or an outcome, and not a coordinate.
    same_case = [(east, north) for east, north in pairs if east.isupper() == north.isupper()]
    differ_only_in_case = len({(fold(east), fold(north)) for east, north in pairs}) == 1
    if differ_only_in_case and len(same_case) == 1:
        return same_case[0]
    if len(pairs) == 1:
        return pairs[0]
    options = " or ".join(f"{east} {north}" for east, north in pairs)
    problem = f"several pairs of coordinates ({options})" if pairs else "no obvious coordinates"
    raise InputError(f"{table.name} has {problem}. Name the two columns with --coords X Y.")


def coordinate_pairs(names: Collection[str]) -> list[tuple[str, str]]:
    """The pairs of these names that are usual for coordinates, east first."""
    pairs = []
    for east_names, north_names in ((EASTINGS, NORTHINGS), (LONGITUDES, LATITUDES)):
        easts = [name for name in names if axis_name(name) in east_names]
        norths = [name for name in names if axis_name(name) in north_names]
        pairs += [(east, north) for east in easts for north in norths]
    return pairs


def axis_name(name: str) -> str:
    """The folded name without a unit, as in 'Latitude (deg)' or 'lon_dd'."""
    return fold(re.sub(r"(?i)\s*[(\[].*|[\s_](deg|degrees|dd|wgs84|m)$", "", name))
