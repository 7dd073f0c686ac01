"""`geodose status`, the dashboard's page and the log."""

import os
import re
import shlex
import shutil
import socket
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from clusters.rig import wait_until
from distributed import Client
from engine.lab import BLOCKS, command, snapshot, threads

import geodose
from geodose import InputError
from geodose.engine.monitoring import reporter
from geodose.engine.monitoring.reporter import TimeLeft, in_words
from geodose.engine.monitoring.status import CoveragePlots, coverage_rows
from geodose.engine.store.lock import is_live, read_driver
from geodose.methods.names import with_name
from geodose.metrics.summary import summary_rows
from geodose.metrics.tally import FOLDS, Totals
from geodose.seeds import Streams

NAME = '<img src=x onerror="document.title=1"> {{ 7 * 7 }} [bold]'
QUIET_CHROMIUM = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


def fetch(address):
    return build_opener(ProxyHandler({})).open(address, timeout=30).read().decode()


def test_status_of_a_finished_run_gives_its_figures_and_writes_nothing(finished, undisturbed):
    (finished.out / "run.lock").unlink()
    before = snapshot(finished.out)
    shown = command("status", finished.out).stdout
    assert shown.startswith("tiny: finished; 9 of 9 blocks finished")
    for row in undisturbed.summary.itertuples():
        figures = (
            f"{row.n_refused} +{row.return_rate:.1%} +{row.coverage:.3f} +{row.mean_width:#.4g}"
        )
        assert re.search(f"{with_name(row.method)} +51 +{figures}", shown)
    assert snapshot(finished.out) == before


def test_the_closing_hint_can_be_pasted_into_a_shell(finished):
    folder = finished.out.rename(finished.folder / "Ann's run $1")
    for arguments in (["status", folder], ["run", finished.toml, "--out", folder]):
        hint = command(*arguments).stdout.rpartition("For figures: ")[2]
        assert shlex.split(hint) == ["geodose", "report", str(folder)]


def test_status_of_a_dead_run(finished):
    (finished.out / "summary.csv").unlink()
    (finished.out / "live-dead.json").write_text('{"host": "h", "pid": 1, "dashboard": null}')
    assert "tables are not written" in command("status", finished.out).stdout
    (finished.out / "run.lock").unlink()
    shutil.rmtree(finished.out / "results.zarr")
    before = snapshot(finished.out)
    shown = command("status", finished.out).stdout
    assert "stopped; 0 of 9" in shown and "resumes" in shown and "Process" not in shown
    assert snapshot(finished.out) == before


def test_status_refuses_what_is_not_a_run(tmp_path):
    for folder in (tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match="not a geodose run"):
            command("status", folder)
    assert list(tmp_path.iterdir()) == []


def test_one_reader_does_not_take_another_for_a_run(finished):
    fcntl = pytest.importorskip("fcntl")
    with (finished.out / "run.lock").open() as other:
        fcntl.flock(other, fcntl.LOCK_SH)
        assert not is_live(finished.out)


def test_a_live_run_shows_in_status_and_on_the_dashboard(lab):
    with lab.held(name=NAME) as running:
        wait_until(lab.chunks)
        address = read_driver(lab.out).dashboard
        shown = command("status", lab.out).stdout
        assert f"{NAME}: running" in shown and f"Dashboard: {address}" in shown
        assert f"Process {os.getpid()} on {socket.gethostname()}" in shown
        wait_until(lambda: "effective units" in fetch(address))
        page = fetch(address)
        assert "&lt;img src=x" in page and "{{ 7 * 7 }}" in page and "<img src=x" not in page
    assert running.result().finished_blocks == BLOCKS and read_driver(lab.out) is None
    assert "No geodose run" in fetch(address)


def test_the_page_follows_a_dashboards_prefix(lab):
    with (
        threads(1, http_prefix="/dask") as cluster,
        Client(cluster, set_as_default=False) as client,
        lab.held(client=client),
    ):
        address = read_driver(lab.out).dashboard
        assert address.endswith("/dask/geodose") and "of 9 blocks" in fetch(address)


