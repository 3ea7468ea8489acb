"""Filling a field's own gaps."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf import directions, output
from xfrk.cf.masks import allowed
from xfrk.cf.positions import find_positions
from xfrk.cf.reading import variable_of
from xfrk.cf.target import own_target
from xfrk.cf.tidy import tidied
from xfrk.core.arrays import Array, Floats
from xfrk.core.data import rows
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.transforms import Transform
from xfrk.core.options import FitOptions
from xfrk.fits import results
from xfrk.fits.slices import Fit
from xfrk.fitting import notices
from xfrk.operations.fit import fit as fit_field
from xfrk.operations.predict import answer, read_thresholds


def fill(ds: xr.Dataset, name: str, where: Any, exceed: Any, options: FitOptions) -> xr.Dataset:
    """Return the result of `Dataset.frk.fill`."""
    variable_of(ds, name)
    exceed = read_thresholds(None, exceed)
    mask = None
    if where is not None:
        tidy = tidied(ds, [name])
        positions = partial(find_positions, tidy, name, options.coords, options.crs)
        mask = allowed(tidy, where, ds[name].dims, positions)
    fit = fit_field(ds, name, options, mask, lazily=True)
    field = fit.field
    table = fit.field.table
    value = table.columns[rows.ANGLE if field.period else rows.VALUE]
    gaps = np.isnan(value)
    if mask is not None or field.long is not None:
        gaps = gaps & field.as_column(xr.Variable((), True) if mask is None else mask, False)
    notices.warn_of_unfillable(field, gaps)
    target = own_target(field)
    target = replace(target, table=target.table.with_columns({rows.WHERE: gaps}))
    thresholds = read_thresholds(fit.field, exceed)
    guess, error, *chances = answer(fit, target, thresholds=thresholds)
    guess = field.possible.checked(name, guess)
    own = _own_errors(fit)
    dims = table.dims
    if field.period:
        guess, error = (v.data[None] for v in results.with_error(fit, dims, guess, error).values())
        own = own[:1] / directions.component_scale(field.period)
    filled = np.isfinite(guess)
    errors = np.where(filled, error, np.where(np.isnan(value), np.nan, own))
    # Back on the input's own chunks, which Zarr needs to be even.
    made = {
        "v": np.where(filled, guess.astype(value.dtype), value),
        "se": errors.astype(value.dtype),
        "filled": filled,
    }
    for number, (level, chance) in enumerate(zip(thresholds, chances, strict=True)):
        # An observed value is known, up to its declared error.
        known = Transform().exceedance(value, own + 0 * value, np.array(level), 0.0)
        made[f"above{number}"] = np.where(filled, chance, known).astype(value.dtype)
    columns = table.with_columns(made).columns
    made = {key: columns[key][0] if field.period else columns[key] for key in made}
    dims = dims[bool(field.period) :]
    variables = results.with_error(fit, dims, made["v"], made["se"])
    variables[f"{name}_filled"] = output.flag(
        dims, made["filled"], f"whether {name} was filled", "not_filled filled"
    )
    if len(field.extra_dims) > bool(field.period):
        variables[f"{name}_status"] = notices.status(field, fit.parameters)
    if thresholds:
        variables |= results.exceedance(fit, dims, np.stack([*made.values()][3:]))
    out = results.on_own_places(fit, variables, "fill")
    return results.with_thresholds(fit, out, thresholds) if thresholds else out


def _noise_sd(spec: Specification, outcomes: Array) -> Floats:
    """Return each slice's measurement error."""
    variances = [spec.engine.nugget(one.covariance).measurement_variance for one in outcomes.flat]
    return np.sqrt(np.nan_to_num(variances)).reshape(outcomes.shape)


def _own_errors(fit: Fit) -> Any:
    """Return the observations' measurement errors, in the original units."""
    field = fit.field
    columns = fit.field.table.columns
    errors = columns.get(rows.NOISE)
    if errors is None:
        each = partial(_noise_sd, fit.spec)
        outcomes = fit.parameters
        errors = (
            each(outcomes)
            if isinstance(outcomes, np.ndarray)
            else outcomes.map_blocks(each, meta=np.empty(0))
        )
        errors = errors.reshape(
            field.extra_shape + (1,) * (len(field.dims) - len(field.extra_dims))
        )
    return errors * field.transform.slope(columns[rows.VALUE]) if field.transform.name else errors
