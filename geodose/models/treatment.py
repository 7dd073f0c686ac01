"""The models behind the weights r q / g (the paper's equation 6).

A `DoseModel` is the generalised propensity score g(a | u): the density of a dose a given a cell's
features u, on the mixed measure of a `DoseSpace`. A `DesignRatio` is r(u): how much likelier those
features are among the targets than among the calibration units.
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

NEARBY_DOSES = 5  # fewer than this within half a bandwidth is a gap
SMOOTHING_DOSES = 20  # the marginal density's window widens until it holds this many
DOSE_BINS = 8  # quantile bins of the interior, in the flexible model
SMALLEST_TILT = 0.25  # see `FlexibleDoseModel.bounded`
MOST_FITTED = 20_000  # rows that a logistic regression is fitted on


class DoseModel(ABC):
    """A model of the dose given the features."""

    @abstractmethod
    def density(self, cells: Cells, dose: Floats) -> Floats:
        """g(dose | cell), (cell,), with each cell at its own dose."""

    @abstractmethod
    def supports(self, dose: Floats) -> Bools:
        """Whether an intervention may aim at each dose."""


def positivity_gates(space: DoseSpace, model: DoseModel, dose: Floats) -> Ints:
    """A refusal code for each dose that the model does not support.

    NaN, which stands for no intervention, passes.
    """
    unsupported = ~np.isnan(dose) & ~model.supports(dose)
    beyond = (dose < space.low) | (dose > space.high)
    return gates.first(
        Refusal.UNOBSERVED_ATOM.where(unsupported & space.is_atom(dose)),
        Refusal.BEYOND_DATA.where(unsupported & beyond),
        Refusal.DOSE_GAP.where(unsupported),
    )


def beta_mixture_density(
    space: DoseSpace, probabilities: Floats, shapes: Floats, dose: Floats
) -> Floats:
    """The density at each dose of a mixture of atoms and a Beta interior.

    At an atom it is P(that atom). At an interior dose d it is

        P(interior) * Beta((d - low) / (high - low); a, b) / (high - low).

    `probabilities` is (dose, atom + 1), with the interior last. `shapes` is (dose, 2): a and b.
    """
    share = _unit_interval(space, dose)
    a, b = shapes.T
    interior = np.exp(xlogy(a - 1, share) + xlog1py(b - 1, -share) - betaln(a, b))
    probability = probabilities[np.arange(len(dose)), space.kind(dose)]
    return probability * np.where(space.is_atom(dose), 1.0, interior / (space.high - space.low))


class BetaDoseModel(DoseModel):
    """The published model: multinomial atoms, and a Beta interior with a ridge-logit mean.

    With interior doses s scaled to (0, 1), the mean m(u) comes from a ridge regression of logit(s).
    The shapes are k m and k (1 - m), with the moment estimate of the concentration

        k = mean(m (1 - m)) / mean((s - m)^2) - 1, kept within [1, 1000].
    """

    def __init__(self, space: DoseSpace, cells: Cells, dose: Floats) -> None:
        self.space = space
        self.standardise = Standardiser.of(cells.features)
        features = self.standardise(cells.features)
        kind = space.kind(dose)
        self.kinds = Multinomial(features, kind, len(space.atoms) + 1, inverse_penalty=10.0)
        interior = ~space.is_atom(dose)
        self.slopes = np.zeros(features.shape[1])
        self.intercept = 0.0
        self.concentration = 2.0
        if interior.sum() > 1:
            share = _unit_interval(space, dose[interior])
            ridge = Ridge(alpha=0.1).fit(features[interior], logit(share))
            self.slopes = ridge.coef_
            self.intercept = ridge.intercept_
            mean = self._mean(features[interior])
            variance = max(float(np.mean((share - mean) ** 2)), 1e-12)
            self.concentration = float(np.clip(np.mean(mean * (1 - mean)) / variance - 1, 1, 1000))

    def density(self, cells: Cells, dose: Floats) -> Floats:
        features = self.standardise(cells.features)
        mean = self._mean(features)
        shapes = self.concentration * np.column_stack([mean, 1 - mean])
        return beta_mixture_density(self.space, self.kinds.probabilities(features), shapes, dose)

    def supports(self, dose: Floats) -> Bools:
        within = (self.space.low <= dose) & (dose <= self.space.high)
        return within & (self.kinds.shares[self.space.kind(dose)] > 0)

    def _mean(self, features: Floats) -> Floats:
        return np.clip(expit(features @ self.slopes + self.intercept), 1e-4, 1 - 1e-4)


class MarginalDoseModel(DoseModel):
    """The distribution g(a) of the doses, whatever the cell.

    An atom has its share of the units. The interior's density is the count of doses in a moving
    window over the window's length, interpolated between knots. The window is narrow where doses
    are dense, so it follows modes, and wide where they are few, so that one stray dose cannot take
    a large share of the weight.
    """

    def __init__(self, space: DoseSpace, dose: Floats, sparse_half_width: float = 0.0) -> None:
        """`sparse_half_width` widens the search for nearby doses beyond half a bandwidth."""
        self.space = space
        self.sparse_half_width = sparse_half_width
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
        """An atom must have been observed. Any other dose must be in range, and in no gap.

        That takes NEARBY_DOSES within the search window, and one in its middle third. Neither
        window is narrower than half a bandwidth on each side.
        """
        within = (self.space.low <= dose) & (dose <= self.space.high)
        half_bandwidth = self.space.bandwidth / 2
        half_width = max(half_bandwidth, self.sparse_half_width)
        nearby = within & (self._count(dose, half_width) >= NEARBY_DOSES)
        nearby &= self._count(dose, max(half_bandwidth, half_width / 3)) > 0
        return np.where(self.space.is_atom(dose), self.shares[self.space.kind(dose)] > 0, nearby)

    def _count(self, dose: Floats, radius: Floats | float) -> Ints:
        """How many interior doses lie within `radius` of each dose."""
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
    """For real doses: the marginal density, tilted by a multinomial regression on bins of doses.

        g(a | u) = g(a) * P(bin of a | u) / P(bin of a)

    Each atom is a bin, and the interior has DOSE_BINS of equal count.
    """

    smallest_tilt = 0.0

    def __init__(self, space: DoseSpace, cells: Cells, dose: Floats) -> None:
        self.space = space
        self.marginal = MarginalDoseModel(space, dose)
        interior = self.marginal.interior
        cuts = np.arange(1, DOSE_BINS) / DOSE_BINS
        self.edges = np.quantile(interior, cuts) if len(interior) else np.empty(0)
        self.standardise = Standardiser.of(cells.features)
        classes = len(space.atoms) + DOSE_BINS
        self.bins = Multinomial(
            self._features(cells), self._bin(dose), classes, inverse_penalty=0.1, tolerance=1e-3
        )

    def density(self, cells: Cells, dose: Floats) -> Floats:
        tilt = np.maximum(self.tilt(cells, dose), self.smallest_tilt)
        return self.marginal.density(cells, dose) * tilt

    def bounded(self) -> "FlexibleDoseModel":
        """A copy whose tilt is at least SMALLEST_TILT, which bounds the weights q / g.

        It no longer integrates to 1, so it is for weights only.
        """
        model = copy(self)
        model.smallest_tilt = SMALLEST_TILT
        return model

    def supports(self, dose: Floats) -> Bools:
        return self.marginal.supports(dose)

    def tilt(self, cells: Cells, dose: Floats) -> Floats:
        """g(a | u) / g(a): near 1 where this dose is as usual here as anywhere, near 0 if not."""
        bins = self._bin(dose)
        probability = self.bins.probabilities(self._features(cells))[np.arange(len(dose)), bins]
        return probability / np.maximum(self.bins.shares[bins], 1e-300)

    def _features(self, cells: Cells) -> Floats:
        # A linear logit must not run away on a cell unlike any it was fitted to.
        return np.clip(self.standardise(cells.features), -4, 4)

    def _bin(self, dose: Floats) -> Ints:
        """Each dose's bin: the atoms come first, and then the interior's bins."""
        lowered = dose - 1e-9 * self.space.bandwidth  # a dose on an edge falls one way in any unit
        interior_bin = np.where(self.space.is_atom(dose), 0, np.searchsorted(self.edges, lowered))
        return self.space.kind(dose) + interior_bin


class DesignRatio(Protocol):
    """The density of a cell's features among targets over that among calibration units."""

    def ratio(self, cells: Cells) -> Floats:
        """r(u), (cell,), up to a constant, which cancels in the weights."""


