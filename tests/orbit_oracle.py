"""The orbit law by brute force over distinct states, and random blocks to try it on."""

from itertools import permutations

import numpy as np

KINDS = ["plain", "varying scale", "zero densities", "duplicates", "extreme", "residuals only"]


def brute_pvalues(block, candidates, tie_break=1.0):
    """In extended precision, straight from the definition, each physical state counted once."""
    return np.array([_brute_pvalue(block, y, tie_break) for y in np.atleast_1d(candidates)])


def _brute_pvalue(block, y, tie_break):
    location, scale, density = (
        np.asarray(block[name], np.longdouble) for name in ("location", "scale", "dose_density")
    )
    outcomes, slots = np.append(block["outcomes"], y).astype(np.longdouble), np.arange(len(scale))
    payloads = [(outcomes[j], *location[:, j], *scale[:, j], *density[:, j]) for j in slots]
    states = np.array(list(dict.fromkeys(permutations(payloads.index(p) for p in payloads))))
    residuals = (outcomes[states] - location[slots, states]) / scale[slots, states]
    with np.errstate(divide="ignore"):
        log_weight = (np.log(density[slots, states]) - np.log(scale[slots, states])).sum(axis=1)
    log_weight += block.get("log_density", power_log_density(block))(residuals)
    weight = np.exp(log_weight - log_weight.max())
    scores = np.abs(residuals[:, -1])
    tail = weight[scores > scores[0]].sum() + tie_break * weight[scores == scores[0]].sum()
    return float(tail / weight.sum())


def power_log_density(block):
    """The log density of sign(Z) |Z|^power, by change of variables."""

    def log_density(residuals):
        power = block.get("power", 1.0)
        gaussian = np.sign(residuals) * np.abs(residuals) ** (1 / power)
        centred = gaussian - block["mean"]
        stretch = power * np.abs(gaussian) ** (power - 1)
        with np.errstate(divide="ignore"):
            return -0.5 * (centred @ block["precision"] * centred).sum(-1) - np.log(stretch).sum(-1)

    return log_density


def random_block(rng, size, kind="plain", power=1.0):
    """A block whose outcomes lie well inside [-1, 1], unless it is extreme."""
    square = (size, size)
    root = np.eye(size) + 0.4 * rng.normal(size=square)
    block = {
        "location": rng.normal(0, 0.04, (size, 1)) + rng.normal(0, 0.04, size),
        "scale": np.full(square, 0.05),
        "dose_density": rng.gamma(1.0, size=square),
        "outcomes": rng.normal(0, 0.08, size - 1),
        "precision": root @ root.T / 2 + 0.1 * np.eye(size),
        "mean": rng.normal(0, 0.4, size),
        "power": power,
    }
    if kind in ("varying scale", "extreme"):
        block["scale"] *= rng.lognormal(0, 0.5, square)
    if kind == "zero densities":
        block["dose_density"] *= (rng.random(square) < 0.5) | np.eye(size, dtype=bool)[::-1]
    if kind == "duplicates":
        source = np.append(rng.integers(0, size - 1, size - 1) // 2, rng.choice([0, size - 1]))
        for name in ("location", "scale", "dose_density"):
            block[name] = block[name][:, source]
        block["outcomes"] = block["outcomes"][source[:-1]]
    if kind == "extreme":
        block["dose_density"] *= 10.0 ** rng.choice([0, 0, -150, -300], square)
        block["scale"] /= rng.choice([1, 100])
    if kind == "residuals only":
        block["location"], block["scale"] = np.zeros(square), np.ones(square)
        block["dose_density"][:-1] = 1
        block["precision"] /= 0.05 ** (2 / power)
        block["mean"] *= 0.05 ** (1 / power)
    return block
