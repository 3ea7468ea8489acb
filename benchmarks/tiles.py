"""Global grids by tiles, and the memory that one solve is expected to take."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from benchmarks.harness import isolated, load, peak_gib, print_table, rms, scored, timed, warm_up


def _sst(data, tiles):
    ds = load(data, "global_sst")
    warm_up()
    out, seconds = timed(ds.sst.where(~ds.hide).frk.fill, where=ds.sea, tiles=tiles)
    return scored(ds.sst.where(ds.hide), out.sst, out.sst_se) | {"seconds": seconds}


def like_itself(data):
    """Fit global_sst, and then fit it again like that model."""
    ds = load(data, "global_sst")
    seen = ds.sst.where(~ds.hide)
    warm_up()
    model, fitting = timed(seen.frk.fit)
    again = timed(seen.frk.fit, like=model)[1]
    print_table(["fit (s)", "like itself (s)", "ratio"], [[fitting, again, fitting / again]])


def _chlorophyll(data):
    chl = load(data, "global_chlorophyll").chl
    row, column = np.ogrid[: chl.shape[0], : chl.shape[1]]
    hide = chl.notnull() & ((row // 8 * 7 + column // 8) % 20 == 0)
    warm_up()
    out, seconds = timed(chl.where(~hide).frk.fill, where=hide, transform="log")
    truth = chl.where(hide)
    return scored(truth, out.chl, out.chl_se) | {
        "rmse": rms(np.log(out.chl / truth)),
        "seconds": seconds,
    }


def table(data):
    runs = {
        "global_sst": (_sst, data, None),
        "global_chlorophyll, RMSE of the log": (_chlorophyll, data),
    }
    keys = ("rmse", "crps", "coverage", "seconds", "peak")
    print_table(
        ["", *keys], ([title, *map(isolated(*run).get, keys)] for title, run in runs.items())
    )


def _finer(data, times):
    """Fill global_sst's map on a grid so many times finer, with new detail, from file to file."""
    ds = load(data, "global_sst").drop_vars("time")
    step = 0.25 / times

    def finer(values):
        return da.from_array(values, 720 // times).repeat(times, 0).repeat(times, 1)

    smooth = finer(ds.sst.fillna(0).values).map_overlap(
        ndimage.gaussian_filter, 3 * times, "nearest", sigma=0.7 * times
    )
    detail = da.random.default_rng(0).normal(0, 0.05, smooth.shape, chunks=smooth.chunks)
    sst = da.where(finer((ds.sea & ~ds.hide).values), smooth + detail, np.nan).astype("f4")
    axes = {"lat": np.arange(step / 2 - 90, 90, step), "lon": np.arange(step / 2, 360, step)}
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        both = {"sst": (("lat", "lon"), sst), "sea": (("lat", "lon"), finer(ds.sea.values))}
        xr.Dataset(both, axes).to_netcdf(source := Path(folder, "in.nc"))
        lazy = xr.open_dataset(source, chunks=720)
        filled, planning = timed(lazy.frk.fill, "sst", where="sea")
        seconds = planning + timed(filled.to_netcdf, Path(folder, "out.nc"))[1]
    return {"seconds": seconds, "tiles": filled.xfrk_tile_count}


def finer(data, factors=(3,)):
    keys = ("tiles", "seconds", "peak")
    rows = ([f"{0.25 / n:.3f}°", *map(isolated(_finer, data, n).get, keys)] for n in factors)
    print_table(["", *keys], rows)


def _on_workers(data, count):
    from distributed import Client

    ds = load(data, "global_sst").sel(lon=slice(120, 260))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=count, **options) as client:
        client.run(warm_up)
        warm_up()
        return timed(lambda: ds.sst.where(~ds.hide).frk.fill(where=ds.sea).compute())[1]


def workers(data):
    """The Pacific, on distributed workers of one thread each."""
    one, two = (_on_workers(data, count) for count in (1, 2))
    print_table(["one worker (s)", "two workers (s)", "ratio"], [[one, two, one / two]])


def _expected(data, file, name):
    ds = load(data, file).drop_vars("time", errors="ignore")
    warm_up()
    before, prior = peak_gib(), ds.frk.fit(name)._fit.spec.prior
    return {
        "knots": prior.basis.size,
        "expected": prior.analysis.peak_bytes / 2**30,
        "before": before,
    }


def memory(data):
    names = {
        "modis_lst": "lst",
        "argo_temperature": "temp100",
        "global_co2": "co2",
        "airs_co2": "co2",
    }
    runs = {file: isolated(_expected, data, file, name) for file, name in names.items()}
    rows = [
        [file, run["knots"], run["expected"], run["peak"] - run["before"]]
        for file, run in runs.items()
    ]
    print_table(["", "knots", "expected GiB", "measured GiB"], rows)
