"""The designs and kinds of outcome that strain effect estimates, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit

import geodose
from geodose.design.draw import draw
from geodose.design.load import load_experiment
from geodose.design.replication import Replication
from geodose.engine.execution.plan import make_plan
from geodose.simulation.outcome_kinds import outcome_distribution, untreated_sd

SIDE = 30
KINDS = ["counts", "binary", "skewed", "zero-inflated", "crop-failure"]


@pytest.fixture
def land(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, y = 10.0 * np.indices((SIDE, SIDE)).reshape(2, -1)
    soil = rng.normal(size=SIDE**2)
    crop = 40 + 3 * soil + rng.normal(size=SIDE**2)
    frame = pd.DataFrame({"x": x, "y": y, "soil": soil, "crop": crop, "farm": x < 150})
    frame.to_csv("land.csv", index=False)
    return frame


def experiment(design, response="linear", kind="additive", **data):
    keys = {"planted_design": design, "planted_response": response, "planted_outcome": kind}
    data = {"path": "land.csv", "outcome": "crop", "features": ["soil"], **data}
    configurations = {"only": keys | {"split": "random"}}
    return load_experiment(
        {"data": data, "configurations": configurations, "targets": "all", "replications": 1}
    )


def drawn(land, *names, **data):
    """The sample, the truth, and a table of the units with the planted part of each outcome."""
    settings = experiment(*names, **data)
    (substrate,) = make_plan(settings).substrates.values()
    sample, truth = draw(Replication(settings, "only", 1), substrate, substrate)
    units = land.iloc[sample.substrate.row].reset_index(drop=True)
    sd = units["crop"][np.isfinite(sample.outcome)].std(ddof=0)
    units["dose"] = sample.dose
    units["plot"] = sample.design.assignment_unit
    units["planted"] = (sample.outcome - units["crop"]) / sd
    return sample, truth, units


def simulated(kind, land, gain, rng, size):
    """Outcomes from NumPy's samplers, by the formulas in the docs."""
    match kind:
        case "counts":
            return rng.poisson(np.exp(1 + 0.3 * land + gain) * rng.gamma(0.5, 2, size))
        case "binary":
            return rng.binomial(1, expit(-3 + 0.3 * land + 1.5 * gain), size)
        case "skewed":
            return np.exp(0.3 * land + 0.7 * gain + rng.normal(size=size))
        case "zero-inflated":
            counts = rng.poisson(np.exp(1.5 + 0.3 * land + 0.5 * gain), size)
            return counts * rng.binomial(1, expit(gain - 1), size)
        case "crop-failure":
            healthy = rng.normal(10 + 0.7 * land - 0.25 * gain, 0.5, size)
            return healthy * rng.binomial(1, 1 - 0.06 * (1 - gain), size)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_the_mean_and_the_quantiles_of_a_simulation(kind):
    rng = np.random.default_rng(0)
    draws = simulated(kind, 1.0, 0.6, rng, 200_000)
    distribution = outcome_distribution(kind, np.array([1.0]), np.array([0.6]))
    assert abs(distribution.mean()[0] - draws.mean()) < 4 * draws.std() / np.sqrt(len(draws))
    shares = np.array([0.01, 0.3, 0.7, 0.95])
    quantiles = distribution.quantile(shares)
    assert ((draws[:, None] <= quantiles).mean(axis=0) > shares - 0.005).all()
    assert ((draws[:, None] < quantiles).mean(axis=0) < shares + 0.005).all()
    untreated = simulated(kind, 0.0, 0.0, rng, 200_000)
    assert untreated_sd(kind) == pytest.approx(untreated.std(), rel=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_without_a_response_a_cell_has_one_outcome_at_every_dose(land, kind):
    _, truth, _ = drawn(land, "plots", "none", kind)
    assert (np.ptp(truth.observed.reshape(-1, 5), axis=1) == 0).all()
    assert (np.ptp(truth.expected.reshape(-1, 5), axis=1) == 0).all()
    assert np.ptp(truth.observed) > 0


def test_expected_counts_follow_the_land_and_the_observed_ones_scatter_around_them(land):
    sample, truth, units = drawn(land, "plots", "linear", "counts")
    known = units["crop"].drop(sample.queries.unit)
    z = ((units["crop"] - known.mean()) / known.std(ddof=0)).clip(-3, 3).to_numpy()
    expected = np.exp(1 + 0.3 * z[sample.queries.unit] + sample.queries.dose)
    np.testing.assert_allclose(truth.expected, expected)
    assert (np.diff(truth.observed.reshape(-1, 5)) >= 0).all()
    ratio = pd.Series(sample.outcome / np.exp(1 + 0.3 * z + sample.dose))
    assert abs(ratio.mean() - 1) < 3 * ratio.sem()


@pytest.mark.parametrize(("design", "count"), [("regions", 42), ("checkerboard", 100)])
def test_a_unit_lies_in_one_site_and_has_one_dose_and_one_level(land, design, count):
    sample, _, units = drawn(land, design, site="farm")
    by_plot = units.assign(level=units["planted"] - units["dose"]).groupby("plot")
    assert sample.design.randomised and by_plot.ngroups == pytest.approx(count, abs=5)
    assert (by_plot[["dose", "farm"]].nunique() == 1).all(axis=None)
    assert by_plot["level"].std().max() < 1e-9
    assert 0.35 < by_plot["level"].mean().std() < 0.65
    assert not sample.gates().any()


def test_the_outcome_follows_the_applied_dose_and_the_record_has_an_error(land):
    _, exact_truth, exact = drawn(land, "plots")
    _, truth, units = drawn(land, "dose-error")
    np.testing.assert_allclose(units["planted"].dropna(), exact["dose"][units["planted"].notna()])
    np.testing.assert_array_equal(truth.expected, exact_truth.expected)
    assert (units["dose"] - exact["dose"]).std() == pytest.approx(0.1, rel=0.1)


def test_smooth_doses_with_an_error_and_with_a_confounder(land):
    def roughness(units):
        return units.pivot(index="x", columns="y", values="dose").diff().stack().std()

    sample, _, smooth = drawn(land, "smooth")
    _, _, noisy = drawn(land, "smooth-dose-error")
    _, _, confounded = drawn(land, "smooth-confounded", "none")
    assert sample.design.assignment_unit is None and not sample.design.randomised
    assert max(roughness(smooth), roughness(confounded)) < 0.1  # 0.4 if cells were independent
    np.testing.assert_array_equal(noisy["planted"], smooth["planted"])
    assert (noisy["dose"] - smooth["dose"]).std() == pytest.approx(0.1, rel=0.1)
    assert confounded["planted"].corr(confounded["dose"]) > 0.6


def test_the_headland_is_the_outer_rows_and_no_part_of_the_trial(land):
    sample, _, units = drawn(land, "headland", "none")
    on_edge = (units[["x", "y"]] - 145).abs().max(axis=1) > 130  # two rows hold 25% of the cells
    assert sample.design.headland == pytest.approx(15)
    assert (units["plot"] < 0).equals(on_edge) and (units["dose"][on_edge] == 0.75).all()
    seen = units["planted"].notna()
    np.testing.assert_allclose(units["planted"][seen], -2.0 * on_edge[seen], atol=1e-9)
    assert not on_edge[sample.queries.unit].any()


def test_land_without_an_inside_has_no_headland(land):
    land.assign(x=10.0 * land.index, y=5.0 * land.index).to_csv("land.csv", index=False)
    with pytest.raises(geodose.InputError, match="leaves none for the trial"):
        make_plan(experiment("headland"))


def test_under_interference_half_of_the_response_is_to_the_doses_around(land):
    sample, truth, units = drawn(land, "interference", site="farm")
    near = cdist(units[["x", "y"]], units[["x", "y"]]) <= 35
    near &= np.equal.outer(units["farm"].to_numpy(), units["farm"].to_numpy())
    around = near @ sample.dose / near.sum(axis=1)
    seen = units["planted"].notna()
    np.testing.assert_allclose(units["planted"][seen], (sample.dose + around)[seen] / 2, atol=1e-9)
    assert sample.design.spillover == pytest.approx(35)
    total_effect = np.ptp(truth.expected.reshape(-1, 5), axis=1)
    np.testing.assert_allclose(total_effect, units["crop"][seen].std(ddof=0))


def test_evaluate_crosses_kinds_with_designs_and_refuses_a_kind_without_planting(land):
    keys = {"design": "regions", "response": "linear", "outcome_kind": ["additive", "binary"]}
    run = geodose.evaluate("land.csv", "crop", plant=True, dry_run=True, replications=1, **keys)
    kinds = {name: each.planted_outcome for name, each in run.experiment.configurations.items()}
    assert kinds == {"regions linear": "additive", "regions linear binary": "binary"}
    with pytest.raises(geodose.InputError, match="`outcome_kind` says what to plant"):
        geodose.evaluate("land.csv", "crop", outcome_kind="counts", dry_run=True)
    with pytest.raises(geodose.InputError, match="planted_outcome needs planted_design"):
        load_experiment({"defaults": {"planted_outcome": "counts"}})


def test_the_settings_of_effect_checks_are_those_that_real_land_gets(land):
    data = {"path": "land.csv", "outcome": "crop"}
    real = load_experiment({"extends": "effect-settings", "data": data}, replications=1)
    assert list(make_plan(real).manifest.layouts) == list(
        load_experiment("effect-checks").configurations
    )
