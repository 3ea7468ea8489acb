"""Predictions onto a target."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xfrk._runtime.limits import check_memory
from xfrk._runtime.progress import showing
from xfrk.cf import output
from xfrk.cf.target import Target, read_target
from xfrk.cf.units import length_in
from xfrk.core.prediction.points import Request, with_sites
from xfrk.core.prediction.posterior import Posterior
from xfrk.errors import InputError
from xfrk.lazy.graphs import compute
from xfrk.lazy.slices import Slice
from xfrk.lazy.targets import Evaluate, over_target
from xfrk.operations import results
from xfrk.operations.slices import Fit


def _prepare(needs_sites: bool, posterior: Posterior, part: Slice) -> Posterior:
    return with_sites(posterior) if needs_sites else posterior.alone()


def block_size(fit: Fit, target: Target) -> int:
    """Return the number of locations in the largest block of a target."""
    table, extra = target.table, len(fit.field.extra_dims)
    return int(
        np.prod((table.shape if table.chunks is None else [max(c) for c in table.chunks])[extra:])
    )


def settled(target: Target, values: Any) -> Any:
    """Compute a cube's values if the target was not chunked."""
    if target.table.chunks is not None or isinstance(values, np.ndarray):
        return values
    with showing("predicting", None):
        return compute(values)[0]


def evaluate(
    fit: Fit, target: Target, function: Evaluate, outputs: int, needs_sites: bool = False
) -> Any:
    """Return a function of each slice's predictor over a target, with the outputs first."""
    if target.table.chunks is None:
        check_memory(
            16.0 * outputs * target.table.size,
            f"a result at {target.table.size:,} places",
            "Pass chunks=, to keep it lazy, and write it to a file.",
        )
    size = outputs * block_size(fit, target)
    prepared = fit.each_slice(partial(_prepare, needs_sites), target.slices, size)
    return settled(target, over_target(function, prepared, target.table, outputs))


def open_target(
    fit: Fit,
    target: Any,
    chunks: Any = None,
    coords: Any = None,
    crs: Any = None,
    where: Any = None,
) -> Target:
    """Read a target. It is lazy if it or the model's cube is chunked, or if chunks are given."""
    if chunks is None and fit.single is None and fit.field.table.chunks is not None:
        chunks = {}
    return read_target(fit.field, fit.recipe.trend, target, chunks, coords, crs, where)[0]


def _probabilities(quantiles: Any) -> tuple[float, ...]:
    try:
        levels = np.atleast_1d(np.array([] if quantiles is None else quantiles, dtype=float))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim != 1 or not np.all((levels > 0) & (levels < 1)):
        raise InputError(
            f"quantiles must lie between 0 and 1, such as [0.025, 0.975]; not {quantiles!r}."
        )
    return tuple(levels.tolist())


def predict(
    fit: Fit,
    target: Target,
    se: bool,
    quantiles: Sequence[float] | None,
    max_distance: float | str | None,
    fine_scale: bool,
) -> xr.Dataset:
    """Return the result of `Model.predict`."""
    field = fit.field
    reach = (
        None
        if max_distance is None
        else length_in("max_distance", max_distance, field.system.distance_metres)
    )
    request = Request(
        target.convert, bool(se or field.period), _probabilities(quantiles), reach, fine_scale
    )
    values = evaluate(fit, target, request, request.outputs, fine_scale or reach is not None)
    dims, frame = target.table.dims, target.frame
    variables = results.with_error(fit, dims, values[0], values[1] if request.se else None)
    if request.quantiles:
        attrs = output.value_attrs(field.name, field.attrs, "quantile")
        ends = values[1 + request.se :]
        if field.period:
            angle, error = (variable.data for variable in variables.values())
            dims, ends = (
                dims[1:],
                np.stack([(angle + ndtri(q) * error) % field.period for q in request.quantiles]),
            )
        variables[f"{field.name}_quantile"] = xr.Variable(("quantile", *dims), ends, attrs)
        levels = xr.Variable(
            "quantile",
            list(request.quantiles),
            {"long_name": "probability", "units": "1"},
            {"_FillValue": None},
        )
        frame = frame.assign_coords(quantile=levels)
    if not se:
        variables.pop(f"{field.name}_se", None)
    return results.result(fit, frame, target.mapping, variables, "predict")
