"""An array that is the sum of overlapping pieces, each made by a task of its own."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from xfrk.core.arrays import Array, Floats, Ints
from xfrk.lazy.graphs import fresh_name

Placement: TypeAlias = Mapping[int, Ints]
"""A piece's positions along some axes. It spans the others whole."""


def _block(
    starts: Sequence[int], shape: Sequence[int], placements: Sequence[Placement], *pieces: Array
) -> Floats:
    total = np.zeros(shape)
    for placement, (piece,) in zip(placements, pieces, strict=True):
        if piece is not None:
            own = [
                placement.get(axis, np.arange(size)) - starts[axis]
                for axis, size in enumerate(piece.shape)
            ]
            inside = [
                np.flatnonzero((at >= 0) & (at < size)) for at, size in zip(own, shape, strict=True)
            ]
            total[np.ix_(*(at[some] for at, some in zip(own, inside, strict=True)))] += piece[
                np.ix_(*inside)
            ]
    return total


def mosaic(
    pieces: Sequence[tuple[Placement, da.Array]], chunks: tuple[tuple[int, ...], ...]
) -> da.Array:
    """Return the sum of pieces. Each is a lazy array of one object: its values, or None."""
    name, starts = fresh_name("mosaic"), [np.cumsum([0, *sizes]) for sizes in chunks]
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
        make = partial(_block, first, shape, [pieces[n][0] for n in numbers])
        layer[name, *index] = (make, *((pieces[n][1].name, 0) for n in numbers))
    graph = HighLevelGraph.from_collections(name, layer, [piece for _, piece in pieces])  # type: ignore[misc]
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))
