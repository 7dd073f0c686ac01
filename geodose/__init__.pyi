from geodose.api.clusters import check_cluster as check_cluster
from geodose.api.estimator import ConformalDoseRegressor as ConformalDoseRegressor
from geodose.api.experiments import evaluate as evaluate
from geodose.api.experiments import run_experiment as run_experiment
from geodose.api.inspection import inspect_data as inspect_data
from geodose.api.reports import write_report as write_report
from geodose.api.sessions import open_session as open_session
from geodose.api.substrates import build_substrate as build_substrate
from geodose.engine.stored_run import open_run as open_run
from geodose.errors import InputError as InputError
from geodose.inference.gates import Refusal as Refusal
from geodose.inference.orbit.block import OrbitBlock as OrbitBlock
from geodose.methods.protocol import Block as Block
from geodose.methods.protocol import Method as Method
from geodose.methods.protocol import Sets as Sets
from geodose.models.fit import Fit as Fit
from geodose.plots.curve import plot_curve as plot_curve
from geodose.plots.curve import plot_scales as plot_scales
from geodose.plots.sets import plot_map as plot_map
from geodose.plots.sets import plot_response as plot_response
from geodose.plots.sets import plot_support as plot_support
from geodose.simulation.datasets import example_trial as example_trial
from geodose.simulation.scenario import Scenario as Scenario
from geodose.spatial.substrate_store import open_substrate as open_substrate
from geodose.spatial.substrate_store import write_substrate as write_substrate

__version__: str
