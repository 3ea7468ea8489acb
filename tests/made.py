"""Small seeded data sets."""

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial.distance import cdist

import xfrk

LON = {"units": "degrees_east", "standard_name": "longitude"}
LAT = {"units": "degrees_north", "standard_name": "latitude"}
KELVIN = {"units": "K", "standard_name": "air_temperature"}


def signal(x, y):
    return np.sin(5 * x) * np.cos(4 * y) + 0.5 * np.sin(9 * x + 7 * y)


def points(count=150, seed=0, noise=0.2):
    """Points in the unit square, with a covariate `h`, errors `sd` and weights `w`."""
    generator = np.random.default_rng(seed)
    x, y, h, sd, w = generator.random((5, count))
    z = signal(x, y) + 2 * h + generator.normal(0, noise, count)
    variables = {
        "z": ("p", z, KELVIN),
        "h": ("p", h),
        "sd": ("p", 0.03 + 0.15 * sd),
        "w": ("p", 0.5 + w),
    }
    return xr.Dataset(variables, {"x": ("p", x), "y": ("p", y)})


def stations(count=150, seed=0, west=-10.0, south=40.0, width=20.0, height=12.0):
    """The same points, stretched over a box of longitudes and latitudes."""
    ds = points(count, seed)
    lon, lat = west + width * ds.x.values, south + height * ds.y.values
    return ds.drop_vars(["x", "y"]).assign_coords(lon=("p", lon, LON), lat=("p", lat, LAT))


