"""Planted responses, checked against their definitions through ordinary runs."""

import numpy as np
import pandas as pd
import pytest
from engine.lab import command, tables, threads
from scipy.special import ndtri
from scipy.stats import ks_2samp
from sklearn.dummy import DummyRegressor

import geodose
from geodose.design.draw import draw
from geodose.design.load import load_experiment
from geodose.design.replication import Replication
from geodose.engine.execution.fitted import fit_replication
from geodose.engine.execution.plan import make_plan
from geodose.simulation import planting

SIDE = 30
DESIGNS = ["plots", "strips", "confounded", "own", "fine-scale"]
RESPONSES = ["none", "plateau", "patchy", "hump", "spill-over"]
METHODS = """
import numpy as np
from geodose import Method, Sets

class Flat(Method):
    def calibrate(self, fit): pass
    def predict(self, block):
        middle = block.features[:, 0]
        return Sets.between(middle - 1, middle + 1, prediction=middle)

class Choosy(Flat):
    def predict(self, block):
        middle = block.location
        refusal = 8 * ((block.unit + 4 * block.dose) % 3 < 1)
        return Sets.between(middle - 1, middle + 1, prediction=middle, refusal=refusal)
"""


@pytest.fixture(scope="module")
def client():
    with threads(1) as cluster, cluster.get_client() as client:
        yield client


