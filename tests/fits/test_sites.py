"""Series at stations: what they remember, and their errors over time."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from tests import made
from tests.dense import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:.*white noise")


def gap_error(out, ds):
    return made.rms((out.z - ds.truth).where(ds.z.isnull()))


@pytest.fixture(scope="module")
def split():
    ds = made.network(60, 130)
    return ds.isel(p=slice(40)).frk.fit("z", time=True), ds.isel(p=slice(40, None)).drop_vars("z")


@pytest.mark.slow
def test_a_mean_over_time_is_covered_away_from_the_stations():
    scores = []
    for seed in range(5):
        ds = made.network(60, 130, seed)
        model, others = at_sites(ds.isel(p=slice(40))), ds.isel(p=slice(40, None)).drop_vars("z")
        truth = others.truth.mean("time")
        means = model.simulate(others, members=100, seed=0).z.mean("time")
        z = (means.mean("realization") - truth) / means.std("realization")
        scores.append(
            [made.covered(truth, model.predict(others, period="all").squeeze()), made.rms(z)]
        )
    coverage, real_over_stated = np.mean(scores, axis=0)
    assert coverage > 0.87
    assert 0.75 < real_over_stated < 1.3


def test_linear_trends_are_covered_by_the_draws(split):
    model, others = split
    days = xr.DataArray(np.arange(60) - 29.5, dims="time")
    slopes = xr.dot(model.simulate(others, members=100, seed=0).z, days, dim="time")
    z = (slopes.mean("realization") - xr.dot(others.truth, days, dim="time")) / slopes.std(
        "realization"
    )
    assert float((abs(z) < 1.96).mean()) > 0.87
    assert made.rms(z) > 0.6


def test_a_gap_follows_the_stations_own_values_around_it():
    ds = made.network(200, 12)
    own = lfilter([0.3], [1, -0.97], np.random.default_rng(1).normal(size=(200, 12)), axis=0)
    ds = ds.assign(z=ds.z + own, truth=ds.truth + own)
    shuffled = ds.isel(time=np.random.default_rng(0).permutation(200)).assign_coords(time=ds.time)
    with_memory = gap_error(ds.frk.fill("z", time=True), ds)
    assert with_memory < 0.5 * gap_error(shuffled.frk.fill("z", time=True), shuffled)


def test_a_closed_station_still_shapes_the_map():
    ds = made.network(30, 25)
    ds.z[:, 0] += 6
    ds.z[12:, 0] = np.nan
    out = ds.frk.fit("z", time=True).predict(ds.drop_vars("z")).z[20:, 0]
    assert float((out - ds.truth[20:, 0]).mean()) == pytest.approx(6, abs=0.8)


def test_a_reading_that_is_declared_as_bad_is_not_believed():
    ds = made.network(30, 20)
    ds["sd"] = xr.full_like(ds.truth, 0.02)
    bad = ds.copy(deep=True)
    bad.z[5:8, :4] += 30
    bad.sd[5:8, :4] = 500
    clean, spoilt = (
        gap_error(one.frk.fill("z", time=True, noise_sd="sd"), ds) for one in (ds, bad)
    )
    assert spoilt < 1.2 * clean


def test_a_covariate_that_changes_in_time_has_its_coefficient():
    ds = made.network(30, 20)
    h = ds.truth.copy(data=np.random.default_rng(2).normal(size=(30, 20)))
    moved = ds.assign(z=ds.z + 2 * h, truth=ds.truth + 2 * h, h=h)
    model = moved.frk.fit("z", trend="h", time=True)
    assert float(model.coefficients.estimate.sel(term="h").mean()) == pytest.approx(2, abs=0.05)
    assert gap_error(model.predict(moved), moved) < 1.25 * gap_error(
        ds.frk.fill("z", time=True), ds
    )


def test_the_order_of_the_sites_and_the_units_change_nothing():
    ds = made.network(20, 15)
    out = ds.frk.fill("z", time=True)
    other = (1000 * ds + 273).isel(p=slice(None, None, -1)).frk.fill("z", time=True)
    other = other.isel(p=slice(None, None, -1))
    np.testing.assert_allclose((other.z - 273) / 1000, out.z, atol=2e-3)
    np.testing.assert_allclose(other.z_se / 1000, out.z_se, atol=2e-3)


@pytest.mark.slow
def test_draws_are_joint_across_the_windows_of_a_long_series():
    ds = made.network(300, 8)
    ds.z[140:160, 0] = np.nan
    model = ds.frk.fit("z", time=True)
    draws = model.simulate(ds.isel(time=slice(146, 155)), members=400, seed=0).z[..., 0].values
    neighbours = np.diag(np.corrcoef(draws.T), 1)
    assert neighbours.min() > neighbours.max() - 0.2 > 0.3


def test_the_fine_scale_of_one_time_is_not_known_at_another():
    ds = made.network(12, 20)
    noon = ds.drop_dims("time").assign_coords(time=ds.time[[4]] + np.timedelta64(12, "h"))
    model = ds.frk.fit("z", time=True)
    xr.testing.assert_equal(model.predict(noon, fine_scale=True), model.predict(noon))


def test_a_large_grid_learns_each_cells_own_offset():
    ds = made.weather(14, (22, 22))
    ground = xr.DataArray(0.6 * made.rough((22, 22), 0, seed=9), dims=("lat", "lon"))
    rough = ds.assign(z=0.3 * ds.z + ground, truth=0.3 * ds.truth + ground)
    assert gap_error(rough.frk.fill("z", time=True), rough) < 0.3


@pytest.mark.slow
def test_tracks_survive_repeated_rows_and_a_stray_date():
    ds, new = made.tracks(400), made.tracks(300, seed=4)
    clean = made.rms(ds.frk.fit("z", time=True).predict(new).z - new.z)
    stray = ds.assign_coords(time=ds.time.where(ds.p > 0, np.datetime64("1900-01-01")))
    out = xr.concat([stray, stray], "p").frk.fit("z", time=True).predict(new)
    assert made.rms(out.z - new.z) < 1.15 * clean
    assert made.covered(new.z, out) > 0.9


def test_tracks_honour_their_nugget_and_the_trends_error():
    ds = made.tracks(300)
    model = ds.frk.fit("z", time=True, trend="h", fixed={"fine_scale_variance": 0.25})
    assert float(model.parameters.fine_scale_variance) == pytest.approx(0.25)
    with pytest.warns(match="far outside"):
        near, far = (model.predict(ds.assign(h=h)).z_se.min() for h in (0.5, 500))
    assert 0.5 <= near < far / 10


def with_heights(seed):
    """Return 40 stations and 60 other places, whose values fall with their heights."""
    ds = made.network(30, 100, seed)
    height = xr.DataArray(np.random.default_rng(seed).uniform(0, 2000, 100), dims="p")
    ds = ds.assign(height=height, z=ds.z - 0.0065 * height, truth=ds.truth - 0.0065 * height)
    return ds.isel(p=slice(40)), ds.isel(p=slice(40, None))


@pytest.mark.parametrize("trend", ["height", "height + I(height**2)"])
@pytest.mark.parametrize("metres", [1e-6, 1, 200])
def test_a_height_that_is_resurveyed_keeps_its_slope_between_the_sites(metres, trend):
    ratios = []
    for seed in range(3):
        seen, others = with_heights(seed)
        height = seen.height.broadcast_like(seen.z).copy()
        height[15:, 3] += metres
        before, after = (
            ds.frk.fit("z", trend=trend, time=True, time_model="sites").predict(others).z
            for ds in (seen, seen.assign(height=height))
        )
        ratios.append(made.rms(after - others.truth) / made.rms(before - others.truth))
    assert np.mean(ratios) < 1.05


def test_a_site_follows_a_forecast_at_a_time_without_data():
    """A forecast that is part of the values adds nothing to the error of the weather alone."""

    def error_ahead(ds, **options):
        model = ds.isel(time=slice(30)).frk.fit("z", time=True, time_model="sites", **options)
        ahead = ds.isel(time=slice(30, None))
        return made.rms(model.predict(ahead.drop_vars("z")).z - ahead.truth)

    ratios = []
    for seed in range(3):
        ds = made.network(33, 30, seed)
        guess = 5 * xr.DataArray(made.rough((33, 30), 0, seed), dims=("time", "p"))
        forecast = ds.assign(guess=guess, z=ds.z + guess, truth=ds.truth + guess)
        ratios.append(error_ahead(forecast, trend="guess") / error_ahead(ds))
    assert np.mean(ratios) < 1.05


def at_sites(ds, **options):
    return ds.frk.fit("z", time=True, time_model="sites", **options)


def test_an_absent_day_is_an_empty_day():
    ds, days = made.network(40, 15), [10, 11, 30]
    target, blank = ds.isel(time=days).drop_vars("z"), ds.copy(deep=True)
    blank.z[days] = np.nan
    empty, absent = (at_sites(one).predict(target) for one in (blank, ds.drop_isel(time=days)))
    assert made.rms(absent.z - empty.z) < 0.05 * made.rms(empty.z_se)
    assert made.rms(absent.z_se) == pytest.approx(made.rms(empty.z_se), rel=0.03)


def test_a_time_does_not_depend_on_the_others_that_are_asked_for():
    ds = made.network(20, 12)
    times = ds.time.values[0] + np.array([-3, -1, 0, 19, 20, 23], "m8[D]")
    model, target = at_sites(ds), ds.drop_dims("time").assign_coords(time=times)
    each = [model.predict(target.isel(time=[number])) for number in range(len(times))]
    assert_same(xr.concat(each, "time"), model.predict(target))


def test_sites_forget_across_a_long_pause():
    ds = made.network(60, 12)
    model, last = at_sites(ds), ds.isel(time=[-1])
    later = ds.isel(time=[30]).assign_coords(time=[np.datetime64("2022-01-01", "ns")])
    later["z"] = later.z.where(later.p % 2 == 1)
    plain, pushed = (
        later.frk.fill("z", like=last.assign(z=last.z + push).frk.fit("z", like=model))
        for push in (0, 1)
    )
    np.testing.assert_allclose(pushed.z, plain.z, atol=1e-6)


def test_a_station_that_reports_a_minute_late_reports_the_same_time():
    ds = made.network(30, 15)
    late = ds.isel(time=[12]).assign_coords(time=ds.time[[12]] + np.timedelta64(1, "m"))
    late["z"] = late.truth.where(late.p == 0)
    on_time, without = ds.copy(deep=True), ds.copy(deep=True)
    on_time.z[12, 0], without.z[12, 0] = ds.truth[12, 0], np.nan
    apart = at_sites(xr.concat([without, late], "time", data_vars="minimal")).predict(ds)
    together = at_sites(on_time).predict(ds)
    assert made.rms((apart.z - together.z) / together.z_se.where(ds.z.isnull())) < 0.2


def test_the_units_of_declared_errors_do_not_matter():
    ds = made.network(20, 15)[["z"]]
    ds["sd"] = ds.z.copy(data=0.05 + 0.5 * (made.rough((20, 15), 0) > 0.5))
    plain, scaled = (at_sites(k * ds, noise_sd="sd").predict(ds) / k for k in (1, 100))
    assert_same(scaled, plain, 2e-3)
