"""Which thread takes which fronts, and how fronts take turns in the work space."""

from typing import TypeAlias

import numpy as np

from xfrk._runtime.threads import core_count
from xfrk.core.arrays import Floats, Ints
from xfrk.core.linalg.ordering import Tree

Span: TypeAlias = tuple[int, int]
"""A range of fronts: a whole subtree, or one front above the subtrees."""

Wave: TypeAlias = list[list[Span]]
"""Lanes that run side by side. A thread works through one lane's spans in turn."""

# Below this many operations a factor is done sooner than threads can be woken.
_PARALLEL_FLOPS = 3e7


def _deal(spans: list[Span], flops: Floats, cores: int) -> Wave:
    """Give each span, dearest first, to the lane that has the least work."""
    lanes: Wave = [[] for _ in spans[:cores]]
    loads = np.zeros(len(lanes))
    for span in sorted(spans, key=lambda span: -flops[slice(*span)].sum()):
        lightest = int(np.argmin(loads))
        lanes[lightest].append(span)
        loads[lightest] += flops[slice(*span)].sum()
    return lanes


def schedule(tree: Tree, flops: Floats) -> list[Wave]:
    """Return a wave of whole subtrees, then the fronts above them, a depth at a time."""
    cores = core_count() if flops.sum() > _PARALLEL_FLOPS else 1
    split = int(np.ceil(np.log2(cores))) + 1 if cores > 1 else 0
    leaf = tree.children[:, 0] < 0
    waves: list[list[Span]] = [[]]
    for root in np.flatnonzero((tree.depth == split) | (leaf & (tree.depth < split))):
        first = root
        while not leaf[first]:
            first = tree.children[first, 0]
        waves[0].append((int(first), int(root) + 1))
    for depth in reversed(range(split)):
        waves.append([(int(f), int(f) + 1) for f in np.flatnonzero(~leaf & (tree.depth == depth))])
    return [_deal(spans, flops, cores) for spans in waves if spans]


def work_space(tree: Tree, waves: list[Wave], sizes: Ints, upwards: bool) -> tuple[Ints, int]:
    """Return where each front keeps `sizes` numbers, and the room that they all need.

    Within a lane, fronts of one depth take turns in a slot. On the way `upwards`, siblings wait
    together for their parent and need a slot each, and the last front of a span outlasts its wave.
    """
    count = len(sizes)
    owner = np.arange(count)
    for number, lane in enumerate(waves[0]):
        for first, last in lane:
            owner[first : last - upwards] = count + number
    second = upwards & (tree.parent == np.arange(count) + 1)
    key = (owner * (tree.depth.max() + 1) + tree.depth) * 2 + second
    _, slot = np.unique(key, return_inverse=True)
    room = np.zeros(slot.max() + 1, np.int64)
    np.maximum.at(room, slot, sizes)
    return (np.cumsum(room) - room)[slot], int(room.sum())
