"""Geometric nested dissection."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xfrk._runtime.compiled import in_place, step
from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.linalg.pattern import Pattern

# A leaf is factored as if dense, so a sparser matrix wants smaller ones.
_LEAF_PER_ENTRY, _SMALLEST_LEAF = 0.7, 11
_LOW, _HIGH, _SEPARATOR, _OUTSIDE = 0, 1, 2, 3
# Parts of the top levels are dissected side by side.
_SHARED_DEPTH = 3
# How far a cut may be from the middle, in standard deviations, and the cuts to try each way.
_LEEWAY, _MOST_CUTS = 0.5, 500


class Tree(NamedTuple):
    """Fronts in postorder. Front f eliminates `order[start[f]:start[f + 1]]`; -1 is no child."""

    order: Ints
    start: Ints
    children: Ints
    parent: Ints
    depth: Ints


class _Space(NamedTuple):
    """A task's work space: each node's side, a copy of some nodes, and counts at each cut."""

    side: Ints
    before: Ints
    ends: Ints


@in_place
def _spans(indptr: Ints, indices: Ints, points: Floats, radii: Floats, spans: Floats) -> None:
    """Write, on (axis, node, end), the cuts that would put each node in the separator."""
    for axis in range(points.shape[1]):
        for node in range(len(points)):  # A row's other ends come before it.
            low = high = here = points[node, axis]
            for slot in range(indptr[node], indptr[node + 1] - 1):
                other = indices[np.uint64(slot)]
                share = radii[node] / (radii[node] + radii[other])
                meeting = here + share * (points[other, axis] - here)
                low, high = min(low, meeting), max(high, meeting)
                spans[axis, other, 0] = min(spans[axis, other, 0], meeting)
                spans[axis, other, 1] = max(spans[axis, other, 1], meeting)
            spans[axis, node, 0], spans[axis, node, 1] = low, high


@step
def _thinnest(nodes: Ints, spans: Floats, middle: float, spread: float, ends: Ints) -> float:
    """Return the cut that meets fewest nodes for its balance, such as one between coarse knots."""
    width = 0.0
    for node in nodes:
        width += spans[node, 1] - spans[node, 0]
    stride = max(width / len(nodes) / 5, _LEEWAY * spread / _MOST_CUTS)
    if not stride > 0:
        return middle
    each_way = int(_LEEWAY * spread / stride)
    for at in range(2 * each_way + 2):
        ends[at, 0] = ends[at, 1] = 0
    for node in nodes:
        for end in range(2):
            at = np.ceil((spans[node, end] - middle) / stride) + each_way
            ends[int(min(max(at, 0), 2 * each_way + 1)), end] += 1
    best, least, below, above = middle, np.inf, 0, len(nodes)
    for at in range(2 * each_way + 1):
        above, below = above - ends[at, 0], below + ends[at, 1]
        cost = (len(nodes) - below - above + 1) * (below + above) ** 2 / (below * above + 1e-300)
        if cost < least and min(below, above) > 0:
            best, least = middle + (at - each_way) * stride, cost
    return best


@step
def _cut_plane(nodes: Ints, points: Floats, spans: Floats, ends: Ints) -> tuple[int, float]:
    """Return the axis along which the nodes spread most, and where to cut it."""
    best_axis, best_spread, best_middle = 0, -1.0, 0.0
    for axis in range(points.shape[1]):
        origin, total, squares = points[nodes[0], axis], 0.0, 0.0
        for node in nodes:
            offset = points[node, axis] - origin
            total += offset
            squares += offset * offset
        spread = squares - total * total / len(nodes)
        if spread > best_spread * (1 + 1e-9):
            # Nudged, so that rounding cannot split a row of knots that lies on the cut.
            middle = origin + total / len(nodes) + 1e-7 * np.sqrt(abs(spread) / len(nodes))
            best_axis, best_spread, best_middle = axis, spread, middle
    spread = np.sqrt(abs(best_spread) / len(nodes))
    return best_axis, _thinnest(nodes, spans[best_axis], best_middle, spread, ends)


@step
def _bisect(
    nodes: Ints,
    indptr: Ints,
    indices: Ints,
    points: Floats,
    radii: Floats,
    spans: Floats,
    space: _Space,
) -> tuple[int, int]:
    """Reorder `nodes` as low part, high part, separator; return the sizes of the parts."""
    side, before, ends = space
    axis, middle = _cut_plane(nodes, points, spans, ends)
    for node in nodes:
        side[node] = _HIGH if points[node, axis] > middle else _LOW
    for node in nodes:
        opposite = 1 - side[node]
        for slot in range(indptr[node], indptr[node + 1]):
            other = indices[np.uint64(slot)]
            if side[other] == opposite:
                mine = abs(points[node, axis] - middle) * radii[other]
                if mine <= abs(points[other, axis] - middle) * radii[node]:
                    side[node] = _SEPARATOR
                    break
                side[other] = _SEPARATOR
    for at in range(len(nodes)):
        before[at] = nodes[at]
    at = low = high = 0
    for part in range(3):
        for old in range(len(nodes)):
            if side[before[old]] == part:
                nodes[at] = before[old]
                at += 1
                low += part == _LOW
                high += part == _HIGH
    for node in nodes:
        side[node] = _OUTSIDE
    return low, high


@in_place
def _dissect(
    order: Ints,
    first: int,
    last: int,
    most_depth: int,
    leaf: int,
    indptr: Ints,
    indices: Ints,
    points: Floats,
    radii: Floats,
    spans: Floats,
    space: _Space,
    fronts: Ints,
) -> int:
    """Dissect a range of `order`, and return the number of fronts.

    Each gets a row of `fronts`: its first node, its pivots' start, its end and its depth.
    """
    fronts[0, 0], fronts[0, 2], fronts[0, 3] = first, last, 0
    at, count = 0, 1
    while at < count:
        begin, end, depth = fronts[at, 0], fronts[at, 2], fronts[at, 3]
        fronts[at, 1] = begin
        if end - begin > leaf and depth < most_depth:
            low, high = _bisect(order[begin:end], indptr, indices, points, radii, spans, space)
            if low > 0 and high > 0:
                fronts[at, 1] = begin + low + high
                fronts[count, 0], fronts[count, 2] = begin, begin + low
                fronts[count + 1, 0], fronts[count + 1, 2] = begin + low, begin + low + high
                fronts[count, 3] = fronts[count + 1, 3] = depth + 1
                count += 2
        at += 1
    return count


def nested_dissection(pattern: Pattern, points: Floats, radii: Floats) -> Tree:
    """Order the unknowns by cutting their positions in half, again and again.

    Of each edge that crosses a cut, the separator takes the end that is nearer to the cut
    relative to its radius, which keeps it thin on every level of a basis at once.
    """
    order = np.arange(pattern.size, dtype=np.uint32)
    leaf = max(int(_LEAF_PER_ENTRY * pattern.stored / pattern.size), _SMALLEST_LEAF)
    edges = (pattern.indptr, pattern.indices, np.ascontiguousarray(points), radii)
    spans = np.empty((points.shape[1], pattern.size, 2))
    _spans(*edges, spans)

    def below(front: Ints, most_depth: int) -> Ints:
        first, _, last, depth = front
        space = _Space(
            np.full(pattern.size, _OUTSIDE, np.int8),
            np.empty(last - first, np.uint32),
            np.empty((2 * _MOST_CUTS + 4, 2), np.int64),
        )
        fronts = np.empty((2 * (last - first) + 1, 4), np.int64)
        count = _dissect(order, first, last, most_depth, leaf, *edges, spans, space, fronts)
        fronts[:count, 3] += depth
        return fronts[:count].copy()

    fronts = np.array([[0, 0, pattern.size, 0]])
    for depth in range(_SHARED_DEPTH):
        most_depth = 1 if depth < _SHARED_DEPTH - 1 else pattern.size
        is_open = fronts[:, 3] == depth
        parts = parallel_map(partial(below, most_depth=most_depth), fronts[is_open])
        fronts = np.concatenate([fronts[~is_open], *parts])
    fronts = fronts[np.lexsort((-fronts[:, 3], fronts[:, 2]))]
    return _link(order, fronts)


def _link(order: Ints, fronts: Ints) -> Tree:
    """Recover parents and children from fronts in postorder."""
    count, depth = len(fronts), fronts[:, 3]
    parent, children = np.full(count, -1), np.full((count, 2), -1)
    for level in range(1, depth.max() + 1):
        pairs = np.flatnonzero(depth == level).reshape(-1, 2)
        above = pairs[:, 1] + 1
        children[above] = pairs
        parent[pairs] = above[:, None]
    return Tree(order, np.append(fronts[:, 1], len(order)), children, parent, depth)
