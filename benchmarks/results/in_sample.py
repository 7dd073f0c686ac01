"""The orbit methods with a CAR law fitted on the forest's own residuals, and rho at most 0.8."""

from dataclasses import replace

from geodose.methods.orbit import JointOrbit, ProductOrbit, ResidualOrbit
from geodose.models.car import fit_car
from geodose.models.fit import Fit
from geodose.spatial.splits import Role


class InSample:
    def calibrate(self, fit: Fit) -> None:
        super().calibrate(fit)
        if not hasattr(fit, "in_sample_law"):
            training = fit.held_out(Role.TRAINING)
            law = fit_car(fit.sample.substrate, training.unit, training.residual)
            fit.in_sample_law = replace(law, rho=min(law.rho, 0.8))
        self.law = fit.in_sample_law


class ResidualInSample(InSample, ResidualOrbit):
    pass


class ProductInSample(InSample, ProductOrbit):
    pass


class JointInSample(InSample, JointOrbit):
    pass
