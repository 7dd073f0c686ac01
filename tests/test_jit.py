import os
import subprocess
import sys

import numpy as np
import pytest

from geodose.jit import kernel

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
from numba.core.event import install_recorder
from toy.caller import shifted
{before}
with install_recorder("numba:compile") as compilations:
    print(shifted({x}), "compiled" if compilations.buffer else "cached")
"""
REAL_KERNELS = """
import numpy as np
from numba.core.event import install_recorder
import geodose

rng = np.random.default_rng(0)
cells, outcomes = rng.random((300, 3)), rng.random(300)
with install_recorder("numba:compile") as compilations:
    for method in ("M6", "M7"):
        model = geodose.ConformalDoseRegressor(treatment=2, coords=[0, 1], method=method)
        model.fit(cells, outcomes).predict_sets(cells[:20], dose=0.5)
print("compiled" if compilations.buffer else "cached")
"""


@pytest.fixture
def toy(tmp_path):
    folder = tmp_path / "toy"
    folder.mkdir()
    sources = {"__init__": "", "caller": CALLER, "callee": CALLEE, "constants": "FACTOR = 2"}
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def start(toy, x=10, before="", **variables):
    home = str(toy.parent / "home")
    environment = {key: value for key, value in os.environ.items() if "NUMBA" not in key}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", SCRIPT.format(x=x, before=before)],
        cwd=toy.parent,
        env=environment | {"HOME": home, "XDG_CACHE_HOME": home} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run(toy, **options):
    return start(toy, **options).communicate()[0].strip()


def forbid(folder):
    """A file in a folder's place stops even the superuser, which permissions would not."""
    folder.touch()


@pytest.mark.slow
def test_a_kernel_compiles_again_only_when_something_it_imports_changes(toy):
    assert [run(toy), run(toy)] == ["21 compiled", "21 cached"]
    (toy / "constants.py").write_text("FACTOR = 3")
    assert run(toy) == "31 compiled"
    assert len(list(toy.rglob("*.nbc"))) == 1  # the outdated code is gone


@pytest.mark.slow
def test_a_changed_callee_is_noticed(toy):
    run(toy)
    (toy / "callee.py").write_text(CALLEE.replace("* x", "+ x"))
    assert run(toy) == "13 compiled"


@pytest.mark.slow
def test_an_upgrade_under_a_live_process_leaves_no_stale_kernel(toy):
    upgrade = "import pathlib; pathlib.Path('toy/constants.py').write_text('FACTOR = 3')"
    assert [run(toy, before=upgrade), run(toy)] == ["21 compiled", "31 compiled"]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc", "checksum"])
def test_a_damaged_file_is_replaced(toy, suffix):
    run(toy)
    (path,) = toy.rglob(f"*.{suffix}")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert [run(toy), run(toy)] == ["21 compiled", "21 cached"]


@pytest.mark.slow
def test_unlike_processors_and_types_share_no_index(toy):
    """Numba numbers an index's entries without a lock, so two workers could swap their code."""
    variants = [{}, {"x": 0.25}, {"NUMBA_CPU_NAME": "generic"}]
    assert [run(toy, **variant).split()[1] for variant in variants] == ["compiled"] * 3
    assert len(list(toy.rglob("*.nbi"))) == 3
    assert run(toy) == "21 cached"


@pytest.mark.slow
def test_the_users_numba_folder_is_used(toy):
    folder = toy.parent / "chosen"
    runs = [run(toy, NUMBA_CACHE_DIR=str(folder)) for _ in range(2)]
    assert runs == ["21 compiled", "21 cached"]
    assert list(folder.rglob("*.nbc")) and not list(toy.rglob("*.nbc"))


@pytest.mark.slow
def test_a_read_only_install_uses_the_users_cache(toy):
    forbid(toy / "__pycache__")
    assert [run(toy), run(toy)] == ["21 compiled", "21 cached"]
    assert list((toy.parent / "home").rglob("*.nbc"))


@pytest.mark.slow
def test_kernels_run_with_nowhere_to_write(toy):
    forbid(toy / "__pycache__")
    forbid(toy.parent / "home")
    assert run(toy) == "21 compiled"


@pytest.mark.slow
def test_kernels_run_when_the_folder_is_lost_after_import(toy):
    lose = "import shutil; shifted(0.5); shutil.rmtree('toy/__pycache__')"
    assert run(toy, before=lose) == "21 compiled"


@pytest.mark.slow
def test_kernels_run_on_a_full_disk(toy):
    pytest.importorskip("resource")
    fill = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert [run(toy, before=fill), run(toy), run(toy)] == ["21 compiled"] * 2 + ["21 cached"]


@pytest.mark.slow
def test_workers_may_compile_at_once(toy):
    workers = [start(toy, x) for x in (10, 0.25, 10, 0.25)]
    assert [worker.communicate()[0].split()[0] for worker in workers] == ["21", "1.5"] * 2
    # Their writes may interleave so that a checksum fails, which costs one more compilation.
    assert [run(toy, x=x).split()[0] for x in (10, 0.25)] == ["21", "1.5"]
    assert [run(toy, x=10), run(toy, x=0.25)] == ["21 cached", "1.5 cached"]


@pytest.mark.slow
def test_a_second_process_compiles_none_of_the_real_kernels():
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, "-c", REAL_KERNELS], text=True)
    assert printed.strip() == "cached"


def test_each_kind_of_array_gets_its_own_code():
    @kernel()
    def corner(arrays):
        return arrays[0][0, 1]

    square = np.arange(16.0).reshape(4, 4) + 0.5
    read_only = square.copy()
    read_only.flags.writeable = False
    arrays = [square.astype(int), square, square.T, square[::2, ::2], read_only]
    assert [corner((array,)) for array in arrays] == [1, 1.5, 4.5, 2.5, 1.5]
