import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from orbit_oracle import KINDS, brute_pvalues, power_log_density, random_block

import geodose
from geodose.errors import InputError
from geodose.inference.orbit.block import OrbitBlock

DOMAIN = (-1.0, 1.0)
ARRAYS = ["location", "scale", "dose_density", "outcomes", "precision", "mean"]


def exchangeable(outcomes, **changes):
    size = len(outcomes) + 1
    ones = np.ones((size, size))
    block = {"location": 0 * ones, "scale": ones, "dose_density": ones, "outcomes": outcomes}
    return block | {"precision": np.eye(size), "mean": np.zeros(size)} | changes


def with_distribution(block, log_density):
    return {name: block[name] for name in ARRAYS[:4]} | {"log_density": log_density}


def check_set(block, alpha, grid_points=2001):
    """Brute force confirms both sides of each edge; a grid of p-values, that nothing is missed."""
    distribution = OrbitBlock(**block)
    found = distribution.prediction_set(alpha, DOMAIN)
    edges = np.ravel(found.intervals)
    assert (np.diff(edges) >= 0).all()
    for low, high in pairwise([DOMAIN[0], *edges, DOMAIN[1]]):
        if high - low > 1e-7:
            inside = brute_pvalues(block, [low + 1e-8, high - 1e-8]) > alpha
            assert inside.tolist() == [(low + high) / 2 in found] * 2
    grid = np.linspace(*DOMAIN, grid_points) ** 3
    grid = grid[grid != 0]
    inside = np.searchsorted(edges, grid, "left") % 2 | np.searchsorted(edges, grid, "right") % 2
    np.testing.assert_array_equal(inside, distribution.pvalue(grid) > alpha)
    return found


def test_the_reference_cases():
    cases = json.loads(Path(__file__).with_name("orbit-cases.json").read_text())
    assert cases
    for case in cases:
        block = geodose.OrbitBlock(**{name: case[name] for name in ARRAYS})
        found = block.prediction_set(case["alpha"], case["domain"])
        np.testing.assert_allclose(block.pvalue(case["candidates"]), case["pvalues"], 0, 1e-9)
        np.testing.assert_allclose(found.intervals, case["set"], 0, 1e-6)


@pytest.mark.parametrize("power", [1.0, 0.7, 1.5])
@pytest.mark.parametrize("kind", KINDS)
def test_pvalues_and_sets_match_brute_force(kind, power):
    rng = np.random.default_rng([KINDS.index(kind), int(10 * power)])
    for size in [2, 3, 4, 5] * 2 + [6]:
        block = random_block(rng, size, kind, power)
        y = np.array([*DOMAIN, *rng.normal(0, 0.1, 3), block["outcomes"][0]])
        for tie_break in (1.0, rng.random()):
            expected = brute_pvalues(block, y, tie_break)
            np.testing.assert_allclose(OrbitBlock(**block).pvalue(y, tie_break), expected, 0, 1e-9)
        check_set(block, rng.uniform(0.02, 0.6))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_component_is_missed_in_many_blocks(kind):
    rng = np.random.default_rng([7, KINDS.index(kind)])
    blocks = (
        random_block(rng, rng.integers(2, 7), kind, rng.choice([1, 1, 0.7, 2])) for _ in range(250)
    )
    sets = [check_set(block, rng.uniform(0.02, 0.6), 5001) for block in blocks]
    assert any(len(found.intervals) > 1 for found in sets)


@pytest.mark.parametrize("size", [7, 8])
def test_the_largest_blocks(size):
    check_set(random_block(np.random.default_rng(size), size, "varying scale"), 0.2, 201)


def test_a_gap_far_narrower_than_any_grid():
    # The candidate suits the first slot only within a few millionths of 0.7123.
    block = exchangeable([0.1], location=[[0, 0.7123], [0, 0]], scale=[[1, 1e-6], [1, 1]])
    (_, before), (after, _) = check_set(block, 0.3).intervals
    assert before < 0.7123 < after < before + 2e-5


