"""A cell is the polygon of its bounds."""

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made


def polygons(lon, lat):
    coords = {
        "lon": ("cell", np.nanmean(lon, axis=1), made.LON | {"bounds": "lon_b"}),
        "lat": ("cell", np.nanmean(lat, axis=1), made.LAT | {"bounds": "lat_b"}),
    }
    return xr.Dataset({"lon_b": (("cell", "v"), lon), "lat_b": (("cell", "v"), lat)}, coords)


def regular(sides, radius, turn=0, centre=(0, 46)):
    angles = 2 * np.pi * (np.arange(sides) + turn) / sides
    return np.array(centre)[:, None] + radius * np.array([np.cos(angles), np.sin(angles)])


@pytest.fixture(scope="module")
def model():
    return made.stations().frk.fit("z", trend="lon")


@pytest.mark.parametrize("sides", [3, 5, 6])
def test_a_polygons_mean_is_that_of_the_points_inside_it(sides, model):
    from matplotlib.path import Path

    fine = made.lonlat_grid(np.linspace(-3, 3, 121), np.linspace(43, 49, 121))
    lat, lon = xr.broadcast(fine.lat, fine.lon)
    inside = Path(regular(sides, 3).T).contains_points(np.c_[lon.values.flat, lat.values.flat])
    expected = model.average(fine, lon.copy(data=inside.reshape(lon.shape)).drop_attrs())
    turned = np.stack(
        [regular(sides, 3, turn) for turn in range(3)] + [regular(sides, 3)[:, ::-1]], 1
    )
    means = model.predict(polygons(*turned), support="cells")
    np.testing.assert_allclose(means.z, expected.z.item(), atol=0.02)


def test_cells_weigh_by_their_areas_in_a_regional_mean(model):
    pentagon = np.pad(regular(5, 1, centre=(-6, 46)), [(0, 0), (0, 1)], constant_values=np.nan)
    cells = polygons(*np.stack([pentagon, regular(6, 3)], axis=1))
    areas = [5 / 2 * np.sin(2 * np.pi / 5), 6 / 2 * 9 * np.sin(2 * np.pi / 6)]
    expected = np.average(model.predict(cells).z, weights=areas)
    assert model.average(cells).z.item() == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("edges", [(-180, 180), (90, 450), (20, 290)])
def test_a_cell_may_be_a_wide_band(edges):
    model = made.globe(400).frk.fit("z")
    band = made.lonlat_grid([np.mean(edges)], [15]).assign(
        xb=(("lon", "v"), [np.array(edges, float)]), yb=(("lat", "v"), [[0.0, 30.0]])
    )
    band.lon.attrs["bounds"], band.lat.attrs["bounds"] = "xb", "yb"
    fine = made.lonlat_grid(np.arange(edges[0] + 0.5, edges[1]), np.arange(0.5, 30))
    expected = model.average(fine).z.item()
    assert model.predict(band, support="cells").z.item() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("time: maximum area: mean", "time: maximum area: point"),
        ("lat: lon: time: mean", "area: point time: mean"),
        ("area: mean where sea_ice over sea", "area: point where sea_ice over sea"),
    ],
)
def test_cell_methods_keep_their_meaning(before, after):
    ds = made.cloudy(12, 8)
    ds.z.attrs["cell_methods"] = before
    assert ds.frk.fit("z", support="cells").predict(ds).z.attrs["cell_methods"] == after


def test_a_maximum_over_each_cell_is_not_passed_off_as_a_mean():
    ds = made.cloudy(12, 8)
    ds.z.attrs["cell_methods"] = "area: maximum"
    with pytest.warns(xfrk.FRKWarning, match="area: maximum"):
        ds.frk.fit("z").average(ds)
