"""Means over regions of a target."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.progress import showing
from xfrk.cf import output
from xfrk.cf.area import area_factors
from xfrk.cf.columns import covariate
from xfrk.cf.labels import with_models_names
from xfrk.cf.masks import aligned
from xfrk.cf.target import as_dataset, read_target
from xfrk.core.arrays import Array, Floats
from xfrk.core.data import rows
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.prediction.regions import AREA, REGION, CellReader, averager
from xfrk.errors import InputError, listing
from xfrk.lazy.slices import Slice
from xfrk.lazy.table import TableSource
from xfrk.operations import notices, results
from xfrk.operations.simulate import numbered
from xfrk.operations.slices import Fit


def _means(reader: CellReader, predictor: Predictor, part: Slice) -> Floats:
    return averager(predictor)(TableSource(part.tables[0], reader))


def _labels(given: xr.Variable) -> tuple[xr.Variable, Array]:
    """Return the cells' labels and the sorted regions. A boolean mask is one region."""
    cells = (
        given.where(given)
        if given.dtype == bool
        else covariate(xr.Variable(given.dims, given.data), "regions")
    )
    cells = cells if cells.dtype == object else cells.astype(float)
    labels = np.asarray(
        np.unique(cells.fillna(np.inf).data if cells.dtype != object else cells.values)
    )
    labels = labels[labels != ("" if cells.dtype == object else np.inf)]
    if not len(labels):
        raise InputError("regions labels no cell. Check that the regions overlap the target.")
    return cells, labels


def _region_coords(labels: Array, attrs: Any) -> dict[str, Any]:
    if labels.dtype.kind == "f" and np.all(labels == labels.astype(np.int32)):
        labels = labels.astype(np.int32)
    coords = {REGION: xr.Variable(REGION, labels, {"long_name": "region"}, {"_FillValue": None})}
    names = dict(
        zip(
            np.ravel(attrs.get("flag_values", [])),
            str(attrs.get("flag_meanings", "")).split(),
            strict=False,
        )
    )
    if names and all(label in names for label in labels):
        coords["region_name"] = xr.Variable(
            REGION, [names[label] for label in labels], {"long_name": "region name"}
        )
    return coords


def average(fit: Fit, target: Any, regions: Any, coords: Any, crs: Any) -> xr.Dataset:
    """Return the result of `Model.average`."""
    field = fit.field
    ds = with_models_names(fit.field, as_dataset(target, "the target", fit.spec.trend.variables))
    read, positions = read_target(
        field, fit.spec.trend, ds, None, coords, crs, time_step=fit.spec.options.time_step
    )
    notices.warn_of_far_target(fit.spec.prior.basis, field, read)
    if read.by_place is not None:
        raise InputError("a mean over a region needs one time for all its cells. Give a time axis.")
    time = read.table.columns.get(rows.TIME, np.empty(()))
    steps = [
        d
        for d, n in zip(read.table.dims, time.shape, strict=False)
        if d not in (*field.extra_dims, *positions.dims) and n == read.frame.sizes[d]
    ]
    if others := set(read.table.dims) - {*field.extra_dims, *positions.dims, *steps}:
        raise InputError(
            f"the target's covariates vary along {listing(others)}. Select one step of that."
        )
    if isinstance(regions, xr.DataArray) and REGION in regions.dims:
        raise InputError(
            "regions must label each cell once. With regionmask use mask(), not mask_3D()."
        )
    given = (
        xr.Variable((), 0) if regions is None else aligned(ds, regions, "regions", positions.dims)
    )
    cells, labels = _labels(given)
    chunks = read.table.chunks and dict(zip(read.table.dims, read.table.chunks, strict=True))
    areas = {
        f"{AREA}{number}": factor
        for number, factor in enumerate(area_factors(ds, positions, chunks))
    }
    table = numbered(read.table, len(field.extra_dims)).with_variables({REGION: cells, **areas})

    means = partial(_means, CellReader(read.convert, labels))
    extra = len(field.extra_dims)
    with showing("averaging", None):
        # Points with their own times are one slice, and a map for each step of the target's time.
        tables = [
            table.select([*[slice(None)] * extra, *(slice(at, at + 1) for at in index)])
            for index in np.ndindex(table.shape[extra : extra + len(steps)])
        ]
        values = np.stack(
            [fit.summed(replace(read, table=own), means, len(labels))[:2] for own in tables], -2
        )
    values = values.reshape(2, *table.shape[: extra + len(steps)], len(labels))
    variables = results.with_error(fit, (*field.extra_dims, *steps, REGION), *values)
    results.mark_support(fit, variables, are_means=True)
    frame = output.frame_of(read.frame, (*field.extra_dims, *steps), (), None).drop_vars(
        [read.mapping], errors="ignore"
    )
    frame = frame.assign_coords(_region_coords(labels, given.attrs))
    return results.result(fit, frame, None, variables, "average")
