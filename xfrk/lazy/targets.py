"""Evaluating prepared slices over a target, block by block."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Array, Floats
from xfrk.core.data.rows import Columns
from xfrk.lazy.graphs import fresh_name, once, run_task
from xfrk.lazy.table import Table

Evaluate: TypeAlias = Callable[[Any, Columns, Array], Floats]
"""Given a prepared slice, some rows and the outputs wanted, returns a row for each output."""

_PIECE = 32_768


def _block(
    names: list[str],
    rows: int | None,
    evaluate: Evaluate,
    outputs: Array,
    prepared: Array,
    *arrays: Array,
) -> Floats:
    table = Table.of_block(names, arrays)
    out = np.empty((len(outputs), *prepared.shape, *table.shape[prepared.ndim :]))
    for index in np.ndindex(prepared.shape):
        part = table.slice_at([min(i, n - 1) for i, n in zip(index, table.shape, strict=False)])
        view = out[(slice(None), *(slice(i, i + 1) for i in index))]

        def fill(
            placed: tuple[tuple[slice, ...], Table],
            view: Floats = view,
            item: Any = prepared[index],
        ) -> None:
            where, piece = placed
            view[(slice(None), *where)] = evaluate(item, piece.flat(), outputs).reshape(
                len(outputs), *piece.shape
            )

        parallel_map(fill, part.pieces(rows or max(_PIECE // max(len(outputs) // 8, 1), 1024)))
    return out


def over_target(
    evaluate: Evaluate,
    prepared: Any,
    table: Table,
    outputs: int,
    together: Any = -1,
    rows: int | None = None,
) -> Any:
    """Return an array on the outputs and the table's dimensions; lazy if anything given is.

    `prepared` has an object for each slice. `together` chunks the outputs. `rows` is the most
    to evaluate at once, if not few.
    """
    names = list(table.columns)
    numbers = np.arange(outputs)
    if table.chunks is None and not isinstance(prepared, da.Array):
        return _block(names, rows, evaluate, numbers, prepared, *table.columns.values())
    if not isinstance(prepared, da.Array):
        prepared = da.from_delayed(
            once(prepared, "model"), prepared.shape, meta=np.empty((0,) * prepared.ndim, object)
        )
    table = table.chunked(dict(zip(table.dims, prepared.chunks, strict=False)))
    assert table.chunks is not None
    axes = tuple(map(str, range(len(table.dims))))
    wanted = da.from_array(numbers, together, name=False)
    is_only_task = table.is_one_block and wanted.npartitions == 1
    return da.blockwise(
        partial(run_task, is_only_task, partial(_block, names, rows)),
        ("output", *axes),
        once(evaluate, "request"),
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
