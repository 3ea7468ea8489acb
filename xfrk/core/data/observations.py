"""Observations as plain arrays, and the summary that one pass over them gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from xfrk._runtime.limits import MAX_CATEGORIES
from xfrk.core.arrays import Floats, Ints
from xfrk.core.places import Places

_Result = TypeVar("_Result")

SAMPLE_SIZE = 250_000


class Chunks(Protocol):
    """Observations that may lie in many chunks, on many machines."""

    def reduce(
        self,
        function: Callable[["Observations"], _Result],
        merge: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        """Apply `function` to every chunk and merge the results. This is one pass."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations(Places):
    """Finite values at valid places. They are a `Chunks` of one chunk."""

    value: Floats
    noise: Floats | None = None  # the variance of each one's measurement error
    beside: tuple["Observations", ...] = ()  # the further sources' in the same slice, all normal

    def reduce(
        self,
        function: Callable[["Observations"], _Result],
        merge: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        """Apply `function` to the one chunk."""
        return function(self)

    def noises(self, common: float) -> Floats:
        """Return each error variance: its own if it has one, otherwise the common one."""
        return np.full(len(self), common) if self.noise is None else self.noise

    def joined(self, other: "Observations") -> "Observations":
        """Return these rows followed by the other's."""
        columns: Any = {
            name: np.concatenate([column, getattr(other, name)])
            for name, column in vars(self).items()
            if isinstance(column, np.ndarray)
        }
        covariates = {
            name: np.concatenate([column, other.covariates[name]])
            for name, column in self.covariates.items()
        }
        return replace(self, covariates=covariates, **columns)


def scramble(bits: Ints) -> Ints:
    """Return well-mixed 64-bit hashes of 64-bit integers (SplitMix64's finaliser)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def hashes(*columns: Floats) -> Ints:
    """Return a hash of each row of some columns."""
    keys: Ints = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys = scramble(keys + np.ascontiguousarray(column, dtype=float).view(np.uint64))
    return keys


def thin(xy: Floats, size: int) -> Ints:
    """Pick `size` rows as if at random, the same ones in any row order and any units."""
    if len(xy) <= size:
        return np.arange(len(xy))
    chosen = np.random.default_rng(0).choice(len(xy), size, replace=False)
    return np.lexsort(xy.T)[np.sort(chosen)]


def sample(observations: Observations) -> Observations:
    """Return the rows with the smallest hashes, and those that hold each column's extremes.

    The sample of joined samples is the sample of the whole, so chunking cannot change it.
    """
    if len(observations) <= SAMPLE_SIZE:
        return observations
    x, y = observations.xy.T
    keys = hashes(x, y, observations.value)
    columns = [x, y, observations.value, *observations.covariates.values()]
    if observations.noise is not None:
        columns.append(observations.noise / observations.weights())
    if observations.weight is not None:
        columns.append(observations.weight)
    extremes = []
    for column in columns:
        # One row for each value of a column that may hold categories, however rare.
        few = column.dtype.kind != "f" or len(np.unique(column[:2000])) <= MAX_CATEGORIES
        ends = np.unique(column) if few else None
        if ends is None or len(ends) > MAX_CATEGORIES + 1:
            ends = np.array([column.min(), column.max()])
        for end in ends:
            ties = np.flatnonzero(column == end)
            extremes.append(ties[np.argmin(keys[ties])])
    keys[extremes] = 0
    return observations.take(np.argpartition(keys, SAMPLE_SIZE)[:SAMPLE_SIZE])


def _after(first: Callable[[Any], Any], second: Callable[[Any], _Result], chunk: Any) -> _Result:
    return second(first(chunk))


class _Changed(NamedTuple):
    source: Chunks
    change: Callable[[Observations], Observations]

    def reduce(
        self,
        function: Callable[[Observations], _Result],
        merge: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        return self.source.reduce(partial(_after, self.change, function), merge)


@dataclass(frozen=True, eq=False)
class Data:
    """One field's observations: their source, their count, and a sample that is in memory."""

    source: Chunks
    count: int
    sample: Observations

    @classmethod
    def of(cls, source: Chunks) -> Self:
        """Summarise a source in one pass."""
        count, some = source.reduce(summarise, merge_summaries)
        return cls(source if count > len(some) else some, count, some)

    def changed(self, change: Callable[[Observations], Observations]) -> Self:
        """Return the data with a function applied to every row."""
        sample = change(self.sample)
        source = sample if self.source is self.sample else _Changed(self.source, change)
        return type(self)(source, self.count, sample)

    def gather(self) -> Observations:
        """Return all the observations."""
        return self.source.reduce(lambda chunk: chunk, Observations.joined)


def summarise(chunk: Observations) -> tuple[int, Observations]:
    """Return a chunk's count and sample."""
    return len(chunk), sample(chunk)


def merge_summaries(
    a: tuple[int, Observations], b: tuple[int, Observations]
) -> tuple[int, Observations]:
    """Return the count and the sample of two chunks together."""
    return a[0] + b[0], sample(a[1].joined(b[1]))
