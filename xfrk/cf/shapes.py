"""Polygons on the Earth: across the date line, round a pole, and into another system."""

from typing import Any

import numpy as np

from xfrk.cf.crs import Conversion
from xfrk.core.arrays import Floats
from xfrk.errors import require_extra

# Edges are cut into pieces of this share of a polygon's size, to bend with a projection.
_PIECE = 1 / 200
# In degrees. An edge that is shorter across the date line is a step of an outline that crosses it.
_STEP = 5.0
# In degrees. Nobody draws a longer edge across the date line without a vertex on the way.
_LONGEST_CROSSING = 90.0
_POLAR_LATITUDE = 60.0


def require_shapely() -> Any:
    """Return shapely."""
    return require_extra("shapely", "vector", "A polygon")


def _crossings(ring: Any) -> Floats:
    """Return the turns by which each edge of a ring is longer than the short way round."""
    steps = np.diff(require_shapely().get_coordinates(ring)[:, 0])
    is_band = abs(abs(steps) - 360) < 1e-6  # An edge along a whole parallel.
    return np.where(is_band, 0, np.round(steps / 360))


def _short_ways(ring: Any) -> Floats:
    """Return the degrees that a ring's edges of over 180° would span the other way round."""
    steps = np.diff(require_shapely().get_coordinates(ring)[:, 0])
    return 360 - abs(steps[_crossings(ring) != 0])


def is_wide(ring: Any) -> bool:
    """Say whether a ring's edges of over 180° of longitude are meant as they are written.

    RFC 7946 says that they are, and that the ring then runs anticlockwise. But many polygons that
    cross the date line are written with such edges too.
    """
    short_ways = _short_ways(ring)
    if not len(short_ways) or short_ways.min() < _STEP or not ring.is_simple:
        return False
    latitudes = require_shapely().get_coordinates(ring)[:, 1]
    is_cap = _crossings(ring).sum() != 0 and abs(latitudes).min() > _POLAR_LATITUDE
    return not is_cap and bool(ring.is_ccw or short_ways.max() > _LONGEST_CROSSING)


def may_be_narrow(shape: Any) -> bool:
    """Say whether a polygon that `is_wide` could have been meant to cross the date line."""
    rings = [part.exterior for part in require_shapely().get_parts(shape)]
    return any(is_wide(ring) and _short_ways(ring).max() <= _LONGEST_CROSSING for ring in rings)


def _unwrapped(ring: Any) -> Floats:
    """Return a ring's longitudes and latitudes, whose edges go the short way round the Earth."""
    xy = require_shapely().get_coordinates(ring)
    xy[1:, 0] -= 360 * np.cumsum(_crossings(ring))
    if abs(xy[-1, 0] - xy[0, 0]) > 180:  # It goes round a pole.
        pole = np.copysign(90, xy[:, 1].mean())
        xy = np.vstack([xy, [xy[-1, 0], pole], [xy[0, 0], pole]])
    return xy


def across_seams(shape: Any, may_be_wide: bool) -> Any:
    """Return a polygon in longitudes and latitudes as one whose edges do not jump."""
    shapely = require_shapely()
    parts = []
    for part in shapely.get_parts(shape):
        if may_be_wide and is_wide(part.exterior):
            parts.append(part)
            continue
        shell = _unwrapped(part.exterior)
        holes = [_unwrapped(ring) for ring in part.interiors]
        for hole in holes:
            hole[:, 0] -= 360 * np.floor((hole[:, 0].mean() - shell[:, 0].min()) / 360)
        parts.append(shapely.Polygon(shell, holes))
    return shapely.MultiPolygon(parts)


def repaired(shape: Any) -> Any:
    """Return a valid polygon."""
    return require_shapely().make_valid(shape, method="structure", keep_collapsed=False)


def _in_pieces(shape: Any) -> Any:
    size = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
    return require_shapely().segmentize(shape, _PIECE * size)


def converted(shape: Any, convert: Conversion, is_spherical: bool) -> Any | None:
    """Return a valid polygon in another system; None if that cannot hold all its vertices."""
    if convert == Conversion() or shape.is_empty:
        return shape
    shapely = require_shapely()
    shape = shapely.transform(_in_pieces(shape), convert)
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        return None
    return repaired(across_seams(shape, may_be_wide=False) if is_spherical else shape)


def equal_area(xy: Floats) -> Floats:
    """Return longitudes and latitudes in a projection that keeps areas."""
    return np.stack([xy[..., 0], np.sin(np.radians(xy[..., 1].clip(-90, 90)))], axis=-1)


def area_of(shape: Any, is_spherical: bool) -> float:
    """Return a polygon's area, in the units of `equal_area` if it is on the sphere."""
    if not is_spherical or shape.is_empty:
        return float(shape.area)
    return float(require_shapely().transform(_in_pieces(shape), equal_area).area)
