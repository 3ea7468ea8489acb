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


def _lay_out(slot: Ints, sizes: Ints) -> tuple[Ints, int]:
    room = np.zeros(slot.max() + 1, np.int64)
    np.maximum.at(room, slot, sizes)
    return (np.cumsum(room) - room)[slot], int(room.sum())


def upward_space(tree: Tree, waves: list[Wave], sizes: Ints) -> tuple[Ints, int]:
    """Return where each front keeps `sizes` numbers until its parent's turn, and the whole room.

    A lane of subtrees has a stack at each end of its stretch, for even and for odd depths. A front
    goes on one stack, and then its children come off the other.
    """
    at, room, gaps = np.full(len(sizes), -1), 0, []
    freed = np.where(tree.children >= 0, sizes[tree.children], 0).sum(axis=1)
    for lane in waves[0]:
        fronts = np.concatenate([np.arange(*span) for span in lane])
        own, odd = sizes[fronts], tree.depth[fronts] % 2 == 1
        low, high = (np.cumsum(np.where(on, own, -freed[fronts])) for on in (~odd, odd))
        stretch = int(np.max(low + high + freed[fronts]))
        at[fronts] = room + np.where(odd, stretch - high, low - own)
        gaps.append([room + low[-1], room + stretch - high[-1]])
        room += stretch
    gaps.append([room, np.inf])
    for front in np.flatnonzero(at < 0):  # The fronts above go between the stacks, if they fit.
        gap = next(gap for gap in gaps if gap[0] + sizes[front] <= gap[1])
        at[front] = gap[0]
        gap[0] += sizes[front]
    return at, int(gaps[-1][0])


def downward_space(tree: Tree, waves: list[Wave], sizes: Ints) -> tuple[Ints, int]:
    """Return the same for numbers that a front keeps until all its descendants have had a turn."""
    owner = np.arange(len(sizes))
    for number, lane in enumerate(waves[0]):  # Its fronts of one depth take turns in a slot.
        for first, last in lane:
            owner[first:last] = len(sizes) + number
    key = owner * (tree.depth.max() + 1) + tree.depth
    return _lay_out(np.unique(key, return_inverse=True)[1], sizes)


def lane_space(waves: list[Wave], sizes: Ints) -> tuple[Ints, int]:
    """Return the same for numbers that a front needs only during its own turn."""
    slot = np.empty(len(sizes), np.int64)
    for wave in waves:
        for number, lane in enumerate(wave):
            for first, last in lane:
                slot[first:last] = number
    return _lay_out(slot, sizes)
