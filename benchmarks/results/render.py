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
TRIPLE_COLUMNS = ["coverage", "mean_width", "return_rate"]
TRIPLE_HEADING = "coverage / width / returned"
COMPARED = ["M1", "M2", "M6", "M7", "M8", "kriging", "gpboost", "quantile-forest", "cv-plus"]
MARKED_TABLE = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


# Reading and formatting


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(DOCS / "results" / f"{name}.csv")


def number(value: float, style: str = ".3f") -> str:
    return "-" if pd.isna(value) else format(value, style)


def triple(row: pd.Series) -> str:
    """A row's coverage / width / return rate."""
    coverage = number(row["coverage"])
    width = number(row["mean_width"], ".2f")
    returned = number(row["return_rate"], ".2f")
    return f"{coverage} / {width} / {returned}"


def pooled_triple(rows: pd.DataFrame) -> str:
    """The triple of several rows' means. Widths are ratios, so their mean is geometric."""
    means = rows[TRIPLE_COLUMNS].mean()
    means["mean_width"] = geometric_mean(rows["mean_width"])
    return triple(means)


def coverage_interval(rows: pd.DataFrame) -> pd.Series:
    interval = rows["coverage_low"].map(number) + " to " + rows["coverage_high"].map(number)
    return interval.replace("- to -", "-")


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def by_method(summary: pd.DataFrame) -> pd.DataFrame:
    """Triples, in a row for each configuration and a column for each method."""
    cells = summary.assign(cell=summary.apply(triple, axis=1))
    table = cells.pivot(index="configuration", columns="method", values="cell")
    return table.loc[summary["configuration"].unique(), summary["method"].unique()].reset_index()


def grid(table: pd.DataFrame, across: str, cell: Callable[[pd.DataFrame], str]) -> pd.DataFrame:
    """A row for each method, and a column for each value of `across`."""
    cells = table.groupby(["method", across], sort=False).apply(cell).unstack(sort=False)
    methods = [method for method in COMPARED if method in cells.index]
    return cells.reindex(methods).fillna("-").reset_index()


def with_relative_width(table: pd.DataFrame) -> pd.DataFrame:
    """The table with widths divided by the best peer's, since data sets differ in their units."""
    keys = ["data", "configuration"]
    best_peers = table[table["method"] == table["best_peer"]].set_index(keys)
    peer_width = table.join(best_peers["mean_width"].rename("peer"), on=keys)["peer"]
    return table.assign(mean_width=table["mean_width"] / peer_width)


# Real data, at the doses received


def real_data_suite() -> pd.DataFrame:
    return with_relative_width(read("real-received").query("data != 'modis'"))


def received() -> pd.DataFrame:
    def cell(rows: pd.DataFrame) -> str:
        return f"**{geometric_mean(rows['score_ratio']):.2f}**; {pooled_triple(rows)}"

    def wins(score_ratios: pd.Series) -> str:
        return f"{(score_ratios < 1).sum()} of {len(score_ratios)}"

    suite = real_data_suite()
    table = grid(suite, "configuration", cell)
    wins_by_method = suite.groupby("method")["score_ratio"].agg(wins)
    is_peer = ~table["method"].str.match("M")
    table["Beats every peer"] = table["method"].map(wins_by_method).mask(is_peer, "")
    return table


def received_by_data() -> pd.DataFrame:
    def cell(rows: pd.DataFrame) -> str:
        rows = rows.set_index("method")
        ratios = ", ".join(f"{rows['score_ratio'][method]:.2f}" for method in ("M7", "M8"))
        return f"{ratios} ({rows['best_peer'].iloc[0]}); {triple(rows.loc['M8'])}"

    cells = real_data_suite().groupby(["data", "configuration"], sort=False).apply(cell)
    return cells.unstack(sort=False).reset_index()


def modis() -> pd.DataFrame:
    table = read("real-received").query("data == 'modis'").set_index("method")
    table = table.reindex([method for method in COMPARED if method in table.index])
    columns = {
        "RMSE": table["rmse"].map("{:.2f}".format),
        "Interval score": table["interval_score"].map("{:.2f}".format),
        TRIPLE_HEADING: table.apply(triple, axis=1),
    }
    return pd.DataFrame(columns).reset_index()


