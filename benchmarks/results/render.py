"""Rewrites the tables of docs/results.md from the files in docs/results/.

    python benchmarks/results/render.py

Each table stands between the lines <!-- table: NAME --> and <!-- end -->.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

DOCS = Path(__file__).parents[2] / "docs"
FIGURES = ["coverage", "mean_width", "return_rate"]
COMPARED = ["M1", "M2", "M6", "M7", "M8", "kriging", "quantile-forest", "cv-plus"]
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


def benchmark_and_hard() -> pd.DataFrame:
    return pd.concat([read("m7"), read("hard")]).set_index("configuration")


def m7() -> pd.DataFrame:
    summary = benchmark_and_hard()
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


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def with_relative_width(table: pd.DataFrame) -> pd.DataFrame:
    """Against the best peer's, since data sets differ in their units."""
    keys = ["data", "configuration"]
    peers = table[table["method"] == table["best_peer"]].set_index(keys)["mean_width"]
    return table.assign(
        mean_width=table["mean_width"] / table.join(peers.rename("peer"), on=keys)["peer"]
    )


def pooled(rows: pd.DataFrame) -> str:
    means = rows[FIGURES].mean()
    means["mean_width"] = geometric_mean(rows["mean_width"])
    return triple(means)


def grid(table: pd.DataFrame, across: str, cell: Callable[[pd.DataFrame], str]) -> pd.DataFrame:
    """A row for each method, and a column for each value of `across`."""
    cells = table.groupby(["method", across], sort=False).apply(cell).unstack(sort=False)
    return cells.reindex([m for m in COMPARED if m in cells.index]).fillna("-").reset_index()


def suite() -> pd.DataFrame:
    return with_relative_width(read("real-received").query("data != 'modis'"))


def received() -> pd.DataFrame:
    table = suite()
    cells = grid(
        table,
        "configuration",
        lambda rows: f"**{geometric_mean(rows['score_ratio']):.2f}**; {pooled(rows)}",
    )
    won = table.groupby("method")["score_ratio"].agg(lambda r: f"{(r < 1).sum()} of {len(r)}")
    return cells.assign(
        **{"Beats every peer": cells["method"].map(won).mask(~cells["method"].str.match("M"), "")}
    )


def received_by_data() -> pd.DataFrame:
    def cell(rows: pd.DataFrame) -> str:
        ours = rows.set_index("method")
        ratios = ", ".join(f"{ours['score_ratio'][method]:.2f}" for method in ("M7", "M8"))
        return f"{ratios} ({ours['best_peer'].iloc[0]}); {triple(ours.loc['M8'])}"

    return (
        suite()
        .groupby(["data", "configuration"], sort=False)
        .apply(cell)
        .unstack(sort=False)
        .reset_index()
    )


def modis() -> pd.DataFrame:
    table = read("real-received").query("data == 'modis'").set_index("method")
    table = table.reindex([method for method in COMPARED if method in table.index])
    columns = {
        "RMSE": table["rmse"].map("{:.2f}".format),
        "Interval score": table["interval_score"].map("{:.2f}".format),
        BESIDE: table.apply(triple, axis=1),
    }
    return pd.DataFrame(columns).reset_index()


def planted(name: str, limits: bool = False) -> pd.DataFrame:
    table = with_relative_width(read(name))
    words = table["configuration"].str.split(expand=True)
    is_limit = words[0] == "limit"
    return table.assign(design=words[1].where(is_limit, words[0]), response=words[1])[
        is_limit == limits
    ]


def bias(rows: pd.DataFrame) -> str:
    return f"{rows['effect_bias'].mean():+.2f} ({rows['effect_bias'].abs().mean():.2f})"


def curves(name: str) -> pd.DataFrame:
    table = planted(name)
    errors = grid(table, "response", lambda rows: number(rows["curve_error"].mean()))
    means = table.groupby("method")[["curve_error", "regret"]].mean().map(number)
    return errors.join(means.set_axis(["All", "Regret"], axis=1), on="method")


def planted_coverage(rows: pd.DataFrame) -> str:
    ends = rows[["coverage_at_lowest", "coverage_at_highest"]].mean()
    return f"{pooled(rows)} ({ends.min():.2f})"


def stand_in() -> pd.DataFrame:
    table = planted("planted")
    means = table.groupby("method").apply(
        lambda rows: pd.Series(
            {BESIDE: pooled(rows), "Curve error": number(rows["curve_error"].mean())}
        )
    )
    return grid(table, "design", bias).join(means, on="method")


