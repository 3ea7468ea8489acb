"""The default model on real data, beside GPBoost and exact Matérn kriging."""

import numpy as np
import pandas as pd
import xarray as xr

import xfrk
from benchmarks import peers
from benchmarks.harness import isolated, print_table, scored, timed, warm_up

SCORES = ("mae", "rmse", "crps", "interval_score", "coverage")


def modis_data(data):
    """Return the cloudy grid, and the truth at the test cells alone."""
    ds = xr.load_dataset(data / "modis_lst.nc")
    return ds, xr.load_dataset(data / "modis_lst_truth.nc").lst.where(ds.lst.isnull())


def modis_by(tool, data):
    ds, truth = modis_data(data)
    if tool == "xfrk":
        warm_up()
        out, seconds = timed(ds.frk.fill, "lst")
        return scored(truth, out.lst, out.lst_se) | {"seconds": seconds}
    table = ds.lst.to_dataframe().reset_index()
    seen, points = table.lst.notna().to_numpy(), table[["lon", "lat"]].to_numpy()
    mean, se, seconds = peers.gpboost(points[seen], table.lst[seen], points[~seen])
    return scored(truth.values.ravel()[~seen], mean, se) | {"seconds": seconds}


def _on_globe(tool, train, target, truth, of_field):
    if tool == "xfrk":
        warm_up()
        out, seconds = timed(
            lambda: train.frk.fit("co2", noise_sd="nugget" if of_field else None).predict(target)
        )
        return scored(truth, out.co2, out.co2_se) | {"seconds": seconds}
    table = truth.to_dataframe().reset_index()
    points, targets = peers.on_sphere(train.lon, train.lat), peers.on_sphere(table.lon, table.lat)
    mean, se, seconds = peers.gpboost(points, train.co2, targets, response=not of_field)
    return scored(table.co2.to_numpy(), mean, se) | {"seconds": seconds}


def global_co2_by(tool, data):
    truth = xr.load_dataset(data / "global_co2_truth.nc")
    return _on_globe(tool, xr.load_dataset(data / "global_co2.nc"), truth, truth.co2, True)


def _split(ds, dim, fold=0):
    held = np.arange(ds.sizes[dim]) % 5 == fold
    return ds.isel({dim: ~held}), ds.isel({dim: held})


def airs_by(tool, data):
    ds = xr.load_dataset(data / "airs_co2.nc")
    train, test = _split(ds.isel(obs=ds.time < np.datetime64("2003-05-04")), "obs")
    return _on_globe(tool, train, test, test.co2, False)


def _compare(function, data):
    ours, theirs = isolated(function, "xfrk", data), isolated(function, "GPBoost", data)
    columns = (*SCORES, "seconds", "peak")
    rows = [
        [name, *(run[key] for key in columns)]
        for name, run in (("xfrk", ours), ("GPBoost", theirs))
    ]
    print_table(["", *SCORES, "seconds", "peak GiB"], rows)
    print(f"GPBoost's time over xfrk's: {theirs['seconds'] / ours['seconds']:.1f}\n")


def modis(data):
    _compare(modis_by, data)


def globe(data):
    for title, function in (("global_co2", global_co2_by), ("airs_co2, 1 to 3 May", airs_by)):
        print(f"{title}\n")
        _compare(function, data)


def _against_exact(ds, name, points, covariates):
    """Return the RMSE of the default and of exact Matérn kriging, over five folds."""
    ds = ds.assign(row=("station", np.arange(len(points))))
    x = np.column_stack([np.ones(len(points)), *(ds[key] for key in covariates)])
    errors = []
    for fold in range(5):
        train, test = _split(ds, "station", fold)
        ours = train.frk.fit(name, trend=covariates).predict(test)[name]
        a, b, y = train.row.values, test.row.values, train[name].values.astype(float)
        exact = peers.exact_matern(points[a], x[a], y, points[b], x[b])
        errors.append(np.column_stack([ours, exact]) - test[name].values[:, None])
    ours, exact = np.sqrt(np.mean(np.concatenate(errors) ** 2, axis=0))
    return [ours, exact, f"{ours / exact - 1:+.1%}"]


def stations(data):
    train, test = _split(xfrk.tutorial.open_dataset("us_precip_1948"), "station")
    out = train.frk.fit("anomaly").predict(test)
    print_table(
        ["", *SCORES],
        [["us_precip_1948", *map(scored(test.anomaly, out.anomaly, out.anomaly_se).get, SCORES)]],
    )

    meuse = pd.read_csv(data / "meuse.csv").rename_axis("station").to_xarray()
    meuse["log_zinc"] = np.log(meuse.zinc)
    rows = [
        [
            "meuse, log zinc",
            *_against_exact(meuse, "log_zinc", np.column_stack([meuse.x, meuse.y]), []),
        ]
    ]
    for month in ("1990-04-01", "1950-01-01"):
        ds = (
            xfrk.tutorial.open_dataset("colorado_monthly")
            .sel(time=month)
            .dropna("station", subset=["tmax"])
        )
        points = peers.on_sphere(ds.lon, ds.lat)
        rows.append(
            [f"Colorado tmax, {month[:7]}", *_against_exact(ds, "tmax", points, ["elevation"])]
        )
    print_table(["", "xfrk RMSE", "exact Matérn RMSE", "difference"], rows)
