"""Names in an experiment, turned into learners, scenarios and the researcher's own objects."""

import inspect
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, get_type_hints

from pydantic import ValidationError, create_model

from geodose.design.config import Configuration, Experiment, Settings
from geodose.errors import InputError, explain, suggest
from geodose.methods.names import NAMES, as_label
from geodose.methods.protocol import Method
from geodose.methods.registry import METHODS
from geodose.models.learners import LEARNERS, OPTIONS_IN_OUTCOME_UNITS, UnitFree
from geodose.simulation.controlled import Controlled, DoseOnly
from geodose.simulation.scenario import Scenario

SCENARIOS: dict[str, type[Scenario]] = {
    "minedose": Scenario,
    "controlled": Controlled,
    "dose-only": DoseOnly,
}
ORACLE = "oracle"
# Studies read finished runs, so their code lies above this layer, in geodose.report.studies.
STUDIES = (
    *("binomial_tests", "exact_against_vecchia", "factorisation", "treatment_density"),
    *("comparators", "endpoints", "site_transfer", "designs", "stresses", "false_support"),
    *("latent_coverage", "matched_width", "paired_differences", "morans_i", "effects"),
)


def make_importable(folder: str) -> None:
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
    return sorted({name.partition(":")[0].removesuffix(".py") for name in names if ":" in name})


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
        methods[label] = make_method(str(options.pop("use", label)), options, experiment.folder)
    return methods


def make_method(name: str, options: dict[str, Any], folder: Path) -> Method:
    """The named method. Its options are checked against the annotations of its `__init__`."""
    known = METHODS | {readable: METHODS[label] for label, readable in NAMES.items()}
    kind = find("method", as_label(name), known, folder)
    if not (inspect.isclass(kind) and issubclass(kind, Method)) or inspect.isabstract(kind):
        raise InputError(
            f"{name!r} must subclass geodose.Method, and define calibrate and predict."
        )
    hints = get_type_hints(kind.__init__, include_extras=True)
    fields: dict[str, Any] = {
        key: (hints.get(key, Any), ... if option.default is option.empty else option.default)
        for key, option in inspect.signature(kind).parameters.items()
    }
    try:
        checked = create_model("Options", __base__=Settings, **fields).model_validate(options)
    except ValidationError as error:
        raise explain(error, f"method {name}", fields) from None
    return kind(**{key: getattr(checked, key) for key in options})


def make_learner(experiment: Experiment, label: str) -> Any:
    """An unfitted regressor, or None for the oracle."""
    _check_tables("learner", experiment.learner, [*experiment.learners, *LEARNERS])
    options = dict(experiment.learner.get(label, {}))
    name = str(options.pop("use", label))
    factory = find("learner", name, {**LEARNERS, ORACLE: None}, experiment.folder)
    if factory is None:
        planted = all(c.planted_design for c in experiment.configurations.values())
        if experiment.data and not planted:
            raise InputError(
                "The oracle learner needs a simulation or a planted response. "
                "On real data use xgb or rf."
            )
        return None
    if name in LEARNERS:  # XGBoost would take any key in silence
        for key in options.keys() - (known := factory().get_params()):
            raise InputError(f"learner.{label}: unknown key {key!r}. {suggest(key, known)}")
    try:
        learner = factory().set_params(**options) if name in LEARNERS else factory(**options)
    except (TypeError, ValueError) as error:
        raise InputError(f"learner.{label}: {error}") from error
    if not (hasattr(learner, "fit") and hasattr(learner, "predict")):
        raise InputError(f"The learner {label!r} must make an object with fit and predict methods.")
    if name in LEARNERS:
        return UnitFree(learner, rescale_outcome=OPTIONS_IN_OUTCOME_UNITS.isdisjoint(options))
    return learner


def _check_tables(kind: str, tables: dict[str, dict[str, Any]], known: list[str]) -> None:
    """Raise on a table of options with an unknown name, which would otherwise be ignored."""
    for label, table in tables.items():
        if label not in known and "use" not in table:
            raise InputError(f"[{kind}.{label}] names no {kind}. {suggest(label, known)}")


def make_scenario(experiment: Experiment, name: str) -> Scenario:
    configuration = experiment.configurations[name]
    kind = find("scenario", configuration.scenario, SCENARIOS, experiment.folder)
    if not (inspect.isclass(kind) and issubclass(kind, Scenario)):
        raise InputError(f"The scenario {configuration.scenario!r} must subclass geodose.Scenario.")
    try:
        return kind.model_validate(configuration.model_extra)
    except ValidationError as error:
        known = [*kind.model_fields, *Configuration.model_fields]
        raise explain(error, f"configuration {name}", known) from None
