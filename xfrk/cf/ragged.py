"""CF's ragged and gathered arrays, whose positions lie on other dimensions than their values."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xfrk.cf.missing import numeric
from xfrk.errors import InputError


def _ungathered(ds: xr.Dataset, key: Hashable) -> xr.Dataset:
    """Give each item of a list its own labels along the dimensions that the list compresses."""
    variable = ds.variables[key]
    dims = str(variable.attrs["compress"]).split()
    try:
        where = np.unravel_index(variable.values.astype(int), [ds.sizes[dim] for dim in dims])
    except (KeyError, ValueError):
        raise InputError(
            f"{key!r} lists cells of {dims} that the data lack, as happens when a gathered array's "
            "axes are cut. Mask it with where() instead."
        ) from None
    ds = ds.isel({d: xr.Variable(variable.dims, at) for d, at in zip(dims, where, strict=True)})
    ds = ds.copy()
    del ds.variables[key].attrs["compress"]
    return ds


def flatten(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Return the dataset with each station's or cell's variables repeated at its observations."""
    dims = ds[name].dims
    for key, variable in ds.variables.items():
        sample, instance = (
            variable.attrs.get(k) for k in ("sample_dimension", "instance_dimension")
        )
        if variable.ndim != 1:
            continue
        if "compress" in variable.attrs and variable.dims[0] in dims:
            return flatten(_ungathered(ds, key), name)
        if sample in dims and variable.dims[0] not in dims:
            instance = variable.dims[0]
            counts = np.nan_to_num(variable.values).astype(int)
            owner = np.repeat(np.arange(variable.size), np.clip(counts, 0, ds.sizes[sample] + 1))
            owner = np.append(owner, np.full(max(ds.sizes[sample] - len(owner), 0), -1))
        elif instance in ds.dims and instance not in dims and variable.dims[0] in dims:
            sample = variable.dims[0]
            owner = np.nan_to_num(numeric(variable, key).values, nan=-1).astype(int)
        else:
            continue
        # Space that is reserved for later observations has no station, and no value.
        spare = (owner < 0) | (owner >= ds.sizes[instance])
        if len(owner) != ds.sizes[sample] or (
            spare.any() and numeric(ds.variables[name], name).isel({sample: spare}).notnull().any()
        ):
            raise InputError(
                f"{key!r} does not assign each of the {ds.sizes[sample]:,} observations to a "
                "station, as happens when a ragged array is cut. Mask it with where() instead."
            )
        ds = ds.drop_vars([key]).isel({sample: ~spare} if spare.any() else {})
        ds = ds.copy()
        for other in ds.variables.values():
            if instance in other.dims:  # Once repeated, it no longer names each station once.
                other.attrs.pop("cf_role", None)
        # Once more, for profiles that themselves belong to stations.
        return flatten(ds.isel({instance: xr.Variable(sample, owner[~spare])}), name)
    return ds
