"""Rows that share their time stamps give the maps of the wide table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says

GRID = made.lonlat_grid([-5, 0, 5], [43, 49])


@pytest.fixture(scope="module")
def wide():
    return made.network(7, 24)[["z"]]


@pytest.fixture(scope="module")
def maps(wide):
    return wide.frk.fit("z", time=True).predict(GRID)


def as_rows(wide):
    rows = wide.to_dataframe().dropna().reset_index()
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


def loose(wide):
    return as_rows(wide).drop(columns="p").to_xarray()


def indexed_ragged(wide):
    rows = as_rows(wide)
    index = "obs", rows.p.values, {"instance_dimension": "p"}
    variables = {"z": ("obs", rows.z.values), "which": index}
    coords = {"lon": wide.lon, "lat": wide.lat, "time": ("obs", rows.time.values)}
    return xr.Dataset(variables, coords, {"featureType": "timeSeries"})


def incomplete(wide):
    order = np.argsort(wide.z.isnull().values.T, axis=1, kind="stable")
    values = np.take_along_axis(wide.z.values.T, order, 1)
    times = np.where(np.isnan(values), np.datetime64("NaT"), wide.time.values[order])
    coords = {"lon": wide.lon, "lat": wide.lat, "time": (("p", "obs"), times)}
    return xr.Dataset({"z": (("p", "obs"), values)}, coords, {"featureType": "timeSeries"})


@pytest.mark.parametrize("lay_out", [loose, indexed_ragged, incomplete])
def test_a_long_layout_gives_the_wide_tables_maps(lay_out, wide, maps):
    out = lay_out(wide).frk.fit("z", time=True).predict(GRID)
    np.testing.assert_array_equal(out.time, maps.time)
    np.testing.assert_allclose(
        out[["z", "z_se"]].to_array(), maps[["z", "z_se"]].to_array(), 0, 0.01
    )


def test_a_long_table_is_filled_in_its_own_order(wide):
    rows = wide.to_dataframe().reset_index().sample(frac=1, random_state=0)
    filled = rows.drop(columns="p").reset_index(drop=True).to_xarray().frk.fill("z", time=True)
    expected = wide.frk.fill("z", time=True).z.values.ravel()[rows.index]
    np.testing.assert_allclose(filled.z, expected, atol=0.01)


@pytest.mark.parametrize(
    "columns",
    [
        lambda t: {"YEAR": t.year, "MO": t.month, "DY": t.day},
        lambda t: {"year": t.year, "doy": t.dayofyear},
        lambda t: {"DATE": t.strftime("%Y%m%d").astype(int)},
        lambda t: {"time": t.strftime("%Y%m%d%H%M").astype("int64")},
        lambda t: {"date": t.strftime("%Y-%m-%d"), "hour": t.hour},
        lambda t: {"time": t.strftime("%Y-%m-%dT%H:%M:%SZ")},
    ],
    ids=["three columns", "day of year", "eight digits", "twelve digits", "hours", "Zulu"],
)
def test_dates_as_agencies_export_them(columns, wide, maps, folder):
    rows = as_rows(wide)
    rows[["lon", "lat", "z"]].assign(**columns(rows.time.dt)).to_csv("in.csv", index=False)
    GRID.to_netcdf("grid.nc")
    assert not xfrk_says("krige", "in.csv", "z", "--time", "--onto", "grid.nc", "-o", "out.nc")[0]
    out = xr.load_dataset("out.nc")
    np.testing.assert_array_equal(out[out.z.dims[0]], maps.time)
    np.testing.assert_allclose(out.z, maps.z, atol=0.01)


@pytest.mark.filterwarnings("ignore:.*white noise")
@pytest.mark.parametrize(
    ("name", "labels"), [("pressure", [850, 500]), ("variable", ["u", "v"]), ("member", [1, 2])]
)
def test_unlike_rows_at_the_same_places_are_not_pooled_unsaid(name, labels):
    one = made.stations(40)[["z"]].to_dataframe()
    parts = [one.assign(z=one.z + 9 * n, **{name: label}) for n, label in enumerate(labels)]
    with pytest.warns(xfrk.FRKWarning, match=name):
        pd.concat(parts, ignore_index=True).to_xarray().frk.fit("z")
