"""The peers against their definitions, and against what every method promises."""

import pickle
import subprocess
import sys
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from methods.worlds import answer
from scipy.spatial.distance import cdist
from scipy.stats import norm, t
from sklearn.model_selection import KFold

from geodose import ConformalDoseRegressor, Refusal
from geodose.design.plugins import make_method
from geodose.errors import InputError
from geodose.methods.calibrated import calibrate_methods
from geodose.methods.peers import cv_plus, kriging
from geodose.models.fit import Fit
from geodose.models.learners import LEARNERS, UnitFree
from geodose.models.sample import Queries, Sample
from geodose.seeds import Streams
from geodose.spatial.quantiser import STEPS_LOG2
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

PACKAGES = {
    "kriging": "gpboost",
    "gpboost": "gpboost",
    "quantile-forest": "quantile_forest",
    "cv-plus": "mapie",
}
QUICK = {"quantile-forest": {"trees": 30}, "gpboost": {"neighbours": 5}}
OBSERVED = Role.TRAINING, Role.SUPPORT, Role.CALIBRATION
every_peer = pytest.mark.parametrize("label", PACKAGES)


def peer(label, **options):
    pytest.importorskip(PACKAGES[label])
    return make_method(label, QUICK.get(label, {}) | options, Path())


def land(side=12):
    """Two sites on one lattice, which is full of equal distances, and ten places taken twice."""
    rng = np.random.default_rng(0)
    x, y, site = np.indices((side, side, 2)).reshape(3, -1)
    table = pd.DataFrame({"x": x, "y": y, "site": site}, dtype=float)
    table = pd.concat([table, table[:10]], ignore_index=True)
    size = len(table)
    table["soil"], table["dose"] = rng.normal(size=size), rng.random(size)
    table["role"] = rng.choice([*OBSERVED, Role.TEST], size)
    field = np.sin(table.x / 2 + 2 * table.site) * np.cos(table.y / 2)
    table["outcome"] = field + table.soil / 2 + table.dose**2 + rng.normal(0, 0.3, size)
    return table


def stepped_land(side=12):
    """With a step in the feature, which trees can follow and a linear trend cannot."""
    table = land(side)
    return table.assign(outcome=table.outcome + 2 * (table.soil.abs() < 0.6))


def land_with_a_varying_response(side=12):
    """The response is dose^2 + 2 soil dose, so that the best dose depends on the soil."""
    table = land(side)
    return table.assign(outcome=table.outcome + 2 * table.soil * table.dose)


def fit_of(table, features=("soil", "site", "x", "y"), learner=None, alpha=0.1, **rest):
    """The targets' outcomes are left in the sample, where a method could reach them."""
    substrate = Substrate.build(table[["x", "y"]], table, site=table.site)
    roles = substrate.column("role").astype(int)
    dose = substrate.column("dose") if "dose" in table else None
    targets = np.flatnonzero(roles == Role.TEST)
    nothing = np.full(len(targets), np.nan)
    queries = Queries(targets, nothing if dose is None else dose[targets], nothing)
    outcome, domain = substrate.column("outcome"), (-np.inf, np.inf)
    sample = Sample(substrate, features, roles, dose, outcome, None, domain, queries, **rest)
    learner = learner or UnitFree(LEARNERS["xgb"]().set_params(n_estimators=15, learning_rate=0.3))
    return Fit(sample, None, alpha, Streams("peers"), learner)


def numbers(sets):
    return np.column_stack([sets.intervals[:, 0], sets.prediction])


def ends_and_mean(fit, method):
    found = numbers(answer(fit, peer=method)[1]["peer"])
    assert np.isfinite(found).all()
    return found


