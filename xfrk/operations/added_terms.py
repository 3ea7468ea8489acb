"""What a fit learnt of height and of varying coefficients."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk.core.basis.terms import Layer, Term, Varying
from xfrk.core.prediction import points
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, refuse_pair
from xfrk.fits import results
from xfrk.fits.slices import Fit, Job, SliceTask
from xfrk.lazy.targets import Evaluation
from xfrk.operations.predict import evaluate, open_target

# A term with less than this share of the variance of the finest level and the fine scale is idle.
_IDLE = 0.02


def _without_data(predictor: Predictor, task: SliceTask) -> Predictor:
    return predictor.without_data()


def coefficient_map(fit: Fit, given: Any, chunks: Any, coords: Any, crs: Any) -> xr.Dataset:
    """Return the result of `Model.coefficient_map`."""
    field = fit.field
    trend = fit.spec.trend
    names = fit.spec.options.varying
    if not names:
        raise InputError('no coefficient of this model varies. Fit it with varying="name".')
    if field.period:
        refuse_pair("coefficient_map", "a direction")
    columns = [trend.column_of(name) for name in names]
    target = open_target(fit, given, chunks, coords, crs, trend=Trend.parse(None))
    evaluation = Evaluation.of_slices(partial(points.coefficients, target.convert, columns))
    job = Job(evaluation, 2 * len(names), _without_data)
    values = evaluate(fit, target, job)
    variables = {}
    for number, (name, column) in enumerate(zip(names, columns, strict=True)):
        label = trend.names()[column]
        attrs = {"long_name": f"coefficient of {label} in {field.name}"}
        units = field.attrs.get("units"), field.covariate_units.get(label)
        if all(units) and field.transform.is_linear:
            attrs["units"] = "1" if units[0] == units[1] else f"({units[0]})/({units[1]})"
        error = attrs | {"long_name": f"standard error of the {attrs['long_name']}"}
        attrs["ancillary_variables"] = f"{name}_coefficient_se"
        variables[f"{name}_coefficient"] = xr.Variable(target.dims, values[2 * number], attrs)
        variables[f"{name}_coefficient_se"] = xr.Variable(
            target.dims, values[2 * number + 1], error
        )
    return results.result(fit, target.frame, target.mapping, variables, "map the coefficients of")


def _usual(fit: Fit, term: Term) -> tuple[float, float] | None:
    """Return the median sd and range of a term in the slices that use it; None if none does."""
    used = []
    for one in fit.parameters.flat:
        if one.has_covariance and one.report.status != "white":
            named = fit.spec.prior.report(one.covariance.theta)
            variance = named[f"{term.group}_variance"]
            if variance > _IDLE * (np.ravel(named["variance"])[-1] + one.covariance.fine):
                used.append([np.sqrt(variance), named[f"{term.group}_range"]])
    if not used:
        return None
    sd, reach = np.median(used, axis=0)
    return float(sd), float(reach)


def _vertical(fit: Fit, name: str) -> str:
    layers = [term for term in fit.spec.prior.basis.added if isinstance(term, Layer)]
    if not layers or (usual := _usual(fit, layers[0])) is None:
        return f"{name}: dropped, since it adds nothing"
    middles = layers[0].heights.middles
    units = f" {fit.field.covariate_units.get(name, '')}".rstrip()
    # Layers a step apart are as good as unrelated, as places a range apart are.
    height = np.ptp(middles) / (len(middles) - 1) / usual[1]
    distance = fit.field.system.distance_units or "unit of distance"
    if distance == "m":
        height *= 1000
        distance = "km"
    return (
        f"{name}: {len(layers)} layers from {middles[0]:,.4g} to {middles[-1]:,.4g}{units}, of sd "
        f"{usual[0]:.2g}; {float(f'{height:.2g}'):g}{units} of it counts as 1 {distance}"
    )


def _varying(fit: Fit, term: Varying) -> str:
    name = term.trend.names()[term.column]
    if (usual := _usual(fit, term)) is None:
        return f"{name}: proved constant"
    units = f" {fit.field.system.distance_units}".rstrip()
    return f"{name}: sd {usual[0] / term.spread:.2g}, range {float(f'{usual[1]:.2g}'):,g}{units}"


def summary_lines(fit: Fit) -> dict[str, str]:
    """Return what the summary says of `vertical` and `varying`."""
    lines = {}
    if name := fit.spec.options.vertical:
        lines["vertical"] = _vertical(fit, name)
    if terms := [term for term in fit.spec.prior.basis.added if isinstance(term, Varying)]:
        lines["varying"] = "; ".join(_varying(fit, term) for term in terms)
    return lines
