"""What an append does to an archive, as the writers of both formats see it."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from xfrk.core.arrays import Array, Ints
from xfrk.io.archives.encoding import Storage
from xfrk.lazy.blocks import Put, deliver_blocks

_BLOCK_BYTES = 32 * 2**20

Index: TypeAlias = tuple[slice, ...]


class Run(NamedTuple):
    """So many consecutive times, from the position `source` to the position `target`."""

    source: int
    target: int
    count: int  # type: ignore[assignment]


def _runs(sources: Ints, targets: Ints) -> Iterator[Run]:
    breaks = 1 + np.flatnonzero((np.diff(sources) != 1) | (np.diff(targets) != 1))
    for some, places in zip(np.split(sources, breaks), np.split(targets, breaks), strict=True):
        if len(some):
            yield Run(int(some[0]), int(places[0]), len(some))


def pieces(shape: tuple[int, ...], itemsize: int, first_axis: int = 0) -> Iterator[Index]:
    """Cut an array into blocks that are small enough to hold, along `first_axis` before others."""
    sizes = list(shape)
    for axis in (first_axis, *range(len(shape))) if shape else ():
        others = int(np.prod(sizes)) // max(sizes[axis], 1) * itemsize
        sizes[axis] = min(sizes[axis], max(_BLOCK_BYTES // max(others, 1), 1))
    if all(shape):
        yield from da.core.slices_from_chunks(da.core.normalize_chunks(tuple(sizes), shape))


def _shifted(where: Index, axis: int, by: int) -> Index:
    return (*where[:axis], slice(where[axis].start + by, where[axis].stop + by), *where[axis + 1 :])


@dataclass(frozen=True, eq=False)
class Change:
    """The archive `raw`, undecoded, grows to `length` along `time`.

    The `new` values, as they are stored, go to the positions `places`. The earlier times at the
    positions `moved_from` go to `moved_to`. The variables in `rewritten` get another storage, and
    come whole.
    """

    raw: xr.Dataset
    time: Hashable
    length: int
    new: Mapping[str, Array | da.Array]
    places: Ints
    moved_from: Ints
    moved_to: Ints
    rewritten: Mapping[str, tuple[Storage, Array]]

    @property
    def touched(self) -> Ints:
        """The positions whose values are written."""
        return np.union1d(self.places, self.moved_to)

    @property
    def is_local(self) -> bool:
        """Whether all the earlier times stay where they are, and as they are stored."""
        return not len(self.moved_to) and not self.rewritten

    def axis(self, name: str) -> int:
        """Return the axis of a variable's times."""
        return self.raw.variables[name].dims.index(self.time)

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a variable's shape after the change."""
        sizes = self.raw.variables[name].sizes
        return tuple(self.length if dim == self.time else size for dim, size in sizes.items())

    def _move(self, name: str, put: Put) -> None:
        axis = self.axis(name)
        for run in _runs(self.moved_from, self.moved_to):
            earlier = self.raw.variables[name].isel(
                {self.time: slice(run.source, run.source + run.count)}
            )
            for where in pieces(earlier.shape, earlier.dtype.itemsize, axis):
                put(name, _shifted(where, axis, run.target), earlier[where].values)

    def _placing(self, put: Put) -> Callable[[str, Index, Array], None]:
        """Return a writer that takes blocks by their positions among the new values."""

        def place(name: str, where: Index, block: Array) -> None:
            axis = self.axis(name)
            targets = self.places[where[axis]]
            for run in _runs(np.arange(len(targets)), targets):
                own = (*[slice(None)] * axis, slice(run.source, run.source + run.count))
                times = slice(run.target, run.target + run.count)
                put(name, (*where[:axis], times, *where[axis + 1 :]), block[own])

        return place

    def write(self, put: Put) -> None:
        """Give a draft, whose variables have their new shapes, all that it lacks."""
        for name, (_, values) in self.rewritten.items():
            put(name, tuple(slice(0, size) for size in values.shape), values)
        for name in self.new:
            self._move(name, put)
        deliver_blocks(
            {name: da.asarray(values) for name, values in self.new.items()}, self._placing(put)
        )
