"""The groups of queries that coverage is reported in."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference.gates import Refusal
from geodose.models.dose_space import DoseSpace
from geodose.models.sample import Sample
from geodose.spatial.neighbours import NeighbourIndex, spacing
from geodose.spatial.splits import Role, axis_rank

BANDS = 4  # equal groups of the test units, along their site's axis
PATCHES = 32  # that the bootstrap resamples in real data
DISTANCE_EDGES = (1.5, 3, 6, 12, 24)  # to the nearest calibration unit, in unit spacings


@dataclass(frozen=True)
class Strata:
    """How one configuration's queries are grouped and added up."""

    site_names: list[str]
    dose_edges: list[float]  # of the bins, both ends included; empty without a treatment
    simulated: bool
    quantum: float  # sums of lengths are whole multiples of this, so their order cannot matter
    asked: list[float] = field(default_factory=list)  # the doses asked of every target, if planted
    deviation: float = 1.0  # the standard deviation of the outcomes that a response is planted on

    @property
    def labels(self) -> dict[str, list[str]]:
        """For each way of grouping, the names of its groups."""
        if self.asked:
            doses = [f"{dose:.4g}" for dose in self.asked]
        else:
            doses = [f"{low:.4g} to {high:.4g}" for low, high in pairwise(self.dose_edges)]
            doses.append("atoms")
        distances = [f"{low:g} to {high:g}" for low, high in pairwise((0, *DISTANCE_EDGES))]
        return {
            "site": self.site_names,
            "band": [str(band + 1) for band in range(BANDS)],
            "dose": doses,
            "distance": [*distances, f"over {DISTANCE_EDGES[-1]}"],
            "refusal": [code.name for code in Refusal],
            "cluster": self.site_names if self.simulated else list(map(str, range(PATCHES))),
        }

    def describe(self, sample: Sample) -> dict[str, Floats | Ints]:
        """The stored fields that say where each query lies, and which groups it falls in."""
        substrate = sample.substrate
        queries = sample.queries
        coords = substrate.coords[queries.unit]
        site = substrate.site[queries.unit]

        # Each query's rank among the test units, by their positions along their sites' axes.
        test = sample.units(Role.TEST)
        position = axis_rank(substrate.coords, substrate.site)[test]
        test_rank = position.argsort(kind="stable").argsort()
        rank = test_rank[np.searchsorted(test, queries.unit)]

        calibration = sample.units(Role.CALIBRATION)
        index = NeighbourIndex(substrate.coords[calibration], substrate.site[calibration])
        _, distance = index.nearest(coords, site, 1)
        step = substrate.cell_size or spacing(substrate.coords, substrate.site)

        fields: dict[str, np.ndarray] = {
            "unit": queries.unit,
            "row": substrate.row[queries.unit],
            "site": site,
            "x": coords[:, 0],
            "y": coords[:, 1],
            "dose": queries.dose,
            "aimed_dose": np.where(sample.as_received, np.nan, queries.centre),
            "distance": np.round(distance[:, 0] / step, 8),
            "band": rank * BANDS // len(test),
            # Replications of real data reuse its units, so there the bootstrap resamples patches.
            "cluster": site if self.simulated else queries.unit * PATCHES // len(substrate),
        }
        if self.asked:
            fields["dose_bin"] = np.searchsorted(self.asked, queries.dose)
        elif sample.dose_space:
            fields["dose_bin"] = self.dose_bins(queries.dose, sample.dose_space)
        return fields

    def dose_bins(self, dose: Floats, space: DoseSpace) -> Ints:
        """The index of each dose's bin. All atoms share the last."""
        bins = np.searchsorted(self.dose_edges[1:-1], dose, side="right")
        return np.where(space.is_atom(dose), len(self.labels["dose"]) - 1, bins)


def groups_of(fields: dict[str, Floats]) -> dict[str, Floats]:
    """Each query's group under each way of grouping, or NaN."""
    unchanged = {name: fields[name] for name in ("site", "band", "refusal", "cluster")}
    distance = np.searchsorted(DISTANCE_EDGES, fields["distance"]).astype(float)
    distance[np.isnan(fields["distance"])] = np.nan
    return unchanged | {"dose": fields["dose_bin"], "distance": distance}
