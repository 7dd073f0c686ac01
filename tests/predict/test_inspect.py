"""`geodose inspect`, and doses that lie beside a trial's levels."""

import shlex

import numpy as np
import pandas as pd
import pytest
from engine.lab import command

from geodose import InputError


@pytest.fixture
def levelled(field):
    rate = np.random.default_rng(0).choice([0, 50.4, 99.8, 150.3], len(field))
    return field.assign(rate=rate, crop=field["crop"] + rate / 10)


def test_inspect_shows_what_was_read_and_its_command_runs(field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = field.assign(
        sown="2023-04-01", note=["1.5", "2", "[b]oops", "3"] * 100, farm=["a", "b"] * 200
    )
    field.loc[3, "crop"], field.loc[5, ["x", "y"]], field.loc[7, "soil"] = 900, 0, np.nan
    field.to_csv("my trial.csv", index=False)
    shown = command("inspect", "my trial.csv", "--features", "soil", "--site", "farm").output
    lines = [" ".join(line.split()) for line in shown.splitlines()]
    assert {"sown date 0 2023-04-01", "farm labels 0 a, b", "Spacing: 10."} <= set(lines)
    for fact in (
        "data row 3: 'note' is '[b]oops'",
        "CRS: not stated",
        "data row 6 at (0, 0)",
        "1 missing soil",
        "is an outlier, far from all values around it, in data row 4",
        "2 sites: a (200), b (198)",
        "do not come in patches",
    ):
        assert fact in shown
    assert "The mean of 'crop'" in command(*shlex.split(lines[-1])[1:]).output


def test_inspect_needs_no_roles_and_no_places_but_checks_those_given(field, tmp_path):
    field.set_axis(list("abcde"), axis=1).to_csv(path := tmp_path / "t.csv", index=False)
    assert "no obvious coordinates" in command("inspect", path).output
    assert "--outcome COLUMN --coords a b" in command("inspect", path, "--coords", "a", "b").output
    with pytest.raises(InputError, match="no column 'f'"):
        command("inspect", path, "--coords", "a", "b", "--outcome", "f")


def test_a_dose_beside_a_level_means_it_and_any_other_lists_them(levelled, predict):
    levelled.to_csv("field.csv", index=False)
    doses = [word for dose in (50, 50.4, 52) for word in ("--dose", dose)]
    code, printed = predict("--outcome", "crop", "--treatment", "rate", *doses)
    sets = {dose: rows.reset_index() for dose, rows in pd.read_csv("sets.csv").groupby("dose")}
    assert code == 0 and "Took 50 as 50.4" in printed
    assert sets[50]["lower"].notna().all() and sets[50]["lower"].equals(sets[50.4]["lower"])
    assert sets[52]["refusal"].str.endswith("The levels are 0, 50.4, 99.8, 150.3.").all()


def test_the_estimator_means_the_same_levels(levelled, regressor, caplog):
    model = regressor().fit(levelled, "crop")
    np.testing.assert_array_equal(model.predict(levelled, 100), model.predict(levelled, 99.8))
    near, exact = (
        model.response(levelled, doses, doses[0]) for doses in ([50, 150], [50.4, 150.3])
    )
    pd.testing.assert_frame_equal(near.drop(columns="dose"), exact.drop(columns="dose"))
    assert set(model.prescribe(levelled, [50, 150])["dose"]) == {150.3}
    assert "Took 100 as 99.8" in caplog.text


def test_an_empty_experiment_is_an_error(tmp_path):
    (tmp_path / "empty.toml").write_text("# to do\n")
    with pytest.raises(InputError, match="holds no settings"):
        command("run", tmp_path / "empty.toml", "--out", tmp_path / "run")
