"""Reads what geodose offers now, in the terms in which a release's surface is recorded."""

import inspect
import json
import os
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from typer.main import get_command

import geodose

# The only internal names. Nothing public lists these keys, or resolves settings without their data.
from geodose.cli.main import app
from geodose.clusters.profile import Profile
from geodose.design.load import load_experiment
from geodose.gridding.recipe import Recipe, read_recipe


def commands(command=None, name="geodose"):
    """Each command's flags by every spelling, and its arguments by position."""
    command = command or get_command(app)
    found = {name: {}}
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        is_argument = each in arguments
        facts = {
            "values": 0 if getattr(each, "is_flag", False) else each.nargs,
            "repeats": each.multiple,
            "required": each.required,
            "default": None if each.default is None else str(each.default),
        }
        spellings = [f"argument {arguments.index(each) + 1}"] if is_argument else each.opts
        found[name] |= dict.fromkeys([*spellings, *each.secondary_opts], facts)
    for word, below in getattr(command, "commands", {}).items():
        found |= commands(below, f"{name} {word}")
    return found


def tables():
    """The keys of each table in the three kinds of TOML file. `*` stands for any name."""
    models = {
        "experiment": type(load_experiment("quickstart")),
        "recipe": Recipe,
        "profile": Profile,
    }
    found = {}

    def choices(schema, path, definitions):
        """The values that a key is limited to. Tables below it are noted on the way."""
        if "$ref" in schema:
            schema = definitions[schema["$ref"].rpartition("/")[2]]
        for key, below in schema.get("properties", {}).items():
            found.setdefault(path, {})[key] = {
                "required": key in schema.get("required", ()),
                "default": below.get("default"),
                "choices": choices(below, f"{path}.{key}", definitions),
            }
        if isinstance(named := schema.get("additionalProperties"), dict):
            choices(named, f"{path}.*", definitions)
        values = [schema["const"]] if "const" in schema else list(schema.get("enum", ()))
        for part in filter(None, [*schema.get("anyOf", ()), schema.get("items")]):
            values += choices(part, path, definitions)
        return values

    for name, model in models.items():
        schema = model.model_json_schema()
        choices(schema, name, schema.get("$defs", {}))
    return found


def experiment_settings(source):
    return load_experiment(source).model_dump(mode="json")


def bundled_settings(name):
    """With paths relative to the current folder, where a bundled experiment looks for files."""
    here = json.dumps(f"{Path.cwd()}{os.sep}")[1:-1]
    # `observational` is a base, which is only valid once it is extended with data.
    base = {"extends": name, "name": name, "data": {"path": "field.csv", "outcome": "crop"}}
    settings = experiment_settings(base if name == "observational" else name)
    return json.loads(json.dumps(settings).replace(here, ""))


def recipe_settings(name):
    return Recipe.model_validate(read_recipe(name)[0]).model_dump(mode="json")


def field():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(rng.uniform(0, 500, (200, 2)), columns=["x", "y"])
    return cells.assign(rate=rng.uniform(0, 20, 200), crop=rng.normal(size=200))


class Spy(geodose.Method):
    """Defines only what a method had to, and keeps what it is given."""

    seen: ClassVar[dict] = {}

    def calibrate(self, fit):
        self.seen["fit"] = fit
        fit.treatment()
        fit.spatial()

    def predict(self, block):
        self.seen["block"] = block
        refusal = geodose.Refusal.NO_LOCAL_CALIBRATION.where(np.arange(len(block.site)) == 0)
        middle = block.location
        return geodose.Sets.between(middle - 1, middle + 1, refusal=refusal, prediction=middle)


class Hooked(geodose.Scenario):
    """Overrides each hook with the parameters that it had."""

    called: ClassVar[set] = set()

    def mean(self, units, dose):
        self.called.add("mean")
        return super().mean(units, dose)

    def scale(self, units, dose):
        self.called.add("scale")
        return super().scale(units, dose)

    def residual(self, substrate, roles, streams):
        self.called.add("residual")
        return super().residual(substrate, roles, streams)


def small_run(folder, client):
    """The run, and what its method was given. The workers must be threads of this process."""
    Spy.seen.clear()
    experiment = {
        "configurations": {"only": {"scenario": f"{__name__}:Hooked"}},
        "learners": ["oracle"],
        "methods": [f"{__name__}:Spy"],
    }
    run = geodose.run_experiment(experiment, folder, client=client, replications=1, targets=2)
    return run, dict(Spy.seen)


def objects(run, seen_in_run):
    """One of each thing that the docs give members of, got as a user gets it."""
    model = geodose.ConformalDoseRegressor(LinearRegression(), treatment="rate", method=Spy())
    Spy.seen.clear()
    sets = model.fit(field(), "crop").predict_sets(field(), doses=[10])
    ones = np.ones((2, 2))
    orbit = geodose.OrbitBlock(
        location=ones,
        scale=ones,
        dose_density=ones,
        outcomes=[0.5],
        log_density=lambda residuals: -(residuals**2).sum(axis=-1),  # needs no compiling
    )
    return {
        "geodose": geodose,
        "ConformalDoseRegressor": model,
        "predict_sets()": sets,
        "Method": Spy(),
        "fit in a run": seen_in_run["fit"],
        "block in a run": seen_in_run["block"],
        "fit": Spy.seen["fit"],
        "fit.calibration": Spy.seen["fit"].calibration,
        "fit.support": Spy.seen["fit"].support,
        "fit.observed": Spy.seen["fit"].observed,
        "block": Spy.seen["block"],
        "Sets": geodose.Sets.between(np.zeros(1), np.ones(1)),
        "Refusal": geodose.Refusal.NONE,
        "Scenario": geodose.Scenario(),
        "OrbitBlock": orbit,
        "prediction_set()": orbit.prediction_set(0.1, (0, 1)),
        "Run": run,
        "Substrate": run.substrate("only"),
    }


def signature(text):
    """From a parameter list as Python writes it."""
    return inspect.signature(eval(f"lambda {text}: None"))
