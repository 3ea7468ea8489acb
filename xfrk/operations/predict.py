"""Predictions onto a target."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xfrk._runtime.limits import check_memory
from xfrk._runtime.progress import showing
from xfrk.cf import output
from xfrk.cf.directions import component_scale
from xfrk.cf.field import Field
from xfrk.cf.target import Target, located_target, read_target
from xfrk.cf.units import length_in
from xfrk.core.arrays import Floats
from xfrk.core.data import rows
from xfrk.core.prediction import points
from xfrk.core.prediction.cells import CellRequest
from xfrk.core.prediction.points import Request, with_sites
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, listing, refuse_pair, warn
from xfrk.fits import results
from xfrk.fits.by_place import evaluate_by_place
from xfrk.fits.slices import Fit, Job, SliceTask
from xfrk.fitting import notices
from xfrk.lazy.graphs import gathered
from xfrk.lazy.targets import Evaluation

# Cells are predicted this many at a time, since each batch factors P again.
_CELLS_AT_ONCE = 500_000


def _for_request(
    has_cells: bool, request: Request, predictor: Predictor, task: SliceTask
) -> Predictor:
    light = with_sites(predictor) if request.needs_sites else predictor.without_data()
    return replace(predictor, sites=light.sites) if has_cells else light


def evaluate(fit: Fit, target: Target, job: Job) -> Any:
    """Return a job's outputs over a target. They are lazy only if the target is chunked."""
    if target.table.chunks is None:
        check_memory(
            16.0 * job.outputs * target.table.size,
            f"a result at {target.table.size:,} places",
            "Pass chunks=, to keep it lazy, and write it to a file.",
        )
    if target.by_place is None:
        values = fit.evaluate(target, job)
    else:
        values = evaluate_by_place(fit, target, job)
    if isinstance(values, np.ndarray):
        return values
    if target.table.chunks is not None:
        asked = (target.slice_chunks or {}).items()
        return values.rechunk({1 + target.dims.index(dim): size for dim, size in asked})
    with showing("predicting", fit.spec.options.progress):
        return gathered(values)


def _prior_variance(predictor: Predictor, task: SliceTask) -> Any:
    return predictor.prior_variance()


def _for_many_places(predictor: Predictor) -> Predictor:
    return predictor.for_many_places()


def job_of(request: Request) -> Job:
    """Return the job that gives a request's outputs."""
    has_cells = isinstance(request, CellRequest)
    evaluation = (
        Evaluation(request, _CELLS_AT_ONCE)
        if has_cells
        else Evaluation(request, ready=_for_many_places)
    )
    prepare = partial(_for_request, has_cells, request)
    is_pointwise = not (has_cells or request.needs_sites)
    return Job(evaluation, request.outputs, prepare, is_pointwise=is_pointwise)


def answer(fit: Fit, target: Target, **asked: Any) -> Any:
    """Return the outputs of a `Request` with these fields, at a target's points or cells."""
    has_cells = rows.FIRST_CORNER in target.table.columns
    request = (CellRequest if has_cells else Request)(target.convert, **asked)
    if has_cells and request.fine_scale:
        refuse_pair('support="cells"', "fine_scale")
    return evaluate(fit, target, job_of(request))


def open_target(
    fit: Fit,
    target: Any,
    chunks: Any = None,
    coords: Any = None,
    crs: Any = None,
    where: Any = None,
    support: str = "points",
    trend: Trend | None = None,
    grids: Any = None,
) -> Target:
    """Read a target. It is lazy if it or the model's cube is chunked, or if chunks are given."""
    if chunks is None and not fit.field.is_single and fit.field.table.chunks is not None:
        chunks = {}
    step = fit.spec.options.time_step
    trend = trend or fit.spec.trend
    located = located_target(fit.field, trend, target, coords, crs)
    read = read_target(fit.field, trend, located, chunks, where, support, step, grids)
    notices.warn_of_far_target(fit.spec.prior.basis, fit.field, read)
    return read


def _probabilities(quantiles: Any) -> tuple[float, ...]:
    try:
        levels = np.atleast_1d(np.array([] if quantiles is None else quantiles, dtype=float))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim != 1 or not np.all((levels > 0) & (levels < 1)):
        raise InputError(
            f"quantiles must lie between 0 and 1, such as [0.025, 0.975]; not {quantiles!r}."
        )
    return _monotonic("quantiles", levels)


