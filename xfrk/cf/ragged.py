"""CF ragged arrays, whose stations lie on another dimension than their observations."""

import numpy as np
import xarray as xr

from xfrk.errors import InputError


def flatten_ragged(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Return the dataset with each station's variables repeated at its observations."""
    dims = ds[name].dims
    for key, variable in ds.variables.items():
        sample, instance = (
            variable.attrs.get(k) for k in ("sample_dimension", "instance_dimension")
        )
        if variable.ndim != 1:
            continue
        if sample in dims and variable.dims[0] not in dims:
            instance, counts = variable.dims[0], np.nan_to_num(variable.values).astype(int)
            owner = np.repeat(np.arange(variable.size), np.maximum(counts, 0))
        elif instance in ds.dims and instance not in dims and variable.dims[0] in dims:
            sample, owner = variable.dims[0], np.nan_to_num(variable.values, nan=-1).astype(int)
        else:
            continue
        if len(owner) != ds.sizes[sample] or not np.all(
            (owner >= 0) & (owner < ds.sizes[instance])
        ):
            raise InputError(
                f"{key!r} does not assign each of the {ds.sizes[sample]:,} observations to a "
                "station, as happens when a ragged array is cut. Mask it with where() instead."
            )
        # Once more, for profiles that themselves belong to stations.
        return flatten_ragged(
            ds.drop_vars([key]).isel({instance: xr.Variable(sample, owner)}), name
        )
    return ds
