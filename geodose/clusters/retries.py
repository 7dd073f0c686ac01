"""What every retry here shares: a wait that grows, and a reason that is shown once."""

import re
from collections.abc import Callable

Say = Callable[[str], None]  # shows one line to the user


class Backoff:
    """Exponential backoff: the wait doubles with each failure in a row, from `first` to `longest`.

    Times are in seconds, on whichever clock the caller reads for `now`.
    """

    def __init__(self, first: float, longest: float) -> None:
        self._first = first
        self._longest = longest
        self._wait = 0.0
        self._next_try = 0.0

    def allows(self, now: float) -> bool:
        return now >= self._next_try

    def fail(self, now: float) -> None:
        doubled = max(2 * self._wait, self._first)
        self._wait = min(doubled, self._longest)
        self._next_try = now + self._wait

    def succeed(self) -> None:
        self._wait = 0.0
        self._next_try = 0.0

    def cut_short(self, now: float) -> None:
        """Allow the next try within the first, shortest wait. A further failure still doubles."""
        self._next_try = min(self._next_try, now + self._first)


class UniqueNotes:
    """Shows each note once. Notes on one `subject` that differ only in digits count as one."""

    def __init__(self, say: Say) -> None:
        self._say = say
        self._shown: set[str] = set()

    def once(self, line: str, subject: str = "") -> None:
        key = subject + re.sub(r"\d+", "", line)
        if key not in self._shown:
            self._shown.add(key)
            self._say(f"Note: {line}")
