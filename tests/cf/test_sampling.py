"""Covariates on their own grids and times."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says
from xfrk.cf.positions import find_positions
from xfrk.cf.sampling import with_covariates


def slope(lon, lat):
    return 0.3 * ((lon + 180) % 360 - 180) + lat


def sampled(ds, grid):
    return with_covariates(ds, find_positions(ds), [grid], ["g"], "data").g


def plain(lon=np.arange(-12.0, 13), lat=np.arange(54.0, 37, -1)):  # noqa: B008
    grid = made.lonlat_grid(lon, lat)
    return grid.assign(g=slope(grid.lon, grid.lat))


def projected(as_curvilinear=False):
    x, y = np.arange(2.2e6, 4.6e6, 2e4), np.arange(1.6e6, 3.9e6, 2e4)
    lon, lat = pyproj.Transformer.from_crs(3035, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    g, dims = slope(lon, lat), ("y", "x")
    if as_curvilinear:
        return xr.Dataset({"g": (dims, g)}, {"lon": (dims, lon), "lat": (dims, lat)})
    variables = {"g": (dims, g, {"grid_mapping": "crs"}), "crs": ((), 0, pyproj.CRS(3035).to_cf())}
    return xr.Dataset(variables, {"x": x, "y": y})


GRIDS = {
    "plain": plain,
    "chunked": lambda: plain().chunk(5),
    "0 to 360": lambda: plain(np.arange(0.5, 360)),
    "projected": projected,
    "curvilinear": lambda: projected(as_curvilinear=True),
}


@pytest.mark.parametrize("kind", GRIDS)
def test_a_plane_is_met_on_any_grid(kind):
    ds = made.stations()
    np.testing.assert_allclose(sampled(ds, GRIDS[kind]()), slope(ds.lon, ds.lat), atol=2e-3)


def test_coasts_edges_and_categories_take_the_nearest_cell():
    grid = plain(np.arange(3.0), np.arange(2.0))
    grid["g"] = grid.g.where(grid.lon < 2)
    ds = xr.Dataset(coords={"lon": ("p", [-0.4, 1.7, 0.4, -0.6]), "lat": ("p", [0, 0.9, 0.4, 0])})
    with pytest.warns(xfrk.FRKWarning, match=r"at 1 places .* \(-0.6, 0\)"):
        np.testing.assert_allclose(sampled(ds, grid), [0, 1.3, 0.52, np.nan])
    grid.g.attrs["flag_values"] = [0, 1]
    assert sampled(ds.isel(p=[2]), grid).item() == 0


def test_times_go_by_their_bounds_or_else_linearly():
    days = made.days(3)
    grid = plain() + xr.DataArray([0, 10, 20], {"time": days})
    grid.g.attrs["cell_methods"] = "time: point"
    hours = days[0] + np.array([6, 24, 42], "m8[h]")
    ds = made.stations(3)
    for times in (("time", hours), ("p", hours)):
        shifts = sampled(ds.assign_coords(time=times), grid) - slope(ds.lon, ds.lat)
        np.testing.assert_allclose(np.unique(shifts.round(6)), [2.5, 10, 17.5])
    grid["bounds"] = ("time", "nv"), np.column_stack([days, days + np.timedelta64(1, "D")])
    grid.time.attrs["bounds"] = "bounds"
    late = ds.assign_coords(time=np.append(hours, days[0] + np.timedelta64(9, "D")))
    with pytest.warns(xfrk.FRKWarning, match=r"1 times .* 2020-01-10"):
        shifts = sampled(late, grid) - slope(ds.lon, ds.lat)
    np.testing.assert_allclose(shifts.isel(p=0), [0, 10, 10, np.nan], atol=1e-9)


def test_a_stations_own_value_comes_first():
    ds = made.stations(3).assign(g=("p", [1, np.nan, 3]))
    np.testing.assert_allclose(sampled(ds, plain()), [1, slope(ds.lon, ds.lat)[1], 3])


@pytest.mark.parametrize("time", [None, True])
def test_a_fit_and_its_targets_are_as_if_sampled_by_hand(time, tmp_path):
    ds, target = made.series(4).drop_vars("h"), made.lonlat_grid([-4.5, 3.2], [44.1, 48.6])
    grid = plain().drop_vars("g").assign_coords(time=ds.time)
    grid["g"] = ("time", "lat", "lon"), made.rough((17, 25), 1, steps=4)

    def by_hand(one):
        return one.assign(g=grid.g.interp(lon=one.lon, lat=one.lat).reset_coords(drop=True))

    expected = by_hand(ds).frk.fit("z", trend="g", time=time)
    model = ds.frk.fit("z", trend="g", time=time, covariates=grid.g)
    out = model.predict(target, covariates=grid.chunk(time=1))
    xr.testing.assert_allclose(out, expected.predict(by_hand(target)), atol=1e-4)
    means = model.average(target, covariates=[grid])
    xr.testing.assert_allclose(means, expected.average(by_hand(target)), atol=1e-4)
    again = ds.frk.fit("z", like=model, covariates=grid).predict(target, covariates=grid)
    xr.testing.assert_allclose(again, out, atol=1e-4)


def test_the_command_samples_a_file(folder):
    ds, grid = made.stations(), projected()
    ds.to_netcdf("in.nc")
    grid.to_netcdf("grid.nc")
    words = "krige in.nc z --trend g --covariates grid.nc --resolution 2deg -o out.nc"
    assert not xfrk_says(*words.split())[0]
    expected = ds.frk.fit("z", trend="g", covariates=grid).predict(
        ds.frk.grid("2deg"), covariates=grid
    )
    np.testing.assert_allclose(xr.load_dataset("out.nc").z, expected.z)


def test_only_the_chunks_around_the_places_are_read():
    import dask.array as da

    read = []

    def block(block_id=None):
        read.append(block_id)
        return np.ones((1000, 1000))

    values = da.map_blocks(block, chunks=((1000,) * 100,) * 2, meta=np.empty((0, 0)))
    axis = np.linspace(0, 100, 100_000)
    huge = xr.DataArray(values, {"y": axis, "x": axis}, name="w")  # 80 GB
    ds = made.points(60).drop_vars("w")
    model = made.points(60).frk.fit("z", trend="w")
    out = model.predict(ds, covariates=huge)
    xr.testing.assert_allclose(out, model.predict(ds.assign(w=xr.ones_like(ds.h))))
    assert set(read) == {(0, 0)}
