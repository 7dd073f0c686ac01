"""The plain peer, against the textbook formulas in dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from geodose.design.draw import draw
from geodose.design.load import load_experiment
from geodose.design.replication import Replication
from geodose.engine.execution.plan import make_plan
from geodose.methods.calibrated import calibrate_methods
from geodose.methods.peers.unit_means import UnitMeans
from geodose.models.fit import Fit


def planted_fit(design):
    """A fit on generated land, whose second half is made a site of its own."""
    keys = {"planted_design": design, "planted_response": "linear", "substrate": "lattice-30"}
    settings = load_experiment({"extends": "effect-checks", "only": "plain", "replications": 1})
    configuration = settings.configurations["plain"].model_copy(update=keys)
    settings = settings.model_copy(update={"configurations": {"plain": configuration}})
    (substrate,) = make_plan(settings).substrates.values()
    replication = Replication(settings, "plain", 1)
    sample, truth = draw(replication, substrate, substrate)
    two_sites = replace(sample.substrate, site=(np.arange(900) >= 450).astype(int))
    sample = replace(sample, substrate=two_sites, observed_sites=None)
    return Fit(sample, truth.model, 0.1, replication.streams), truth


def advice_of(fit, **options):
    method = UnitMeans(**options)
    method.calibrate(fit)
    doses = np.array(fit.sample.planted_doses)
    units = np.unique(fit.sample.queries.unit)
    return method.advise(fit, units, doses, np.ones((len(units), len(doses)), bool))


def factor(dose, around):
    return np.equal.outer(dose, [0.25, 0.5, 0.75, 1.0])


def line(dose, around):
    return dose[:, None]


def parabola(dose, around):
    return np.column_stack([dose, dose**2])


def factor_and_around(dose, around):
    return np.column_stack([factor(dose, around), around, around**2])


@pytest.mark.parametrize(
    ("design", "dose_terms"),
    [
        ("plots", factor),
        ("plots", line),
        ("headland", factor),
        ("regions", parabola),
        ("dose-error", parabola),
        ("smooth", parabola),
        ("interference", factor_and_around),
    ],
)
def test_effects_and_their_errors_are_those_of_least_squares_with_hc3(design, dose_terms):
    fit, _ = planted_fit(design)
    sample = fit.sample
    site = sample.substrate.site
    near = cdist(sample.substrate.coords, sample.substrate.coords) <= sample.design.spillover
    near &= site[:, None] == site
    around = near @ sample.dose / near.sum(axis=1)
    cells = pd.DataFrame(dose_terms(sample.dose, around).astype(float))
    cells = cells.assign(one=1.0, site=site, x1=sample.substrate.column("x1"), y=sample.outcome)
    plot = np.arange(900) if design == "smooth" else sample.design.assignment_unit
    means = cells.assign(plot=plot).query("plot >= 0").dropna().groupby("plot").mean()

    y = means.pop("y").to_numpy()
    x = means.to_numpy()
    bread = np.linalg.inv(x.T @ x)
    hat = x @ bread @ x.T
    meat = x.T @ np.diag(((y - hat @ y) / (1 - hat.diagonal())) ** 2) @ x
    doses = np.array(sample.planted_doses)
    asked = np.pad(dose_terms(doses, doses).astype(float), [(0, 0), (0, 3)])
    contrast = asked - asked[0]
    covariance = contrast @ bread @ meat @ bread @ contrast.T

    advice = advice_of(fit, straight_line=dose_terms is line)
    np.testing.assert_allclose(advice.effects.estimate, contrast @ bread @ x.T @ y, atol=1e-9)
    np.testing.assert_allclose(advice.effects.error, np.sqrt(covariance.diagonal()), atol=1e-9)
    assert advice.effects.degrees_of_freedom == len(x) - x.shape[1]
    assert advice.gain.value == pytest.approx(advice.effects.estimate.max())


def test_an_outlier_counts_in_its_plots_mean():
    fit, _ = planted_fit("plots")
    unit = fit.observed.unit[0]
    is_unit = np.arange(900) == unit
    sample = replace(
        fit.sample,
        roles=np.where(is_unit, 0, fit.sample.roles),
        outcome=np.where(is_unit, np.nan, fit.sample.outcome),
        outliers=np.where(is_unit, fit.sample.outcome, np.nan),
    )
    taken_out = advice_of(Fit(sample, fit.model, 0.1, fit.streams))
    np.testing.assert_array_equal(taken_out.effects.estimate, advice_of(fit).effects.estimate)


def test_a_dose_that_differs_only_between_sites_has_no_effect_to_report():
    fit, _ = planted_fit("smooth")
    sample = replace(fit.sample, dose=fit.sample.substrate.site * 1.0)
    assert advice_of(Fit(sample, fit.model, 0.1, fit.streams)) is None


def test_the_sets_cover_at_every_dose():
    fit, truth = planted_fit("checkerboard")
    calibrated = calibrate_methods(fit, {"peer": UnitMeans()})
    sets = calibrated.answer(calibrated.block(slice(None), fit.sample.substrate))["peer"]
    lower, upper = sets.intervals[:, 0].T
    covered = ((lower <= truth.observed) & (truth.observed <= upper)).reshape(-1, 5)
    np.testing.assert_allclose(covered.mean(axis=0), 0.9, atol=0.06)  # of 180 cells
