import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.dense import assert_close

GRID = made.lonlat_grid(np.linspace(-8, 8, 7), np.linspace(41, 51, 5)).assign(h=0.5)


def test_each_slice_equals_its_own_fit():
    ds = made.series()
    options = {"trend": "h", "basis": ds.frk.basis(40), "covariance": "identity"}
    model = ds.frk.fit("z", **options)
    out = model.predict(GRID)
    assert out.z.dims == ("time", "lat", "lon")
    assert model.coefficients.estimate.dims == ("time", "term")
    for at in range(5):
        alone = ds.isel(time=at).frk.fit("z", **options)
        xr.testing.assert_allclose(out.isel(time=at), alone.predict(GRID), rtol=1e-4, atol=1e-5)
        assert_close(model.knot_covariance()[at], alone.knot_covariance(), 1e-3)


def test_an_empty_day_is_nan_and_a_constant_day_its_constant():
    ds = made.series()
    ds.z[1], ds.z[3] = np.nan, 0.0
    with pytest.warns(xfrk.FRKWarning, match=r"1 of 5 slices \(time = 2020-01-02\)") as caught:
        model = ds.frk.fit("z", trend="h")
    out = model.predict(GRID)
    assert len(caught) == 1
    assert out.z.notnull().all(["lat", "lon"]).values.tolist() == [True, False, True, True, True]
    assert not out.z[3].any()
    assert model.parameters.n_observations[1] == 0
    assert model.average(GRID).z.isnull().sum() == 1


def test_several_extra_dimensions_in_any_order_are_filled():
    ds = made.series(3)
    ds["z"] = xr.concat([ds.z, 10 * ds.z], "level").transpose("p", "level", "time")
    out = ds.frk.fill("z", trend="h")
    assert out.z.dims == ("p", "level", "time")
    assert_close(out.z[:, 1], 10 * out.z[:, 0], 1e-6)
    assert ds.frk.fit("z", trend="h").parameters.variance.dims == ("level", "time", "basis_level")


def test_a_covariate_may_vary_along_time_and_is_matched_by_label():
    ds = made.series()
    ds["h"] = ds.h * xr.DataArray(np.linspace(1, 2, 5), dims="time")
    model = ds.frk.fit("z", trend="h")
    np.testing.assert_allclose(model.coefficients.estimate.sel(term="h"), 2, atol=0.3)
    xr.testing.assert_allclose(
        model.predict(ds.isel(time=[3, 1])), model.predict(ds).isel(time=[3, 1])
    )
    with pytest.raises(xfrk.InputError, match="where the model was not fitted"):
        model.predict(ds.assign_coords(time=ds.time + np.timedelta64(2, "D")))


@pytest.mark.parametrize("method", ["ml", "reduced", "em"])
def test_pooled_slices_share_parameters(method):
    ds = made.series(3)
    options = {"trend": "h", "basis": ds.frk.basis(30), "covariance": "identity", "method": method}
    found = ds.frk.fit("z", pool="time", **options).parameters
    assert np.ptp(found.variance.values) == np.ptp(found.fine_scale_variance.values) == 0
    key = "reduced_log_likelihood" if method == "reduced" else "log_likelihood"
    held = found[["variance", "fine_scale_variance"]].isel(time=0)
    best, lower, higher = (
        ds.frk.fit("z", fixed=held * f, **options).parameters[key].sum() for f in (1, 0.95, 1.05)
    )
    assert best > max(lower, higher)


def test_pooling_one_dimension_leaves_the_other_free():
    ds = made.series(3)
    ds["z"] = xr.concat([ds.z, 10 * ds.z], "member")
    found = ds.frk.fit("z", trend="h", pool="time").parameters.fine_scale_variance
    assert_close(found, np.outer([1, 100], np.ones(3)) * found.values[0, 0], 1e-6)


def test_points_with_their_own_times_are_pooled_with_a_warning_or_grouped():
    ds = made.stations(200)
    ds = ds.assign_coords(
        time=(
            "p",
            np.datetime64("2003-05-01", "ns") + np.arange(200) // 100 * np.timedelta64(1, "D"),
        )
    )
    with pytest.warns(xfrk.FRKWarning, match=r"2003-05-01 to 2003-05-02.*groupby"):
        ds.frk.fit("z", trend="h")
    assert ds.frk.fit("z", trend="h", pool="time").parameters.n_observations == 200
    second = ds.isel(p=slice(100, None)).frk.fit("z", trend="h").predict(GRID)
    for groups in (ds.groupby("time"), ds.resample(time="1D")):
        assert_close(
            groups.map(lambda day: day.frk.fit("z", trend="h").predict(GRID)).z[1], second.z
        )


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard", "undecodable"])
def test_any_calendar_survives_fit_predict_and_save(calendar, tmp_path):
    times = (
        xr.date_range("2001-02-27", periods=3, calendar=calendar, use_cftime=True)
        if calendar != "undecodable"
        else ("time", [0.5, 1.5, 2.5], {"units": "months since 0000-01-01"})
    )
    ds = made.series(3).assign_coords(time=times)
    ds.frk.fit("z", trend="h").save(tmp_path / "model.nc")
    out = xfrk.load(tmp_path / "model.nc").predict(GRID)
    assert out.time.identical(ds.time)
    out.to_netcdf(tmp_path / "out.nc")
