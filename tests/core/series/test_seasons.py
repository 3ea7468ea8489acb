"""Yearly harmonics in the lasting field, at sites and on grids."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag

import xfrk
from tests import made
from tests.command import xfrk_says
from tests.dense import assert_close, assert_same, assert_whole
from xfrk.core.places import Places
from xfrk.core.series.periodic import harmonics
from xfrk.core.series.periodic.harmonics import HarmonicRegression, neighbour_pairs


def fitted(ds, **options):
    return ds.frk.fit("z", time=True, **options)


@cache
def network(seed=0):
    """A model of 40 stations over eight years, the data, and 40 other stations."""
    ds = made.seasonal(made.network(96, 80, seed), seed=seed)
    seen = ds.isel(p=slice(40))
    return fitted(seen), seen, ds.isel(p=slice(40, None)).drop_vars("z")


@cache
def grid():
    ds = made.seasonal(made.weather(48, (10, 12), ground=1.0))
    return fitted(ds, time_model="persistence"), ds


def summer_less_winter(values):
    months = values.groupby("time.month").mean()
    return months.sel(month=7) - months.sel(month=1)


def test_the_harmonics_of_gappy_records_are_those_of_dense_least_squares():
    generator = np.random.default_rng(0)
    years = np.arange(30) / 12
    weights = generator.random((30, 9)) * (generator.random((30, 9)) > 0.3)
    pairs = neighbour_pairs(generator.random((9, 2)), 3)
    regression = HarmonicRegression(years, weights, pairs)
    values = regression.centred(generator.normal(size=(30, 9)))

    differences = np.eye(9)[pairs[0]] - np.eye(9)[pairs[1]]
    normal = harmonics._TIE * np.kron(differences.T @ differences, np.diag([0, 1, 1]))
    right = np.zeros(27)
    for year, own, row in zip(years, weights, values, strict=True):
        of_pairs = 2 * own[pairs].prod(axis=0) / (own[pairs].sum(axis=0) + 1e-300)
        q = harmonics._OWN_WEIGHT * np.diag(own) + differences.T @ np.diag(of_pairs) @ differences
        x = np.kron(np.eye(9), [1, np.cos(2 * np.pi * year), np.sin(2 * np.pi * year)])
        normal += x.T @ q @ x
        right += x.T @ q @ row
    expected = np.linalg.solve(normal, right).reshape(9, 3)[:, 1:]
    found = regression.harmonics(values, 1, 1)
    rebuilt = sum(np.outer(one.values, [np.cos(one.phase), np.sin(one.phase)]) for one in found)
    assert_close(rebuilt, expected, 1e-5)


@pytest.mark.usefixtures("without_ripples")
def test_with_their_parameters_seasons_are_those_of_dense_kriging_in_space_and_time(monkeypatch):
    """Complete records, whose anomalies have the noise that the waves were kriged under."""
    monkeypatch.setattr(harmonics, "_TIE", 0.0)
    ds = made.seasonal(made.network(36, 14))
    ds["z"] = ds.truth
    ds["time"] = xr.date_range("2001", periods=36, freq="MS", calendar="360_day", use_cftime=True)
    periodic = fitted(ds, seasons=1, stationary=True)._fit.states[0].periodic
    spec = periodic.spec
    sites, others = periodic.locations.xy, periodic.locations.xy[:5] + 0.7
    rows = spec.prior.basis.matrix(Places(np.vstack([sites, others]))).toarray()
    maps = [
        rows @ spec.engine.covariance(wave.covariance).times(rows.T.copy())
        + wave.covariance.fine * np.eye(19)
        + 1e7  # A flat prior on the mean cycle.
        for wave in periodic.waves
    ]
    prior = block_diag(1e7 * np.eye(14), *maps)
    amounts = periodic.amounts(np.arange(36.0))
    noise = np.diag(np.tile(periodic.waves[0].noise * np.sum(amounts[0] ** 2), 36))
    design = np.vstack(
        [np.hstack([np.eye(14), *(a * np.eye(14, 19) for a in own)]) for own in amounts.T]
    )
    gain = np.linalg.solve(design @ prior @ design.T + noise, design @ prior).T
    mean = (gain @ ds.z.values.ravel())[14:].reshape(2, 19)
    variance = np.diag(prior - gain @ design @ prior)[14:].reshape(2, 19)

    found = periodic.maps(Places(np.vstack([sites, others])))
    assert_close(found.means, mean, 1e-4)
    np.testing.assert_allclose(found.variances, variance, rtol=1e-2)


@pytest.mark.slow
def test_the_difference_between_seasons_has_honest_errors_away_from_the_stations():
    ratios = {None: [], 0: []}
    for seed in range(4):
        model, seen, others = network(seed)
        for seasons, one in ((None, model), (0, fitted(seen, seasons=0))):
            draws = summer_less_winter(one.simulate(others, members=60, seed=0).z)
            error = draws.mean("realization") - summer_less_winter(others.truth)
            ratios[seasons].append(made.rms(error) / made.rms(draws.std("realization")))
    assert 0.75 < np.mean(ratios[None]) < 1.25
    assert np.mean(ratios[0]) > 1.5


@pytest.mark.parametrize("layout", ["sites", "grid"])
def test_a_time_far_past_the_end_has_its_season(layout):
    model, ds = network()[:2] if layout == "sites" else grid()
    later = ds.isel(time=slice(12)).drop_vars("z")
    later["time"] = later.indexes["time"].shift(480, "MS")
    out = model.predict(later)
    cycle = later.cycle - later.cycle.mean("time")
    assert made.rms(out.z - out.z.mean("time") - cycle) < 0.1 * made.rms(cycle)
    assert int(model.series.seasons) >= 1
    assert "yearly harmonic" in repr(model)


@pytest.mark.slow
def test_a_grid_with_seasons_is_filled_nearly_as_well_as_the_same_weather_without():
    scores = []
    for seed in range(3):
        weather = made.weather(48, (14, 16), ground=1.0, seed=seed)
        for size, seasons in ((1, None), (0, 0), (1, 0)):
            ds = made.seasonal(weather, size)
            out = ds.frk.fill("z", time=True, time_model="persistence", seasons=seasons)
            truth = ds.truth.where(ds.z.isnull())
            scores.append([made.rms(out.z - truth), made.covered(truth, out)])
    found, without_any, neglected = np.reshape(scores, (3, 3, 2)).mean(axis=0)
    assert found[0] < 1.1 * without_any[0]
    assert found[0] < 0.85 * neglected[0]
    assert found[1] > without_any[1] - 0.03


def test_like_follows_the_seasons_without_a_refit():
    _, ds, others = network()
    july = ds.isel(time=[90])
    model = july.frk.fit("z", like=fitted(ds.isel(time=slice(85))))
    refit = fitted(ds.isel(time=[*range(85), 90]))
    target = others.isel(time=[90, 95])
    assert made.rms(model.predict(target).z - refit.predict(target).z) < 0.15
    december = model.predict(ds.isel(time=[95]).drop_vars("z")).z
    assert made.rms(december - ds.truth) < 0.2 * made.rms(ds.cycle)


def test_weather_alone_is_seldom_taken_for_seasons():
    series = (made.seasonal(made.network(48, 25, seed), size=0) for seed in range(8))
    assert sum(int(fitted(ds).series.seasons) > 0 for ds in series) <= 1


def test_the_likelihood_finds_a_second_harmonic():
    ds = network()[1]
    twice = np.cos(4 * np.pi * ds.time.dt.month / 12) * made.signal(ds.lon, ds.lat)
    assert int(network()[0].series.seasons) == 1
    assert int(fitted(ds.assign(z=ds.z + twice)).series.seasons) == 2


def test_a_harmonic_that_all_places_share_has_no_map(tmp_path):
    _, ds, others = network()
    twice = 3 * np.cos(4 * np.pi * ds.time.dt.month / 12)
    model = fitted(ds.assign(z=ds.z + twice))
    waves = model._fit.states[0].periodic.waves
    assert [wave.order for wave in waves if np.ptp(wave.means) < 1e-9] == [2, 2]
    target = made.lonlat_grid([-5.1, -3.1], [44.1, 46.3]).assign_coords(time=ds.time[:12])
    added = model.average(target).z - network()[0].average(target).z
    assert made.rms(added - twice) < 0.2
    assert_whole(model, others.isel(time=slice(3)), tmp_path)


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "julian"])
def test_a_year_has_the_length_of_its_calendar(calendar):
    ds = network()[1]
    times = xr.date_range("2001", periods=96, freq="MS", calendar=calendar, use_cftime=True)
    later = xr.date_range("2301", periods=12, freq="MS", calendar=calendar, use_cftime=True)
    target = ds.isel(time=slice(12)).assign_coords(time=later)
    out = fitted(ds.assign_coords(time=times)).predict(target.drop_vars("z")).z
    cycle = target.cycle - target.cycle.mean("time")
    assert made.rms(out - out.mean("time") - cycle) < 0.1 * made.rms(cycle)


@pytest.mark.parametrize("period", ["YS", "QS-DEC"])
def test_means_over_periods_and_regions_have_the_errors_of_the_members(period):
    model = network()[0]
    target = made.lonlat_grid([-5.1, -3.1, 0.2], [44.1, 46.3])
    target = target.assign_coords(time=network()[1].time[:24])
    draws = model.simulate(target, members=1500, seed=0).z.resample(time=period).mean()
    out = model.predict(target, period=period)
    np.testing.assert_allclose(out.z_se, draws.std("realization").values, rtol=0.12)
    whole = model.average(target, period=period).squeeze("region")
    regional = draws.weighted(np.cos(np.radians(draws.lat))).mean(["lat", "lon"])
    np.testing.assert_allclose(whole.z_se, regional.std("realization").values, rtol=0.12)
    np.testing.assert_allclose(whole.z, regional.mean("realization").values, atol=0.1)


def test_a_reading_is_met_with_its_fine_scale_and_its_residual_is_standard():
    model, ds = grid()
    assert made.rms(model.predict(ds, fine_scale=True).z - ds.z) < 1e-6
    assert 0.8 < made.rms(model.residuals()) < 1.2


def test_the_coefficients_of_sites_have_their_seasons():
    ds = network()[1]
    slope = 3 * np.cos(2 * np.pi * ds.time.dt.month / 12)
    found = fitted(ds.assign(z=ds.z + slope * ds.h), trend="h").coefficients
    found = found.estimate.sel(term="h")
    assert made.rms(found - found.mean() - slope) < 0.3 * made.rms(slope)


def test_a_covariate_with_seasons_of_its_own_explains_them_first():
    _, ds, others = network()

    def with_forecast(one):
        noise = made.rough(one.truth.shape, 0, 5)
        return one.assign(forecast=one.truth + 0.1 * noise)

    out = fitted(with_forecast(ds), trend="forecast").predict(with_forecast(others))
    assert made.rms(out.z - others.truth) < 0.2


def test_seasons_do_not_depend_on_the_order_the_units_or_the_chunks():
    model, ds, others = network()
    order = {dim: np.random.default_rng(0).permutation(size) for dim, size in ds.sizes.items()}
    changed = ds.isel(order).assign(z=1.8 * ds.z.isel(order) + 32).chunk(time=20)
    out, expected = fitted(changed).predict(others), model.predict(others)
    assert_close((out.z - 32) / 1.8, expected.z, 1e-4)
    assert_close(out.z_se / 1.8, expected.z_se, 1e-4)


def test_a_model_with_seasons_is_saved_whole(tmp_path):
    model, _, others = network()
    assert_whole(model, others, tmp_path)


def test_the_command_takes_seasons(folder):
    ds = network()[1][["z"]]
    ds.to_netcdf("in.nc")
    assert xfrk_says(*"fill in.nc z --time --seasons 2 -o out.nc".split())[0] == ""
    out = xr.load_dataset("out.nc")
    assert out.attrs["xfrk_seasons"] == "2"
    assert_same(out.z, ds.frk.fill("z", time=True, seasons=2).z, 1e-5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds.assign_coords(time=np.arange(96)), {}, "seasons needs dates"),
        (lambda ds: ds.isel(time=ds.time.dt.season == "JJA"), {}, "misses part of the year"),
        (lambda ds: ds, {"seasons": 6}, "at most 5 yearly harmonics"),
        (lambda ds: ds, {"seasons": -1}, "seasons"),
        (lambda ds: ds, {"time_model": "independent"}, "cannot be combined"),
        (lambda ds: ds, {"time": None}, "belongs to time=True"),
    ],
)
def test_seasons_that_cannot_apply_are_refused(change, options, message):
    ds = change(made.seasonal(made.network(96, 12)))
    with pytest.raises(xfrk.InputError, match=message):
        ds.frk.fit("z", **{"time": True, "seasons": 1} | options)
