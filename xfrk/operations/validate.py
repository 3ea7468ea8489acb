"""Cross-validation, and standardised residuals."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf import directions
from xfrk.cf.field import Field
from xfrk.cf.masks import aligned
from xfrk.cf.output import flag
from xfrk.cf.target import own_target
from xfrk.cf.tidy import tidied
from xfrk.cf.units import length_in
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data import rows
from xfrk.core.estimation.outliers import mark_outliers
from xfrk.core.geometry import KM_PER_DEGREE, regional_chart, wrap
from xfrk.core.prediction.points import leave_one_out
from xfrk.core.prediction.predictor import Predictor
from xfrk.errors import InputError, check_count, listing
from xfrk.fits import results
from xfrk.fits.slices import SAVED_WITHOUT_DATA, Fit, Job, SliceTask
from xfrk.lazy.graphs import compute
from xfrk.lazy.targets import Evaluate, Evaluation
from xfrk.operations.fit import refit
from xfrk.operations.predict import answer, evaluate
from xfrk.operations.score import scores

# Goes before the name of a score if a variable has that name already.
_SPARE = "validation_"
_MOST_FOLDS = 1000
FAMILY_SCORES = {
    "deviance": "mean deviance",
    "brier": "Brier score of a success, or of a value above the floor",
}


def check_folds(folds: Any, block: Any, seed: Any) -> None:
    """Refuse bad settings before anything is fitted."""
    check_count("seed", seed, 0, np.inf)
    if not isinstance(folds, str):
        check_count('folds, unless "loo" or a name,', folds, 2)
    elif block is not None:
        raise InputError(
            f"folds={folds!r} says what to leave out. For blocks, give a number of folds."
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
    columns = field.table.columns
    extra = tuple(range(len(field.extra_dims)))
    seen = np.isfinite(columns[rows.VALUE]).any(axis=extra, keepdims=True)
    x, y, seen = np.broadcast_arrays(*compute(columns[rows.X], columns[rows.Y], seen))
    seen = seen & np.isfinite(x) & np.isfinite(y)
    fold = np.full(seen.shape, -1, np.int32)
    xy = np.column_stack([x[seen], y[seen]])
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


def _named_folds(ds: xr.Dataset, field: Field, name: str) -> Ints:
    """Return a variable's labels as fold numbers on the table's dimensions; -1 for no label."""
    if name not in ds.variables:
        raise InputError(
            f'folds must be a whole number of 2 or more, "loo", or one of the variables: '
            f"{listing(ds.variables)}; not {name!r}."
        )
    labels = aligned(tidied(ds, [field.name]), name, "folds", field.given_dims)
    numbers, distinct = pd.factorize(labels.values.ravel(), sort=True)
    if not 2 <= len(distinct) <= _MOST_FOLDS:
        raise InputError(
            f"{name!r} has {len(distinct):,} labels, and folds needs from 2 to {_MOST_FOLDS:,}. "
            "Group them."
        )
    fold = xr.Variable(labels.dims, numbers.reshape(labels.shape).astype(np.int32))
    return np.asarray(field.as_column(fold, -1))


def _held_out(fit: Fit, fold: Ints, like: Fit | None) -> Any:
    field = fit.field
    target = own_target(fit.field)
    values = field.table.columns[rows.VALUE]
    held = np.full((3, *field.table.shape), np.nan)
    for number in range(fold.max() + 1):
        rest = refit(fit, field.with_values(np.where(fold == number, np.nan, values)), like)
        wanted = replace(target, table=target.table.with_columns({rows.WHERE: fold == number}))
        predicted = answer(rest, wanted, as_observed=True, thresholds=(field.transform.mark,))
        np.copyto(held, np.asarray(predicted), where=fold == number)
    return held


def _whole(predictor: Predictor, task: SliceTask) -> Predictor:
    return predictor


def _without_data(predictor: Predictor, task: SliceTask) -> Predictor:
    return predictor.for_left_out()


def _by_slice(fit: Fit, function: Evaluate, outputs: int) -> Any:
    """Return a function of each whole slice's own rows."""
    target = own_target(fit.field)
    table = fit.field.table
    if table.chunks is not None:
        table = table.chunked(dict.fromkeys(table.dims[len(fit.field.extra_dims) :], -1))
    job = Job(Evaluation.of_slices(function, table.size), outputs, _whole, kind="data")
    return evaluate(fit, replace(target, table=table), job)


def at_observations(fit: Fit, function: Evaluate, outputs: int) -> Any:
    """Return a function of leave-one-out predictions, on the data's own table."""
    _check_observations(fit)
    if fit.field.transform.family:
        return _by_slice(fit, function, outputs)
    job = Job(Evaluation.of_slices(function), outputs, _without_data, kind="data")
    return evaluate(fit, own_target(fit.field), job)


def _left_out(fit: Fit) -> Any:
    return at_observations(fit, leave_one_out, 4)


def _labels_by(ds: xr.Dataset, field: Field, by: Any, fold: Ints) -> tuple[Ints, xr.Variable]:
    """Return each row's number among the labels that `by` gives, or -1; and those labels."""
    ds = tidied(ds, [field.name])
    if by == "fold" and by not in ds.variables:
        return fold, xr.Variable([by], np.arange(fold.max() + 1))
    if not isinstance(by, str) or (by not in ds.variables and by not in ds.dims):
        raise InputError(
            f"by must name a variable or a dimension: {listing([*ds.variables, *ds.dims])}; "
            f"not {by!r}."
        )
    labels = aligned(ds, ds[by], "by", field.given_dims)
    numbers, distinct = pd.factorize(labels.values.ravel(), sort=True)
    column = field.as_column(xr.Variable(labels.dims, numbers.reshape(labels.shape)), -1)
    return np.asarray(column), xr.Variable([by], np.asarray(distinct), labels.attrs)


