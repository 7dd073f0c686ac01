"""The three learners on one replication of MineDoseBench: time to fit, and error on test units.

python benchmarks/forests.py
"""

import time

import numpy as np

from geodose.design.draw import draw
from geodose.design.load import load_experiment
from geodose.design.replication import Replication
from geodose.design.substrates import simulation_substrate
from geodose.methods.calibrated import train
from geodose.models.learners import LEARNERS

replication = Replication(load_experiment("minedosebench", targets="all"), "S2_SPATIAL", 1)
substrate = simulation_substrate("stand-in")
sample, truth = draw(replication, substrate, substrate)
seconds = {}
for name, learner in LEARNERS.items():
    started = time.process_time()
    model = train(sample, learner(), replication.streams)
    seconds[name] = time.process_time() - started
    error = truth.observed - model.location(sample.cells(sample.queries.unit), sample.queries.dose)
    speed = seconds["rf"] / seconds[name]
    print(
        f"{name:12} {seconds[name]:6.2f} s  {speed:5.1f}x rf  RMSE {np.sqrt(np.mean(error**2)):.4f}"
    )
