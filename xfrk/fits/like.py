"""Conditioning on new data with all that a model has learnt: the option `like`."""

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np

from xfrk.cf.directions import component_scale
from xfrk.cf.field import Field
from xfrk.core.data.observations import Data
from xfrk.core.options import FitOptions, read_pool, read_sources, read_varying
from xfrk.core.places import Places
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, warn
from xfrk.fits.continued import continued
from xfrk.fits.slices import Fit
from xfrk.fitting.survey import counts_of
from xfrk.settings import name_of

# These describe the new data or the call, and not the model.
_OF_THE_CALL = ("like", "covariates", "sources", "coords", "crs", "progress")


def _terms(trend: Trend) -> set[frozenset[str]]:
    return {frozenset(factor.label for factor in term) for term in trend.terms}


def _agrees(name: str, value: Any, options: FitOptions, model: Fit) -> bool:
    """Say whether an option that is given beside `like` is what the model has."""
    if name == "trend":
        return _terms(Trend.parse(value)) == _terms(options.trend)
    if name in ("covariance", "method"):
        own = getattr(options, name)
        return bool(value == own if is_dataclass(value) else value == name_of(own))
    if name == "time":  # The new data may have another name for their times.
        return bool(value) == (options.time is not None)
    if name == "time_model":
        return bool(value == (options.time_model or "auto"))
    if name == "transform":
        return bool(value == options.transform.name)
    if name == "varying":
        return set(read_varying(value)) == set(options.varying)
    if name == "pool":
        dims, shares_ranges = read_pool(value)
        return set(dims) == set(options.pool) and shares_ranges == options.shares_ranges
    if name == "basis":
        return getattr(value, "_functions", None) is model.spec.prior.basis
    if name == "noise_sd" and model.field.period and not isinstance(value, str):
        value = value * component_scale(model.field.period)
    return name != "fixed" and np.ndim(value) == 0 and bool(value == getattr(options, name))


def read_options(given: Mapping[str, Any]) -> FitOptions:
    """Check a fit's keywords, among which `like` is a `Fit`, and whose options it then takes."""
    model: Fit | None = given.get("like")
    if model is None:
        return FitOptions.read(given)
    FitOptions.check_names(given)
    options = replace(model.spec.options, trend=model.spec.trend)
    for name, value in given.items():
        if (
            value is not None
            and name not in _OF_THE_CALL
            and not _agrees(name, value, options, model)
        ):
            raise InputError(
                f"{name}={value!r} contradicts the model given as like, all of whose options are "
                f"used. Leave out {name}, or fit without like."
            )
    time = given["time"] if isinstance(given.get("time"), str) else options.time and True
    of_the_call: dict[str, Any] = {name: given.get(name) for name in _OF_THE_CALL}
    of_the_call["sources"] = read_sources(given.get("sources"))
    return replace(options, time=time, **of_the_call)


def _warn_of_unreached(model: Fit, data: Data) -> None:
    xy = data.sample.xy[:: max(len(data.sample) // 20_000, 1)]
    lost = model.spec.prior.basis.flat.evaluate(Places(xy))[1].min(axis=0)
    if model.spec.prior.basis.is_automatic and (share := np.mean(lost > 0.75)) > 0:
        warn(
            f"{share:.1%} of the new observations lie beyond the region of the model, which has no "
            "basis there. They can only mislead its trend. Leave them out, or fit without like."
        )


def fit_like(model: Fit, field: Field, everything: Data, wanted: Any = None) -> Fit:
    """Return a model conditioned on a field, lazily. `wanted` marks the only gaps to be filled."""
    if not everything.count and model.field.time_axis is None:
        raise InputError(
            f"{field.name!r} has no usable observations. Check the selection, the missing values, "
            "the positions and the covariates."
        )
    if everything.count:
        _warn_of_unreached(model, everything)
    if model.field.time_name is not None:
        return continued(model, field)
    return model.conditioned_on(field, counts_of(field), wanted)


def trend_variables(given: Mapping[str, Any]) -> list[str]:
    """Return the variables that a target will need, given the keywords of a fit."""
    if (model := given.get("like")) is not None:
        return list(model.spec.trend.variables)
    named = [given.get("vertical"), *read_varying(given.get("varying"))]
    terms = [name for name in named if isinstance(name, str) and name]
    return list(dict.fromkeys([*Trend.parse(given.get("trend")).variables, *terms]))