def _scores(truth: Floats, held: Any, shares: Mapping[str, Floats]) -> xr.Dataset:
    """Return the scores of flat columns; NaN if none has a truth and a prediction."""
    if not len(truth):
        return scores(0.0, 0.0, 1.0) * np.nan
    family = {
        name: ((), share.mean(), {"long_name": FAMILY_SCORES[name]})
        for name, share in shares.items()
    }
    return scores(truth, *held).assign(family)


def _scores_by(
    numbers: Ints, labels: xr.Variable, truth: Floats, held: Any, shares: Mapping[str, Floats]
) -> xr.Dataset:
    """Return the scores of each label's rows, and how many those are."""
    order = np.argsort(numbers, kind="stable")
    groups = np.split(order, np.searchsorted(numbers[order], np.arange(labels.size)))[1:]
    each = [
        _scores(truth[at], held[:, at], {name: share[at] for name, share in shares.items()})
        for at in groups
    ]
    table = xr.concat(each, labels.dims[0], data_vars="all")
    for name, variable in _scores(truth, held, shares).items():
        table[name].attrs = variable.attrs
    counts = labels.dims, [len(at) for at in groups], {"long_name": "values scored"}
    return table.assign(count=counts).assign_coords({labels.dims[0]: labels})


def cross_validate(
    ds: xr.Dataset, fit: Fit, folds: int | str, block: Any, seed: int, like: Fit | None, by: Any
) -> xr.Dataset:
    """Return the result of `Dataset.frk.cross_validate`, for a fit that may be `like` a model."""
    field = fit.field
    is_named = isinstance(folds, str) and folds != "loo"
    fold = (
        _named_folds(ds, field, str(folds)) if is_named else assign_folds(field, folds, block, seed)
    )
    grouping = None if by is None else _labels_by(ds, field, by, fold)
    held: Any = np.asarray(_left_out(fit))[:3] if folds == "loo" else _held_out(fit, fold, like)
    truth = np.asarray(field.table.columns[rows.VALUE])
    if field.transform.family == "censored":
        truth = np.clip(truth, field.transform.mark, fit.spec.options.ceiling)
    scored = np.isfinite(truth) & np.isfinite(held[1])
    held = np.where(scored, held, np.nan)
    size = np.broadcast_to(np.asarray(field.table.columns.get(rows.SIZE, 1.0)), truth.shape)
    shares = field.transform.scores(*(part[scored] for part in (truth, held[0], size, held[2])))
    variables = results.with_error(fit, field.table.dims, held[0], held[1], as_observed=True)
    if field.period:
        held = [variable.data for variable in variables.values()]
        truth = directions.nearest_turn(
            np.asarray(field.table.columns[rows.ANGLE][0]), held[0], field.period
        )
    out = results.on_own_places(fit, variables, "cross-validate")
    numbers = xr.Variable(field.table.dims, fold, {"long_name": "fold; -1 for none"}).squeeze()
    if field.period:
        scored = scored.all(axis=0)
    if not scored.any():
        raise InputError("no observation could be predicted from the others. Use more folds.")
    flat = np.array([held[0][scored], held[1][scored]])
    if grouping is None:
        table = _scores(truth[scored], flat, shares)
    else:
        label_numbers, labels = grouping
        label_numbers = np.broadcast_to(
            label_numbers[0] if field.period else label_numbers, scored.shape
        )
        table = _scores_by(label_numbers[scored], labels, truth[scored], flat, shares)
        if by in out.dims:  # The scores take the data's own order.
            table = table.reindex({by: out[by].values}).drop_vars([by])
        else:
            out = out.drop_vars([by], errors="ignore").assign_coords({by: table[by]})
    added = {"fold": field.as_given(numbers)} if by != "fold" else {}
    added |= {str(name): table.variables[name] for name in table.data_vars}
    # The data's own names come first.
    return out.assign(
        {f"{_SPARE}{k}" if k in out.variables or k in out.dims else k: v for k, v in added.items()}
    )


def score_of(held: xr.Dataset, name: str) -> xr.DataArray:
    """Return one of the scores in a result of `cross_validate`."""
    return held[_SPARE + name if _SPARE + name in held else name]


def _check_observations(fit: Fit) -> None:
    if fit.single and fit.single[0].data.count > fit.field.table.size:
        raise InputError(SAVED_WITHOUT_DATA)


def outliers(fit: Fit) -> xr.DataArray:
    """Return the result of `Model.outliers`."""
    _check_observations(fit)
    field = fit.field
    dims = fit.field.table.dims
    marks = _by_slice(fit, partial(mark_outliers, fit.spec.trend), 1)[0] > 0
    if field.period:
        dims = dims[1:]
        marks = marks.any(axis=0)
    label = f"whether its neighbours contradict {field.name}"
    return results.as_array(
        fit, f"{field.name}_outlier", flag(dims, marks, label, "plausible outlier")
    )


def residuals(fit: Fit) -> xr.DataArray:
    """Return the result of `Model.residuals`."""
    _check_observations(fit)
    field = fit.field
    dims = field.table.dims
    mean, se, _, values = _left_out(fit)
    if field.period:
        angle, error = (v.data for v in results.with_error(fit, dims, mean, se).values())
        given = directions.nearest_turn(field.table.columns[rows.ANGLE][0], angle, field.period)
        dims = dims[1:]
        values = (given - angle) / error
    attrs = {"long_name": f"standardised leave-one-out residual of {field.name}", "units": "1"}
    return results.as_array(fit, f"{field.name}_residual", xr.Variable(dims, values, attrs))
