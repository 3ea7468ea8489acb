"""Each format, and each spelling of dates, positions and units, means the same in every role."""

from functools import cache

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.io import files

pytestmark = pytest.mark.usefixtures("folder")

DAYS = pd.date_range("2020-03-11", periods=3)
TOWNS = made.lonlat_grid([6.3, 8.1, 10.7], [45.6, 48.9])


def table(count=30, seed=0):
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(5.2, 11.8, count).round(2), rng.uniform(45.2, 49.8, count).round(2)
    values = 3 * np.sin(0.9 * lon) + 3 * np.cos(1.1 * lat) + rng.normal(0, 0.1, count)
    ids = [f"S{at}" for at in range(count)]
    return pd.DataFrame({"id": ids, "lon": lon, "lat": lat, "t": values.round(4)})


def daily(count=30, seed=0):
    rows = table(count, seed)
    each = [
        rows.assign(time=day, t=(rows.t + np.sin(at + rows.lon * (at + 1))).round(4))
        for at, day in enumerate(DAYS)
    ]
    return pd.concat(each, ignore_index=True)


def fit(ds, **options):

    return ds.frk.fit("t", **options)


@cache
def model():
    return fit(xfrk.open_dataset(table()))


@cache
def series():
    return fit(
        xfrk.open_dataset(daily()).assign(t=lambda ds: ds.t.assign_attrs(units="degC")), time=True
    )


@cache
def with_trend():
    ds = xfrk.open_dataset(table(60, 3))
    h = 3 * np.cos(7 * ds.lon)
    return fit(ds.assign(h=h, t=ds.t + h), trend="h")


@cache
def merged():
    return fit(xfrk.open_dataset(table()), sources={"more": table(60, 1)})


def as_data(given):
    return fit(xfrk.open_dataset(given, "t"), like=model()).predict(TOWNS).t


def as_source(given):
    like = fit(xfrk.open_dataset(table()), like=merged(), sources={"more": given})
    return like.predict(TOWNS).t


def as_stations(given):
    ds = xfrk.open_dataset(table()[["id", "t"]][::-1], "t", stations=given)
    return fit(ds, like=model()).predict(TOWNS).t


TABLE_ROLES = {
    "data": as_data,
    "target": lambda given: model().predict(given).t,
    "source": as_source,
    "stations": as_stations,
}


@pytest.mark.parametrize("role", TABLE_ROLES)
@pytest.mark.parametrize("kind", files.TABLES)
def test_a_table_serves_in_any_format(kind, role):
    rows = table(60, 1) if role == "source" else table()
    found = TABLE_ROLES[role](files.TABLES[kind](rows, "table"))
    np.testing.assert_allclose(found, TABLE_ROLES[role](rows), atol=1e-6)


@pytest.mark.parametrize("kind", ["DataFrame", "csv", "xlsx", "geojson", "netcdf"])
@pytest.mark.parametrize("role", ["covariates", "where", "regions"])
def test_a_table_is_refused_by_name_where_a_grid_or_polygons_are_needed(kind, role):
    given = files.TABLES[kind](table().drop(columns="id"), "table")
    call = {
        "covariates": lambda: with_trend().predict(TOWNS, covariates={"h": given}),
        "where": lambda: model().predict(TOWNS, where=given),
        "regions": lambda: model().average(TOWNS, given),
    }
    with pytest.raises(xfrk.InputError, match=role):
        call[role]()


def _sorted(array):
    return array.sortby(list(array.dims))


GRID_ROLES = {
    "data": as_data,
    "target": lambda given: _sorted(model().predict(given).t),
    "source": lambda given: as_source(xfrk.Source(given, "t")),
    "covariate": lambda given: with_trend().predict(TOWNS, covariates={"h": given}).t,
    "mask": lambda given: model().predict(TOWNS, where=given).t,
    "regions": lambda given: model().average(files.image(), given).t,
}


@pytest.mark.parametrize("role", GRID_ROLES)
@pytest.mark.parametrize("kind", files.GRIDS)
def test_a_grid_serves_in_any_format(kind, role):
    image = np.floor(files.image() / 3) if role == "regions" else files.image()
    path = files.GRIDS[kind](image, "download")
    plain = {"data": "plain.nc", "source": "plain.nc", "mask": image > 0}.get(role, image)
    image.to_netcdf("plain.nc")
    np.testing.assert_allclose(GRID_ROLES[role](path), GRID_ROLES[role](plain), atol=1e-4)


def _with_dates(spelling):
    return lambda rows: rows.assign(time=rows.time.dt.strftime(spelling))


def _hemispheres(rows):
    return rows.assign(lon=rows.lon.astype(str) + "°E", lat=rows.lat.astype(str) + "N")


def _in_parts(rows):
    parts = {key: getattr(rows.time.dt, key) for key in ("year", "month", "day")}
    return rows.drop(columns="time").assign(**parts)


