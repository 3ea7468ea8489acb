"""Symbolic analysis: the shape of every front, and where its numbers are kept."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xfrk._runtime.compiled import in_place
from xfrk._runtime.limits import check_memory
from xfrk.core.arrays import Floats, Ints
from xfrk.core.linalg.ordering import nested_dissection
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.linalg.schedule import Wave, downward_space, lane_space, schedule, upward_space

# What else a fit holds, in numbers for each stored entry: P, its inverse, the statistics, K's own
# factor and the indices of them all. Then the bytes of the observations and the blocks of rows in
# hand. Both measured.
_PATTERN_COPIES, _BLOCK_BYTES = 5, 96 * 2**20


class Fronts(NamedTuple):
    """What the numeric kernels need. A front is its pivots followed by its border."""

    start: Ints  # pivots of f: start[f] to start[f + 1]
    children: Ints
    parent: Ints
    border_at: Ints  # border of f: border[border_at[f]:border_at[f + 1]], ascending
    border: Ints
    relative: Ints  # where each border row stands in the parent's front
    entry_at: Ints  # entries of the matrix that f assembles
    entry_slot: Ints  # their slots in the pattern
    entry_place: Ints  # and their places in f's panel
    panel_at: Ints  # where f's columns of the factor begin
    update_at: Ints  # where in the work space f's update matrix waits for its parent
    inverse_at: Ints  # where its columns of the inverse wait for its descendants
    gathered_at: Ints  # and where the inverse on its border is put together


@dataclass(frozen=True, eq=False)
class Analysis:
    """Everything about a factor that depends on the pattern alone."""

    pattern: Pattern
    order: Ints
    fronts: Fronts
    waves: list[Wave]
    panel_size: int
    update_size: int
    inverse_size: int
    factor_flops: float
    peak_bytes: float  # of a fit with this factor


class _Entries(NamedTuple):
    """The entries, grouped by the end that is eliminated later: each one's other end and slot."""

    at: Ints
    earlier: Ints
    slots: Ints


@in_place
def _by_later_end(indptr: Ints, indices: Ints, rank: Ints, entries: _Entries) -> None:
    size = len(rank)
    at, earlier, slots = entries
    for row in range(size):
        for slot in range(indptr[row], indptr[row + 1]):
            other = rank[indices[slot]]
            at[(other if other > rank[row] else rank[row]) + 2] += 1
    for row in range(size):
        at[row + 2] += at[row + 1]
    for row in range(size):
        for slot in range(indptr[row], indptr[row + 1]):
            later = rank[row]
            other = rank[indices[slot]]
            if other > later:
                later, other = other, later
            place = at[later + 1]
            at[later + 1] += 1
            earlier[place] = other
            slots[place] = slot


@in_place
def _trace_rows(
    grouped: _Entries, owner: Ints, fronts: Fronts, borders: Ints, entries: Ints, latest: Ints
) -> None:
    """Carry each row up the tree from the fronts that hold its entries.

    Count each front's border rows and entries. If `fronts` has room for them
    they are written too; taking rows in order leaves every border sorted.
    """
    start, parent, border_at = fronts.start, fronts.parent, fronts.border_at
    write = len(fronts.entry_slot) > 0
    at, earlier, slots = grouped
    for row in range(len(owner)):
        home = owner[row]
        for entry in range(at[row], at[row + 1]):
            column = earlier[entry]
            front = above = owner[column]
            while above != home and latest[above] != row:
                latest[above] = row
                borders[above] += 1
                if write:
                    fronts.border[border_at[above] + borders[above] - 1] = row
                above = parent[above]
            if write:
                pivots = start[front + 1] - start[front]
                height = pivots + border_at[front + 1] - border_at[front]
                local = row - start[front] if front == home else pivots + borders[front] - 1
                place = fronts.entry_at[front] + entries[front]
                fronts.entry_slot[place] = slots[entry]
                fronts.entry_place[place] = (column - start[front]) * height + local
            entries[front] += 1


def _traced(grouped: _Entries, owner: Ints, fronts: Fronts) -> tuple[Ints, Ints]:
    borders, entries = np.zeros((2, len(fronts.parent)), np.int64)
    _trace_rows(grouped, owner, fronts, borders, entries, np.full(len(borders), -1, np.int64))
    return borders, entries


@in_place
def _relate(fronts: Fronts) -> None:
    """Find each border row in the parent's front."""
    start, border_at, border = fronts.start, fronts.border_at, fronts.border
    for front in range(len(fronts.parent) - 1):
        above = fronts.parent[front]
        pivots, at = start[above + 1] - start[above], border_at[above]
        for place in range(border_at[front], border_at[front + 1]):
            if border[place] < start[above + 1]:
                fronts.relative[place] = border[place] - start[above]
            else:
                while border[at] < border[place]:
                    at += 1
                fronts.relative[place] = pivots + at - border_at[above]


def _offsets(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)])


def analyse(pattern: Pattern, points: Floats, radii: Floats) -> Analysis:
    """Order a pattern by its unknowns' positions and lay out its factor."""
    tree = nested_dissection(pattern, points, radii)
    rank = np.empty(pattern.size, np.uint32)
    rank[tree.order] = np.arange(pattern.size, dtype=np.uint32)
    pivots = np.diff(tree.start)
    grouped = _Entries(
        np.zeros(pattern.size + 2, np.int64), *np.empty((2, pattern.stored), np.uint32)
    )
    _by_later_end(pattern.indptr, pattern.indices, rank, grouped)
    owner = np.repeat(np.arange(len(pivots)), pivots)
    unknown, none = np.zeros(len(pivots) + 1, np.int64), np.empty(0, np.uint32)
    fronts = Fronts(
        tree.start,
        tree.children,
        tree.parent,
        unknown,
        none,
        none,
        unknown,
        none,
        none,
        unknown,
        unknown,
        unknown,
        unknown,
    )
    borders, entries = _traced(grouped, owner, fronts)

    k, b = pivots.astype(float), borders.astype(float)
    flops, heights = k**3 / 3 + k * k * b + k * b * b, pivots + borders
    waves = schedule(tree, flops)
    update_at, update_size = upward_space(tree, waves, borders**2)
    inverse_at, inverse_size = downward_space(tree, waves, heights * pivots)
    gathered_at, gathered_size = lane_space(waves, borders**2)
    gathered_at, inverse_size = gathered_at + inverse_size, inverse_size + gathered_size
    work_size, panel_at = max(update_size, inverse_size), _offsets(heights * pivots)
    peak = 8.0 * (panel_at[-1] + work_size + _PATTERN_COPIES * pattern.stored) + _BLOCK_BYTES
    check_memory(
        peak,
        f"the factor for {pattern.size:,} knots",
        "Lower knots or bandwidth.",
    )

    fronts = fronts._replace(
        border_at=_offsets(borders),
        border=np.empty(borders.sum(), np.uint32),
        relative=np.empty(borders.sum(), np.uint32),
        entry_at=_offsets(entries),
        entry_slot=np.empty(pattern.stored, np.uint32),
        entry_place=np.empty(pattern.stored, np.uint32),
        panel_at=panel_at,
        update_at=update_at,
        inverse_at=inverse_at,
        gathered_at=gathered_at,
    )
    _traced(grouped, owner, fronts)
    _relate(fronts)
    sizes = int(panel_at[-1]), update_size, inverse_size
    return Analysis(pattern, tree.order, fronts, waves, *sizes, float(flops.sum()), float(peak))