@pytest.mark.parametrize("power", [1.0, 1.5])
@pytest.mark.parametrize("mean", [0.0, 0.3])
def test_independent_residuals_give_ranks_exactly(mean, power):
    residuals = [0.11, -0.37, 0.23, -0.23]
    block = OrbitBlock(
        **exchangeable(residuals, precision=625 * np.eye(5), mean=[mean] * 5, power=power)
    )
    assert block.pvalue([0, 0.11, -0.2, 0.23, 0.37, 9]).tolist() == [1, 1, 0.8, 0.8, 0.4, 0.2]
    assert block.pvalue(0.23, tie_break=0) == 0.2
    assert block.pvalue(0.23, tie_break=0.5) == pytest.approx(0.5)
    assert block.prediction_set(0.19, (-1e9, 1e9)).intervals == [(-1e9, 1e9)]
    for alpha, reach in [(0.2, 0.37), (0.4, 0.23), (0.6, 0.23), (0.8, 0.11)]:
        found = block.prediction_set(alpha, (-1e9, 1e9))
        np.testing.assert_allclose(found.intervals, [(-reach, reach)], 1e-11)
        assert reach in found
        assert -reach in found


@pytest.mark.parametrize("steps", [[1], [1, 2]], ids=["ring", "clique"])
def test_a_symmetric_graph_gives_ranks_too(steps):
    edges = sum(np.roll(np.eye(5), step, 0) for step in steps)
    precision = 625 * (np.eye(5) - 0.2 * (edges + edges.T))
    block = OrbitBlock(**exchangeable([0.01, -0.07, 0.03, 0.05], precision=precision))
    for alpha, reach in [(0.19, 10), (0.2, 0.07), (0.4, 0.05)]:
        found = block.prediction_set(alpha, (-10, 10))
        np.testing.assert_allclose(found.intervals, [(-reach, reach)], 1e-11)


@pytest.mark.parametrize("power", [1.0, 1.5])
def test_a_set_may_be_one_point_or_empty(power):
    block = OrbitBlock(**exchangeable([0.0, 0.0], power=power))
    assert block.prediction_set(0.5, DOMAIN).intervals == [(0, 0)]
    empty = block.prediction_set(0.5, (1, 2))
    assert (empty.intervals, empty.width, 1.5 in empty) == ([], 0, False)


@pytest.mark.parametrize(("factor", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6), (1e-100, 0)])
@pytest.mark.parametrize("standardised", [True, False])
@pytest.mark.parametrize("power", [1.0, 1.5])
def test_units_do_not_matter(factor, offset, standardised, power):
    rng = np.random.default_rng(3)
    for _ in range(5):
        block = random_block(rng, 5, "varying scale", power)
        moved = block | {name: block[name] * factor + offset for name in ("location", "outcomes")}
        if standardised:
            moved["scale"] = block["scale"] * factor
        else:
            moved["mean"] = block["mean"] * factor ** (1 / power)
            moved["precision"] = block["precision"] / factor ** (2 / power)
        found = OrbitBlock(**moved).prediction_set(0.2, np.array(DOMAIN) * factor + offset)
        expected = OrbitBlock(**block).prediction_set(0.2, DOMAIN).intervals
        np.testing.assert_allclose((np.array(found.intervals) - offset) / factor, expected, 0, 1e-7)


@pytest.mark.parametrize("reach", [1e3, 1e9, 1e30])
@pytest.mark.parametrize("kind", KINDS)
def test_a_vast_domain_leaves_the_middle_alone(kind, reach):
    block = OrbitBlock(**random_block(np.random.default_rng(5), 5, kind))
    vast = np.clip(block.prediction_set(0.2, (-reach, reach)).intervals, *DOMAIN)
    expected = block.prediction_set(0.2, DOMAIN).intervals
    np.testing.assert_allclose(vast[vast[:, 0] < vast[:, 1]], expected, 0, 1e-9)


