"""How these fixtures were made. Once the format is released, they are never written again."""

import sys
import warnings
from pathlib import Path

import xarray as xr
from scipy.special import ndtr

from tests import made


def models():
    """Yield a name, a model, and places to predict at."""
    grid = made.weather(7, (10, 12), rho=0.8, ground=1.0)[["z"]]
    for method in ("independent", "persistence", "patterns"):
        yield method, grid.frk.fit("z", time=True, time_model=method), grid.isel(time=[3])

    network = made.network(20, 16)[["z", "h"]]
    network["h"] = network.h + xr.DataArray(0.2 * made.rough((20, 16), 0), dims=("time", "p"))
    network["z"] = network.z + 2 * network.h
    moved = network.isel(p=slice(4)).assign_coords(lon=network.lon[:4] + 0.5)
    places = xr.concat([network.isel(p=slice(4)), moved], "p")
    history = network.isel(time=slice(19)).frk.fit("z", time=True, trend="h", time_model="sites")
    yield "sites", history, places.isel(time=[3, 19])
    yield "morning", network.isel(time=[19]).frk.fit("z", like=history), places.isel(time=[19])

    months = made.seasonal(made.network(30, 14))[["z"]]
    beside = months.isel(time=[3]).assign_coords(lon=months.lon + months.p % 2)
    yield "seasons", months.frk.fit("z", time=True, time_model="sites", seasons=1), beside
    rain = made.rain(12, 16)[["z"]]
    model = rain.frk.fit("z", time=True, family="censored", transform="sqrt")
    yield "factor", model, rain.isel(time=[3, 4]).assign_coords(lon=rain.lon + rain.p % 2)
    cover = (100 * ndtr(2 * grid.z)).clip(2, 98)
    bounded = {"family": "censored", "floor": 2, "ceiling": 98, "time_model": "persistence"}
    yield "ceiling", cover.frk.fit(time=True, **bounded), grid.isel(time=[3])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    for name, model, target in models():
        if (folder / f"{name}.nc").exists():
            continue
        model.save(folder / f"{name}.nc")
        out = model.predict(target.drop_vars("z"))
        out = out.assign(h=target.h) if "h" in target else out
        expected = folder / "expected.nc"
        out.to_netcdf(expected, "a" if expected.exists() else "w", group=name)
