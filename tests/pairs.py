"""The features of a fit, and data with a known truth on which any two of them can meet."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.special import ndtr

import xfrk
from tests import made


@dataclass(frozen=True)
class Feature:
    """Features of one `kind` exclude each other. `word` is how messages and the manual name it."""

    kind: str
    word: str
    options: dict = field(default_factory=dict)


FEATURES = {
    "local": Feature("variance", "stationary=False", {"stationary": False}),
    "cells": Feature("support", 'support="cells"', {"support": "cells"}),
    "student": Feature("family", "student", {"family": "student"}),
    "poisson": Feature("family", "poisson", {"family": "poisson"}),
    "binomial": Feature("family", "binomial", {"family": "binomial", "trials": "n"}),
    "censored": Feature("family", "censored", {"family": "censored", "floor": 1.0}),
    "ceiling": Feature("family", "censored", {"family": "censored", "floor": 1.0, "ceiling": 2.2}),
    "log": Feature("transform", "transform", {"transform": "log"}),
    "sqrt": Feature("transform", "transform", {"transform": "sqrt"}),
    "grid_series": Feature("layout", "time", {"time": True}),
    "patterns": Feature("layout", "time_model", {"time": True, "time_model": "patterns"}),
    "sites": Feature("layout", "time", {"time": True}),
    "seasons": Feature("layout", "seasons", {"time": True, "seasons": 1}),
    "long_table": Feature("layout", "time", {"time": True}),
    "tracks": Feature("layout", "own times", {"time": True}),
    "pool": Feature("layout", "pool", {"pool": "time"}),
    "shared_ranges": Feature("layout", "ranges"),
    "own_ranges": Feature("layout", "pool=False", {"pool": False}),
    "tiles": Feature("tiles", "tiles", {"tiles": 200}),
    "chunks": Feature("chunks", "chunks"),
    "noise": Feature("noise", "noise_sd", {"noise_sd": "sd"}),
    "trend": Feature("trend", "trend", {"trend": "h"}),
    "basis": Feature("basis", "basis"),
    "vertical": Feature("vertical", "vertical", {"vertical": "h"}),
    "varying": Feature("trend", "varying", {"trend": "h", "varying": "h"}),
    "covariates": Feature("trend", "covariates", {"trend": "h"}),
    "sources": Feature("sources", "sources"),
    "nugget": Feature("fixed", "fixed", {"fixed": {"fine_scale_variance": 0.005}}),
}
_SHAPE = (16, 26)
_AT_SITES = {"sites", "long_table", "seasons"}


def _normal_field(names, steps):
    """Return a lingering field on (time, y, x), its covariate, and where it is hidden."""
    weather = made.rough(_SHAPE, 2.5, 1, steps)
    for step in range(1, steps):
        weather[step] = 0.85 * weather[step - 1] + 0.53 * weather[step]
    h = made.rough(_SHAPE, 1.0, 2)
    slope = 0.3 * bool(names & {"trend", "varying", "covariates"})
    if names & {"varying", "vertical"}:
        slope += 0.15 * made.rough(_SHAPE, 3.0, 5)
    values = 0.5 * weather + h * slope + 0.07 * made.rough(_SHAPE, 0, 3, steps)
    hidden = made.rough(_SHAPE, 0.8, 4, steps) > 0.7
    dims = ("time", "y", "x")
    coords = {"time": made.days(steps), "y": np.arange(16.0), "x": np.arange(26.0)}
    if "seasons" in names:
        coords["time"] = made.days(1) + np.arange(steps) * np.timedelta64(61, "D")
        values += np.cos(np.arange(steps) * np.pi / 3)[:, None, None] * (0.2 + 0.1 * h)
    return xr.Dataset({"f": (dims, values), "h": (dims[1:], h), "hidden": (dims, hidden)}, coords)


def _laid_out(ds, names, generator):
    if names & _AT_SITES:
        ds = ds.stack(site=["y", "x"]).reset_index("site")
        ds = ds.isel(site=np.sort(generator.choice(ds.sizes["site"], 90, replace=False)))
    if "long_table" in names:
        return ds.stack(row=["time", "site"]).reset_index("row").drop_vars("site")
    if "tracks" in names:
        when = made.days(1) + (generator.random(700) * 5 * 86400).astype("m8[s]")
        at = {"time": when, "y": 15 * generator.random(700), "x": 25 * generator.random(700)}
        ds = ds[["f", "h"]].interp({key: ("row", values) for key, values in at.items()})
        ds["f"] += generator.normal(0, 0.07, 700)
        return ds.assign(hidden=("row", generator.random(700) < 0.25))
    return ds


def _observed(f, names, generator):
    """Return the truth in the data's units, and observations of it."""
    if "poisson" in names:
        return 10 * np.exp(f), generator.poisson(10 * np.exp(f)).astype(float)
    if "binomial" in names:
        return 20 * ndtr(f), generator.binomial(20, ndtr(f)).astype(float)
    seen = f + generator.normal(0, 0.1, f.shape) * ("noise" in names)
    if "student" in names:
        seen = seen + 6 * (generator.random(f.shape) < 0.01)
    both = np.array([f, seen]) + 0.3
    both = (
        np.exp(both)
        if "log" in names
        else (both + 1.5) ** 2 / 2.25
        if "sqrt" in names
        else both + 1
    )
    if "ceiling" in names:
        return both.clip(1.0, 2.2)
    return np.maximum(both, 1.0) if "censored" in names else both


def _source(ds, generator):
    """Return another quantity that follows the field, at places of its own."""
    at = {"y": 15 * generator.random(150), "x": 25 * generator.random(150)}
    ds = ds[["f", "h"]].interp({key: ("probe", values) for key, values in at.items()})
    return ds.assign(f=3 - 2 * ds.f + generator.normal(0, 0.2, ds.f.shape))


def case(names):
    """Return data for some features, with their `truth` and what is `hidden`, and the options."""
    generator = np.random.default_rng(0)
    is_cube = any(FEATURES[name].kind == "layout" for name in names)
    ds = _normal_field(names, 14 if names & _AT_SITES else 6)
    whole = ds if is_cube else ds.isel(time=0, drop=True)
    ds = _laid_out(whole, names, generator)
    truth, seen = _observed(ds.f.values, names, generator)
    ds = ds.assign(truth=ds.f.copy(data=truth), z=ds.f.copy(data=seen).where(~ds.hidden))
    ds = ds.assign(sd=xr.full_like(ds.h, 0.1 / 1.5 if "sqrt" in names else 0.1)).drop_vars("f")
    ds["n"] = 20.0
    if "cells" in names and "x" not in ds.dims:
        for axis, offsets in (("x", [-1, 1, 1, -1]), ("y", [-1, -1, 1, 1])):
            ds[f"{axis}_b"] = ds[axis].variable + xr.Variable("vertex", 0.5 * np.array(offsets))
            ds[axis].attrs["bounds"] = f"{axis}_b"
    options = {key: value for name in names for key, value in FEATURES[name].options.items()}
    if "basis" in names:
        options["basis"] = ds[["x", "y"]].frk.basis([40, 300], function="bspline")
    if "sources" in names:
        options["sources"] = {"probes": xfrk.Source(_source(whole, generator), "f")}
    if "covariates" in names:
        options["covariates"] = whole.h
        ds = ds.drop_vars("h")
    if "chunks" in names:
        ds["z"] = ds.z.chunk({ds.z.dims[0]: -(-ds.z.shape[0] // 2)})
    return ds, options
