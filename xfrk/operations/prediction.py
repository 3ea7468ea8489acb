"""Predictions onto a target."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf import output
from xfrk.cf.target import Target, read_target
from xfrk.cf.units import length_in
from xfrk.errors import InputError
from xfrk.lazy.graphs import compute
from xfrk.lazy.targets import Evaluate, over_target
from xfrk.operations.fitted import Fitted, Solved
from xfrk.predictor import Prepared, Request, observed_sites
from xfrk.progress import showing


def _prepare(with_sites: bool, solved: Solved) -> Prepared:
    sites = observed_sites(solved.kriged, solved.problem.data.gather()) if with_sites else None
    return Prepared(solved.kriged, sites)


def block_size(fitted: Fitted, target: Target) -> int:
    """Return the number of locations in the largest block of a target."""
    table, extra = target.table, len(fitted.field.extra_dims)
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
    fitted: Fitted, target: Target, function: Evaluate, outputs: int, with_sites: bool = False
) -> Any:
    """Return a function of each slice's predictor over a target, with the outputs first."""
    size = outputs * block_size(fitted, target)
    prepared = fitted.each_slice(partial(_prepare, with_sites), target.slices, size)
    return settled(target, over_target(function, prepared, target.table, outputs))


def open_target(fitted: Fitted, target: Any, chunks: Any, coords: Any, crs: Any) -> Target:
    """Read a target. It is lazy if it or the model's cube is chunked, or if chunks are given."""
    if chunks is None and fitted.single is None and fitted.field.table.chunks is not None:
        chunks = {}
    return read_target(fitted.field, fitted.recipe.trend.variables, target, chunks, coords, crs)[0]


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
    fitted: Fitted,
    target: Target,
    se: bool,
    quantiles: Sequence[float] | None,
    max_distance: float | str | None,
    fine_scale: bool,
) -> xr.Dataset:
    """Return the result of `Model.predict`."""
    field = fitted.field
    reach = (
        None
        if max_distance is None
        else length_in("max_distance", max_distance, field.system.distance_metres)
    )
    request = Request(target.convert, bool(se), _probabilities(quantiles), reach, fine_scale)
    values = evaluate(fitted, target, request, request.outputs, fine_scale or reach is not None)
    dims, frame = target.table.dims, target.frame
    variables = output.with_error(
        field.name, field.attrs, dims, values[0], values[1] if se else None
    )
    if request.quantiles:
        attrs = output.value_attrs(field.name, field.attrs, "quantile")
        variables[f"{field.name}_quantile"] = xr.Variable(
            ("quantile", *dims), values[1 + request.se :], attrs
        )
        levels = xr.Variable(
            "quantile",
            list(request.quantiles),
            {"long_name": "probability", "units": "1"},
            {"_FillValue": None},
        )
        frame = frame.assign_coords(quantile=levels)
    return output.result(
        frame, target.mapping, variables, f"predict {field.name}", fitted.settings()
    )
