"""Height, first guesses and further sources, scored at whole stations that are held out."""

import numpy as np

import xfrk
from benchmarks import peers
from benchmarks.harness import isolated, load, print_table, scored, timed, total_ratio, warm_up

RAIN = {"family": "censored", "transform": "sqrt"}


def _by_fold(slices, name, predict):
    """Return the pooled scores of `predict(train, test)`, over each slice's folds."""
    warm_up()
    parts, seconds = [], 0.0
    for ds in slices:
        (dim,) = ds.fold.dims
        for fold in np.unique(ds.fold):
            test = ds.isel({dim: ds.fold == fold})
            out, took = timed(predict, ds.isel({dim: ds.fold != fold}), test)
            parts.append([test[name].values, *out])
            seconds += took
    truth, mean, se = np.hstack(parts)
    of_rain = {"total": total_ratio(truth, mean)} if name == "prcp" else {}
    return scored(truth, mean, se) | of_rain | {"seconds": seconds}


def _with(name, **options):
    def predict(train, test):
        out = train.frk.fit(name, **options).predict(test)
        return out[name].values, out[f"{name}_se"].values

    return predict


def _in_thirds(ds):
    return ds.assign(fold=("station", np.arange(ds.sizes["station"]) % 3))


def mountain_slices(data, place, name):
    if place == "Colorado":
        ds = xfrk.tutorial.open_dataset("colorado_monthly")
        months = (
            ds.sel(time=f"{month}-01") for month in ("1985-01", "1988-07", "1990-04", "1992-12")
        )
        return [_in_thirds(one.isel(station=one.tmax.notnull())) for one in months]
    if place == "Croatia":
        ds = _in_thirds(load(data, "croatia_temperature"))
        return [ds.isel(time=day) for day in range(5, ds.sizes["time"], 30)]
    ds = load(data, "northwest_temperature")
    ds = ds.isel(station=ds.elevation.notnull())
    return [ds.isel(time=day) for day in range(0, ds.sizes["time"], 9)]


def height(data, place, name, vertical):
    trend = "elevation + forecast" if place == "Northwest" else "elevation"
    predict = _with(name, trend=trend, vertical=vertical)
    return _by_fold(mountain_slices(data, place, name), name, predict)


def by_gridpp(data, place, name):
    terms = ["elevation", "forecast"] if place == "Northwest" else ["elevation"]

    def predict(train, test):
        mean = peers.gridpp(train.dropna("station", subset=[name, *terms]), name, terms, test)
        return mean, np.ones(len(mean))

    scores = _by_fold(mountain_slices(data, place, name), name, predict)
    return {"rmse": scores["rmse"], "seconds": scores["seconds"]}


def radar(data, period, varying):
    ds = load(data, f"piedmont_rain_{period}").drop_vars("radar")
    grid = load(data, f"piedmont_rain_{period}_grid")
    options = RAIN | {"trend": "sqrt(radar)"} if period == "hour" else {"trend": "radar"}

    def predict(train, test):
        model = train.frk.fit("prcp", covariates=grid, varying=varying, **options)
        out = model.predict(test, covariates=grid)
        return out.prcp.values, out.prcp_se.values

    return _by_fold([ds], "prcp", predict)


def satellites(data, trend):
    ds = load(data, "valparaiso_rain").drop_vars(["chirps", "persiann", "elevation"])
    grid = load(data, "valparaiso_rain_grid")
    train, test = (ds.isel(station=ds.hide == is_held) for is_held in (False, True))
    model, seconds = timed(train.frk.fit, "prcp", trend=trend, covariates=grid, **RAIN)
    out = model.predict(test, covariates=grid)
    efficiency = 1 - ((out.prcp - test.prcp) ** 2).mean("time") / test.prcp.var("time")
    scores = scored(test.prcp, out.prcp, out.prcp_se)
    scores["total"] = total_ratio(test.prcp, out.prcp)
    return scores | {"efficiency": float(efficiency.mean()), "seconds": seconds}


def nordic(data, vertical, private):
    ds = load(data, "nordic_temperature").drop_vars("source_flag")
    is_official = ds.official.astype(bool)
    options = {"trend": "elevation", "vertical": vertical}
    if private:
        options["sources"] = {"private": xfrk.Source(ds.isel(obs=~is_official), family="student")}
    return _by_fold([ds.isel(obs=is_official)], "tas", _with("tas", **options))


def table(data):
    runs = {}
    for place, name in (
        ("Colorado", "tmax"),
        ("Colorado", "tmin"),
        ("Croatia", "tas"),
        ("Northwest", "tas"),
    ):
        runs[f"{place} {name}, flat"] = height, data, place, name, None
        runs[f"{place} {name}, vertical"] = height, data, place, name, "elevation"
        runs[f"{place} {name}, gridpp"] = by_gridpp, data, place, name
    for period in ("hour", "day"):
        runs[f"Piedmont, {period}, constant"] = radar, data, period, None
        runs[f"Piedmont, {period}, varying"] = radar, data, period, "radar"
    runs["Valparaíso, gauges alone"] = satellites, data, None
    runs["Valparaíso, covariates"] = satellites, data, "chirps + persiann + elevation"
    runs["Nordic, official"] = nordic, data, None, False
    runs["Nordic, official, vertical"] = nordic, data, "elevation", False
    runs["Nordic, both, vertical"] = nordic, data, "elevation", True
    columns = ["rmse", "crps", "coverage", "total", "efficiency", "seconds"]
    rows = (
        [label, *(isolated(*run).get(key, "") for key in columns)] for label, run in runs.items()
    )
    print_table(["", *columns], rows)
