"""Reading a grid at other places.

Values are bilinear in the grid's own coordinates. They come from the nearest cell for categories,
beside a missing cell, and in the outer half cell.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xfrk.cf.crs import conversion
from xfrk.cf.positions import Positions, flat_positions
from xfrk.core.arrays import Floats, Ints
from xfrk.core.geometry import longitude_span
from xfrk.errors import InputError

_CORNER = "_corner"
# A place this far past an edge, in cells, is on it.
_ROUNDING = 1e-4
# A step this many times those on both sides of it lies between two parts of a grid.
_GAP = 4.0


def _rising(axis: Floats, is_longitude: bool) -> tuple[Floats, Ints]:
    """Return an axis in rising order without a seam, and the cell that each value is."""
    if is_longitude:
        west = longitude_span(axis)[0]
        axis = axis - 360 * np.floor((axis - west + 1e-9) / 360)
    return np.unique(axis, return_index=True)


def _along(axis: Floats, wanted: Floats, is_longitude: bool) -> Floats:
    """Return fractional positions along a rising axis; NaN beyond the outer half cells."""
    steps = np.diff(axis)
    first = steps[0] * (0.5 + _ROUNDING)
    last = steps[-1] * (0.5 + _ROUNDING)
    if is_longitude and abs(axis[0] + 360 - axis[-1] - 2 * last) < last:  # It goes right round.
        closed = np.append(axis, axis[0] + 360)
        return np.interp(axis[0] + (wanted - axis[0]) % 360, closed, np.arange(len(closed)))
    if is_longitude:
        wanted = axis[0] - first + (wanted - axis[0] + first) % 360
    is_inside = (wanted >= axis[0] - first) & (wanted <= axis[-1] + last)
    position = np.interp(wanted, axis, np.arange(len(axis)))
    for gap in 1 + np.flatnonzero(steps[1:-1] > _GAP * np.maximum(steps[:-2], steps[2:])):
        is_between = (position > gap) & (position < gap + 1)
        is_inside &= ~is_between | (
            abs(wanted - axis[np.round(position).astype(int)]) <= steps[gap - 1] / 2
        )
        position = np.where(is_between, np.round(position), position)
    return np.where(is_inside, position, np.nan)


def _on_curvilinear(own: Positions, xy: Floats) -> Floats:
    """Return fractional rows and columns, from the nearest centre and the grid's slope there."""
    surface = own.system.surface
    shape = np.array(own.x.shape)
    centres = surface.embed(np.column_stack(flat_positions(own, own.x.sizes)))
    slopes: Floats = np.moveaxis(
        np.array(np.gradient(centres.reshape(*shape, -1), axis=(0, 1))), 0, -1
    )
    slopes = slopes.reshape(len(centres), -1, 2)
    known = np.flatnonzero(np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(centres).all(axis=1))
    points = surface.embed(xy)
    nearest = known[cKDTree(centres[known]).query(points)[1]]
    offsets = np.einsum("nij,nj->in", np.linalg.pinv(slopes[nearest]), points - centres[nearest])
    index = np.array(np.unravel_index(nearest, shape)) + offsets
    is_inside = abs(index - (shape[:, None] - 1) / 2) <= shape[:, None] / 2 + _ROUNDING
    is_near = np.linalg.norm(points - centres[nearest], axis=1) <= np.linalg.norm(
        slopes[nearest], axis=(1, 2)
    )
    return np.where(is_inside.all(axis=0) & is_near, index.clip(0, shape[:, None] - 1), np.nan)


def is_grid(positions: Positions) -> bool:
    """Say whether positions are those of a grid that has cells both ways."""
    return len(positions.dims) == 2 and min(*positions.x.shape, *positions.y.shape) > 1


class Stencil(NamedTuple):
    """The four cells around each place, nearest first, and their weights; NaN beyond the grid."""

    cells: dict[Hashable, xr.Variable]
    weights: xr.Variable

    @classmethod
    def of(cls, grid: Positions, positions: Positions, label: str) -> Self:
        """Find some positions in the grid that `label` describes."""
        if not is_grid(grid):
            raise InputError(f"{label} must lie on a grid, but is on {grid.dims}.")
        if (convert := conversion(positions.system, grid.system)) is None:
            raise InputError(
                f"{label} is in {grid.system}, and no CRS relates that to "
                f"{positions.names} ({positions.system}). Give both a grid mapping, or pass crs=."
            )
        sizes = {**positions.y.sizes, **positions.x.sizes}
        xy = convert(np.column_stack(flat_positions(positions, sizes)))
        is_placed = np.isfinite(xy).all(axis=1)
        fractions = np.full((2, len(xy)), np.nan)
        if grid.on_axes:
            dims = (*grid.y.dims, *grid.x.dims)
            is_spherical = grid.system.kind != "plane"
            north, rows = _rising(grid.y.values, False)
            east, columns = _rising(grid.x.values, is_spherical)
            fractions[0, is_placed] = _along(north, xy[is_placed, 1], False)
            fractions[1, is_placed] = _along(east, xy[is_placed, 0], is_spherical)
        else:
            dims = grid.x.dims
            rows, columns = map(np.arange, grid.x.shape)
            fractions[:, is_placed] = _on_curvilinear(grid, xy[is_placed])

        steps = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]
        cells = np.floor(np.nan_to_num(fractions))[:, None] + steps
        weights = np.prod(1 - abs(cells - fractions[:, None]), axis=0)
        order = np.argsort(-weights, axis=0, kind="stable")

        def by_corner(values: Any) -> xr.Variable:
            ordered = np.take_along_axis(values, order, 0)
            return xr.Variable([_CORNER, *sizes], ordered.reshape(4, *sizes.values()))

        # A cell past the end has no weight, unless the grid goes right round.
        index = {
            dim: by_corner(numbers.take(along.astype(int), mode="wrap"))
            for dim, numbers, along in zip(dims, (rows, columns), cells, strict=True)
        }
        return cls(index, by_corner(weights))

    @property
    def is_inside(self) -> xr.Variable:
        """Marks the places that the grid covers."""
        return self.weights[0].notnull()

    def nearest(self, values: xr.Variable) -> xr.Variable:
        """Return the nearest cell's value as it is, at the places beyond the grid too."""
        return values.isel({dim: cells[0] for dim, cells in self.cells.items()})

    def read(self, values: xr.Variable, is_category: bool, **also: xr.Variable) -> xr.Variable:
        """Return a variable of the grid at the places, each of which may `also` index others."""
        corners = values.isel({**self.cells, **also})
        weights = self.weights
        nearest = corners.isel({_CORNER: 0})
        if corners.dtype.kind != "f":
            return nearest.where(self.is_inside, "")
        for corner in range(1, 4):
            nearest = nearest.fillna(corners.isel({_CORNER: corner}).where(weights[corner] > 0))
        if not is_category:
            used = corners.where(weights > 0, 0)
            nearest = (used * weights).sum(_CORNER, skipna=False).fillna(nearest)
        return nearest.where(self.is_inside)
