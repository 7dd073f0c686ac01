"""Values as text for a page, a LaTeX table or a file name. A user's names stay plain text."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

ABSENT = "\N{EN DASH}"
LATEX_SPECIALS = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "&%$#_{}"},
        # Braced, or LaTeX could join it to the \\ that ends the row before, or form a ligature.
        **{mark: f"{{{mark}}}" for mark in "[]*`"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
LONGEST_FLOAT = 40  # rows; a longer table breaks across pages


def cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ABSENT
    if not isinstance(value, float | np.floating):
        return str(value) or ABSENT
    size = abs(float(value))
    if size >= 1000:
        return f"{value:,.0f}"
    if size == 0 or size >= 0.01:
        return f"{value:.3f}"
    return f"{value:.4f}" if size >= 0.001 else f"{value:.1e}"


def heading(column: str) -> str:
    return column.replace("_", " ")


def is_numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]


def cells(table: pd.DataFrame) -> list[list[str]]:
    return [[cell(value) for value in row] for row in table.itertuples(index=False, name=None)]


def printable(text: str) -> str:
    """On one line, without control characters."""
    return " ".join("".join(mark if mark.isprintable() else " " for mark in text).split())


def slug(text: str) -> str:
    """Safe as a file name on any system. Different texts may share one."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    return re.sub(r"[^a-z0-9]+", "-", plain)[:80].strip("-") or "unnamed"


def latex(table: pd.DataFrame, caption: str) -> str:
    """The table as LaTeX, which needs the packages booktabs, graphicx and longtable."""

    def row(texts: list[str]) -> str:
        return " & ".join(map(_escape, texts)) + r" \\"

    columns = "".join("r" if numeric else "l" for numeric in is_numeric(table))
    head = [r"\toprule", row([heading(name) for name in table.columns]), r"\midrule"]
    body = [*map(row, cells(table)), r"\bottomrule"]
    title = rf"\caption{{{_escape(caption)}}}"
    if len(table) > LONGEST_FLOAT:
        start = [r"{\scriptsize\setlength{\tabcolsep}{3pt}", rf"\begin{{longtable}}{{{columns}}}"]
        lines = [*start, title + r" \\", *head, r"\endhead", *body, r"\end{longtable}}"]
    else:
        shrink = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
        start = [r"\begin{table}", r"\centering", title, shrink, rf"\begin{{tabular}}{{{columns}}}"]
        lines = [*start, *head, *body, r"\end{tabular}}", r"\end{table}"]
    return "\n".join([r"% \usepackage{booktabs,graphicx,longtable}", *lines, ""])


def _escape(text: str) -> str:
    escaped = printable(text).translate(LATEX_SPECIALS)
    return re.sub(r"-(?=-)", "-{}", escaped).replace(ABSENT, "--")