# Planted responses


def planted(name: str, limits: bool = False) -> pd.DataFrame:
    """A file's rows, with each configuration's `design` and `response`.

    A configuration is named "DESIGN RESPONSE", or "limit DESIGN" if no method can recover its
    effect. `limits` chooses the second kind in place of the first.
    """
    table = with_relative_width(read(name))
    words = table["configuration"].str.split(expand=True)
    is_limit = words[0] == "limit"
    table = table.assign(design=words[1].where(is_limit, words[0]), response=words[1])
    return table[is_limit == limits]


def bias(rows: pd.DataFrame) -> str:
    """The mean bias, with the mean absolute bias in brackets."""
    return f"{rows['effect_bias'].mean():+.2f} ({rows['effect_bias'].abs().mean():.2f})"


def curve_error(rows: pd.DataFrame) -> str:
    return number(rows["curve_error"].mean())


def planted_bias() -> pd.DataFrame:
    table = pd.concat([planted("real-planted"), planted("real-planted", limits=True)])
    return grid(table, "design", bias)


def planted_coverage() -> pd.DataFrame:
    def cell(rows: pd.DataFrame) -> str:
        at_end_doses = rows[["coverage_at_lowest", "coverage_at_highest"]].mean()
        return f"{pooled_triple(rows)} ({at_end_doses.min():.2f})"

    return grid(planted("real-planted"), "design", cell)


def planted_curves() -> pd.DataFrame:
    table = planted("real-planted")
    errors = grid(table, "response", curve_error)
    means = table.groupby("method")[["curve_error", "regret"]].mean().map(number)
    return errors.join(means.set_axis(["All", "Regret"], axis=1), on="method")


def stand_in() -> pd.DataFrame:
    def over_all_designs(rows: pd.DataFrame) -> pd.Series:
        return pd.Series({TRIPLE_HEADING: pooled_triple(rows), "Curve error": curve_error(rows)})

    table = planted("planted")
    means = table.groupby("method").apply(over_all_designs)
    return grid(table, "design", bias).join(means, on="method")


def real_effects() -> pd.DataFrame:
    """The `effects` study on real data, without the designs whose effect no method can recover."""
    table = read("effects").query("data != 'planted'")
    table[["design", "response"]] = table["configuration"].str.split(expand=True)
    return table[table["design"] != "limit"]


def effect_intervals() -> pd.DataFrame:
    rows = []
    for method, plantings in real_effects().groupby("method"):
        groups = [
            ("all", plantings),
            *plantings.groupby("design", sort=False),
            *plantings.groupby("response", sort=False),
        ]
        row = {"method": method, "Plantings": len(plantings)}
        for name, group in groups:
            row[name] = f"{group['interval_holds'].mean():.2f} ({group['half_width'].median():.2f})"
        rows.append(row)
    return pd.DataFrame(rows)


def prescriptions() -> pd.DataFrame:
    means = real_effects().groupby(["response", "method"], sort=False).mean(numeric_only=True)
    means = means.sort_index(level=0, sort_remaining=False)
    columns = {
        "Band covers": means["band_holds"].map("{:.2f}".format),
        "Band shows an effect": means["band_excludes_zero"].map("{:.2f}".format),
        "Dose varied": means["varied"].map("{:.2f}".format),
        "Gain over the best flat dose": means["over_best_flat"].map("{:+z.3f}".format),
        "Possible": means["possible"].map(number),
        "Gain's interval covers": means["gain_interval_holds"].map("{:.2f}".format),
        "Sets there": means.apply(triple, axis=1),
    }
    return pd.DataFrame(columns).reset_index()


def with_error(row: pd.Series, name: str, style: str = ".2f") -> str:
    """A mean, and its Monte Carlo error in brackets."""
    if pd.isna(row[name]):
        return "-"
    return f"{row[name]:{style}} ({row[f'{name}_mcse']:.2f})"


