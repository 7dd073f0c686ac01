import json
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from engine.lab import chunks, command
from report.names import CONFIGURATION, METHOD

import geodose
from geodose import text
from geodose.engine.store.records import Failure, write_failures
from geodose.errors import InputError
from geodose.report.findings import cautions, findings
from geodose.report.output import PAGE, publishing

QUIET_CHROMIUM = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
]


def name_study(folder, name, home):
    manifest = json.loads((folder / "run.json").read_text())
    manifest["experiment"] |= {"studies": [name], "folder": str(home)}
    (folder / "run.json").write_text(json.dumps(manifest))


def publish(out, **contents):
    with publishing(out) as drafts:
        (drafts.folder / PAGE).write_text("page")
        for name, content in contents.items():
            drafts.new(name).with_suffix(".csv").write_text(content)


def test_every_exhibit_has_both_of_its_files_under_a_plain_name(reported):
    names = [path.name for path in (reported / "report").glob("[!.]*")]
    assert all(re.fullmatch(r"[a-z0-9-]+\.(csv|tex|png|pdf)", name) for name in names)
    stems = {
        kind: {name[:-4] for name in names if name.endswith(kind)}
        for kind in ("csv", "tex", "png", "pdf")
    }
    assert stems["csv"] == stems["tex"] >= {"overall", "strata", "n3", "morans-i", "matched-width"}
    assert stems["png"] == stems["pdf"]
    assert {"map", "coverage", "strata"} <= {stem.partition("-")[0] for stem in stems["png"]}


def test_tables_and_findings_give_the_summarys_figures(reported):
    table = pd.read_csv(reported / "report/overall.csv")
    summary = pd.read_csv(reported / "summary.csv")
    assert table.mean_coverage.tolist() == pytest.approx(summary.coverage.tolist())
    assert table.mean_width.tolist() == pytest.approx(summary.mean_width.tolist())
    best = summary.loc[summary.interval_score.idxmin()]
    lead, detail, *_ = findings(geodose.open_run(reported), best.learner)
    assert lead.startswith(f"{best.method} has the best interval score")
    assert f"covers {best.coverage:.3f} at width {best.mean_width:.3g}" in detail


def test_unknown_terms_are_not_shown_as_zero(reported):
    (row,) = pd.read_csv(reported / "report/n3.csv").itertuples()
    assert (row.n3_status, row.delta_mis, row.eta) == ("diagnostic", "unknown", "unknown")


def test_names_stay_text(reported):
    page = (reported / PAGE).read_text()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    table = pd.read_csv(reported / "report/configurations.csv")
    assert (table.configuration[0], table.method[0]) == (f"'{CONFIGURATION}", METHOD)
    assert r"\nosuch" not in (reported / "report/strata.tex").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(reported, tmp_path):
    tables = [path.read_text() for path in (reported / "report").glob("*.tex")]
    tables.append(text.latex(pd.DataFrame({"a_b": ["[x]", "*y\n\nz"] * 30, "c": 1.5}), "100%"))
    start = r"\documentclass{article}\usepackage{booktabs,graphicx,longtable}\begin{document}"
    (tmp_path / "all.tex").write_text("\n\\clearpage\n".join([start, *tables, r"\end{document}"]))
    arguments = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
def test_a_partial_run_says_so(copy):
    assert not list(cautions(geodose.open_run(copy)))
    chunks(copy)[0].write_bytes(b"cut short")
    assert command("report", copy).exit_code == 0
    assert "This run is partial (stopped): 1 of 2 blocks" in (copy / PAGE).read_text()
    assert set(pd.read_csv(copy / "report/configurations.csv").n_queries) == {60}


def test_a_run_that_failed_throughout_says_so(copy):
    shutil.rmtree(copy / "results.zarr")
    learner = "sklearn.linear_model:Ridge"
    write_failures(copy, [Failure(CONFIGURATION, learner, 1, n, "<oops>", "") for n in (0, 1)])
    assert command("report", copy, "--out", copy.parent / "paper").exit_code == 0
    page = (copy.parent / "paper" / PAGE).read_text()
    assert "no results" in page and "status is failed" in page and "&lt;oops&gt;" in page


