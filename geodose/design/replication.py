"""One replication's design: the role of each unit, and which test units are targets."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from geodose.arrays import Bools, Floats, Ints
from geodose.design.config import Configuration, Experiment
from geodose.errors import InputError, TooFewUnits
from geodose.seeds import Streams
from geodose.simulation import planting
from geodose.simulation.planting import LEVELS, Headland
from geodose.spatial import splits
from geodose.spatial.graph import groups
from geodose.spatial.splits import FEWEST_IN_ROLE, Folds, Role
from geodose.spatial.substrate import Substrate

FEWEST_UNITS = 60
ASKED_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of planted doses that do not come in levels
TOP_QUANTILE = 0.995  # of the user's own doses, so that an outlier does not set their scale
# A substrate's folds by seed and split, since every replication and the plan ask for them.
_FOLDS: WeakKeyDictionary[Substrate, dict[tuple[int, str], Folds]] = WeakKeyDictionary()
_HEADLANDS: WeakKeyDictionary[Substrate, Headland] = WeakKeyDictionary()  # likewise


@dataclass(frozen=True)
class Replication:
    """A configuration of an experiment, and the number that seeds one draw of it."""

    experiment: Experiment
    name: str
    number: int

    @property
    def configuration(self) -> Configuration:
        return self.experiment.configurations[self.name]

    @property
    def streams(self) -> Streams:
        return Streams(self.experiment.seed, self.experiment.family_of(self.name), self.number)

    def roles(self, substrate: Substrate) -> Ints:
        """Each unit's `Role`: the configuration's split, with the calibration units thinned."""
        usable = int(self.observed(substrate).sum())
        if usable < FEWEST_UNITS:
            raise TooFewUnits(
                f"Too few units: {usable} are usable, and training, support, calibration and "
                f"testing need at least {FEWEST_UNITS} between them. Add rows, or loosen a screen."
            )
        roles = self._same_for_duplicates(substrate, self._split(substrate))
        self._check_role_sizes(roles)

        calibration = np.flatnonzero(roles == Role.CALIBRATION)
        shuffled = self.streams("thinning").permutation(calibration)
        kept = max(round(self.configuration.calibration_share * len(shuffled)), 1)
        roles[shuffled[kept:]] = Role.UNUSED
        return self._same_for_duplicates(substrate, roles)

    def targets(self, substrate: Substrate, roles: Ints, weights: Floats | None = None) -> Ints:
        """The test units that are asked about, in spatial order. Each site is sampled separately.

        With `weights`, one for each unit of the substrate, they are drawn with replacement, so
        that their probabilities stay proportional to the weights.
        """
        test = np.flatnonzero(roles == Role.TEST)
        if self.configuration.planted_design == "headland":  # which is no part of the trial
            test = test[~self.headland(substrate).contains[test]]
        wanted = self.experiment.targets
        chosen = [np.empty(0, test.dtype)]
        for site, in_site in groups(substrate.site[test]).items():
            units = test[in_site]
            rng = self.streams("targets", site)
            count = len(units) if wanted == "all" else min(wanted, len(units))
            if weights is None:
                chosen.append(rng.permutation(units)[:count])
            else:
                chosen.append(rng.choice(units, count, p=weights[units] / weights[units].sum()))
        return np.sort(np.concatenate(chosen))

    @property
    def counts_vary(self) -> bool:
        """Whether another replication could have another number of queries."""
        fixed = self.configuration.split in ("band", "given") and not self.experiment.data
        return not fixed

    def query_count(self, substrate: Substrate) -> int:
        """The number of targets, times the number of doses that each is asked about."""
        targets = self.targets(substrate, self.roles(substrate))
        return len(targets) * max(len(self.asked_doses(substrate)), 1)

    def asked_doses(self, substrate: Substrate) -> list[float]:
        """The doses that every target is asked about. Empty where each has a dose of its own."""
        match self.configuration.planted_design:
            case None:
                return self.experiment.data.doses if self.experiment.data else []
            case "plots" | "strips" | "checkerboard" | "dose-error" | "headland" | "interference":
                return list(LEVELS)
            case "own":
                doses = self.own_doses(substrate)
                asked = np.unique(np.quantile(doses, ASKED_QUANTILES, method="nearest"))
                if len(asked) == 1:  # an effect needs two doses
                    asked = np.unique([0.0, *asked, 1.0])
                return asked.tolist()
            case _:
                return list(ASKED_QUANTILES)

    def own_doses(self, substrate: Substrate) -> Floats:
        """The observed units' doses, rescaled to 0 at the lowest and 1 from TOP_QUANTILE on."""
        doses = substrate.column(substrate.attrs["treatment"])[self.observed(substrate)]
        doses = doses - doses.min()
        top = np.quantile(doses, TOP_QUANTILE) or doses.max()
        return np.minimum(doses / top, 1.0)

    def headland(self, substrate: Substrate) -> Headland:
        """The edge of the observed units, under the planted design of that name."""
        if substrate not in _HEADLANDS:
            observed = self.observed(substrate)
            edge = planting.headland(substrate.coords[observed], substrate.site[observed])
            if edge.contains.all():
                raise InputError(
                    f"configuration {self.name}: every unit lies on the edge of its site, so a "
                    "headland leaves none for the trial. Choose another design."
                )
            contains = np.zeros(len(substrate), bool)
            contains[observed] = edge.contains
            _HEADLANDS[substrate] = Headland(edge.width, contains)
        return _HEADLANDS[substrate]

    def buffers(self, substrate: Substrate) -> Ints:
        """The observed units between the bands. They have no role, but methods may use them."""
        if self.configuration.split not in ("band", "interleaved", "site"):
            return np.empty(0, int)
        roles = self._same_for_duplicates(substrate, self._split(substrate))
        is_buffer = (roles == Role.UNUSED) & self.observed(substrate)
        if self.configuration.split == "site":
            is_buffer &= substrate.site != self._held_out_site(substrate)
        return np.flatnonzero(is_buffer)

    def first_duplicate(self, substrate: Substrate) -> Ints:
        """For each unit of real data, the index of the first of its duplicates, or its own.

        Duplicates are rows with the same place, features and dose. Only their outcomes may differ.
        """
        names = list(substrate.attrs["features"])
        if substrate.attrs["treatment"]:
            names.append(substrate.attrs["treatment"])
        return substrate.first_alike(np.arange(len(substrate)), names)

    def folds(self, substrate: Substrate) -> Folds:
        """The folds, which all replications share. Replication n makes their fit n - 1."""
        cached = _FOLDS.setdefault(substrate, {})
        key = (self.experiment.seed, self.configuration.split)
        if key not in cached:
            observed = self.observed(substrate)
            coords = substrate.coords[observed]
            site = substrate.site[observed]
            rng = Streams(self.experiment.seed, "folds")()
            scattered = self.configuration.split == "scattered-folds"
            cached[key] = Folds(coords, site, rng, scattered)
        return cached[key]

    def observed(self, substrate: Substrate) -> Bools:
        """Which units are eligible and, in real data, lack neither outcome nor dose."""
        observed = substrate.eligible.copy()
        if self.experiment.data:
            for name in (substrate.attrs["outcome"], substrate.attrs["treatment"]):
                if name:
                    observed &= np.isfinite(substrate.column(name))
        return observed

    def _check_role_sizes(self, roles: Ints) -> None:
        for role in (Role.TRAINING, Role.SUPPORT, Role.CALIBRATION):
            count = int((roles == role).sum())
            if count >= FEWEST_IN_ROLE:
                continue
            if self.configuration.cross_fitted:
                raise TooFewUnits(
                    "Too few units: the rows lie at too few distinct places to be split into "
                    "folds. Check the coordinates, or add rows from other places."
                )
            raise TooFewUnits(
                f"Too few units: the {self.configuration.split} split of {self.name} leaves "
                f"{count} for {role.name.lower()}. Add rows, or choose another split."
            )

    def _same_for_duplicates(self, substrate: Substrate, roles: Ints) -> Ints:
        """Give duplicates the role of the first, in place, so the rows' order cannot matter."""
        fixed = self.configuration.cross_fitted or self.configuration.split in ("given", "mask")
        if self.experiment.data and not fixed:
            usable = np.flatnonzero(self.observed(substrate))
            first = self.first_duplicate(substrate)[usable]
            # Duplicates are adjacent, so this finds the first of each set that is usable.
            first_usable = usable[np.searchsorted(first, first)]
            roles[usable] = roles[first_usable]
        return roles

    def _split(self, substrate: Substrate) -> Ints:
        """Each unit's role under the configuration's split."""
        rng = self.streams("split")
        match self.configuration.split:
            case "band":
                # Real data are the same in every replication, so the bands are rotated instead.
                turn = _van_der_corput(self.number - 1) if self.experiment.data else 0.0
                return splits.band(substrate, turn)
            case "blocks":
                return splits.blocks(substrate, rng)
            case "random":
                return splits.random(substrate, rng)
            case "interleaved":
                return splits.interleaved(substrate, rng)
            case "site":
                return splits.leave_site_out(substrate, self._held_out_site(substrate))
            case "given":
                roles = np.where(substrate.eligible, substrate.column("role"), Role.UNUSED)
                return roles.astype(np.int8)
            case "mask":
                hidden = np.isnan(substrate.column(substrate.attrs["mask"]))
                return splits.masked(substrate, hidden, rng)
            case "folds" | "scattered-folds":
                return self._cross_fitting_roles(substrate)

    def _held_out_site(self, substrate: Substrate) -> int:
        """The site that `holdout` names. Without it, the replications take the sites in turn."""
        sites = np.unique(substrate.site[substrate.eligible])
        holdout = self.configuration.holdout
        if len(sites) < max(holdout or 0, 2):
            raise InputError(
                f"{self.name} leaves a site out, and the data have only {len(sites)}. "
                "Name the column that holds the sites, or leave this configuration out."
            )
        position = (holdout or self.number) - 1
        return int(sites[position % len(sites)])

    def _cross_fitting_roles(self, substrate: Substrate) -> Ints:
        """The roles in this replication's fit. The units that it answers are the test units."""
        folds = self.folds(substrate)
        fit = self.number - 1
        roles = np.zeros(len(substrate), np.int8)
        roles[self.observed(substrate)] = folds.fitting_roles(fit, self.streams("split"))
        answered = folds.answering(substrate.coords, substrate.site) == fit
        roles[substrate.eligible & answered] = Role.TEST
        return roles


def _van_der_corput(index: int) -> float:
    """0, 1/2, 1/4, 3/4, 1/8, ...: the binary digits of `index`, mirrored about the point."""
    digits = f"{index:b}"
    return int(digits[::-1], 2) / 2 ** len(digits)
