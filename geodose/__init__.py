"""Conformal prediction for continuous treatments on spatial data."""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

# The whole public surface. Each name loads on first use, so that importing geodose costs nothing.
# __init__.pyi shows the same names to editors and type checkers.
_HOMES = {
    "Block": "geodose.methods.protocol",
    "ConformalDoseRegressor": "geodose.api.estimator",
    "Fit": "geodose.models.fit",
    "InputError": "geodose.errors",
    "Method": "geodose.methods.protocol",
    "OrbitBlock": "geodose.inference.orbit.block",
    "Refusal": "geodose.inference.gates",
    "Scenario": "geodose.simulation.scenario",
    "Sets": "geodose.methods.protocol",
    "build_substrate": "geodose.api.substrates",
    "check_cluster": "geodose.api.clusters",
    "evaluate": "geodose.api.experiments",
    "example_trial": "geodose.simulation.datasets",
    "inspect_data": "geodose.api.inspection",
    "open_run": "geodose.engine.stored_run",
    "open_session": "geodose.api.sessions",
    "open_substrate": "geodose.spatial.substrate_store",
    "plot_curve": "geodose.plots.curve",
    "plot_scales": "geodose.plots.curve",
    "plot_map": "geodose.plots.sets",
    "plot_response": "geodose.plots.sets",
    "plot_support": "geodose.plots.sets",
    "run_experiment": "geodose.api.experiments",
    "write_report": "geodose.api.reports",
    "write_substrate": "geodose.spatial.substrate_store",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'geodose' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
