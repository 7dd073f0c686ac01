"""The members that predict the land. Each is a trend, plus the kriging of its residuals."""

from dataclasses import dataclass, fields

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.methods.rehearsal.parts import Without
from geodose.methods.rehearsal.points import Points
from geodose.methods.rehearsal.regression import Coefficients, Regression
from geodose.methods.rehearsal.trends import ForestTrend, RegressorTrend, UsersRegressor
from geodose.models.field import TwoScaleLaw, as_matrix
from geodose.spatial.neighbours import NeighbourIndex

NEAREST = 16
FARTHER = ((6, 7), (6, 49))  # six more among every 7th unit, and six among every 49th
OWN_PLACE = 0.26  # in spacings; no less than the reach of a fold's place
FARTHEST = 1000.0
MOST_LEVERAGE = 0.7


class Neighbourhood:
    """The nearest units, and beyond them a few from ever thinner samples, for the longer range."""

    def __init__(self, pool: Points, without: Without) -> None:
        tiers = [(NEAREST, 1), *(() if "far-neighbours" in without else FARTHER)]
        self.pool = pool
        self.tiers = [
            (count, every, NeighbourIndex(pool.position[::every], pool.site[::every]))
            for count, every in tiers
        ]

    def around(self, points: Points) -> tuple[Points, Ints, Floats]:
        """The units in use, each point's among them padded with -1, and its distances to them.

        None lies at the point's own place.
        """
        units, distances, beyond = [], [], np.full(len(points), OWN_PLACE)
        for count, every, index in self.tiers:
            found, distance = index.nearest(points.position, points.site, count, beyond)
            units.append(np.where(found >= 0, found * every, -1))
            distances.append(distance)
            beyond = np.minimum(distance[:, -1] * 1.001, 1e9)
        found = np.hstack(units)
        used, local = np.unique(np.maximum(found, 0), return_inverse=True)
        return self.pool[used], np.where(found >= 0, local, -1), np.hstack(distances)


@dataclass(frozen=True, eq=False)
class Forecast:
    """What the members say of some points, and what hints at how far off they are."""

    members: Floats  # (point, member): outcomes at the point's dose
    distance: Floats  # the log of that to the nearest observed unit, in spacings, from 0
    variance: Floats  # of kriging
    doubt: Floats  # the variance that uncertain coefficients and site levels add
    dose: Floats
    spreads: Floats  # (point, clue): sizes, of which only ratios matter
    leads: Floats  # (point, clue): how far trends lie above the members' mean

    @classmethod
    def joined(cls, parts: list["Forecast"]) -> "Forecast":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