@pytest.mark.parametrize(
    ("covariance", "correlation"),
    [
        ("exponential", lambda d: np.exp(-d)),
        ("matern-1.5", lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d)),
        ("matern-2.5", lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d)),
    ],
)
def test_kriging_with_all_neighbours_is_universal_kriging(covariance, correlation):
    table = land(6)
    table = table.assign(one=1.0, other_site=1 - table.site, mix=table.soil - 0.3 * table.x)
    fit = fit_of(table, ("one", "soil", "site", "other_site", "x", "y", "mix"))
    found = ends_and_mean(fit, peer("kriging", neighbours=100, covariance=covariance))

    process = kriging.fit_process(fit, 100, covariance)
    nugget, sill = process.field.parameters[:2] * process.trend.outcome.spread**2
    reach = process.field.parameters[2] * process.field.quantiser.mark * 2**STEPS_LOG2
    assert min(nugget, sill) > 0.01  # or the comparison could not tell that either was left out
    rows = fit.sample.substrate.columns
    asked = (rows.role == Role.TEST).to_numpy()
    known, outcome = ~asked, rows.outcome[~asked].to_numpy()
    trend = np.column_stack([rows[["one", "soil", "site", "x", "y", "dose"]], rows.dose**2])
    field = sill * correlation(cdist(rows[["x", "y"]], rows[["x", "y"]]) / reach)
    field *= np.equal.outer(*[rows.site.to_numpy()] * 2)
    precision = np.linalg.inv(field[known][:, known] + nugget * np.eye(known.sum()))
    weighted = trend[known].T @ precision
    slopes = np.linalg.solve(weighted @ trend[known], weighted @ outcome)
    cross = field[asked][:, known]
    mean = trend[asked] @ slopes + cross @ precision @ (outcome - trend[known] @ slopes)
    half = norm.ppf(0.95) * np.sqrt(sill + nugget - (cross @ precision * cross).sum(axis=1))
    np.testing.assert_allclose(found, np.column_stack([mean - half, mean + half, mean]), atol=1e-3)


@pytest.mark.parametrize("label", ["kriging", "gpboost"])
@pytest.mark.parametrize("marked", [False, True])
def test_kriging_at_sites_with_one_observed_unit_and_with_none(label, marked, capfd):
    table = land()
    table.loc[[20, 21], ["site", "role"]] = [[-1, Role.TRAINING], [-1, Role.TEST]]
    table.loc[[30, 31], ["site", "role"]] = 2, Role.TEST
    marks = {f"site {number}": table.site == number for number in range(3) if marked}
    fit = fit_of(table.assign(**marks), ("soil", *marks), site_features=tuple(marks))
    block, sets = answer(fit, peer=peer(label))
    unobserved, width = block.site == 3, np.diff(sets["peer"].intervals).ravel()
    expected = Refusal.NO_LOCAL_CALIBRATION.where(unobserved & marked)
    np.testing.assert_array_equal(sets["peer"].refusal, expected)
    assert width[unobserved].min() > width[~unobserved].max()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("label", ["kriging", "gpboost"])
def test_kriging_refuses_what_it_cannot_fit(label):
    table = land(4)
    few = table.assign(role=np.where(table.index < 8, Role.TRAINING, Role.TEST))
    for rows, refusal in (few, Refusal.UNBOUNDED), (table.assign(outcome=1.0), Refusal.NUMERICAL):
        assert set(answer(fit_of(rows), peer=peer(label))[1]["peer"].refusal) == {refusal}


def test_kriging_takes_the_interactions_that_the_data_support():
    def interacting(table, **options):
        return peer("kriging", **options).fitted(fit_of(table)).trend.terms.interacting

    assert interacting(land_with_a_varying_response()) == (0,)
    assert interacting(land_with_a_varying_response(), interactions=False) == ()
    assert interacting(land()) == ()
    few = land(6)  # under ten units a term, however strong the interaction
    assert interacting(few.assign(outcome=few.outcome + 20 * few.soil * few.dose)) == ()


def test_krigings_advice_is_generalised_least_squares_averaged_over_the_cells():
    fit = fit_of(land_with_a_varying_response(7), ("soil",))
    method = peer("kriging", neighbours=60)  # all of a site's units
    units = fit.sample.queries.unit
    doses = np.array([0.0, 0.5, 1.0])
    allowed = np.ones((len(units), 3), bool)
    allowed[::4, 2] = False
    advice = method.advise(fit, units, doses, allowed)

    def terms(soil, dose):
        return np.column_stack([soil**i * dose**j for i in range(2) for j in range(3)])

    process = method.fitted(fit)
    observed = fit.observed
    nugget, sill = process.field.parameters[:2] * process.trend.outcome.spread**2
    distance = cdist(process.field.places, process.field.places) / process.field.parameters[2]
    field = sill * np.exp(-distance) * np.equal.outer(observed.site, observed.site)
    design = terms(observed.features[:, 0], observed.dose)
    weighted = np.linalg.solve(field + nugget * np.eye(len(observed)), design).T
    covariance = np.linalg.inv(weighted @ design)
    slopes = covariance @ weighted @ observed.outcome
    soil = fit.cells(units).features[:, 0]
    contrasts = np.stack([terms(soil, dose) - terms(soil, 0.0) for dose in doses], axis=1)
    average = contrasts.mean(axis=0)
    np.testing.assert_allclose(advice.effects.estimate, average @ slopes, atol=2e-3)
    np.testing.assert_allclose(
        advice.effects.covariance, average @ covariance @ average.T, rtol=1e-2
    )
    best = np.where(allowed, contrasts @ slopes, -np.inf).argmax(axis=1)
    assert len(set(best)) > 1
    np.testing.assert_array_equal(advice.chosen, best)
    prescribed = contrasts[np.arange(len(units)), best].mean(axis=0)
    half = t.ppf(0.95, len(observed) - 6) * np.sqrt(prescribed @ covariance @ prescribed)
    gain = prescribed @ slopes
    assert advice.gain == pytest.approx((gain, gain - half, gain + half), abs=2e-3)