class ClassifierRatio:
    """The odds from a penalised logistic regression of target against calibration.

    Without any target, nothing is known of a shift, and the ratio is the same everywhere.
    """

    def __init__(self, calibration: Cells, targets: Cells) -> None:
        features = np.concatenate([calibration.features, targets.features])
        is_target = np.repeat([0, 1], [len(calibration), len(targets)])
        self.standardise = Standardiser.of(features)
        self.classifier = Multinomial(
            self.standardise(features), is_target, 2, inverse_penalty=0.01
        )

    def ratio(self, cells: Cells) -> Floats:
        probabilities = np.maximum(
            self.classifier.probabilities(self.standardise(cells.features)), 1e-12
        )
        return probabilities[:, 1] / probabilities[:, 0]


@dataclass(frozen=True, eq=False)
class Standardiser:
    """(features - mean) / SD, for features (row, feature). A constant feature becomes zero."""

    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, features: Floats) -> "Standardiser":
        varies = np.ptp(features, axis=0) > 0
        return cls(features.mean(axis=0), np.where(varies, features.std(axis=0), np.inf))

    def __call__(self, features: Floats) -> Floats:
        return (features - self.centre) / self.spread


class Multinomial:
    """Multinomial logistic regression, kept as plain arrays.

    A class that it never saw has probability zero. `features` is (row, feature), and `label` is
    (row,), in range(classes). `inverse_penalty` is scikit-learn's C.
    """

    def __init__(
        self,
        features: Floats,
        label: Ints,
        classes: int,
        inverse_penalty: float,
        tolerance: float = 1e-4,
    ) -> None:
        self.shares = np.bincount(label, minlength=classes) / len(label)
        self.slopes = np.zeros((features.shape[1], classes))
        self.intercepts = np.where(self.shares > 0, 0.0, -np.inf)
        # Fit on evenly spaced rows, plus one of each class so that no class is lost.
        seen, first = np.unique(label, return_index=True)
        kept = np.union1d(np.arange(0, len(label), len(label) // MOST_FITTED + 1), first)
        if len(seen) > 1:
            model = LogisticRegression(C=inverse_penalty, tol=tolerance, max_iter=1000)
            model.fit(features[kept], label[kept])
            fitted = seen if len(seen) > 2 else seen[1:]  # two classes share one logit
            self.slopes[:, fitted] = model.coef_.T
            self.intercepts[fitted] = model.intercept_

    def probabilities(self, features: Floats) -> Floats:
        """(row, class): softmax(features @ slopes + intercepts)."""
        return softmax(features @ self.slopes + self.intercepts, axis=1)


def _unit_interval(space: DoseSpace, dose: Floats) -> Floats:
    """The doses scaled from [low, high] to strictly inside (0, 1)."""
    return np.clip((dose - space.low) / (space.high - space.low), 1e-6, 1 - 1e-6)
