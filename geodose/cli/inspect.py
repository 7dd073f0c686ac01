"""`geodose inspect`."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from geodose.cli.options import DATA, DataOptions, WhereOptions, with_groups


@dataclass(frozen=True)
class InspectedOptions(DataOptions):
    outcome: Annotated[
        str, Option(help="The outcome's column.", show_default="a guess", rich_help_panel=DATA)
    ] = ""


@with_groups
def inspect(source: InspectedOptions, where: WhereOptions) -> None:
    """Show what is read from a file, without a fit, and a command to start from."""
    from geodose.cli.run_inspection import inspect_in_terminal

    inspect_in_terminal(source, where.compute())