def _monotonic(option: str, levels: Floats) -> tuple[float, ...]:
    """Return levels in an order that CF allows for a coordinate."""
    steps = np.diff(levels)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        levels = np.unique(levels)
        warn(f"the values of {option} are put in rising order, without repeats: {listing(levels)}.")
    return tuple(levels.tolist())


def read_thresholds(field: Field | None, exceed: Any) -> tuple[float, ...]:
    """Check the `exceed` option."""
    try:
        levels = np.atleast_1d(np.array([] if exceed is None else exceed, dtype=float))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim != 1 or not np.isfinite(levels).all():
        raise InputError(
            f"exceed must be numbers in the data's units, such as [0.1, 20]; not {exceed!r}."
        )
    if len(levels) and field and field.period:
        refuse_pair("exceed", "a direction")
    return _monotonic("exceed", levels)


class Asked(NamedTuple):
    """What `Model.predict` is asked for. `reach` is `max_distance` in the model's units."""

    se: bool = True
    quantiles: tuple[float, ...] = ()
    reach: float | None = None
    fine_scale: bool = False
    thresholds: tuple[float, ...] = ()

    @classmethod
    def read(
        cls,
        field: Field,
        se: bool,
        quantiles: Any,
        max_distance: Any,
        fine_scale: bool,
        exceed: Any,
    ) -> Self:
        """Check the arguments."""
        reach = None
        if max_distance is not None:
            reach = length_in("max_distance", max_distance, field.system.distance_metres)
        return cls(
            bool(se), _probabilities(quantiles), reach, fine_scale, read_thresholds(field, exceed)
        )


def predict(fit: Fit, target: Target, asked: Asked) -> xr.Dataset:
    """Return the result of `Model.predict`."""
    values = answer(
        fit,
        target,
        se=bool(asked.se or fit.field.period),
        quantiles=asked.quantiles,
        max_distance=asked.reach,
        fine_scale=asked.fine_scale,
        thresholds=asked.thresholds,
    )
    return labelled(fit, target, asked, values)


def labelled(fit: Fit, target: Target, asked: Asked, values: Any) -> xr.Dataset:
    """Return a prediction from the outputs of its `Request`."""
    field = fit.field
    se, levels, _, _, thresholds = asked
    has_se = bool(se or field.period)
    dims = target.dims
    frame = target.frame
    means = field.possible.checked(field.name, values[0])
    variables = results.with_error(fit, dims, means, values[1] if has_se else None)
    if levels:
        attrs = output.value_attrs(field.name, field.attrs, "quantile")
        ends = values[1 + has_se :][: len(levels)]
        if field.period:
            angle, error = (variable.data for variable in variables.values())
            dims = dims[1:]
            ends = np.stack([(angle + ndtri(q) * error) % field.period for q in levels])
        variables[f"{field.name}_quantile"] = xr.Variable(("quantile", *dims), ends, attrs)
        labels = {"long_name": "probability", "units": "1"}
        frame = frame.assign_coords(
            quantile=xr.Variable("quantile", list(levels), labels, {"_FillValue": None})
        )
    if thresholds:
        variables |= results.exceedance(fit, dims, values[-len(thresholds) :])
        frame = results.with_thresholds(fit, frame, thresholds)
    if not se:
        variables.pop(f"{field.name}_se", None)
    results.mark_support(fit, variables, rows.FIRST_CORNER in target.table.columns)
    return results.result(fit, frame, target.mapping, variables, "predict")


def local_sd(fit: Fit, given: Any, chunks: Any, coords: Any, crs: Any) -> xr.DataArray:
    """Return the result of `Model.local_sd`."""
    has_terms = fit.spec.options.vertical or fit.spec.options.varying
    trend = fit.spec.trend if has_terms else Trend.parse(None)
    target = open_target(fit, given, chunks, coords, crs, trend=trend)
    field = fit.field
    dims = target.dims
    evaluation = Evaluation.of_slices(partial(points.local_sd, target.convert))
    values = evaluate(fit, target, Job(evaluation, 1, _prior_variance))[0]
    attrs = {"long_name": f"standard deviation of {field.name} about its trend, before any data"}
    if field.period:
        dims = dims[1:]
        values = np.sqrt((values**2).mean(axis=0)) / component_scale(field.period)
    if not field.transform.is_linear:
        attrs |= {"units": "1", "comment": "On the scale on which the field is normal."}
    elif "units" in field.attrs:
        attrs["units"] = field.attrs["units"]
    name = f"{field.name}_local_sd"
    out = results.result(
        fit, target.frame, target.mapping, {name: xr.Variable(dims, values, attrs)}, ""
    )
    return results.only(out, name, target.mapping)
