"""An array that is the sum of overlapping pieces, each made by a task of its own."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.lazy.graphs import fresh_name

Placement: TypeAlias = Mapping[int, Ints]
"""A piece's positions along some axes. It spans the others whole."""


class _Fragment(NamedTuple):
    """What a piece adds to one block: its values `where` they are not all zero, within `at`."""

    at: list[Ints]
    where: Bools
    values: Floats


def _cut(
    starts: Sequence[int], shape: Sequence[int], placement: Placement, boxed: Array
) -> _Fragment | None:
    """Return a piece's share of a block. It may wait long for its neighbours, so it is small."""
    (piece,) = boxed
    if piece is None:
        return None
    own = [placement.get(a, np.arange(piece.shape[a])) - starts[a] for a in range(1, piece.ndim)]
    inside = [(at >= 0) & (at < size) for at, size in zip(own, shape[1:], strict=True)]
    values = piece[:, *np.ix_(*inside)]
    where = values.any(axis=0)
    at = [at[some] for at, some in zip(own, inside, strict=True)]
    return _Fragment(at, where, values[:, where])


def _block(shape: Sequence[int], *fragments: _Fragment | None) -> Floats:
    total = np.zeros(shape)
    for at, where, values in filter(None, fragments):
        cells = [own[some] for own, some in zip(at, np.nonzero(where), strict=True)]
        np.moveaxis(total, 0, -1)[tuple(cells)] += values.T
    return total


def mosaic(
    pieces: Sequence[tuple[Placement, da.Array]], chunks: tuple[tuple[int, ...], ...]
) -> da.Array:
    """Return the sum of pieces. Each is a lazy array of one object: its values, or None.

    The first axis is one chunk, which every piece spans.
    """
    name = fresh_name("mosaic")
    starts = [np.cumsum([0, *sizes]) for sizes in chunks]
    touching: dict[tuple[int, ...], list[int]] = {
        index: [] for index in np.ndindex(*map(len, chunks))
    }
    for number, (placement, _) in enumerate(pieces):
        blocks = [
            np.unique(np.searchsorted(edges, placement[axis], "right") - 1)
            if axis in placement
            else np.arange(len(edges) - 1)
            for axis, edges in enumerate(starts)
        ]
        for index in itertools.product(*(part.tolist() for part in blocks)):
            touching[index].append(number)
    layer: dict[Any, Any] = {}
    for index, numbers in touching.items():
        first = [edges[at] for edges, at in zip(starts, index, strict=True)]
        shape = [sizes[at] for sizes, at in zip(chunks, index, strict=True)]
        cuts = {
            (f"cut-{name}", n, *index): (
                partial(_cut, first, shape, pieces[n][0]),
                (pieces[n][1].name, 0),
            )
            for n in numbers
        }
        layer |= cuts | {(name, *index): (partial(_block, shape), *cuts)}
    graph = HighLevelGraph.from_collections(name, layer, [piece for _, piece in pieces])  # type: ignore[misc]
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))
