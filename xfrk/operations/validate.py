"""Cross-validation, and standardised residuals."""

from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf import directions
from xfrk.cf.field import Field
from xfrk.cf.target import own_target
from xfrk.cf.units import length_in
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data import rows
from xfrk.core.geometry import KM_PER_DEGREE, regional_chart, wrap
from xfrk.core.prediction.points import leave_one_out
from xfrk.core.prediction.predictor import Predictor
from xfrk.errors import InputError, check_count
from xfrk.lazy.graphs import compute
from xfrk.operations import results
from xfrk.operations.fit import refit
from xfrk.operations.predict import answer, evaluate
from xfrk.operations.score import scores
from xfrk.operations.slices import SAVED_WITHOUT_DATA, Fit

# Goes before the name of a score if a variable has that name already.
_SPARE = "validation_"


def check_folds(folds: Any, block: Any, seed: Any) -> None:
    """Refuse bad settings before anything is fitted."""
    check_count("seed", seed, 0, np.inf)
    if folds != "loo":
        check_count('folds, unless "loo",', folds, 2)
    elif block is not None:
        raise InputError(
            'folds="loo" leaves out single observations. For blocks, give a number of folds.'
        )
    if block is not None:
        length_in("block", block, 1.0)


def _tiles(field: Field, xy: Floats, side: float) -> Floats:
    """Return the column and row of the square that each position lies in."""
    chart = regional_chart(field.system.surface, xy)
    if chart is not None:
        flat = chart.forward(xy)
        return np.floor((flat - flat.min(axis=0)) / side)
    row = np.floor((xy[:, 1] + 90) * KM_PER_DEGREE / side)
    middle = np.minimum((row + 0.5) * side / KM_PER_DEGREE - 90, 90)
    around = np.maximum(np.round(360 * KM_PER_DEGREE * np.cos(np.radians(middle)) / side), 1)
    return np.column_stack([np.floor((wrap(xy[:, 0]) + 180) / 360 * around), row])


def assign_folds(field: Field, folds: int | str, block: Any, seed: int) -> Ints:
    """Return each location's fold, the same in every slice, and -1 where nothing is observed."""
    columns, extra = field.table.columns, tuple(range(len(field.extra_dims)))
    seen = np.isfinite(columns[rows.VALUE]).any(axis=extra, keepdims=True)
    x, y, seen = np.broadcast_arrays(*compute(columns[rows.X], columns[rows.Y], seen))
    seen = seen & np.isfinite(x) & np.isfinite(y)
    fold, xy = np.full(seen.shape, -1, np.int32), np.column_stack([x[seen], y[seen]])
    if isinstance(folds, str):
        fold[seen] = np.arange(len(xy))
        return fold
    # Readings at one place go out together, and sorting frees the folds from the row order.
    keys = (
        xy
        if block is None
        else _tiles(field, xy, length_in("block", block, field.system.distance_metres))
    )
    units, unit = np.unique(keys[:, 0] + 1j * keys[:, 1], return_inverse=True)
    if len(units) < folds:
        kind, cure = ("locations", "") if block is None else ("blocks", " or smaller blocks")
        raise InputError(
            f"the data have {len(units)} {kind}, too few for {folds} folds. Use fewer folds{cure}."
        )
    fold[seen] = (np.random.default_rng(seed).permutation(len(units)) % folds)[unit]
    return fold


def _held_out(fit: Fit, fold: Ints) -> Any:
    field, target = fit.field, own_target(fit.field)
    values = field.table.columns[rows.VALUE]
    held = np.full((2, *field.table.shape), np.nan)
    for number in range(fold.max() + 1):
        rest = refit(fit, field.with_values(np.where(fold == number, np.nan, values)))
        np.copyto(held, np.asarray(answer(rest, target, as_observed=True)), where=fold == number)
    return held


def _whole(predictor: Predictor) -> Predictor:
    return predictor


def _left_out(fit: Fit) -> Any:
    """Return the outputs of `leave_one_out` on the data's own table."""
    field, target = fit.field, own_target(fit.field)
    if not field.transform.family:
        return evaluate(fit, target, leave_one_out, 3, methodcaller("alone"))
    table = field.table
    if table.chunks is not None:
        table = table.chunked(dict.fromkeys(table.dims[len(field.extra_dims) :], -1))
    return evaluate(fit, replace(target, table=table), leave_one_out, 3, _whole, table.size)


def cross_validate(fit: Fit, folds: int | str, block: Any, seed: int) -> xr.Dataset:
    """Return the result of `Dataset.frk.cross_validate`."""
    field = fit.field
    fold = assign_folds(field, folds, block, seed)
    held: Any = np.asarray(_left_out(fit))[:2] if folds == "loo" else _held_out(fit, fold)
    truth = np.asarray(field.table.columns[rows.VALUE])
    held = np.where(np.isfinite(truth) & np.isfinite(held[1]), held, np.nan)
    variables = results.with_error(fit, field.table.dims, held[0], held[1], as_observed=True)
    if field.period:
        held = [variable.data for variable in variables.values()]
        truth = directions.nearest_turn(
            np.asarray(field.table.columns[rows.ANGLE][0]), held[0], field.period
        )
    out, extra = results.on_own_places(fit, variables, "cross-validate"), len(field.extra_dims)
    numbers = xr.Variable(
        field.table.dims[extra:], fold[(0,) * extra], {"long_name": "fold; -1 for none"}
    )
    added = {"fold": numbers, **scores(truth, *held).variables}
    # The data's own names come first.
    return out.assign(
        {f"{_SPARE}{k}" if k in out.variables or k in out.dims else k: v for k, v in added.items()}
    )


def score_of(held: xr.Dataset, name: str) -> xr.DataArray:
    """Return one of the scores in a result of `cross_validate`."""
    return held[_SPARE + name if _SPARE + name in held else name]


def residuals(fit: Fit) -> xr.DataArray:
    """Return the result of `Model.residuals`."""
    field = fit.field
    if fit.single and fit.single[0].data.count > field.table.size:
        raise InputError(SAVED_WITHOUT_DATA)
    dims, (mean, se, values) = field.table.dims, _left_out(fit)
    if field.period:
        angle, error = (v.data for v in results.with_error(fit, dims, mean, se).values())
        given = directions.nearest_turn(field.table.columns[rows.ANGLE][0], angle, field.period)
        dims, values = dims[1:], (given - angle) / error
    attrs = {"long_name": f"standardised leave-one-out residual of {field.name}", "units": "1"}
    return results.as_array(fit, f"{field.name}_residual", xr.Variable(dims, values, attrs))
