"""Means and totals over periods of a series, and their errors.

The mean is that of the predictions, and a total is the mean of their multiples. If the result is
linear, its error has a closed form. Over n times, with lasting errors gₜ and passing errors eₜ
whose correlation in time is C,

    n² se² = (Σ gₜ)² + Σ wₜ eₜ²        wₜ = Σᵤ C[t, u] σᵤ / σₜ

σₜ is the scale of a time's field. That is exact if its errors differ from the others' only in that
scale, and otherwise a little cautious. The seasons' errors cancel over a year, so gₜ holds only
what the period leaves of them.

Where the model has no such C, the error comes from seeded draws, which know how errors last:

    se² = Var(mean of the draws) × (mean of the times' se²) / (mean of the draws' variances)

The ratio takes out most of the draws' own noise, and makes a period of one time exact.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from xfrk._runtime.progress import showing
from xfrk.cf.field import Field
from xfrk.cf.possible import Possible
from xfrk.cf.target import Target
from xfrk.cf.time.periods import STATISTICS, Periods
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data import rows
from xfrk.core.prediction.points import InParts
from xfrk.core.prediction.predictor import Predictor
from xfrk.errors import InputError, check_choice, refuse_pair
from xfrk.fits.slices import Fit, OfSlice, SliceTask
from xfrk.lazy.graphs import compute
from xfrk.lazy.table import plainly
from xfrk.operations.predict import Asked, answer, job_of, labelled
from xfrk.operations.simulate import draws_job, numbered

MEMBERS = 200
# The places times slices whose draws are held at once, and the slices that there is room for.
_DRAWN_PLACES, _DRAWN_RUN = 80_000, 16


def periods_of(field: Field, target: Target, period: Any, statistic: Any) -> Periods | None:
    """Group a target's times, if a period is asked for."""
    is_sum = check_choice("statistic", statistic, STATISTICS) == "sum"
    if period is None:
        if is_sum:
            raise InputError('statistic="sum" needs a period, such as "MS" or "all". Give one.')
        return None
    if is_sum and field.period:
        refuse_pair('statistic="sum"', "a direction")
    if field.time_name is None:
        raise InputError(
            "period needs a model that was fitted with time=True. Without it the slices are "
            "independent, and the error of their mean would be far too small."
        )
    if field.time_axis is not None:
        dims = [] if target.by_place is not None else [target.table.dims[field.time_axis]]
    else:
        times = target.table.columns[rows.TIME].shape
        places = np.broadcast_shapes(*(target.table.columns[key].shape for key in (rows.X, rows.Y)))
        along = zip(target.table.dims, times, places, strict=True)
        dims = [dim for dim, count, place_count in along if count > 1 and place_count == 1]
    if len(dims) != 1:
        raise InputError("period needs the same times at every place. Give the target a time axis.")
    return Periods.of(target.frame, dims[0], field.time_name, period, statistic, field.attrs)


def of_statistic(fit: Fit, periods: Periods) -> Fit:
    """Return the fit whose field describes the periods' results. A total has no usual limits."""
    if periods.statistic == "mean":
        return fit
    return replace(fit, field=replace(fit.field, attrs=periods.attrs, possible=Possible()))


def passing_weights(fit: Fit, target: Target, periods: Periods) -> Floats | None:
    """Return w for each slice of a target; None if a period's error needs draws."""
    return fit.passing_weights(target, periods.members) if fit.field.transform.is_linear else None


def _in_period(
    times: Floats, periods: Ints, prepare: OfSlice, predictor: Predictor, task: SliceTask
) -> Any:
    return prepare(predictor.in_period(times, periods), task)


def in_periods(target: Target, periods: Periods, prepare: OfSlice) -> OfSlice:
    """Return a function of each slice whose lasting error is that of its period's mean."""
    times = target.slices[target.table.dims.index(periods.dim)][np.concatenate(periods.members)]
    numbers = np.repeat(np.arange(len(periods.members)), [len(one) for one in periods.members])
    return partial(_in_period, times, numbers, prepare)


def error_of_mean(weighted: Any, lasting: Any, axis: int) -> Any:
    """Return that over some times, given wₜ eₜ² and gₜ."""
    return np.sqrt(weighted.sum(axis) + lasting.sum(axis) ** 2) / lasting.shape[axis]


