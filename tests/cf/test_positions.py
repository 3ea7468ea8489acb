import numpy as np
import pyproj
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.dense import assert_close
from xfrk.cf.positions import find_positions

POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}


def mapped(ds, target, **options):
    out = ds.frk.fit("z", **options).predict(target)
    return np.array([out.z, out.z_se])


@pytest.fixture(scope="module")
def model():
    return made.stations().frk.fit("z")


def test_dimension_order_and_direction_do_not_matter():
    ds = made.cloudy()
    flipped = ds.isel(lat=slice(None, None, -1)).transpose("lon", "lat")
    out = flipped.frk.fill("z")
    assert out.z.dims == flipped.frk.fit("z").predict(flipped).z.dims == ("lon", "lat")
    assert out.lat.equals(flipped.lat)
    xr.testing.assert_allclose(
        out.sortby("lat").transpose("lat", "lon"), ds.frk.fill("z"), rtol=1e-7
    )


def rotated():
    rlon, rlat = np.linspace(-9, -3, 8), np.linspace(-6, -1, 7)
    lon, lat = pyproj.Transformer.from_crs(
        pyproj.CRS.from_cf(POLE), 4326, always_xy=True
    ).transform(*np.meshgrid(rlon, rlat))
    coords = {
        "rlon": ("rlon", rlon, {"standard_name": "grid_longitude", "units": "degrees"}),
        "rlat": ("rlat", rlat, {"standard_name": "grid_latitude", "units": "degrees"}),
        "lon": (("rlat", "rlon"), lon, made.LON),
        "lat": (("rlat", "rlon"), lat, made.LAT),
    }
    return xr.Dataset(
        {"z": (("rlat", "rlon"), lon, {"grid_mapping": "pole"}), "pole": ((), 0, POLE)}, coords
    )


def test_rotated_axes_are_not_taken_for_true_ones(model):
    ds = rotated()
    assert find_positions(ds, "z").names == ("lon", "lat")
    assert_close(model.predict(ds.drop_vars(["lon", "lat"])).z, model.predict(ds).z)
    with pytest.raises(xfrk.InputError, match="no CRS relates"):
        model.predict(ds.drop_vars(["lon", "lat", "pole"]))


def test_two_equally_likely_pairs_are_listed():
    ds = made.stations()
    ds = ds.assign_coords(lon2=ds.lon, lat2=ds.lat)
    with pytest.raises(xfrk.InputError, match=r"lon2.*lat2.*coords="):
        ds.frk.fit("z")
    assert "lon2, lat2" in repr(ds.frk.fit("z", coords=("lon2", "lat2")))


@pytest.mark.parametrize(
    ("names", "attrs", "scale"),
    [
        (("LONGITUDE", "LATITUDE"), ({}, {}), 1),
        (("clon", "clat"), ({"units": "radian"},) * 2, np.pi / 180),
        (("nav_lon", "nav_lat"), ({"units": "degrees"},) * 2, 1),
        (("XLONG", "XLAT"), ({}, {}), 1),
        (("a", "b"), ({"units": "degree_E"}, {"units": "degreesN"}), 1),
        (("x", "y"), (made.LON, made.LAT), 1),
    ],
)
def test_positions_are_found_as_files_hold_them(names, attrs, scale):
    ds = made.stations()
    columns = {
        name: ("p", scale * old.values, a)
        for name, old, a in zip(names, (ds.lon, ds.lat), attrs, strict=True)
    }
    odd = ds.drop_vars(["lon", "lat"]).assign(columns)
    assert_close(mapped(odd, odd), mapped(ds, ds), 1e-7)


def test_a_ugrid_variable_takes_the_positions_of_its_location():
    ds = (
        made.stations().rename(lon="face_x", lat="face_y").reset_coords()[["z", "face_x", "face_y"]]
    )
    ds["node_x"], ds["node_y"] = ("node", [0.0, 1.0], made.LON), ("node", [0.0, 1.0], made.LAT)
    ds["mesh"] = ((), 0, {"cf_role": "mesh_topology", "face_coordinates": "face_x face_y"})
    ds.z.attrs |= {"mesh": "mesh", "location": "face"}
    assert ds.frk.fit("z").predict(ds).z.dims == ("p",)


@pytest.mark.parametrize("indexed", [False, True])
def test_ragged_stations_equal_their_flat_form(indexed):
    sites, counts = made.stations(60), np.arange(60) % 3 + 1
    owner = np.repeat(np.arange(60), counts)
    flat = sites.isel(p=owner)
    flat["z"] = flat.z + np.random.default_rng(0).normal(0, 0.1, len(owner))
    ragged = sites.drop_vars("z").assign(z=("obs", flat.z.values))
    ragged["link"] = (
        ("obs", owner, {"instance_dimension": "p"})
        if indexed
        else ("p", counts, {"sample_dimension": "obs"})
    )
    assert_close(mapped(ragged, sites, trend="h"), mapped(flat, sites, trend="h"))


def test_a_bent_swath_equals_its_flattened_points():
    along, across = np.meshgrid(np.linspace(0, 1, 25), np.linspace(0, 1, 8), indexing="ij")
    dims, noise = ("scan", "pixel"), np.random.default_rng(0).normal(0, 0.1, along.shape)
    coords = {"lon": (dims, 8 * along**2 + 3 * across), "lat": (dims, 30 + 10 * along - across)}
    swath = xr.Dataset({"z": (dims, made.signal(along, across) + noise)}, coords)
    flat = swath.stack(p=dims, create_index=False)
    assert swath.frk.fit("z").predict(swath).z.dims == dims
    assert_close(mapped(swath, swath), mapped(flat, flat))