def global_signal(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return (
        np.sin(3 * np.cos(lat) * np.cos(lon)) + np.cos(lat) * np.sin(lon) + np.sin(2 * np.sin(lat))
    )


def globe(count=200, seed=0):
    ds = points(count, seed)
    lon, lat = 360 * ds.x.values - 180, np.degrees(np.arcsin(2 * ds.y.values - 1))
    noise = np.random.default_rng(seed + 1).normal(0, 0.2, count)
    ds["z"] = ds.z.copy(data=global_signal(lon, lat) + 2 * ds.h.values + noise)
    return ds.drop_vars(["x", "y"]).assign_coords(lon=("p", lon, LON), lat=("p", lat, LAT))


def plane_grid(nx=12, ny=10):
    x, y = np.linspace(0.05, 0.95, nx), np.linspace(0.05, 0.95, ny)
    return xr.Dataset({"h": (("y", "x"), np.outer(y, x))}, {"y": y, "x": x})


def lonlat_grid(lon, lat):
    return xr.Dataset(
        coords={
            "lat": ("lat", np.asarray(lat, float), LAT),
            "lon": ("lon", np.asarray(lon, float), LON),
        }
    )


def cloudy(nx=30, ny=24, seed=0):
    """A regular grid with a square hole."""
    grid = lonlat_grid(np.linspace(0, 10, nx), np.linspace(40, 48, ny))
    field = signal((grid.lat - 40) / 8, grid.lon / 10).values
    field = field + np.random.default_rng(seed).normal(0, 0.05, field.shape)
    field[8:17, 10:19] = np.nan
    return grid.assign(z=(("lat", "lon"), field, KELVIN))


def series(steps=5, count=80, seed=0):
    """Stations on (time, p), with gaps that differ from day to day."""
    ds, generator = stations(count, seed), np.random.default_rng(seed)
    values = ds.z.values * np.linspace(1, 2, steps)[:, None] + generator.normal(
        0, 0.1, (steps, count)
    )
    values[generator.random(values.shape) < 0.15] = np.nan
    days = np.datetime64("2020-01-01", "ns") + np.arange(steps) * np.timedelta64(1, "D")
    return ds.assign(z=(("time", "p"), values, KELVIN)).assign_coords(time=days)


def matern(distance, length, nu=1.5):
    """The Matérn correlation of smoothness 1/2 or 3/2."""
    return np.exp(-distance / length) * (1 + (nu == 1.5) * distance / length)


def rough(shape, width, seed=0, steps=None):
    """Smoothed white noise of variance one, or several such fields."""
    noise = np.random.default_rng(seed).standard_normal((steps or 1, *shape))
    fields = ndimage.gaussian_filter(noise, (0, width, width), mode="wrap")
    return (fields / fields.std())[slice(None) if steps else 0]


def uneven(count=900, seed=0):
    """Points whose field is ten times rougher in the east than in the west."""
    ds = points(count, seed)
    noise = np.random.default_rng(seed + 1).normal(0, 0.3, count)
    return ds.assign(
        z=ds.z.copy(data=(0.1 + 0.9 * ds.x.values**2) * (signal(3 * ds.x, 3 * ds.y).values + noise))
    )


def days(steps):
    return np.datetime64("2020-01-01", "ns") + np.arange(steps) * np.timedelta64(1, "D")


def weather(steps=12, shape=(20, 24), rho=0.0, ground=0.0, seed=0):
    """A cloudy series on a grid, and its `truth`: lingering weather over a fixed, rough ground."""
    fields = rough(shape, 2.5, seed, steps)
    for step in range(1, steps):
        fields[step] = rho * fields[step - 1] + np.sqrt(1 - rho**2) * fields[step]
    fields += ground * rough(shape, 0.7, seed + 1) + 0.05 * rough(shape, 0, seed + 2, steps)
    ds = lonlat_grid(np.arange(shape[1]) / 4, 40 + np.arange(shape[0]) / 4).assign_coords(
        time=days(steps)
    )
    dims, cloudy = ("time", "lat", "lon"), rough(shape, 3, seed + 3, steps) > 0.4
    return ds.assign(z=(dims, np.where(cloudy, np.nan, fields), KELVIN), truth=(dims, fields))


def land(steps=14, shape=(20, 24), seed=0):
    """A cloudy series, and its `truth`, in which the ground shows now more and now less."""
    ds = weather(steps, shape, seed=seed)
    strength = 1.5 * np.cos(2.4 * np.arange(steps))[:, None, None] + 0.5
    truth = ds.truth + strength * rough(shape, 0.7, seed + 1)
    return ds.assign(z=ds.z.copy(data=truth.where(ds.z.notnull())), truth=truth)


def network(steps=60, count=30, seed=0):
    """A series at stations that each have an offset of their own, and its `truth`."""
    ds, generator = stations(count, seed), np.random.default_rng(seed)
    xy = np.column_stack([ds.lon, ds.lat])
    root = np.linalg.cholesky(matern(cdist(xy, xy), 5) + 0.02 * np.eye(count))
    values = generator.standard_normal((steps, count)) @ root.T
    for step in range(1, steps):
        values[step] = 0.8 * values[step - 1] + 0.6 * values[step]
    values += generator.standard_normal(count)
    seen = np.where(generator.random(values.shape) < 0.2, np.nan, values)
    return ds.assign(z=(("time", "p"), seen, KELVIN), truth=(("time", "p"), values)).assign_coords(
        time=days(steps)
    )


def seasonal(ds, size=1.0, seed=0):
    """A series as months, with a yearly `cycle` that differs from place to place."""
    ds = ds.assign_coords(time=xr.date_range("2001", periods=ds.sizes["time"], freq="MS"))
    of_place = xr.zeros_like(ds.truth.isel(time=0, drop=True))
    local = of_place + np.random.default_rng(seed + 9).normal(0, 0.8, of_place.shape)
    angle = 2 * np.pi * (ds.time - ds.time[0]) / np.timedelta64(1, "D") / 365.2425
    cycle = size * (np.cos(angle - 0.3) * (8 + local + signal(ds.lon / 20, ds.lat / 12)))
    return ds.assign(z=ds.z.copy(data=ds.z + cycle), truth=ds.truth + cycle, cycle=cycle)


def rain(steps=90, count=80, seed=0):
    """Daily rain at stations, dry more often than not, and each station's lasting `factor`."""
    ds, generator = stations(count, seed), np.random.default_rng(seed)
    xy = np.column_stack([ds.lon, ds.lat])
    root = np.linalg.cholesky(matern(cdist(xy, xy), 4) + 0.05 * np.eye(count))
    fields = generator.standard_normal((steps, count)) @ root.T
    levels = generator.normal(-0.3, 0.8, (steps, 1))
    fields = levels + fields * generator.gamma(6, 1 / 6, (steps, 1))
    factor = np.exp(1.2 * ds.h.values + generator.normal(0, 0.2, count))
    values = factor * 3 * np.maximum(fields, 0) ** 2
    variables = {"z": (("time", "p"), values, {"units": "mm"}), "factor": ("p", factor)}
    return ds.assign(variables).assign_coords(time=days(steps))


def tracks(count=700, seed=0):
    """Points over six days, each with its time, in a field that drifts east."""
    ds, generator = stations(count, seed), np.random.default_rng(seed + 1)
    when = 6 * generator.random(count)
    z = signal(ds.lon / 20 - when / 6, ds.lat / 12).values + generator.normal(0, 0.1, count)
    return ds.assign(z=("p", z, KELVIN)).assign_coords(
        time=("p", days(1) + (when * 86400).astype("m8[s]"))
    )


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(errors)))))


def covered(truth, out, name="z"):
    """The share of the truth's values that the 95% intervals hold."""
    return float(xfrk.scores(truth, out[name], out[f"{name}_se"]).coverage)
