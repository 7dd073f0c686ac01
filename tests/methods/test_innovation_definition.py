"""M7 against docs/m7.md, written out unit by unit with dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from methods.worlds import answer, oracle_fit, square
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from geodose.methods import innovation
from geodose.methods.innovation import Innovation
from geodose.models.covariance import MaternModel
from geodose.models.treatment import FlexibleDoseModel
from geodose.simulation.controlled import Controlled
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

LAW, NEIGHBOURS, ALPHA = MaternModel(0.2, 4.0, 0.3), 8, 0.1


class Uneven(Controlled):
    """Noise that changes along the strip, and one typing error."""

    growth: float

    def residual(self, substrate, roles, streams):
        noise = super().residual(substrate, roles, streams)
        noise *= np.exp(self.growth * substrate.coords[:, 0])
        noise[np.flatnonzero(roles == Role.CALIBRATION)[-20]] = 50.0
        return noise


def strip(growth):
    """Training, then held-out units, then targets that run on for three octaves beyond them."""
    substrate = Substrate.build(np.indices((21, 10)).reshape(2, -1).T, {}, cell_size=1.0)
    zone = np.searchsorted([2, 6, 14], substrate.coords[:, 0], side="right")
    roles = np.array([Role.TRAINING, Role.SUPPORT, Role.CALIBRATION, Role.TEST])[zone]
    scenario = Uneven(rho=0.9, dose_noise=True, growth=growth)
    return oracle_fit(scenario, substrate, roles, np.nan)[0]


def nearest(coords, point, count, beyond=-1.0):
    distance = np.hypot(*(coords - point).T)
    order = np.argsort(distance.round(9), kind="stable")
    return order[distance[order] > beyond][:count]


def clump(coords, point, octave):
    if octave == 0:
        return nearest(coords, point, NEIGHBOURS, beyond=0)
    radius = 2 ** (octave + 0.5) - 1e-6
    around = nearest(coords, coords[nearest(coords, point, 1, radius)[0]], NEIGHBOURS)
    return around[np.hypot(*(coords[around] - point).T) > radius]


def condition(coords, values, point, given):
    """The mean and deviation at the point, and the neighbours' summed innovations and number."""
    places = np.vstack([coords[given], point])
    correlation = (1 - LAW.nugget) * np.exp(-cdist(places, places) / LAW.range)
    correlation += LAW.nugget * np.eye(len(places))
    among, across = correlation[:-1, :-1], correlation[:-1, -1]
    weights = np.linalg.solve(among, across)
    innovations = np.linalg.solve(np.linalg.cholesky(among), values[given])
    deviation = np.sqrt(LAW.variance * (1 - weights @ across))
    return weights @ values[given], deviation, np.abs(innovations).sum(), len(given)


def clipped(values):
    reach = 5 * np.quantile(np.abs(values - np.median(values)), 0.95)
    return np.clip(values, np.median(values) - reach, np.median(values) + reach)


def size_terms(fit, pool, block):
    """Standardised remoteness, dose and squared dose, of the held-out units and the targets."""
    training = fit.sample.substrate.coords[fit.sample.roles == Role.TRAINING]

    def raw(units):
        dose = (units.dose - pool.dose.mean()) / pool.dose.std()
        dose = np.clip(dose, -innovation.DOSE_LIMIT, innovation.DOSE_LIMIT)
        return np.column_stack([np.log1p(cdist(units.coords, training).min(1)), dose, dose**2])

    own, asked = ((raw(units) - raw(pool).mean(0)) / raw(pool).std(0) for units in (pool, block))
    return own, np.clip(asked, own.min(0), own.max(0) + np.array([0.5, 0, 0]))


def gamma_slopes(terms, scores):
    sizes = clipped(scores)

    def loss(fitted):
        log_mean = fitted[0] + terms @ fitted[1:]
        penalty = innovation.PRIOR_UNITS / 2 * fitted[1:] @ fitted[1:]
        return (log_mean + sizes * np.exp(-log_mean)).sum() + penalty

    return np.maximum(minimize(loss, np.zeros(4)).x[1:], [0, -np.inf, -np.inf])


def quantile_with_patch_allowance(scores):
    size, ordered = len(scores), np.sort(scores)
    misses = scores > ordered[int(np.ceil((1 - ALPHA) * size)) - 1]
    rates = misses.reshape(6, -1).mean(axis=1)
    patches = ALPHA * (1 - ALPHA) / (rates.var(ddof=1) / 6)
    target = max(1, size * min(1 / patches, ALPHA))
    return ordered[int(np.ceil((1 - ALPHA) * (size + target))) - 1]


