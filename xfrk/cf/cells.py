"""The corners of a dataset's cells: from CF bounds, or else midway between centres."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xfrk.cf.positions import Positions
from xfrk.cf.roles import named_in
from xfrk.core.arrays import Floats
from xfrk.core.data import rows
from xfrk.core.geometry import lonlat_of, unit_vectors, wrap
from xfrk.errors import InputError


def _bounds(ds: xr.Dataset, name: Hashable, centres: xr.Variable, vertices: int) -> Floats | None:
    """Return a position's bounds in the units of its `centres`, with the vertices first."""
    given = ds.variables[name]
    for key in named_in(given, "bounds"):
        bounds = ds.variables.get(key)
        if bounds is None or not set(centres.dims) < set(bounds.dims) or given.dims != centres.dims:
            continue
        # A join of files repeats the bounds along time.
        others = [dim for dim in bounds.dims if dim not in centres.dims]
        bounds = bounds.isel(dict.fromkeys(others[:-1], 0)).transpose(others[-1], *centres.dims)
        if len(bounds) != vertices:
            raise InputError(
                f"{key!r} gives {len(bounds)} vertices a cell, and xfrk reads {vertices} there. "
                "Drop the bounds attribute, or take the values as points."
            )
        # Positions may have been converted from other units, and longitudes wrapped.
        ratios = (
            np.ravel(centres.values)[given.values.ravel() != 0] / given.values[given.values != 0]
        )
        scale = np.nanmedian(ratios) if len(ratios) else 1.0
        scale = scale if np.allclose(ratios, scale, equal_nan=False, rtol=1e-6) else 1.0
        return centres.values + scale * (bounds.values.astype(float) - given.values)
    return None


def _midway(centres: Floats, axis: int) -> Floats:
    """Return the points midway between centres along an axis, and as far beyond the ends."""
    padding = [(int(at == axis),) * 2 for at in range(centres.ndim)]
    padded = np.moveaxis(np.pad(centres, padding, mode="reflect", reflect_type="odd"), axis, 0)
    return np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, axis)


def axis_edges(ds: xr.Dataset, positions: Positions, axis: int) -> Floats | None:
    """Return the two edges of each cell along a grid's axis; None for one cell without bounds."""
    variable, spherical = (positions.x, positions.y)[axis], positions.system.kind != "plane"
    centres, is_longitude = variable.values, spherical and axis == 0
    edges = _bounds(ds, positions.names[axis], variable, 2)
    if edges is not None and is_longitude:
        edges = np.where(abs(edges - centres) > 180 + 1e-9, wrap(edges, centres), edges)
    if edges is None:
        if len(centres) == 1:
            return None
        unwrapped = np.unwrap(centres, period=360) if is_longitude else centres
        order = np.argsort(unwrapped)
        middles, edges = _midway(unwrapped[order], 0), np.empty((2, len(centres)))
        edges[:, order] = middles[:-1], middles[1:]
        edges += centres - unwrapped
    return np.clip(edges, -90, 90) if spherical and axis else edges


def _curvilinear(positions: Positions) -> tuple[Floats, Floats]:
    x, y = (part.transpose(*positions.x.dims).values for part in (positions.x, positions.y))
    flat, spherical = np.column_stack([x.ravel(), y.ravel()]), positions.system.kind != "plane"
    points = (unit_vectors(flat) if spherical else flat).reshape(*x.shape, -1)
    mesh = _midway(_midway(points, 0), 1)
    corners = np.array([mesh[:-1, :-1], mesh[:-1, 1:], mesh[1:, 1:], mesh[1:, :-1]])
    if spherical:
        corners = lonlat_of(corners.reshape(-1, 3)).reshape(4, *x.shape, 2)
    return corners[..., 0], corners[..., 1]


def corner_columns(ds: xr.Dataset, positions: Positions) -> dict[str, xr.Variable]:
    """Return the columns that give each cell's four corners in turn."""
    x, y = positions.x, positions.y
    if positions.on_axes:
        east, north = (axis_edges(ds, positions, axis) for axis in range(2))
        if east is not None and north is not None:
            east, north = east[[0, 1, 1, 0]], north[[0, 0, 1, 1]]
    else:
        y = y.transpose(*x.dims)
        east, north = (_bounds(ds, n, v, 4) for n, v in zip(positions.names, (x, y), strict=True))
        if (east is None or north is None) and x.ndim == 2 and min(x.shape) > 1:
            east, north = _curvilinear(positions)
        if east is not None and positions.system.kind != "plane":
            east = wrap(east, x.values)
    if east is None or north is None:
        raise InputError(
            f'support="cells" needs cells, but {positions.names} are loose points or a single row, '
            "without CF bounds. Add bounds, or leave support out."
        )
    columns = (
        xr.Variable(v.dims, part[k]) for k in range(4) for v, part in ((x, east), (y, north))
    )
    return dict(zip(rows.CORNERS, columns, strict=True))
