"""Measures average effects and their warnings in the settings of `effect-checks`.

    python benchmarks/results/effect_checks.py RUNS LAND [--replications N] [--only SETTING ...]
    python benchmarks/results/effect_checks.py RUNS

LAND is `generated`, or the name of a real data set such as `lasrosas`. The draws are those of
`geodose run effect-checks --seed 2027`, but no prediction sets are made, which is much quicker.
Each result is added to a file in RUNS, so the same command resumes. Without LAND, the files there
are reduced to docs/results/effect-checks.csv.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor

from geodose.design.config import Experiment
from geodose.design.load import load_experiment
from geodose.design.replication import Replication
from geodose.design.substrates import observed_substrate, read_units, simulation_substrate
from geodose.effects.estimates import Effects
from geodose.effects.model import EffectModel
from geodose.effects.policy import Choice
from geodose.engine.execution.fitted import fit_replication
from geodose.methods.peers.unit_means import UnitMeans
from geodose.models.sample import TrialDesign
from geodose.spatial.substrate import Substrate

RESULTS = Path(__file__).parents[2] / "docs" / "results"
SEED = 2027  # not the experiments' own, which was in view while the checks were set
KEYS = ["land", "setting", "method"]


def load(land: str, seed: int) -> tuple[Experiment, Substrate]:
    if land == "generated":
        experiment = load_experiment("effect-checks", seed=seed)
        return experiment, simulation_substrate(experiment.configurations["plain"].substrate)
    data = load_experiment(f"real-{land}").data
    settings = {"extends": "effect-settings", "data": data.model_dump(exclude_unset=True)}
    experiment = load_experiment(settings, seed=seed)
    return experiment, observed_substrate(read_units(data, keep_unobserved=False), data, ())


def designs_to_try(setting: str, true: TrialDesign) -> dict[str, TrialDesign]:
    """No options, and the one option that is meant for this setting, if there is one."""
    options = {
        "dose-error": TrialDesign(randomised=True),
        "headland": TrialDesign(headland=true.headland),
        "interference": TrialDesign(spillover=true.spillover),
    }
    designs = {"geodose": TrialDesign()}
    if setting in options:
        designs["geodose with its option"] = options[setting]
    return designs


def one_replication(replication: Replication, substrate: Substrate) -> Iterator[dict]:
    """Each method's estimate of the effect of the highest asked dose against the lowest."""
    fit, truth = fit_replication(replication, substrate, substrate, DummyRegressor(), [])
    sample = fit.sample
    doses = np.array(sample.planted_doses)
    units = sample.queries.unit[:: len(doses)]
    allowed = np.ones((len(units), len(doses)), bool)
    expected = truth.expected.reshape(allowed.shape).mean(axis=0)

    def row(method: str, effects: Effects, warning: str, gain_lower: float) -> dict:
        return {
            "method": method,
            "truth": expected[-1] - expected[0],
            "estimate": effects.estimate[-1],
            "error": effects.error[-1],
            "half_width": effects.half_width(fit.alpha)[-1],
            "warning": warning,
            "gain_lower": gain_lower,
        }

    for method, design in designs_to_try(replication.name, sample.design).items():
        model = EffectModel.of(fit, design)
        coords = sample.substrate.coords[units]
        cells = model.cells(coords, sample.substrate.site[units], fit.cells(units).features)
        gain_lower = np.nan
        if replication.configuration.planted_response == "none":
            choice = Choice(tuple(doses), reference=doses[0])
            gain_lower = model.policy(cells, allowed, choice, fit.alpha).gain.lower
        yield row(method, model.effects(cells, doses, doses[0]), model.warning, gain_lower)

    for method, is_line in {"unit-means": False, "unit-means, line": True}.items():
        peer = UnitMeans(straight_line=is_line)
        peer.calibrate(fit)
        if advice := peer.advise(fit, units, doses, allowed):
            yield row(method, advice.effects, "", advice.gain.lower)


def measure(folder: Path, land: str, replications: int, only: list[str], seed: int) -> None:
    experiment, substrate = load(land, seed)
    for setting in only or experiment.configurations:
        path = folder / f"{land} {setting}.csv"
        done = pd.read_csv(path)["replication"].max() if path.exists() else 0
        for number in range(done + 1, replications + 1):
            rows = pd.DataFrame(
                one_replication(Replication(experiment, setting, number), substrate)
            )
            rows = rows.assign(land=land, setting=setting, replication=number)
            rows.to_csv(path, mode="a", header=number == 1, index=False)


def summary(folder: Path) -> pd.DataFrame:
    """Means over replications, and their Monte Carlo errors. All real lands count as one.

    Bias is in the method's standard errors, and as a share of the true effect. A half-width is over
    the mean one of the narrower peer on the same land.
    """
    rows = pd.concat(map(pd.read_csv, sorted(folder.glob("*.csv"))), ignore_index=True)
    means = rows.groupby(KEYS)[["truth", "error"]].transform("mean")
    peers = rows[rows["method"].str.startswith("unit-means")]
    peer_width = peers.groupby(KEYS)["half_width"].mean().groupby(KEYS[:2]).min()
    peer_width = peer_width.rename("peer_width")
    miss = rows["estimate"] - rows["truth"]
    covered = miss.abs() <= rows["half_width"]
    warned = rows["warning"].notna()
    scores = rows[KEYS].assign(
        land=np.where(rows["land"] == "generated", "generated", "real"),
        covered=covered,
        relative_bias=miss / means["truth"].where(means["truth"] != 0),
        bias_in_errors=miss / means["error"],
        relative_width=rows["half_width"] / rows.join(peer_width, KEYS[:2])["peer_width"],
        warned=warned,
        covered_or_warned=covered | warned,
        claims_gain=(rows["gain_lower"] > 0).where(rows["gain_lower"].notna()),
    )
    groups = scores.astype(dict.fromkeys(scores.columns[len(KEYS) :], float)).groupby(KEYS)
    table = groups.mean().join(groups.sem().add_suffix("_mcse"))
    return table.assign(replications=groups.size()).reset_index()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("land", nargs="?")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--only", nargs="*", default=[])
    parser.add_argument("--seed", type=int, default=SEED)
    given = parser.parse_args()
    results = given.runs / "effect-checks"
    if given.land:
        results.mkdir(parents=True, exist_ok=True)
        measure(results, given.land, given.replications, given.only, given.seed)
    else:
        summary(results).to_csv(RESULTS / "effect-checks.csv", index=False, float_format="%.4f")
