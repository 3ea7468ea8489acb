"""A fit's numbers as a labelled result."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xfrk.cf import directions, output
from xfrk.cf.output import CellMethod
from xfrk.errors import InputError, listing, warn
from xfrk.fits.slices import Fit

THRESHOLD = "threshold"
_MOST_INPUTS = 400  # NetCDF-4 holds short attributes more cheaply.
_AGAINST = {
    False: "against a new observation: it includes the whole nugget",
    True: "against the true value: it leaves out measurement error",
}


def with_error(
    fit: Fit, dims: Sequence[Hashable], value: Any, se: Any = None, as_observed: bool = False
) -> dict[str, xr.Variable]:
    """Return `{name}` and, if given, `{name}_se`. A direction's components become its angle."""
    field = fit.field
    name = fit.field.name
    if field.period and dims[0] == directions.COMPONENT:
        se = None if se is None else directions.angle_error(value, se, field.period)
        dims = dims[1:]
        value = directions.angle(value, field.period)
    variables = {name: xr.Variable(dims, value, output.value_attrs(name, field.attrs))}
    if se is not None:
        attrs = output.value_attrs(name, field.attrs, "standard error")
        of_truth = fit.spec.options.has_noise and not as_observed
        attrs["long_name"] += ", without measurement error" * of_truth
        attrs["comment"] = f"The error {_AGAINST[of_truth]}."
        if field.transform.family in ("poisson", "binomial") and not as_observed:
            attrs["comment"] = "The error of the expected count: it leaves out counting noise."
        variables[f"{name}_se"] = xr.Variable(dims, se, attrs)
    return variables


def result(
    fit: Fit,
    frame: xr.Dataset,
    mapping: Hashable | None,
    variables: Mapping[str, xr.Variable],
    verb: str,
    **more: str,
) -> xr.Dataset:
    """Put variables on a frame, with the model's settings and `more` as attributes."""
    if fit.field.period:
        frame = frame.drop_vars([directions.COMPONENT], errors="ignore")
    settings = fit.settings() | more
    if fit.field.inputs:
        settings["inputs"] = listing(fit.field.inputs, _MOST_INPUTS)
    return output.result(frame, mapping, variables, f"{verb} {fit.field.name}", settings)


def on_own_places(fit: Fit, variables: Mapping[str, xr.Variable], verb: str) -> xr.Dataset:
    """Put variables on the fitted data's own coordinates, in their own order."""
    field = fit.field
    frame = field.frame if field.long is None else field.long.coordinates
    variables = {name: field.as_given(variable) for name, variable in variables.items()}
    return result(fit, frame, field.mapping, variables, verb)


def as_array(fit: Fit, name: str, variable: xr.Variable) -> xr.DataArray:
    """Return one variable on the fitted data's own coordinates, with their grid mapping."""
    return only(on_own_places(fit, {name: variable}, ""), name, fit.field.mapping)


def only(out: xr.Dataset, name: str, mapping: Hashable | None) -> xr.DataArray:
    """Return one variable of a result, with its grid mapping."""
    if mapping in out.data_vars:
        out = out.set_coords([mapping])
        out[name].encoding["grid_mapping"] = out[name].attrs.pop("grid_mapping")
    return out[name]


def exceedance(fit: Fit, dims: Sequence[Hashable], values: Any) -> dict[str, xr.Variable]:
    """Return `{name}_exceedance`, from probabilities that have the thresholds first."""
    if THRESHOLD in dims:
        raise InputError(f"exceed needs the dimension {THRESHOLD!r}, which is taken. Rename it.")
    attrs = {"long_name": f"probability of {fit.field.name} above the threshold", "units": "1"}
    return {f"{fit.field.name}_exceedance": xr.Variable((THRESHOLD, *dims), values, attrs)}


def with_thresholds(fit: Fit, frame: xr.Dataset, thresholds: Sequence[float]) -> xr.Dataset:
    """Return a frame with the coordinate of `exceedance`."""
    attrs = {"long_name": "threshold"} | {k: v for k, v in fit.field.attrs.items() if k == "units"}
    levels = xr.Variable(THRESHOLD, list(thresholds), attrs, {"_FillValue": None})
    return frame.drop_vars([THRESHOLD], errors="ignore").assign_coords({THRESHOLD: levels})


def _with_area_method(earlier: list[CellMethod], spatial: set[Hashable], method: str) -> str:
    """Return cell methods whose part over space is `method`. All else keeps its meaning."""
    entries: list[CellMethod] = []
    is_said = False
    for entry in earlier:
        others = tuple(name for name in entry.names if name not in spatial)
        if others == entry.names or entry.method not in ("mean", "point"):
            entries.append(entry)
            continue
        if not is_said:
            where = re.match(r"where \S+( over \S+)?", entry.qualifier)
            entries.append(CellMethod(("area",), method, where[0] if where else ""))
            is_said = True
        if others:
            entries.append(CellMethod(others, entry.method))
    if not is_said:
        entries.append(CellMethod(("area",), method))
    return " ".join(map(str, entries))


def mark_support(fit: Fit, variables: Mapping[str, xr.Variable], are_means: bool) -> None:
    """Say in the cell methods whether values are means over areas, where the data's say either."""
    earlier = output.split_methods(fit.field.attrs.get("cell_methods", ""))
    spatial = {"area", "latitude", "longitude", *fit.field.position_names}
    over_space = [entry for entry in earlier if spatial & set(entry.names)]
    has_cells = fit.spec.options.support == "cells"
    is_ignored = not has_cells and any(entry.method == "mean" for entry in over_space)
    for entry in over_space if are_means or has_cells else ():
        if entry.method not in ("mean", "point"):
            warn(
                f"the cell_methods of {fit.field.name!r} say {entry}, which is no mean. Each value "
                f"of the result is still the {entry.method} over a cell of the data's size. For a "
                "sum, divide by the cells' areas before the fit."
            )
    for name, variable in variables.items():
        if are_means or has_cells:
            method = "mean" if are_means else "point"
            variable.attrs["cell_methods"] = _with_area_method(earlier, spatial, method)
        if is_ignored and name == fit.field.name:
            variable.attrs["comment"] = (
                "The data are means over cells, but were taken as points at the cells' centres. "
                'Fit with support="cells" to honour them.'
            )
