"""How these fixtures were made. They are never to be written again."""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xfrk
from tests import made


def models():
    """Yield a name, a model, and places to predict at."""
    stations = made.stations(80)
    yield "stations", stations.frk.fit("z", trend="h"), stations.isel(p=slice(9))

    network = made.network(300, 12)[["z", "h"]]  # Long enough for several windows.
    elsewhere = xr.concat([network.isel(p=slice(4)), made.network(300, 4, seed=1)[["z", "h"]]], "p")
    history = network.isel(time=slice(299)).frk.fit("z", time=True, trend="h")
    yield "sites", history, elsewhere.isel(time=slice(0, 299, 15))
    rows = network.isel(time=[299]).to_dataframe().dropna().reset_index().drop(columns="p")
    yield "morning", rows.to_xarray().frk.fit("z", like=history), elsewhere.isel(time=[299])
    rain = np.maximum(made.network(10, 20)[["z"]], 0) ** 2
    yield "rain_at_sites", rain.frk.fit("z", time=True, family="censored", transform="sqrt"), rain

    grid = made.weather(8, (14, 14))[["z"]]
    grid = 0.3 * grid + xr.DataArray(0.6 * made.rough((14, 14), 0, seed=9), dims=("lat", "lon"))
    yield "offsets", grid.frk.fit("z", time=True), grid.isel(time=[3])
    yield "tracks", made.tracks(150).frk.fit("z", time=True, trend="h"), made.tracks(9, seed=3)
    wide = made.weather(5, (8, 26), rho=0.9)[["z"]]
    yield "tiles", wide.frk.fit("z", time=True, tiles=120), wide.isel(time=[2])

    other = made.stations(120, seed=1)[["z", "h"]].rename(z="w")
    other["w"] = 5 - 3 * other.w.drop_attrs(deep=False)
    sources = {"w": xfrk.Source(other, "w")}
    options = {"trend": "h", "vertical": "h", "varying": "h", "sources": sources}
    yield "merged", stations.frk.fit("z", **options), made.stations(9, seed=2)
    holed = grid.where(made.rough((14, 14), 1, seed=7) < 1)
    yield "lasting", holed.frk.fit("z", time=True), grid.isel(time=[3])
    ground = made.weather(14, (14, 16), rho=0.7, ground=1.0)[["z"]]
    ground = ground.assign(h=(("lat", "lon"), made.rough((14, 16), 3, seed=4)))
    yield "normals", ground.frk.fit("z", time=True, trend="h"), ground.isel(time=[3])
    passes = made.tracks(400)
    hours = (passes.time - passes.time.min()) / np.timedelta64(1, "h")
    passes["z"] = passes.z + 3 * np.sin(hours / 3)  # Weather that is quick enough for blocks.
    yield "mean_map", passes.frk.fit("z", time=True), made.tracks(9, seed=3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    for name, model, target in models():
        if (folder / f"{name}.nc").exists():
            continue
        model.save(folder / f"{name}.nc")
        expected = folder / "expected.nc"
        out = model.predict(target.drop_vars("z"))
        out = out.assign(h=target.h) if "h" in target else out
        out.to_netcdf(expected, "a" if expected.exists() else "w", group=name)
        print(model)
