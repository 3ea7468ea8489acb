"""The true areas of a target's cells, up to a common factor."""

from collections.abc import Hashable
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.threads import blocks
from xfrk.cf.cells import axis_edges, corner_columns, has_bounds
from xfrk.cf.crs import LONLAT, Conversion, conversion
from xfrk.cf.missing import numeric
from xfrk.cf.positions import Positions
from xfrk.cf.roles import named_in
from xfrk.core.arrays import Floats
from xfrk.core.basis.cells import areas
from xfrk.core.data.rows import as_corners
from xfrk.core.geometry import unit_vectors


def _declared(ds: xr.Dataset, dims: tuple[Hashable, ...]) -> xr.Variable | None:
    """Return the dataset's own cell areas, if it has them."""
    named = [word for v in ds.variables.values() for word in named_in(v, "cell_measures")]
    after = [name for key, name in pairwise(named) if key == "area:"]
    marked = [k for k, v in ds.variables.items() if v.attrs.get("standard_name") == "cell_area"]
    for name in (*after, *marked):
        if name in ds.variables and set(ds[name].dims) <= set(dims):
            return numeric(ds.variables[name], name).astype(float)
    return None


def _ground_scale(x: Floats, y: Floats, convert: Conversion, step: float) -> Floats:
    """Return the area on the unit sphere of a small square of the projection at each point."""
    xy = np.column_stack([part.ravel() for part in np.broadcast_arrays(x, y)])
    here, east, north = (
        unit_vectors(np.nan_to_num(convert(xy + shift), posinf=np.nan, nan=np.nan))
        for shift in ([0, 0], [step, 0], [0, step])
    )
    area = np.linalg.norm(np.cross(east - here, north - here), axis=1)
    return area.reshape(np.broadcast_shapes(x.shape, y.shape))


def _curvilinear(positions: Positions) -> xr.Variable:
    """Return the Jacobian of a two-dimensional array of positions."""
    x, y = (part.transpose(*positions.dims).values for part in (positions.x, positions.y))
    flat = np.column_stack([x.ravel(), y.ravel()])
    spherical = positions.system.kind != "plane"
    points = unit_vectors(flat) if spherical else np.pad(flat, [(0, 0), (0, 1)])
    down, along = np.gradient(points.reshape(*x.shape, 3), axis=(0, 1))
    area = np.linalg.norm(np.cross(down, along), axis=-1)
    return xr.Variable(positions.dims, np.where(np.isfinite(area), area, np.nanmedian(area)))


def _of_polygons(ds: xr.Dataset, positions: Positions) -> xr.Variable:
    """Return the areas of the polygons that the bounds give, on the ground if that is known."""
    columns = list(corner_columns(ds, positions).values())
    corners = as_corners([column.values.ravel() for column in columns])
    surface = positions.system.surface
    convert = conversion(positions.system, LONLAT)
    known = np.asarray(np.isfinite(corners).all(axis=(1, 2)))
    area = np.zeros(len(corners))
    for block in blocks(0, len(corners), 100_000):
        area[block][known[block]] = areas(surface, corners[block][known[block]])
    if not surface.spherical and convert and area.any():
        x, y = corners.mean(axis=1).T
        area *= _ground_scale(x, y, convert, 0.01 * np.sqrt(np.median(area[area > 0])))
    return xr.Variable(columns[0].dims, area.reshape(columns[0].shape))


def area_factors(ds: xr.Dataset, positions: Positions, chunks: Any) -> list[xr.Variable]:
    """Return variables whose product is each cell's area. Loose points weigh the same."""
    if (declared := _declared(ds, positions.dims)) is not None:
        return [declared]
    x = positions.x
    y = positions.y
    spherical = positions.system.kind != "plane"
    if not positions.on_axes and has_bounds(ds, positions):
        return [_of_polygons(ds, positions)]
    if not positions.on_axes:
        return [_curvilinear(positions)] if x.ndim == 2 and min(x.shape) > 1 else []
    x_edges, y_edges = (
        v.values + np.array([[-0.5], [0.5]]) if edges is None else edges
        for v, edges in ((x, axis_edges(ds, positions, 0)), (y, axis_edges(ds, positions, 1)))
    )
    if spherical:
        y_edges = np.sin(np.radians(np.clip(y_edges, -90, 90)))
    factors = [xr.Variable(v.dims, abs(e[1] - e[0])) for v, e in ((x, x_edges), (y, y_edges))]
    if not spherical and (convert := conversion(positions.system, LONLAT)):
        axes = [v.chunk({d: chunks[d] for d in v.dims}) if chunks else v for v in (x, y)]
        step = 0.01 * float(factors[0].values.min())
        settings = {"convert": convert, "step": step}
        factors.append(
            xr.apply_ufunc(
                _ground_scale, *axes, kwargs=settings, dask="parallelized", output_dtypes=[float]
            )
        )
    return factors
