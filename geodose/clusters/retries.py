"""What every retry here shares: a wait that grows, and a reason that is shown once."""

import re
from collections.abc import Callable

Say = Callable[[str], None]


class Backoff:
    """The wait doubles with each failure in a row."""

    def __init__(self, first: float, longest: float) -> None:
        self._first, self._longest = first, longest
        self._wait = self._until = 0.0

    def fail(self, now: float) -> None:
        self._wait = min(max(2 * self._wait, self._first), self._longest)
        self._until = now + self._wait

    def succeed(self) -> None:
        self._wait = self._until = 0.0

    def cut_short(self, now: float) -> None:
        """Allow the next try within the first, shortest wait. A further failure still doubles."""
        self._until = min(self._until, now + self._first)

    def allows(self, now: float) -> bool:
        return now >= self._until


class Notes:
    """Prints each note once. Notes on one `subject` that differ only in digits count as one."""

    def __init__(self, say: Say) -> None:
        self._say = say
        self._said: set[str] = set()

    def once(self, line: str, subject: str = "") -> None:
        if (key := subject + re.sub(r"\d+", "", line)) not in self._said:
            self._said.add(key)
            self._say(f"Note: {line}")
