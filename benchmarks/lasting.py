"""Errors over time at stations, and series whose locations remember."""

import numpy as np
import xarray as xr

import xfrk
from benchmarks.harness import isolated, load, print_table, rms, scored, timed, warm_up


def _colorado(first, last):
    return xfrk.tutorial.open_dataset("colorado_monthly").sel(time=slice(first, last))


def _index(ds):
    return xr.DataArray(np.arange(ds.sizes["station"]), dims="station")


def _means_over_time(data, place):
    """Hold out whole stations, and score the means of those with a full record."""
    ds, name, every = _colorado("1990", "1991"), "tmin", 5
    if place == "Croatia":
        ds, name, every = load(data, "croatia_temperature").isel(time=slice(60, 120)), "tas", 3
    is_held = _index(ds) % every == 0
    model = ds.isel(station=~is_held).frk.fit(name, trend="elevation", time=True)
    held = ds.isel(station=is_held & ds[name].notnull().all("time"))
    truth = held[name].mean("time")
    means = model.simulate(held, members=300, seed=0)[name].mean("time")
    out = model.predict(held, period="all").squeeze("time", drop=True)
    by_draws = scored(truth, means.mean("realization"), means.std("realization"))["coverage"]
    by_period = scored(truth, out[name], out[f"{name}_se"])["coverage"]
    daily = model.predict(held)
    single = scored(held[name], daily[name], daily[f"{name}_se"])
    return {
        "coverage by draws": by_draws,
        "by period": by_period,
        "of single values": single["coverage"],
        "their RMSE": single["rmse"],
    }


def _thinned(data):
    ds = _colorado("1988", "1991")
    part = _index(ds) % 5
    is_seen = (part != 0) & ((ds.time.dt.year < 1990) | (part == 1))
    model = ds.assign(tmin=ds.tmin.where(is_seen)).frk.fit("tmin", trend="elevation", time=True)
    held = ds.isel(station=part == 0).sel(time=slice("1990", "1991"))
    out = model.predict(held)
    scores = scored(held.tmin, out.tmin, out.tmin_se)
    return {"RMSE": scores["rmse"], "coverage": scores["coverage"]}


def _seasons(data, name, seasons=None):
    """Score the mean of the Julys less that of the Januaries, at held-out stations."""
    ds = _colorado("1976", "1995")
    ds = ds.isel(station=ds[name].count("time") > 120)
    is_held = _index(ds) % 4 == 0
    model = ds.isel(station=~is_held).frk.fit(name, trend="elevation", time=True, seasons=seasons)
    held = ds.isel(station=is_held & (ds[name].notnull().mean("time") > 0.9))

    def contrast(values):
        months = values.where(held[name].notnull()).groupby("time.month").mean()
        return months.sel(month=7) - months.sel(month=1)

    members = contrast(model.simulate(held, members=200, seed=0)[name])
    found = scored(contrast(held[name]), members.mean("realization"), members.std("realization"))
    out = model.predict(held)
    single = scored(held[name], out[name], out[f"{name}_se"])
    return {
        "coverage": found["coverage"],
        "RMSE": found["rmse"],
        "of single values": single["coverage"],
        "their RMSE": single["rmse"],
    }


def _outages(data):
    ds = load(data, "croatia_temperature").isel(time=slice(120))
    model = ds.assign(tas=ds.tas.where(~ds.hide)).frk.fit("tas", time=True)
    out = model.predict(ds, period="10D")
    truth = ds.tas.where(ds.hide).coarsen(time=10).reduce(np.mean).transpose(*out.tas.dims).values
    stated = np.where(np.isfinite(truth), out.tas_se, np.nan)
    return {"real error over stated": rms(out.tas.values - truth) / rms(stated)}


def _beijing(data, hours):
    ds = load(data, "beijing_pm25").isel(time=slice(hours))
    seen = ds.assign(pm25=ds.pm25.where(~ds.hide))
    warm_up()
    out, seconds = timed(seen.frk.fill, "pm25", time=True)
    scores = scored(ds.pm25.where(ds.hide & (ds.test | bool(hours))), out.pm25, out.pm25_se)
    return {"MAE": scores["mae"], "coverage": scores["coverage"], "seconds": seconds}


def _oahu(data):
    ds = load(data, "oahu_chlorophyll")
    logs = np.log(ds.chl)
    out = ds.assign(chl=logs.where(~ds.hide)).frk.fill("chl", time=True, where=ds.sea == 1)
    means = ds.chl.where(ds.sea == 1).mean("time")
    scores = scored(logs.where(ds.hide), out.chl, out.chl_se)
    coast = scored(logs.where(ds.hide & (means >= means.quantile(0.85))), out.chl, out.chl_se)
    return {
        "RMSE": scores["rmse"],
        "coverage": scores["coverage"],
        "at the coast": coast["coverage"],
    }


def table(data):
    runs = {
        "Colorado, means over time": (_means_over_time, data, "Colorado"),
        "Croatia, means over time": (_means_over_time, data, "Croatia"),
        "Colorado tmin, July less January": (_seasons, data, "tmin"),
        "The same without seasons": (_seasons, data, "tmin", 0),
        "Colorado tmax, July less January": (_seasons, data, "tmax"),
        "That without seasons": (_seasons, data, "tmax", 0),
        "Colorado, thinned": (_thinned, data),
        "Croatia, ten-day outages": (_outages, data),
        "beijing_pm25, first 1,000 hours": (_beijing, data, 1000),
        "beijing_pm25": (_beijing, data, None),
        "oahu_chlorophyll": (_oahu, data),
    }
    rows = (
        [label, "; ".join(f"{key} {value:.4g}" for key, value in isolated(*run).items())]
        for label, run in runs.items()
    )
    print_table(["", "scores"], rows)
