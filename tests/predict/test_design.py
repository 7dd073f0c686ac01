"""The arguments that describe a trial's design."""

import numpy as np
import pandas as pd
import pytest
from engine.lab import command

from geodose import InputError


@pytest.fixture
def plots(field):
    """Two farms, each with the plots 0 to 9."""
    return field.assign(farm=field.index // 200, plot=field.index % 10)


def units_by_row(model):
    analysis = model._analysis
    rows = analysis.model.whole.sample.substrate.row
    return pd.Series(analysis.design.assignment_unit, rows).sort_index()


@pytest.mark.parametrize("labels", [float, "plot {}".format])
def test_units_are_nested_in_sites_and_may_have_gaps(plots, regressor, labels):
    plots = plots.sample(frac=1, random_state=0, ignore_index=True)
    expected = 10 * plots["farm"] + plots["plot"]
    plots["plot"] = plots["plot"].map(labels).astype(object)
    plots.loc[[3, 4], "plot"] = None, -1
    expected[[3, 4]] = -1
    plots.loc[7, "soil"] = np.nan
    model = regressor(site="farm", assignment_unit="Plot").fit(plots, "crop")
    assert units_by_row(model).to_dict() == expected.drop(7).to_dict()


def test_the_design_changes_neither_the_experiment_nor_the_sets(plots, regressor):
    without = plots.drop(columns="plot")
    plain = regressor(method="M1").fit(without, "crop")
    design = {"assignment_unit": 6, "randomised": True, "headland": 15, "spillover": 20}
    told = regressor(method="M1", **design).fit(plots, "crop")
    assert told._analysis.experiment == plain._analysis.experiment
    pd.testing.assert_frame_equal(told.predict_sets(without, 9), plain.predict_sets(without, 9))
    found = told._analysis.design
    assert (found.randomised, found.headland, found.spillover) == (True, 15, 20)
    assert plain._analysis.design.assignment_unit is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"assignment_unit": "crop"}, "both the outcome and"),
        ({"assignment_unit": "rate"}, "both the treatment and"),
        ({"assignment_unit": "x"}, "both a coordinate and"),
        ({"assignment_unit": "plot", "features": ["plot"]}, "both a feature and"),
        ({"assignment_unit": "plot", "site": "plot"}, "nothing could be compared.*`site`"),
        ({"assignment_unit": "plott"}, "Did you mean 'plot'"),
        ({"assignment_unit": ["farm", "plot"]}, "`assignment_unit` is the name or position"),
        ({"assignment_unit": "blank"}, "names no row's assignment unit"),
        ({"randomised": "no"}, "True or False"),
        ({"headland": -1}, "`headland` is a distance"),
        ({"headland": True}, "`headland` is a distance"),
        ({"spillover": np.nan}, "`spillover` must be a finite number"),
    ],
)
def test_a_bad_design_is_refused(plots, regressor, settings, message):
    with pytest.raises(InputError, match=message):
        regressor(**{"features": ["soil"], **settings}).fit(plots.assign(blank=np.nan), "crop")


@pytest.mark.parametrize(
    "words",
    ["predict --dose 9 --out s.csv", "response", "prescribe --price 1 --cost 0 --out s.csv"],
)
def test_the_commands_pass_the_design_on(field, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    field.to_csv("field.csv", index=False)
    name, *options = words.split()
    given = [name, "field.csv", "--outcome", "crop", "--treatment", "rate", "--randomised"]
    with pytest.raises(InputError, match="Give --assignment-unit a column"):
        command(*given, *options, "--assignment-unit", "crop")
    if name != "predict":
        with pytest.raises(InputError, match="--spillover is a distance"):
            command(*given, *options, "--headland", "5", "--spillover", "-5")