@pytest.mark.parametrize("make", [made.globe, made.stations])
@pytest.mark.parametrize("west", [0, 20])
def test_every_convention_for_longitude_gives_one_answer(make, west):
    ds, target = make(), made.lonlat_grid(np.arange(-180, 181, 5), [45])
    shifted = ds.assign_coords(lon=(ds.lon - west) % 360 + west)
    expected = mapped(ds, target)
    assert_close(mapped(shifted, target.assign_coords(lon=target.lon + 360)), expected, 1e-7)
    assert_close(expected[..., 0], expected[..., -1])


def test_the_globe_has_no_seam_and_one_value_at_a_pole():
    ds = made.globe(600)
    out = (
        ds.assign(z=ds.z - 2 * ds.h)
        .frk.fit("z")
        .predict(made.lonlat_grid(np.arange(0, 361, 2), np.arange(-90, 91, 5)))
    )
    assert np.sqrt(((out.z - made.global_signal(out.lon, out.lat)) ** 2).mean()) < 0.13
    assert abs(out.z.diff("lon")).max() < 0.2
    assert np.ptp(out.to_array().sel(lat=[-90, 90]).values, axis=-1).max() < 1e-9


@pytest.mark.parametrize("trend", [None, "lon + h"])
def test_a_region_across_the_date_line_is_one_narrow_domain(trend):
    here, there = made.stations(), made.stations(west=170)
    there = there.assign_coords(lon=(there.lon + 180) % 360 - 180)
    assert_close(mapped(there, there, trend=trend), mapped(here, here, trend=trend), 1e-6)
    assert np.ptp(there.frk.grid(1).lon.values) == pytest.approx(20, abs=1)


def test_near_a_pole_correlation_follows_ground_distance():
    ds = made.stations(300, west=-180, south=70, width=360, height=15)
    radius = (90 - ds.lat) / 40
    ds["z"] = made.signal(radius * np.cos(np.radians(ds.lon)), radius * np.sin(np.radians(ds.lon)))
    assert ds.frk.cross_validate("z", folds="loo").rmse < 0.15 * ds.z.std()
    assert np.ptp(ds.frk.fit("z").predict(made.lonlat_grid([0, 90, 200], [90])).z.values) < 1e-9


def test_a_target_in_metres_is_transformed_or_refused(model):
    ds = made.stations(20, seed=1)
    x, y = pyproj.Transformer.from_crs(4326, 3035, always_xy=True).transform(ds.lon, ds.lat)
    metres = xr.Dataset(coords={"x": ("p", x), "y": ("p", y)})
    assert_close(model.predict(metres, crs="EPSG:3035").z, model.predict(ds).z, 1e-6)
    with pytest.raises(xfrk.InputError, match="crs="):
        model.predict(metres)


def test_a_projected_fit_in_km_predicts_onto_degrees_and_metres():
    ds = made.stations()
    mapping = {
        "grid_mapping_name": "mercator",
        "standard_parallel": 30.0,
        "longitude_of_projection_origin": 0.0,
        "false_northing": -4000.0,
        "earth_radius": 6371.0,
    }
    crs = pyproj.CRS.from_cf(mapping | {"earth_radius": 6371e3, "false_northing": -4e6})
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(ds.lon, ds.lat)
    km = ds.drop_vars(["lon", "lat"]).assign_coords(
        x=("p", x / 1e3, {"units": "km"}), y=("p", y / 1e3, {"units": "km"}), crs=((), 0, mapping)
    )
    model, metres = (
        km.frk.fit("z"),
        xr.Dataset(coords={"x": ("p", x, {"units": "m"}), "y": ("p", y, {"units": "m"})}),
    )
    assert_close(model.predict(ds).z, model.predict(km).z, 1e-6)
    assert_close(model.predict(metres).z, model.predict(km).z, 1e-6)


def test_swapped_or_absent_positions_are_refused():
    ds = made.stations(west=-120)
    with pytest.raises(xfrk.InputError, match="swapped"):
        ds.assign_coords(lon=("p", ds.lat.values), lat=("p", ds.lon.values)).frk.fit("z")
    with pytest.raises(xfrk.InputError, match="east first"):
        ds.frk.fit("z", coords=("lat", "lon"))
    with pytest.raises(xfrk.InputError, match=r"no usable coordinates.*coords="):
        ds.drop_vars("lat").frk.fit("z")


def test_a_grid_has_the_resolution_asked_for_and_covers_the_data():
    ds = made.stations()
    grid = ds.frk.grid("50km")
    assert float(grid.lat.diff("lat")[0]) == pytest.approx(50 / 111.195, rel=1e-4)
    assert grid.lon[0] <= ds.lon.min() < ds.lon.max() <= grid.lon[-1]
    assert float(ds.frk.grid("50km", crs="EPSG:3035").x.diff("x")[0]) == pytest.approx(50_000)
    assert dict(made.globe().frk.grid("2deg").sizes)["lon"] == 180


@pytest.mark.parametrize(
    ("resolution", "message"),
    [(50000, "degrees"), ("1m", "past the limit"), ("4 furrows", "no length"), (-1, "above zero")],
)
def test_a_senseless_resolution_is_refused(resolution, message):
    with pytest.raises(xfrk.InputError, match=message):
        made.stations().frk.grid(resolution)
