"""The blocks in which a cube is mapped: how many slices by how many places.

A block evaluates the basis once for all its slices, which costs as much as some twenty of them. So
runs are long, and the places are cut to suit. Such blocks are also good chunks for Zarr.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from xfrk.core.data.rows import COVARIATE
from xfrk.lazy.graphs import worker_count
from xfrk.lazy.slices import along_longest
from xfrk.lazy.table import Table, even_sides

# A run's posteriors are held together, so they have about so many knots at most.
_LONGEST_RUN, _RUN_KNOTS = 32, 800_000
# The values in a block: if xfrk chooses its places, if the user does, and if its slices differ in
# their places, and so gain less from a run.
_CHOSEN_VALUES, _GIVEN_VALUES, _APART_VALUES = 3_000_000, 16_000_000, 2_000_000
# Files hold rows together, so a block spans whole rows up to this length.
_WIDEST = 4096
_BLOCKS_EACH = 4


class Blocks(NamedTuple):
    """The chunks of the slices, and the target's table in those of its places."""

    runs: tuple[tuple[int, ...], ...]
    table: Table


def longest_run(knots: int) -> int:
    """Return the most slices that are mapped together."""
    return min(max(_RUN_KNOTS // knots, 1), _LONGEST_RUN)


def _is_shared(table: Table, extra: int) -> bool:
    """Say whether the slices of a run are all wanted at the same places."""
    axis = max(range(extra), key=table.shape.__getitem__)
    own = [key for key, column in table.columns.items() if column.shape[axis] > 1]
    return all(key.startswith(COVARIATE) for key in own)


def plan_blocks(table: Table, extra: int, knots: int, outputs: int, is_free: bool) -> Blocks:
    """Cut a target with `extra` dimensions of slices. Its places keep their chunks unless free."""
    shape = table.shape[:extra]
    is_shared = _is_shared(table, extra)
    workers = worker_count()
    # Shorter runs would keep more workers busy, unless the places have blocks enough for that.
    if is_shared and outputs * table.size > _BLOCKS_EACH * workers * _CHOSEN_VALUES:
        workers = 1
    tasks = math.ceil(workers * max(shape) / math.prod(shape))
    length = min(longest_run(knots), math.ceil(max(shape) / tasks))
    if is_shared and is_free:
        sides = even_sides(table.shape[extra:], _CHOSEN_VALUES // (outputs * length) or 1, _WIDEST)
        chunks: Mapping[Hashable, Any] = dict(zip(table.dims[extra:], sides, strict=True))
        return Blocks(along_longest(shape, length), table.chunked(chunks))
    largest = table.shape if table.chunks is None else [max(sizes) for sizes in table.chunks]
    of_slice = max(outputs * math.prod(largest[extra:]), 1)
    room = (_GIVEN_VALUES if is_shared else _APART_VALUES) // of_slice
    return Blocks(along_longest(shape, min(length, room)), table)
