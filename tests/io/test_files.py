import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says
from xfrk.io.reading.dialect import Dialect
from xfrk.io.reading.roles import Reader

pytestmark = pytest.mark.usefixtures("folder")
TABLE = made.stations(60)[["z"]].to_dataframe().round(3)


def opened(*paths, needed=("z",), **dialect):
    stations = dialect.pop("stations", None)
    return Reader(Dialect(**dialect)).data(paths, needed, stations=stations)


def test_a_map_from_geotiff_to_geotiff_equals_the_netcdf_one(april):
    terrain = xfrk.tutorial.open_dataset("colorado_elevation")
    april.to_netcdf("in.nc")
    terrain.to_netcdf("terrain.nc")
    import rioxarray  # noqa: F401

    band = terrain.elevation.sortby("lat", ascending=False).rename(lon="x", lat="y").drop_attrs()
    band.rename(None).rio.write_crs(4326).rio.to_raster("elevation.tif")
    for onto, out in (("terrain.nc", "map.nc"), ("elevation.tif", "map.tif")):
        assert xfrk_says(
            "krige", "in.nc", "tmax", "--trend", "elevation", "--onto", onto, "-o", out
        ) == ("", "")
    with rasterio.open("map.tif") as file, rasterio.open("elevation.tif") as given:
        assert file.descriptions == ("tmax", "tmax_se")
        assert (file.crs.to_epsg(), np.isnan(file.nodata)) == (4326, True)
        assert file.transform.almost_equals(given.transform)
        expected = xr.load_dataset("map.nc")[["tmax", "tmax_se"]].to_array()[:, ::-1]
        np.testing.assert_allclose(file.read(), expected, atol=0.01)


def test_a_geotiff_is_filled_with_a_mask_and_refused_if_cut(folder):
    grid = made.cloudy()
    grid.assign(z=grid.z.fillna(1)).to_netcdf("in.nc")
    assert (
        xfrk_says(
            "krige", "in.nc", "z", "--onto-crs", "EPSG:32631", "--resolution", "40km", "-o", "z.tif"
        )[0]
        == ""
    )
    ds = opened("z.tif")
    (ds.x > ds.x.mean()).broadcast_like(ds.z).astype("i1").rename("sea").to_netcdf("sea.nc")
    assert (
        xfrk_says(
            "krige",
            "z.tif",
            "z",
            "--onto",
            "z.tif",
            "--where",
            "sea.nc",
            "-o",
            "out.nc",
            "--plot",
            "a.png",
        )[0]
        == ""
    )
    assert (
        xr.load_dataset("out.nc")
        .z.notnull()
        .equals(xr.load_dataset("out.nc").z.notnull() & (ds.x > ds.x.mean()).variable)
    )
    assert xr.load_dataset("out.nc").z.count() == xr.load_dataarray("sea.nc").sum()
    (folder / "z.tif").write_bytes((folder / "z.tif").read_bytes()[:-900])
    assert "truncated" in xfrk_says("fill", "z.tif", "z", "-o", "out.nc")[0]


@pytest.mark.parametrize("ids", [[f"S{n}" for n in range(60)], [f"{n + 1:05}" for n in range(60)]])
def test_a_column_for_each_station_is_joined_by_name(ids, folder):
    TABLE.assign(name="somewhere", id=ids)[["name", "id", "lon", "lat"]][:0:-1].to_csv(
        "sites.csv", index=False
    )
    wide = pd.DataFrame([TABLE.z.values, TABLE.z.values + 1], columns=[i.lstrip("0") for i in ids])
    wide.assign(Year=2001, Month=[4, 5]).to_csv("wide.csv", index=False, sep=";", decimal=",")
    with pytest.warns(xfrk.FRKWarning, match=f"no position for {ids[0].lstrip('0')}"):
        ds = opened("wide.csv", stations=folder / "sites.csv")
    assert ds.time.dt.month.values.tolist() == [4, 5]
    np.testing.assert_allclose([ds.z[0], ds.lon], [TABLE.z[1:], TABLE.lon[1:]])