@pytest.fixture
def land(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "planted_methods.py").write_text(METHODS)
    rng = np.random.default_rng(0)
    x, y = 10.0 * np.indices((SIDE, SIDE)).reshape(2, -1)
    soil = rng.normal(size=SIDE**2)
    rate = rng.uniform(50, 150, (6, 6))[(x // 50).astype(int), (y // 50).astype(int)]
    crop = (
        40 + 3 * soil + 4 * np.sin(x / 60) * np.cos(y / 45) + rate / 20 + rng.normal(size=SIDE**2)
    )
    frame = pd.DataFrame({"x": x, "y": y, "soil": soil, "rate": rate, "crop": crop})
    frame.to_csv("land.csv", index=False)
    return frame


def experiment(pairs, **settings):
    data = {"path": "land.csv", "outcome": "crop", "treatment": "rate", "features": ["soil"]}
    planted = {f"{d} {r}": {"planted_design": d, "planted_response": r} for d, r in pairs}
    keys = {"data": data, "defaults": {"split": "random"}, "configurations": planted}
    return {**keys, "replications": 1, "targets": "all", **settings}


def drawn(design, response):
    settings = load_experiment(experiment([(design, response)]))
    (substrate,) = make_plan(settings).substrates.values()
    return draw(Replication(settings, f"{design} {response}", 1), substrate, substrate)


def test_the_true_response_has_no_bias_and_ignoring_the_dose_misses_all_of_it(land, client):
    pairs = [*zip(DESIGNS, RESPONSES[1:] + RESPONSES[1:2], strict=True), ("plots", "none")]
    settings = experiment(pairs, learners=["oracle"], methods=["M1", "planted_methods:Flat"])
    summary = geodose.run_experiment(settings, "run", client=client).summary
    true, flat = (rows.set_index("configuration") for _, rows in summary.groupby("method"))
    np.testing.assert_allclose(true[["effect_bias", "curve_error", "regret"]], 0, atol=1e-8)
    np.testing.assert_allclose(flat["effect_bias"], -flat["true_effect"], atol=1e-8)
    assert flat.loc["plots plateau", "true_effect"] == pytest.approx(1 - np.exp(-3), abs=0.06)
    assert flat.loc["plots none", "true_effect"] == 0


def test_the_summary_equals_a_pandas_computation_whatever_the_blocks(land, client):
    settings = experiment([("strips", "hump")], methods=["planted_methods:Choosy"], replications=2)
    run = geodose.run_experiment(settings, "run", client=client)
    geodose.run_experiment(settings, "small blocks", client=client, block_size=203)
    assert tables(run.folder) == tables(run.folder.with_name("small blocks"))

    queries, deviation = run.queries(), land["crop"].std(ddof=0)
    found, true = (
        queries.pivot(index=["replication", "unit"], columns="dose", values=name) / deviation
        for name in ("prediction", "outcome")
    )
    error = found - true
    at_best = true.to_numpy()[np.arange(len(true)), found.columns.get_indexer(found.idxmax(axis=1))]
    by_dose = queries.groupby("dose")["covered"].mean()
    expected = {
        "effect_bias": (error[1.0] - error[0.0]).mean(),
        "curve_error": np.sqrt(error.var(axis=1, ddof=0).mean()),
        "regret": (true.max(axis=1) - at_best).mean(),
        "rmse": np.sqrt(((queries["prediction"] - queries["outcome"]) ** 2).mean()),
        "lowest_dose_coverage": by_dose.min(),
    }
    assert run.summary.iloc[0][list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)
    strata = run.strata.query("by == 'dose'")
    assert list(strata["stratum"]) == ["0", "0.25", "0.5", "0.75", "1"]
    np.testing.assert_allclose(strata["coverage"], by_dose)


@pytest.mark.parametrize(("design", "response"), list(zip(DESIGNS, RESPONSES[::-1], strict=True)))
def test_no_targets_outcome_reaches_a_method(land, design, response):
    before, truth = drawn(design, response)
    rows = before.substrate.row[np.unique(before.queries.unit)]
    land.loc[rows, "crop"] += np.random.default_rng(1).normal(0, 50, len(rows))
    land.to_csv("land.csv", index=False)
    after, changed = drawn(design, response)
    assert (changed.observed != truth.observed).all()
    assert np.isnan(after.outcome[after.queries.unit]).all() and "crop" not in after.feature_names
    for name in ("outcome", "dose", "roles", "domain"):
        np.testing.assert_array_equal(getattr(after, name), getattr(before, name))


def test_the_land_is_kept_and_the_plateau_is_as_defined(land):
    sample, truth = drawn("plots", "plateau")
    rows = land.iloc[sample.substrate.row]
    seen = np.isfinite(sample.outcome)
    soil = rows["soil"] - rows["soil"].median()
    gain = rows["crop"][seen].std(ddof=0) * (
        1 + 0.5 * np.tanh(soil / (1.4826 * soil.abs().median()))
    )
    expected = rows["crop"] + gain * (1 - np.exp(-3 * sample.dose))
    np.testing.assert_allclose(sample.outcome[seen], expected[seen])
    np.testing.assert_allclose(truth.observed[::5], rows["crop"].iloc[sample.queries.unit[::5]])


def changes_between_neighbours(dose):
    grid = dose.reshape(60, 60)
    return (np.diff(grid, axis=0) != 0).mean() + (np.diff(grid, axis=1) != 0).mean()


@pytest.mark.parametrize("shape", ["plots", "strips"])
@pytest.mark.parametrize("seed", range(3))
def test_levels_are_dealt_evenly_to_compact_pieces(shape, seed):
    coords = np.indices((60, 60)).reshape(2, -1).T * 1.0
    dose = planting.trial(shape, coords, np.zeros(3600, int), np.random.default_rng(seed)).dose
    levels, counts = np.unique(dose, return_counts=True)
    assert list(levels) == [0, 0.25, 0.5, 0.75, 1]
    np.testing.assert_allclose(counts, 720, rtol=0.06)
    assert 0.15 < changes_between_neighbours(dose) < 0.5  # 1.6 if cells were dealt one by one


def test_confounded_doses_follow_the_mean_of_the_nearest_twentieth(land):
    sample, _ = drawn("confounded", "none")
    seen, coords = np.isfinite(sample.outcome), sample.substrate.coords
    distance = np.linalg.norm(coords[:, None] - coords[seen], axis=2)
    nearest = np.argsort(distance, axis=1, kind="stable")[:, : round(0.05 * seen.sum())]
    regional = sample.outcome[seen][nearest].mean(axis=1)
    assert np.corrcoef(regional, ndtri(sample.dose))[0, 1] == pytest.approx(0.8, abs=0.03)


def test_the_own_map_keeps_its_doses_and_patches_and_leaves_its_place(land):
    sample, _ = drawn("own", "none")
    moved = pd.Series(sample.dose, sample.substrate.row).sort_index().to_numpy()
    original = ((land["rate"] - land["rate"].min()) / np.ptp(land["rate"])).to_numpy()
    assert ks_2samp(moved.round(9), original.round(9)).statistic < 0.03
    assert abs(np.corrcoef(moved, original)[0, 1]) < 0.1
    assert (np.diff(moved.reshape(SIDE, SIDE)) == 0).mean() > 0.7


@pytest.mark.slow
def test_the_command_plants_without_a_treatment_and_the_report_draws_the_curves(land, client):
    words = ["evaluate", "land.csv", "--outcome", "crop", "--methods", "M1"]
    words += ["--replications", 1, "--targets", 20]
    words += ["--scheduler", client.scheduler.address]
    printed = command(*words, "--plant", "--response", "none,hump", "--out", "run").output
    assert "curve error" in printed and "only the doses" not in printed
    summary = pd.read_csv("run/summary.csv")
    assert list(summary["configuration"]) == [
        f"{design} {response}" for design in DESIGNS[:3] for response in ("none", "hump")
    ]
    assert summary[["effect_bias", "curve_error", "regret", "rmse"]].notna().all(axis=None)
    command("report", "run")
    curves = pd.read_csv("run/report/curves.csv").query(
        "dose == 1 and configuration == 'plots hump'"
    )
    effect = curves.set_index("method")["effect"]
    bias = summary.set_index("configuration").loc["plots hump", "effect_bias"]
    assert effect["M1"] - effect["true"] == pytest.approx(bias, abs=1e-3)

    assert "only the doses that cells received" in command(*words, "--out", "plain").output
    assert list(geodose.open_run("plain").experiment.configurations) == ["blocks"]
    for flags, message in (
        (["--plant", "--design", "own"], "own design.*needs a treatment"),
        (["--plant", "--response", "plato"], "Did you mean 'plateau'"),
        (["--design", "plots"], "Add --plant"),
    ):
        with pytest.raises(geodose.InputError, match=message):
            command(*words, *flags, "--out", "never")


@pytest.mark.slow
def test_evaluate_meets_the_refusals_of_predict(land, client):
    """On so few rows M7 refuses many doses. Unweighted, it would return a set for every cell."""
    few = land.sample(150, random_state=0).assign(rate=np.linspace(0, 1, 150) ** 3)
    few.to_csv("land.csv", index=False)
    settings = experiment([], methods=["M7"], replications=8) | {"configurations": {"random": {}}}
    run = geodose.run_experiment(settings, "run", client=client)
    evaluated = run.summary["return_rate"][0]
    model = geodose.ConformalDoseRegressor(treatment="rate", method="M7").fit(few, "crop")
    predicted = model.predict_sets(few, dose="rate")["lower"].notna().mean()
    assert run.queries()["aimed_dose"].isna().all()
    assert predicted < 0.8 and evaluated == pytest.approx(predicted, abs=0.15)


def test_a_mask_hides_its_rows_and_no_others(land, client):
    hidden = (land["x"] - 100) ** 2 + (land["y"] - 100) ** 2 < 60**2
    land.assign(seen=land["crop"].mask(hidden)).to_csv("land.csv", index=False)
    settings = experiment([], methods=["M1"]) | {"configurations": {"clouds": {"split": "mask"}}}
    with pytest.raises(geodose.InputError, match=r"needs data\.mask"):
        geodose.run_experiment(settings, "run", client=client)
    queries = geodose.run_experiment(
        settings, "run", client=client, data={"mask": "seen"}
    ).queries()
    assert sorted(queries["row"]) == list(land.index[hidden])


def test_the_bands_buffers_are_among_the_observed_units(land):
    settings = load_experiment(experiment([]) | {"configurations": {"band": {"split": "band"}}})
    (substrate,) = make_plan(settings).substrates.values()
    fit, _ = fit_replication(
        Replication(settings, "band", 1), substrate, substrate, DummyRegressor(), []
    )
    assert sorted([*fit.observed.unit, *fit.sample.queries.unit]) == list(range(SIDE**2))
    np.testing.assert_array_equal(
        fit.observed.outcome, land["crop"][substrate.row[fit.observed.unit]]
    )


@pytest.mark.parametrize("assignment", ["plots", "strips", "confounded"])
def test_simulated_assignments_and_a_slope_that_varies_in_space(assignment):
    def sample_of(slope):
        keys = {"scenario": "controlled", "substrate": "lattice-30", "assignment": assignment}
        settings = load_experiment({"defaults": keys | {"varying_slope": slope}})
        (substrate,) = make_plan(settings).substrates.values()
        return draw(Replication(settings, "default", 1), substrate, substrate)[0]

    flat, varying = sample_of(0.0), sample_of(2.0)
    assert len(np.unique(flat.dose)) == (900 if assignment == "confounded" else 5)
    assert not flat.oracle.exact
    with np.errstate(invalid="ignore"):
        slope = pd.Series((varying.outcome - flat.outcome) / flat.dose)
    assert 1 < slope.std() < 3 and slope.diff().abs().median() < 0.5 * slope.std()


def test_planting_ignores_the_order_of_rows_that_differ_in_their_outcome_alone(land):
    twice = pd.concat([land, land.assign(crop=land["crop"] + 1)])
    samples = []
    for rows in (twice, twice[::-1]):
        rows.to_csv("land.csv", index=False)
        samples.append(drawn("confounded", "plateau"))
    (first, first_truth), (second, second_truth) = samples
    np.testing.assert_array_equal(first.outcome, second.outcome)
    np.testing.assert_array_equal(first_truth.observed, second_truth.observed)


def test_a_site_that_is_left_out_hides_itself_alone_and_its_name_may_hold_a_year(land):
    land.assign(farm=np.where(land["x"] < 150, "a_2020", "b_2021")).to_csv("land.csv", index=False)
    keys = experiment([]) | {"configurations": {"out": {"split": "site"}}}
    settings = load_experiment(keys, data={"site": "farm", "outcome_year": 2020})
    (substrate,) = make_plan(settings).substrates.values()
    fit, _ = fit_replication(
        Replication(settings, "out", 1), substrate, substrate, DummyRegressor(), []
    )
    assert list(fit.observed.unit) == list(np.flatnonzero(substrate.site == 1))
