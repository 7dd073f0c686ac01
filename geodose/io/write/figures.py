"""Figures as PNG files in the folder of --plots."""

from pathlib import Path

from matplotlib.figure import Figure

from geodose.atomic import explaining_failure, replacing_files


def save_figures(figures: dict[str, Figure], folder: Path) -> None:
    """All of them or none, so that the folder never mixes the plots of two runs."""
    paths = [folder / f"{name}.png" for name in figures]
    with explaining_failure(folder), replacing_files(paths) as drafts:
        for figure, draft in zip(figures.values(), drafts, strict=True):
            figure.savefig(draft, dpi=130, format="png")
