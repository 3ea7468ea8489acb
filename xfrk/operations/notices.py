"""Warnings about what a fit found."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.field import Field
from xfrk.cf.missing import warn_of_sentinels
from xfrk.core.arrays import Bools
from xfrk.core.data.observations import Data
from xfrk.core.options import FitOptions
from xfrk.errors import listing, warn


def _span(times: xr.Variable) -> tuple[Any, Any]:
    """Return the first and last of times of any type."""
    if times.dtype.kind in "Mfiu":
        ends = xr.Dataset({"first": times.min(), "last": times.max()}).compute()
        return ends["first"].values[()], ends["last"].values[()]
    known = pd.Series(times.values.ravel()).dropna()
    return known.min(), known.max()


def _warn_of_mixed_times(ds: xr.Dataset, field: Field, pool: tuple[Hashable, ...]) -> None:
    """Warn if observations that carry their own times are about to be fitted as one field."""
    spatial = set(field.dims) - set(field.extra_dims)
    for name, variable in ds.variables.items():
        is_time = (
            str(name).lower() in ("time", "date", "datetime")
            or variable.attrs.get("standard_name") == "time"
        )
        if is_time and variable.ndim and set(variable.dims) <= spatial and name not in pool:
            first, last = _span(variable)
            if first < last:
                span = " to ".join(str(end)[:19].removesuffix("T00:00:00") for end in (first, last))
                warn(
                    f"the observations' {name!r} runs from {span}, and they are pooled into one "
                    f"map. Select a period first, fit each group of ds.groupby({name!r}) or "
                    f"ds.resample, or pass pool={name!r} if that is meant."
                )
            return


def warn_of_data(ds: xr.Dataset, field: Field, options: FitOptions, everything: Data) -> None:
    """Warn of what looks wrong in the data, before they are fitted."""
    if not field.transform.name:
        warn_of_sentinels(field.name, everything.sample.value)
    _warn_of_mixed_times(ds, field, options.pool)


def _which(field: Field, marked: Bools) -> str:
    """Name the marked slices."""
    labels = []
    for index in np.argwhere(marked)[:3]:
        parts = [
            str(field.frame.indexes[dim][at]).removesuffix(" 00:00:00")
            if dim in field.frame.indexes
            else str(at)
            for dim, at in zip(field.extra_dims, index, strict=True)
        ]
        labels.append("/".join(parts))
    more = ", ..." if marked.sum() > 3 else ""
    dims = "/".join(map(str, field.extra_dims))
    return f"{marked.sum():,} of {marked.size:,} slices ({dims} = {listing(labels)}{more})"


def warn_of_empty(field: Field, empty: Bools) -> None:
    """Warn once of the slices that could not be fitted."""
    if empty.any():
        warn(
            f"{_which(field, empty)} of {field.name!r} are empty, or have too few observations "
            "for the trend. They are NaN in every result."
        )


def warn_of_outcomes(field: Field, outcomes: Any) -> None:
    """Warn once each of empty slices, white noise, and searches that did not converge."""
    status = np.vectorize(lambda found: found.status, otypes=[object])(outcomes)
    stalled = np.vectorize(lambda found: not found.converged, otypes=[bool])(outcomes)
    warn_of_empty(field, status == "empty")
    for marked, message in (
        (
            status == "white",
            "shows no spatial correlation that the basis can resolve{}: it looks like white noise "
            "about the trend, so the map is nearly flat. "
            "Check the positions, and look for outliers."
            + " Slices with few observations gain from pool=."
            * (not field.is_single),
        ),
        (
            stalled & (status == "fitted"),
            "did not converge{}, so its parameters may be off. Allow more iterations "
            "(xfrk.EM(max_iterations=...) for EM), or fix some parameters.",
        ),
    ):
        if np.any(marked):
            warn(
                f"{field.name!r} "
                + message.format("" if field.is_single else f" in {_which(field, marked)}")
            )
