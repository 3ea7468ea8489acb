import numpy as np
import pyproj
import pytest
import xarray as xr

import xfrk
from tests import made
from xfrk.cf.crs import LONLAT, conversion
from xfrk.cf.positions import find_positions

LON, LAT = np.array([[10.0, 14, 12], [60, 63, 66]])
HEIGHT = 35_785_831.0


def projected(proj, mapping, units="m", metres=1.0):
    x, y = pyproj.Proj(f"{proj} +ellps=WGS84")(LON, LAT)
    axes = {name: ("p", v / metres, {"units": units}) for name, v in (("x", x), ("y", y))}
    return xr.Dataset({"z": ("p", LON, {"grid_mapping": "m"}), "m": ((), 0, mapping)}, axes)


def on_earth(ds):
    found = find_positions(ds, "z")
    return conversion(found.system, LONLAT)(np.column_stack([found.x, found.y])).T


@pytest.mark.parametrize(
    ("proj", "name", "terms"),
    [
        (
            "stere +lat_0=90 +lat_ts=70 +lon_0=20",
            "polar_stereographic",
            {"longitude_of_projection_origin": 20, "standard_parallel": 70},
        ),
        ("sinu +lon_0=20", "sinusoidal", {"longitude_of_central_meridian": 20}),
        (
            "merc +lon_0=20 +lat_ts=50",
            "mercator",
            {"longitude_of_central_meridian": "20", "standard_parallel": 50},
        ),
        (
            "lcc +lat_1=58 +lat_2=58 +lat_0=62 +lon_0=9",
            "lambert_conformal_conic",
            {
                "standard_parallel": 58,
                "latitude_of_projection_origin": 62,
                "longitude_of_projection_origin": 9,
            },
        ),
        (
            "aea +lat_1=55 +lat_2=65 +lat_0=60 +lon_0=9",
            "albers_conical_equal_area",
            {
                "standard_parallel_1": 55,
                "standard_parallel_2": 65,
                "latitude_of_projection_origin": 60,
                "longitude_of_central_meridian": 9,
            },
        ),
        (
            "tmerc +lon_0=9 +k=0.99",
            b"transverse_mercator",
            {"longitude_of_projection_origin": 9, "scale_factor_at_projection_origin": 0.99},
        ),
        ("utm +zone=33", "universal_transverse_mercator", {"utm_zone_number": 33}),
        ("moll", "mollweide", {"proj4_params": "+proj=moll +ellps=WGS84"}),
    ],
)
def test_each_spelling_of_a_mapping_puts_the_data_where_they_are(proj, name, terms):
    ds = projected(f"+proj={proj}", {"grid_mapping_name": name, **terms})
    np.testing.assert_allclose(on_earth(ds), [LON, LAT], atol=1e-6)


@pytest.mark.parametrize(
    ("units", "metres"),
    [
        ("100 km", 1e5),
        ("kilometres", 1e3),
        ("US survey foot", 1200 / 3937),
        ("1e3 m", 1e3),
        ("dam", 10),
        ("nautical_miles", 1852),
    ],
)
def test_any_length_serves_as_a_unit(units, metres):
    ds = projected("+proj=utm +zone=33", pyproj.CRS(32633).to_cf(), units, metres)
    np.testing.assert_allclose(on_earth(ds), [LON, LAT], atol=1e-6)


@pytest.mark.parametrize(("units", "radians"), [("mrad", 1e-3), ("degrees", np.pi / 180)])
def test_scan_angles_may_be_in_any_angle(units, radians):
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": HEIGHT}
    ds = projected(
        f"+proj=geos +h={HEIGHT}", mapping | {"sweep_angle_axis": "y"}, units, HEIGHT * radians
    )
    np.testing.assert_allclose(on_earth(ds), [LON, LAT], atol=1e-6)


@pytest.mark.parametrize(
    ("mapping", "units", "message"),
    [
        ({"grid_mapping_name": "robinson"}, "m", "cannot be read"),
        (pyproj.CRS(32633).to_cf(), "cubits", "no known length"),
    ],
)
def test_a_system_that_cannot_be_read_is_related_to_no_other(mapping, units, message):
    ds = made.points()
    odd = ds.assign(m=((), 0, mapping))
    odd.x.attrs = odd.y.attrs = {"units": units}
    assert odd.frk.fit("z", trend="h").predict(odd).z.notnull().all()
    with pytest.raises(xfrk.InputError, match=message):
        made.points().frk.fit("z", trend="h", crs="EPSG:32633").predict(odd)


def test_the_extended_form_gives_each_pair_its_own_mapping():
    ds = projected("+proj=utm +zone=33", pyproj.CRS(32633).to_cf())
    ds["other"] = (), 0, pyproj.CRS(32632).to_cf()
    ds.z.attrs["grid_mapping"] = "other: a b m: y x"
    np.testing.assert_allclose(on_earth(ds), [LON, LAT], atol=1e-6)


@pytest.mark.parametrize(
    ("east", "north", "sizes"),
    [("degrees_west", "degree_S", (-1, -1)), ("arcmin", "arcsec", (1 / 60, 1 / 3600))],
)
def test_degrees_may_run_west_and_south_or_be_finer(east, north, sizes):
    axes = {
        "lon": ("p", LON / sizes[0], {"units": east}),
        "lat": ("p", LAT / sizes[1], {"units": north}),
    }
    np.testing.assert_allclose(on_earth(xr.Dataset({"z": ("p", LON)}, axes)), [LON, LAT])


def test_longitudes_count_from_their_mappings_meridian():
    mapping = {"grid_mapping_name": "latitude_longitude", "longitude_of_prime_meridian": 2.5}
    axes = {"lon": ("p", LON - 2.5, made.LON), "lat": ("p", LAT, made.LAT)}
    ds = xr.Dataset({"z": ("p", LON), "m": ((), 0, mapping)}, axes)
    np.testing.assert_allclose(on_earth(ds), [LON, LAT], atol=1e-6)


def test_a_stray_station_and_unlike_axes_are_named():
    ds = made.stations(width=2, height=2)
    ds.lon.values[0] = ds.lat.values[0] = 0
    with pytest.warns(xfrk.FRKWarning, match=r"1 of the observations lie at \(0, 0\)"):
        ds.frk.fit("z", trend="h")
    section = made.points().rename(x="along", y="pressure")
    section.along.attrs, section.pressure.attrs = {"units": "km"}, {"units": "dbar"}
    with pytest.warns(xfrk.FRKWarning, match="'km' and 'dbar'"):
        section.frk.fit("z", trend="h", coords=("along", "pressure"))
