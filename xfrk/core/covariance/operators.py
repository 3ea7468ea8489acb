"""The difference operators from which a level's SAR matrix B is put together.

B = κ²A + Hxx·Lxx + Hyy·Lyy + Hxy·Lxy, in units of the knot spacing, where A holds the cells'
relative areas. Edges that leave a level are absent, which makes its boundary free.

A free boundary reflects the field, and so doubles its variance there. An open level has a Robin
boundary instead: B gains κ√Hxx·Rx + κ√Hyy·Ry, where R is diagonal and counts the absent edges.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from xfrk._runtime.threads import blocks
from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.level import Level
from xfrk.core.basis.splines import SplineLevel

_CANDIDATES = 8
# The outflow at an open rim, over κ, that keeps the variance most even (Roininen et al., 2014).
_OUTFLOW = 1 / 1.42


class Stencil(NamedTuple):
    """Each knot's neighbours, itself among them, ascending, with -1 for none.

    `weights` holds A, Lxx, Lyy and Lxy on them, and for an open level Rx and Ry.
    """

    neighbours: Ints
    weights: Floats
    areas: Floats


def _lattice(level: SplineLevel) -> Stencil:
    """Return the nine-point finite-volume stencil, with a graticule's metric if it has one."""
    column, row = level.indices().T
    padded = np.pad(level.number, 1, constant_values=-1)
    shifts = [(j, i) for j in range(3) for i in range(3)]
    neighbours = np.column_stack([padded[row + j, column + i] for j, i in shifts])
    present = neighbours >= 0
    along_x, along_y = level.ground_steps(row)
    weights = np.zeros((6 if level.is_open else 4, level.size, 9))
    weights[0, :, 4] = areas = along_x * along_y / level.spacing**2
    for side in (3, 5):
        weights[1, :, side] = -(along_y / along_x) * present[:, side]
    for side, half in ((1, -0.5), (7, 0.5)):
        weights[2, :, side] = -(level.ground_steps(row + half)[0] / along_y) * present[:, side]
    for corner, beside, above, sign in ((0, 3, 1, 1), (2, 5, 1, -1), (6, 3, 7, -1), (8, 5, 7, 1)):
        whole = present[:, corner] & present[:, beside] & present[:, above]
        weights[3, :, corner] = -0.5 * sign * whole
    weights[1:, :, 4] = -weights[1:].sum(axis=2)
    if level.is_open:
        outflow = _OUTFLOW / level.spacing
        weights[4, :, 4] = outflow * along_y * np.sum(~present[:, [3, 5]], axis=1)
        weights[5, :, 4] = outflow * along_x * np.sum(~present[:, [1, 7]], axis=1)
    return Stencil(neighbours, weights, areas)


def _adjacency(nodes: Floats) -> csr_array:
    """Join each knot to those near it that no third knot stands between.

    This gives four neighbours on a square grid and six on a triangular or icosahedral one.
    """
    count = min(_CANDIDATES, len(nodes) - 1)
    if count == 0:
        return csr_array((1, 1))
    distance, near = cKDTree(nodes).query(nodes, k=list(range(2, count + 2)))
    joined = np.empty(near.shape, bool)
    for block in blocks(0, len(nodes), 20_000):
        spokes = nodes[near[block]] - nodes[block, None]
        squares = distance[block] ** 2
        dots = spokes @ spokes.transpose(0, 2, 1)
        # Knot k is in the way of j if the angle ikj is about a right one or more.
        detour = 2 * squares[:, None, :] + squares[:, :, None] - 2 * dots
        blocked = (detour < 1.1 * squares[:, :, None]) & ~np.eye(count, dtype=bool)
        joined[block] = ~blocked.any(axis=2)
    typical = np.maximum(distance[:, :1], distance[near, 0])
    joined &= distance < 1.6 * typical
    ends = (np.nonzero(joined)[0], near[joined])
    graph = csr_array((np.ones(len(ends[0])), ends), shape=(len(nodes), len(nodes)))
    return graph.maximum(graph.T)


def _graph(level: Level) -> Stencil:
    """Return the graph Laplacian of scattered knots, as an isotropic stencil."""
    graph = _adjacency(level.nodes())
    degrees = np.diff(graph.indptr)
    own = np.arange(level.size)
    graph = graph + csr_array((np.ones(level.size), (own, own)))
    graph.sort_indices()
    present = np.arange(degrees.max() + 1) <= degrees[:, None]
    neighbours = np.full(present.shape, -1)
    neighbours[present] = graph.indices
    weights = np.zeros((4, *present.shape))
    weights[0] = centre = neighbours == own[:, None]
    weights[1] = weights[2] = np.where(centre, degrees[:, None], -1.0 * present) * (
        2 / max(np.quantile(degrees, 0.75), 4)
    )
    return Stencil(neighbours, weights, np.ones(level.size))


def stencil(level: Level) -> Stencil:
    """Return a level's operators."""
    return _lattice(level) if isinstance(level, SplineLevel) else _graph(level)


def latticekrig_stencil(level: Level, a_wght: float) -> Stencil:
    """Return LatticeKrig's B as the first operator: `a_wght`, and -1 for each neighbour."""
    neighbours, weights, _ = stencil(level)
    fixed = np.zeros(weights[:4].shape)
    fixed[0] = np.where(weights[0] > 0, a_wght, -1.0 * (weights[1] + weights[2] < 0))
    return Stencil(neighbours, fixed, np.ones(level.size))
