"""Bad input ends in one message and exit 2, before anything is written."""

import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from geodose.cli.main import main
from geodose.design.load import load_experiment

EVALUATE = ["--outcome", "yield", "--treatment", "dose", "--coords", "x", "y"]


@pytest.fixture
def refused(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *arguments: None)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((300, 5)), columns=["x", "y", "yield", "dose", "ndvi_2025"])
    table.to_csv("field.csv", index=False)
    table.head(20).to_csv("tiny.csv", index=False)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["geodose", *arguments, "--out", "out"])
        with pytest.raises(SystemExit) as stopped:
            main()
        message = capsys.readouterr().err
        assert stopped.value.code == 2
        assert message.count("\n") == 1
        assert not (tmp_path / "out").exists()
        return message

    return call


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("replicatons = 3", "Did you mean 'replications'"),
        ("alpha = 2", "alpha = 2 is not valid"),
        ("replications = 0", "replications = 0 is not valid"),
        ("alpha = ", "not valid TOML"),
        ("[configurations.A]\nrh0 = 0.5", "Did you mean 'rho'"),
        ("[configurations.A]\nrho = 1.5", "rho = 1.5 is not valid"),
        ("[configurations.A]\ndose = 3", "dose = 3 is not valid"),
        ("methods = ['M9']", "Unknown method 'M9'"),
        ("[method.M6]\nblock_size = 9", "block_size = 9 is not valid"),
        ("[method.M6]\nneighbors = 9", "Did you mean 'neighbours'"),
        ("[method.m6]\nneighbours = 9", "Did you mean 'M6'"),
        ("[learner.xgb]\nmax_dept = 9", "Did you mean 'max_depth'"),
        ("methods = ['absent:Mine']", "Cannot load"),
        ("extends = 'bad.toml'", "extends itself"),
        ("[defaults]\nsplit = 'given'", "no column 'role'"),
        (
            "[data]\npath = 'field.csv'\noutcome = 'yield'\n[defaults]\nrho = 0.5",
            "unknown key 'rho'",
        ),
        (
            "[data]\npath = 'field.csv'\noutcome = 'yield'\n"
            "features = ['ndvi_2025']\noutcome_year = 2025",
            "must come before the outcome",
        ),
    ],
)
def test_a_bad_experiment(refused, tmp_path, text, expected):
    (tmp_path / "bad.toml").write_text(text)
    assert expected in refused("run", "bad.toml")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["run", "quickstrat"], "Did you mean 'quickstart'"),
        (["run", "quickstart", "--only", "Z*"], "No configuration matches"),
        (["run", "quickstart", "--targets", "0"], "--targets"),
        (["run", "quickstart", "--workers", "2", "--scheduler", "x"], "Give only one"),
        (["evaluate", "field.csv", *EVALUATE, "--features", "ndvi2025x"], "Did you mean"),
        (["evaluate", "field.csv", *EVALUATE, "--learner", "oracle"], "needs a simulation"),
        (["evaluate", "field.csv", *EVALUATE, "--split", "site"], "leaves a site out"),
        (["evaluate", "tiny.csv", *EVALUATE], "Too few units"),
        (["evaluate", "absent.csv", *EVALUATE], "absent.csv"),
    ],
)
def test_a_bad_command(refused, arguments, expected):
    assert expected in refused(*arguments)


def test_extends_defaults_sweep_and_only(tmp_path):
    path = tmp_path / "mine.toml"
    text = 'extends = "minedosebench"\nonly = ["S3*"]\n'
    text += "[defaults]\nrho = 0.7\nsigma = 0.1\n[sweep]\npower = [1, 2]"
    path.write_text(text, "utf-16")
    experiment = load_experiment(path, replications=2)
    assert list(experiment.configurations) == ["S3_SHIFT power=1", "S3_SHIFT power=2"]
    assert experiment.configurations["S3_SHIFT power=2"].model_extra == {
        "rho": 0,
        "sigma": 0.1,
        "power": 2,
    }
    assert experiment.family_of("S3_SHIFT power=2") == "S3_SHIFT"
    assert experiment.replications_of("S3_SHIFT power=1") == [1, 2]


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from geodose.cli.main import app; app(['--help'], standalone_mode=False); "
        "print(sorted({'numpy', 'pandas', 'dask', 'numba', 'pydantic'} & sys.modules.keys()))"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "evaluate" in result.stdout
    assert result.stdout.endswith("[]\n")
