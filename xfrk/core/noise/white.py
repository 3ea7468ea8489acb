"""Seeded white noise for draws, the same whatever the chunks."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import hashes, scramble


@dataclass(frozen=True)
class White:
    """Standard normal noise for `members` draws.

    It is a sum of independent streams, given as (number, weight) with squares that add to one.
    Slices that share streams have correlated draws.
    """

    members: int
    seed: int
    streams: tuple[tuple[int, float], ...]

    def _generator(self, stream: int, use: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence([self.seed, stream], spawn_key=[use]))

    def normal(self, use: int, count: int) -> Floats:
        """Return `count` rows, a column a member. Each `use` is independent of the others."""
        total = np.zeros((count, self.members))
        for stream, weight in self.streams:
            total += weight * self._generator(stream, use).standard_normal((self.members, count)).T
        return total

    def numbered(self, use: int, numbers: Ints, members: slice = slice(None)) -> Floats:
        """Return the rows with these numbers out of endless many, for some members."""
        # The fine scale does not linger, so the blend of streams only names this one.
        name = (
            hashes(np.ravel(self.streams).astype(float)).sum()
            if len(self.streams) > 1
            else self.streams[0][0]
        )
        own = self._generator(int(name), use).integers(2**63, size=self.members, dtype=np.uint64)
        bits = scramble(scramble(numbers.astype(np.uint64))[:, None] + own[members])
        return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