def effect_checks(land: str) -> pd.DataFrame:
    """geodose in each setting that has an effect, beside the plain peer's coverage."""
    table = read("effect-checks")
    table = table[(table["land"] == land) & ~table["setting"].str.startswith("none")]
    peer = table[table["method"] == "unit-means"].set_index("setting")
    rows = []
    for _, row in table[table["method"].str.startswith("geodose")].iterrows():
        against = peer.loc[row["setting"]]
        rows.append(
            {
                "Setting": f"`{row['setting']}`{row['method'].removeprefix('geodose')}",
                "Covers": with_error(row, "covered"),
                "Bias / effect": with_error(row, "relative_bias", "+z.2f"),
                "Bias / SE": f"{row['bias_in_errors']:+z.2f}",
                "Width / peer's": f"{row['relative_width'] / against['relative_width']:.2f}",
                "Width / narrower peer's": f"{row['relative_width']:.2f}",
                "Warns": with_error(row, "warned"),
                "Covers or warns": with_error(row, "covered_or_warned"),
                "Peer covers": with_error(against, "covered"),
            }
        )
    return pd.DataFrame(rows)


def false_gains() -> pd.DataFrame:
    table = read("effect-checks").query("method == 'geodose' and setting.str.startswith('none')")
    table["Setting"] = "`" + table["setting"].str.removeprefix("none ") + "`"
    table["cell"] = table.apply(with_error, axis=1, name="claims_gain")
    return table.pivot(index="Setting", columns="land", values="cell").fillna("-").reset_index()


def end_doses() -> pd.DataFrame:
    def cell(row: pd.Series) -> str:
        return f"{row['coverage']:.3f} ({row['coverage_mcse']:.3f}) / {row['width']:.2f}"

    table = read("end-doses")
    table["cell"] = table.apply(cell, axis=1)
    return (
        table.pivot(index="cells", columns="dose", values="cell").rename(columns=str).reset_index()
    )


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


# M8 without each of its parts


def ablation(study: str) -> pd.DataFrame:
    """A row for each part left out, with scores and widths relative to those of the whole M8."""
    table = read("ablation").query("study == @study")
    keys = ["data", "configuration"]
    whole = table[table["method"] == "M8"].set_index(keys)
    for name in ("interval_score", "mean_width"):
        table[name] /= table.join(whole[name].rename("whole"), on=keys)["whole"]
    table["design"] = table["configuration"].str.split().str[0]

    def row(rows: pd.DataFrame) -> pd.Series:
        cells = {
            design: f"**{geometric_mean(group['interval_score']):.3f}**; {pooled_triple(group)}"
            for design, group in rows.groupby("design", sort=False)
        }
        if study == "planted":
            confounded = rows.loc[rows["design"] == "confounded", "effect_bias"]
            cells["Bias if confounded"] = f"{confounded.mean():+.2f}"
            cells["Curve error"] = curve_error(rows)
        return pd.Series(cells)

    names = table["method"].map(lambda part: "nothing" if part == "M8" else f"`{part}`")
    return table.groupby(names.rename("Without"), sort=False).apply(row).reset_index()


# The simulated benchmark


def benchmark_rows(method: str) -> pd.DataFrame:
    """A method's rows of the experiments `m7` and `hard`, by configuration."""
    table = pd.concat([read("m7"), read("hard")]).set_index("configuration")
    return table[table["method"] == method]


def m7_benchmark() -> pd.DataFrame:
    m1 = benchmark_rows("M1")
    m6 = benchmark_rows("M6")
    m7 = benchmark_rows("M7")
    columns = {
        "M7 coverage": m7["coverage"].map(number),
        "95% interval": coverage_interval(m7),
        "Local q0.05": m7["local_q05"].map(number),
        "Width": m7["mean_width"].map(number),
        "Returned": m7["return_rate"].map(number),
        "Score / M1's": (m7["interval_score"] / m1["interval_score"]).map(number),
        "M1": m1.apply(triple, axis=1),
        "M6": m6.apply(triple, axis=1),
    }
    return pd.DataFrame(columns).reset_index()


