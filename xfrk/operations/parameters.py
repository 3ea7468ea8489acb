"""A fit's parameters and coefficients as labelled data."""

from typing import Any

import numpy as np
import xarray as xr

from xfrk.estimation.recipe import Outcome
from xfrk.operations.fitted import Fitted

_LONG_NAMES = {
    "variance": "variance of a level's weights",
    "range": "correlation range",
    "anisotropy": "longest range over shortest",
    "anisotropy_angle": "direction of the longest range, anticlockwise from east",
    "process_variance": "sum of the levels' variances",
    "fine_scale_variance": "variance of the fine-scale variation",
    "noise_variance": "variance of the measurement error",
    "nugget_ratio": "fine-scale and noise variance over process variance",
    "log_likelihood": "log-likelihood; the restricted one for REML",
    "reduced_log_likelihood": "log-likelihood of the data reduced to the basis",
    "n_observations": "number of observations fitted",
    "converged": "whether the estimation converged",
    "iterations": "evaluations of the likelihood",
}


def _values(fitted: Fitted, outcome: Outcome) -> dict[str, Any]:
    estimate = outcome.estimate
    found: dict[str, Any] = fitted.recipe.prior.report(estimate.theta)
    fine, noise = (
        (0 * estimate.fine, estimate.fine)
        if fitted.nugget_is_noise
        else (estimate.fine, outcome.mean_noise)
    )
    found |= {"fine_scale_variance": fine, "noise_variance": noise}
    if "process_variance" in found:
        found["nugget_ratio"] = (fine + noise) / (found["process_variance"] or np.nan)
    found["log_likelihood"] = outcome.log_likelihood
    if fitted.recipe.method == "reduced":
        found["reduced_log_likelihood"] = estimate.objective
    return found | {
        "n_observations": outcome.count,
        "converged": bool(estimate.converged),
        "iterations": estimate.iterations,
    }


def _on_slices(fitted: Fitted, each: list[dict[str, Any]], inner: str) -> xr.Dataset:
    """Stack one record a slice; its arrays lie on the dimension `inner`."""
    field = fitted.field
    out = field.slice_frame()
    out = out.drop_vars([key for key in out.variables if key == inner and inner not in out.dims])
    for name in each[0]:
        values = np.array([record[name] for record in each])
        out[name] = (
            (*field.extra_dims, *[inner] * (values.ndim - 1)),
            values.reshape((*field.extra_shape, *values.shape[1:])),
        )
    return out


def parameters(fitted: Fitted) -> xr.Dataset:
    """Return `Model.parameters`."""
    # A cube may well have vertical levels of its own.
    level = "basis_level" if "level" in fitted.field.extra_dims else "level"
    out = _on_slices(fitted, [_values(fitted, outcome) for outcome in fitted.outcomes.flat], level)
    units = fitted.field.attrs.get("units") if fitted.field.transform.name is None else None
    known = {"range": fitted.field.system.distance_units, "anisotropy_angle": "degree"}
    for name in set(_LONG_NAMES) & set(out.data_vars):
        unit = f"({units})2" if units and name.endswith("variance") else known.get(name)
        out[name].attrs = {"long_name": _LONG_NAMES[name]} | ({"units": unit} if unit else {})
    return out.assign_coords({level: np.arange(out.sizes[level])}) if level in out.dims else out


def coefficients(fitted: Fitted) -> xr.Dataset:
    """Return `Model.coefficients`."""
    each = [
        {"estimate": outcome.coefficients, "se": outcome.errors} for outcome in fitted.outcomes.flat
    ]
    return _on_slices(fitted, each, "term").assign_coords(term=fitted.recipe.trend.names())
