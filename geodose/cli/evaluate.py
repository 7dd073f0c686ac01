"""`geodose evaluate`."""

from typing import Annotated

from typer import Option

from geodose.cli.shared import options as o
from geodose.errors import InputError, suggest

SPLITS = ("band", "blocks", "random", "site")


def evaluate(
    data: o.DataFile,
    outcome: o.Outcome,
    treatment: o.Treatment = None,
    coords: o.Coords = None,
    features: o.Features = None,
    site: o.Site = None,
    domain: o.Domain = None,
    out: o.Out = None,
    split: Annotated[str, Option(help="band, blocks, random or site; a,b for two.")] = "blocks",
    replications: o.Replications = 4,
    learner: o.Learner = "xgb",
    methods: o.Methods = None,
    targets: o.Targets = "all",
    alpha: o.Alpha = None,
    seed: o.Seed = None,
    dry_run: o.DryRun = False,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    layer: o.Layer = None,
    crs: o.Crs = None,
    nodata: o.Nodata = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    scheduler: o.Scheduler = None,
    block_size: o.BlockSize = None,
    chunk_size: o.ChunkSize = None,
    fit_cache: o.FitCache = None,
) -> None:
    """Score the methods on your own data: held-out cells, at the doses they received."""
    from geodose.cli.shared.run_experiment import run_in_terminal
    from geodose.design.load import load_experiment
    from geodose.engine.clusters.compute import Compute

    splits = o.listed(split) or [split]
    for name in splits:
        if name not in SPLITS:
            raise InputError(f"Unknown --split {name!r}. {suggest(name, SPLITS)}")
    usual = ["M1", "M2", "M3", "M4", "M5", "M6", "M7", *([] if treatment else ["GS"])]
    settings = load_experiment(
        {"name": data.stem, "configurations": {name: {"split": name} for name in splits}},
        data=o.given(
            path=data,
            outcome=outcome,
            treatment=treatment,
            coords=coords,
            features=o.listed(features),
            site=site,
            domain=domain,
            read=o.given(encoding=encoding, decimal=decimal, layer=layer, crs=crs, nodata=nodata),
        ),
        replications=replications,
        learners=o.listed(learner),
        methods=o.listed(methods) or usual,
        targets=o.target_count(targets),
        alpha=alpha,
        seed=seed,
    )
    compute = Compute(workers, cluster, scheduler)
    run_in_terminal(settings, out, compute, dry_run, block_size, chunk_size, fit_cache)
