"""Resuming, mending, and refusing to mix what does not belong together."""

import errno
import json
import os
import shutil
from pathlib import Path

import pytest
from engine.lab import BLOCKS, Lab, snapshot, tables

import geodose
from geodose import InputError


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def empty(path):
    path.write_bytes(b"")


def alter(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGES = [cut, empty, alter, Path.unlink]


def test_a_finished_run_computes_nothing_and_starts_no_worker(finished, expected):
    finished.run(client=None, block_size=2, name="renamed")
    assert finished.calls() == [] and not (finished.out / "logs").exists()
    assert tables(finished.out) == expected


def test_raising_replications_computes_only_the_new_ones(lab, expected):
    lab.run(replications=2)
    lab.forget()
    assert lab.run().dataset().sizes["replication"] == 3
    assert lab.calls("fit") == ["fit 3"] and len(lab.calls("infer")) == 3
    assert tables(lab.out) == expected


@pytest.mark.parametrize("array", ["answers", "gaps"])
def test_damaged_result_chunks_are_computed_again(finished, expected, array):
    chunks = finished.chunks(array)
    assert len(chunks) == BLOCKS
    for damage, chunk in zip(DAMAGES, chunks, strict=False):
        damage(chunk)
    partial = geodose.open_run(finished.out)
    assert (partial.status, partial.finished_blocks) == ("stopped", BLOCKS - 4)
    finished.run()
    assert finished.calls("fit") == ["fit 1", "fit 2"] and len(finished.calls("infer")) == 4
    assert tables(finished.out) == expected


@pytest.mark.parametrize("damage", DAMAGES)
def test_damaged_metadata_and_tables_are_mended_without_computing(finished, expected, damage):
    store = finished.out / "results.zarr"
    sound = {p: p.read_bytes() for p in [*store.rglob("zarr.json"), store / "field" / "c.0"]}
    for path in [*sound, finished.out / "summary.csv"]:
        damage(path)
    geodose.open_run(finished.out)
    finished.run()
    assert {path: path.read_bytes() for path in sound} == sound
    assert finished.calls() == [] and tables(finished.out) == expected


@pytest.mark.parametrize(
    ("part", "damage"),
    [
        ("coords/c.0.0", alter),
        ("neighbours/c.0.0", cut),
        ("columns/c.0.0", Path.unlink),
        ("site/zarr.json", empty),
        ("eligible", shutil.rmtree),
        ("zarr.json", lambda path: path.write_text(path.read_text().replace("90.0", "80.0"))),
    ],
)
def test_a_damaged_substrate_is_written_again(finished, part, damage):
    (substrate,) = (finished.out / "substrates").iterdir()
    sound = {path: path.read_bytes() for path in substrate.rglob("*") if path.is_file()}
    damage(substrate / part)
    finished.run()
    assert {path: path.read_bytes() for path in sound} == sound


def test_a_deleted_store_is_computed_again_but_not_for_another_experiment(finished, expected):
    for part in ("results.zarr", "substrates"):
        shutil.rmtree(finished.out / part)
    with pytest.raises(InputError, match="different experiment"):
        finished.run(seed=1)
    finished.run()
    assert tables(finished.out) == expected


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 5}, "seed was 0 and is now 5"),
        ({"methods": ["M1"]}, "methods was"),
        ({"configurations": {"only": {"rho": 0.1}}}, "configurations.only.rho was None"),
        ({"replications": 2}, "already has 3 replications"),
    ],
)
def test_a_changed_experiment_is_refused(finished, expected, change, reason):
    manifest = (finished.out / "run.json").read_bytes()
    with pytest.raises(InputError, match=reason):
        finished.run(**change)
    assert tables(finished.out) == expected
    assert (finished.out / "run.json").read_bytes() == manifest


