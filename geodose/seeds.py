"""Random numbers that derive from names, never from the order in which work is done."""

import hashlib

import numpy as np


def digest(*names: object) -> str:
    """A short, stable hash of the names."""
    return hashlib.sha256("\x1f".join(map(str, names)).encode()).hexdigest()[:16]


class Streams:
    """A family of independent generators: `Streams(seed, group, replication)("dose")`."""

    def __init__(self, *names: object) -> None:
        self.names = names

    def __call__(self, *stream: object) -> np.random.Generator:
        return np.random.default_rng(int(digest(*self.names, *stream), 16))

    def integer(self, *stream: object) -> int:
        """A seed for libraries that take no generator."""
        return int(digest(*self.names, *stream), 16) % 2**31
