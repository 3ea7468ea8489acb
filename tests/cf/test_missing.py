import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.dense import assert_close


def test_rows_with_bad_values_or_positions_are_dropped_and_counted():
    ds, good = made.stations(), made.stations().isel(p=slice(6, None))
    ds.z[:3] = [np.nan, np.inf, 9.96921e36]
    ds.lon[3], ds.lat[4], ds.lon[5] = np.nan, 999, -9999
    model = ds.frk.fit("z", trend="h")
    assert "144 observations (6 missing dropped)" in repr(model)
    assert model.predict(good).equals(good.frk.fit("z", trend="h").predict(good))


@pytest.mark.parametrize(
    "limits",
    [np.array([-1000, 1000], np.int16), np.array([270.0, 290.0]), np.array([-1000.0, 1000.0])],
)
@pytest.mark.parametrize("decode", [True, False])
def test_valid_range_is_read_in_packed_units(tmp_path, limits, decode):
    ds = made.points()
    ds["z"] = (ds.z + 280).assign_attrs(valid_range=limits)
    ds.z[:4] = [250, 300, 310, np.nan]
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    ds.to_netcdf(tmp_path / "in.nc", encoding={"z": packing})
    model = xr.load_dataset(tmp_path / "in.nc", mask_and_scale=decode).frk.fit("z", trend="h")
    assert model.parameters.n_observations == 146
    assert model.coefficients.estimate[0] == pytest.approx(280, abs=1)


@pytest.mark.parametrize("marker", [-9999, -999])
def test_an_undeclared_marker_is_named(marker):
    ds = made.points()
    ds.z[:5] = marker
    with pytest.warns(xfrk.FRKWarning) as caught:
        ds.frk.fit("z")
    assert f"value {marker}" in str(caught[0].message)


def test_a_regional_fit_on_a_global_target_falls_back_to_the_trend():
    ds, world = made.stations(), made.lonlat_grid(np.arange(-180, 180, 10), np.arange(-90, 91, 10))
    model = ds.assign(z=ds.z - 2 * ds.h).frk.fit("z")
    far = model.predict(world).sel(lat=slice(-90, -20))
    assert_close(far.z, np.full(far.z.shape, model.coefficients.estimate[0]))
    assert (far.z_se > (ds.z - 2 * ds.h).std()).all()
    near = model.predict(world, max_distance="300km")
    assert near.z.sel(lon=0, lat=50).notnull()
    assert (
        near.z.count()
        == near.z_se.count()
        == near.z.sel(lon=slice(-10, 10), lat=slice(40, 50)).count()
    )


def test_a_target_without_a_covariate_gives_nan_or_an_error():
    model, grid = made.points().frk.fit("z", trend="h"), made.plane_grid()
    grid.h[2, 3] = np.nan
    assert model.predict(grid).z_se.isnull().values.tolist() == grid.h.isnull().values.tolist()
    with pytest.raises(
        xfrk.InputError, match=r"the trend uses 'h', which the target lacks.*assign"
    ):
        model.predict(grid.drop_vars("h"))


def test_a_covariate_in_other_units_is_converted_or_flagged():
    ds, grid = made.points(), made.plane_grid()
    ds.h.attrs["units"] = "km"
    model = ds.frk.fit("z", trend="h")
    xr.testing.assert_allclose(
        model.predict(grid.assign(h=(1000 * grid.h).assign_attrs(units="m"))), model.predict(grid)
    )
    with pytest.warns(xfrk.FRKWarning, match="not converted"):
        model.predict(grid.assign(h=grid.h.assign_attrs(units="m2 s-2")))


def test_fill_flags_the_hole_and_leaves_land_and_observations_alone():
    ds = made.cloudy()
    ocean = ds.lon < 8.5
    ds["z"] = ds.z.where(ocean)
    out = ds.frk.fill("z", where=ocean)
    assert out.z_filled.values.tolist() == (ds.z.isnull() & ocean).values.tolist()
    np.testing.assert_array_equal(out.z.where(~out.z_filled), ds.z)
    assert out.z_se.where(~ocean).count() == 0
    assert np.all(np.diff(out.z_se[12, 9:14]) > 0)
    truth = made.signal((ds.lat - 40) / 8, ds.lon / 10)
    assert (abs(out.z - truth) < 3 * out.z_se).where(out.z_filled, True).all()
    with pytest.raises(xfrk.InputError, match="boolean"):
        ds.frk.fill("z", where=ds.lon)
