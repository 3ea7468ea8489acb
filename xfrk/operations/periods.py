"""Means over periods of a series, and their errors.

The mean is that of the predictions. Its error comes from seeded draws, which know how errors last:

    se² = Var(mean of the draws) × (mean of the times' se²) / (mean of the draws' variances)

The ratio takes out most of the draws' own noise, and makes a period of one time exact.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from xfrk._runtime.progress import showing
from xfrk.cf.target import Target
from xfrk.cf.time.periods import Periods
from xfrk.core.data import rows
from xfrk.core.prediction.draws import evaluate_draws
from xfrk.errors import InputError, refuse_pair
from xfrk.fits.slices import Fit, Job
from xfrk.lazy.graphs import compute
from xfrk.lazy.table import plainly
from xfrk.operations.predict import Asked, answer, labelled
from xfrk.operations.simulate import draw_ensemble, numbered

MEMBERS = 200
# The places whose draws are held at once, for one time.
_DRAWN_PLACES = 20_000


def periods_of(fit: Fit, target: Target, period: Any) -> Periods:
    """Group a target's times."""
    field = fit.field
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
    return Periods.of(target.frame, dims[0], field.time_name, period)


def _in_small_chunks(fit: Fit, target: Target, periods: Periods) -> Target:
    table = target.table
    extra = len(fit.field.extra_dims)
    chunks: dict[Any, Any] = {} if periods.dim in table.dims[:extra] else {periods.dim: 1}
    room = _DRAWN_PLACES
    for axis in reversed(range(extra, len(table.dims))):
        if table.dims[axis] != periods.dim:
            present = max(table.chunks[axis]) if table.chunks else table.shape[axis]
            chunks[table.dims[axis]] = min(present, room)
            room = max(room // present, 1)
    return replace(target, table=numbered(table.chunked(chunks), extra))


def _of_period(fit: Fit, asked: Asked, axis: int, normal: Any, draws: Any) -> Any:
    """Return a period's outputs, given its times' means and errors, and their draws."""
    mean = normal[0].mean(axis)
    if draws is None:
        return mean[None]
    errors = draws - normal[0]
    drawn = errors.mean(axis + 1)
    each = (errors**2).mean((0, axis + 1))
    ratio = (normal[1] ** 2).mean(axis) / da.maximum(each, 1e-300)
    se = da.sqrt((drawn**2).mean(0) * ratio)
    outputs = [mean, se][: 1 + bool(asked.se or fit.field.period)]
    if fit.field.transform.is_linear:
        outputs += [mean + ndtri(level) * se for level in asked.quantiles]
        outputs += [ndtr((mean - level) / da.maximum(se, 1e-300)) for level in asked.thresholds]
    else:
        means = (mean + drawn).rechunk({0: -1})
        outputs += [da.quantile(means, level, axis=0) for level in asked.quantiles]
        outputs += [(means > level).mean(0) + 0 * mean for level in asked.thresholds]
    return da.stack(outputs)


def predict(fit: Fit, target: Target, asked: Asked, period: Any) -> xr.Dataset:
    """Return the result of `Model.predict` with `period`."""
    periods = periods_of(fit, target, period)
    if asked.fine_scale:
        refuse_pair("period", "fine_scale")
    if rows.FIRST_CORNER in target.table.columns:
        refuse_pair("period", 'support="cells" (see average)')
    needs_draws = bool(asked.se or asked.quantiles or asked.thresholds or fit.field.period)
    lazy = _in_small_chunks(fit, target, periods)
    normal = answer(fit, lazy, se=needs_draws, max_distance=asked.reach)
    draws = None
    if needs_draws:
        prepare = partial(draw_ensemble, MEMBERS, 0)
        draws = fit.evaluate(
            lazy, Job(partial(evaluate_draws, lazy.convert), MEMBERS, prepare, kind="draws")
        )

    axis = target.dims.index(periods.dim)
    each = []
    for members in periods.members:
        index = (*[slice(None)] * (axis + 1), plainly(members))
        each.append(
            _of_period(fit, asked, axis, normal[index], None if draws is None else draws[index])
        )
    values = da.stack(each, axis + 1)
    if target.table.chunks is None:
        with showing("predicting", fit.spec.options.progress):
            (values,) = compute(values)
    out = labelled(fit, replace(target, frame=periods.relabelled(target.frame)), asked, values)
    return periods.mark(out, fit.field.name)
