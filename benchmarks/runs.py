"""Archives: many slices onto a fine grid, and years of days at stations.

Seconds are processor time on one core. Only the public interface is used, so an earlier release
that is put first on the path can be timed beside this one.
"""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage, signal

from benchmarks import peers
from benchmarks.harness import isolated, load, print_table, scored, timed, warm_up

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


def simulated_network(days, stations, seed=0):
    """Return lingering weather over lasting offsets in a square of 1,000 km, a tenth unread."""
    generator = np.random.default_rng(seed)
    xy = 1000 * generator.random((stations, 2))
    waves = generator.normal(size=(2, 150)) / np.geomspace(30, 600, 150)
    modes = np.cos(xy @ waves + 7 * generator.random(150)) / 150**0.5
    amounts = signal.lfilter([0.7], [1, -0.7], generator.normal(size=(days, 150)), axis=0)
    values = 3 * amounts @ modes.T + generator.normal(0, 0.5, stations)
    values += generator.normal(0, 0.3, values.shape)
    values[generator.random(values.shape) < 0.1] = np.nan
    times = np.datetime64("1990-01-01", "ns") + np.arange(days).astype("m8[D]")
    coords = {"time": times, "x": ("station", xy[:, 0]), "y": ("station", xy[:, 1])}
    return xr.Dataset({"v": (("time", "station"), values)}, coords)


def _square(cells):
    axis = np.linspace(0, 1000, round(cells**0.5))
    return xr.Dataset(coords={"y": axis, "x": axis})


def _file_to_file(days, stations, cells, members=0):
    warm_series()
    with tempfile.TemporaryDirectory() as folder:
        simulated_network(days, stations).to_netcdf(source := Path(folder, "in.nc"))
        ds = xr.open_dataset(source, chunks={"time": 365})
        model, fitting = spent(ds.frk.fit, "v", time=True)

        def mapped():
            grid = _square(cells)
            out = model.simulate(grid, members=members, seed=0) if members else model.predict(grid)
            out.to_zarr(Path(folder, "out.zarr"))

        return {"fit": fitting, "map": spent(mapped)[1]}


# Days, stations, cells and any members. After the usual size, each is ten times that in one way.
SIZES = [
    (64, 300, 100_000),
    (640, 300, 100_000),
    (64, 3000, 100_000),
    (64, 300, 1_000_000),
    (64, 3000, 1_000_000),
    (16, 3000, 1_000_000, 10),
    (11_000, 300, 2500),
]


def growth(data):
    def row(size):
        found = isolated(_file_to_file, *size, cores=1)
        return [*size, *[""] * (4 - len(size)), found["fit"], found["map"], found["peak"]]

    header = ["days", "stations", "cells", "members", "fit (s)", "maps (s)", "peak GiB"]
    print_table(header, map(row, SIZES))


def _limits(data):
    """Time the writing of the thin network's maps alone, and gridpp's means of one month."""
    ds, terrain = thin_network(data), load(data, "us_elevation")
    warm_series()
    maps = ds.frk.fit("tmax", trend="elevation").predict(terrain)
    with tempfile.TemporaryDirectory() as folder:
        writing = spent(maps.chunk(lat=33).to_zarr, Path(folder, "maps.zarr"))[1]
    month = ds.isel(time=0).dropna("station", subset=["tmax", "elevation"])
    cells = terrain.stack(cell=["lat", "lon"]).dropna("cell").reset_index("cell")
    cells["tmax"] = cells.elevation
    peer = spent(peers.gridpp_once, month, cells, "tmax", ["elevation"], (100e3, 1000, 0.15))[1]
    return {"writing": writing, "gridpp": peer * ds.sizes["time"]}


def limits(data):
    found = isolated(_limits, data, cores=1)
    print_table(["writing alone (s)", "gridpp (s)"], [[found["writing"], found["gridpp"]]])


def _on_workers(data, count):
    """Return the seconds on the clock of each job, on so many workers or else on one thread."""
    from distributed import Client

    ds, terrain = thin_network(data), load(data, "us_elevation")
    seen = daily_network(data, "central_us_daily", "tmax", 1461)[0]
    warm_series()
    series, slices = (ds.frk.fit("tmax", trend="elevation", time=time) for time in (True, None))
    half = terrain.thin(2)
    jobs = {
        "maps with time": lambda: series.predict(terrain, chunks={}),
        "maps": lambda: slices.predict(terrain, chunks={}),
        "ten members": lambda: series.simulate(half, members=10, seed=0, chunks={}),
        "yearly means": lambda: series.predict(terrain, period="YS", chunks={}),
        "four years of days": lambda: seen.chunk(time=365).frk.fill("tmax", trend="elevation"),
    }
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        if count:
            stack.enter_context(Client(n_workers=count, **options)).run(warm_series)
        return {
            title: timed(lambda job=job: job().to_zarr(Path(folder, "out.zarr"), mode="w"))[1]
            for title, job in jobs.items()
        }


def workers(data):
    """Each job is written to Zarr."""
    runs = [
        isolated(_on_workers, data, 0, cores=1),
        *(isolated(_on_workers, data, n) for n in (1, 2)),
    ]
    rows = ([title, *(run[title] for run in runs)] for title in runs[0] if title != "peak")
    print_table(["", "one thread (s)", "one worker", "two workers"], rows)