class Members:
    """The regression's additive trend, two forests and the user's regressor.

    All learn the land: the outcome less its site's level and less the fitted response. None sees
    the dose, so none can take it for a stand-in for place.
    """

    def __init__(
        self,
        regression: Regression,
        coefficients: Coefficients,
        sample: Points,
        users: UsersRegressor | None,
        without: Without,
        rng: np.random.Generator,
        *,
        trees: int,
        folds: int,
    ) -> None:
        self.regression, self.coefficients = regression, coefficients
        self.in_response = regression.terms.in_response
        design = regression.design(sample)
        # Sites' levels are taken anew from this sample, so that none holds a held-out outcome.
        residual = sample.outcome - regression.level(sample) - design @ coefficients.mean
        self.site_sizes = np.bincount(sample.site, minlength=sample.site.max() + 2)
        sums = np.bincount(sample.site, residual - residual.mean(), len(self.site_sizes))
        self.site_shifts = sums / np.maximum(self.site_sizes, 1)
        within = residual - residual.mean() - self.site_shifts[sample.site]
        sites = np.count_nonzero(self.site_sizes)
        # With one site the intercept is its level, and the regression knows how sure that is.
        self.within_variance = within @ within / max(len(within) - sites, 1) * (sites > 1)
        additive, land = self._additive(design), sample.outcome - self._base(sample, design)
        self.forests = [
            ForestTrend(sample, additive, land, spatial, trees, rng)
            for spatial, part in ((False, "forest"), (True, "spatial-forest"))
            if part not in without
        ]
        level = self._level(sample)
        self.regressor = users and RegressorTrend(users, sample, land + level, folds)

    def forecast(
        self, points: Points, neighbourhood: Neighbourhood, field: TwoScaleLaw, fitted: bool = False
    ) -> Forecast:
        """If the points are `fitted` ones, their own pull on the fit is taken out again."""
        near, local, distances = neighbourhood.around(points)
        design, near_design = self.regression.design(points), self.regression.design(near)
        trends, tree_spreads = self._trends(points, design)
        residuals = near.outcome[:, None] - self._trends(near, near_design)[0]
        weights, variance = field.weights(near.position, points.position, local)
        kriging = as_matrix(weights, local, len(near))
        members = trends + kriging @ residuals

        contrast = design - kriging @ near_design
        root, response = self.coefficients.root, self.in_response
        by_response = contrast[:, response] @ root[response]
        response_doubt = (by_response**2).sum(axis=1)
        doubt = ((by_response + contrast[:, ~response] @ root[~response]) ** 2).sum(axis=1)
        # Kriging mends an error in a site's level as far as the weights add up to 1.
        unmended = 1 - weights.sum(axis=1)
        others = np.maximum(self.site_sizes.take(points.site, mode="clip") - fitted, 1)
        level_doubt = unmended**2 * self.within_variance / others
        if fitted and self.within_variance:
            members -= (unmended * (points.outcome - trends[:, 0]) / others)[:, None]
        if fitted:  # the other members take only the response from the regression
            leverage = np.minimum(doubt / variance, MOST_LEVERAGE)
            pull = (points.outcome - members[:, 0]) * leverage / (1 - leverage)
            members[:, 0] -= pull
            members[:, 1:] -= (pull * np.minimum(response_doubt / (doubt + 1e-12), 1))[:, None]

        mean, nearest = members.mean(axis=1), local[:, :NEAREST]
        closeness = 1 / (distances[:, :NEAREST] + 0.5)
        closeness /= np.maximum(closeness.sum(axis=1, keepdims=True), 1e-12)
        land_gaps = (near.outcome - self._base(near, near_design))[nearest] - (
            mean - self._base(points, design)
        )[:, None]
        around = residuals[nearest, 0]
        around = around - (closeness * around).sum(axis=1, keepdims=True)
        spreads = [
            (closeness * np.abs(around)).sum(axis=1),
            (closeness * np.abs(residuals[nearest, len(self.forests)])).sum(axis=1),
            np.sqrt((closeness * np.maximum(land_gaps, 0) ** 2).sum(axis=1)),
            np.sqrt((closeness * np.minimum(land_gaps, 0) ** 2).sum(axis=1)),
            members.std(axis=1),
            *tree_spreads,
        ]
        return Forecast(
            members=members,
            distance=np.log(np.clip(distances[:, 0], 1.0, FARTHEST)),
            variance=variance,
            # The response's part counts twice: its prior variances are estimates, taken as known.
            doubt=doubt + response_doubt + level_doubt,
            dose=points.dose,
            spreads=np.column_stack(spreads),
            leads=trends[:, :2] - mean[:, None],
        )

    def _level(self, points: Points) -> Floats:
        return self.regression.level(points) + self.site_shifts.take(points.site, mode="clip")

    def _additive(self, design: Floats) -> Floats:
        return (design * (self.coefficients.mean * ~self.in_response)).sum(axis=1)

    def _base(self, points: Points, design: Floats) -> Floats:
        """The site's level and the response: all of an outcome that is not the land."""
        return self._level(points) + design @ (self.coefficients.mean * self.in_response)

    def _trends(self, points: Points, design: Floats) -> tuple[Floats, list[Floats]]:
        """Each member's outcome before kriging, and each forest's deviation between its trees."""
        additive = self._additive(design)
        forests = [forest(points, additive) for forest in self.forests]
        lands = [additive, *(mean for mean, _ in forests)]
        if self.regressor:
            lands.append(self.regressor(points) - self._level(points))
        return np.column_stack(lands) + self._base(points, design)[:, None], [s for _, s in forests]
