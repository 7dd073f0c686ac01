import numpy as np
import pytest
from orbit_oracle import KINDS, brute_pvalues, random_block
from scipy import stats

from geodose.errors import InputError
from geodose.inference.orbit.block import OrbitBatch, OrbitBlock

DOMAIN = (-1.0, 1.0)


def batch_of(blocks):
    arrays = {name: [block[name] for block in blocks] for name in blocks[0]}
    return OrbitBatch(**arrays | {"power": blocks[0]["power"]})


@pytest.mark.parametrize("power", [1.0, 1.5])
def test_a_query_does_not_depend_on_its_batch(power):
    rng = np.random.default_rng(0)
    blocks = [random_block(rng, 6, kind, power) for kind in KINDS * 5]
    y, ties = rng.normal(0, 0.1, len(blocks)), rng.random(len(blocks))
    domains = np.multiply.outer(rng.uniform(0.5, 2, len(blocks)), DOMAIN)
    intervals, ok = batch_of(blocks).sets(0.3, domains)
    alone = [OrbitBlock(**block) for block in blocks]
    sets = [b.prediction_set(0.3, d).intervals for b, d in zip(alone, domains, strict=True)]
    assert ok.all()
    assert intervals.shape[1] == max(map(len, sets)) > 1
    for row, expected in zip(intervals, sets, strict=True):
        np.testing.assert_array_equal(row[: len(expected)], expected)
        assert np.isnan(row[len(expected) :]).all()
    expected = [b.pvalue(*arguments) for b, *arguments in zip(alone, y, ties, strict=True)]
    assert batch_of(blocks).pvalues(y, ties).tolist() == expected


@pytest.mark.parametrize("power", [1.0, 1.5])
@pytest.mark.parametrize("row", [0, -1])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[(name, np.nan) for name in ("location", "scale", "outcomes", "precision", "mean")],
        *[("dose_density", value) for value in (0, -1, np.inf, np.nan)],
        *[("scale", value) for value in (0, -1, np.inf)],
        ("precision", 0),
    ],
)
def test_an_unusable_query_fails_alone(name, value, row, power):
    rng = np.random.default_rng(1)
    blocks = [random_block(rng, 4, power=power) for _ in range(3)]
    blocks[1][name][row] = value
    intervals, ok = batch_of(blocks).sets(0.3, DOMAIN)
    assert ok.tolist() == [True, False, True]
    assert np.isnan(intervals[1]).all()
    np.testing.assert_array_equal(intervals[::2], batch_of(blocks[::2]).sets(0.3, DOMAIN)[0])
    assert np.isnan(batch_of(blocks).pvalues(np.zeros(3))).tolist() == [False, True, False]


def test_constants_broadcast():
    block = random_block(np.random.default_rng(2), 5, "residuals only")
    block["dose_density"][:] = 1
    batch = OrbitBatch(0, 1, 1, [block["outcomes"]] * 2, block["precision"], block["mean"])
    np.testing.assert_allclose(batch.pvalues([0.1, -0.05]), brute_pvalues(block, [0.1, -0.05]))


def test_an_empty_batch():
    batch = OrbitBatch(0, 1, 1, np.empty((0, 3)), np.eye(4), 0)
    intervals, ok = batch.sets(0.1, DOMAIN)
    assert (intervals.shape, ok.shape, batch.pvalues([]).shape) == ((0, 1, 2), (0,), (0,))


def test_wrong_shapes_are_explained():
    with pytest.raises(InputError, match="outcomes"):
        OrbitBatch(0, 1, 1, np.zeros(3), np.eye(4), 0)
    with pytest.raises(InputError, match="precision"):
        OrbitBatch(0, 1, 1, np.zeros((2, 3)), np.eye(3), 0)
    with pytest.raises(InputError, match="domain"):
        OrbitBatch(0, 1, 1, np.zeros((2, 3)), np.eye(4), 0).sets(0.1, np.zeros((3, 2)))


@pytest.mark.parametrize("power", [1.0, 2.0])
def test_randomised_pvalues_are_uniform_under_the_true_distribution(power):
    rng, queries, size = np.random.default_rng(3), 20_000, 4
    usual_dose = np.array([[-0.5], [0.0], [0.3], [0.8]])
    dose = rng.normal(usual_dose.T, 1, (queries, 1, size))
    location, scale = usual_dose * dose, np.exp((0.2 + usual_dose) * dose / 2)
    covariance, mean = 0.7 ** np.abs(np.subtract.outer(range(size), range(size))), [0.5, 0, -1, 0]
    gaussian = rng.multivariate_normal(mean, covariance, queries)
    residuals = np.sign(gaussian) * np.abs(gaussian) ** power
    y = location.diagonal(0, 1, 2) + scale.diagonal(0, 1, 2) * residuals
    density, precision = stats.norm.pdf(dose, usual_dose), np.linalg.inv(covariance)

    def uniformity(density):
        batch = OrbitBatch(location, scale, density, y[:, :-1], precision, mean, power)
        return stats.kstest(batch.pvalues(y[:, -1], rng.random(queries)), "uniform").pvalue

    assert uniformity(density) > 1e-3 > uniformity(density[:, ::-1])
