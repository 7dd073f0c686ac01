"""The substrate that a configuration runs on."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from geodose.design.config import Configuration, Data
from geodose.errors import InputError
from geodose.io import limits
from geodose.io.columns import as_numbers
from geodose.io.names import find_column
from geodose.io.table import Table
from geodose.io.units import Units, load_units
from geodose.seeds import Streams, digest
from geodose.simulation.controlled import controlled_lattice
from geodose.simulation.stand_in import stand_in
from geodose.spatial.substrate import Substrate, coarsen, with_half_the_edges, with_rook_graph

LATTICE = re.compile(r"lattice-([1-9]\d{1,2})")
PATCH, PATCHES = 4096, 25


def is_generated(name: str) -> bool:
    return name == "stand-in" or bool(LATTICE.fullmatch(name))


def simulation_substrate(name: str) -> Substrate:
    if is_generated(name):
        return _generated(name)
    substrate = _bounded(Path(name))
    columns = substrate.columns.assign(x=substrate.coords[:, 0], y=substrate.coords[:, 1])
    return replace(substrate, columns=columns)


def _bounded(path: Path) -> Substrate:
    """The stored substrate, or evenly spread compact patches of it if it is large."""
    from geodose.spatial.substrate_store import StoredSubstrate  # loads Zarr

    stored = StoredSubstrate(path)
    if stored.size <= limits.LARGE:
        return stored.load()
    starts = np.linspace(0, stored.size // PATCH - 1, PATCHES).astype(int) * PATCH
    sample = stored.load((np.unique(starts)[:, None] + np.arange(PATCH)).ravel())
    label = f"{len(sample):,} cells of {sample.attrs.get('label', stored.path.name)}"
    return replace(sample, attrs=sample.attrs | {"label": label})


@cache
def _generated(name: str) -> Substrate:
    return controlled_lattice(int(side[1])) if (side := LATTICE.fullmatch(name)) else stand_in()


def read_units(data: Data, keep_unobserved: bool, table: Table | None = None) -> Units:
    """The units of the user's data. Pass `table` if the file has been read already."""
    return load_units(
        table or data.path,
        outcome=data.outcome,
        treatment=data.treatment,
        coords=data.coords,
        features=data.features,
        site=data.site,
        options=data.read,
        keep_unobserved=keep_unobserved,
        keep_gaps=data.keep_gaps,
    )


def observed_substrate(units: Units, data: Data, screened: Iterable[str]) -> Substrate:
    """The substrate of the user's units, with the columns that screens and the mask need.

    Its `attrs` name the outcome, treatment, feature and mask columns.
    """
    substrate, stored = units.substrate, units.table.substrate
    _check_domain(units, data.domain)
    about = units.table.about
    if data.outcome_year is not None:
        measured = [name for name in units.features if name not in units.site_features]
        _refuse_outcome_year(measured, about.get("years", {}), data.outcome_year)
    extra = {
        name: as_numbers(units.table, find_column(units.table, name))[substrate.row]
        for name in [*screened, *filter(None, [data.mask])]
    }
    substrate = replace(substrate, columns=substrate.columns.assign(**extra))
    if stored and data.coords is None and data.site is None:
        # Ineligible cells stay, because a coarser cell is eligible only if all its children are.
        rows = np.arange(len(stored))
        columns = substrate.columns.set_axis(substrate.row).reindex(rows).reset_index(drop=True)
        substrate = replace(
            stored, columns=columns, eligible=np.isin(rows, substrate.row), row=rows
        )
    substrate = replace(substrate, row=units.table.in_source(substrate.row))
    names = {
        "outcome": units.outcome,
        "treatment": units.treatment,
        "features": list(units.features),
        "site_features": list(units.site_features),
        "mask": data.mask,
    }
    return replace(substrate, attrs={"label": about.get("label", data.path.name), **names})


def _check_domain(units: Units, domain: tuple[float, float] | None) -> None:
    """Raise if an outcome lies outside the domain, where no set could ever hold it."""
    outcome = units.substrate.column(units.outcome)
    low, high = np.nanmin(outcome), np.nanmax(outcome)
    if domain and (low < domain[0] or high > domain[1]):
        raise InputError(
            f"{units.outcome!r} runs from {low:g} to {high:g}, which is outside the domain of "
            f"{domain[0]:g} to {domain[1]:g}. Widen the domain, or correct those rows."
        )


def _refuse_outcome_year(features: Iterable[str], years: dict[str, int], outcome_year: int) -> None:
    for feature in features:
        named = [int(year) for year in re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", feature)]
        if (year := years.get(feature, max(named, default=0))) >= outcome_year:
            raise InputError(
                f"The feature {feature!r} draws on {year}, and the outcome's year is "
                f"{outcome_year}. A predictor must come before the outcome: remove it."
            )


def view(substrate: Substrate, configuration: Configuration) -> Substrate:
    """The substrate after the configuration's screen and coarsening."""
    eligible = substrate.eligible.copy()
    for name, screen in configuration.screen.items():
        low = -np.inf if screen.min is None else screen.min
        high = np.inf if screen.max is None else screen.max
        eligible &= (low <= substrate.column(name)) & (substrate.column(name) <= high)
    substrate = replace(substrate, eligible=eligible)
    if configuration.coarsen > 1:
        return coarsen(substrate, configuration.coarsen)
    return substrate


def as_methods_see_it(substrate: Substrate, graph: str) -> Substrate:
    if graph == "rook":
        return with_rook_graph(substrate)
    if graph == "half":
        return with_half_the_edges(substrate, Streams("half the edges")())
    return substrate


def view_name(configuration: Configuration, graph: str) -> str:
    """Configurations that agree on this name run on one stored substrate."""
    keys = configuration.model_dump_json(include={"substrate", "coarsen", "screen"})
    return digest(keys, graph)
