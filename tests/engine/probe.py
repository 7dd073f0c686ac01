"""A researcher's module. It logs its calls, and files beside it make replication 2 misbehave."""

import os
import signal
import time
from pathlib import Path

import distributed
import numpy as np
from sklearn.linear_model import Ridge

import geodose

HERE = Path(__file__).parent
HALF_WIDTH = 0.5


def note(call):
    with (HERE / "calls").open("a") as log:
        log.write(f"{call}\n")


def wait_while(flag):
    while (HERE / flag).exists():
        (HERE / "holding").write_text(str(os.getpid()))
        time.sleep(0.02)


def pace():
    """Leaves time for a fault, and says whom to strike."""
    if (HERE / "paced").exists():
        (HERE / f"working-{os.getpid()}").write_text(str(os.getpid()))
        (HERE / f"working-{os.getpid()}").replace(HERE / "working")
        time.sleep(0.1)


def straggle():
    """Only the first to come waits, and its answers are then spoilt."""
    if not (HERE / "straggle").exists() or (HERE / "holding").exists():
        return 0
    wait_while("straggle")
    note("stale")
    return 100


class Probe(geodose.Method):
    def calibrate(self, fit):
        self.replication, self.first = fit.streams.names[-1], fit.sample.queries.unit[0]
        note(f"fit {self.replication}")
        self.configuration = fit.streams.names[1]
        if (HERE / "fail-fit").exists():  # it may name a configuration, or other replications
            failing = (HERE / "fail-fit").read_text().split() or ["2"]
            if {self.configuration, str(self.replication)} & set(failing):
                raise ArithmeticError("no fit")
        if (HERE / "die-in-fit").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(12 * (HERE / "slow-fit").exists())

    def predict(self, block):
        note(f"infer {self.replication} {block.unit[0]}")
        pace()
        error = 0
        if self.replication == 2 and block.unit[0] == self.first:
            self.misbehave()
            error = straggle()
        if self.replication == 3 and block.unit[0] == self.first:
            if (HERE / "hold-last").exists() and (HERE / "straggle").exists():
                # Free this worker, or the straggler's block may be queued behind this one for ever.
                distributed.secede()
            while (HERE / "hold-last").exists():
                time.sleep(0.02)
        # One to three components, by unit, with a gap beside the prediction.
        pieces = np.array([[-HALF_WIDTH, 0.1], [0.2, HALF_WIDTH], [0.9, 1.0]])
        intervals = block.location[:, None, None] + pieces + error
        intervals[np.arange(3) > block.unit[:, None] % 3] = np.nan
        return geodose.Sets(intervals, geodose.Refusal.LOW_ESS.where(block.unit % 5 == 0))

    def misbehave(self):
        wait_while("hold")
        if (HERE / "stumble").exists():
            (HERE / "stumble").unlink()
            raise ArithmeticError("just once")
        if (HERE / "fail").exists():
            raise ArithmeticError("<b>no</b> [red]answer[/red]")
        if (HERE / "die").exists():
            os.kill(os.getpid(), signal.SIGKILL)


class Counted(Ridge):
    def fit(self, design, outcome):
        note("train")
        return super().fit(design, outcome)


class Paced(Ridge):
    def predict(self, design):
        pace()
        return super().predict(design)
