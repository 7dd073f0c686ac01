"""Turn the names in an experiment into methods, learners, scenarios and studies.

A name is that of a built-in object, or `module:name` for one that the researcher wrote.
"""

import inspect
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, get_type_hints

from pydantic import ValidationError, create_model

from geodose.design.config import Configuration, Experiment, Settings
from geodose.errors import InputError, explain, suggest
from geodose.methods.innovation import Innovation
from geodose.methods.names import NAMES, as_label
from geodose.methods.orbit import JointOrbit, ProductOrbit, ResidualOrbit
from geodose.methods.peers.boosting import Boosting
from geodose.methods.peers.cv_plus import CvPlus
from geodose.methods.peers.kriging import Kriging
from geodose.methods.peers.quantile_forest import QuantileForest
from geodose.methods.peers.unit_means import UnitMeans
from geodose.methods.protocol import Method
from geodose.methods.rehearsal.method import Rehearsal
from geodose.methods.split import (
    ContinuousTreatment,
    DoseWeighted,
    GraphSafeSplit,
    GraphSafeWeighted,
    LocalSpatial,
    ShiftWeighted,
    Split,
)
from geodose.models.learners import LEARNERS, OPTIONS_IN_OUTCOME_UNITS, UnitFree
from geodose.simulation.controlled import Controlled, DoseOnly
from geodose.simulation.scenario import Scenario

# The built-in methods by their labels. `methods.names` has their readable names.
METHODS: dict[str, type[Method]] = {
    "M1": Split,
    "M2": DoseWeighted,
    "M3": ResidualOrbit,
    "M4": ProductOrbit,
    "M5": GraphSafeWeighted,
    "M6": JointOrbit,
    "M7": Innovation,
    "M8": Rehearsal,
    "GS": GraphSafeSplit,
    "E1": ContinuousTreatment,
    "E2": ShiftWeighted,
    "E3": LocalSpatial,
    "unit-means": UnitMeans,
    "kriging": Kriging,
    "gpboost": Boosting,
    "quantile-forest": QuantileForest,
    "cv-plus": CvPlus,
}
SCENARIOS: dict[str, type[Scenario]] = {
    "minedose": Scenario,
    "controlled": Controlled,
    "dose-only": DoseOnly,
}
ORACLE = "oracle"
# Studies read finished runs, so their code lies above this layer, in geodose.report.studies.
STUDIES = (
    "binomial_tests",
    "exact_against_vecchia",
    "factorisation",
    "treatment_density",
    "comparators",
    "endpoints",
    "site_transfer",
    "designs",
    "stresses",
    "false_support",
    "latent_coverage",
    "matched_width",
    "paired_differences",
    "morans_i",
    "effects",
)


def make_importable(folder: str) -> None:
    """Let Python import the modules in `folder`. Installed modules take precedence."""
    if folder not in sys.path:
        sys.path.append(folder)


def find(kind: str, name: str, built_in: dict[str, Any], folder: Path) -> Any:
    """A built-in by its name, or anything importable as `module:name`."""
    if name in built_in:
        return built_in[name]
    module, colon, attribute = name.partition(":")
    if not colon:
        hint = suggest(name, built_in)
        raise InputError(f"Unknown {kind} {name!r}. {hint} Name one of your own as 'module:name'.")
    make_importable(str(folder))
    try:
        return getattr(import_module(module.removesuffix(".py")), attribute)
    except Exception as error:  # the researcher's module can fail in any way
        raise InputError(
            f"Cannot load the {kind} {name!r}: {type(error).__name__}: {error}. "
            f"Its module must be installed, or lie in {folder}."
        ) from error


def check_studies(experiment: Experiment) -> None:
    """Raise on a wrong study now, since studies run only after the experiment has ended."""
    for name in experiment.studies:
        study = find("study", name, dict.fromkeys(STUDIES), experiment.folder)
        if name not in STUDIES and not callable(study):
            raise InputError(f"The study {name!r} must be a function that takes a run.")


def named_modules(experiment: Experiment) -> list[str]:
    """The modules that methods, learners and scenarios name as `module:name`."""
    tables = [*experiment.method.values(), *experiment.learner.values()]
    names = [
        *experiment.methods,
        *experiment.learners,
        *(str(table.get("use", "")) for table in tables),
        *(configuration.scenario for configuration in experiment.configurations.values()),
    ]
    modules = [name.partition(":")[0] for name in names if ":" in name]
    return sorted({module.removesuffix(".py") for module in modules})


