"""Evaluating prepared slices over a target. A task takes a run of slices and a block of places."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product, zip_longest
from typing import Any, Self, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Array, Bools, Floats
from xfrk.core.data.rows import Columns, Outputs
from xfrk.core.prediction.locating import in_one_run
from xfrk.lazy.graphs import fresh_name, once, run_task
from xfrk.lazy.table import Table

EvaluateRun: TypeAlias = Callable[[Sequence[Any], Columns, Array], Outputs]
"""Given some prepared slices, some rows and the outputs wanted, returns those of each slice."""

Evaluate: TypeAlias = Callable[[Any, Columns, Array], Floats]
"""The same for one slice. It returns a row for each output, with NaN where there is none."""

_Index: TypeAlias = tuple[int, ...]

# The rows that are evaluated at once: within these bounds, as many as give so many values. More
# would leave the cache, and fewer would leave Python's own cost to matter.
_PIECES, _PIECE_VALUES = (1024, 16_384), 1_500_000


def _one_by_one(evaluate: Evaluate, run: Sequence[Any], columns: Columns, wanted: Array) -> Outputs:
    each = [evaluate(item, columns, wanted) for item in run]
    return Outputs(each, np.ones(each[0].shape[1], bool))


@dataclass(frozen=True)
class Evaluation:
    """A `function`, and the most `rows` that it takes at once if those are not few.

    Before several pieces of rows, each slice is made `ready` for them.
    """

    function: EvaluateRun
    rows: int | None = None
    ready: Callable[[Any], Any] | None = None

    @classmethod
    def of_slices(cls, evaluate: Evaluate, rows: int | None = None) -> Self:
        """Return that of a function whose slices have nothing to share."""
        return cls(partial(_one_by_one, evaluate), rows)


def _made_ready(ready: Callable[[Any], Any], prepared: Array) -> Array:
    made = np.empty(prepared.size, object)
    for number, item in enumerate(parallel_map(lambda one: one and ready(one), prepared.flat)):
        made[number] = item
    return made.reshape(prepared.shape)


def _ready_once(ready: Callable[[Any], Any], prepared: da.Array) -> da.Array:
    """Make each run ready in a task. dask would fuse a blockwise one into every block of places."""
    name = fresh_name("ready")
    task = partial(run_task, prepared.npartitions == 1, _made_ready, ready)
    blocks = np.ndindex(prepared.numblocks)
    layer: Any = {(name, *at): (task, (prepared.name, *at)) for at in blocks}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[prepared])  # type: ignore[list-item]
    return da.Array(graph, name, prepared.chunks, meta=prepared._meta)


def _runs(table: Table, prepared: Array) -> dict[_Index, list[_Index]]:
    """Return the slices that are not empty, by the slice of the table that they take."""
    runs = {}
    for own in np.ndindex(table.shape[: prepared.ndim]):
        spans = [
            [at] if size > 1 else range(count)
            for at, size, count in zip(own, table.shape, prepared.shape, strict=False)
        ]
        if run := [index for index in product(*spans) if prepared[index] is not None]:
            runs[own] = run
    return runs


def _is_same(first: Array, second: Array) -> bool:
    """Say whether two columns are views of the same values."""
    return first.__array_interface__ == second.__array_interface__


def rows_of_run(slices: Sequence[Table], where: Sequence[slice]) -> Sequence[Columns]:
    """Return the same part of some slices of one table. What they share is flattened once."""
    first, *others = slices
    own = [
        key
        for key, column in first.columns.items()
        if not all(_is_same(column, other.columns[key]) for other in others)
    ]
    shared = first.without(*own).select(where)
    apart = (table.without(*shared.columns).select(where) for table in slices)
    return in_one_run(shared.flat(), [table.flat() for table in apart])


def _write(out: Floats, values: Sequence[Floats], valid: Bools) -> None:
    """Put one slice's outputs in their places, and NaN where it has none."""
    is_valid = valid.reshape(out.shape[1:])
    is_whole = len(values) and valid.all()
    if not is_whole:
        out[...] = np.nan
    for number, row in enumerate(values):
        if is_whole:
            out[number] = row.reshape(is_valid.shape)
        else:
            out[number, ...][is_valid] = row


def _block(
    names: list[str], evaluation: Evaluation, outputs: Array, prepared: Array, *arrays: Array
) -> Floats:
    table = Table.of_block(names, arrays)
    extra = prepared.ndim
    out = np.empty((len(outputs), *prepared.shape, *table.shape[extra:]))
    out[:, np.equal(prepared, None)] = np.nan  # type: ignore[call-overload]
    runs = _runs(table, prepared)
    if not runs:
        return out
    values_a_row = len(outputs) * max(map(len, runs.values()))
    size = evaluation.rows or int(np.clip(_PIECE_VALUES // values_a_row, *_PIECES))
    slices = [table.slice_at(own) for own in runs]
    squares = list(slices[0].squares(size))
    if evaluation.ready and len(squares) > 1:
        prepared = _made_ready(evaluation.ready, prepared)

    def fill(where: tuple[slice, ...]) -> None:
        for run, columns in zip(runs.values(), rows_of_run(slices, where), strict=True):
            each, valid = evaluation.function([prepared[index] for index in run], columns, outputs)
            for index, values in zip_longest(run, each, fillvalue=()):
                _write(out[(slice(None), *index, *where[extra:], ...)], values, valid)

    parallel_map(fill, squares)
    return out


def over_target(
    evaluation: Evaluation, prepared: Any, table: Table, outputs: int, together: Any = -1
) -> Any:
    """Return an array on the outputs and the table's dimensions; lazy if anything given is.

    `prepared` has an object for each slice, or None. `together` chunks the outputs.
    """
    names = list(table.columns)
    numbers = np.arange(outputs)
    if table.chunks is None and not isinstance(prepared, da.Array):
        return _block(names, evaluation, numbers, prepared, *table.columns.values())
    meta = np.empty((0,) * prepared.ndim, object)
    if not isinstance(prepared, da.Array):
        prepared = da.from_delayed(once(prepared, "model"), prepared.shape, meta=meta)
    table = table.chunked(dict(zip(table.dims, prepared.chunks, strict=False)))
    assert table.chunks is not None
    if evaluation.ready and any(len(sizes) > 1 for sizes in table.chunks[prepared.ndim :]):
        prepared = _ready_once(evaluation.ready, prepared)
    axes = tuple(map(str, range(len(table.dims))))
    wanted = da.from_array(numbers, together, name=False)
    is_only_task = table.is_one_block and wanted.npartitions == 1
    return da.blockwise(
        partial(run_task, is_only_task, partial(_block, names)),
        ("output", *axes),
        once(evaluation, "request"),
        None,
        wanted,
        ("output",),
        prepared,
        axes[: prepared.ndim],
        *(item for column in table.columns.values() for item in (column, axes)),
        name=fresh_name("predict"),
        align_arrays=False,
        adjust_chunks=dict(zip(axes, table.chunks, strict=True)),
        meta=np.empty((0,) * (len(axes) + 1)),
    )