def _in_units(units, factor, offset):
    return lambda rows: rows.assign(t=rows.t * factor + offset).rename(
        columns={"t": f"t ({units})"}
    )


SPELLINGS = {
    "ISO": _with_dates("%Y-%m-%d"),
    "dots": _with_dates("%d.%m.%Y"),
    "day first": _with_dates("%d/%m/%Y"),
    "month first": _with_dates("%m/%d/%Y"),
    "digits": _with_dates("%Y%m%d"),
    "named month": _with_dates("%d %b %Y"),
    "midnight": _with_dates("%Y-%m-%dT00:00:00"),
    "parts": _in_parts,
    "another name": lambda rows: rows.rename(columns={"time": "DATE"}),
    "capitals": lambda rows: rows.rename(columns={"lon": "LONGITUDE", "lat": "Lat", "t": "T"}),
    "hemispheres": _hemispheres,
    "a turn west": lambda rows: rows.assign(lon=rows.lon - 360),
    "kelvins": _in_units("K", 1, 273.15),
    "Fahrenheit": _in_units("°F", 1.8, 32),
    "Celsius in words": _in_units("degrees Celsius", 1, 0),
}


@cache
def merged_series():
    ds = xfrk.open_dataset(daily())
    ds.t.attrs["units"] = "degC"
    return ds, fit(ds, time=True, sources={"more": daily(60, 1)})


def _as_new_data(path):
    like = fit(xfrk.open_dataset(path, "t"), like=series())
    return like.predict(TOWNS.assign_coords(time=DAYS)).t


def _as_dated_source(path):
    ds, like = merged_series()
    return fit(ds, like=like, sources={"more": path}).predict(TOWNS).t


DATED_ROLES = {
    "data": _as_new_data,
    "target": lambda path: series().predict(path).t,
    "source": _as_dated_source,
}


@pytest.mark.parametrize("role", DATED_ROLES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_means_the_same_in_any_role(spelling, role):
    rows = daily(60, 1) if role == "source" else daily()
    SPELLINGS[spelling](rows).to_csv("spelt.csv", index=False)
    rows.to_csv("plain.csv", index=False)
    if role == "data" and spelling in ("kelvins", "Fahrenheit"):
        with pytest.raises(xfrk.InputError, match="the model's 't' was in 'degC'"):
            DATED_ROLES[role]("spelt.csv")
        return
    found, plain = (DATED_ROLES[role](path) for path in ("spelt.csv", "plain.csv"))
    np.testing.assert_allclose(found, plain, atol=1e-5)


@pytest.mark.parametrize("role", DATED_ROLES)
def test_dates_that_could_be_swapped_are_refused_in_any_role(role):
    rows = daily()
    _with_dates("%d/%m/%Y")(rows.assign(time=rows.time - pd.Timedelta(days=9))).to_csv("in.csv")
    with pytest.raises(xfrk.InputError, match="day_first=True"):
        DATED_ROLES[role]("in.csv")


def test_positions_and_a_crs_that_are_named_stay_with_the_dataset():
    rows = table()
    east, north = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(
        rows.lon, rows.lat
    )
    rows[["t"]].assign(a=east, b=north).to_csv("in.csv", index=False)
    with xfrk.open_dataset("in.csv", coords=("a", "b"), crs="EPSG:32632") as ds:
        np.testing.assert_allclose(model().predict(ds).t, model().predict(rows).t, atol=1e-6)


@pytest.mark.parametrize(
    "sel",
    [
        {"time": "2020-03-12", "lat": slice(46, 49)},
        ["TIME=2020-03-12", "lat=46:49"],
        {"time": DAYS[1], "lat": "46:49"},
    ],
)
def test_a_selection_may_be_python_or_text(sel):
    ds = xfrk.open_dataset(files.TABLES["csv"](daily(), "in"), sel=sel)
    rows = daily()
    np.testing.assert_allclose(ds.t, rows[(rows.time == DAYS[1]) & rows.lat.between(46, 49)].t)


def test_a_covariate_that_the_trend_does_not_use_is_named():
    files.raster("srtm_38_03.tif", files.image())
    with pytest.warns(xfrk.FRKWarning, match=r"srtm_38_03.*nothing that the trend uses \(h\)"):
        with_trend().predict(table().assign(h=1.0), covariates="srtm_38_03.tif")
    with pytest.warns(xfrk.FRKWarning, match="names height, which the trend does not use"):
        with_trend().predict(table().assign(h=1.0), covariates={"height": "srtm_38_03.tif"})


def test_a_fit_takes_paths_for_all_its_inputs():
    ds = xfrk.open_dataset(table())
    image = files.image("h") + xr.DataArray(made.rough((11, 15), 1), dims=("lat", "lon"))
    right = ds.frk.fill("t", trend="h", covariates=image.rename("h"), where=image > -99)
    path = files.raster("terrain.tif", image)
    found = ds.frk.fill("t", trend="h", covariates={"h": path}, where=path)
    xr.testing.assert_allclose(found, right)
