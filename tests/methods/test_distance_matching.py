"""M7 under known truth, with targets both beside the data and far from it."""

import numpy as np
import pytest
from methods.worlds import answer, oracle_fit
from scipy.spatial.distance import cdist

from geodose.methods.innovation import Innovation
from geodose.models.covariance import MaternModel
from geodose.simulation.controlled import Controlled
from geodose.spatial.splits import Role
from geodose.spatial.substrate import Substrate

SITES, LENGTH, BREADTH = 60, 20, 10
BESIDE, FAR = 14, 19  # the targets' columns; held-out units end at column 13


class Smooth(Controlled):
    """Neighbours are much alike, and cells six apart are all but independent."""

    def residual(self, substrate, roles, streams):
        one_site = substrate.coords[substrate.site == 0]
        lags = cdist(one_site, one_site)
        factor = np.linalg.cholesky(np.exp(-((lags / 3) ** 2)) + 0.005 * np.eye(len(lags)))
        noise = streams("residual").standard_normal((SITES, len(lags)))
        return (noise @ factor.T).ravel()


@pytest.fixture(scope="module")
def world():
    cells = np.tile(np.indices((LENGTH, BREADTH)).reshape(2, -1).T, (SITES, 1))
    site = np.repeat(np.arange(SITES), LENGTH * BREADTH)
    substrate = Substrate.build(cells, {}, site=site, cell_size=1.0)
    x = substrate.coords[:, 0]
    roles = np.select(
        [x == 0, x < BESIDE, np.isin(x, (BESIDE, FAR))],
        [Role.TRAINING, Role.CALIBRATION, Role.TEST],
        Role.UNUSED,
    )
    return oracle_fit(Smooth(), substrate, roles, np.nan)


def test_far_targets_are_covered_though_the_covariance_misjudges_how_errors_grow(world):
    fit, outcome = world
    # Under the true law, scores are alike at every distance and matching has nothing to do.
    block, sets = answer(fit, M7=Innovation(covariance=MaternModel(1.0, 30.0, 0.01)))
    lower, upper = sets["M7"].intervals[:, 0].T
    covered, far = (lower <= outcome) & (outcome <= upper), block.coords[:, 0] == FAR
    assert not sets["M7"].refusal.any()
    assert covered[far].mean() == pytest.approx(0.9, abs=0.06)
    # The far targets' scores must not be spent on the near ones.
    assert (upper - lower)[~far].mean() < 0.4 * (upper - lower)[far].mean()
