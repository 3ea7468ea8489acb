"""Masks and labels that users lay over a dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.field import variable_of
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
                nearly = mine.dtype.kind == theirs.dtype.kind == "f" and len(mine) == len(theirs)
                if nearly and np.allclose(mine, theirs, rtol=1e-6, atol=0):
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


def allowed(ds: xr.Dataset, where: Any, dims: Sequence[Any]) -> xr.Variable:
    """Return the `where` option as a boolean variable on some of `dims`."""
    mask = aligned(ds, where, "where", dims)
    if mask.dtype != bool:
        raise InputError(f"where must be boolean, not {mask.dtype}. Compare it, as in mask == 1.")
    return mask
