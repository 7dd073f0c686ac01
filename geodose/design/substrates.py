"""The substrate that a configuration runs on: generated, stored, or made of the user's data."""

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
from geodose.simulation.datasets import stand_in
from geodose.spatial.substrate import Substrate, coarsen, with_half_the_edges, with_rook_graph

LATTICE = re.compile(r"lattice-([1-9]\d{1,2})")
YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
# A simulation on a large stored substrate runs on PATCHES patches of PATCH units each.
PATCH = 4096
PATCHES = 25


def is_generated(name: str) -> bool:
    """Whether `name` is that of a built-in substrate, and not the path of a stored one."""
    return name == "stand-in" or bool(LATTICE.fullmatch(name))


def simulation_substrate(name: str) -> Substrate:
    """The built-in substrate of this name, or the stored one at this path with x and y added."""
    if is_generated(name):
        return _generated(name)
    substrate = _whole_or_sampled(Path(name))
    columns = substrate.columns.assign(x=substrate.coords[:, 0], y=substrate.coords[:, 1])
    return replace(substrate, columns=columns)


def _whole_or_sampled(path: Path) -> Substrate:
    """The stored substrate, or evenly spread compact patches of it if it is large."""
    from geodose.spatial.substrate_store import StoredSubstrate  # loads Zarr

    stored = StoredSubstrate(path)
    if stored.size <= limits.LARGE:
        return stored.load()
    starts = np.linspace(0, stored.size // PATCH - 1, PATCHES).astype(int) * PATCH
    units = np.unique(starts)[:, None] + np.arange(PATCH)  # (patch, unit)
    sample = stored.load(units.ravel())
    label = f"{len(sample):,} cells of {sample.attrs.get('label', stored.path.name)}"
    return replace(sample, attrs=sample.attrs | {"label": label})


@cache
def _generated(name: str) -> Substrate:
    lattice = LATTICE.fullmatch(name)
    if lattice:
        return controlled_lattice(side=int(lattice[1]))
    return stand_in()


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
    substrate = units.substrate
    about = units.table.about
    _check_domain(units, data.domain)
    if data.outcome_year is not None:
        measured = [name for name in units.features if name not in units.site_features]
        _check_features_precede(measured, about.get("years", {}), data.outcome_year)

    needed = list(screened)
    if data.mask:
        needed.append(data.mask)
    extra = {}
    for name in needed:
        values = as_numbers(units.table, find_column(units.table, name))
        extra[name] = values[substrate.row]
    substrate = replace(substrate, columns=substrate.columns.assign(**extra))

    stored = units.table.substrate
    if stored and data.coords is None and data.site is None:
        substrate = _with_ineligible_cells(substrate, stored)
    attrs = {
        "label": about.get("label", data.path.name),
        "outcome": units.outcome,
        "treatment": units.treatment,
        "features": list(units.features),
        "site_features": list(units.site_features),
        "mask": data.mask,
    }
    return replace(substrate, row=units.table.in_source(substrate.row), attrs=attrs)


def _with_ineligible_cells(substrate: Substrate, stored: Substrate) -> Substrate:
    """All cells of `stored` with the columns of `substrate`, whose cells alone are eligible.

    Coarsening needs the other cells: a coarse cell is eligible only if all its children are.
    """
    rows = np.arange(len(stored))
    columns = substrate.columns.set_axis(substrate.row).reindex(rows).reset_index(drop=True)
    return replace(stored, columns=columns, eligible=np.isin(rows, substrate.row), row=rows)


def _check_domain(units: Units, domain: tuple[float, float] | None) -> None:
    """Raise if an outcome lies outside the domain, where no set could ever cover it."""
    outcome = units.substrate.column(units.outcome)
    low = np.nanmin(outcome)
    high = np.nanmax(outcome)
    if domain and (low < domain[0] or high > domain[1]):
        raise InputError(
            f"{units.outcome!r} runs from {low:g} to {high:g}, which is outside the domain of "
            f"{domain[0]:g} to {domain[1]:g}. Widen the domain, or correct those rows."
        )


def _check_features_precede(
    features: Iterable[str], years: dict[str, int], outcome_year: int
) -> None:
    """Raise on a feature from the outcome's year or later.

    A feature's year is the one in `years`, or else the latest that its name contains.
    """
    for feature in features:
        in_name = [int(year) for year in YEAR.findall(feature)]
        year = years.get(feature, max(in_name, default=0))
        if year >= outcome_year:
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
        values = substrate.column(name)
        eligible &= (low <= values) & (values <= high)
    substrate = replace(substrate, eligible=eligible)
    if configuration.coarsen > 1:
        return coarsen(substrate, configuration.coarsen)
    return substrate


def with_methods_graph(substrate: Substrate, graph: str) -> Substrate:
    """The substrate with the graph that methods get: the true one, or one with fewer edges."""
    if graph == "rook":
        return with_rook_graph(substrate)
    if graph == "half":
        return with_half_the_edges(substrate, Streams("half the edges")())
    return substrate


def view_name(configuration: Configuration, graph: str) -> str:
    """Configurations that agree on this name run on one stored substrate."""
    keys = configuration.model_dump_json(include={"substrate", "coarsen", "screen"})
    return digest(keys, graph)
