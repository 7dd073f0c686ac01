"""Python does what `run`, `evaluate` and `status` do, and a notebook shows the run."""

import json
from html.parser import HTMLParser

import pandas as pd
import pytest
from engine.lab import BLOCKS, command, tables

import geodose
from geodose import InputError
from geodose.api import experiments
from geodose.api.status import read_status
from geodose.engine.store.manifest import read_manifest
from geodose.engine.store.records import Failure, write_failures

MARKUP = "<img src=x onerror=alert(1)> & $1"
STUDIES = """
import pandas as pd

def sizes(run):
    return pd.DataFrame({"blocks": [run.total_blocks]})

def broken(run):
    raise RuntimeError("out of order")
"""


@pytest.fixture
def trial(tmp_path):
    path = tmp_path / "trial.csv"
    geodose.example_trial().head(600).to_csv(path, index=False)
    return path


@pytest.fixture
def logged(monkeypatch):
    lines = []
    monkeypatch.setattr("geodose.api.messages.logger.log", lambda level, line: lines.append(line))
    return lines


class Shown(HTMLParser):
    """The tags and the pieces of text that a browser would find."""

    def __init__(self, run):
        super().__init__()
        self.tags = set()
        self.texts = []
        self.feed(run._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data)


def test_run_gives_the_tables_of_the_function(lab, expected):
    result = command(*lab.arguments, "--scheduler", lab.client.scheduler.address)
    assert result.exit_code == 0 and tables(lab.out) == expected


def test_evaluate_gives_the_tables_of_the_function(lab, trial):
    run = geodose.evaluate(
        trial,
        "yield",
        lab.out,
        treatment="nitrogen",
        features=["elevation"],
        split="random",
        methods=["M1"],
        replications=1,
        seed=3,
        client=lab.client,
    )
    flags = "--outcome yield --treatment nitrogen --features elevation --split random "
    flags += f"--methods M1 --replications 1 --seed 3 --scheduler {lab.client.scheduler.address}"
    other = lab.folder / "other"
    assert command("evaluate", trial, *flags.split(), "--out", other).exit_code == 0
    assert run.summary["n_returned"].item() > 0 and tables(other) == tables(lab.out)
    assert read_manifest(other).experiment == run.experiment

    started = geodose.evaluate(trial, "yield", lab.out, treatment="nitrogen", dry_run=True)
    assert started.experiment.methods == ["M1"]


def test_evaluate_chooses_the_configurations_and_methods(trial):
    plain = geodose.evaluate(trial, "yield", dry_run=True).experiment
    assert list(plain.configurations) == ["blocks"] and plain.methods[-2:] == ["M8", "GS"]
    planted = geodose.evaluate(
        trial, "yield", plant=True, response="hump", replications=1, dry_run=True
    ).experiment
    assert list(planted.configurations) == ["plots hump", "strips hump", "confounded hump"]
    assert planted.methods == ["M1", "M2", "M7", "M8"] and planted.studies == ["effects"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": "plots"}, "Add `plant=True`"),
        ({"split": "blokcs"}, "Unknown `split` 'blokcs'. Did you mean 'blocks'"),
        ({"split": []}, "`split` is empty"),
        ({"data": pd.DataFrame()}, "path of a file, not a DataFrame"),
        ({}, "with `out`, or ask for a `dry_run=True`"),
    ],
)
def test_evaluates_errors_name_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        geodose.evaluate(**{"data": "trial.csv", "outcome": "yield"} | arguments)


def test_the_help_of_evaluate_names_every_choice():
    shown = command("evaluate", "--help").output
    for name in (*experiments.SPLITS, *experiments.DESIGNS, *experiments.RESPONSES):
        assert name in shown


def test_a_dry_run_gives_the_size_and_writes_nothing(lab, capsys):
    run = lab.run(dry_run=True)
    assert (run.status, run.finished_blocks, run.total_blocks) == ("planned", 0, BLOCKS)
    assert not lab.out.exists() and capsys.readouterr().out == ""
    assert "table" not in Shown(run).tags and run.queries().empty
    assert run.summary["n_queries"].sum() == 0
    with pytest.raises(InputError, match="dry run stores nothing"):
        run.dataset()
    lab.run(dry_run=True, verbose=True)
    printed = capsys.readouterr().out
    assert "blocks: 9;" in printed and printed == command(*lab.arguments, "--dry-run").output


def test_studies_are_computed_and_written_on_request(finished, logged):
    (finished.folder / "closing_studies.py").write_text(STUDIES)
    names = ["closing_studies:sizes", "closing_studies:broken"]
    assert finished.run(studies=names).studies == {} and not (finished.out / "report").exists()
    run = finished.run(studies=names, run_studies=True)
    assert run.studies[names[0]].tables[""]["blocks"].item() == BLOCKS
    assert "out of order" in run.studies[names[1]].problem and "out of order" in logged[-1]
    (written,) = (finished.out / "report").glob("*.csv")
    assert pd.read_csv(written)["blocks"].item() == BLOCKS

    written.write_text("edited")
    assert finished.run(studies=names[:1], run_studies=True).studies
    assert "not written" in logged[-1]
    finished.toml.write_text(f"studies = {names[:1]}\n{finished.toml.read_text()}")
    result = command(*finished.arguments)
    assert result.exit_code == 1 and "in the way" in result.stderr
    assert written.read_text() == "edited"


def test_the_status_agrees_with_the_opened_run(finished):
    assert read_status(finished.out).state == "finished"
    finished.chunks()[0].unlink()
    status = read_status(finished.out)
    run = geodose.open_run(finished.out)
    assert status.state == run.status == "stopped"
    assert [row[1] for row in status.table[1:]] == list(map(str, run.summary["n_queries"]))


def test_a_notebook_shows_results_and_failures_and_names_stay_text(finished):
    finished.chunks()[0].unlink()
    stored = finished.out / "run.json"
    manifest = json.loads(stored.read_text().replace('"only"', json.dumps(MARKUP)))
    manifest["experiment"]["name"] = MARKUP
    stored.write_text(json.dumps(manifest))
    write_failures(finished.out, [Failure(MARKUP, "oracle", 1, 0, f"Oops: {MARKUP}", "")])
    run = geodose.open_run(finished.out.rename(finished.folder / "<script>"))
    shown = Shown(run)
    assert not shown.tags & {"img", "script"}
    assert shown.texts[0].startswith(MARKUP) and f"1 x Oops: {MARKUP}" in shown.texts
    assert shown.texts[1].startswith("failed; 8 of 9 blocks finished, 1 failed")
    assert any(text.startswith(run.refusals["reason"].item()) for text in shown.texts)
    row = run.summary.iloc[0]
    start = shown.texts.index(MARKUP)
    assert shown.texts[start + 2 : start + 8] == [
        "M1 split",
        "51",
        f"{row.return_rate:.1%}",
        f"{row.coverage:.3f}",
        f"{row.coverage_low:.3f}-{row.coverage_high:.3f}",
        f"{row.mean_width:#.4g}",
    ]