def m8_benchmark() -> pd.DataFrame:
    table = benchmark_and_hard()
    m7, m8 = (table[table["method"] == label] for label in ("M7", "M8"))
    interval = m8["coverage_low"].map(number) + " to " + m8["coverage_high"].map(number)
    columns = {
        "M8": m8.apply(triple, axis=1),
        "95% interval": interval.replace("- to -", "-"),
        "M7": m7.apply(triple, axis=1),
        "Score, M8 / M7": (m8["interval_score"] / m7["interval_score"]).map(
            lambda r: number(r, ".2f")
        ),
    }
    return pd.DataFrame(columns).reset_index()


def ablation(study: str) -> pd.DataFrame:
    table = read("ablation").query("study == @study")
    keys = ["data", "configuration"]
    whole = table[table["method"] == "M8"].set_index(keys)
    for name in ("interval_score", "mean_width"):
        table[name] /= table.join(whole[name].rename("whole"), on=keys)["whole"]
    table["kind"] = table["configuration"].str.split().str[0]

    def row(rows: pd.DataFrame) -> pd.Series:
        cells = {
            kind: f"**{geometric_mean(some['interval_score']):.3f}**; {pooled(some)}"
            for kind, some in rows.groupby("kind", sort=False)
        }
        if study == "planted":
            confounded = rows.loc[rows["kind"] == "confounded", "effect_bias"]
            cells["Bias if confounded"] = f"{confounded.mean():+.2f}"
            cells["Curve error"] = number(rows["curve_error"].mean())
        return pd.Series(cells)

    names = table["method"].map(lambda part: "nothing" if part == "M8" else f"`{part}`")
    return table.groupby(names.rename("Without"), sort=False).apply(row).reset_index()


def advice() -> pd.DataFrame:
    """On real land, without the designs that no method can see through."""
    table = read("effects").query("data != 'planted'")
    table[["design", "response"]] = table["configuration"].str.split(expand=True)
    return table[table["design"] != "limit"]


def effect_intervals() -> pd.DataFrame:
    table = advice()
    rows = []
    for method, some in table.groupby("method"):
        groups = [
            ("all", some),
            *some.groupby("design", sort=False),
            *some.groupby("response", sort=False),
        ]
        rows.append(
            {"method": method, "Plantings": len(some)}
            | {
                name: f"{g['interval_holds'].mean():.2f} ({g['half_width'].median():.2f})"
                for name, g in groups
            }
        )
    return pd.DataFrame(rows)


def prescriptions() -> pd.DataFrame:
    means = (
        advice()
        .groupby(["response", "method"], sort=False)
        .mean(numeric_only=True)
        .sort_index(level=0, sort_remaining=False)
    )
    columns = {
        "Band holds": means["band_holds"].map("{:.2f}".format),
        "Band shows an effect": means["band_excludes_zero"].map("{:.2f}".format),
        "Dose varied": means["varied"].map("{:.2f}".format),
        "Gain over the best flat dose": means["over_best_flat"].map("{:+z.3f}".format),
        "Possible": means["possible"].map(number),
        "Gain's interval holds": means["gain_interval_holds"].map("{:.2f}".format),
        "Sets there": means.apply(triple, axis=1),
    }
    return pd.DataFrame(columns).reset_index()


def lasrosas() -> pd.DataFrame:
    table = read("lasrosas")
    figures = table.map("{:.1f}".format)
    columns = {
        "Nitrogen": table["dose"].map("{:g}".format),
        "Mean yield": figures["mean"],
        "Effect": figures["effect"],
        "90% interval": figures["effect_lower"] + " to " + figures["effect_upper"],
        "Plain means": figures["plain_means"],
        "Parabola": figures["parabola"],
    }
    return pd.DataFrame(columns)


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
    "received": received,
    "received-by-data": received_by_data,
    "modis": modis,
    "planted-bias": lambda: grid(
        pd.concat([planted("real-planted"), planted("real-planted", True)]), "design", bias
    ),
    "planted-coverage": lambda: grid(planted("real-planted"), "design", planted_coverage),
    "planted-curves": lambda: curves("real-planted"),
    "stand-in": stand_in,
    "plot-trials": lambda: by_method(read("plot-trials")).filter(["configuration", *COMPARED]),
    "m8-benchmark": m8_benchmark,
    "ablation-received": lambda: ablation("received"),
    "ablation-large": lambda: ablation("large"),
    "ablation-trials": lambda: ablation("trials"),
    "ablation-planted": lambda: ablation("planted"),
    "effect-intervals": effect_intervals,
    "prescriptions": prescriptions,
    "lasrosas": lasrosas,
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
