"""Small seeded data sets."""

import numpy as np
import xarray as xr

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
