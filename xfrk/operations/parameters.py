"""A fit's parameters and coefficients as labelled data."""

from typing import Any

import numpy as np
import xarray as xr

from xfrk.core.estimation.parameters import SliceFit
from xfrk.fits.slices import Fit

_LONG_NAMES = {
    "variance": "variance of a level's weights",
    "range": "correlation range",
    "anisotropy": "longest range over shortest",
    "anisotropy_angle": "direction of the longest range, anticlockwise from east",
    "process_variance": "sum of the levels' variances",
    "fine_scale_variance": "variance of the fine-scale variation",
    "noise_variance": "variance of the measurement error",
    "nugget_ratio": "fine-scale and noise variance over process variance",
    "local_variance": "whether maps scale the variances from place to place",
    "level_sd": "standard deviation of a level's weights, away from its edge",
    "longest_range": "correlation range along the anisotropy's direction",
    "shortest_range": "correlation range across the anisotropy's direction",
    "moving_variance": "variance of what moves about the mean map",
    "moving_range": "distance over which what moves changes by about its own size",
    "moving_time_scale": "time in which it does so: in days, or in the units of the times",
    "log_likelihood": "log-likelihood, without any variance maps; the restricted one for REML",
    "reduced_log_likelihood": "log-likelihood of the data reduced to the basis",
    "n_observations": "number of observations fitted",
    "converged": "whether the estimation converged",
    "iterations": "evaluations of the likelihood",
}


def _values(fit: Fit, one: SliceFit) -> dict[str, Any]:
    named = fit.spec.engine.report(one)
    if "process_variance" in named:
        nugget = named["fine_scale_variance"] + named["noise_variance"]
        named["nugget_ratio"] = nugget / (named["process_variance"] or np.nan)
    if fit.spec.options.is_local(fit.spec.prior.basis) is not False:
        named["local_variance"] = one.covariance.is_local
    named["log_likelihood"] = one.report.log_likelihood
    if fit.spec.options.method == "reduced":
        named["reduced_log_likelihood"] = one.report.objective
    return named | {
        "n_observations": one.report.count,
        "converged": bool(one.report.converged),
        "iterations": one.report.iterations,
    }


def _on_slices(fit: Fit, each: list[dict[str, Any]], inner: str) -> xr.Dataset:
    """Stack one record a slice; its arrays lie on the dimension `inner`."""
    field = fit.field
    out = field.slice_frame()
    out = out.drop_vars([key for key in out.variables if key == inner and inner not in out.dims])
    for name in each[0]:
        values = np.array([record[name] for record in each])
        out[name] = (
            (*field.extra_dims, *[inner] * (values.ndim - 1)),
            values.reshape((*field.extra_shape, *values.shape[1:])),
        )
    return out


def parameters(fit: Fit) -> xr.Dataset:
    """Return `Model.parameters`."""
    # A cube may well have vertical levels of its own.
    level = "basis_level" if "level" in fit.field.extra_dims else "level"
    out = _on_slices(fit, [_values(fit, one) for one in fit.parameters.flat], level)
    units = fit.field.attrs.get("units") if fit.field.transform.is_linear else None
    known = {"anisotropy_angle": "degree", "level_sd": units}
    known |= {
        f"{end}range": fit.field.system.distance_units
        for end in ("", "longest_", "shortest_", "moving_")
    }
    for name in set(_LONG_NAMES) & set(out.data_vars):
        unit = f"({units})2" if units and name.endswith("variance") else known.get(name)
        out[name].attrs = {"long_name": _LONG_NAMES[name]} | ({"units": unit} if unit else {})
    for name in set(map(str, out.data_vars)) - set(_LONG_NAMES):
        if name.endswith(("_variance", "_range", "_scale")):  # Those of the further terms.
            out[name].attrs = {"long_name": name.replace("_", " ")}
            if name.endswith("_range") and known["range"]:
                out[name].attrs["units"] = known["range"]
    return out.assign_coords({level: np.arange(out.sizes[level])}) if level in out.dims else out


def coefficients(fit: Fit) -> xr.Dataset:
    """Return `Model.coefficients`."""
    each = [
        {"estimate": one.report.coefficients, "se": one.report.errors}
        for one in fit.parameters.flat
    ]
    return _on_slices(fit, each, "term").assign_coords(term=fit.spec.trend.names())
