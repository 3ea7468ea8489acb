"""A function of each slice of a cube, as an array of objects."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from xfrk.core.arrays import Array
from xfrk.lazy.graphs import fresh_name, once, run_task
from xfrk.lazy.table import Table

# A task takes a run of slices with about this many knots in all.
_RUN_KNOTS = 40_000
_LONGEST_RUN = 16


class Slice(NamedTuple):
    """What a function is given: the slice of each table and of each array."""

    tables: list[Table]
    items: list[Any]


def run_chunks(
    shape: Sequence[int], knots: int, most: int = _LONGEST_RUN
) -> tuple[tuple[int, ...], ...]:
    """Return runs of slices along the longest dimension, each worth a task."""
    length = int(np.clip(_RUN_KNOTS // knots, 1, max(min(most, _LONGEST_RUN), 1)))
    length = min(length, -(-max(shape) // 4))  # Short series still keep several cores busy.
    sizes = tuple(length if axis == np.argmax(shape) else 1 for axis in range(len(shape)))
    return da.core.normalize_chunks(sizes, tuple(shape))


def _given(names: list[list[str]], arrays: Sequence[Array]) -> Slice:
    """Return a task's arrays as the tables whose columns have these names, and the items after."""
    rest = iter(arrays)
    tables = [Table.of_block(keys, list(islice(rest, len(keys)))) for keys in names]
    return Slice(tables, list(rest))


def _run(names: list[list[str]], function: Callable[[Slice], Any], *arrays: Array) -> Array:
    tables, items = _given(names, arrays)
    results = np.empty(items[0].shape, object)
    for index in np.ndindex(results.shape):
        parts = [
            table.slice_at([min(i, n - 1) for i, n in zip(index, table.shape, strict=False)])
            for table in tables
        ]
        results[index] = function(Slice(parts, [item[index] for item in items]))
    return results


def over_slices(
    function: Callable[[Slice], Any],
    tables: Sequence[Table],
    items: Sequence[Any],
    chunks: tuple[tuple[int, ...], ...],
) -> da.Array:
    """Apply a function to each slice, a run of them to a task.

    The tables' leading dimensions, and the arrays in `items`, have the shape that `chunks` cuts up.
    """
    outer = tuple(map(str, range(len(chunks))))
    arguments = []
    for number, table in enumerate(tables):
        inner = tuple(f"{number}.{axis}" for axis in range(len(table.dims) - len(chunks)))
        whole = table.chunked(dict(zip(table.dims, (*chunks, *[-1] * len(inner)), strict=True)))
        for column in whole.columns.values():
            arguments += [column, outer + inner]
    for item in items or [np.zeros([sum(sizes) for sizes in chunks], bool)]:
        lazy = (
            item.rechunk(chunks)
            if isinstance(item, da.Array)
            else da.from_array(item, chunks, name=False)
        )
        arguments += [lazy, outer]
    is_alone = all(len(sizes) == 1 for sizes in chunks)
    return da.blockwise(
        partial(run_task, is_alone, partial(_run, [list(table.columns) for table in tables])),
        outer,
        once(function, "model"),
        None,
        *arguments,
        name=fresh_name("slices"),
        concatenate=True,
        align_arrays=False,
        adjust_chunks=dict(zip(outer, chunks, strict=True)),
        meta=np.empty((0,) * len(chunks), object),
    )


def _whole(
    names: list[list[str]],
    count: int,
    function: Callable[..., Sequence[Any]],
    own: Any,
    *arrays: Array,
) -> Array:
    results = np.empty(count, object)
    for number, result in enumerate(function(own[0], _given(names, arrays))):
        results[number] = result
    return results


def in_one_task(
    shared: Delayed,
    own: Any,
    tables: Sequence[Table],
    items: Sequence[Any],
    count: int,
    is_alone: bool,
) -> da.Array:
    """Return the `count` objects that one task makes of whole tables and arrays.

    `shared` is a function, from `once`, of this task's `own` argument and of a `Slice`.
    """
    arguments: list[Any] = [da.from_array(boxed(own, [1]), 1, name=False), ("own",)]
    for number, array in enumerate(
        [*(c for table in tables for c in table.columns.values()), *items]
    ):
        lazy = array if isinstance(array, da.Array) else da.from_array(array, -1, name=False)
        arguments += [lazy, tuple(f"{number}.{axis}" for axis in range(lazy.ndim))]
    return da.blockwise(
        partial(run_task, is_alone, partial(_whole, [list(t.columns) for t in tables], count)),
        ("result",),
        shared,
        None,
        *arguments,
        name=fresh_name("window"),
        new_axes={"result": count},
        concatenate=True,
        align_arrays=False,
        meta=np.empty(0, object),
    )


def boxed(item: Any, shape: Sequence[int]) -> Any:
    """Return an array of objects that holds one item throughout."""
    array = np.empty(shape, object)
    array.fill(item)
    return array
