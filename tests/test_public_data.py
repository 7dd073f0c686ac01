"""The `public_data` fixture lets no test skip where the data are required."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

READER = """
def test_reader(public_data):
    assert (public_data / "field.csv").read_text() == "x,y"
"""


@pytest.mark.parametrize(
    ("folder", "required", "exit_code", "outcome"),
    [
        ("absent", "", 0, "1 skipped"),
        ("absent", "1", 1, "point GEODOSE_DATA at them"),
        ("empty", "1", 1, "1 failed"),
        ("full", "1", 0, "1 passed"),
    ],
)
def test_missing_data_fail_when_required(tmp_path, folder, required, exit_code, outcome):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_reader.py").write_text(READER)
    (tmp_path / "empty").mkdir()
    (tmp_path / "full").mkdir()
    (tmp_path / "full" / "field.csv").write_text("x,y")
    variables = {"GEODOSE_DATA": str(tmp_path / folder), "GEODOSE_REQUIRE_DATA": required}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "--disable-plugin-autoload"],
        cwd=tmp_path,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == exit_code and outcome in done.stdout, done.stdout
