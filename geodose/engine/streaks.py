"""Notices work that keeps failing in the same way, so that no cluster time is spent on the rest."""

import re
from collections import defaultdict
from collections.abc import Hashable

from geodose.engine.manifest import Job

STREAK = 5


class Streaks:
    """Counts failures, and says which jobs are no longer worth trying.

    A streak is `STREAK` failures of one configuration and learner whose errors have the same first
    line, digits aside. It ends when one of their blocks finishes. Until any block of the run has
    finished, the failures of all jobs also count together, under the key None.
    """

    def __init__(self, anything_finished: bool) -> None:
        self._failed: dict[Hashable, dict[str, set[Hashable]]] = defaultdict(
            lambda: defaultdict(set)
        )
        self._given_up: dict[Hashable, str] = {}
        self._anything_finished = anything_finished

    def finished(self, job: Job) -> None:
        self._anything_finished = True
        for group in (job[:2], None):
            self._failed.pop(group, None)
            self._given_up.pop(group, None)

    def failed(self, job: Job, piece: Hashable, error: str) -> None:
        """Count a failure of `piece`: a block, or the job if its fit failed, which counts once."""
        kind = re.sub(r"\d+", "", error.partition("\n")[0])
        for group in (job[:2],) if self._anything_finished else (job[:2], None):
            self._failed[group][kind].add(piece)
            if len(self._failed[group][kind]) >= STREAK:
                self._given_up[group] = error

    def given_up(self, job: Job) -> str | None:
        """The error of the streak that covers this job, or None if the job is worth trying."""
        return self._given_up.get(job[:2]) or self._given_up.get(None)