@pytest.mark.parametrize("power", [1.0, 1.5])
@pytest.mark.parametrize("kind", ["varying scale", "zero densities", "duplicates"])
def test_a_custom_distribution_agrees_with_the_compiled_one(kind, power):
    block = random_block(np.random.default_rng(11), 4, kind, power)
    compiled, custom = (
        OrbitBlock(**block),
        OrbitBlock(**with_distribution(block, power_log_density(block))),
    )
    y = np.append(np.linspace(-0.3, 0.3, 9), block["outcomes"])
    np.testing.assert_allclose(custom.pvalue(y, 0.3), compiled.pvalue(y, 0.3), 0, 1e-9)
    found, expected = (
        distribution.prediction_set(0.3, DOMAIN) for distribution in (custom, compiled)
    )
    assert found.width == pytest.approx(expected.width, abs=1e-4)


def test_a_heavy_tailed_distribution_matches_brute_force():
    rng = np.random.default_rng(13)

    def student(residuals):
        return -3 * np.log1p(np.diff(residuals, prepend=0) ** 2 / 5).sum(axis=-1)

    for kind in KINDS:
        block = with_distribution(random_block(rng, 4, kind), student)
        assert OrbitBlock(**block).pvalue(0.1) == pytest.approx(brute_pvalues(block, 0.1)[0])
        check_set(block, 0.3)


def test_results_take_the_shape_of_y_and_ignore_later_changes_to_the_inputs():
    arrays = random_block(np.random.default_rng(0), 3)
    block = OrbitBlock(**arrays)
    before = block.pvalue(0.3)
    arrays["location"] += 1
    assert type(before) is float
    np.testing.assert_array_equal(block.pvalue(np.full((2, 3), 0.3)), np.full((2, 3), before))
    assert block.pvalue([]).shape == (0,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcomes": []}, "1 to 7"),
        ({"outcomes": [0.0] * 8}, "1 to 7"),
        ({"outcomes": [0.0, np.nan]}, "outcomes contains NaN"),
        ({"outcomes": ["a", "b"]}, "only numbers"),
        ({"location": [[0, 0, 0], [0]]}, "equal length"),
        ({"location": np.zeros(3)}, r"shape \(3, 3\)"),
        ({"scale": np.zeros((3, 3))}, "positive"),
        ({"dose_density": -np.ones((3, 3))}, "negative"),
        ({"dose_density": [[1, 1, 1], [1, 0, 0], [1, 0, 0]]}, "weight of zero"),
        ({"precision": np.tri(3)}, "symmetric"),
        ({"precision": -np.eye(3)}, "positive definite"),
        ({"mean": None}, "missing"),
        ({"power": 0}, "positive number"),
        ({"power": "two"}, "one number"),
        ({"log_density": np.sum}, "one distribution"),
        ({"log_density": 3, "mean": None, "precision": None}, "function"),
        ({"log_density": np.abs, "mean": None, "precision": None}, "last axis"),
        ({"log_density": lambda r: r[..., 0] * np.nan, "mean": None, "precision": None}, "NaN"),
    ],
)
def test_bad_blocks_are_explained(changes, message):
    block = exchangeable([0.1, 0.2]) | changes
    with pytest.raises(InputError, match=message):
        OrbitBlock(**block).pvalue(0.5)
    with pytest.raises(InputError, match=message):
        OrbitBlock(**block).prediction_set(0.1, DOMAIN)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("pvalue", [np.nan], "finite"),
        ("pvalue", [0.1, 1.5], "tie_break"),
        ("pvalue", [1e300], "usable weight"),
        ("prediction_set", [1.0, DOMAIN], "alpha"),
        ("prediction_set", [0.1, (1, -1)], "low < high"),
        ("prediction_set", [0.1, (0, np.inf)], "finite"),
        ("prediction_set", [0.1, (-1e300, 1e300)], "Narrow the domain"),
    ],
)
def test_bad_questions_are_explained(method, arguments, message):
    block = OrbitBlock(**random_block(np.random.default_rng(0), 4, "varying scale"))
    with pytest.raises(InputError, match=message):
        getattr(block, method)(*arguments)
