"""The labels under which the built-in methods are known."""

from geodose.methods.innovation import Innovation
from geodose.methods.orbit import JointOrbit, ProductOrbit, ResidualOrbit
from geodose.methods.peers.cv_plus import CvPlus
from geodose.methods.peers.kriging import Kriging
from geodose.methods.peers.quantile_forest import QuantileForest
from geodose.methods.protocol import Method
from geodose.methods.rehearsal.method import Rehearsal
from geodose.methods.split import (
    ContinuousTreatment,
    DoseWeighted,
    GraphSafeSplit,
    GraphSafeWeighted,
    LocalSpatial,
    ShiftWeighted,
    Split,
)

METHODS: dict[str, type[Method]] = {
    "M1": Split,
    "M2": DoseWeighted,
    "M3": ResidualOrbit,
    "M4": ProductOrbit,
    "M5": GraphSafeWeighted,
    "M6": JointOrbit,
    "M7": Innovation,
    "M8": Rehearsal,
    "GS": GraphSafeSplit,
    "E1": ContinuousTreatment,
    "E2": ShiftWeighted,
    "E3": LocalSpatial,
    "kriging": Kriging,
    "quantile-forest": QuantileForest,
    "cv-plus": CvPlus,
}
