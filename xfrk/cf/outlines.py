"""A dataset's cells as outlines, and the share of each that lies inside a polygon."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import cKDTree

from xfrk.cf.cells import corner_columns
from xfrk.cf.crs import Conversion
from xfrk.cf.positions import Positions, flat_positions
from xfrk.cf.shapes import area_of, equal_area, require_shapely
from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.core.data.rows import as_corners
from xfrk.core.geometry import wrap
from xfrk.errors import InputError

# A smaller share of a cell is rounding.
_LEAST_SHARE = 1e-9


def holds(shape: Any, xy: Floats, is_spherical: bool) -> Bools:
    """Mark the points that lie in a polygon."""
    x = xy[:, 0]
    if is_spherical and not shape.is_empty:
        x = shape.bounds[0] + (x - shape.bounds[0]) % 360
    return require_shapely().intersects_xy(shape, x, xy[:, 1])


class Outlines:
    """Locations `xy` in C order, with their corners unless they are loose points.

    The corners are arrays in the shape of the dataset: x and y of the first, and so on.
    """

    def __init__(self, xy: Floats, corners: Sequence[Floats], is_spherical: bool) -> None:
        self.xy = xy
        self.is_spherical = is_spherical
        self._corners = corners
        self._known = np.flatnonzero(np.isfinite(xy).all(axis=1))
        self._by_x = self._known[np.argsort(xy[self._known, 0], kind="stable")]
        self._sorted = xy[self._by_x].T.copy()
        self._reach = np.zeros(2)
        for at, corner in enumerate(corners):
            apart = abs(corner - xy[:, at % 2].reshape(corner.shape))
            farthest = np.max(apart, where=np.isfinite(apart), initial=0)
            self._reach[at % 2] = max(self._reach[at % 2], farthest)
        if corners:
            self._tree = cKDTree(xy[self._known] / self._reach, balanced_tree=False)

    @classmethod
    def of(cls, ds: xr.Dataset, positions: Positions) -> Self:
        """Return a dataset's cells, or its loose points."""
        sizes = {**positions.y.sizes, **positions.x.sizes}
        try:
            corners = [one.set_dims(sizes).values for one in corner_columns(ds, positions).values()]
        except InputError:
            corners = []
        xy = np.column_stack(flat_positions(positions, sizes))
        return cls(xy, corners, positions.system.kind != "plane")

    def converted(self, convert: Conversion, is_spherical: bool) -> Self:
        """Return the same cells in another system."""

        def moved(xy: Floats) -> Floats:
            xy = convert(xy)
            return np.where(np.isfinite(xy), xy, np.nan)

        centres = moved(self.xy)
        corners = []
        for x, y in zip(self._corners[::2], self._corners[1::2], strict=True):
            east, north = moved(np.column_stack([x.ravel(), y.ravel()])).T
            east = wrap(east, centres[:, 0]) if is_spherical else east
            corners += [east.reshape(x.shape), north.reshape(x.shape)]
        return type(self)(centres, corners, is_spherical)

    def _corners_of(self, cells: Ints) -> Floats:
        index = np.unravel_index(cells, self._corners[0].shape)
        return as_corners([corner[index] for corner in self._corners])

    def _outlines(self, cells: Ints) -> Any:
        return require_shapely().polygons(self._corners_of(cells))

    def _on_edge(self, shape: Any) -> Ints:
        """Return the cells that a polygon's edge may pass through."""
        shapely = require_shapely()
        edge = shapely.transform(shape.boundary, lambda xy: xy / self._reach)
        window = shapely.box(*(self._tree.mins - 2), *(self._tree.maxes + 2))
        along = shapely.get_coordinates(shapely.segmentize(shapely.intersection(edge, window), 0.5))
        distinct = np.unique(np.round(4 * along) @ [1, 1j]) / 4
        along = np.column_stack([distinct.real, distinct.imag])
        count = 4  # A grid's cells are two units wide, so no more of them are this near.
        while True:
            near = self._tree.query(along, count + 1, p=np.inf, distance_upper_bound=1.4)[1]
            if np.all(near[:, -1] == self._tree.n):
                return self._known[np.unique(near[near < self._tree.n])]
            count *= 4

    def _shares(self, shape: Any) -> tuple[Ints, Floats]:
        shapely = require_shapely()
        shapely.prepare(shape)
        west, south, east, north = shape.bounds
        x, y = self._sorted
        strip = slice(np.searchsorted(x, west), np.searchsorted(x, east, "right"))
        near = self._by_x[strip][(y[strip] >= south) & (y[strip] <= north)]
        inside = near[shapely.intersects_xy(shape, *self.xy[near].T)]
        if not self._corners or not len(cut := self._on_edge(shape)):
            return inside, np.ones(len(inside))
        is_whole = np.all(
            [np.isfinite(c[np.unravel_index(cut, c.shape)]) for c in self._corners], 0
        )
        outlines = self._outlines(cut[is_whole])
        is_cut = shapely.intersects(shape, outlines) & ~shapely.contains(shape, outlines)
        is_cut &= shapely.is_valid(outlines)
        cut = cut[is_whole][is_cut]
        shares = shapely.area(shapely.intersection(shape, outlines[is_cut]))
        shares /= shapely.area(outlines[is_cut])
        inside = np.setdiff1d(inside, cut, assume_unique=True)
        is_kept = shares > _LEAST_SHARE
        return np.append(inside, cut[is_kept]), np.append(np.ones(len(inside)), shares[is_kept])

    def shares(self, shape: Any) -> sparse.csr_array:
        """Return the share of each cell that lies inside a polygon, as one row."""
        shapely = require_shapely()
        turns = [0]
        if self.is_spherical and not shape.is_empty:
            first, last = self._sorted[0, [0, -1]] + self._reach[0] * np.array([-1, 1])
            west, _, east, _ = shape.bounds
            turns = list(range(int(np.ceil((first - east) / 360)), int((last - west) // 360) + 1))
        cells: list[Array] = [np.empty(0, int)]
        shares: list[Array] = [np.empty(0)]
        for turn in () if shape.is_empty else turns:
            some, values = self._shares(shapely.transform(shape, partial(np.add, [360 * turn, 0])))
            cells.append(some)
            shares.append(values)
        columns = np.concatenate(cells)
        return sparse.csr_array((np.concatenate(shares), (0 * columns, columns)), (1, len(self.xy)))

    def covered(self, shape: Any, shares: sparse.csr_array) -> float:
        """Return the share of a polygon's area that its `shares` of the cells make up."""
        if not shares.nnz or not self._corners:
            return np.nan if shares.nnz else 0.0
        corners = self._corners_of(shares.indices)
        corners = equal_area(corners) if self.is_spherical else corners
        x, y = np.moveaxis(corners - corners[:, :1], -1, 0)
        areas = abs(np.sum(x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1), axis=1)) / 2
        return min(float(np.nansum(areas * shares.data)) / area_of(shape, self.is_spherical), 1.0)
