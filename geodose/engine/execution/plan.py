"""Checks an experiment and works out its size."""

import math
import platform
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import cast

import numpy as np
import xgboost

import geodose
from geodose.design import plugins, substrates
from geodose.design.config import Configuration, Data, Experiment
from geodose.design.draw import draw
from geodose.design.notes import notes_on
from geodose.design.planted import baseline_sd
from geodose.design.replication import Replication
from geodose.engine.execution.own_modules import OwnModules
from geodose.engine.execution.scan import Scan, TiledData, read_whole, scan_data
from geodose.engine.execution.session import Session
from geodose.engine.store.manifest import BLOCK_SIZE, RESULTS_REVISION, Layout, Manifest
from geodose.errors import InputError, suggest
from geodose.io.read.source import fingerprint
from geodose.io.tiled.sampling import TileCounts
from geodose.methods.protocol import Method
from geodose.metrics.strata import Strata
from geodose.simulation.outcome_kinds import untreated_sd
from geodose.spatial.substrate import Substrate

TILE_QUERIES = 400_000  # in a block, at 300 bytes each
DOSE_BINS = 5
SIMULATION_KEYS = ("scenario", "substrate", "features", "dose")
RECORDED_PACKAGES = (
    "numpy",
    "scipy",
    "scikit-learn",
    "numba",
    "distributed",
    "zarr",
    "xarray",
    "pandas",
)
PEER_PACKAGES = {
    "kriging": "gpboost",
    "gpboost": "gpboost",
    "quantile-forest": "quantile-forest",
    "cv-plus": "mapie",
}


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the driver needs to start or resume a run."""

    manifest: Manifest
    substrates: dict[str, Substrate]  # by the folder that each is stored in
    modules: OwnModules
    tiled: TiledData | None = None  # where the blocks are tiles of large data


def check_settings(
    experiment: Experiment, block_size: int | None = None, modules: OwnModules | None = None
) -> dict[str, Method]:
    """All that can be checked before any data are read. Gives the methods, uncalibrated."""
    if block_size is not None and block_size < 1:
        raise InputError(f"The block size must be at least 1, not {block_size}.")
    with modules or OwnModules(experiment):
        methods = plugins.make_methods(experiment)
        for label in experiment.learners:
            plugins.make_learner(experiment, label)
        for name in experiment.configurations:
            _check_configuration(experiment, name)
    return methods


def plan_in(session: Session, experiment: Experiment, block_size: int | None = None) -> Plan:
    """Check the experiment, read its data and plan it. Workers draw the sample of large data."""
    methods = check_settings(experiment, block_size)
    if session.kept:  # and so no dry run
        session.expect_tasks()
    scan = None
    if experiment.data:
        scan = scan_data(experiment, session)
        for note in notes_on(scan.units, methods.values()):
            session.say(note)
    return make_plan(experiment, block_size, scan)


def make_plan(
    experiment: Experiment, block_size: int | None = None, scan: Scan | None = None
) -> Plan:
    """Build the substrates and the manifest. Without a `scan`, any data are read whole."""
    modules = OwnModules(experiment)
    methods = check_settings(experiment, block_size, modules)
    observed = None
    if experiment.data:
        scan = scan or read_whole(experiment)
        screened = {name for each in experiment.configurations.values() for name in each.screen}
        observed = substrates.observed_substrate(scan.units, experiment.data, sorted(screened))
    stored: dict[str, Substrate] = {}
    layouts = {
        name: _lay_out(experiment, name, observed, stored) for name in experiment.configurations
    }
    counts = scan.counts if scan else None
    manifest = Manifest(
        results_revision=RESULTS_REVISION,
        experiment=experiment,
        fingerprints=_fingerprints(experiment, counts),
        modules=modules.fingerprints,
        sampled=counts is not None,
        layouts=layouts,
        claims={label: method.claim for label, method in methods.items()},
        block_size=_block_size(list(layouts.values()), block_size or BLOCK_SIZE),
        versions=_versions(experiment),
    )
    return Plan(manifest, stored, modules)


def plan_tiles(experiment: Experiment, scan: Scan) -> Plan:
    """For cross-fitting on large data: fits on the sample, and blocks that are tiles."""
    plan = make_plan(experiment, scan=scan)
    counts = cast(TileCounts, scan.counts)
    doses = len(cast(Data, experiment.data).doses) or 1
    cells_a_block = min(max(counts.usable.values()), max(TILE_QUERIES // doses, 1))
    size = doses * cells_a_block
    blocks = [
        (tile, start, min(start + size, cells * doses))
        for tile, cells in sorted(counts.usable.items())
        for start in range(0, cells * doses, size)
    ]
    ((name, layout),) = plan.manifest.layouts.items()
    strata = replace(layout.strata, site_names=[*layout.strata.site_names, "without outcomes"])
    by_tiles = {"queries": {1: doses * counts.usable_cells}, "tiles": blocks, "strata": strata}
    layouts = {name: layout.model_copy(update=by_tiles)}
    manifest = plan.manifest.model_copy(update={"layouts": layouts, "block_size": size})
    return replace(plan, manifest=manifest, tiled=scan.tiled)


def _block_size(layouts: list[Layout], wanted: int) -> int:
    most_queries = max(max(layout.queries.values()) for layout in layouts)
    if most_queries == 0:
        raise InputError("The split leaves no test units. Add rows, or choose another split.")
    # A cell's response curve is scored as a whole, so no block may end within one.
    curve_length = math.lcm(*(len(layout.strata.asked) or 1 for layout in layouts))
    return math.ceil(min(wanted, most_queries) / curve_length) * curve_length


def _fingerprints(experiment: Experiment, counts: TileCounts | None) -> dict[str, str]:
    """A hash of each input. That of large data comes from their scan, which has read them."""
    scanned = experiment.data.path if experiment.data and counts else None
    return {
        str(path): counts.fingerprint if counts and path == scanned else fingerprint(path)
        for path in _inputs(experiment)
    }


def _versions(experiment: Experiment) -> dict[str, str]:
    used = [experiment.method.get(label, {}).get("use", label) for label in experiment.methods]
    peers = [PEER_PACKAGES[name] for name in used if name in PEER_PACKAGES]
    return {
        "geodose": geodose.__version__,
        "python": platform.python_version(),
        "xgboost": xgboost.__version__,
        **{package: version(package) for package in (*RECORDED_PACKAGES, *peers)},
    }


def _check_configuration(experiment: Experiment, name: str) -> None:
    configuration = experiment.configurations[name]
    data = experiment.data
    if configuration.planted_design == "own" and not (data and data.treatment):
        raise InputError(
            f"configuration {name}: the own design moves your own map of doses, so it needs a "
            "treatment. Name the column of doses, or choose plots, strips or confounded."
        )
    if configuration.planted_design and configuration.cross_fitted:
        raise InputError(f"configuration {name}: planting needs another split than folds.")
    if data is None:
        plugins.make_scenario(experiment, name)
        if configuration.cross_fitted or configuration.split == "mask":
            raise InputError(f"configuration {name}: the {configuration.split} split needs [data].")
        return
    if configuration.split == "mask" and not data.mask:
        raise InputError(
            f"configuration {name}: the mask split needs data.mask, a column that is empty in the "
            "rows to hide."
        )
    for key in configuration.model_extra or {}:
        hint = suggest(key, Configuration.model_fields.keys() - SIMULATION_KEYS)
        raise InputError(f"configuration {name}: unknown key {key!r} for real data. {hint}")
    for key in SIMULATION_KEYS:
        if getattr(configuration, key) != Configuration.model_fields[key].default:
            raise InputError(f"configuration {name}: {key!r} is for simulations. See [data].")


def _lay_out(
    experiment: Experiment, name: str, observed: Substrate | None, stored: dict[str, Substrate]
) -> Layout:
    """The configuration's layout. Adds the substrates that it needs to `stored`."""
    configuration = experiment.configurations[name]
    replications = [Replication(experiment, name, n) for n in experiment.replications_of(name)]
    true = substrates.view_name(configuration, "full")
    seen = substrates.view_name(configuration, configuration.graph)  # with the methods' graph
    if true not in stored:
        base = observed or substrates.simulation_substrate(configuration.substrate)
        stored[true] = substrates.view(base, configuration)
        if not (observed or substrates.is_generated(configuration.substrate)):
            # Raises if a needed column is missing.
            draw(replications[0], stored[true], stored[true])
    substrate = stored[true]
    if seen not in stored:
        stored[seen] = substrates.with_methods_graph(substrate, configuration.graph)
    if replications[0].counts_vary:
        queries = {r.number: r.query_count(substrate) for r in replications}
    else:
        count = replications[0].query_count(substrate)
        queries = {r.number: count for r in replications}
    return Layout(
        substrate=true,
        seen_substrate=seen,
        label=str(substrate.attrs.get("label", Path(configuration.substrate).name)),
        strata=_strata(experiment, name, substrate),
        queries=queries,
    )


