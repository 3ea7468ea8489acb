"""Means over cells, by quadrature. A cell is its four corners in turn, on (cell, corner, axis).

A box of longitudes and latitudes follows its parallels. Any other cell on the sphere has great
circles for sides. Each is cut into panels no wider than a knot spacing, with two Gauss points a
side, which is exact for splines whose joins lie on the panels' edges.
"""

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.level import Level
from xfrk.core.basis.splines import SplineLevel
from xfrk.core.geometry import KM_PER_DEGREE, Surface, lonlat_of

_MOST_PANELS = 200
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def _bilinear(corners: Floats, u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Return points inside quadrilaterals of two or three dimensions, and the Jacobian there."""
    a, b, c, d = (np.pad(corners[:, k], [(0, 0), (0, 3 - corners.shape[2])]) for k in range(4))
    along_u, along_v, twist = (side[:, None] for side in (b - a, d - a, a - b + c - d))
    u, v = u[:, None], v[:, None]
    points = a[:, None] + u * along_u + v * along_v + u * v * twist
    jacobian = np.linalg.norm(np.cross(along_u + v * twist, along_v + u * twist), axis=2)
    return points[..., : corners.shape[2]], jacobian


def _nodes(surface: Surface, corners: Floats, panels: Ints) -> tuple[Floats, Floats]:
    """Return the nodes of cells that have the same panels, and their areas, a row a cell."""
    along = ((np.arange(count)[:, None] + _GAUSS).ravel() / count for count in panels)
    u, v = (part.ravel() for part in np.meshgrid(*along))
    xy, area = _bilinear(corners, u, v)
    if surface.spherical:
        area *= KM_PER_DEGREE**2 * np.cos(np.radians(xy[..., 1]))
        skew = np.any(corners[:, 0, 1:] != corners[:, 1, 1:], axis=1)
        skew |= corners[:, 0, 0] != corners[:, 3, 0]
        if skew.any():
            embedded = surface.embed(corners[skew].reshape(-1, 2)).reshape(-1, 4, 3)
            points, area[skew] = _bilinear(embedded, u, v)
            xy[skew] = lonlat_of(points.reshape(-1, 3)).reshape(-1, len(u), 2)
    return xy, area / len(u)


def areas(surface: Surface, corners: Floats) -> Floats:
    """Return the cells' areas."""
    return _nodes(surface, corners, np.ones(2, int))[1].sum(axis=1)


def thinness(surface: Surface, level: Level, corners: Floats) -> Floats:
    """Return 0 for cells that are wider than a level's spacing, rising to 1 for mere lines."""
    if isinstance(level, SplineLevel) and (level.chart.kind == "graticule" or np.ptp(level.step)):
        return np.zeros(len(corners))  # Only a grid's own lattice is like this.
    points = surface.embed(corners.reshape(-1, 2)).reshape(len(corners), 4, -1)
    longest = np.linalg.norm(points - np.roll(points, -1, axis=1), axis=2).max(axis=1)
    return np.maximum(1 - areas(surface, corners) / (1.2 * level.spacing * longest + 1e-300), 0)


def panel_counts(surface: Surface, level: Level, corners: Floats) -> Ints:
    """Return the panels that each cell needs along its two sides, under a finest level."""
    flat = corners.reshape(-1, 2)
    if isinstance(level, SplineLevel) and level.chart.kind != "stereographic":
        points = flat / level.step * (3 - level.degree)  # Linear splines bend in mid-cell.
    else:
        points = np.asarray(surface.embed(flat) / level.spacing, float)
    points = points.reshape(len(corners), 4, points.shape[1])
    sides = np.linalg.norm(points - np.roll(points, -1, axis=1), axis=2)
    return np.clip(np.ceil(np.maximum(sides[:, :2], sides[:, 2:]) - 0.02), 1, _MOST_PANELS).astype(
        int
    )


def quadrature(surface: Surface, level: Level, corners: Floats) -> tuple[Floats, sparse.csr_array]:
    """Return nodes in the cells, cell by cell, and the matrix that takes their values to means."""
    panels = panel_counts(surface, level, corners)
    starts = np.concatenate([[0], np.cumsum(4 * panels.prod(axis=1))])
    xy, weights = np.empty((starts[-1], 2)), np.empty(starts[-1])
    for shape in np.unique(panels, axis=0):
        alike = np.flatnonzero((panels == shape).all(axis=1))
        at = starts[alike, None] + np.arange(4 * shape.prod())
        xy[at], area = _nodes(surface, corners[alike], shape)
        area += 1e-300  # A cell without extent is a point.
        weights[at] = area / area.sum(axis=1, keepdims=True)
    shape = (len(corners), len(xy))
    return xy, sparse.csr_array((weights, np.arange(len(xy)), starts), shape=shape)
