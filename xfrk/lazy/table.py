"""Columns that broadcast against one another, in memory or in dask chunks."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import Any, Self, TypeVar

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xfrk._runtime.threads import blocks, even_block_size
from xfrk.core.arrays import Array
from xfrk.core.data.rows import Columns
from xfrk.errors import InputError
from xfrk.lazy.graphs import compute, once, run_task

_Result = TypeVar("_Result")

_MERGED_AT_ONCE = 4
# Rows that are flattened at a time; a broadcast column costs nothing until then.
_PIECE = 2_000_000


def plainly(which: Any) -> Any:
    """Return consecutive positions as a slice, which dask takes without a shuffle."""
    is_run = isinstance(which, np.ndarray) and len(which) and np.all(np.diff(which) == 1)
    return slice(int(which[0]), int(which[-1]) + 1) if is_run else which


def even_sides(shape: Sequence[int], size: int, widest: int) -> list[int]:
    """Return the sides of even parts of an array, each of at most `size` items.

    The last side is at most the `widest`, unless the others leave room for more.
    """
    sides: list[int] = []
    room = size
    for axis in reversed(range(len(shape))):
        most = room if sides else max(widest, size // max(math.prod(shape[:-1]), 1))
        sides.insert(0, even_block_size(max(shape[axis], 1), at_most=max(min(most, room), 1)))
        room //= sides[0]
    return sides


@dataclass(frozen=True, eq=False)
class Table:
    """Arrays on the same `dims`, each of length one along those that it does not vary on.

    `chunks` is None for a table in memory.
    """

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    columns: Mapping[str, Any]
    chunks: tuple[tuple[int, ...], ...] | None = None

    @classmethod
    def of(cls, variables: Mapping[str, xr.Variable], sizes: Mapping[Hashable, int]) -> Self:
        """Line variables up on dimensions. If any is chunked, all take the largest one's chunks."""
        return cls(tuple(sizes), tuple(sizes.values()), {}).with_variables(variables)

    @classmethod
    def of_block(cls, names: Sequence[str], arrays: Sequence[Array]) -> Self:
        """Return the table of one block's arrays."""
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        return cls(tuple(range(len(shape))), shape, dict(zip(names, arrays, strict=True)))

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(np.prod(self.shape))

    @property
    def is_one_block(self) -> bool:
        """Whether a graph over the table has a single task."""
        return all(len(sizes) == 1 for sizes in self.chunks or ())

    def with_variables(self, variables: Mapping[str, xr.Variable]) -> Self:
        """Return the table with more columns, from variables on some of its dimensions."""
        columns = {}
        for name, variable in variables.items():
            data = variable.transpose(*(dim for dim in self.dims if dim in variable.dims)).data
            index = tuple(slice(None) if dim in variable.dims else None for dim in self.dims)
            columns[name] = (data if isinstance(data, da.Array) else np.asarray(data))[
                (*index, ...)
            ]
        return self.with_columns(columns)

    def with_columns(self, columns: Mapping[str, Any]) -> Self:
        """Return the table with more columns, or with some replaced."""
        table = replace(self, columns={**self.columns, **columns})
        lazy = [column for column in table.columns.values() if isinstance(column, da.Array)]
        if self.chunks is not None or not lazy:
            return table if self.chunks is None else table.chunked({})
        wanted: dict[Hashable, Any] = {}
        for column in sorted(lazy, key=lambda column: column.size):
            wanted |= {d: c for d, c in zip(self.dims, column.chunks, strict=True) if sum(c) > 1}
        return table.chunked(wanted)

    def without(self, *names: str) -> Self:
        """Return the table without some columns, if it has them."""
        return replace(self, columns={k: c for k, c in self.columns.items() if k not in names})

    def chunked(self, wanted: Mapping[Hashable, Any]) -> Self:
        """Return the table in dask arrays. Dimensions that are not named keep their chunks."""
        current = self.chunks or self.shape
        asked = tuple(wanted.get(dim, size) for dim, size in zip(self.dims, current, strict=True))
        try:
            chunks = da.core.normalize_chunks(asked, self.shape, limit=2**24, dtype=float)
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise InputError(f"chunks {dict(wanted)} cannot be used: {error}") from None
        columns = {}
        for name, column in self.columns.items():
            own = tuple(
                c if n == sum(c) else (1,) for n, c in zip(column.shape, chunks, strict=True)
            )
            is_lazy = isinstance(column, da.Array)
            columns[name] = (
                column.rechunk(own) if is_lazy else da.from_array(column, own, name=False)
            )
        return replace(self, columns=columns, chunks=chunks)

    def select(self, index: Sequence[Any]) -> Self:
        """Index the leading dimensions, each by a slice or an array of positions."""
        shape = list(self.shape)
        columns = dict(self.columns)
        for axis, which in enumerate(index):
            shape[axis] = len(np.arange(self.shape[axis])[which])
            for name, column in columns.items():
                if column.shape[axis] == self.shape[axis]:
                    columns[name] = column[(slice(None),) * axis + (which,)]
        return type(self)(self.dims, tuple(shape), {}).with_columns(columns)

    def slice_at(self, index: Sequence[int]) -> Self:
        """Return one slice, with its leading dimensions kept at length one."""
        return self.select([slice(at, at + 1) for at in index])

    def of_slice(self, index: Sequence[int]) -> Self:
        """Return `slice_at` of a table that may broadcast along slices: itself, if along all."""
        sizes = self.shape[: len(index)]
        if all(size == 1 for size in sizes):
            return self
        return self.slice_at([min(at, size - 1) for at, size in zip(index, sizes, strict=True)])

    def loaded(self) -> Self:
        """Return the table in memory."""
        return type(self)(self.dims, self.shape, compute(dict(self.columns))[0])

    def flat(self) -> Columns:
        """Return a table in memory as one-dimensional columns, in C order."""
        return {name: np.broadcast_to(c, self.shape).ravel() for name, c in self.columns.items()}

    def pieces(self, size: int) -> Iterator[tuple[tuple[slice, ...], Self]]:
        """Cut a table in memory into parts of about `size` rows; yield their places and them."""
        axis = next((a for a, n in enumerate(self.shape) if n * size >= self.size and n > 1), None)
        if axis is None:
            axis = int(np.argmax(self.shape)) if self.shape else 0
        if self.size <= size:
            yield (), self
            return
        for part in blocks(0, self.shape[axis], max(1, size * self.shape[axis] // self.size)):
            where = (*(slice(None),) * axis, part)
            yield where, self.select(where)

    def squares(self, size: int) -> Iterator[tuple[slice, ...]]:
        """Yield the places of parts as `pieces` does, but cut along every dimension."""
        sides = even_sides(self.shape, size, widest=math.isqrt(size))
        cuts = (blocks(0, length, side) for length, side in zip(self.shape, sides, strict=True))
        return product(*cuts)


def _reduce_block(shared: tuple[Any, ...], names: list[str], *arrays: Array) -> Any:
    read, function, merge = shared
    pieces = Table.of_block(names, arrays).pieces(_PIECE)
    return reduce(merge, (function(read(piece.flat())) for _, piece in pieces))


def _merge(merge: Callable[[Any, Any], Any], *results: Any) -> Any:
    return reduce(merge, results)


@dataclass(frozen=True, eq=False)
class TableSource:
    """A table whose rows `read` turns into observations, a chunk at a time."""

    table: Table
    read: Callable[[Columns], Any]

    def reduction(
        self, function: Callable[[Any], Any], merge: Callable[[Any, Any], Any]
    ) -> Delayed:
        """Return the graph of a tree reduction over the chunks."""
        table = self.table.chunked({})
        shared = once((self.read, function, merge), "reducer")
        names = list(table.columns)
        parts = np.broadcast_arrays(*(column.to_delayed() for column in table.columns.values()))
        leaf = dask.delayed(
            partial(run_task, table.is_one_block, _reduce_block), name="xfrk-reduce"
        )
        join = dask.delayed(partial(_merge, merge), name="xfrk-merge")
        level = [
            leaf(shared, names, *block) for block in zip(*(p.ravel() for p in parts), strict=True)
        ]
        while len(level) > 1:
            level = [join(*level[part]) for part in blocks(0, len(level), _MERGED_AT_ONCE)]
        return level[0]

    def reduce(
        self, function: Callable[[Any], _Result], merge: Callable[[_Result, _Result], _Result]
    ) -> _Result:
        """Apply `function` to every chunk and merge the results. This is one pass."""
        if self.table.chunks is not None:
            return compute(self.reduction(function, merge))[0]
        columns = self.table.columns
        return _reduce_block((self.read, function, merge), list(columns), *columns.values())
