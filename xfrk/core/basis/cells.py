"""Means over cells, by quadrature. A cell is its corners in turn, on (cell, corner, axis).

A box of longitudes and latitudes follows its parallels. Any other cell on the sphere has great
circles for sides. A cell is a fan of quadrilaterals from its first corner, whose signed areas make
that right for a concave one too. Each is cut into panels no wider than a knot spacing, with two
Gauss points a side, which is exact for splines whose joins lie on the panels' edges.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.basis.level import Level
from xfrk.core.basis.splines import SplineLevel
from xfrk.core.geometry import EARTH_RADIUS, KM_PER_DEGREE, Surface, lonlat_of, unit_vectors

_MOST_PANELS = 200
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# Corners this close in degrees lie on one meridian or parallel, whatever rounding says.
_ALIGNED = 1e-9
# Past this many degrees a side is far longer than its chord, and a panel's area is inexact.
_WIDE = 15.0


class _Fan(NamedTuple):
    """Quadrilaterals on (piece, corner, axis), and the cell that each belongs to, ascending."""

    quadrilaterals: Floats
    owners: Ints


def _fan(corners: Floats) -> _Fan:
    """Cut cells into quadrilaterals. A cell with fewer corners than others repeats its last."""
    last = corners.shape[1] - 1
    picks = np.minimum([[0, at, at + 1, at + 2] for at in range(1, max(last, 2), 2)], last)
    pieces = corners[:, picks]
    is_needed = np.any(pieces[:, :, 2] != pieces[:, :, 1], axis=2)
    is_needed |= np.any(pieces[:, :, 3] != pieces[:, :, 1], axis=2)
    is_needed[:, 0] = True
    return _Fan(pieces[is_needed], np.nonzero(is_needed)[0])


def _sides(quadrilaterals: Floats) -> Floats:
    return np.roll(quadrilaterals, -1, axis=1) - quadrilaterals


def _are_boxes(quadrilaterals: Floats) -> Bools:
    return np.all(abs(_sides(quadrilaterals)).min(axis=2) <= _ALIGNED, axis=1)


def _bilinear(corners: Floats, u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Return points inside quadrilaterals, in three dimensions, and the vector area there."""
    a, b, c, d = (np.pad(corners[:, k], [(0, 0), (0, 3 - corners.shape[2])]) for k in range(4))
    along_u, along_v, twist = (side[:, None] for side in (b - a, d - a, a - b + c - d))
    u, v = u[:, None], v[:, None]
    points = a[:, None] + u * along_u + v * along_v + u * v * twist
    return points, np.cross(along_u + v * twist, along_v + u * twist)


def _nodes(surface: Surface, corners: Floats, panels: Ints) -> tuple[Floats, Floats]:
    """Return the nodes of quadrilaterals with the same panels, and their signed areas."""
    along = ((np.arange(count)[:, None] + _GAUSS).ravel() / count for count in panels)
    u, v = (part.ravel() for part in np.meshgrid(*along))
    points, normals = _bilinear(corners, u, v)
    xy = points[..., :2]
    area = normals[..., 2]
    if surface.spherical:
        area *= KM_PER_DEGREE**2 * np.cos(np.radians(xy[..., 1]))
        if (skew := ~_are_boxes(corners)).any():
            vectors = unit_vectors(corners[skew].reshape(-1, 2)).reshape(-1, 4, 3)
            points, normals = _bilinear(vectors, u, v)
            solid_angle = np.sum(points * normals, axis=2) / np.linalg.norm(points, axis=2) ** 3
            area[skew] = EARTH_RADIUS**2 * solid_angle
            xy[skew] = lonlat_of(points.reshape(-1, 3)).reshape(-1, len(u), 2)
    return xy, area / len(u)


def _all_nodes(surface: Surface, fan: _Fan, panels: Ints) -> tuple[Floats, Floats, Ints]:
    """Return the nodes of a fan, cell by cell; their signed areas; and the cell of each."""
    counts = 4 * panels.prod(axis=1)
    starts = np.cumsum(counts) - counts
    xy = np.empty((counts.sum(), 2))
    area = np.empty(counts.sum())
    for shape in np.unique(panels, axis=0):
        alike = np.flatnonzero((panels == shape).all(axis=1))
        at = starts[alike, None] + np.arange(4 * shape.prod())
        xy[at], area[at] = _nodes(surface, fan.quadrilaterals[alike], shape)
    return xy, area, np.repeat(fan.owners, counts)


