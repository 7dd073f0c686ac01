"""Everything that a release offered is still there. Additions pass; removals and renames fail.

A surface_*.json is never regenerated or edited. If a test here fails, mend the package. In those
files a fact that is false or empty is left out, and so are the defaults that select methods, and
some of what an earlier file has. In a signature, `...` is a default that may change.
"""

import json
from inspect import Parameter, signature
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from engine.lab import command, threads
from releases import surface

import geodose

RELEASES = {
    version: json.loads(Path(__file__).with_name(f"surface_{version}.json").read_text())
    for version in ("0_1_0", "0_2_0")
}
FIRST = RELEASES["0_1_0"]
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
GROWING_LISTS = ("methods", "learners", "studies", "choices")
LATTICE = {"scenario": "controlled", "substrate": "lattice-17", "split": "given"}


each_release = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)


def each_entry(part):
    """Runs a test for every name under `part`, in every release."""
    cases = [
        pytest.param(released, name, id=f"{version}-{name}")
        for version, released in RELEASES.items()
        for name in released.get(part, ())
    ]
    return pytest.mark.parametrize(("released", "name"), cases)


@pytest.fixture(scope="module")
def client():
    with threads(1) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def spied_run(tmp_path_factory, client):
    return surface.small_run(tmp_path_factory.mktemp("surface") / "run", client)


@pytest.fixture(scope="module")
def run(spied_run):
    return spied_run[0]


@pytest.fixture(scope="module")
def objects(spied_run):
    return surface.objects(*spied_run)


def assert_kept(released, now, path=()):
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in now, f"{[*path, key]} is gone"
            assert_kept(value, now[key], (*path, key))
    elif path[-1] in GROWING_LISTS:
        assert set(released) <= set(now), path
    elif isinstance(released, list):
        assert len(released) == len(now), path
        assert_kept(dict(enumerate(released)), dict(enumerate(now)), path)
    else:
        assert released == now, path


def assert_entries_kept(released, now, where):
    """Flags or keys: each keeps its facts, and no more of them are required than were."""
    optional = {name: facts | {"required": False} for name, facts in released.items()}
    assert_kept(optional, {name: now[name] | {"required": False} for name in now}, (where,))
    for name, facts in now.items():
        assert not facts["required"] or released.get(name, {}).get("required"), name


def assert_takes_the_same_calls(text, function):
    released, now = surface.signature(text).parameters, signature(function).parameters
    positional = [name for name in released if released[name].kind in POSITIONAL]
    assert [name for name in now if now[name].kind in POSITIONAL][: len(positional)] == positional
    for name, was in released.items():
        if was.kind in VARIADIC:
            assert was.kind in [each.kind for each in now.values()], name
        else:
            assert name in now and now[name].kind in (was.kind, Parameter.POSITIONAL_OR_KEYWORD)
            assert was.default in (Parameter.empty, ..., now[name].default), name
    for name, each in now.items():
        if each.default is Parameter.empty and each.kind not in VARIADIC:
            assert name in released and released[name].default is Parameter.empty, name


def as_toml(value):
    if not isinstance(value, dict):
        return json.dumps(value)
    return "{" + ", ".join(f'"{key}" = {as_toml(below)}' for key, below in value.items()) + "}"


def assert_accepted(folder, **keys):
    experiment = {"replications": 1, "configurations": {"only": LATTICE}} | keys
    path = folder / "experiment.toml"
    path.write_text("\n".join(f"{key} = {as_toml(value)}" for key, value in experiment.items()))
    result = command("run", path, "--dry-run")
    assert result.exit_code == 0, result.output


def variants(options):
    """No option, and then each value of each."""
    return [{}, *({key: value} for key, values in options.items() for value in values)]


@each_entry("commands")
def test_commands(released, name):
    now = surface.commands()[name]
    if name == "geodose evaluate":
        # --plant has a split of its own; test_planted.py checks this one
        now["--split"] = now["--split"] | {"default": "blocks"}
    assert_entries_kept(released["commands"][name], now, name)


@each_release
def test_keys_of_experiments_recipes_and_profiles(released):
    now = surface.tables()
    for name, keys in released["tables"].items():
        assert_entries_kept(keys, now[name], name)


def test_shorthand_keys():
    example = FIRST["shorthand"]
    now = surface.experiment_settings(example["written"])["configurations"]
    assert list(now) == list(example["configurations"])
    assert_kept(example["configurations"], now)