def m8_benchmark() -> pd.DataFrame:
    m7 = benchmark_rows("M7")
    m8 = benchmark_rows("M8")
    score_ratio = m8["interval_score"] / m7["interval_score"]
    columns = {
        "M8": m8.apply(triple, axis=1),
        "95% interval": coverage_interval(m8),
        "M7": m7.apply(triple, axis=1),
        "Score, M8 / M7": score_ratio.map(lambda ratio: number(ratio, ".2f")),
    }
    return pd.DataFrame(columns).reset_index()


def tracks() -> pd.DataFrame:
    columns = {
        run: read(run).groupby("method")[TRIPLE_COLUMNS].mean().apply(triple, axis=1)
        for run in ("oracle", "controlled", "hunter")
    }
    return pd.concat(columns, axis=1).reset_index()


def beside_published() -> pd.DataFrame:
    table = read("beside-published")

    def style_of(figure: str) -> str:
        if "cases" in figure:
            return ".0f"
        return ".2g" if "gap" in figure else ".3f"

    def formatted(column: str) -> pd.Series:
        return table.apply(lambda row: number(row[column], style_of(row["figure"])), axis=1)

    # A published row has several figures. What they share is shown beside the first only.
    first = ~table.duplicated(["table", "method", "configurations"])
    where = table["configurations"].map(lambda name: "" if name == "*" else f" `{name}`")
    columns = {
        "Table": table["table"].where(first, ""),
        "Row": (table["method"] + where).where(first, ""),
        "Figure": table["figure"],
        "Published": table["published"].map(lambda value: number(value, "g")),
        "Ours": formatted("ours"),
        "95% interval": formatted("low") + " to " + formatted("high"),
        "Width": table["width"].map(lambda value: number(value, ".2f")).where(first, ""),
        "Returned": table["returned"].map(lambda value: number(value, ".2f")).where(first, ""),
    }
    return pd.DataFrame(columns)


def gaps() -> pd.DataFrame:
    grouped = read("gaps").groupby("method", sort=False)
    columns = {
        TRIPLE_HEADING: grouped[TRIPLE_COLUMNS].mean().apply(triple, axis=1),
        "Lowest coverage": grouped["coverage"].min().map(number),
        "Mean local q0.05": grouped["local_q05"].mean().map(number),
        "Lowest local q0.05": grouped["local_q05"].min().map(number),
        "Vacuous": grouped["vacuous_rate"].mean().map(number),
    }
    return pd.DataFrame(columns).reset_index()


TABLES = {
    "m7": m7_benchmark,
    "received": received,
    "received-by-data": received_by_data,
    "modis": modis,
    "planted-bias": planted_bias,
    "planted-coverage": planted_coverage,
    "planted-curves": planted_curves,
    "stand-in": stand_in,
    "plot-trials": lambda: by_method(read("plot-trials")).filter(["configuration", *COMPARED]),
    "m8-benchmark": m8_benchmark,
    "ablation-received": lambda: ablation("received"),
    "ablation-large": lambda: ablation("large"),
    "ablation-trials": lambda: ablation("trials"),
    "ablation-planted": lambda: ablation("planted"),
    "effect-intervals": effect_intervals,
    "prescriptions": prescriptions,
    "effect-checks": lambda: effect_checks("generated"),
    "effect-checks-real": lambda: effect_checks("real"),
    "false-gains": false_gains,
    "end-doses": end_doses,
    "lasrosas": lasrosas,
    "tracks": tracks,
    "sentinel2": lambda: by_method(read("sentinel2").query("learner == 'xgb' and return_rate > 0")),
    "beside-published": beside_published,
    "gaps": gaps,
    "harder-targets": lambda: read("harder-targets").round(3),
    "by-distance": lambda: read("by-distance").round(3),
}


def rendered(page: str) -> str:
    """The page, with each marked table made afresh."""

    def replacement(match: re.Match) -> str:
        start, name, end = match.groups()
        return f"{start}\n{markdown(TABLES[name]())}\n{end}"

    return MARKED_TABLE.sub(replacement, page)


if __name__ == "__main__":
    path = DOCS / "results.md"
    path.write_text(rendered(path.read_text()))
