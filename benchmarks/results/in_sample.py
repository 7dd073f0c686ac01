"""M3, M4 and M6 with a CAR model that is fitted to the learner's residuals on its training units.

gaps.toml runs them, to see whether this choice explains a gap from the published figures.
"""

from dataclasses import replace

from geodose.methods.orbit import JointOrbit, ProductOrbit, ResidualOrbit
from geodose.models.car import fit_car
from geodose.models.fit import Fit
from geodose.spatial.splits import Role

MAX_RHO = 0.8


class InSample:
    """Replaces an orbit method's spatial model. The methods of one fit share the replacement."""

    def calibrate(self, fit: Fit) -> None:
        super().calibrate(fit)
        if not hasattr(fit, "in_sample_model"):
            training = fit.held_out(Role.TRAINING)
            model = fit_car(fit.sample.substrate, training.unit, training.residual)
            fit.in_sample_model = replace(model, rho=min(model.rho, MAX_RHO))
        self.spatial_model = fit.in_sample_model


class ResidualInSample(InSample, ResidualOrbit):
    pass


class ProductInSample(InSample, ProductOrbit):
    pass


class JointInSample(InSample, JointOrbit):
    pass
