"""The corners of a dataset's cells: from CF bounds, or else midway between centres."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xfrk.cf.missing import numeric
from xfrk.cf.positions import Positions
from xfrk.cf.roles import named_in
from xfrk.core.arrays import Floats
from xfrk.core.data import rows
from xfrk.core.geometry import lonlat_of, unit_vectors, wrap
from xfrk.errors import InputError


def _scale(given: Floats, centres: Floats) -> float:
    """Return the factor by which positions were converted from their own units."""
    usable = np.isfinite(given) & np.isfinite(centres) & (given != 0)
    ratios = centres[usable] / given[usable]
    is_even = len(ratios) and np.allclose(ratios, np.median(ratios), rtol=1e-6)
    return float(np.median(ratios)) if is_even else 1.0


def _bounds(ds: xr.Dataset, name: Hashable, centres: xr.Variable) -> Floats | None:
    """Return a position's bounds in the units of its `centres`, with the vertices first."""
    given = ds.variables[name]
    for key in named_in(given, "bounds"):
        bounds = ds.variables.get(key)
        if bounds is None or not set(centres.dims) < set(bounds.dims):
            continue
        if set(given.dims) != set(centres.dims):
            continue
        # A join of files repeats the bounds along time.
        others = [dim for dim in bounds.dims if dim not in centres.dims]
        bounds = bounds.isel(dict.fromkeys(others[:-1], 0)).transpose(others[-1], *centres.dims)
        vertices = numeric(bounds, key, use_valid_range=False).values.astype(float)
        own = numeric(given, name, use_valid_range=False).transpose(*centres.dims).values
        return centres.values + _scale(own, centres.values) * (vertices - own)
    return None


def _around(longitudes: Floats, centres: Floats) -> Floats:
    """Return the longitudes of cells' vertices on their centres' side of any seam."""
    west = longitudes.min(axis=0)
    east = longitudes.max(axis=0)
    inside = west + (centres - west) % 360
    holds_centre = (inside > west) & (inside < east) & (len(longitudes) == 2)
    is_ring = abs(east - west - 360) < 1e-6
    is_ring &= np.all((longitudes - west < 1e-6) | (east - longitudes < 1e-6), axis=0)
    return np.where(
        holds_centre | is_ring, longitudes + (centres - inside), wrap(longitudes, centres)
    )


def _in_turn(east: Floats, north: Floats) -> tuple[Floats, Floats]:
    """Return vertices that go round each cell: a missing one repeats the last, and none cross."""
    is_given = np.isfinite(east) & np.isfinite(north)
    numbers = np.arange(len(east)).reshape(-1, *[1] * (east.ndim - 1))
    order = np.maximum.accumulate(np.where(is_given, numbers, 0))
    if len(east) == 4:  # Some files list the corners row by row.
        dx, dy = np.roll(east, -1, 0) - east, np.roll(north, -1, 0) - north
        turns = np.sign(dx * np.roll(dy, -1, 0) - dy * np.roll(dx, -1, 0))
        is_crossed = np.all(turns.T == [1, -1, -1, 1], axis=-1) | np.all(
            turns.T == [-1, 1, 1, -1], axis=-1
        )
        is_polar = np.ptp(east, axis=0) > 90  # Turns in degrees mean little around a pole.
        order = np.where(is_crossed.T & ~is_polar, numbers[[0, 1, 3, 2]], order)
    east, north = (np.take_along_axis(part, order, 0) for part in (east, north))
    return np.where(is_given.sum(axis=0) > 2, east, np.nan), north


def has_bounds(ds: xr.Dataset, positions: Positions) -> bool:
    """Say whether both positions have CF bounds."""
    return all(
        set(named_in(ds.variables[key], "bounds")) & set(ds.variables) for key in positions.names
    )


