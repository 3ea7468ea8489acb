"""Masks and labels that users lay over a dataset."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.crs import conversion
from xfrk.cf.polygons import Overlay, has_geometry
from xfrk.cf.positions import Positions, find_positions
from xfrk.cf.reading import variable_of
from xfrk.cf.roles import role_of
from xfrk.cf.stencils import Stencil, is_grid
from xfrk.core.locations import is_same_axis
from xfrk.errors import InputError


def aligned(ds: xr.Dataset, given: Any, option: str, dims: Sequence[Any]) -> xr.Variable:
    """Return a variable's name, a DataArray or an array as a variable on some of `dims`."""
    if isinstance(given, str):
        return aligned(ds, xr.DataArray(variable_of(ds, given)), option, dims)
    if isinstance(given, xr.DataArray):
        for dim in set(given.indexes) & set(ds.indexes) & set(given.dims):
            mine = ds.indexes[dim]
            theirs = given.indexes[dim]
            if not mine.equals(theirs):
                role = role_of(dim, ds.variables[dim])
                in_degrees = role is not None and role.kind != "plane"
                are_numbers = mine.dtype.kind == theirs.dtype.kind == "f"
                if are_numbers and is_same_axis(mine.to_numpy(), theirs.to_numpy(), in_degrees):
                    continue
                if not (theirs.is_unique and mine.isin(theirs).all()):
                    raise InputError(
                        f"{option} has other {dim!r} labels than the data. Build it on their grid."
                    )
                given = given.sel({dim: mine})
        variable = given.variable
    else:
        variable = (
            xr.Variable(list(dims)[len(dims) - np.ndim(given) :], given)
            if np.ndim(given) <= len(dims)
            else None
        )
    if variable is None or any(
        dim not in dims or n != ds.sizes[dim] for dim, n in variable.sizes.items()
    ):
        sizes = {dim: ds.sizes[dim] for dim in dims}
        raise InputError(f"{option} must lie on the dimensions {sizes}, or some of them.")
    return variable


def raster_positions(mask: Any, beside: Positions) -> Positions | None:
    """Return the positions of a mask that is a raster in a system known to some others'."""
    if not isinstance(mask, xr.DataArray) or mask.squeeze().ndim != 2:
        return None
    try:
        own = find_positions(mask.to_dataset(name="mask"), "mask", beside=beside.system)
    except InputError:
        return None
    return own if is_grid(own) and conversion(beside.system, own.system) is not None else None


def _nearest(mask: xr.DataArray, own: Positions, positions: Positions) -> xr.Variable:
    """Return a raster's values at other positions, and none beyond it."""
    stencil = Stencil.of(own, positions, "the mask")
    values = mask.squeeze().variable.to_base_variable().compute()
    outside: Any = {"b": False, "O": "", "U": ""}.get(values.dtype.kind, np.nan)
    taken = stencil.nearest(values)
    return xr.Variable(taken.dims, np.where(stencil.is_inside, taken, outside), mask.attrs)


def laid_over(
    ds: xr.Dataset, given: Any, option: str, dims: Sequence[Any], positions: Callable[[], Positions]
) -> xr.Variable:
    """Return what `aligned` does, or else a raster on another grid at the dataset's positions."""
    try:
        return aligned(ds, given, option, dims)
    except InputError:
        if not isinstance(given, xr.DataArray) or not (own := raster_positions(given, positions())):
            raise
        return _nearest(given, own, positions())


def allowed(
    ds: xr.Dataset, where: Any, dims: Sequence[Any], positions: Callable[[], Positions]
) -> xr.Variable:
    """Return the `where` option as a boolean variable on some of `dims`."""
    if has_geometry(where):
        overlay = Overlay.of(where, ds, positions(), "where")
        return overlay.cells.copy(data=np.diff(overlay.shares.indptr)[overlay.cells.values] > 0)
    mask = laid_over(ds, where, "where", dims, positions)
    if mask.dtype != bool:
        raise InputError(f"where must be boolean, not {mask.dtype}. Compare it, as in mask == 1.")
    return mask
