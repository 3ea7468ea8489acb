"""Means over regions of a target."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.progress import showing
from xfrk._runtime.threads import blocks
from xfrk.cf import output
from xfrk.cf.area import area_factors
from xfrk.cf.columns import covariate
from xfrk.cf.labels import with_models_names
from xfrk.cf.masks import laid_over
from xfrk.cf.polygons import Overlay, are_polygons
from xfrk.cf.positions import Positions
from xfrk.cf.target import Target, as_dataset, read_target
from xfrk.cf.time.periods import Periods
from xfrk.core.arrays import Array, Floats
from xfrk.core.data import rows
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.prediction.regions import (
    AREA,
    REGION,
    CellReader,
    Labelled,
    Overlapping,
    Regions,
    averager,
    means_and_draws,
)
from xfrk.errors import InputError, listing
from xfrk.lazy.slices import Slice
from xfrk.lazy.table import TableSource, plainly
from xfrk.operations import notices, results
from xfrk.operations.periods import periods_of
from xfrk.operations.simulate import draw_ensemble, numbered
from xfrk.operations.slices import Fit, OfSlice

# The draws behind the error of a mean over a period, and how many values are held at once.
_MEMBERS = 400
_DRAWN_VALUES = 10_000_000


def _means(reader: CellReader, predictor: Predictor, part: Slice) -> Floats:
    return averager(predictor)(TableSource(part.tables[0], reader))


def _means_and_draws(reader: CellReader, predictor: Predictor, part: Slice) -> Floats:
    ensemble = draw_ensemble(_MEMBERS, 0, predictor, part)
    return means_and_draws(ensemble, _MEMBERS, TableSource(part.tables[0], reader))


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


def _read_regions(
    ds: xr.Dataset, positions: Positions, given: Any
) -> tuple[Regions, xr.Variable, dict[str, Any]]:
    """Return the regions, the column that marks each cell for them, and their coordinates."""
    if are_polygons(given, ds):
        overlay = Overlay.of(given, ds, positions, "regions")
        return Overlapping(overlay.shares), overlay.cells, _region_coords(overlay.names, {})
    if isinstance(given, xr.DataArray) and REGION in given.dims:
        raise InputError(
            "regions must label each cell once. With regionmask use mask(), not mask_3D()."
        )
    variable = xr.Variable((), 0)
    if given is not None:
        variable = laid_over(ds, given, "regions", positions.dims, lambda: positions)
    cells, labels = _labels(variable)
    return Labelled(labels), cells, _region_coords(labels, variable.attrs)


def _summed(fit: Fit, target: Target, steps: int, function: OfSlice, width: int) -> Floats:
    """Return means and errors, on the extra dimensions, any `steps` of time, and `width`."""
    extra = len(fit.field.extra_dims)
    table = target.table
    # Points with their own times are one slice, and a map for each step of the target's time.
    tables = [
        table.select([*[slice(None)] * extra, *(slice(at, at + 1) for at in index)])
        for index in np.ndindex(table.shape[extra : extra + steps])
    ]
    each = [fit.summed(replace(target, table=own), function, width)[:2] for own in tables]
    return np.stack(each, -2).reshape(2, *table.shape[: extra + steps], width)


def _over_periods(
    fit: Fit, target: Target, steps: int, reader: CellReader, periods: Periods
) -> Floats:
    """Return what `_summed` does, with periods in place of times."""
    axis = target.table.dims.index(periods.dim)
    width = reader.regions.size * (1 + _MEMBERS)
    times = np.concatenate(periods.members)
    owners = np.repeat(np.arange(len(periods.members)), [len(one) for one in periods.members])
    sums: Any = [0.0] * len(periods.members)
    for block in blocks(0, len(times), max(_DRAWN_VALUES // width, 1)):
        slices = list(target.slices)
        if axis < len(slices):
            slices[axis] = slices[axis][times[block]]
        table = target.table.select([*[slice(None)] * axis, plainly(times[block])])
        some = replace(target, table=table, slices=tuple(slices))
        values = _summed(fit, some, steps, partial(_means_and_draws, reader), width)[0]
        for owner, one in zip(owners[block], np.moveaxis(values, axis, 0), strict=True):
            sums[owner] = sums[owner] + one / len(periods.members[owner])
    means = np.stack(sums, axis)
    means = means.reshape(*means.shape[:-1], reader.regions.size, 1 + _MEMBERS)
    errors = np.sqrt(np.mean((means[..., 1:] - means[..., :1]) ** 2, axis=-1))
    return np.array([means[..., 0], errors])


def average(
    fit: Fit, target: Any, regions: Any, coords: Any, crs: Any, period: Any, grids: Any
) -> xr.Dataset:
    """Return the result of `Model.average`."""
    field = fit.field
    ds = with_models_names(fit.field, as_dataset(target, "the target", fit.spec.trend.variables))
    read, positions = read_target(
        field,
        fit.spec.trend,
        ds,
        None,
        coords,
        crs,
        time_step=fit.spec.options.time_step,
        grids=grids,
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
    periods = None if period is None else periods_of(fit, read, period)
    regions, cells, region_coords = _read_regions(ds, positions, regions)
    chunks = read.table.chunks and dict(zip(read.table.dims, read.table.chunks, strict=True))
    areas = {
        f"{AREA}{number}": factor
        for number, factor in enumerate(area_factors(ds, positions, chunks))
    }
    table = numbered(read.table, len(field.extra_dims)).with_variables({REGION: cells, **areas})

    read = replace(read, table=table)
    reader = CellReader(read.convert, regions)
    with showing("averaging", None):
        if periods is None:
            values = _summed(fit, read, len(steps), partial(_means, reader), regions.size)
        else:
            values = _over_periods(fit, read, len(steps), reader, periods)
    variables = results.with_error(fit, (*field.extra_dims, *steps, REGION), *values)
    results.mark_support(fit, variables, are_means=True)
    frame = output.frame_of(read.frame, (*field.extra_dims, *steps), (), None).drop_vars(
        [read.mapping], errors="ignore"
    )
    frame = frame.assign_coords(region_coords)
    if periods is None:
        return results.result(fit, frame, None, variables, "average")
    out = results.result(fit, periods.relabelled(frame), None, variables, "average")
    return periods.mark(out, field.name)
