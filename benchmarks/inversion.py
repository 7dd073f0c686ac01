"""Full inversion of six-unit blocks on one core, against 4,096-point NumPy grids.

    python benchmarks/inversion.py

The direct grid forms every state's residuals at every point. The expanded grid first writes each
state's log weight as a quadratic in y, which is about the best that NumPy can do. Both work in
pieces that fit the processor's cache, which is faster than the whole grid at once.
"""

import time
from collections.abc import Callable
from itertools import permutations

import numpy as np
from threadpoolctl import threadpool_limits

from geodose.arrays import Floats
from geodose.inference.orbit.block import OrbitBatch, OrbitBlock

SIZE, ALPHA, DOMAIN, DEVIATION = 6, 0.1, (-1.0, 1.0), 0.04
QUERIES, ROUNDS = 1000, 5
GRID = np.linspace(*DOMAIN, 4096)
STATES = np.array(list(permutations(range(SIZE))))
PLACE = (np.arange(SIZE), STATES)

Block = dict[str, Floats]


def draw_block(rng: np.random.Generator, varying_scale: bool) -> Block:
    """Neighbours with CAR residuals, a smooth dose response and overlapping dose laws."""
    usual_dose = rng.normal(0.5, 0.1, (SIZE, 1))
    dose = rng.normal(usual_dose[:, 0], 0.2)
    dose[-1] = rng.normal(0.6, 0.1)
    density = np.exp(-0.5 * ((dose - usual_dose) / 0.2) ** 2)
    density[-1] = np.exp(-0.5 * ((dose - 0.6) / 0.1) ** 2)
    location = rng.normal(0, 0.03, (SIZE, 1)) + rng.normal(0.1, 0.02, (SIZE, 1)) * dose
    edges = np.triu(rng.random((SIZE, SIZE)) < 0.6, 1)
    precision = np.eye(SIZE) - 0.8 / 8 * (edges + edges.T)
    if varying_scale:
        scale = DEVIATION * np.exp(rng.normal(0, 0.2, (SIZE, 1)) + dose - 0.5)
    else:
        scale, precision = np.ones((SIZE, SIZE)), precision / DEVIATION**2
    mean = rng.normal(0, 0.3, SIZE) / np.sqrt(precision.diagonal())
    residuals = rng.multivariate_normal(mean, np.linalg.inv(precision))
    return {
        "location": location,
        "scale": scale,
        "dose_density": density,
        "outcomes": (location.diagonal() + scale.diagonal() * residuals)[:-1],
        "precision": precision,
        "mean": mean,
    }


def weights(log_weight: Floats) -> Floats:
    log_weight -= log_weight.max(axis=1, keepdims=True)
    return np.exp(np.maximum(log_weight, -600, out=log_weight), out=log_weight)  # underflow is slow


def direct_grid(block: Block) -> Floats:
    return np.concatenate([direct_pvalues(block, y) for y in GRID.reshape(-1, 8)])


def direct_pvalues(block: Block, y: Floats) -> Floats:
    outcomes = np.column_stack([np.tile(block["outcomes"], (len(y), 1)), y])
    residuals = (outcomes[:, STATES] - block["location"][PLACE]) / block["scale"][PLACE]
    centred = residuals - block["mean"]
    log_weight = -0.5 * np.einsum("gsi,gsi->gs", centred @ block["precision"], centred)
    log_weight += np.log(block["dose_density"] / block["scale"])[PLACE].sum(axis=1)
    weight = weights(log_weight)
    scores = np.abs(residuals[:, :, -1])
    return (weight * (scores >= scores[:, :1])).sum(axis=1) / weight.sum(axis=1)


def expanded_grid(block: Block) -> Floats:
    scale, precision = block["scale"][PLACE], block["precision"]
    fixed = (np.append(block["outcomes"], 0) - block["location"])[PLACE] / scale
    centred, gain = fixed - block["mean"], (STATES == SIZE - 1) / scale
    constant = np.log(block["dose_density"] / block["scale"])[PLACE].sum(axis=1)
    constant -= 0.5 * (centred @ precision * centred).sum(axis=1)
    linear = -(centred @ precision * gain).sum(axis=1)
    square = -0.5 * (gain @ precision * gain).sum(axis=1)
    coefficients, in_target_slot = np.array([square, linear, constant]), np.eye(SIZE)[STATES[:, -1]]
    pieces = np.vander(GRID, 3).reshape(-1, 64, 3)
    by_payload = np.vstack([weights(powers @ coefficients) @ in_target_slot for powers in pieces])
    scores = np.abs(block["outcomes"] - block["location"][-1, :-1]) / block["scale"][-1, :-1]
    observed = np.abs(GRID - block["location"][-1, -1]) / block["scale"][-1, -1]
    in_tail = np.append(scores, np.inf) >= observed[:, None]
    return (by_payload * in_tail).sum(axis=1) / by_payload.sum(axis=1)


def seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def compare(varying_scale: bool) -> None:
    rng = np.random.default_rng(0)
    blocks = [draw_block(rng, varying_scale) for _ in range(QUERIES)]
    stacked = {name: np.array([block[name] for block in blocks]) for name in blocks[0]}
    for block in blocks[:3]:
        found = OrbitBlock(**block).prediction_set(ALPHA, DOMAIN)
        for grid in (direct_grid, expanded_grid):
            if [y in found for y in GRID] != (grid(block) > ALPHA).tolist():
                raise SystemExit(f"{grid.__name__} and the compiled search disagree")
    jobs: dict[str, tuple[int, Callable[[], object]]] = {
        "direct grid": (2, lambda: [direct_grid(block) for block in blocks[:2]]),
        "expanded grid": (10, lambda: [expanded_grid(block) for block in blocks[:10]]),
        "OrbitBatch": (QUERIES, lambda: OrbitBatch(**stacked).sets(ALPHA, DOMAIN)),
        "OrbitBlock": (
            QUERIES,
            lambda: [OrbitBlock(**block).prediction_set(ALPHA, DOMAIN) for block in blocks],
        ),
    }
    rounds = [[seconds(job) / count for count, job in jobs.values()] for _ in range(ROUNDS)]
    times = np.median(rounds, axis=0)
    print(f"\n{'varying' if varying_scale else 'unit'} scale")
    print(f"{'':15}{'microseconds':>14}{'x direct':>10}{'x expanded':>12}")
    for name, each in zip(jobs, times, strict=True):
        print(f"{name:15}{each * 1e6:14,.1f}{times[0] / each:10,.0f}{times[1] / each:12,.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        compare(varying_scale=False)
        compare(varying_scale=True)
