"""Many sets of arrays, stored as one flat array for each name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xfrk.core.arrays import Array

Arrays = dict[str, Array]


def pack(prefix: str, each: Sequence[Mapping[str, Array]], arrays: Arrays) -> list[dict[str, Any]]:
    """Add the sets to `arrays`, under names with a prefix, and return each set's shapes."""
    for name in dict.fromkeys(name for own in each for name in own):
        arrays[prefix + name] = np.concatenate([own[name].ravel() for own in each if name in own])
    return [{name: array.shape for name, array in own.items()} for own in each]


def unpack(
    prefix: str, shapes: Sequence[Mapping[str, Any]], arrays: Mapping[str, Array]
) -> list[Arrays]:
    """Return the sets that `pack` stored."""
    used: dict[str, int] = {}
    each: list[Arrays] = [{} for _ in shapes]
    for own, unpacked in zip(shapes, each, strict=True):
        for name, shape in own.items():
            start = used.get(name, 0)
            used[name] = start + int(np.prod(shape))
            unpacked[name] = arrays[prefix + name][start : used[name]].reshape(shape)
    return each