def test_code_named_by_a_run_is_imported_only_on_trust(copy, tmp_path, monkeypatch):
    monkeypatch.setattr("geodose.report.page.Contents.sections", lambda *_: [])  # slow to draw
    monkeypatch.setattr("sys.path", list(sys.path))
    marker = tmp_path / "imported"
    code = f"open({str(marker)!r}, 'w').close()\ndef study(run):\n    return 1 / 0"
    (tmp_path / "strangers_study.py").write_text(code)
    name_study(copy, "strangers_study:study", tmp_path)
    (caution,) = geodose.write_report(copy).cautions
    assert "add `trust=True`" in caution and "add --trust" in (copy / PAGE).read_text()
    assert not marker.exists()
    assert command("report", copy, "--trust").exit_code == 1
    assert marker.exists() and "ZeroDivisionError" in (copy / PAGE).read_text()
    assert geodose.write_report(copy, trust=True).failed_studies == ["strangers_study:study"]


def test_the_command_and_the_function_write_the_same_report(copy, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("geodose.report.page._write_figure", lambda *_: {"image": ""})  # slow
    chunks(copy)[0].write_bytes(b"cut short")
    printed = command("report", copy, "--out", tmp_path / "command").output
    written = geodose.write_report(str(copy), str(tmp_path / "function"))

    assert written.page.read_text() == (tmp_path / "command" / PAGE).read_text()
    ours, theirs = (
        {path.name: path.read_bytes() for path in folder.iterdir()}
        for folder in (written.files, tmp_path / "command/report")
    )
    assert "overall.csv" in ours and ours == theirs
    (caution,) = written.cautions
    assert "partial" in caution and caution in " ".join(printed.split())
    assert caution in caplog.messages


def test_from_python_a_file_in_the_way_names_the_argument(copy, monkeypatch):
    monkeypatch.setattr("geodose.report.page.Contents.sections", lambda *_: [])  # slow to draw
    (copy / PAGE).write_text("mine")
    with pytest.raises(InputError, match="another folder with `out`"):
        geodose.write_report(copy)


def test_a_new_report_replaces_its_own_files_and_leaves_the_users(tmp_path):
    publish(tmp_path, kept="1", stale="1", edited="1", own_study="1")
    for name in ("edited.csv", "notes.txt"):
        (tmp_path / "report" / name).write_text("mine")
    publish(tmp_path, kept="2")
    found = {path.stem: path.read_text() for path in (tmp_path / "report").glob("[!.]*")}
    assert found == {"kept": "2", "edited": "mine", "notes": "mine", "own-study": "1"}


@pytest.mark.parametrize("name", [PAGE, "report/b.csv"])
def test_nothing_is_written_if_a_users_file_is_in_the_way(name, tmp_path):
    publish(tmp_path, a="1", b="1")
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="in the way"):
        publish(tmp_path, a="2", b="2")
    assert (tmp_path / name).read_text() == "mine"
    assert (tmp_path / "report/a.csv").read_text() == "1"


def test_a_link_or_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / PAGE).symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="in the way"):
        publish(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        publish(tmp_path / "file")


def test_names_that_share_a_slug_get_files_of_their_own(tmp_path):
    publish(tmp_path, **{"A b": "1", "a/B": "2", "田": "3", "畑": "4"})
    assert {path.read_text() for path in (tmp_path / "report").glob("*.csv")} == set("1234")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_page_stands_alone_in_a_browser(reported, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    address = shutil.copy(reported / PAGE, tmp_path)
    requests = []
    complaints = []
    with playwright.sync_playwright() as driver:
        chromium = shutil.which("chromium")
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET_CHROMIUM)
        page = browser.new_page(viewport={"width": 420, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(f"file://{address}", timeout=120_000)
        assert page.inner_text("h1") == CONFIGURATION
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 4 and min(widths) > 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 420
        page.click("text=The experiment in full")
        assert json.loads(page.inner_text("pre"))["methods"] == [METHOD, "M6"]
    assert [url for url in requests if not url.startswith("data:")] == [f"file://{address}"]
    assert not complaints
