"""How these fixtures were made, with commit 2fffb8a. They are never to be written again.

Each model is long or large enough that a change to the length of a run, to a window in time, or to
the size of a sample would change its predictions.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

from tests import made


def rounded(ds):
    """Keep two decimals, so that the files compress."""
    return ds[["z"]].assign(z=ds.z.round(2).astype("float32"))


def sparse_days(ds, steps, first):
    """Set a short series inside a long one that is otherwise empty."""
    days = made.days(steps)
    return ds.assign_coords(time=days[first : first + ds.sizes["time"]]).reindex(time=days)


def cases():
    series = rounded(made.weather(52, (12, 26), rho=0.95))
    yield "runs", series.isel(time=slice(20)), {"tiles": 150, "stationary": True}
    yield "series_runs", series, {"tiles": 150, "time": True, "stationary": True}
    yield "library", rounded(made.weather(40, (12, 14), ground=1.5)), {"time": True}
    network = sparse_days(rounded(made.network(140, 24)), 2200, 1030)
    yield "site_runs", network, {"tiles": 100, "time": True, "stationary": True}
    yield "overview", rounded(made.weather(1, (150, 170)).isel(time=0)), {"tiles": 10_000}
    few_days = rounded(made.weather(4, (70, 90), rho=0.9))
    yield "series_overview", few_days, {"tiles": 3500, "time": True, "stationary": True}
    wide = made.lonlat_grid(np.linspace(0, 10, 520), np.linspace(40, 48, 500))
    wide["z"] = ("lat", "lon"), made.rough((500, 520), 30) + 0.1 * made.rough((500, 520), 0, 1)
    wide = wide.assign(z=wide.z.round(1).astype("float32"))
    yield "sample", wide, {"basis": wide.frk.basis(60), "noise_sd": "variogram", "trend": "lat"}


def target_for(ds):
    """Places among the data and beyond them, at the fitted times and between some."""
    ends = [(float(ds[key].min()), float(ds[key].max())) for key in ("lon", "lat")]
    lon, lat = (np.linspace(1.6 * low - 0.6 * high, high, 9) for low, high in ends)
    target = made.lonlat_grid(lon, lat)
    if "time" in ds.dims:
        times = ds.time.values[ds.z.notnull().any([d for d in ds.z.dims if d != "time"])]
        target = target.assign_coords(time=times[:: -(-len(times) // 26)])
    return target


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    for name, ds, options in cases():
        model = ds.frk.fit("z", **options)
        model.save(folder / f"{name}.nc")
        expected = folder / "expected.nc"
        out = model.predict(target_for(ds))
        out.to_netcdf(expected, "a" if expected.exists() else "w", group=name)
        print(model)
