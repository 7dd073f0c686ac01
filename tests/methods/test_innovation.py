"""M7 with its defaults, where split conformal is known to fail or to waste width."""

import numpy as np
from methods.worlds import answer, square

from geodose.experiment.design import Replication
from geodose.experiment.draw import draw
from geodose.experiment.load import load_experiment
from geodose.experiment.plugins import make_learner
from geodose.experiment.substrates import simulation_substrate
from geodose.methods.fit import Fit, HeldOut
from geodose.methods.frozen import train
from geodose.methods.labels import METHODS
from geodose.methods.matching import Matcher
from geodose.metrics.scoring import score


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
