"""M7 against geoconformal on one core: 8,000 calibration units and 8,000 targets.

    python benchmarks/throughput.py

Both start from one fitted outcome model. M7's time holds all else: its covariance and dose laws,
its calibration and its sets.
"""

import time

import numpy as np
from geoconformal import GeoConformalSpatialRegression
from threadpoolctl import threadpool_limits

from geodose.design.draw import observed_sample
from geodose.methods.calibrated import calibrate_methods, train
from geodose.methods.innovation import Innovation
from geodose.models.dose_space import DoseSpace
from geodose.models.fit import Fit
from geodose.models.learners import LEARNERS
from geodose.models.sample import Queries
from geodose.seeds import Streams
from geodose.simulation.fields import smooth_field
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

rng = np.random.default_rng(0)
coords = np.indices((150, 160)).reshape(2, -1).T.astype(float)
columns = {"soil": smooth_field(coords, 4, rng), "x": coords[:, 0], "y": coords[:, 1]}
substrate = Substrate.build(coords, columns, cell_size=1.0)
roles = rng.permutation(np.repeat([Role.TRAINING, Role.CALIBRATION, Role.TEST], 8000))
dose = rng.beta(3, 3, len(roles))
noise = smooth_field(substrate.coords, 2.5, rng) + 0.3 * rng.standard_normal(len(roles))
outcome = substrate.column("soil") + dose + noise
targets, pool = (np.flatnonzero(roles == role) for role in (Role.TEST, Role.CALIBRATION))
queries = Queries(targets, dose[targets], np.full(8000, np.nan))
sample = observed_sample(
    substrate, tuple(columns), roles, outcome, dose, queries, DoseSpace.of(dose, 0.1)
)
model = train(sample, LEARNERS["xgb"](), Streams(0))


def m7() -> np.ndarray:
    calibrated = calibrate_methods(Fit(sample, model, 0.1, Streams(0)), {"M7": Innovation()})
    return calibrated.answer(calibrated.block(slice(None), substrate))["M7"].intervals[:, 0].T


def geoconformal() -> np.ndarray:
    known, asked = (sample.cells(units).with_dose(dose[units]) for units in (pool, targets))
    places = substrate.coords[pool], substrate.coords[targets]
    geo = GeoConformalSpatialRegression(
        model.regressor.predict, None, 0.1, 15.0, *places, known, outcome[pool], asked
    )
    geo.predict_geoconformal_uncertainty()
    geo.predict_confidence_interval()
    return np.array([geo.lower_bound, geo.upper_bound])


with threadpool_limits(1):
    seconds = {m7: [], geoconformal: []}
    m7()  # loads the compiled kernels
    for method in (m7, geoconformal) * 3:
        started = time.process_time()
        lower, upper = method()
        seconds[method].append(time.process_time() - started)
        coverage = np.mean((lower <= outcome[targets]) & (outcome[targets] <= upper))
        print(
            f"{method.__name__:13} {seconds[method][-1]:7.3f} s  coverage {coverage:.3f}  "
            f"width {np.mean(upper - lower):.2f}  returned {np.isfinite(upper).mean():.3f}"
        )
print(f"M7 is {np.median(seconds[geoconformal]) / np.median(seconds[m7]):.1f} times as fast")