def _midway(centres: Floats, axis: int) -> Floats:
    """Return the points midway between centres along an axis, and as far beyond the ends."""
    padding = [(int(at == axis),) * 2 for at in range(centres.ndim)]
    padded = np.moveaxis(np.pad(centres, padding, mode="reflect", reflect_type="odd"), axis, 0)
    return np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, axis)


def axis_edges(ds: xr.Dataset, positions: Positions, axis: int) -> Floats | None:
    """Return the two edges of each cell along a grid's axis; None for one cell without bounds."""
    variable = (positions.x, positions.y)[axis]
    spherical = positions.system.kind != "plane"
    centres = variable.values
    is_longitude = spherical and axis == 0
    edges = _bounds(ds, positions.names[axis], variable)
    if edges is not None and len(edges) != 2:
        raise InputError(
            f"the bounds of the axis {positions.names[axis]!r} give {len(edges)} edges a cell, not "
            "2. Drop the bounds attribute, or take the values as points."
        )
    if edges is not None and is_longitude:
        edges = _around(edges, centres)
    if edges is None:
        if len(centres) == 1:
            return None
        unwrapped = np.unwrap(centres, period=360) if is_longitude else centres
        order = np.argsort(unwrapped)
        middles = _midway(unwrapped[order], 0)
        edges = np.empty((2, len(centres)))
        edges[:, order] = middles[:-1], middles[1:]
        edges += centres - unwrapped
    return np.clip(edges, -90, 90) if spherical and axis else edges


def _curvilinear(positions: Positions) -> tuple[Floats, Floats]:
    x, y = (part.transpose(*positions.x.dims).values for part in (positions.x, positions.y))
    flat = np.column_stack([x.ravel(), y.ravel()])
    spherical = positions.system.kind != "plane"
    points = (unit_vectors(flat) if spherical else flat).reshape(*x.shape, -1)
    mesh = _midway(_midway(points, 0), 1)
    corners = np.array([mesh[:-1, :-1], mesh[:-1, 1:], mesh[1:, 1:], mesh[1:, :-1]])
    if spherical:
        corners = lonlat_of(corners.reshape(-1, 3)).reshape(4, *x.shape, 2)
    return corners[..., 0], corners[..., 1]


def corner_columns(ds: xr.Dataset, positions: Positions) -> dict[str, xr.Variable]:
    """Return the columns that give each cell's corners in turn."""
    x, y = positions.x, positions.y
    if positions.on_axes:
        east, north = (axis_edges(ds, positions, axis) for axis in range(2))
        if east is not None and north is not None:
            east = east[[0, 1, 1, 0]]
            north = north[[0, 0, 1, 1]]
    else:
        y = y.transpose(*x.dims)
        east, north = (_bounds(ds, n, v) for n, v in zip(positions.names, (x, y), strict=True))
        if (east is None or north is None) and x.ndim == 2 and min(x.shape) > 1:
            east, north = _curvilinear(positions)
        if east is not None and north is not None:
            if len(east) == len(north) == 2:  # Each cell is a box, as in a reduced Gaussian grid.
                east = east[[0, 1, 1, 0]]
                north = north[[0, 0, 1, 1]]
            if len(east) != len(north) or len(east) < 3:
                raise InputError(
                    f"the bounds of {positions.names} give {len(east)} and {len(north)} vertices a "
                    "cell, which make no polygon. Correct them, or take the values as points."
                )
            if positions.system.kind != "plane":
                north = np.where(abs(north) <= 90.001, north.clip(-90, 90), np.nan)
                east = _around(np.where(abs(east) <= 720, east, np.nan), x.values)
            east, north = _in_turn(east, north)
    if east is None or north is None:
        raise InputError(
            f'support="cells" needs cells, but {positions.names} are loose points or a single row, '
            "without CF bounds. Add bounds, or leave support out."
        )
    columns = (
        xr.Variable(v.dims, part[k])
        for k in range(len(east))
        for v, part in ((x, east), (y, north))
    )
    return dict(zip(rows.corner_keys(len(east)), columns, strict=True))
