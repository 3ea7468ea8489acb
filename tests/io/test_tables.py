"""Tables in and out."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests import made
from tests.command import xfrk_says

GRID = made.lonlat_grid([-5, 0, 5], [43, 49])


@pytest.fixture(scope="module")
def table():
    table = made.stations(60)[["z"]].to_dataframe().round(4)
    return table.assign(
        id=[f"{n:04}" for n in range(60)], name=[f"St Mary {'on Sea' * (n % 2)}" for n in range(60)]
    )


def kriged(*words):
    GRID.to_netcdf("grid.nc")
    error, _ = xfrk_says("krige", *words, "--onto", "grid.nc", "-o", "out.nc")
    assert not error
    return xr.load_dataset("out.nc").z.values.squeeze()


@pytest.fixture(scope="module")
def expected(table):
    return table.to_xarray().frk.fit("z").predict(GRID).z.values


def as_csv(table):
    return table[["id", "lon", "lat"]].to_csv(index=False)


def as_european(table):
    return "\ufeff" + table[["id", "name", "lon", "lat"]].to_csv(
        index=False, sep=";", decimal=",", lineterminator="\r\n"
    )


def lined_up(table):
    rows = (f"{r.id:6}{r.name:<18}{r.lat:9.4f}{r.lon:10.4f}" for r in table.itertuples())
    return "\n".join([f"{'ID':6}{'NAME':<18}{'LAT':>9}{'LON':>10}", "-" * 43, *rows])


@pytest.mark.parametrize("listing", [as_csv, as_european, lined_up])
@pytest.mark.parametrize("ids", [str, int], ids=["as written", "without zeros"])
def test_a_long_table_is_joined_to_its_station_list(listing, ids, table, expected, folder):
    Path("stations.txt").write_text(listing(table))
    values = table.assign(STATION=table.id.map(ids), date="2020-01-01")[::-1]
    values[["STATION", "date", "z"]].to_csv("in.csv", index=False)
    np.testing.assert_allclose(
        kriged("in.csv", "z", "--stations", "stations.txt"), expected, 0, 1e-4
    )


def test_ghcns_list_and_ids_that_differ_only_in_their_zeros(table, expected, folder):
    rows = (
        f"USC0000{r.id} {r.lat:8.4f} {r.lon:9.4f} {100:6.1f} CO {r.name}"
        for r in table.itertuples()
    )
    Path("ghcnd-stations.txt").write_text("\n".join(rows))
    table.assign(id="USC0000" + table.id, date="2020-01-01")[["id", "date", "z"]].to_csv(
        "in.csv", index=False
    )
    np.testing.assert_allclose(
        kriged("in.csv", "z", "--stations", "ghcnd-stations.txt"), expected, 0, 1e-4
    )
    padded = table.assign(id=[f"{n // 2:0{3 + n % 2}}" for n in range(60)])
    Path("stations.csv").write_text(as_csv(padded))
    padded[["id", "z"]].to_csv("in.csv", index=False)
    np.testing.assert_allclose(
        kriged("in.csv", "z", "--stations", "stations.csv"), expected, 0, 1e-4
    )


@pytest.mark.parametrize("name", ["in.parquet", "geo.parquet", "in.gpkg", "in.shp", "in.geojson"])
def test_parquet_and_vector_files_give_the_same_map(name, table, expected, folder):
    points = gpd.GeoDataFrame(
        table[["z"]], geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326
    )
    {"in.parquet": table.to_parquet, "geo.parquet": points.to_parquet}.get(name, points.to_file)(
        name
    )
    np.testing.assert_allclose(kriged(name, "z"), expected, atol=1e-4)


def test_projected_points_keep_their_system(table, expected, folder):
    points = gpd.GeoDataFrame(
        table[["z"]], geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326
    )
    points.to_crs(3035).to_file("in.gpkg")
    np.testing.assert_allclose(kriged("in.gpkg", "z"), expected, atol=0.25)


def test_grib_is_read_and_leaves_no_index(folder):
    import eccodes

    values = made.cloudy(12, 8).z.values
    with open("in.grib", "wb") as file:
        for step in (0, 6):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"Ni": 12, "Nj": 8, "step": step, "bitsPerValue": 24}
            keys |= {
                "latitudeOfFirstGridPointInDegrees": 47,
                "latitudeOfLastGridPointInDegrees": 40,
            }
            keys |= {
                "longitudeOfFirstGridPointInDegrees": 0,
                "longitudeOfLastGridPointInDegrees": 11,
            }
            keys |= {"iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
            for key, value in keys.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, values.ravel() + step)
            eccodes.codes_write(message, file)
    assert not xfrk_says("fill", "in.grib", "t", "-o", "out.nc")[0]
    np.testing.assert_allclose(xr.load_dataset("out.nc").t, [values, values + 6], atol=1e-3)
    assert sorted(path.name for path in folder.iterdir()) == ["in.grib", "out.nc"]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_table_of_results_keeps_the_targets_columns_as_text(name, folder):
    ds = made.series(2)
    ds.to_netcdf("in.nc")
    places = pd.DataFrame(
        {
            "id": ["007", "12"],
            "name": ["=1+1", "Zürich"],
            "lon": [-1.5, 2],
            "lat": [45, 46],
            "floor": [3, 4],
        }
    )
    places.to_csv("places.csv", index=False)
    assert not xfrk_says(
        "krige", "in.nc", "z", "--onto", "places.csv", "--quantiles", "0.9", "-o", name
    )[0]
    is_csv = name.endswith("csv")
    out = (
        pd.read_csv(name, dtype={"id": str}, encoding="utf-8-sig")
        if is_csv
        else pd.read_parquet(name)
    )
    assert set(out) == {"time", *places, "z", "z_se", "z_quantile_0.9"}
    assert out.id.tolist() == ["007", "12"] * 2
    assert out.name.tolist() == ["'" * is_csv + "=1+1", "Zürich"] * 2
    assert out.lon.tolist() == [-1.5, 2] * 2
    np.testing.assert_allclose(out.z, ds.frk.fit("z").predict(places.to_xarray()).z.values.ravel())
