"""A researcher's module. It logs its calls, and files beside it make replication 2 misbehave."""

import os
import signal
import time
from pathlib import Path

import numpy as np
from sklearn.linear_model import Ridge

import geodose

HERE = Path(__file__).parent
HALF_WIDTH = 0.5


def note(call):
    with (HERE / "calls").open("a") as log:
        log.write(f"{call}\n")


class Probe(geodose.Method):
    def calibrate(self, fit):
        self.replication, self.first = fit.streams.names[-1], fit.sample.queries.unit[0]
        note(f"fit {self.replication}")
        if self.replication == 2 and (HERE / "fail-fit").exists():
            raise ArithmeticError("no fit")

    def predict(self, block):
        note(f"infer {self.replication} {block.unit[0]}")
        if self.replication == 2 and block.unit[0] == self.first:
            self.misbehave()
        # One to three components, by unit, with a gap beside the prediction.
        pieces = np.array([[-HALF_WIDTH, 0.1], [0.2, HALF_WIDTH], [0.9, 1.0]])
        intervals = block.location[:, None, None] + pieces
        intervals[np.arange(3) > block.unit[:, None] % 3] = np.nan
        return geodose.Sets(intervals, geodose.Refusal.LOW_ESS.where(block.unit % 5 == 0))

    def misbehave(self):
        while (HERE / "hold").exists():
            (HERE / "holding").write_text(str(os.getpid()))
            time.sleep(0.02)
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