def own_files(experiment: Experiment) -> list[Path]:
    """The named modules that lie beside the experiment."""
    modules = named_modules(experiment)
    paths = (experiment.folder / f"{module.replace('.', '/')}.py" for module in modules)
    return [path for path in paths if path.is_file()]


def make_methods(experiment: Experiment) -> dict[str, Method]:
    """Fresh, uncalibrated methods by their labels."""
    _check_tables("method", experiment.method, [*experiment.methods, *METHODS])
    methods = {}
    for label in experiment.methods:
        options = dict(experiment.method.get(label, {}))
        name = str(options.pop("use", label))
        methods[label] = make_method(name, options, experiment.folder)
    return methods


def make_method(name: str, options: dict[str, Any], folder: Path) -> Method:
    """The named method. Its options are checked against the annotations of its `__init__`."""
    known = METHODS | {readable: METHODS[label] for label, readable in NAMES.items()}
    method_class = find("method", as_label(name), known, folder)
    is_method = inspect.isclass(method_class) and issubclass(method_class, Method)
    if not is_method or inspect.isabstract(method_class):
        raise InputError(
            f"{name!r} must subclass geodose.Method, and define calibrate and predict."
        )
    fields = _option_fields(method_class)
    try:
        checked = create_model("Options", __base__=Settings, **fields).model_validate(options)
    except ValidationError as error:
        raise explain(error, f"method {name}", fields) from None
    return method_class(**{key: getattr(checked, key) for key in options})


def _option_fields(method_class: type[Method]) -> dict[str, Any]:
    """The annotation and default of each argument of `__init__`, as pydantic takes them."""
    annotations = get_type_hints(method_class.__init__, include_extras=True)
    fields = {}
    for key, parameter in inspect.signature(method_class).parameters.items():
        is_required = parameter.default is parameter.empty
        default = ... if is_required else parameter.default
        fields[key] = (annotations.get(key, Any), default)
    return fields


def make_learner(experiment: Experiment, label: str) -> Any:
    """An unfitted regressor, or None for the oracle."""
    _check_tables("learner", experiment.learner, [*experiment.learners, *LEARNERS])
    options = dict(experiment.learner.get(label, {}))
    name = str(options.pop("use", label))
    factory = find("learner", name, {**LEARNERS, ORACLE: None}, experiment.folder)
    if factory is None:
        _check_truth_is_known(experiment)
        return None

    is_built_in = name in LEARNERS
    if is_built_in:  # XGBoost would silently accept any key
        known = factory().get_params()
        for key in options:
            if key not in known:
                raise InputError(f"learner.{label}: unknown key {key!r}. {suggest(key, known)}")
    try:
        learner = factory().set_params(**options) if is_built_in else factory(**options)
    except (TypeError, ValueError) as error:
        raise InputError(f"learner.{label}: {error}") from error
    if not (hasattr(learner, "fit") and hasattr(learner, "predict")):
        raise InputError(f"The learner {label!r} must make an object with fit and predict methods.")
    if is_built_in:
        return UnitFree(learner, rescale_outcome=OPTIONS_IN_OUTCOME_UNITS.isdisjoint(options))
    return learner


def _check_truth_is_known(experiment: Experiment) -> None:
    configurations = experiment.configurations.values()
    all_planted = all(configuration.planted_design for configuration in configurations)
    if experiment.data and not all_planted:
        raise InputError(
            "The oracle learner needs a simulation or a planted response. "
            "On real data use xgb or rf."
        )


def _check_tables(kind: str, tables: dict[str, dict[str, Any]], known: list[str]) -> None:
    """Raise on a table of options with an unknown name, which would otherwise be ignored."""
    for label, table in tables.items():
        if label not in known and "use" not in table:
            raise InputError(f"[{kind}.{label}] names no {kind}. {suggest(label, known)}")


def make_scenario(experiment: Experiment, name: str) -> Scenario:
    """The scenario of the configuration `name`, with that configuration's extra keys."""
    configuration = experiment.configurations[name]
    scenario_class = find("scenario", configuration.scenario, SCENARIOS, experiment.folder)
    if not (inspect.isclass(scenario_class) and issubclass(scenario_class, Scenario)):
        raise InputError(f"The scenario {configuration.scenario!r} must subclass geodose.Scenario.")
    try:
        return scenario_class.model_validate(configuration.model_extra)
    except ValidationError as error:
        known = [*scenario_class.model_fields, *Configuration.model_fields]
        raise explain(error, f"configuration {name}", known) from None
