"""Archives: many slices onto a fine grid, and years of days at stations.

Seconds are processor time on one core. Only the public interface is used, so an earlier release
that is put first on the path can be timed beside this one.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

from benchmarks.harness import isolated, load, print_table, scored, warm_up

RAIN = {"family": "censored", "transform": "sqrt"}


def spent(function, *arguments, **options):
    """Return a call's result and its processor time."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def warm_series():
    """Load the kernels of series too."""
    warm_up()
    generator = np.random.default_rng(0)
    x, y = generator.random((2, 30))
    values = np.sin(5 * x) + y + generator.normal(0, 0.3, (12, 30))
    values[3, :4] = np.nan
    ds = xr.Dataset({"v": (("time", "p"), values), "x": ("p", x), "y": ("p", y)})
    model = ds.assign_coords(time=np.arange(12)).frk.fit("v", time=True)
    grid = xr.Dataset(coords={"x": np.linspace(0, 1, 200), "y": np.linspace(0, 1, 200)})
    model.predict(grid)
    model.simulate(grid, members=2, seed=0)


def thin_network(data):
    return load(data, "us_monthly").isel(station=slice(None, None, 8), time=slice(32))


def _thin(data, series, work):
    warm_series()
    model, fitting = spent(thin_network(data).frk.fit, "tmax", trend="elevation", time=series)
    terrain = load(data, "us_elevation")
    if work == "maps":
        return {"seconds": spent(model.predict, terrain)[1], "note": f"the fit {fitting:.1f} s"}
    if work == "members":
        return {"seconds": spent(model.simulate, terrain.thin(2), members=10, seed=0)[1]}
    plain = spent(model.predict, terrain.thin(8))[1]
    seconds = spent(model.predict, terrain.thin(8), period="YS")[1]
    return {"seconds": seconds, "note": f"{seconds / plain:.2f} times a plain prediction"}


def daily_network(data, file, name, days):
    """Return the stations to fit, and those to score."""
    ds = load(data, file).isel(time=slice(-days, None))
    ds = ds.isel(station=ds.elevation.notnull() & (ds[name].notnull().mean("time") > 0.3))
    is_held = np.arange(ds.sizes["station"]) % 4 == 0
    held = ds.isel(station=is_held)
    return ds.isel(station=~is_held), held.isel(station=held[name].notnull().mean("time") > 0.9)


def _daily(data, file, name, days, series):
    seen, held = daily_network(data, file, name, days)
    options = {"trend": "elevation", "time": series} | (RAIN if name == "prcp" else {})
    warm_series()
    out, seconds = spent(lambda: seen.frk.fit(name, **options).predict(held.drop_vars(name)))
    return scored(held[name], out[name], out[f"{name}_se"]) | {"seconds": seconds}


def _whole_archive(data):
    ds = load(data, "us_monthly")
    seen, held = ds.isel(station=ds.fold != 0), ds.isel(station=ds.fold == 0)
    warm_series()
    model, fitting = spent(seen.frk.fit, "tmax", trend="elevation", time=True)
    with tempfile.TemporaryDirectory() as folder:
        maps = model.predict(load(data, "us_elevation"), chunks={})
        mapping = spent(maps.to_zarr, Path(folder, "maps.zarr"))[1]
    out = model.predict(held.drop_vars(["tmin", "tmax"]))
    note = f"the fit {fitting:.0f} s"
    return scored(held.tmax, out.tmax, out.tmax_se) | {"seconds": fitting + mapping, "note": note}


def _tiled_days(data):
    generator = np.random.default_rng(0)

    def smooth(width):
        fields = ndimage.gaussian_filter(generator.normal(size=(8, 500, 1000)), (0, width, width))
        return fields / fields.std()

    truth = smooth(30) + 0.3 * smooth(3) + generator.normal(0, 0.05, (8, 500, 1000))
    days = np.datetime64("2020-01-01", "ns") + np.arange(8).astype("m8[D]")
    coords = {"time": days, "y": np.arange(500.0), "x": np.arange(1000.0)}
    truth = xr.DataArray(truth, coords, name="v")
    is_hidden = smooth(6) > 0.5
    warm_series()
    out, seconds = spent(truth.where(~is_hidden).frk.fill)
    return scored(truth.where(is_hidden), out.v, out.v_se) | {"seconds": seconds}


ROWS = {
    "thin network, maps with time": (_thin, True, "maps"),
    "thin network, maps": (_thin, None, "maps"),
    "thin network, ten members": (_thin, True, "members"),
    "thin network, yearly means": (_thin, True, "periods"),
    "central_us_daily, tmax": (_daily, "central_us_daily", "tmax", 365, None),
    "central_us_daily, rain with time": (_daily, "central_us_daily", "prcp", 180, True),
    "australia_daily, rain with time": (_daily, "australia_daily", "prcp", 60, True),
    "us_monthly into Zarr": (_whole_archive,),
    "eight days by tiles": (_tiled_days,),
}


def table(data):
    keys = ("seconds", "peak", "rmse", "coverage", "note")

    def row(title):
        function, *arguments = ROWS[title]
        found = isolated(function, data, *arguments, cores=1)
        return [title, *(found.get(key, "") for key in keys)]

    print_table(["", "seconds", "peak GiB", "RMSE", "coverage", ""], map(row, ROWS))
