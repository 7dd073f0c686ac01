"""Values as text for a page, a LaTeX table or a file name. A user's names stay plain text."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

ABSENT = "\N{EN DASH}"
MAX_SLUG_LENGTH = 80
MAX_ONE_PAGE_ROWS = 40  # a longer LaTeX table breaks across pages
LATEX_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        # Braced, or LaTeX could join it to the \\ that ends the row before, or form a ligature.
        **{character: f"{{{character}}}" for character in "[]*`"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def printable(text: str) -> str:
    """The text on one line, without control characters."""
    spaced = "".join(character if character.isprintable() else " " for character in text)
    return " ".join(spaced.split())


def slug(text: str) -> str:
    """The text as a file name that is safe on any system. Different texts may share one."""
    ascii_text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    hyphenated = re.sub(r"[^a-z0-9]+", "-", ascii_text.lower())
    return hyphenated[:MAX_SLUG_LENGTH].strip("-") or "unnamed"


def cell(value: Any) -> str:
    """One value of a table as text. A number's size decides its decimals."""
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
    if size >= 0.001:
        return f"{value:.4f}"
    return f"{value:.1e}"


def cells(table: pd.DataFrame) -> list[list[str]]:
    """The table's values as text, row by row."""
    return [[cell(value) for value in row] for row in table.itertuples(index=False, name=None)]


def heading(column: str) -> str:
    return column.replace("_", " ")


def is_numeric(table: pd.DataFrame) -> list[bool]:
    """For each column, whether it has numbers, which are aligned to the right."""
    return [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]


def latex(table: pd.DataFrame, caption: str) -> str:
    """The table as LaTeX, which needs the packages booktabs, graphicx and longtable."""
    alignment = "".join("r" if numeric else "l" for numeric in is_numeric(table))
    head = [r"\toprule", _latex_row([heading(name) for name in table.columns]), r"\midrule"]
    body = [*map(_latex_row, cells(table)), r"\bottomrule"]
    title = rf"\caption{{{_latex_text(caption)}}}"
    if len(table) > MAX_ONE_PAGE_ROWS:
        lines = [
            r"{\scriptsize\setlength{\tabcolsep}{3pt}",
            rf"\begin{{longtable}}{{{alignment}}}",
            title + r" \\",
            *head,
            r"\endhead",
            *body,
            r"\end{longtable}}",
        ]
    else:
        lines = [
            r"\begin{table}",
            r"\centering",
            title,
            # Shrinks the table only if it is wider than the text.
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignment}}}",
            *head,
            *body,
            r"\end{tabular}}",
            r"\end{table}",
        ]
    return "\n".join([r"% \usepackage{booktabs,graphicx,longtable}", *lines, ""])


def _latex_row(texts: list[str]) -> str:
    return " & ".join(map(_latex_text, texts)) + r" \\"


def _latex_text(text: str) -> str:
    escaped = printable(text).translate(LATEX_ESCAPES)
    escaped = re.sub(r"-(?=-)", "-{}", escaped)  # or two hyphens would become a dash
    return escaped.replace(ABSENT, "--")
