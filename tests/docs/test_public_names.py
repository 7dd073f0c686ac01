"""Every public name has a docstring whose example runs, and is where editors and readers look."""

import ast
import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from engine.lab import command

import geodose
from geodose.design.load import load_experiment
from geodose.design.plugins import METHODS
from geodose.methods.names import NAMES

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize("name", geodose.__all__)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"geodose": geodose, "np": np, "__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(getattr(geodose, name)), names, name, None, 0
    )
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_the_stub_and_the_reference_have_every_public_name():
    stub = ast.parse((ROOT / "geodose/__init__.pyi").read_text())
    imports = {
        node.names[0].asname: node.module for node in stub.body if isinstance(node, ast.ImportFrom)
    }
    assert imports == {name: getattr(geodose, name).__module__ for name in geodose.__all__}
    shown = re.findall(r"^::: geodose\.(\w+)$", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(shown) == sorted(geodose.__all__)


def test_each_equation_of_the_paper_leads_to_code_that_exists():
    section = (ROOT / "docs/method.md").read_text().split("## Where each equation is")[1]
    rows = re.findall(r"^\| (\d[\d, -]*) \|.*\| (.*) \|$", section, re.M)
    spans = [[*map(int, span.split("-"))] for numbers, _ in rows for span in numbers.split(",")]
    assert sorted(n for span in spans for n in range(span[0], span[-1] + 1)) == [*range(1, 33)]
    for path, name in re.findall(r"`([\w/]+)\.py`: `([\w.]+)`", section):
        found = import_module(f"geodose.{path.replace('/', '.')}")
        for part in name.split("."):
            found = getattr(found, part)


def test_a_readable_name_works_wherever_its_label_does():
    assert NAMES.keys() <= METHODS.keys() and not set(NAMES.values()) & METHODS.keys()
    by_label, by_name = (
        load_experiment("quickstart", methods=[first, last], method={last: {"without": ["sides"]}})
        for first, last in (("M1", "M8"), ("split", "Rehearsal"))
    )
    assert by_name == by_label
    own = load_experiment("quickstart", methods=["split"], method={"split": {"use": "M2"}})
    assert own.methods == ["split"]


def test_the_example_trial_is_labelled_and_overwrites_nothing(tmp_path):
    assert "generated" in command("example", "--out", tmp_path / "t.csv").output
    assert (tmp_path / "t.csv").read_text() == geodose.example_trial().to_csv(index=False)
    with pytest.raises(geodose.InputError, match="exists already"):
        command("example", "--out", tmp_path / "t.csv")
