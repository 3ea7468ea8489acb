"""Seeded white noise for draws, the same whatever the chunks, and correlated in time if need be."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from xfrk._runtime.threads import blocks
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import hashes, scramble
from xfrk.core.noise.counted import normals

Streams: TypeAlias = tuple[tuple[int, float], ...]
"""Independent streams of noise, as (number, weight). The squares of the weights add to one."""

# Times closer than this many steps share their noise.
_RESOLUTION = 2.0**-6
# A correlation or a weight below this is none. It trades exactness against streams to sum.
_NEGLIGIBLE = 5e-3
# The values of noise that are made at once, to stay in the cache.
_AT_ONCE = 100_000
_LASTING, _OF_ONE_STEP = -1, -2


class Use(IntEnum):
    """What some noise is drawn for. Each use is independent of the others.

    A seed's draws depend on these numbers, so they never change.
    """

    TREND = 0
    FADED_LEVELS = 1
    WEIGHTS = 2
    FINE_SCALE = 3
    SITE_INNOVATIONS = 4
    MODES = 5
    BETWEEN_TIMES = 6
    SITE_MEANS = 7
    MEASUREMENT = 8
    WAVES = 9
    STRAYING = 10
    DRIFT = 11


def _stream(*key: float) -> int:
    return int(hashes(*np.array(key, float)[:, None] + 0.0)[0])


def _autoregression(step: float, rho: float) -> dict[float, float]:
    """Return an autoregression's value at a time, as weights on white noise that times name.

    Times so far apart that ρ has died away are independent. Each midpoint is drawn given the two
    ends (Lévy's construction), so any time needs only a few others, and no earlier draw.
    """
    step = round(step / _RESOLUTION) * _RESOLUTION
    if rho < _NEGLIGIBLE:
        return {step: 1.0}
    span = 2.0 ** math.ceil(math.log2(math.log(_NEGLIGIBLE) / math.log(rho)))
    start = math.floor(step / span) * span
    before = {start: 1.0}
    after = {start + span: 1.0}
    while start != step:
        span /= 2
        link = rho**span
        middle = {
            time: link / (1 + link**2) * (before.get(time, 0.0) + after.get(time, 0.0))
            for time in before | after
        }
        middle[start + span] = math.sqrt((1 - link**2) / (1 + link**2))
        if step >= start + span:
            before = middle
            start += span
        else:
            after = middle
    return before


class Memory(NamedTuple):
    """A correlation in time, Σ share · ρ^lag. The shares add to one, and a ρ of one lasts."""

    shares: tuple[float, ...] = (1.0,)
    rhos: tuple[float, ...] = (0.0,)

    def streams(self, line: int, step: float) -> Streams:
        """Return the noise of one series at a time."""
        weights: dict[int, float] = {}
        for part, (share, rho) in enumerate(zip(self.shares, self.rhos, strict=True)):
            for time, weight in ({0.0: 1.0} if rho >= 1 else _autoregression(step, rho)).items():
                if (weight := weight * math.sqrt(share)) > _NEGLIGIBLE:
                    weights[_stream(line, part, time)] = weight
        norm = math.hypot(*weights.values())
        return tuple((number, weight / norm) for number, weight in weights.items())

    def sums(self, steps: Floats, amounts: Floats) -> Floats:
        """Return Σᵤ corr(t, u) · amounts[u] for each of some steps t."""
        order = np.argsort(steps, kind="stable")
        sums = np.zeros(len(steps))
        for share, rho in zip(self.shares, self.rhos, strict=True):
            for along in (order, order[::-1]):
                carried = 0.0
                lags = abs(np.diff(steps[along], prepend=steps[along[0]]))
                for at, lag in zip(along, lags, strict=True):
                    carried = carried * rho**lag + amounts[at]
                    sums[at] += share * (carried - amounts[at] / 2)
        return sums


@dataclass(frozen=True)
class White:
    """Standard normal noise for `members` draws. Slices that share `streams` have correlated draws.

    The fine scale may have `fine_streams` of its own. In a series, `line` numbers the series, and
    `offset` turns the steps of a part of it into those of the whole.
    """

    members: int
    seed: int
    streams: Streams
    fine_streams: Streams | None = None
    line: int | None = None
    offset: float = 0.0
    size: float = 1.0

    def times(self, factor: float) -> Self:
        """Return the same noise with a standard deviation that is some factor times as large."""
        return replace(self, size=self.size * factor)

    def lasting(self) -> Self:
        """Return the noise that every time of the series shares."""
        return self._only(_stream(self.line or 0, _LASTING))

    def of_step(self, step: float) -> Self:
        """Return the noise of one step of the series, which no other step shares."""
        return self._only(_stream(self.line or 0, _OF_ONE_STEP, round(step + self.offset, 3)))

    def batch(self, number: int, members: int) -> Self:
        """Return the noise of so many members, independent of that of any other batch."""
        return replace(self, members=members, seed=_stream(self.seed % 2**52, number))

    def _only(self, stream: int) -> Self:
        return replace(self, streams=((stream, 1.0),), fine_streams=None)

    def normal(self, use: Use, count: int) -> Floats:
        """Return `count` rows, a column a member."""
        total = np.zeros((self.members, count))
        for stream, weight in self.streams:
            total += weight * _generator(self.seed, stream, use).standard_normal(total.shape)
        return np.ascontiguousarray(self.size * total.T)

    def numbered(self, use: Use, numbers: Ints, members: slice = slice(None)) -> Floats:
        """Return the rows with these numbers out of endless many, for some members."""
        return numbered([self], use, numbers, members)[0].T


def _generator(seed: int, stream: int, use: Use) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence([seed, stream], spawn_key=[int(use)]))


@lru_cache(1024)
def _member_keys(seed: int, stream: int, use: Use, members: int) -> Ints:
    return _generator(seed, stream, use).integers(2**63, size=members, dtype=np.uint64)


def numbered(run: Sequence[White], use: Use, numbers: Ints, members: slice) -> Floats:
    """Return `White.numbered` for a run of slices, on (slice, member, number).

    Neighbours in time have most of their streams in common, and each of those is made once.
    """
    streams: dict[tuple[int, int], Floats] = defaultdict(lambda: np.zeros(len(run)))
    for at, white in enumerate(run):
        for stream, weight in white.fine_streams or white.streams:
            streams[white.seed, stream][at] += white.size * weight
    weights = np.column_stack(list(streams.values()))
    keys = np.array([_member_keys(*stream, use, run[0].members)[members] for stream in streams])
    rows = scramble(numbers.astype(np.uint64))
    out = np.empty((len(run), keys.shape[1], len(rows)))
    flat = out.reshape(len(run), keys.shape[1] * len(rows))
    for some in blocks(0, keys.shape[1], max(_AT_ONCE // max(len(keys) * len(rows), 1), 1)):
        noise = normals(keys[:, some].flatten(), rows).reshape(len(keys), -1)
        np.matmul(weights, noise, out=flat[:, some.start * len(rows) : some.stop * len(rows)])
    return out
