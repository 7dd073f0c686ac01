"""How often the intervals of `response` cover on small trials, and how often it warns.

    python benchmarks/small_trials.py [--seeds 1000] [--first-seed 0] [SETTING ...]

Each trial has randomised complete blocks of the four doses 0, 50, 100 and 150. It prints the table
of docs/small-trials.md. The true effect is that on the mean of the trial's own blocks.
"Either" counts an interval that covers or has a warning.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from geodose.arrays import Floats
from geodose.effects.small_trial import Trial, small_trial_table

ALPHA = 0.1
LEVELS = np.array([0.0, 50.0, 100.0, 150.0])
PLOTS = (12, 24, 48)
Generator = np.random.Generator

# Each gives the mean outcome from the block's effect and the share of the full response, and
# draws outcomes from their means and that share.
Mean = Callable[[Floats, Floats], Floats]
Draw = Callable[[Generator, Floats, Floats], Floats]
OUTCOMES: dict[str, tuple[Mean, Draw]] = {
    "normal": (
        lambda block, gain: 10 + block + 2 * gain,
        lambda rng, mean, gain: rng.normal(mean, 1),
    ),
    "unequal-sd": (
        lambda block, gain: 10 + block + 2 * gain,
        lambda rng, mean, gain: rng.normal(mean, 0.5 + gain**4),
    ),
    "counts": (
        lambda block, gain: 8 * np.exp(0.3 * block - gain),
        lambda rng, mean, gain: rng.poisson(mean),
    ),
    "0/1": (
        lambda block, gain: 1 / (1 + np.exp(-0.3 * block + 2 * gain)),
        lambda rng, mean, gain: rng.binomial(1, mean),
    ),
    "lognormal": (
        lambda block, gain: np.exp(1 + 0.3 * block + gain),
        lambda rng, mean, gain: mean * rng.lognormal(-0.5, 1, len(mean)),
    ),
}
# These have normal outcomes, and 24 plots.
DESIGNS = ("typing-error", "no-levels", "sub-samples", "sub-samples-named")


def share_of_response(dose: Floats) -> Floats:
    """Mitscherlich's curve of diminishing returns, from 0 at no dose to 1 at the highest."""
    return np.expm1(-dose / 60) / np.expm1(-LEVELS[-1] / 60)


def one_trial(setting: str, plots: int, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, plots])
    mean_of, draw = OUTCOMES.get(setting, OUTCOMES["normal"])
    block = np.arange(plots) // len(LEVELS)
    block_effect = rng.normal(size=block.max() + 1)[block]
    dose = rng.permuted(np.tile(LEVELS, (block.max() + 1, 1)), axis=1).ravel()
    if setting == "no-levels":
        dose = rng.permutation(np.linspace(0, LEVELS[-1], plots))
    gain = share_of_response(dose)
    outcome = draw(rng, mean_of(block_effect, gain), gain).astype(float)
    if setting == "typing-error":
        outcome[rng.integers(plots)] *= 10
    trial = Trial(np.arange(plots), dose, outcome, None, {"block": block}, {})
    if setting.startswith("sub-samples"):
        plot = np.repeat(np.arange(plots), 3)
        outcome = rng.normal(outcome[plot], 1)
        trial = Trial(np.arange(len(plot)), dose[plot], outcome, None, {"block": block[plot]}, {})
        if setting == "sub-samples-named":
            trial = replace(trial, unit=plot)
    if not np.ptp(trial.outcome):  # `response` refuses it
        return {"covered": np.nan}

    table = small_trial_table(trial, LEVELS.tolist(), 0.0, ALPHA)
    table.attrs = {}  # pandas would copy them with each column
    curve = {name: column.to_numpy()[1:] for name, column in table.items()}
    means = [mean_of(block_effect, gain).mean() for gain in share_of_response(LEVELS)]
    truth = np.array(means[1:]) - means[0]
    covered = (curve["effect_lower"] <= truth) & (truth <= curve["effect_upper"])
    warning = curve["warning"][0]
    return {
        **{f"dose {number}": float(hit) for number, hit in enumerate(covered)},
        "covered": covered.mean(),
        "band": ((curve["band_lower"] <= truth) & (truth <= curve["band_upper"])).all(),
        "warned": bool(warning),
        "left out": "typing error" in warning,
        "either": 1.0 if warning else covered.mean(),
    }


def with_error(values: pd.Series) -> str:
    """A mean, and its Monte Carlo standard error."""
    return f"{values.mean():.3f} ({values.sem():.3f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", default=[*OUTCOMES, *DESIGNS])
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    for setting in set(arguments.settings).difference(OUTCOMES, DESIGNS):
        parser.error(f"There is no setting {setting!r}.")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)

    print("| Setting | Plots | Covered | Worst dose | Band | Warned | Left out | Either |")
    print("|---|---|---|---|---|---|---|---|")
    for setting in arguments.settings:
        for plots in PLOTS if setting in OUTCOMES else [24]:
            results = pd.DataFrame([one_trial(setting, plots, seed) for seed in seeds])
            results = results.dropna().astype(float)
            worst = results.filter(like="dose ").mean().idxmin()
            columns = ["covered", worst, "band", "warned", "left out", "either"]
            figures = " | ".join(with_error(results[name]) for name in columns)
            print(f"| `{setting}` | {plots} | {figures} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
