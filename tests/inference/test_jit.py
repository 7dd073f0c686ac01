import os
import subprocess
import sys

import pytest

CALLER = """
from geodose.jit import kernel
from .callee import scaled

@kernel(fastmath=True)
def shifted(x):
    return scaled(x) + 1
"""
CALLEE = """
from geodose.jit import kernel
from toy.constants import FACTOR

@kernel()
def scaled(x):
    return FACTOR * x
"""
SCRIPT = """
from toy.caller import shifted
{before}
print(shifted({x}), "cached" if shifted.stats.cache_hits else "compiled")
"""


@pytest.fixture
def toy(tmp_path):
    folder = tmp_path / "toy"
    folder.mkdir()
    sources = {"__init__": "", "caller": CALLER, "callee": CALLEE, "constants": "FACTOR = 2"}
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def start(toy, x=10, before=""):
    home = str(toy.parent / "home")
    environment = {key: value for key, value in os.environ.items() if "NUMBA" not in key}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", SCRIPT.format(x=x, before=before)],
        cwd=toy.parent,
        env=environment | {"HOME": home, "XDG_CACHE_HOME": home},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run(toy, **options):
    return start(toy, **options).communicate()[0].strip()


def forbid(folder):
    """A file in a folder's place stops even the superuser, which permissions would not."""
    folder.touch()


def test_a_kernel_compiles_again_only_when_something_it_imports_changes(toy):
    assert [run(toy), run(toy)] == ["21 compiled", "21 cached"]
    (toy / "constants.py").write_text("FACTOR = 3")
    assert run(toy) == "31 compiled"
    assert len(list(toy.rglob("*.kernel"))) == 2


@pytest.mark.slow
def test_a_changed_callee_is_noticed(toy):
    run(toy)
    (toy / "callee.py").write_text(CALLEE.replace("* x", "+ x"))
    assert run(toy) == "13 compiled"


@pytest.mark.slow
def test_damaged_files_are_replaced(toy):
    run(toy)
    emptied, flipped = toy.rglob("*.kernel")
    emptied.write_bytes(b"")
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    assert [run(toy), run(toy)] == ["21 compiled", "21 cached"]
    assert flipped.read_bytes() != content


@pytest.mark.slow
def test_a_read_only_install_uses_the_users_cache(toy):
    forbid(toy / "__pycache__")
    assert [run(toy), run(toy)] == ["21 compiled", "21 cached"]
    assert list((toy.parent / "home").rglob("*.kernel"))


@pytest.mark.slow
def test_kernels_run_with_nowhere_to_write(toy):
    forbid(toy / "__pycache__")
    forbid(toy.parent / "home")
    assert run(toy) == "21 compiled"


@pytest.mark.slow
def test_kernels_run_when_the_folder_is_lost_after_import(toy):
    lose = "import os; os.rmdir('toy/__pycache__'); open('toy/__pycache__', 'w').close()"
    assert run(toy, before=lose) == "21 compiled"


@pytest.mark.slow
def test_workers_may_compile_at_once(toy):
    workers = [start(toy, x) for x in (10, 0.25, 10, 0.25)]
    assert [worker.communicate()[0].split()[0] for worker in workers] == ["21", "1.5"] * 2
    assert [run(toy, x=10), run(toy, x=0.25)] == ["21 cached", "1.5 cached"]
    assert not list(toy.rglob("*.tmp"))