def test_boosting_follows_a_step_that_kriging_cannot_and_still_covers():
    fit = fit_of(stepped_land(16))
    truth = fit.sample.outcome[fit.sample.queries.unit]
    linear = ends_and_mean(fit, peer("kriging", neighbours=5))
    lower, upper, mean = ends_and_mean(fit, peer("gpboost")).T
    assert np.std(mean - truth) < 0.6 * np.std(linear[:, 2] - truth)
    assert np.mean(upper - lower) < 0.65 * np.mean(linear[:, 1] - linear[:, 0])
    assert np.mean((lower <= truth) & (truth <= upper)) == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize(("side", "features"), [(4, ("soil",)), (8, ("constant",))])
def test_boosting_is_kriging_with_few_units_or_nothing_to_split_on(side, features):
    fit = fit_of(stepped_land(side).drop(columns="dose").assign(constant=1.0), features)
    linear = ends_and_mean(fit, peer("kriging", neighbours=5))
    np.testing.assert_array_equal(ends_and_mean(fit, peer("gpboost")), linear)


class Plane:
    """A learner with `fit` and `predict`, and nothing else of scikit-learn's."""

    def fit(self, X, y):
        self.slopes = np.linalg.lstsq(X, y)[0]

    def predict(self, X):
        return X @ self.slopes


def test_cv_plus_is_its_definition(monkeypatch):
    monkeypatch.setattr(cv_plus, "PAIRS_AT_ONCE", 2000)
    fit = fit_of(land(), learner=Plane(), alpha=0.2)
    found = ends_and_mean(fit, peer("cv-plus", folds=4))

    rows = fit.sample.substrate.columns
    design, asked = rows[[*fit.feature_names, "dose"]].to_numpy(), rows.role == Role.TEST
    known, outcome = design[~asked], rows.outcome[~asked].to_numpy()
    centres, errors = np.empty((len(known), asked.sum())), np.empty((len(known), 1))
    folds = KFold(4, shuffle=True, random_state=fit.streams.integer("cv-plus", "folds"))
    for kept, held in folds.split(known):
        slopes = np.linalg.lstsq(known[kept], outcome[kept])[0]
        centres[held] = design[asked] @ slopes
        errors[held, 0] = np.abs(outcome[held] - known[held] @ slopes)
    lower = np.sort(centres - errors, axis=0)[int(np.floor(0.2 * (len(known) + 1))) - 1]
    upper = np.sort(centres + errors, axis=0)[int(np.ceil(0.8 * (len(known) + 1))) - 1]
    np.testing.assert_allclose(found, np.column_stack([lower, upper, centres.mean(axis=0)]))


@pytest.mark.parametrize(("units", "bounded"), [(3, False), (8, False), (9, True)])
def test_cv_plus_is_unbounded_with_too_few_units(units, bounded):
    table = land(4)
    table["role"] = np.where(table.index < units, Role.TRAINING, Role.TEST)
    ends = answer(fit_of(table, learner=Plane()), peer=peer("cv-plus"))[1]["peer"].intervals
    assert np.isfinite(ends).all() if bounded else (ends == [-np.inf, np.inf]).all()


def test_cv_plus_cannot_use_the_oracle():
    with pytest.raises(InputError, match="cannot use the oracle"):
        peer("cv-plus").calibrate(replace(fit_of(land(4)), learner=None))


def test_the_forest_follows_noise_that_grows_with_the_dose():
    table = land(32)
    # Trees split on the mean, so they see the noise change only where the mean does too.
    truth = table.assign(mean=table.x / 16 + 2 * table.dose, noise=0.2 + table.dose)
    errors = np.random.default_rng(1).normal(size=len(table))
    # No feature holds the coordinates, on which the mean depends.
    fit = fit_of(truth.assign(outcome=truth["mean"] + truth.noise * errors), ("soil",))
    lower, upper, mean = ends_and_mean(fit, peer("quantile-forest", trees=100, leaf_size=15)).T
    truth = fit.sample.substrate.columns.iloc[fit.sample.queries.unit]
    law = norm(truth["mean"], truth.noise)
    covered, width = law.cdf(upper) - law.cdf(lower), upper - lower
    low, high = truth.dose < 1 / 3, truth.dose > 2 / 3
    assert [covered[low].mean(), covered[high].mean()] == pytest.approx([0.9, 0.9], abs=0.05)
    assert width[high].mean() > 1.7 * width[low].mean()  # truly 2.8 times; leaves blur the mean
    assert np.abs(mean - truth["mean"]).mean() < 0.25


