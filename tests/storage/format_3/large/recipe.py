"""How these fixtures were made, with commit 0083b32. They are never to be written again.

There is a model for each method of `time`, and a chain of `like` for each layout. Each series is
long enough to need several windows. The command prints the method that each model has.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from tests import made


def rounded(ds, names=("z",)):
    """Keep two decimals, so that the files compress."""
    return ds[list(names)].assign(z=ds.z.round(2).astype("float32"))


def chain(ds, history, mornings, **options):
    model = ds.isel(time=slice(history)).frk.fit("z", time=True, **options)
    for number in range(history, history + mornings):
        model = ds.isel(time=[number]).frk.fit("z", like=model)
    return model


def around(ds, times):
    """Places among the data and beyond them, on the data's own cells too."""
    ends = [(float(ds[key].min()), float(ds[key].max())) for key in ("lon", "lat")]
    lon, lat = np.meshgrid(*(np.linspace(1.2 * low - 0.2 * high, high, 5) for low, high in ends))
    own = [part.values.ravel()[::7][:12] for part in xr.broadcast(ds.lon, ds.lat)]
    lon, lat = np.append(lon, own[0]), np.append(lat, own[1])
    coords = {"lon": ("place", lon, made.LON), "lat": ("place", lat, made.LAT), "time": times}
    return xr.Dataset({"h": ("place", np.linspace(0, 1, len(lon)))}, coords)


def spread(ds):
    """Fitted times from every window, some between two, and one past the end."""
    times = np.unique(ds.time.values)
    fitted = times[:: -(-len(times) // 20)]
    later = np.append(fitted[::4], times[-1]) + np.timedelta64(30, "h")
    return np.union1d(fitted, later)


def models():
    """Yield a name, a model, and a target."""
    still = {"time": True, "stationary": True}
    apart = rounded(made.weather(40, (16, 18)))
    yield "independent", apart.frk.fit("z", **still), around(apart, spread(apart))
    lingering = rounded(made.weather(52, (16, 18), rho=0.9, seed=1))
    yield "persistence", lingering.frk.fit("z", **still), around(lingering, spread(lingering))
    ground = rounded(made.weather(52, (16, 18), rho=0.9, ground=1.0))
    yield "lasting", ground.frk.fit("z", **still), around(ground, spread(ground))
    land = rounded(made.land(50, (16, 18)))
    yield "patterns", land.frk.fit("z", **still), around(land, spread(land))

    network = rounded(made.network(640, 12), ("z", "h"))
    yield "sites", network.frk.fit("z", time=True, trend="h"), around(network, spread(network))
    passes = rounded(made.tracks(3000))
    yield "tracks", passes.frk.fit("z", time=True), around(passes, spread(passes))
    wide = rounded(made.weather(52, (10, 24), rho=0.9))
    yield "tiles", wide.frk.fit("z", tiles=120, **still), around(wide, spread(wide))

    last = network.time.values[[602]]
    yield "sites_chain", chain(network, 600, 3, trend="h"), around(network, last)
    last = ground.time.values[[50]]
    yield "lasting_chain", chain(ground, 48, 3, stationary=True), around(ground, last)
    last = land.time.values[[48]]
    yield "patterns_chain", chain(land, 46, 3, stationary=True), around(land, last)
    is_early = passes.time < np.datetime64("2020-01-06")
    history = passes.isel(p=is_early).frk.fit("z", time=True)
    last = np.array(["2020-01-06T12"], "M8[ns]")
    yield "tracks_chain", passes.isel(p=~is_early).frk.fit("z", like=history), around(passes, last)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    for name, model, target in models():
        model.save(folder / f"{name}.nc")
        expected = folder / "expected.nc"
        out = model.predict(target).assign(h=target.h)
        out.to_netcdf(expected, "a" if expected.exists() else "w", group=name)
        print(name, out.attrs.get("xfrk_time_model"), flush=True)
