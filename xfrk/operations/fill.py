"""Filling a field's own gaps."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf import output
from xfrk.cf.field import variable_of
from xfrk.cf.masks import aligned
from xfrk.cf.target import own_target
from xfrk.core.arrays import Array, Floats
from xfrk.core.data import rows
from xfrk.core.estimation.recipe import Recipe
from xfrk.core.options import FitOptions
from xfrk.core.prediction.points import Request
from xfrk.errors import InputError
from xfrk.operations.fit import fit as fit_field
from xfrk.operations.predict import evaluate
from xfrk.operations.slices import Fit


def fill(ds: xr.Dataset, name: str, where: Any, options: FitOptions) -> xr.Dataset:
    """Return the result of `Dataset.frk.fill`."""
    allowed = None if where is None else aligned(ds, where, "where", variable_of(ds, name).dims)
    if allowed is not None and allowed.dtype != bool:
        raise InputError(
            f"where must be boolean, not {allowed.dtype}. Compare it, as in mask == 1."
        )
    fit = fit_field(ds, name, options, lazily=True)
    field, target = fit.field, own_target(fit.field)
    table = field.table
    guess, error = evaluate(fit, target, Request(target.convert), 2)
    value = table.columns[rows.VALUE]
    filled = np.isnan(value) & np.isfinite(guess)
    if allowed is not None:
        filled &= table.with_variables({"where": allowed}).columns["where"]
    values = np.where(filled, guess.astype(value.dtype), value)
    errors = np.where(filled, error, np.where(np.isnan(value), np.nan, _own_errors(fit)))
    # Back on the input's own chunks, which Zarr needs to be even.
    columns = table.with_columns(
        {"v": values, "se": errors.astype(value.dtype), "filled": filled}
    ).columns
    variables = output.with_error(name, field.attrs, table.dims, columns["v"], columns["se"])
    variables[f"{name}_filled"] = output.flag(
        table.dims, columns["filled"], f"whether {name} was filled", "not_filled filled"
    )
    variables = {key: variable.transpose(*field.dims) for key, variable in variables.items()}
    return output.result(field.frame, field.mapping, variables, f"fill {name}", fit.settings())


def _noise_sd(recipe: Recipe, outcomes: Array) -> Floats:
    """Return each slice's measurement error."""
    variances = [recipe.nugget(o).split[1] for o in outcomes.flat]
    return np.sqrt(np.nan_to_num(variances)).reshape(outcomes.shape)


def _own_errors(fit: Fit) -> Any:
    """Return the observations' measurement errors, in the original units."""
    field, columns = fit.field, fit.field.table.columns
    errors = columns.get(rows.NOISE)
    if errors is None:
        each, outcomes = partial(_noise_sd, fit.recipe), fit.parameters
        errors = (
            each(outcomes)
            if isinstance(outcomes, np.ndarray)
            else outcomes.map_blocks(each, meta=np.empty(0))
        )
        errors = errors.reshape(
            field.extra_shape + (1,) * (len(field.dims) - len(field.extra_dims))
        )
    return errors * field.transform.slope(columns[rows.VALUE]) if field.transform.name else errors
