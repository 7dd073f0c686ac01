"""The target-design ratio r(u): how much likelier a cell is among targets than in calibration.

Multinomial logistic regression on standardised features, kept as plain arrays.

Treatment laws g(a | u), as densities on the mixed measure of a DoseSpace.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import betaln, expit, logit, softmax, xlog1py, xlogy
from sklearn.linear_model import LogisticRegression, Ridge

from geodose.arrays import Bools, Floats, Ints
from geodose.inference import gates
from geodose.inference.gates import Refusal
from geodose.models.dose_space import DoseSpace
from geodose.spatial.substrate import Cells

MOST_FITTED = 20_000


@dataclass(frozen=True, eq=False)
class Standardiser:
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, features: Floats) -> "Standardiser":
        varies = np.ptp(features, axis=0) > 0
        return cls(features.mean(axis=0), np.where(varies, features.std(axis=0), np.inf))

    def __call__(self, features: Floats) -> Floats:
        return (features - self.centre) / self.spread


class Multinomial:
    """Logistic regression that gives chance zero to the classes it never saw."""

    def __init__(
        self, features: Floats, label: Ints, classes: int, strength: float, tolerance: float = 1e-4
    ) -> None:
        self.shares = np.bincount(label, minlength=classes) / len(label)
        self.slopes = np.zeros((features.shape[1], classes))
        self.intercepts = np.where(self.shares > 0, 0.0, -np.inf)
        # Fit on evenly spaced rows, plus one of each class so that no class is lost.
        seen, first = np.unique(label, return_index=True)
        kept = np.union1d(np.arange(0, len(label), len(label) // MOST_FITTED + 1), first)
        if len(seen) > 1:
            model = LogisticRegression(C=strength, tol=tolerance, max_iter=1000).fit(
                features[kept], label[kept]
            )
            fitted = seen if len(seen) > 2 else seen[1:]  # two classes share one logit
            self.slopes[:, fitted], self.intercepts[fitted] = model.coef_.T, model.intercept_

    def chances(self, features: Floats) -> Floats:
        return softmax(features @ self.slopes + self.intercepts, axis=1)


NEARBY_DOSES = 5  # fewer than this within half a bandwidth is a gap
SMOOTHING_DOSES = 20  # the marginal density's window widens until it holds this many
DOSE_BINS = 8
SMALLEST_TILT = 0.25


class DoseModel(ABC):
    @abstractmethod
    def density(self, cells: Cells, dose: Floats) -> Floats: ...

    @abstractmethod
    def supports(self, dose: Floats) -> Bools:
        """Whether an intervention may aim at each dose."""


def positivity_gates(space: DoseSpace, law: DoseModel, dose: Floats) -> Ints:
    """A refusal code for each dose that the law does not support. NaN (no intervention) passes."""
    unsupported = ~np.isnan(dose) & ~law.supports(dose)
    beyond = (dose < space.low) | (dose > space.high)
    return gates.first(
        Refusal.UNOBSERVED_ATOM.where(unsupported & space.is_atom(dose)),
        Refusal.BEYOND_DATA.where(unsupported & beyond),
        Refusal.DOSE_GAP.where(unsupported),
    )


def beta_mixture_density(space: DoseSpace, chances: Floats, shapes: Floats, dose: Floats) -> Floats:
    """The density at each dose of a mixture of atoms and a Beta interior with these `shapes`.

    `chances` has a column for each atom, and a last one for the interior.
    """
    share, (a, b) = _share(space, dose), shapes.T
    interior = np.exp(xlogy(a - 1, share) + xlog1py(b - 1, -share) - betaln(a, b))
    chance = chances[np.arange(len(dose)), space.kind(dose)]
    return chance * np.where(space.is_atom(dose), 1.0, interior / (space.high - space.low))


class BetaDoseModel(DoseModel):
    """The published model: multinomial atoms, and a Beta interior with a ridge-logit mean."""

    def __init__(self, space: DoseSpace, cells: Cells, dose: Floats) -> None:
        self.space = space
        self.standardise = Standardiser.of(cells.features)
        features, kind = self.standardise(cells.features), space.kind(dose)
        self.kinds = Multinomial(features, kind, len(space.atoms) + 1, strength=10.0)
        interior = ~space.is_atom(dose)
        self.slopes, self.intercept, self.concentration = np.zeros(features.shape[1]), 0.0, 2.0
        if interior.sum() > 1:
            share = _share(space, dose[interior])
            ridge = Ridge(alpha=0.1).fit(features[interior], logit(share))
            self.slopes, self.intercept = ridge.coef_, ridge.intercept_
            mean = self._mean(features[interior])
            spread = max(float(np.mean((share - mean) ** 2)), 1e-12)
            self.concentration = float(np.clip(np.mean(mean * (1 - mean)) / spread - 1, 1, 1000))

    def density(self, cells: Cells, dose: Floats) -> Floats:
        features = self.standardise(cells.features)
        mean = self._mean(features)
        shapes = self.concentration * np.column_stack([mean, 1 - mean])
        return beta_mixture_density(self.space, self.kinds.chances(features), shapes, dose)

    def supports(self, dose: Floats) -> Bools:
        within = (self.space.low <= dose) & (dose <= self.space.high)
        return within & (self.kinds.shares[self.space.kind(dose)] > 0)

    def _mean(self, features: Floats) -> Floats:
        return np.clip(expit(features @ self.slopes + self.intercept), 1e-4, 1 - 1e-4)


class MarginalDoseModel(DoseModel):
    """The law of the doses whatever the cell: atoms by count, the interior by a moving window.

    The window is narrow where doses crowd, so it follows lumps, and wide where they are few, so
    that one stray dose cannot take a large share of the weight.
    """

    def __init__(self, space: DoseSpace, dose: Floats, sparse_reach: float = 0.0) -> None:
        """`sparse_reach` widens the search for nearby doses beyond half a bandwidth."""
        self.space, self.sparse_reach = space, sparse_reach
        self.shares = np.bincount(space.kind(dose), minlength=len(space.atoms) + 1) / len(dose)
        self.interior = np.sort(dose[~space.is_atom(dose)])
        self.knots = np.linspace(space.low, space.high, 257)
        self.heights = np.zeros(len(self.knots))
        if len(self.interior):
            self.knots = np.union1d(self.knots, self.interior[:: len(self.interior) // 512 + 1])
            radius = np.maximum(space.bandwidth / 4, self._distance_to(SMOOTHING_DOSES))
            ends = np.clip([self.knots - radius, self.knots + radius], space.low, space.high)
            self.heights = self._count(self.knots, radius) / (ends[1] - ends[0])
            self.heights /= np.trapezoid(self.heights, self.knots)

    def density(self, cells: Cells | None, dose: Floats) -> Floats:
        interior = np.interp(dose, self.knots, self.heights, left=0, right=0)
        return self.shares[self.space.kind(dose)] * np.where(self.space.is_atom(dose), 1, interior)

    def supports(self, dose: Floats) -> Bools:
        within = (self.space.low <= dose) & (dose <= self.space.high)
        usual = self.space.bandwidth / 2
        reach = max(usual, self.sparse_reach)
        nearby = within & (self._count(dose, reach) >= NEARBY_DOSES)
        nearby &= self._count(dose, max(usual, reach / 3)) > 0
        return np.where(self.space.is_atom(dose), self.shares[self.space.kind(dose)] > 0, nearby)

    def _count(self, dose: Floats, radius: Floats | float) -> Ints:
        radius = radius * (1 + 1e-9)  # a dose on the window's edge counts, in any unit
        above = np.searchsorted(self.interior, dose + radius, side="right")
        return above - np.searchsorted(self.interior, dose - radius)

    def _distance_to(self, rank: int) -> Floats:
        """From each knot to its `rank`-th nearest dose."""
        rank = min(rank, len(self.interior))
        around = np.searchsorted(self.interior, self.knots)[:, None] + np.arange(2 * rank)
        padded = np.pad(self.interior, rank, constant_values=np.inf)
        return np.sort(np.abs(padded[around] - self.knots[:, None]), axis=1)[:, rank - 1]


class FlexibleDoseModel(DoseModel):
    """For real doses: the marginal law, tilted by how likely each bin of doses is at the cell."""

    floor = 0.0

    def __init__(self, space: DoseSpace, cells: Cells, dose: Floats) -> None:
        self.space, self.marginal = space, MarginalDoseModel(space, dose)
        interior = self.marginal.interior
        cuts = np.arange(1, DOSE_BINS) / DOSE_BINS
        self.edges = np.quantile(interior, cuts) if len(interior) else np.empty(0)
        self.standardise = Standardiser.of(cells.features)
        classes = len(space.atoms) + DOSE_BINS
        self.bins = Multinomial(
            self._features(cells), self._bin(dose), classes, strength=0.1, tolerance=1e-3
        )

    def density(self, cells: Cells, dose: Floats) -> Floats:
        return self.marginal.density(cells, dose) * np.maximum(self.tilt(cells, dose), self.floor)

    def bounded(self) -> "FlexibleDoseModel":
        """A copy whose tilt is at least SMALLEST_TILT, which bounds the weights q / g.

        It no longer integrates to 1, so it is for weights only.
        """
        law = copy(self)
        law.floor = SMALLEST_TILT
        return law

    def supports(self, dose: Floats) -> Bools:
        return self.marginal.supports(dose)

    def tilt(self, cells: Cells, dose: Floats) -> Floats:
        """g(a | u) / g(a): near 1 where this dose is as usual here as anywhere, near 0 if not."""
        bins = self._bin(dose)
        chance = self.bins.chances(self._features(cells))[np.arange(len(dose)), bins]
        return chance / np.maximum(self.bins.shares[bins], 1e-300)

    def _features(self, cells: Cells) -> Floats:
        # A linear logit must not run away on a cell unlike any it was fitted to.
        return np.clip(self.standardise(cells.features), -4, 4)

    def _bin(self, dose: Floats) -> Ints:
        below_edge = (
            dose - 1e-9 * self.space.bandwidth
        )  # a dose on an edge falls one way in any unit
        interior_bin = np.searchsorted(self.edges, below_edge) * ~self.space.is_atom(dose)
        return self.space.kind(dose) + interior_bin


def _share(space: DoseSpace, dose: Floats) -> Floats:
    return np.clip((dose - space.low) / (space.high - space.low), 1e-6, 1 - 1e-6)


class DesignRatio(Protocol):
    def ratio(self, cells: Cells) -> Floats:
        """Up to a constant, which cancels in the weights."""


class ClassifierRatio:
    """The odds from a penalised logistic regression of target against calibration.

    Without any target, nothing is known of a shift, and the ratio is the same everywhere.
    """

    def __init__(self, calibration: Cells, targets: Cells) -> None:
        features = np.concatenate([calibration.features, targets.features])
        is_target = np.repeat([0, 1], [len(calibration), len(targets)])
        self.standardise = Standardiser.of(features)
        self.classifier = Multinomial(self.standardise(features), is_target, 2, strength=0.01)

    def ratio(self, cells: Cells) -> Floats:
        chances = np.maximum(self.classifier.chances(self.standardise(cells.features)), 1e-12)
        return chances[:, 1] / chances[:, 0]
