"""Seeded white noise for draws, the same whatever the chunks."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import scramble


@dataclass(frozen=True)
class White:
    """Standard normal noise for `members` draws.

    It is a sum of independent streams, given as (number, weight) with squares that add to one.
    Slices that share streams have correlated draws.
    """

    members: int
    seed: int
    streams: tuple[tuple[int, float], ...]

    def _generators(self, use: int) -> list[tuple[np.random.Generator, float]]:
        return [
            (np.random.default_rng(np.random.SeedSequence([self.seed, n], spawn_key=[use])), weight)
            for n, weight in self.streams
        ]

    def normal(self, use: int, count: int) -> Floats:
        """Return `count` rows, a column a member. Each `use` is independent of the others."""
        total = np.zeros((count, self.members))
        for generator, weight in self._generators(use):
            total += weight * generator.standard_normal((self.members, count)).T
        return total

    def numbered(self, use: int, numbers: Ints, members: slice = slice(None)) -> Floats:
        """Return the rows with these numbers out of endless many, for some members."""
        own = self._generators(use)[0][0].integers(2**63, size=self.members, dtype=np.uint64)
        bits = scramble(scramble(numbers.astype(np.uint64))[:, None] + own[members])
        return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