def test_units_codes_and_hemispheres_in_a_table(folder):
    rows = [
        "lon,lat,z,depth[m]",
        ",,mm,",
        "8.5W,47°30'S,M,1",
        "9°15'36\" E,N 12.25,T,2",
        "1E,2N,-999.0,3",
        "1E,3N,4,4",
    ]
    (folder / "in.csv").write_text("\n".join(rows), encoding="utf-8")
    with pytest.warns(xfrk.FRKWarning, match="1 traces"):
        ds = opened("in.csv", missing=("-999",))
    np.testing.assert_allclose(
        ds[["lon", "lat", "z"]].to_array(),
        [[-8.5, 9.26, 1, 1], [-47.5, 12.25, 2, 3], [np.nan, 0, np.nan, 4]],
    )
    assert (ds.z.units, ds.depth.units) == ("mm", "m")


@pytest.mark.parametrize(
    "days", [("2020-01-01T00:30+02:00", "2020-01-02T00:30+02:00"), (20200101, 20200102)]
)
@pytest.mark.parametrize("text", ["2020-01-01", "20200101"])
def test_sel_means_the_date_that_the_file_shows(days, text):
    pd.concat([TABLE.assign(date=days[0]), TABLE.assign(date=days[1], z=0)]).to_csv("in.csv")
    assert xfrk_says("fill", "in.csv", "z", "--sel", f"date={text}", "-o", "out.nc")[0] == ""
    np.testing.assert_allclose(xr.load_dataset("out.nc").z, TABLE.z)


@pytest.mark.parametrize("path", ["in.nc", "in.zarr"])
def test_groups_are_searched_and_a_doubtful_name_is_refused(path):
    ds = made.stations().reset_coords()
    tree = xr.DataTree.from_dict(
        {"geo": ds[["lon", "lat"]], "a/day": ds[["z", "h"]], "night": ds[["h"]] + 1}
    )
    tree.to_netcdf(path) if path == "in.nc" else tree.to_zarr(path, zarr_format=2)
    assert opened(path)[["z", "h", "lon"]].equals(ds[["z", "h", "lon"]])
    assert np.array_equal(opened(path, needed=["night/h"])["night/h"], ds.h + 1)
    assert "a/day/h, night/h" in xfrk_says("fill", path, "h", "-o", "out.nc")[0]
    assert xfrk_says("fill", path, "a/day/z", "-o", "out.zarr")[0] == ""


def test_files_in_different_systems_are_converted():
    ds = made.stations()[["z"]]
    x, y = pyproj.Proj(32631)(ds.lon.values[75:], ds.lat.values[75:])
    ds.isel(p=slice(75)).to_netcdf("a.nc")
    crs = (), 0, pyproj.CRS(32631).to_cf()
    xr.Dataset({"z": ds.z[75:].variable, "crs": crs}, {"x": ("p", x), "y": ("p", y)}).to_netcdf(
        "b.nc"
    )
    joined = opened("a.nc", "b.nc")
    np.testing.assert_allclose(
        [joined.lon, joined.lat, joined.z], [ds.lon, ds.lat, ds.z], atol=1e-7
    )


def test_no_output_replaces_an_input_or_its_store(folder):
    made.cloudy().to_zarr("all.zarr", group="raw")
    made.points().to_netcdf("in.nc")
    (folder / "link.nc").symlink_to("in.nc")
    for words in (
        ("all.zarr/raw", "z", "-o", "all.zarr"),
        ("link.nc", "z", "-o", "in.nc"),
        ("all.zarr/raw", "z", "--knots", "in.nc", "-o", "in.nc"),
    ):
        assert "is an input" in xfrk_says("fill", *words)[0]
    with pytest.raises(xfrk.InputError, match="is an input"):
        xr.load_dataset("in.nc").frk.fit("z", trend="h").save("in.nc")


@pytest.mark.parametrize("name", ["NO2 ug/m3", "%RH", "(t)"])
@pytest.mark.parametrize("out", ["out.nc", "out.zarr"])
def test_a_name_that_a_file_cannot_hold_is_made_legal(name, out):
    TABLE.rename(columns={"z": name}).to_csv("in.csv", index=False)
    assert (
        xfrk_says("krige", "in.csv", name, "--resolution", "2", "-o", out, "--plot", "a.png")[0]
        == ""
    )
    value, error = (v for _, v in sorted(opened(out, needed=[]).items()))
    assert name in value.long_name
    assert name in error.long_name
