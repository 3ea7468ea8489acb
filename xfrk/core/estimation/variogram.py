"""The empirical variogram, classical or robust, for any number of points."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xfrk._runtime.threads import blocks, parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import thin
from xfrk.core.geometry import Surface
from xfrk.errors import InputError

# Up to this many pairs every one is counted. Beyond, a band of lags counts about as many.
_PAIRS = 20_000_000
_BLOCK_PAIRS = 1_000_000


class Variogram(NamedTuple):
    """The estimate in each bin, the pairs that it counts, and their mean distance."""

    semivariance: Floats
    pairs: Floats
    distance: Floats


def default_edges(surface: Surface, xy: Floats, bins: int) -> Floats:
    """Return even bins out to a third of the diagonal of the box around the data."""
    diagonal = np.linalg.norm([np.ptp(surface.embed(xy), axis=0)], axis=1)
    if not diagonal[0]:
        raise InputError("all observations lie at one place, so they have no variogram.")
    return np.linspace(0, float(surface.arc(diagonal)[0]) / 3, bins + 1)


def _pairs_within(points: Floats, reach: float) -> float:
    """Estimate the number of pairs that are no farther apart than `reach`."""
    some = points[:: max(1, len(points) // 200)]
    return (
        len(points) * cKDTree(points).query_ball_point(some, reach, return_length=True).mean() / 2
    )


def _sectors(surface: Surface, first: Floats, second: Floats, count: int) -> Ints:
    """Return which of some sectors holds each line between two points. The first points east."""
    east, north = (second - first).T[[0, -1]]
    if surface.spherical:  # These are the components at the midpoint, times a common factor.
        middle = first + second
        east = middle[:, 0] * (second - first)[:, 1] - middle[:, 1] * (second - first)[:, 0]
        north = north * np.linalg.norm(middle, axis=1)
    return np.rint(np.arctan2(north, east) / np.pi * count).astype(int) % count


def _sums(
    surface: Surface, points: Floats, values: Floats, edges: Floats, pairs: float, directions: int
) -> Floats:
    """Return the counts, and the sums of distance, squared difference and root difference.

    Each is on (direction, bin).
    """
    tree = cKDTree(points)
    reach = surface.chord(edges[-1]) * (1 + 1e-12)

    def some(block: slice) -> Floats:
        own = tree.indices[block]  # In the tree's order, a block is compact in space.
        near = cKDTree(points[own]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        i = own[near["i"]]
        j = near["j"]
        once = i < j
        distance = surface.arc(near["v"][once])
        gap = np.abs(values[i[once]] - values[j[once]])
        # Bins are closed on the right, and the first holds distance zero if it starts there.
        place = np.maximum(np.searchsorted(edges, distance), edges[0] == 0)
        columns = (None, distance, gap * gap, np.sqrt(gap))
        width = len(edges) + 1
        if directions > 1:
            place += width * _sectors(surface, points[i[once]], points[j[once]], directions)
        sums = np.array([np.bincount(place, column, directions * width) for column in columns])
        return sums.reshape(len(columns), directions, width)[..., 1:-1].astype(float)

    size = int(np.clip(len(points) * _BLOCK_PAIRS / max(2 * pairs, 1), 1, len(points)))
    return np.sum(parallel_map(some, blocks(0, len(points), size)), axis=0)


def empirical_variogram(
    surface: Surface, xy: Floats, values: Floats, edges: Floats, robust: bool, directions: int = 1
) -> Variogram:
    """Return the variogram, with the bins of each direction in turn.

    Where pairs are too many, longer lags use a thinner random sample.
    """
    shuffled = np.lexsort((values, *xy.T))[np.random.default_rng(0).permutation(len(xy))]
    points = surface.embed(xy[shuffled])
    values = values[shuffled]
    sums: Floats = np.zeros((4, directions, len(edges) - 1))
    last = len(edges) - 1
    pilot = points[:20_000]
    while last > 0:
        pairs = _pairs_within(pilot, surface.chord(edges[last])) * (len(points) / len(pilot)) ** 2
        if pairs <= _PAIRS:
            first = 0
            kept = len(points)
        else:
            first = min(int(np.searchsorted(edges, edges[last] / 4)), last - 1)
            kept = int(len(points) * np.sqrt(_PAIRS / 2 / pairs))
            pairs = _PAIRS / 2
        band = edges[first : last + 1]
        sums[..., first:last] = _sums(
            surface, points[:kept], values[:kept], band, pairs, directions
        )
        last = first
    sums = sums.reshape(4, -1)
    count = sums[0]
    distance, squares, roots = sums[1:] / np.where(count > 0, count, np.nan)
    if robust:  # Cressie and Hawkins (1980)
        squares = roots**4 / (0.457 + 0.494 / np.maximum(count, 1))
    return Variogram(squares / 2, count, distance)


def variogram_intercept(surface: Surface, xy: Floats, residuals: Floats) -> float:
    """Return where a line through the robust variogram's first lags meets the axis.

    The lags end where a point has about ten neighbours, or at a third of the domain.
    """
    points = surface.embed(np.unique(xy, axis=0))
    nearest = cKDTree(points).query(points[thin(points, 2000)], k=[min(11, len(points))])[0]
    reach = min(float(np.median(surface.arc(nearest))), default_edges(surface, xy, 1)[1])
    gamma, pairs, distance = empirical_variogram(
        surface, xy, residuals, np.linspace(0, 1.001 * reach, 7), robust=True
    )
    used = pairs > 0
    if used.sum() < 2:
        raise InputError(
            'there are too few close pairs for noise_sd="variogram". Give a number, or "nugget".'
        )
    slope, intercept = np.polyfit(distance[used] / reach, gamma[used], 1, w=np.sqrt(pairs[used]))
    level = float(np.average(gamma[used], weights=pairs[used]))
    return max(float(intercept), 0.0) if slope > 0 else level
