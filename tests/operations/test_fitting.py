import warnings

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.dense import assert_close


def test_repeated_stations_are_replicates_in_any_order():
    ds = made.stations(80)
    twins = ds.assign(z=ds.z + np.random.default_rng(1).normal(0, 0.3, 80))
    twins.lon[40:] += 1e-9
    both = xr.concat([made.stations(80), twins], "p")
    forward, backward = (
        data.frk.fit("z", trend="h") for data in (both, both.isel(p=slice(None, None, -1)))
    )
    xr.testing.assert_allclose(forward.predict(ds), backward.predict(ds), rtol=1e-7)
    assert forward.parameters.fine_scale_variance == pytest.approx(0.3**2 / 2, rel=0.4)


@pytest.mark.parametrize("seed", range(5))
def test_white_noise_gives_a_flat_map_and_says_why(seed):
    ds = made.points(300, seed).assign(z=("p", np.random.default_rng(seed + 50).normal(5, 1, 300)))
    with pytest.warns(xfrk.FRKWarning, match="white noise"):
        out = ds.frk.fit("z").predict(made.plane_grid())
    assert out.z.std() < 0.05
    assert out.z_se.mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", ["reml", "reduced", "em", "moments"])
def test_a_constant_field_predicts_its_constant(method):
    model = made.points().assign(z=("p", np.full(150, 273.15))).frk.fit("z", method=method)
    out = model.predict(made.plane_grid())
    assert_close(out.z, np.full((10, 12), 273.15), 1e-14)
    assert not out.z_se.any()
    assert not model.knot_covariance().any()
    assert "no residual" in repr(model)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_too_few_observations_are_refused_with_their_count(count):
    ds = made.points()
    ds.z[count:] = np.nan
    for data in (ds, ds.isel(p=slice(count))):
        with pytest.raises(xfrk.InputError, match=f"has {count} "):
            data.frk.fit("z")


@pytest.mark.parametrize("count", [3, 4, 6, 10])
def test_a_handful_of_observations_gives_a_finite_map(count):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*white noise")
        out = made.points(count).frk.fit("z").predict(made.plane_grid())
    assert (out.z_se > 0).all()


@pytest.mark.parametrize("slope", [0, 1])
def test_stations_on_a_line_are_fitted(slope):
    ds = made.points()
    ds = ds.assign_coords(y=slope * ds.x).assign(z=np.sin(9 * ds.x) + 0.1 * ds.w)
    assert ds.frk.cross_validate("z", folds="loo").rmse < 0.06


@pytest.mark.parametrize("trend", ["h + twin", "twin + h + flat"])
def test_a_constant_or_repeated_covariate_is_named(trend):
    ds = made.points()
    ds = ds.assign(twin=2 * ds.h + 1 if "flat" not in trend else ds.w, flat=0 * ds.h + 0.1)
    with pytest.raises(xfrk.InputError, match=f"'{trend.split()[-1]}' is constant, or repeats"):
        ds.frk.fit("z", trend=trend)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("zz", {}, "no variable 'zz'.*z, h"),
        ("z", {"noise_sd": -1}, "not negative"),
        ("z", {"noise_sd": "z"}, "negative"),
        ("z", {"noise_sd": "nuget"}, "noise_sd uses 'nuget'"),
        ("z", {"fine_scale_weights": "z"}, "negative"),
        ("z", {"trend": "h + sqrt(abs(z))"}, "what is being fitted"),
        ("z", {"basis": 50}, "ds.frk.basis"),
        ("z", {"pool": "time"}, "extra dimensions"),
        ("z", {"crs": "Narnia"}, "pyproj"),
        ("z", {"transform": "exp"}, "log, sqrt, anscombe"),
    ],
)
def test_bad_input_names_cause_and_cure(name, options, message):
    with pytest.raises(xfrk.InputError, match=message):
        made.points().frk.fit(name, **options)


def test_a_data_array_needs_no_name():
    ds = made.points().set_coords("h")
    assert ds.z.frk.fit(trend="h").predict(ds.z).equals(ds.frk.fit("z", trend="h").predict(ds))
    assert list(made.cloudy().z.rename(None).frk.fill()) == ["value", "value_se", "value_filled"]


def test_a_model_does_not_follow_later_changes_to_its_data():
    ds = made.series()
    model = ds.frk.fit("z", trend="h")
    before = model.predict(made.stations(9))
    ds.z[:], ds.h[:], ds.lon[:] = 0, 1, 2
    assert model.predict(made.stations(9)).equals(before)


def test_progress_is_shown_when_asked_for(capsys):
    made.points().frk.fit("z", trend="h")
    assert "fitting" not in capsys.readouterr().err
    made.points().frk.fit("z", trend="h", progress=True)
    assert "fitting z" in capsys.readouterr().err


def test_the_default_is_accurate_and_honest_on_real_stations():
    ds = xfrk.tutorial.open_dataset("us_precip_1948")
    held = np.arange(ds.sizes["station"]) % 5 == 0
    out = ds.isel(station=~held).frk.fit("anomaly").predict(ds.isel(station=held))
    found = xfrk.scores(ds.anomaly[held], out.anomaly, out.anomaly_se)
    assert found.rmse <= 0.266
    assert 0.93 <= found.coverage <= 0.97


@pytest.mark.slow
def test_the_default_leads_the_2019_competition(shared):
    out = xr.load_dataset(shared / "data" / "modis_lst.nc").frk.fill("lst")
    truth = xr.load_dataset(shared / "data" / "modis_lst_truth.nc").lst.where(out.lst_filled)
    found = xfrk.scores(truth, out.lst, out.lst_se)
    assert np.all(
        found[["mae", "rmse", "crps", "interval_score"]].to_array() <= [1.10, 1.48, 0.79, 6.5]
    )
    assert 0.935 <= found.coverage <= 0.97