def slow_sets(fit, block):
    pool, prior = fit.held_out(Role.SUPPORT, Role.CALIBRATION), innovation.PRIOR_NEIGHBOURS
    values, (own_terms, asked_terms) = clipped(pool.residual), size_terms(fit, pool, block)
    octaves = np.log2(cdist(block.coords, pool.coords).min(axis=1)).astype(int)
    assert set(octaves) == {0, 1, 2}

    def predict(points, octave):
        given = (clump(pool.coords, point, octave) for point in points)
        pairs = zip(points, given, strict=True)
        return np.array([condition(pool.coords, values, *pair) for pair in pairs]).T

    sets = np.empty((len(block), 2))
    for octave in range(3):
        mean, deviation, roughness, count = predict(pool.coords, octave)
        usual, fade = roughness.sum() / count.sum(), 1 / (octave + 1)
        level = ((roughness / usual + prior) / (count + prior)) ** fade
        scores = np.abs(pool.residual - mean) / (deviation * level)
        slopes = gamma_slopes(own_terms, scores)
        scores *= np.exp(-own_terms @ slopes) * np.sqrt((len(pool) + 6) / (len(pool) - 6))

        rows = octaves == octave
        mean, deviation, roughness, count = predict(block.coords[rows], 0)
        level = ((roughness / usual + prior) / (count + prior)) ** fade
        size = deviation * level * np.exp(asked_terms[rows] @ slopes)
        half = quantile_with_patch_allowance(scores) * size
        sets[rows] = (block.location[rows] + block.scale[rows] * [mean - half, mean + half]).T
    return sets


@pytest.mark.parametrize("growth", [0.08, -0.08])
def test_matched_sets_follow_their_definition(growth):
    fit = strip(growth)
    block, sets = answer(fit, M7=Innovation(neighbours=NEIGHBOURS, covariance=LAW))
    found, expected = sets["M7"].intervals[:, 0], slow_sets(fit, block)
    np.testing.assert_allclose(found.mean(axis=1), expected.mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=2e-3)


def test_a_wild_outcome_is_scored_unclipped():
    block, sets = answer(strip(0.0), M7=Innovation(covariance=LAW))
    # Only the typing error of 50 scores higher than a miss of 15, and nothing than one of 500.
    large, huge = (
        sets["M7"].pvalue(block.location + miss * block.scale, 0.0) for miss in (15, 500)
    )
    assert (large > 0).all()
    assert (huge == 0).all()


@pytest.mark.parametrize("transport", ["none", "dose", "balanced", "full"])
def test_each_transport_has_its_documented_weights(transport):
    scenario = Controlled(confounding="strong", design_shift=0.5)
    fit, _ = oracle_fit(scenario, *square(50), 0.8)
    pool = fit.held_out(Role.SUPPORT, Role.CALIBRATION)
    cells, aimed = fit.cells(pool.unit), fit.dose_space.intervention_density(pool.dose, 0.8)
    law = FlexibleDoseModel(fit.dose_space, cells, pool.dose)
    marginal = law.marginal.density(cells, pool.dose)
    tilt, shift = law.density(cells, pool.dose) / marginal, fit.sample.substrate.column("x3")
    assert aimed[tilt < 1 / 4].sum() > 0.1  # so that the floor matters
    weights = {
        "none": np.ones(len(pool)),
        "dose": aimed / marginal,
        "balanced": aimed / (marginal * np.maximum(tilt, 1 / 4)),
        "full": np.exp(0.5 * shift[pool.unit]) * aimed / fit.model.density(cells, pool.dose),
    }[transport]
    found = answer(fit, M7=Innovation(transport=transport, covariance=LAW))[1]["M7"].diagnostics
    np.testing.assert_allclose(found["ess"], weights.sum() ** 2 / (weights @ weights))
    np.testing.assert_allclose(found["largest_weight"], weights.max() / weights.sum())


def test_the_law_of_ordered_scores_is_not_fitted_on_the_scored_units():
    fit, _ = oracle_fit(Controlled(rho=0.95), *square(24), np.nan)
    pool = fit.calibration
    outcome = fit.sample.outcome.copy()
    outcome[pool.unit] += np.random.default_rng(0).normal(size=len(pool))

    def relative_widths(fit):
        """They follow from the law alone, once the scale and the quantile are divided out."""
        block, sets = answer(fit, M7=Innovation("ordered"))
        widths = np.diff(sets["M7"].intervals[:, 0])[:, 0] / block.scale
        return widths / widths.mean()

    before = relative_widths(fit)
    assert before.std() > 1e-3
    disturbed = replace(fit, sample=replace(fit.sample, outcome=outcome))
    np.testing.assert_allclose(relative_widths(disturbed), before)
