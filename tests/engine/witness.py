"""Methods that give a fitted law's value as their prediction, so that a run stores it."""

import numpy as np

import geodose


def reporting(block, value):
    zeros = np.zeros(len(block))
    return geodose.Sets.between(zeros, zeros, prediction=zeros + value)


class ChanceOfNoDose(geodose.Method):
    def __init__(self, law: str = "auto"):
        self.name = law

    def calibrate(self, fit):
        self.law = fit.treatment(self.name)

    def predict(self, block):
        return reporting(block, self.law.density(block.cells, np.zeros(len(block))))


class ResidualDeviation(geodose.Method):
    def __init__(self, law: str = "car"):
        self.name = law

    def calibrate(self, fit):
        law = fit.spatial(self.name)
        self.deviation = law.sigma if self.name == "car" else np.sqrt(law.variance)

    def predict(self, block):
        return reporting(block, self.deviation)
