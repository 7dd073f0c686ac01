"""Random numbers that derive from names, never from the order in which work is done."""

import hashlib

import numpy as np


def digest(*names: object) -> str:
    """A hash of the names' text in 16 hexadecimal digits, the same in every process."""
    return hashlib.sha256("\x1f".join(map(str, names)).encode()).hexdigest()[:16]


class Streams:
    """A family of independent generators: `Streams(seed, group, replication)("dose")`.

    A generator's seed is the `digest` of the family's names and then its own. So the same names
    give the same numbers in every process, and each call starts its stream from the beginning.
    """

    def __init__(self, *names: object) -> None:
        self.names = names

    def __call__(self, *stream: object) -> np.random.Generator:
        return np.random.default_rng(self._seed(stream))

    def integer(self, *stream: object) -> int:
        """A seed for libraries that take no generator."""
        return self._seed(stream) % 2**31

    def _seed(self, stream: tuple[object, ...]) -> int:
        return int(digest(*self.names, *stream), 16)
