"""`geodose inspect`, and doses that lie beside a trial's levels."""

import shlex

import numpy as np
import pandas as pd
import pytest
from engine.lab import command

from geodose import InputError, inspect_data
from geodose.io import limits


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


def test_the_command_prints_what_the_function_finds(field, tmp_path):
    field = field.assign(farm=["a", "b"] * 200)
    field.loc[7, "soil"] = -9999
    field.to_csv(path := tmp_path / "t.csv", index=False)
    options = {"features": ["soil"], "site": "farm", "keep_gaps": True, "read": {"nodata": [-9999]}}
    found = inspect_data(path, **options)
    assert (found.rows, found.outcome, found.treatment) == (400, "crop", "rate")
    assert found.columns["missing"].to_dict() == {name: int(name == "soil") for name in field}

    flags = ["--features", "soil", "--site", "farm", "--keep-gaps", "--nodata=-9999"]
    printed = command("inspect", path, *flags).output.partition("A command to start from")[0]
    printed = printed.replace("--outcome and --treatment", "`outcome` and `treatment`")
    assert printed.split() == str(found).split()

    in_memory = inspect_data(field, **options)
    pd.testing.assert_frame_equal(in_memory.columns, found.columns)
    assert in_memory.notes == found.notes


def test_in_python_notes_and_errors_name_arguments(field):
    unnamed = field.set_axis(list("abcde"), axis=1)
    found = inspect_data(unnamed)
    assert found.coords is None and "`coords`" in found.notes[-1] and "--" not in str(found)
    with pytest.raises(InputError, match=r"both the outcome and a coordinate\. Check `coords`"):
        inspect_data(unnamed, coords=("a", "b"), outcome="a")
    with pytest.raises(InputError, match="decimel"):
        inspect_data(field, read={"decimel": ","})
    with pytest.raises(InputError, match="Give a path, a DataFrame or an xarray Dataset"):
        inspect_data(field.to_numpy())


def test_a_notebook_shows_the_users_text_as_text(field):
    label = "<script>" + "long " * 5
    found = inspect_data(field.assign(**{"<i>": [label, "b"] * 200}), site="<i>")
    html = found._repr_html_()
    assert "<script>" not in html and "<i>" not in html
    assert "<table" in html and "2 sites: &lt;script&gt;" in html


def test_a_chunked_dataset_is_inspected_in_tiles(field, monkeypatch):
    field.loc[:9, "soil"] = np.nan
    dataset = field.set_index(["y", "x"]).to_xarray()
    whole = inspect_data(dataset, features=["soil"])
    monkeypatch.setattr(limits, "LARGE", 100)
    monkeypatch.setattr("geodose.io.tiled.tiles.FIRST_PIXELS", 8)
    tiled = inspect_data(dataset.chunk(10), features=["soil"])
    assert (whole.described_rows, tiled.described_rows, tiled.rows) == (400, 64, 400)
    assert any(note.startswith("Dropped 10 of 400 rows") for note in tiled.notes)
    assert tiled.paragraphs[-1] == whole.paragraphs[-1]  # on the doses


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