@each_entry("methods")
def test_methods_and_their_options(released, name, tmp_path):
    options = variants(released["methods"][name])
    tables = {f"variant-{n}": {"use": name} | each for n, each in enumerate(options)}
    assert_accepted(tmp_path, methods=[name, *tables], method=tables)


def test_the_readable_names_of_methods():
    names = RELEASES["0_2_0"]["method names"]
    settings = surface.experiment_settings({"extends": "quickstart", "methods": [*names.values()]})
    assert settings["methods"] == list(names)


@pytest.mark.parametrize("name", FIRST["scenarios"])
def test_scenarios_and_their_keys(name, tmp_path):
    base = {"scenario": name} if name == "minedose" else LATTICE | {"scenario": name}
    keys = variants(FIRST["scenario keys"] | FIRST["scenarios"][name])
    assert_accepted(tmp_path, configurations={f"c{n}": base | each for n, each in enumerate(keys)})


@each_release
def test_learners_and_studies(released, tmp_path):
    learners, table = [*FIRST["learners"], "other"], {"other": {"use": "rf", "max_depth": 2}}
    assert_accepted(tmp_path, learners=learners, learner=table, studies=released["studies"])


def with_defaults(released, settings, table):
    keys = released["tables"][table]
    return {key: keys[key]["default"] for key in keys if "default" in keys[key]} | settings


@each_entry("experiments")
def test_bundled_experiments(released, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GEODOSE_DATA", str(tmp_path))
    settings = with_defaults(released, released["experiments"][name], "experiment")
    configurations = settings["configurations"]
    if isinstance(configurations, str):  # the same as that experiment's
        configurations = released["experiments"][configurations]["configurations"]
    settings["configurations"] = {
        label: with_defaults(released, keys, "experiment.configurations.*")
        for label, keys in configurations.items()
    }
    assert_kept(settings, surface.bundled_settings(name))


@each_entry("recipes")
def test_bundled_recipes(released, name):
    settings = with_defaults(released, released["recipes"][name], "recipe")
    assert_kept(settings, surface.recipe_settings(name))


@each_release
def test_refusal_codes(released):
    assert_kept(released["refusals"], geodose.Refusal.__members__)


@each_release
def test_what_a_run_stores(released, run):
    stored = xr.open_zarr(run.folder / "results.zarr", consolidated=False)
    now = {
        "field": stored["field"].to_numpy(),
        "results.zarr": stored.variables,
        "run.json": json.loads((run.folder / "run.json").read_text()),
        "Run.dataset()": run.dataset().variables,
        "Run.queries()": run.queries(intervals=True),
    }
    for table in ("summary", "strata", "refusals"):
        now[f"{table}.csv"] = pd.read_csv(run.folder / f"{table}.csv")
    for name, stored_then in released["stored"].items():
        assert set(stored_then) <= set(now[name]), name


def test_the_columns_of_predict(objects, client, tmp_path):
    data, out = tmp_path / "field.csv", tmp_path / "sets.csv"
    surface.field().to_csv(data, index=False)
    question = ["--outcome", "crop", "--treatment", "rate", "--dose", 10, "--method", "M1"]
    compute = ["--learner", "sklearn.linear_model:Ridge", "--scheduler", client.scheduler.address]
    result = command("predict", data, *question, *compute, "--out", out)
    assert result.exit_code == 0, result.output
    assert set(FIRST["predict columns"]) <= set(pd.read_csv(out))
    assert set(FIRST["predict columns"]) <= set(objects["predict_sets()"])


@each_entry("effect tables")
def test_the_columns_of_response_and_prescribe(released, name, objects):
    table = getattr(objects["ConformalDoseRegressor"], name)(surface.field())
    assert set(released["effect tables"][name]["columns"]) <= set(table)
    assert set(released["effect tables"][name]["attrs"]) <= set(table.attrs)


@each_release
def test_the_names_of_the_package(released):
    assert set(released["members"]["geodose"]) - {"__version__"} <= set(geodose.__all__)
    assert issubclass(geodose.InputError, ValueError)


@each_entry("members")
def test_members_and_their_signatures(released, name, objects):
    for attribute, parameters in released["members"][name].items():
        member = getattr(objects[name], attribute)
        if parameters is None:  # an attribute, which must not turn into a method
            assert isinstance(member, type) or not callable(member), attribute
        else:
            assert_takes_the_same_calls(parameters, member)


def test_a_scenario_with_the_released_hooks_runs(run):
    assert run.status == "finished"
    assert surface.Hooked.called == {"mean", "scale", "residual"}
