"""Figures as PNG files in the folder of --plots."""

from pathlib import Path

from matplotlib.figure import Figure

from geodose.atomic import replacing
from geodose.errors import InputError


def save_figures(figures: dict[str, Figure], folder: Path) -> None:
    for name, figure in figures.items():
        try:
            with replacing(folder / f"{name}.png") as draft:
                figure.savefig(draft, dpi=130)
        except OSError as error:
            raise InputError(
                f"{folder / name}.png could not be written: {error.strerror}. Check --plots."
            ) from error
