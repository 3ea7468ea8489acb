"""A fit's numbers as a labelled result."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xfrk.cf import directions, output
from xfrk.operations.slices import Fit

_AGAINST = {
    False: "against a new observation: it includes the whole nugget",
    True: "against the true value: it leaves out measurement error",
}


def with_error(
    fit: Fit, dims: Sequence[Hashable], value: Any, se: Any = None, as_observed: bool = False
) -> dict[str, xr.Variable]:
    """Return `{name}` and, if given, `{name}_se`. A direction's components become its angle."""
    field, name = fit.field, fit.field.name
    if field.period and dims[0] == directions.COMPONENT:
        se = None if se is None else directions.angle_error(value, se, field.period)
        dims, value = dims[1:], directions.angle(value, field.period)
    variables = {name: xr.Variable(dims, value, output.value_attrs(name, field.attrs))}
    if se is not None:
        attrs = output.value_attrs(name, field.attrs, "standard error")
        of_truth = fit.recipe.options.has_noise and not as_observed
        attrs["long_name"] += ", without measurement error" * of_truth
        attrs["comment"] = f"The error {_AGAINST[of_truth]}."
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
    return output.result(
        frame, mapping, variables, f"{verb} {fit.field.name}", fit.settings() | more
    )


def on_own_places(fit: Fit, variables: Mapping[str, xr.Variable], verb: str) -> xr.Dataset:
    """Put variables on the fitted data's own coordinates, in their own order."""
    field = fit.field
    variables = {
        k: v.transpose(*field.dims, ..., missing_dims="ignore") for k, v in variables.items()
    }
    return result(fit, field.frame, field.mapping, variables, verb)


def as_array(fit: Fit, name: str, variable: xr.Variable) -> xr.DataArray:
    """Return one variable on the fitted data's own coordinates, with their grid mapping."""
    out, mapping = on_own_places(fit, {name: variable}, ""), fit.field.mapping
    if mapping in out.data_vars:
        out = out.set_coords([mapping])
        out[name].encoding["grid_mapping"] = out[name].attrs.pop("grid_mapping")
    return out[name]
