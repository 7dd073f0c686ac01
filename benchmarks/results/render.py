"""Rewrites the tables of docs/results.md from the files in docs/results/.

    python benchmarks/results/render.py

Each table stands between the lines <!-- table: NAME --> and <!-- end -->.
"""

import re
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parents[2] / "docs"
FIGURES = ["coverage", "mean_width", "return_rate"]
BESIDE = "coverage / width / returned"


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(DOCS / "results" / f"{name}.csv")


def number(value: float, style: str = ".3f") -> str:
    return "-" if pd.isna(value) else format(value, style)


def triple(row: pd.Series) -> str:
    styles = ".3f", ".2f", ".2f"
    return " / ".join(number(row[name], style) for name, style in zip(FIGURES, styles, strict=True))


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def by_method(summary: pd.DataFrame) -> pd.DataFrame:
    cells = summary.assign(cell=summary.apply(triple, axis=1))
    table = cells.pivot(index="configuration", columns="method", values="cell")
    return table.loc[summary["configuration"].unique(), summary["method"].unique()].reset_index()


def m7() -> pd.DataFrame:
    summary = pd.concat([read("m7"), read("hard")]).set_index("configuration")
    m1, m6, ours = (summary[summary["method"] == label] for label in ("M1", "M6", "M7"))
    interval = ours["coverage_low"].map(number) + " to " + ours["coverage_high"].map(number)
    columns = {
        "M7 coverage": ours["coverage"].map(number),
        "95% interval": interval.replace("- to -", "-"),
        "Local q0.05": ours["local_q05"].map(number),
        "Width": ours["mean_width"].map(number),
        "Returned": ours["return_rate"].map(number),
        "Score / M1's": (ours["interval_score"] / m1["interval_score"]).map(number),
        "M1": m1.apply(triple, axis=1),
        "M6": m6.apply(triple, axis=1),
    }
    return pd.DataFrame(columns).reset_index()


def peers() -> pd.DataFrame:
    table = read("peers")
    table["method"] = table["method"].str.split().str[0]
    table["cell"] = [
        f"{row.covered:.3f} / {row.width:.3g} / {row.score_over_m1:.2f}"
        for row in table.itertuples()
    ]
    cells = table.pivot_table("cell", ["data", "split"], "method", "first", sort=False)
    return cells[table["method"].unique()].reset_index()


def tracks() -> pd.DataFrame:
    runs = ["oracle", "controlled", "hunter"]
    means = [read(name).groupby("method")[FIGURES].mean().apply(triple, axis=1) for name in runs]
    return pd.concat(means, axis=1, keys=runs).reset_index()


def beside_published() -> pd.DataFrame:
    table = read("beside-published")

    def shown(column: str) -> list[str]:
        styles = [
            ".0f" if "cases" in f else ".2g" if "gap" in f else ".3f" for f in table["figure"]
        ]
        return [number(value, style) for value, style in zip(table[column], styles, strict=True)]

    first = ~table.duplicated(["table", "method", "configurations"])
    where = table["configurations"].map(lambda name: "" if name == "*" else f" `{name}`")
    columns = {
        "Table": table["table"].where(first, ""),
        "Row": (table["method"] + where).where(first, ""),
        "Figure": table["figure"],
        "Published": table["published"].map(lambda value: number(value, "g")),
        "Ours": shown("ours"),
        "95% interval": [f"{a} to {b}" for a, b in zip(shown("low"), shown("high"), strict=True)],
        "Width": table["width"].map(lambda value: number(value, ".2f")).where(first, ""),
        "Returned": table["returned"].map(lambda value: number(value, ".2f")).where(first, ""),
    }
    return pd.DataFrame(columns)


def gaps() -> pd.DataFrame:
    grouped = read("gaps").groupby("method", sort=False)
    columns = {
        BESIDE: grouped[FIGURES].mean().apply(triple, axis=1),
        "Lowest coverage": grouped["coverage"].min().map(number),
        "Mean local q0.05": grouped["local_q05"].mean().map(number),
        "Lowest local q0.05": grouped["local_q05"].min().map(number),
        "Vacuous": grouped["vacuous_rate"].mean().map(number),
    }
    return pd.DataFrame(columns).reset_index()


TABLES = {
    "m7": m7,
    "peers": peers,
    "tracks": tracks,
    "sentinel2": lambda: by_method(read("sentinel2").query("learner == 'xgb' and return_rate > 0")),
    "beside-published": beside_published,
    "gaps": gaps,
    "harder-targets": lambda: read("harder-targets").round(3),
    "by-distance": lambda: read("by-distance").round(3),
}


def rendered(page: str) -> str:
    marked = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
    return marked.sub(lambda found: f"{found[1]}\n{markdown(TABLES[found[2]]())}\n{found[3]}", page)


if __name__ == "__main__":
    path = DOCS / "results.md"
    path.write_text(rendered(path.read_text()))