def _side_lengths(surface: Surface, quadrilaterals: Floats) -> Floats:
    """Return the lengths of the four sides; a box is measured where it is widest."""
    points = surface.embed(quadrilaterals.reshape(-1, 2)).reshape(len(quadrilaterals), 4, -1)
    chords = np.linalg.norm(_sides(points), axis=2)
    if not surface.spherical:
        return chords
    degrees = np.abs(_sides(quadrilaterals))
    lat = quadrilaterals[..., 1]
    widest = np.cos(np.radians(np.clip(0, lat.min(axis=1), lat.max(axis=1))))
    along = KM_PER_DEGREE * (degrees[..., 0] * widest[:, None] + degrees[..., 1])
    return np.where(
        _are_boxes(quadrilaterals)[:, None] & (degrees.max(axis=2) > _WIDE), along, chords
    )


def _panels(sides: Floats) -> Ints:
    """Return the panels along the two directions, given the sides' lengths in panels."""
    longer = np.nan_to_num(np.maximum(sides[:, :2], sides[:, 2:]))
    return np.clip(np.ceil(longer - 0.02), 1, _MOST_PANELS).astype(int)


def areas(surface: Surface, corners: Floats) -> Floats:
    """Return the cells' areas."""
    if not len(corners):
        return np.empty(0)
    fan = _fan(corners)
    widest = KM_PER_DEGREE * _WIDE if surface.spherical else np.inf
    panels = _panels(_side_lengths(surface, fan.quadrilaterals) / widest)
    _, area, owners = _all_nodes(surface, fan, panels)
    return abs(np.bincount(owners, area, len(corners)).astype(float))


def thinness(surface: Surface, level: Level, corners: Floats) -> Floats:
    """Return 0 for cells that are wider than a level's spacing, rising to 1 for mere lines."""
    if isinstance(level, SplineLevel) and (level.chart.kind == "graticule" or np.ptp(level.step)):
        return np.zeros(len(corners))  # Only a grid's own lattice is like this.
    points = surface.embed(corners.reshape(-1, 2)).reshape(
        *corners.shape[:2], 2 + surface.spherical
    )
    longest = np.linalg.norm(_sides(points), axis=2).max(axis=1)
    if corners.shape[1] > 4:  # The sides of a polygon may be far shorter than it is long.
        longest = np.maximum(longest, np.ptp(points, axis=1).max(axis=1))
    return np.maximum(1 - areas(surface, corners) / (1.2 * level.spacing * longest + 1e-300), 0)


def _panels_under(surface: Surface, level: Level, quadrilaterals: Floats) -> Ints:
    """Return the panels that quadrilaterals need under a finest level."""
    if not len(quadrilaterals):
        return np.empty((0, 2), int)
    if isinstance(level, SplineLevel) and level.chart.kind != "stereographic":
        steps = _sides(quadrilaterals) / level.step * (3 - level.degree)  # Linear ones bend midway.
        return _panels(np.linalg.norm(steps, axis=2))
    return _panels(_side_lengths(surface, quadrilaterals) / level.spacing)


def node_counts(surface: Surface, level: Level, corners: Floats) -> Floats:
    """Return how many nodes `quadrature` gives each cell."""
    fan = _fan(corners)
    panels = _panels_under(surface, level, fan.quadrilaterals)
    return np.bincount(fan.owners, 4.0 * panels.prod(axis=1), len(corners)).astype(float)


def quadrature(surface: Surface, level: Level, corners: Floats) -> tuple[Floats, sparse.csr_array]:
    """Return nodes in the cells, cell by cell, and the matrix that takes their values to means."""
    fan = _fan(corners)
    xy, area, owners = _all_nodes(surface, fan, _panels_under(surface, level, fan.quadrilaterals))
    is_point = np.bincount(owners, area, len(corners)) == 0
    area[is_point[owners]] = 1
    weights = area / np.bincount(owners, area, len(corners))[owners]
    starts = np.searchsorted(owners, np.arange(len(corners) + 1))
    return xy, sparse.csr_array(
        (weights, np.arange(len(xy)), starts), shape=(len(corners), len(xy))
    )
