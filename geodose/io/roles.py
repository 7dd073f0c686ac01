"""Which of a table's columns plays which part."""

from collections.abc import Sequence
from dataclasses import dataclass

from geodose.errors import InputError
from geodose.io.limits import MAX_FEATURES
from geodose.io.names import find_column, find_coordinates
from geodose.io.table import Table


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
        return [name for name in (self.outcome, self.treatment) if name is not None]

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