def test_the_plots_follow_the_summary_at_a_bounded_cost(undisturbed):
    reducer = geodose.open_run(undisturbed.folder)._reducer
    (plot,) = CoveragePlots(reducer).current()["plots"]
    for row, final in zip(plot["rows"], undisturbed.summary.itertuples(), strict=True):
        marks = row["marks"]
        assert (marks["coverage"], marks["q05"]) == (final.coverage, final.local_q05)
        assert (marks["low"], marks["high"]) == (final.coverage_low, final.coverage_high)

    (totals,) = reducer.totals.values()
    many, rng = Totals(totals.strata, 1), np.random.default_rng(0)
    for replication in range(1, 2001):
        part = {kind: np.zeros_like(sums) for kind, sums in many.sums.items()}
        covered = rng.binomial(50, rng.beta(18, 2))
        part["cluster"][0, 0, :4] = part["site"][0, 0, :4] = 50, 1, 50, covered
        many.add(replication, part)
    (row,), (final,) = coverage_rows(many, ["M"]), summary_rows(many, ["M"], 0.1, Streams(1))
    assert len(many.folded) == FOLDS
    assert row["marks"]["high"] - row["marks"]["low"] == pytest.approx(
        final["coverage_high"] - final["coverage_low"], rel=0.3
    )


def test_the_time_left_leaves_out_resumed_blocks_and_the_wait_for_workers():
    left = TimeLeft(done=500)
    assert left.seconds(500, 1000, now=0) is left.seconds(510, 1000, now=3600) is None
    assert left.seconds(520, 1000, now=3700) == 4800
    assert left.seconds(520, 1000, now=3800) == 9600
    assert in_words(4800) == "Time left: about 1 h 20 min"


def test_a_log_gets_a_line_each_tenth_and_each_silent_minute(capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(reporter, "time", clock)
    watch = reporter.LogLines()
    for done in range(1000):
        watch(SimpleNamespace(finished=done, blocks=1000, failures=[]))
    clock.monotonic = lambda: 61
    watch(SimpleNamespace(finished=999, blocks=1000, failures=[]))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 10 and lines[-1] == "[0:01:01] 999 of 1,000 blocks finished"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
def test_the_page_in_a_browser(lab):
    playwright = pytest.importorskip("playwright.sync_api")
    lab.set("hold")
    lab.toml.write_text(f"name = '{NAME}'\n{lab.toml.read_text()}")
    driver = lab.start("--workers", 1, "--methods", "M1,M2,probe:Probe")
    lab.holder()
    address = read_driver(lab.out).dashboard
    with playwright.sync_playwright() as tool:
        browser = tool.chromium.launch(
            executable_path=shutil.which("chromium"), args=QUIET_CHROMIUM
        )
        page, errors = browser.new_page(viewport={"width": 1100, "height": 560}), []
        page.set_default_timeout(120_000)
        page.goto(address.replace("geodose", "system"), wait_until="domcontentloaded")
        page.get_by_role("link", name="Geodose").click()
        page.wait_for_url(address)
        page.on("pageerror", errors.append)

        def shows_what_is_stored():
            page.wait_for_timeout(100)
            return page.inner_text(".progress") == f"{len(lab.chunks())} of 9 blocks finished"

        wait_until(shows_what_is_stored)
        assert page.inner_text("h1") == NAME and page.locator("main img").count() == 0
        menu, title = (page.locator(part).bounding_box() for part in (".navbar", "h1"))
        assert title["y"] >= menu["y"] + menu["height"]
        assert "Time left" in page.inner_text(".outlook") and page.locator("circle").count() > 0
        assert page.locator("tbody th").all_inner_texts() == [
            "M1 split",
            "M2 dose-weighted",
            "probe:Probe",
        ]
        assert {"coverage", "width", "returned"} < set(page.locator("thead th").all_inner_texts())
        page.screenshot(path=lab.folder / "dashboard.png")
        lab.clear("hold")
        page.wait_for_selector("#ended", state="visible")
        assert page.title() == "geodose" and errors == []
    assert f"Running figures: {address}" in driver.communicate(timeout=120)[0]
    assert driver.returncode == 0
