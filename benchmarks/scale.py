"""Many slices, many observations, many targets."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import xfrk
from benchmarks.harness import isolated, print_table, timed, warm_up

_SAMPLED_MONTHS = 24


def _century_by(tool):
    ds, grid = map(xfrk.tutorial.open_dataset, ("colorado_monthly", "colorado_elevation"))
    if tool == "xfrk":
        warm_up()
        with tempfile.TemporaryDirectory() as folder:

            def run():
                model = ds.frk.fit("tmax", trend="elevation")
                model.predict(grid, chunks={}).to_netcdf(Path(folder) / "tmax.nc")

            return {"seconds": timed(run)[1]}
    from pykrige import UniversalKriging

    def month(at):
        one = ds.isel(time=at).dropna("station", subset=["tmax"])
        drift = {"drift_terms": ["specified"], "specified_drift": [one.elevation.values]}
        kriging = UniversalKriging(
            one.lon.values, one.lat.values, one.tmax.values, "exponential", **drift
        )
        kriging.execute(
            "grid", grid.lon.values, grid.lat.values, specified_drift_arrays=[grid.elevation.values]
        )

    sampled = np.linspace(0, ds.sizes["time"] - 1, _SAMPLED_MONTHS).astype(int)
    month(0)
    return {"seconds": np.mean([timed(month, at)[1] for at in sampled]) * ds.sizes["time"]}


def century(data):
    ours, theirs = isolated(_century_by, "xfrk"), isolated(_century_by, "PyKrige")
    row = [ours["seconds"], ours["peak"], theirs["seconds"], theirs["seconds"] / ours["seconds"]]
    print_table(["xfrk (s)", "peak GiB", "PyKrige loop (s)", "ratio"], [row])


def _signal(x, y):
    return np.sin(12 * x) * np.cos(9 * y)


def _observations(count):
    generator = da.random.default_rng(0)
    x, y = (generator.random(count, chunks=1_000_000) for _ in range(2))
    z = _signal(x, y) + generator.normal(0, 0.5, count, chunks=1_000_000)
    ds = xr.Dataset({"z": ("p", z)}, {"x": ("p", x), "y": ("p", y)})
    some = ds.isel(p=slice(50_000)).compute()
    warm_up()
    model, seconds = timed(ds.frk.fit, "z", basis=some.frk.basis(2000, function="bspline"))
    error = model.predict(some).z - _signal(some.x, some.y)
    return {"seconds": seconds, "rmse": float(np.sqrt((error**2).mean()))}


def observations(data):
    runs = {count: isolated(_observations, count) for count in (10_000_000, 100_000_000)}
    base = runs[10_000_000]["seconds"]
    rows = [
        [f"{n:,}", run["seconds"], run["seconds"] / base, run["peak"], run["rmse"]]
        for n, run in runs.items()
    ]
    print_table(["observations", "seconds", "growth", "peak GiB", "RMSE"], rows)


def _targets():
    model = xfrk.tutorial.open_dataset("us_precip_1948").frk.fit("anomaly")
    grid = xr.Dataset(
        coords={"lat": np.linspace(25, 49, 10_000), "lon": np.linspace(-125, -67, 10_000)}
    )
    with tempfile.TemporaryDirectory() as folder:
        return {
            "seconds": timed(model.predict(grid, chunks=1000).to_netcdf, Path(folder) / "out.nc")[1]
        }


def targets(data):
    run = isolated(_targets)
    print_table(
        ["cells", "seconds, written to NetCDF", "peak GiB"],
        [["100,000,000", run["seconds"], run["peak"]]],
    )