def test_an_edited_module_is_refused_here_and_takes_effect_elsewhere(lab):
    settings = {"replications": 1, "block_size": None}
    before = lab.run(**settings).summary["mean_width"]
    module = lab.folder / "probe.py"
    module.write_text(module.read_text().replace("HALF_WIDTH = 0.5", "HALF_WIDTH = 0.75"))
    with pytest.raises(InputError, match=r"probe\.py has changed"):
        lab.run(**settings)
    after = lab.run(out=lab.folder / "again", **settings).summary["mean_width"]
    assert after[0] == before[0] and after[1] > before[1] + 0.25


def test_input_is_known_by_its_content(tmp_path, client):
    rows = [f"{n % 12},{n // 12},{n * 7 % 11}" for n in range(144)]
    for name in ("a.csv", "moved.csv"):
        (tmp_path / name).write_text("\n".join(["x,y,crop", *rows]))

    def run(name):
        data = {"path": tmp_path / name, "outcome": "crop", "coords": ["x", "y"]}
        experiment = {"data": data, "methods": ["M1"], "defaults": {"split": "random"}}
        return geodose.run_experiment(experiment, tmp_path / "run", client=client, replications=1)

    run("a.csv")
    assert run("moved.csv").status == "finished"
    (tmp_path / "a.csv").write_text("\n".join(["x,y,crop", *rows]) + "1")
    with pytest.raises(InputError, match=r"a\.csv has changed"):
        run("a.csv")


def test_an_upgrade_is_said_and_recorded(finished, caplog):
    path = finished.out / "run.json"
    manifest = json.loads(path.read_text())
    now = manifest["versions"]["numpy"]
    manifest["versions"]["numpy"] = "1.0"
    path.write_text(json.dumps(manifest))
    with caplog.at_level("INFO", "geodose"):
        assert finished.run().versions["numpy"] == f"1.0, {now}"
    assert "numpy 1.0" in caplog.text


def test_a_second_live_run_is_refused_and_harms_nothing(lab, expected):
    with lab.held(), pytest.raises(InputError, match=f"live in .*process {os.getpid()} on"):
        lab.run()
    assert tables(lab.out) == expected


@pytest.mark.parametrize("name", ["notes.txt", "summary.csv", "run.json", "results.zarr/c.0"])
def test_a_foreign_folder_is_untouched(lab, name):
    (lab.out / name).parent.mkdir(parents=True)
    (lab.out / name).write_text('{"mine": 1}')
    before = snapshot(lab.out)
    for out in (lab.out, lab.out / name):
        with pytest.raises(InputError, match="not a geodose run"):
            lab.run(out=out)
    assert snapshot(lab.out) == before


def test_a_newer_format_is_refused(finished):
    (finished.out / "run.json").write_text('{"geodose_run_format": 99}')
    with pytest.raises(InputError, match="newer geodose"):
        finished.run()


@pytest.mark.parametrize(
    ("target", "code"),
    [
        ("run/run.json", errno.EACCES),
        ("coords/c.0.0", errno.ENOSPC),
        ("gaps/zarr.json", errno.EDQUOT),
        ("run/strata.csv", errno.ENOSPC),
    ],
)
def test_a_write_that_fails_on_the_driver_is_one_message(lab, expected, monkeypatch, target, code):
    real = Path.replace

    def replace(draft, path):
        if str(path).endswith(target):
            raise OSError(code, os.strerror(code), str(path))
        return real(draft, path)

    with monkeypatch.context() as patch, pytest.raises(InputError, match=os.strerror(code)):
        patch.setattr(Path, "replace", replace)
        lab.run()
    lab.run()
    assert tables(lab.out) == expected and not list(lab.out.rglob("*.partial"))


def test_modules_of_one_name_in_two_folders_are_not_confused(lab):
    (lab.folder / "other").mkdir()
    other = Lab(lab.folder / "other", lab.client)
    for each in (lab, other):
        each.run(replications=1, block_size=None)
    assert lab.calls("fit") == other.calls("fit") == ["fit 1"]
