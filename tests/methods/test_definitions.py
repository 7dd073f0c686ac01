"""Each method against its definition, written out the slow way."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from methods.worlds import answer, oracle_fit, square

from geodose import Refusal
from geodose.design.plugins import METHODS
from geodose.inference import gates
from geodose.inference.quantiles import WeightedScores
from geodose.methods.calibrated import calibrate_methods
from geodose.metrics.scoring import score
from geodose.simulation.controlled import Controlled
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

SCENARIO = Controlled(rho=0.7, overlap="good", dose_noise=True)


def slow_quantile(scores, weights, target_weight, alpha):
    level = (1 - alpha) * (weights.sum() + target_weight)
    return min((s for s in scores if weights[scores <= s].sum() >= level - 1e-9), default=np.inf)


@pytest.fixture(scope="module")
def world():
    return oracle_fit(SCENARIO, *square(16), 0.6, bandwidth=0.2)


def ratios(fit, units, dose):
    density = fit.oracle.treatment.density(fit.cells(units), dose)
    return fit.dose_space.intervention_density(dose, 0.6) / density


@pytest.mark.parametrize("seed", range(20))
def test_weighted_scores_with_ties_zero_weights_and_removals(seed):
    rng = np.random.default_rng(seed)
    size, alpha = rng.integers(5, 40), rng.choice([0.1, 0.25, 0.5])
    scores, weights = rng.integers(0, 12, size) * 1.0, rng.integers(0, 4, size) * 1.0
    without = np.array([rng.choice(np.arange(-1, size), 4, replace=False) for _ in range(9)])
    target, probe = rng.integers(1, 4, 9) * 1.0, rng.integers(0, 12, 9) * 1.0
    table = WeightedScores(scores, weights)
    quantile, pvalue = (
        table.quantile(alpha, target, without),
        table.pvalue(probe, target, 1, without),
    )
    ess, largest = table.concentration(9, without)
    for query in range(9):
        kept = np.setdiff1d(np.arange(size), without[query])
        s, w = scores[kept], weights[kept]
        assert quantile[query] == slow_quantile(s, w, target[query], alpha)
        tail = w[s >= probe[query]].sum() + target[query]
        assert pvalue[query] == pytest.approx(tail / (w.sum() + target[query]))
        expected = (w.sum() ** 2 / (w @ w), w.max() / w.sum()) if w.any() else (0, 1)
        assert (ess[query], largest[query]) == pytest.approx(expected)


@pytest.mark.parametrize(("size", "expected"), [(8, np.inf), (9, 9), (19, 18)])
def test_the_rank_is_never_clipped(size, expected):
    assert WeightedScores(np.arange(1.0, size + 1)).quantile(0.1, np.ones(1))[0] == expected


def test_the_patch_allowance_widens_only_for_clumped_misses():
    scores = np.arange(600.0)
    table, one = WeightedScores(scores), np.ones(1)
    spread_out = scores.reshape(100, 6).T.ravel()
    assert table.for_dependent(spread_out, 0.1).quantile(0.1, one) == table.quantile(0.1, one)
    assert table.for_dependent(scores, 0.1).quantile(0.1, one) == 593  # 0.9 x (600 + 60) - 1


@pytest.mark.parametrize("label", ["M1", "M2", "M5", "GS", "E2", "E3"])
def test_split_methods(world, label):
    fit, _ = world
    block, sets = answer(fit, method=METHODS[label]())
    pool, graph = fit.calibration, fit.sample.substrate.graph.toarray()
    weighted = label in ("M2", "M5", "E2")
    weights = ratios(fit, pool.unit, pool.dose) if weighted else np.ones(len(pool))
    own = ratios(fit, block.unit, block.dose) if weighted else np.ones(len(block))
    independent = []
    for position, unit in enumerate(pool.unit):
        if not graph[unit, pool.unit[independent]].any():
            independent.append(position)
    for query, target in enumerate(block.unit):
        used = np.arange(len(pool))
        if label in ("M5", "GS"):
            used = [p for p in independent if not graph[target, pool.unit[p]]]
        if label == "E3":
            used = np.argsort(np.hypot(*(pool.coords - block.coords[query]).T), kind="stable")[:50]
        quantile = slow_quantile(np.abs(pool.residual[used]), weights[used], own[query], 0.1)
        expected = block.location[query] + np.array([-1, 1]) * quantile * block.scale[query]
        np.testing.assert_allclose(sets["method"].intervals[query, 0], expected)


@pytest.mark.parametrize("label", ["M3", "M4", "M6"])
def test_orbit_methods_against_the_joint_density_of_all_observed_units(world, label):
    fit, outcome = world
    block, sets = answer(fit, method=METHODS[label](block_size=4, route="exact"))
    pool, laws = fit.calibration, fit.model
    graph = fit.sample.substrate.graph.toarray().astype(float)
    spread = graph / np.sqrt(np.outer(graph.sum(0), graph.sum(0)))
    covariance = SCENARIO.sigma**2 * np.linalg.inv(np.eye(len(graph)) - SCENARIO.rho * spread)
    for query in range(4):
        near = np.argsort(np.hypot(*(pool.coords - block.coords[query]).T), kind="stable")[:3]
        units, slots = np.append(pool.unit, block.unit[query]), np.append(near, len(pool))
        precision, cells = np.linalg.inv(covariance[np.ix_(units, units)]), fit.cells(units[slots])
        dose = np.append(pool.dose[near], block.dose[query])
        values = np.append(pool.outcome[near], outcome[query])
        own = (values - laws.location(cells, dose)) / laws.scale(cells, dose)
        weights, sizes = [], []
        for order in map(list, permutations(range(4))):
            residual, factor = np.append(pool.residual, 0.0), 1.0
            residual[slots] = own[order]
            if label == "M4":
                factor = ratios(fit, units[slots], dose)[order[-1]]
            if label == "M6":
                scale = laws.scale(cells, dose[order])
                residual[slots] = (values[order] - laws.location(cells, dose[order])) / scale
                factor = laws.density(cells, dose[order])[:-1].prod() / scale.prod()
                factor *= fit.dose_space.intervention_density(dose[order][-1:], 0.6)[0]
            weights.append(factor * np.exp(-residual @ precision @ residual / 2))
            sizes.append(abs(residual[-1]))
        expected = np.average(np.array(sizes) >= sizes[0] - 1e-12, weights=weights)
        assert sets["method"].pvalue(outcome, 1.0)[query] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("spatial", ["oracle", "covariance"])
def test_vecchia_omits_less_as_it_keeps_more_and_ends_at_the_exact_route(spatial):
    fit, outcome = oracle_fit(SCENARIO, *square(21), 0.6, bandwidth=0.2)  # over 192 calibrate
    methods = {f"m{m}": METHODS["M6"](neighbours=m, spatial=spatial) for m in (2, 16, 512)}
    _, sets = answer(fit, exact=METHODS["M6"](route="exact", spatial=spatial), **methods)
    omitted = [sets[name].diagnostics["omitted_information"].mean() for name in methods]
    assert omitted[0] >= omitted[1] >= omitted[2] == 0
    assert omitted[0] > 0
    assert sets["m2"].diagnostics["omitted_is_exact"].all() == (spatial == "oracle")
    np.testing.assert_allclose(
        sets["m512"].pvalue(outcome, 1), sets["exact"].pvalue(outcome, 1), atol=1e-9
    )


@pytest.mark.parametrize("label", [label for label in METHODS if label.isupper()])  # no peer
def test_sets_agree_with_pvalues_and_do_not_depend_on_the_block(world, label):
    fit, outcome = world
    calibrated = calibrate_methods(fit, {label: METHODS[label]()})

    def fields(rows):
        block = calibrated.block(rows, fit.sample.substrate)
        return score(calibrated.answer(block)[label], block, outcome[rows], outcome[rows]).fields

    whole, part = fields(slice(None)), fields(slice(2, 5))
    assert (whole["refusal"] == 0).all()
    np.testing.assert_array_equal(whole["covered"], whole["pvalue"] > 0.1)
    for name, values in part.items():
        np.testing.assert_allclose(values, whole[name][2:5], atol=1e-8, err_msg=name)


def refusals(fit, *labels):
    _, sets = answer(fit, **{label: METHODS[label]() for label in labels})
    return [set(map(Refusal, sets[label].refusal)) for label in labels]


def test_an_atom_is_served_only_where_it_was_observed():
    labels = "M2", "M4", "M6", "M7"
    without, _ = oracle_fit(Controlled(atoms="none"), *square(20), 1.0)
    assert refusals(without, *labels) == [{Refusal.UNOBSERVED_ATOM}] * 4
    observed, _ = oracle_fit(Controlled(atoms="more", confounding="none"), *square(20), 1.0)
    assert refusals(observed, *labels, "E1") == [{Refusal.NONE}] * 4 + [{Refusal.NOT_APPLICABLE}]


def test_a_dose_that_nobody_got_is_refused():
    fit, _ = oracle_fit(Controlled(overlap="severe", confounding="none"), *square(16), 0.98)
    assert refusals(fit, "M2", "M6", "M7") == [{Refusal.LOW_ESS}] * 2 + [{Refusal.DOSE_GAP}]


def test_dose_methods_cannot_operate_without_a_treatment(world):
    fit, _ = world

    class Zero:
        location = staticmethod(lambda cells, dose: np.zeros(len(cells)))
        scale = staticmethod(lambda cells, dose: np.ones(len(cells)))

    queries = replace(fit.sample.queries, centre=np.full(len(fit.sample.queries), np.nan))
    sample = replace(fit.sample, dose=None, dose_space=None, oracle=None, queries=queries)
    fit = replace(fit, sample=sample, model=Zero())
    assert refusals(fit, "M2", "M4", "M5", "M6") == [{Refusal.NO_TREATMENT}] * 4
    assert refusals(fit, "M1", "M3", "GS", "M7") == [{Refusal.NONE}] * 4


def test_a_site_without_calibration_and_a_tiny_pool_are_refused():
    substrate, roles = square(16)
    apart = Substrate.build(substrate.coords, {}, site=roles == Role.TEST, cell_size=1.0)
    fit, _ = oracle_fit(SCENARIO, apart, roles[apart.row], np.nan)
    assert refusals(fit, "M3", "M6", "M7", "E3") == [{Refusal.NO_LOCAL_CALIBRATION}] * 4
    fit, _ = oracle_fit(SCENARIO, *square(7, seed=1), np.nan)
    assert refusals(fit, "M3", "M5", "M6", "GS") == [{Refusal.FEW_GRAPH_SAFE}] * 4


def test_gate_thresholds_and_sentences():
    codes = gates.weight_gates(np.array([2.9, 3, 3.0]), np.array([0.4, 0.5, 0.51]))
    assert codes.tolist() == [Refusal.LOW_ESS, 0, Refusal.HEAVY_WEIGHT]
    assert gates.bound_gate(0.1, np.array([1.6, 1.63])).tolist() == [0, Refusal.VACUOUS_BOUND]
    assert len({code.sentence for code in Refusal}) == len(Refusal)
