"""Filling a field's own gaps."""

from typing import Any

import numpy as np
import xarray as xr

from xfrk import rows
from xfrk.cf import output
from xfrk.cf.field import variable_of
from xfrk.cf.masks import aligned
from xfrk.cf.target import own_target
from xfrk.errors import InputError
from xfrk.operations.fitted import Fitted
from xfrk.operations.fitting import fit
from xfrk.operations.prediction import evaluate
from xfrk.options import FitOptions
from xfrk.predictor import Request


def fill(ds: xr.Dataset, name: str, where: Any, options: FitOptions) -> xr.Dataset:
    """Return the result of `Dataset.frk.fill`."""
    allowed = None if where is None else aligned(ds, where, "where", variable_of(ds, name).dims)
    if allowed is not None and allowed.dtype != bool:
        raise InputError(
            f"where must be boolean, not {allowed.dtype}. Compare it, as in mask == 1."
        )
    fitted = fit(ds, name, options, lazily=True)
    field, target = fitted.field, own_target(fitted.field)
    table = field.table
    guess, error = evaluate(fitted, target, Request(target.convert), 2)
    value = table.columns[rows.VALUE]
    filled = np.isnan(value) & np.isfinite(guess)
    if allowed is not None:
        filled &= table.with_variables({"where": allowed}).columns["where"]
    own_error = table.columns.get(rows.NOISE)
    if own_error is None:
        own_error = _noise_sd(fitted)[(..., *[None] * (len(table.dims) - len(field.extra_dims)))]
    if field.transform.name:
        own_error = own_error * field.transform.slope(value)
    variables = output.with_error(
        name,
        field.attrs,
        table.dims,
        np.where(filled, guess.astype(value.dtype), value),
        np.where(filled, error, np.where(np.isnan(value), np.nan, own_error)).astype(value.dtype),
    )
    variables[f"{name}_filled"] = output.flag(
        table.dims, filled, f"whether {name} was filled", "not_filled filled"
    )
    variables = {key: variable.transpose(*field.dims) for key, variable in variables.items()}
    return output.result(field.frame, field.mapping, variables, f"fill {name}", fitted.settings())


def _noise_sd(fitted: Fitted) -> Any:
    """Return each slice's measurement error."""
    share = float(fitted.nugget_is_noise)
    each = np.vectorize(
        lambda o: np.sqrt(np.nan_to_num(o.estimate.noise + share * o.estimate.fine)), otypes=[float]
    )
    outcomes = fitted.outcomes
    return (
        each(outcomes)
        if isinstance(outcomes, np.ndarray)
        else outcomes.map_blocks(each, dtype=float)
    )