def test_the_forest_keeps_an_atom_exactly_and_in_little_memory():
    table = land(20)
    fit = fit_of(table.assign(outcome=np.where(table.x < 8, 0.0, np.exp(table.outcome))))
    method = peer("quantile-forest")
    ends = ends_and_mean(fit, method)[:, :2]
    assert (ends[fit.sample.substrate.coords[fit.sample.queries.unit, 0] < 8] == 0).all()
    assert np.shape(method.forest.regressor.forest_.y_train_leaves)[-1] < 50


@every_peer
@pytest.mark.parametrize("dropped", [[], ["dose"]], ids=["dose", "no dose"])
def test_an_answer_depends_on_neither_the_other_queries_nor_the_process(label, dropped, capfd):
    fit = fit_of(stepped_land().drop(columns=dropped))
    substrate, queries = fit.sample.substrate, fit.sample.queries
    whole, calibrated = (
        ends_and_mean(fit, peer(label)),
        calibrate_methods(fit, {label: peer(label)}),
    )
    assert b"Substrate" not in pickle.dumps(calibrated)
    for copy in pickle.loads(pickle.dumps(calibrated)), deepcopy(calibrated):
        for rows in slice(3, 4), slice(5, None, 2):
            part = copy.answer(copy.block(rows, substrate))[label]
            np.testing.assert_allclose(numbers(part), whole[rows], atol=1e-12)
    fewer = fit.with_queries(substrate, queries[::3])
    np.testing.assert_allclose(ends_and_mean(fewer, peer(label)), whole[::3], atol=1e-12)
    assert capfd.readouterr() == ("", "")


@every_peer
def test_sets_follow_a_change_of_units(label):
    table = stepped_land()
    expected = ends_and_mean(fit_of(table), peer(label))
    for factor in 1e-7, 3e9:
        other = table.assign(
            outcome=factor * (table.outcome + 40),
            dose=112 * table.dose + 3,
            soil=table.soil / 7e4 - 1,
            x=table.x / 0.3048 + 5e5,
            y=table.y / 0.3048 + 4e6,
        )
        found = ends_and_mean(fit_of(other), peer(label))
        np.testing.assert_allclose(found / factor - 40, expected, atol=1e-6)


@every_peer
def test_every_observed_outcome_is_used_and_no_other(label):
    table = land()
    table.loc[::9, "role"] = Role.UNUSED
    before = ends_and_mean(fit_of(table), peer(label))
    for role in *OBSERVED, Role.TEST, Role.UNUSED:
        moved = table.assign(outcome=table.outcome + 3 * (table.role == role))
        after = ends_and_mean(fit_of(moved), peer(label))
        if role in OBSERVED:
            assert (after - before)[:, 2].mean() == pytest.approx(1, abs=0.5)
        else:
            np.testing.assert_array_equal(after, before)


@every_peer
def test_the_estimator_fits_once_and_survives_pickling(label, monkeypatch):
    table = stepped_land().drop(columns="role")
    model = ConformalDoseRegressor(Plane(), treatment="dose", site="site", method=peer(label))
    new = table[:30].assign(x=table.x + 0.5)
    first = model.fit(table, "outcome").predict_sets(new, doses=[0.3, 0.8])
    assert first.prediction.notna().all()
    monkeypatch.setattr(Streams, "integer", lambda *_: pytest.fail("a seed for another fit"))
    again = pickle.loads(pickle.dumps(model)).predict_sets(new, doses=[0.3, 0.8])
    pd.testing.assert_frame_equal(again, first)


@every_peer
def test_a_missing_package_is_named_when_the_method_is_made(label, monkeypatch):
    for module in PACKAGES[label], f"{PACKAGES[label]}.regression":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'needs {PACKAGES[label]},.*pip install "\.\[peers\]"'):
        make_method(label, {}, Path())


@pytest.mark.slow
def test_peers_are_listed_without_their_packages():
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({list(PACKAGES.values())}))\n"
        "from geodose.cli.experiments import list_bundled; list_bundled()"
    )
    listing = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "\n  kriging                  GPBoost's" in listing
    assert "\n  quantile-forest          a quantile" in listing
