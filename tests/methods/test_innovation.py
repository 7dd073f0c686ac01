"""M7 with its defaults, where split conformal is known to fail or to waste width."""

import numpy as np
from methods.worlds import answer, square
from sklearn.linear_model import Ridge

from geodose.design.draw import draw, observed_sample
from geodose.design.load import load_experiment
from geodose.design.plugins import METHODS, make_learner
from geodose.design.replication import Replication
from geodose.design.substrates import simulation_substrate
from geodose.methods.calibrated import train
from geodose.methods.innovation import Matcher
from geodose.metrics.scoring import score
from geodose.models.dose_space import DoseSpace
from geodose.models.fit import Fit, HeldOut
from geodose.models.sample import Queries
from geodose.seeds import Streams
from geodose.spatial import splits
from geodose.spatial.substrate import Substrate


def coverage_and_width(configuration):
    experiment = load_experiment("hard", seed=7, targets="all")
    replication, substrate = (
        Replication(experiment, configuration, 1),
        simulation_substrate("stand-in"),
    )
    sample, truth = draw(replication, substrate, substrate)
    model = train(sample, make_learner(experiment, "xgb"), replication.streams)
    block, sets = answer(
        Fit(sample, model, 0.1, replication.streams), M1=METHODS["M1"](), M7=METHODS["M7"]()
    )
    fields = [score(each, block, truth.observed, truth.latent).fields for each in sets.values()]
    assert all((each["refusal"] == 0).mean() > 0.95 for each in fields)
    return [(np.nanmean(each["covered"]), np.nanmean(each["width"])) for each in fields]


def test_it_covers_where_noise_grows_with_the_dose():
    (split, _), (innovation, _) = coverage_and_width("X1_DOSE_NOISE")
    assert split < 0.82 < 0.86 < innovation


def test_it_is_far_narrower_in_a_smooth_field():
    (_, split_width), (coverage, width) = coverage_and_width("X2_LONG_RANGE")
    assert 0.87 < coverage < 0.93
    assert width < 0.55 * split_width


def test_matched_neighbours_lie_beyond_the_buffer_and_on_one_side():
    substrate, _ = square(40)
    units, zeros = np.arange(len(substrate)), np.zeros(len(substrate))
    matcher = Matcher(HeldOut(units, substrate.coords, substrate.site, *[zeros] * 4), 16)
    given = matcher.as_a_target(units, 3)
    offsets = substrate.coords[given] - substrate.coords[:, None]
    distance = np.linalg.norm(offsets, axis=2)[given >= 0]
    assert distance.min() >= 2**3.5 - 1e-9
    assert distance.max() < 16
    assert ((offsets * offsets[:, :1]).sum(axis=2)[given >= 0] > 0).all()


def fit_to(coords, site, seed):
    """Independent rows, split at random, under a linear model."""
    rng = np.random.default_rng(seed)
    substrate = Substrate.build(coords, {"u": rng.normal(size=len(coords))}, site=site)
    dose, roles = rng.random(len(coords)), splits.random(substrate, rng)
    outcome = substrate.column("u") + dose + rng.normal(size=len(coords))
    targets = np.flatnonzero(roles == splits.Role.TEST)
    queries = Queries(targets, dose[targets], np.full(len(targets), np.nan))
    sample = observed_sample(
        substrate, ("u",), roles, outcome, dose, queries, DoseSpace.of(dose, 0.1)
    )
    fit = Fit(sample, train(sample, Ridge(), Streams(0)), 0.1, Streams(seed))
    block, sets = answer(fit, M7=METHODS["M7"]())
    return score(sets["M7"], block, outcome[targets], outcome[targets]).fields


def test_it_covers_with_a_hundred_rows():
    places = np.random.default_rng(0).random((100, 2))
    covered = np.concatenate([fit_to(places, None, seed)["covered"] for seed in range(120)])
    assert 0.885 < covered.mean() < 0.95


def test_it_answers_where_all_rows_of_a_site_share_one_place():
    farm = np.repeat(np.arange(30), 50)
    fields = fit_to(np.column_stack([farm % 6, farm // 6]), farm, 0)
    assert (fields["refusal"] == 0).all()
    assert 0.85 < fields["covered"].mean() < 0.95