def _strata(experiment: Experiment, name: str, substrate: Substrate) -> Strata:
    configuration = experiment.configurations[name]
    cuts = np.linspace(0, 1, DOSE_BINS + 1)
    if experiment.data is None:
        edges = cuts
        span = np.ptp(plugins.make_scenario(experiment, name).domain)
    else:
        outcome = substrate.column(substrate.attrs["outcome"])[substrate.eligible]
        # Quartiles of the distinct values, so that neither an outlier nor many zeros set the span.
        span = np.ptp(np.nanquantile(np.unique(outcome), [0.25, 0.75], method="lower"))
        edges = np.empty(0)
        if treatment := substrate.attrs["treatment"]:
            edges = np.unique(np.nanquantile(substrate.column(treatment)[substrate.eligible], cuts))
    deviation = 1.0
    if configuration.planted_outcome != "additive":  # which has a unit of its own
        deviation = untreated_sd(configuration.planted_outcome)
        span = deviation
    elif configuration.planted_design and experiment.data:
        deviation = baseline_sd(substrate)
    # Tallies hold lengths as whole multiples of this, so that they add up exactly.
    quantum = 2.0 ** (np.ceil(np.log2(span or 1.0)) - 30)
    strata = Strata(
        list(substrate.site_names), edges.tolist(), experiment.data is None, float(quantum)
    )
    if not configuration.planted_design:
        return strata
    asked = Replication(experiment, name, 1).asked_doses(substrate)
    return replace(strata, dose_edges=[], asked=asked, deviation=deviation)


def _inputs(experiment: Experiment) -> list[Path]:
    names = dict.fromkeys(c.substrate for c in experiment.configurations.values())
    stores = [Path(name) for name in names if not substrates.is_generated(name)]
    data = [experiment.data.path] if experiment.data else []
    return [*data, *stores, *plugins.own_files(experiment)]
