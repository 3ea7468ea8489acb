"""A function of each slice of a cube, as an array of objects."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from xfrk._runtime.threads import even_block_size
from xfrk.core.arrays import Array
from xfrk.lazy.graphs import fresh_name, once, run_task
from xfrk.lazy.table import Table

# A task takes a run of slices with about this many knots in all.
_RUN_KNOTS = 100_000
_LONGEST_RUN = 64


class _Signature(NamedTuple):
    """The keywords of a task's function: the names of each table's columns, and of the arrays."""

    tables: Mapping[str, list[str]]
    arrays: list[str]

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        tables = {k: list(v.columns) for k, v in arguments.items() if isinstance(v, Table)}
        return cls(tables, [name for name in arguments if name not in tables])

    def bound(self, blocks: Sequence[Array]) -> tuple[dict[str, Table], dict[str, Array]]:
        """Return by keyword what dask gives by position: the tables' columns, then the arrays."""
        rest = iter(blocks)
        tables = {
            name: Table.of_block(keys, list(islice(rest, len(keys))))
            for name, keys in self.tables.items()
        }
        return tables, dict(zip(self.arrays, rest, strict=False))


def _present(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def along_longest(shape: Sequence[int], length: int) -> tuple[tuple[int, ...], ...]:
    """Return even runs of at most a length, along the longest dimension."""
    length = even_block_size(max(shape), at_most=max(length, 1))
    sizes = tuple(length if axis == np.argmax(shape) else 1 for axis in range(len(shape)))
    return da.core.normalize_chunks(sizes, tuple(shape))


def run_chunks(shape: Sequence[int], knots: int) -> tuple[tuple[int, ...], ...]:
    """Return runs of slices that are each worth a task, if every slice is solved by itself."""
    # Short series still keep several cores busy.
    return along_longest(shape, min(_RUN_KNOTS // knots, _LONGEST_RUN, math.ceil(max(shape) / 4)))


def _run(signature: _Signature, function: Callable[..., Any], *blocks: Array) -> Array:
    tables, arrays = signature.bound(blocks)
    shape = blocks[-1].shape

    def of_slice(index: tuple[int, ...]) -> dict[str, Any]:
        own = {name: table.of_slice(index) for name, table in tables.items()}
        return own | {name: array[index] for name, array in arrays.items()}

    results = function(map(of_slice, np.ndindex(shape)))
    return np.fromiter(results, object, math.prod(shape)).reshape(shape)


def _each(function: Callable[..., Any], run: Iterable[Mapping[str, Any]]) -> Iterator[Any]:
    return (function(**keywords) for keywords in run)


def over_slices(
    function: Callable[..., Any], chunks: tuple[tuple[int, ...], ...], /, **given: Any
) -> da.Array:
    """Call a function with each slice of some tables and arrays, a run of slices to a task.

    It gets them under the same keywords, but for any that is None. The arrays, and the tables'
    leading dimensions, have the shape that `chunks` cuts up.
    """
    return over_runs(partial(_each, function), chunks, **given)


def over_runs(
    function: Callable[[Iterable[Mapping[str, Any]]], Iterable[Any]],
    chunks: tuple[tuple[int, ...], ...],
    /,
    **given: Any,
) -> da.Array:
    """Do as `over_slices`, with a function that turns a run's keywords into its results."""
    signature = _Signature.of(given := _present(given))
    outer = tuple(map(str, range(len(chunks))))
    arguments = []
    for name in signature.tables:
        table = given[name]
        inner = tuple(f"{name}.{axis}" for axis in range(len(table.dims) - len(chunks)))
        whole = table.chunked(dict(zip(table.dims, (*chunks, *[-1] * len(inner)), strict=True)))
        for column in whole.columns.values():
            arguments += [column, outer + inner]
    # A task learns the shape of its run from its last array, so there must be one.
    blank = np.zeros([sum(sizes) for sizes in chunks], bool)
    for array in [given[name] for name in signature.arrays] or [blank]:
        is_lazy = isinstance(array, da.Array)
        lazy = array.rechunk(chunks) if is_lazy else da.from_array(array, chunks, name=False)
        arguments += [lazy, outer]
    is_only_task = all(len(sizes) == 1 for sizes in chunks)
    return da.blockwise(
        partial(run_task, is_only_task, partial(_run, signature)),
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
    signature: _Signature,
    count: int,
    function: Callable[..., Iterable[Any]],
    own: Any,
    *blocks: Array,
) -> Array:
    tables, arrays = signature.bound(blocks)
    results = np.empty(count, object)
    for number, result in enumerate(function(own[0], **tables, **arrays)):
        results[number] = result
    return results


def in_one_task(
    shared: Delayed, own: Any, /, count: int, is_only_task: bool, **given: Any
) -> da.Array:
    """Return the `count` objects that one task makes of whole tables and arrays.

    `shared` is a function, from `once`. It gets this task's `own` argument, and then the others
    under the same keywords, but for any that is None.
    """
    signature = _Signature.of(given := _present(given))
    columns = [column for name in signature.tables for column in given[name].columns.values()]
    arguments: list[Any] = [da.from_array(boxed(own, [1]), 1, name=False), ("own",)]
    for number, array in enumerate([*columns, *(given[name] for name in signature.arrays)]):
        lazy = array if isinstance(array, da.Array) else da.from_array(array, -1, name=False)
        arguments += [lazy, tuple(f"{number}.{axis}" for axis in range(lazy.ndim))]
    return da.blockwise(
        partial(run_task, is_only_task, partial(_whole, signature, count)),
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
