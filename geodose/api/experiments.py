"""Running an experiment, and building the one that scores the methods on the user's own data."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from geodose.api.messages import Notes, names_arguments, on_command_line
from geodose.clusters.compute import Compute
from geodose.design.config import DesignName
from geodose.design.load import load_experiment
from geodose.engine.execution.plan import plan_in
from geodose.engine.execution.session import start_session
from geodose.engine.monitoring.status import size_lines
from geodose.engine.store import manifest
from geodose.engine.store.reducer import Reducer
from geodose.engine.stored_run import Run
from geodose.errors import InputError, suggest
from geodose.simulation.outcome_kinds import OutcomeKind
from geodose.simulation.planting import ResponseName
from geodose.spatial.substrate_store import check_chunk_size

if TYPE_CHECKING:
    from distributed import Client

# What `evaluate` offers, and what it does by default.
SPLITS = ("band", "blocks", "random", "site")
DEFAULT_DESIGNS = ("plots", "strips", "confounded", "own")
DEFAULT_RESPONSES = ("none", "plateau", "patchy", "hump")
DESIGNS = get_args(DesignName)
RESPONSES = get_args(ResponseName)
OUTCOME_KINDS = get_args(OutcomeKind)
METHODS_AT_RECEIVED_DOSES = ("M1", "M2", "M3", "M4", "M5", "M6", "M7", "M8")
METHODS_WHEN_PLANTING = ("M1", "M2", "M7", "M8")


@names_arguments
def run_experiment(
    experiment: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    workers: int | None = None,
    cluster: str | Path | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    block_size: int | None = None,
    chunk_size: int | None = None,
    fit_cache: str | Path | None = None,
    dry_run: bool = False,
    run_studies: bool = False,
    verbose: bool = False,
    **settings: Any,
) -> Run:
    """Run or resume an experiment, as `geodose run` does.

    Blocks that fail are logged and listed in `Run.failures`, and the rest of the run is kept.
    Give at most one of `workers`, `cluster`, `scheduler` and `client`.

    Args:
        experiment: A TOML file, a name from `geodose list`, or a dictionary with the same keys.
        out: The run's folder. A stopped run of this experiment there is resumed. Only a dry run
            needs none.
        workers: The number of local processes; by default one for each core.
        cluster: A SLURM or PBS profile, to run the workers in batch jobs.
        scheduler: The address of a running Dask scheduler.
        client: An open Dask client.
        block_size: Queries in each stored block. It changes no result.
        chunk_size: Units in each stored chunk. It changes no result.
        fit_cache: A private folder that keeps outcome models for later runs.
        dry_run: Check everything and work out the size, but compute and store nothing. The run
            that is returned has the status "planned".
        run_studies: Afterwards compute the studies that the experiment names, as the command
            does. They go to `Run.studies`, and their tables to the folder `report` in `out`.
        verbose: Print notes and progress. By default notes go to the "geodose" logger.
        **settings: Keys that replace the experiment's own, such as `replications=2` or
            `only="S4*"`.

    Returns:
        The run, whose `summary` has a row for each configuration, learner and method.

    Examples:
        >>> run = geodose.run_experiment(
        ...     "quickstart", "runs/first", workers=1, replications=1, methods=["split"]
        ... )
        >>> run.status, set(run.summary["method"])
        ('finished', {'M1'})
    """
    loaded = load_experiment(experiment, **settings)
    compute = Compute.of(workers, cluster, scheduler, client)
    if out is None and not dry_run:
        raise InputError("Say which folder the run goes in with --out, or ask for a --dry-run.")
    check_chunk_size(chunk_size)
    notes = Notes(verbose)
    # A dry run leaves `out` alone. To sample large data it makes a temporary folder here.
    folder = Path() if dry_run or out is None else Path(out)
    with start_session(folder, compute, notes.say, kept=not dry_run, verbose=verbose) as session:
        plan = plan_in(session, loaded, block_size)
        notes.say("\n  ".join(size_lines(plan.manifest)))
        if dry_run:
            return Run(Path(out or "."), Reducer(plan.manifest), planned=True)
        from geodose.engine.execution.driver import execute  # loads Dask

        cache = Path(fit_cache) if fit_cache else None
        run = execute(plan, session, chunk_size=chunk_size, fit_cache=cache)
    if run_studies and run.experiment.studies:
        _add_studies(run, notes)
    if not on_command_line.get():  # a command prints these after its tables
        _warn_of_failures(run, notes)
    return run


@names_arguments
def evaluate(
    data: str | Path,
    outcome: str,
    out: str | Path | None = None,
    *,
    treatment: str | None = None,
    coords: tuple[str, str] | None = None,
    features: Sequence[str] | None = None,
    site: str | None = None,
    domain: tuple[float, float] | None = None,
    keep_gaps: bool = False,
    read: Mapping[str, Any] | None = None,
    split: str | Sequence[str] | None = None,
    plant: bool = False,
    design: str | Sequence[str] | None = None,
    response: str | Sequence[str] | None = None,
    outcome_kind: str | Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    replications: int = 4,
    **options: Any,
) -> Run:
    """Score the methods on your own data, as `geodose evaluate` does.

    Held-out cells are scored at the doses that they received. With `plant`, doses are assigned
    afresh and a known response is added to the outcomes, so that other doses can be scored too.

    Args:
        data: The path of a table, a vector file, a raster or a substrate.
        outcome: The outcome's column.
        out: The run's folder. The same call resumes it.
        treatment: The dose's column.
        coords: The x and y columns.
        features: Columns that are known before treatment.
        site: The column that names each site.
        domain: The lowest and highest possible outcome.
        keep_gaps: Keep rows that lack a feature.
        read: How to read the file, such as `{"crs": "EPSG:32612"}`.
        split: One or more of "band", "blocks", "random" and "site". The default is "blocks", or
            "random" with `plant`.
        plant: Plant known responses. The study of their effects is then `Run.studies["effects"]`.
        design: How planted doses are assigned. The default is "plots", "strips", "confounded" and
            "own", which needs a treatment. The others are "checkerboard", "regions", "dose-error",
            "headland", "interference", "smooth", "smooth-dose-error", "smooth-confounded" and
            "fine-scale".
        response: What is planted. The default is "none", "plateau", "patchy" and "hump". The
            others are "linear" and "spill-over".
        outcome_kind: By default "additive": the response is added to your outcomes. With "counts",
            "binary", "skewed", "zero-inflated" or "crop-failure" they set the mean of such an
            outcome instead.
        methods: By default those that the run in `out` began with. For a new run they are M1 to
            M8, and GS too without a treatment; with `plant`, M1, M2, M7 and M8.
        replications: How many times the data are split.
        **options: For `run_experiment`, such as `workers`, `dry_run`, `verbose`, `learners`,
            `targets`, `alpha` and `seed`.

    Returns:
        The run. It has a configuration for each split, and with `plant` for each design,
        response and kind of outcome.

    Examples:
        >>> geodose.example_trial().to_csv("trial.csv", index=False)
        >>> run = geodose.evaluate(
        ...     "trial.csv", "yield", "runs/trial", treatment="nitrogen",
        ...     methods=["split"], replications=1, workers=1,
        ... )
        >>> list(run.summary["configuration"])
        ['blocks']
    """
    if not isinstance(data, str | Path):
        raise InputError(
            f"`data` must be the path of a file, not a {type(data).__name__}, so that the run can "
            "be resumed. Save the data first, for example with to_parquet or to_zarr."
        )
    if plant:
        configurations = _planted_configurations(
            split, design, response, outcome_kind, bool(treatment)
        )
        default_methods = list(METHODS_WHEN_PLANTING)
    elif design is not None or response is not None:
        raise InputError("--design and --response say what to plant. Add --plant.")
    elif outcome_kind is not None:
        raise InputError("--outcome-kind says what to plant. Add --plant.")
    else:
        splits = _chosen("--split", split, SPLITS, default=["blocks"])
        configurations = {name: {"split": name} for name in splits}
        default_methods = list(METHODS_AT_RECEIVED_DOSES)
        if not treatment:
            default_methods.append("GS")
    experiment = {
        "name": Path(data).stem,
        "data": {
            "path": data,
            "outcome": outcome,
            "treatment": treatment,
            "coords": coords,
            "features": features,
            "site": site,
            "domain": domain,
            "keep_gaps": keep_gaps,
            "read": read or {},
        },
        "configurations": configurations,
        "replications": replications,
        "targets": "all",
        "methods": methods or methods_of(out, default_methods),
        "studies": ["effects"] if plant else [],
    }
    options.setdefault("run_studies", True)
    return run_experiment(experiment, out, **options)


def methods_of(folder: str | Path | None, default: list[str]) -> list[str]:
    """The methods of the run in `folder` if it has stored a block, and otherwise the default.

    Default methods change between releases, and a run must resume with those that it began with.
    """
    earlier = None if folder is None else manifest.started_manifest(Path(folder))
    return earlier.experiment.methods if earlier else default


def _planted_configurations(
    split: str | Sequence[str] | None,
    design: str | Sequence[str] | None,
    response: str | Sequence[str] | None,
    outcome_kind: str | Sequence[str] | None,
    has_treatment: bool,
) -> dict[str, dict[str, str]]:
    """A configuration for each design, response, kind of outcome and split, by its name."""
    possible_designs = [name for name in DEFAULT_DESIGNS if has_treatment or name != "own"]
    splits = _chosen("--split", split, SPLITS, default=["random"])
    designs = _chosen("--design", design, DESIGNS, default=possible_designs)
    responses = _chosen("--response", response, RESPONSES, default=DEFAULT_RESPONSES)
    kinds = _chosen("--outcome-kind", outcome_kind, OUTCOME_KINDS, default=["additive"])
    configurations = {}
    for design_name, response_name, kind, split_name in product(designs, responses, kinds, splits):
        name = f"{design_name} {response_name}"
        if kind != "additive":
            name += f" {kind}"
        if len(splits) > 1:
            name += f" {split_name}"
        configurations[name] = {
            "family": design_name,  # so the responses of one design share its doses and its split
            "split": split_name,
            "planted_design": design_name,
            "planted_response": response_name,
            "planted_outcome": kind,
        }
    return configurations


def _chosen(
    flag: str, given: str | Sequence[str] | None, known: Sequence[str], default: Sequence[str]
) -> list[str]:
    """The names that were given for an option, checked and each once, or else the default."""
    if given is None:
        return list(default)
    names = [given] if isinstance(given, str) else list(dict.fromkeys(given))
    if not names:
        raise InputError(f"{flag} is empty. Choose from: {', '.join(known)}.")
    for name in names:
        if name not in known:
            raise InputError(f"Unknown {flag} {name!r}. {suggest(str(name), known)}")
    return names


def _add_studies(run: Run, notes: Notes) -> None:
    """Compute the studies of a run that the caller has just made, and write their tables."""
    from geodose.report.page import write_studies  # loads matplotlib
    from geodose.report.studies.catalogue import compute_studies

    notes.say("Computing the studies.")
    studies = compute_studies(run, run.experiment.studies, trust=True)
    run.studies = {study.name: study for study in studies}
    if any(study.tables for study in studies):
        try:
            write_studies(run, studies)
        except InputError as error:  # not raised, since the run and its studies are complete
            run._studies_write_error = str(error)


def _warn_of_failures(run: Run, notes: Notes) -> None:
    if run.failures:
        notes.warn(f"{len(run.failures):,} blocks failed. The first: {run.failures[0].error}")
    for name, study in run.studies.items():
        if study.failed:
            notes.warn(f"The study {name} has no result. {study.problem}")
    if run._studies_write_error:
        notes.warn(f"The studies' tables were not written. {run._studies_write_error}")
