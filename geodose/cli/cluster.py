"""`geodose cluster`: look at a profile, and try it, before a run."""

from pathlib import Path
from typing import Annotated

import typer

from geodose.cli.options import StrictCommand, written

app = typer.Typer(no_args_is_help=True, help="Inspect and test a SLURM or PBS profile.")

ProfilePath = Annotated[Path, typer.Argument(metavar="PROFILE", help="A cluster profile (TOML).")]
Out = Annotated[Path, written("The folder that the run will use.", metavar="DIR")]


@app.command(cls=StrictCommand)
def script(profile: ProfilePath, out: Out = Path()) -> None:
    """Print the job script without submitting it."""
    from geodose.api.clusters import check_cluster

    typer.echo(check_cluster(profile, out, submit=False), nl=False)


@app.command(cls=StrictCommand)
def check(profile: ProfilePath, out: Out = Path()) -> None:
    """Submit one job, and verify the network, package versions and the shared store."""
    from geodose.api.clusters import check_cluster

    check_cluster(profile, out, verbose=True)
