"""New data conditioned `like` a model, beside a refit of everything."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.harness import isolated, load, print_table, rms, timed, warm_up

HISTORY, MORNINGS = 60, 10


def _mornings(data):
    ds = load(data, "croatia_temperature").isel(time=slice(HISTORY + MORNINGS))
    is_new = ds.time >= ds.time[HISTORY]
    hidden = is_new & (xr.DataArray(np.arange(ds.sizes["station"]), dims="station") % 5 == 0)
    seen, truth = ds.assign(tas=ds.tas.where(~hidden)), ds.tas.where(hidden)
    places = ds.drop_dims("time")
    warm_up()
    seen.isel(time=slice(12)).frk.fit("tas", trend="elevation", time=True).predict(places)

    def refit():
        model = seen.frk.fit("tas", trend="elevation", time=True)
        return model.predict(places.assign_coords(time=ds.time[HISTORY:]))

    def morning(day, path):
        model = seen.isel(time=[day]).frk.fit("tas", like=path)
        model.save(path)
        return model.predict(places)

    whole, seconds = timed(refit)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nc")
        seen.isel(time=slice(HISTORY)).frk.fit("tas", trend="elevation", time=True).save(path)
        maps, times, sizes = [], [], []
        for day in range(HISTORY, HISTORY + MORNINGS):
            out, taken = timed(morning, day, path)
            maps.append(out.tas)
            times.append(taken)
            sizes.append(path.stat().st_size)
    return {
        "like": rms(xr.concat(maps, "time") - truth),
        "refit": rms(whole.tas - truth),
        "time": float(np.median(times)) / seconds,
        "growth": sizes[-1] / sizes[0],
    }


def _new_day(data, file, name):
    """The last day that has 300 hidden values, like a model of the days before it."""
    ds = load(data, file)
    ds = ds.isel(case=0) if "case" in ds.dims else ds
    truth = ds[name].where(ds.hide)
    day = int(np.flatnonzero(truth.count([dim for dim in truth.dims if dim != "time"]) >= 300)[-1])
    seen = ds.assign({name: ds[name].where(~ds.hide)}).isel(time=slice(day + 1))
    warm_up()
    model = seen.isel(time=slice(day)).frk.fit(name, time=True)
    out, taken = timed(seen.isel(time=[day]).frk.fill, name, like=model)
    whole, seconds = timed(seen.frk.fill, name, time=True)
    errors = [rms((one[name] - truth).isel(time=-1)) for one in (out, whole)]
    return {"like": errors[0], "refit": errors[1], "time": taken / seconds}


def _own_data(data, file, name):
    ds = load(data, file)
    warm_up()
    model, seconds = timed(ds.frk.fit, name)
    twin, taken = timed(ds.frk.fit, name, like=model)
    difference = rms(twin.predict(ds)[name] - model.predict(ds)[name])
    return {"like": f"differs by {difference:.1g}", "refit": "", "time": taken / seconds}


def table(data):
    runs = {
        "croatia_temperature, ten mornings": (_mornings, data),
        "madrid_lst, a new day": (_new_day, data, "madrid_lst", "lst"),
        "pacific_sst, a new day": (_new_day, data, "pacific_sst", "sst"),
        "modis_lst, its own data": (_own_data, data, "modis_lst", "lst"),
    }
    keys = ["like", "refit", "time", "growth"]
    print_table(
        ["", "RMSE", "of a refit", "time over the refit's", "last file over first"],
        ([label, *(isolated(*run).get(key, "") for key in keys)] for label, run in runs.items()),
    )
