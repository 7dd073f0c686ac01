"""Names as people and products spell them."""

import re
from collections.abc import Iterable

from geodose.errors import InputError, suggest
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