def _in_small_chunks(fit: Fit, target: Target, periods: Periods) -> Target:
    """Return a target whose blocks have room for the draws."""
    table = target.table
    extra = len(fit.field.extra_dims)
    chunks: dict[Any, Any] = {} if periods.dim in table.dims[:extra] else {periods.dim: 1}
    room = _DRAWN_PLACES if chunks else _DRAWN_PLACES // _DRAWN_RUN
    for axis in reversed(range(extra, len(table.dims))):
        if table.dims[axis] != periods.dim:
            present = max(table.chunks[axis]) if table.chunks else table.shape[axis]
            chunks[table.dims[axis]] = min(present, room)
            room = max(room // present, 1)
    return replace(target, table=numbered(table.chunked(chunks), extra), has_given_chunks=True)


def _times(values: Any, axis: int, times: Ints) -> Any:
    """Return some times of an array that has its outputs first."""
    return values[(*[slice(None)] * (axis + 1), plainly(times))]


def _outputs(fit: Fit, asked: Asked, mean: Any, se: Any, draws: Any = None) -> Any:
    """Return a period's outputs. Unless the result is linear, there are `draws` of its mean."""
    outputs = [mean, se][: 1 + bool(asked.se or fit.field.period)]
    if fit.field.transform.is_linear:
        outputs += [mean + ndtri(level) * se for level in asked.quantiles]
        outputs += [ndtr((mean - level) / da.maximum(se, 1e-300)) for level in asked.thresholds]
    else:
        draws = draws.rechunk({0: -1})
        outputs += [da.quantile(draws, level, axis=0) for level in asked.quantiles]
        outputs += [(draws > level).mean(0) + 0 * mean for level in asked.thresholds]
    return da.stack(outputs)


def _in_closed_form(
    fit: Fit, target: Target, asked: Asked, periods: Periods, weights: Floats
) -> Iterator[Any]:
    axis = target.dims.index(periods.dim)
    job = job_of(InParts(target.convert, max_distance=asked.reach))
    values = fit.evaluate(target, job._replace(prepare=in_periods(target, periods, job.prepare)))
    weights = weights.reshape(1, *weights.shape, *[1] * (values.ndim - 1 - weights.ndim))
    for times in periods.members:
        mean, passing, lasting = _times(values, axis, times)
        scales = periods.scales_along(axis, mean.ndim)[times]
        weighted = passing * (scales**2 * _times(weights, axis, times)[0])
        se = error_of_mean(weighted, scales * lasting, axis)
        yield _outputs(fit, asked, (scales * mean).mean(axis), se)


def _by_draws(fit: Fit, target: Target, asked: Asked, periods: Periods) -> Iterator[Any]:
    axis = target.dims.index(periods.dim)
    target = _in_small_chunks(fit, target, periods)
    normal = answer(fit, target, max_distance=asked.reach)
    draws = fit.evaluate(target, draws_job(target, MEMBERS, 0))
    for times in periods.members:
        scales = periods.scales_along(axis, normal.ndim - 1)[times]
        means, errors = _times(normal, axis, times) * scales
        drawn = _times(draws, axis, times) * scales - means
        of_mean = drawn.mean(axis + 1)
        ratio = (errors**2).mean(axis) / da.maximum((drawn**2).mean((0, axis + 1)), 1e-300)
        se = da.sqrt((of_mean**2).mean(0) * ratio)
        yield _outputs(fit, asked, means.mean(axis), se, means.mean(axis) + of_mean)


def _of_periods(fit: Fit, target: Target, asked: Asked, periods: Periods) -> Iterable[Any]:
    """Return each period's outputs, lazily."""
    if not (asked.se or asked.quantiles or asked.thresholds or fit.field.period):
        axis = target.dims.index(periods.dim)
        means = answer(fit, target, se=False, max_distance=asked.reach)
        means = means * periods.scales_along(axis, means.ndim - 1)
        return [_times(means, axis, times).mean(axis + 1) for times in periods.members]
    if (weights := passing_weights(fit, target, periods)) is None:
        return _by_draws(fit, target, asked, periods)
    return _in_closed_form(fit, target, asked, periods, weights)


def predict(fit: Fit, target: Target, asked: Asked, periods: Periods) -> xr.Dataset:
    """Return the result of `Model.predict` with `period`."""
    if asked.fine_scale:
        refuse_pair("period", "fine_scale")
    if rows.FIRST_CORNER in target.table.columns:
        refuse_pair("period", 'support="cells" (see average)')
    has_own_times = periods.dim not in target.table.dims[: len(target.slices)]
    table = target.table.chunked({periods.dim: 1} if has_own_times else {})
    each = _of_periods(fit, replace(target, table=table, slice_chunks=None), asked, periods)
    values = da.stack(list(each), target.dims.index(periods.dim) + 1)
    if target.table.chunks is None:
        with showing("predicting", fit.spec.options.progress):
            (values,) = compute(values)
    target = replace(target, frame=periods.relabelled(target.frame))
    out = labelled(of_statistic(fit, periods), target, asked, values)
    return periods.mark(out, fit.field.name)
