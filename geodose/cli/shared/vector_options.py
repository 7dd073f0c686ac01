"""The options of `geodose substrate` for points and polygons."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from geodose.cli.shared.options import given, listed

LAYERS, CLEANING = "Points and polygons, each as FILE or FILE:COLUMN,COLUMN", "Cleaning"


def _files(help: str) -> Any:
    return Option(help=help, metavar="FILE", rich_help_panel=LAYERS)


def _limit(help: str) -> Any:
    return Option(help=f"{help} 0 for none.", show_default="4", rich_help_panel=CLEANING)


def _switch(flag: str, help: str) -> Any:
    return Option(flag, help=help, rich_help_panel=CLEANING)


@dataclass(frozen=True)
class VectorOptions:
    """Layers of points and polygons, and the rules that clean them."""

    monitor: Annotated[list[str] | None, _files("A harvester's points, outcome first.")] = None
    rates: Annotated[list[str] | None, _files("The applied doses, as points or plots.")] = None
    points: Annotated[list[str] | None, _files("Samples, such as of soil, to interpolate.")] = None
    polygons: Annotated[list[str] | None, _files("Zones, such as those of a soil map.")] = None
    nodata: Annotated[
        list[float] | None, Option(help="A value that means missing.", rich_help_panel=CLEANING)
    ] = None
    keep_strays: Annotated[bool, _switch("--keep-strays", "Keep fixes far from the land.")] = False
    keep_zeros: Annotated[bool, _switch("--keep-zeros", "Keep a monitor's zeros.")] = False
    global_limit: Annotated[float | None, _limit("Deviations from the field's median.")] = None
    local_limit: Annotated[float | None, _limit("Deviations from the neighbours' median.")] = None
    keep_straddling: Annotated[
        bool, _switch("--keep-straddling", "Keep the dose of a cell that lies on two rates.")
    ] = False

    def add_to(self, settings: dict[str, Any]) -> None:
        """The rules hold for the recipe's own layers too."""
        strays = {"drop_strays": False} if self.keep_strays else {}
        zeros = {"drop_zeros": False} if self.keep_zeros else {}
        outliers = given(global_limit=self.global_limit, local_limit=self.local_limit)
        straddling = {"keep_straddling": True} if self.keep_straddling else {}
        for kind, files, rules in (
            ("monitors", self.monitor, strays | zeros | outliers),
            ("rates", self.rates, strays | straddling),
            ("points", self.points, strays),
            ("polygons", self.polygons, {}),
        ):
            layers = [*settings.get(kind, ()), *map(_layer_of, files or ())]
            settings[kind] = [layer | rules | given(nodata=self.nodata or None) for layer in layers]


def _layer_of(text: str) -> dict[str, Any]:
    """A file's own name may hold a colon too."""
    path, colon, columns = text.rpartition(":")
    if not colon or Path(text).expanduser().exists():
        path, columns = text, ""
    return given(path=str(Path(path).expanduser().absolute()), columns=listed(columns) or None)
