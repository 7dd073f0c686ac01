"""Runs the examples of each page, in order, in an empty folder.

`python` and `sh` blocks run; a block with title="name" is saved under that name.
"""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def examples(page):
    blocks = FENCE.findall(page.read_text())
    return [block for block in blocks if block[1] or block[0] in ("python", "sh")]


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, request):
    environment = os.environ | {"MPLBACKEND": "agg"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    if "GEODOSE_DATA" in page.read_text():
        environment["GEODOSE_DATA"] = str(request.getfixturevalue("public_data"))
    # One script, so that a page's Python blocks share their names.
    steps = ["import pathlib, subprocess"]
    for language, title, code in examples(page):
        if title:
            steps.append(f"pathlib.Path({title!r}).write_text({code!r})")
        elif language == "sh":
            steps.append(
                f"subprocess.run(['bash', '-euo', 'pipefail', '-c', {code!r}], check=True)"
            )
        else:
            steps.append(code)
    command = [sys.executable, "-c", "\n".join(steps)]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_results_page_matches_its_files():
    page = (ROOT / "docs" / "results.md").read_text()
    assert page.count("<!-- table:") > 5
    assert runpy.run_path(str(ROOT / "benchmarks/results/render.py"))["rendered"](page) == page
