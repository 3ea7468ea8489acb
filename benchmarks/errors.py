"""Whether errors are right between cells, from cell means, and in calm and rough country."""

import numpy as np
from scipy.spatial import cKDTree

from benchmarks import peers
from benchmarks.accuracy import modis_data
from benchmarks.harness import isolated, load, print_table, rms, scored, timed, warm_up


def regridding(data):
    era = load(data, "era5_t2m").t2m.isel(time=slice(None, None, 24), lon=slice(48))
    terrain = load(data, "us_elevation").elevation.isel(lat=slice(300, 420), lon=slice(300, 420))
    rows = []
    for truth in (era, terrain):
        name, coarse = truth.name, truth.thin(lat=2, lon=2)
        means = truth.coarsen(lat=3, lon=3).mean()
        for title, given, support in (
            ("regridded", coarse, "points"),
            ("from means", means, "cells"),
        ):
            out = given.frk.fit(support=support).predict(truth, support=support)
            points = given.frk.fit(support=support).predict(truth)
            new = truth.where(coarse.reindex_like(truth).isnull()) if given is coarse else truth
            found = scored(new, points[name], points[f"{name}_se"])
            back = rms(out[name].coarsen(lat=3, lon=3).mean() - means) if given is means else ""
            linear = rms(given.interp_like(truth) - new)
            rows.append([f"{name}, {title}", found["rmse"], found["coverage"], linear, back])
    print_table(["", "RMSE", "coverage", "linear RMSE", "averaged back"], rows)


def _held_out(data, file, name):
    """Return the training points and the hidden ones."""
    ds = load(data, file).drop_vars("time", errors="ignore")
    if file == "modis_lst":
        seen, truth = modis_data(data)
        return seen, truth.to_dataframe().dropna().reset_index().to_xarray()
    (dim,) = ds[name].dims
    hidden = ds.hide.values if "hide" in ds else np.arange(ds.sizes[dim]) % 5 == 0
    return ds.isel({dim: ~hidden}), ds.isel({dim: hidden & ds[name].notnull().values})


def _points(ds):
    return peers.on_sphere(ds.lon, ds.lat) if "lon" in ds else np.column_stack([ds.x, ds.y])


def _local(data, file, name, stationary):
    train, test = _held_out(data, file, name)
    warm_up()
    model, seconds = timed(train.frk.fit, name, stationary=stationary)
    out = model.predict(test)
    seen = train.to_dataframe().reset_index().dropna(subset=[name])
    near = cKDTree(_points(seen)).query(_points(test), 20)[1]
    fifths = np.array_split(np.argsort(seen[name].to_numpy()[near].std(axis=1), kind="stable"), 5)
    inside = (abs(out[name] - test[name]) < 1.96 * out[f"{name}_se"]).values
    by_fifth = " ".join(f"{inside[part].mean():.2f}" for part in fifths)
    return scored(test[name], out[name], out[f"{name}_se"]) | {
        "fifths": by_fifth,
        "seconds": seconds,
    }


def local(data):
    rows = []
    for file, name in (
        ("modis_lst", "lst"),
        ("us_precip_1948", "precip"),
        ("argo_temperature", "temp100"),
        ("kaust_nonstationary", "z"),
        ("world_rain", "prcp"),
    ):
        ours, even = (isolated(_local, data, file, name, choice) for choice in (None, True))
        found = [ours[key] for key in ("rmse", "crps", "coverage", "fifths")]
        rows.append([file, *found, even["crps"], even["fifths"], ours["seconds"] / even["seconds"]])
    header = [
        "",
        "RMSE",
        "CRPS",
        "coverage",
        "by fifth",
        "stationary CRPS",
        "by fifth",
        "time ratio",
    ]
    print_table(header, rows)
