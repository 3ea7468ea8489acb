"""The lasting field of a grid and of tracks, and the errors that it brings."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from tests import made
from tests.dense import assert_whole

HOLES = xr.DataArray(made.rough((24, 28), 1.5, 77) > 1, dims=("lat", "lon"))


SERIES = {
    "patterns": lambda seed: made.land(16, HOLES.shape, seed=seed),
    "a lasting field": lambda seed: made.weather(16, HOLES.shape, 0.0, 1.5, seed),
    "a lasting field, and persistence": lambda seed: made.weather(12, HOLES.shape, 0.6, 1.0, seed),
}


def with_holes(method, seed):
    ds = SERIES[method](seed)
    named = "patterns" if method == "patterns" else "persistence"
    return ds, ds.assign(z=ds.z.where(~HOLES)).frk.fit("z", time=True, time_model=named)


@pytest.mark.parametrize("method", SERIES)
@pytest.mark.slow
def test_the_error_of_a_cell_that_is_never_seen_lasts(method):
    ratios = []
    for seed in range(0, 20, 5):
        ds, model = with_holes(method, seed)
        target = ds.drop_vars("z")
        out, whole = model.predict(target), model.predict(target, period="all").isel(time=0)
        of_means = (whole.z - ds.truth.mean("time")) / whole.z_se
        ratios.append([made.rms(z.where(HOLES)) for z in ((out.z - ds.truth) / out.z_se, of_means)])
    of_values, of_means = np.mean(ratios, axis=0)
    assert 0.75 < of_values < 1.25
    assert 0.7 < of_means < 1.3


@pytest.mark.parametrize("method", SERIES)
def test_points_regions_and_draws_have_one_error_in_cells_that_are_never_seen(method, tmp_path):
    ds, model = with_holes(method, 20)
    assert method in repr(model)
    target = ds.drop_vars("z")
    out = model.predict(target)
    some = target.isel(time=[5])
    draws = model.simulate(some, members=300, seed=0).z
    ratio = draws.std("realization") / out.z_se.isel(time=[5])
    assert float(ratio.where(HOLES).mean()) == pytest.approx(1, abs=0.06)
    drawn = draws.where(HOLES).mean(["lat", "lon"]).std("realization")
    np.testing.assert_allclose(model.average(some, HOLES).z_se.squeeze(), drawn.squeeze(), rtol=0.3)
    assert_whole(model, some, tmp_path)


@pytest.mark.slow
def test_the_ground_between_a_grids_cells_is_in_the_error():
    ratios = []
    for seed in range(0, 15, 5):
        ds = made.weather(12, (32, 36), seed=seed)
        ground = xr.DataArray(made.rough((32, 36), 1.4, seed + 1), dims=("lat", "lon"))
        ds = ds.assign(z=ds.z + ground, truth=ds.truth + ground)
        coarse = ds.isel(lat=slice(0, None, 2), lon=slice(0, None, 2))
        between = ds.isel(lat=slice(1, -1, 2), lon=slice(1, -1, 2))
        out = coarse.frk.fit("z", time=True, time_model="persistence").predict(
            between.drop_vars("z")
        )
        ratios.append(made.rms((out.z - between.truth) / out.z_se))
    assert 0.7 < np.mean(ratios) < 1.3


def test_a_mean_over_time_has_an_honest_error_under_passing_clouds():
    ds = made.weather(24, ground=1.0)
    model, truth = ds.frk.fit("z", time=True), ds.truth.mean("time")
    whole = model.predict(ds.drop_vars("z"), period="all").isel(time=0)
    assert 0.75 < made.rms((whole.z - truth) / whole.z_se) < 1.25
    assert made.rms(model.patterns(ds).z_mean - truth) < 0.6 * made.rms(ds.z.mean("time") - truth)


def test_cells_that_always_stray_have_wide_errors_in_their_gaps():
    ds = made.weather(24, ground=1.0)
    is_coast = xr.DataArray(made.rough((20, 24), 0, 5) > 1.3, dims=("lat", "lon"))
    truth = ds.truth + 2 * is_coast * ds.truth.copy(data=made.rough((20, 24), 0, 6, 24))
    out = ds.assign(z=truth.where(ds.z.notnull())).frk.fill("z", time=True)
    gaps = truth.where(ds.z.isnull())
    assert made.covered(gaps.where(is_coast), out) > 0.75
    assert 0.9 < made.covered(gaps, out) < 0.99


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_a_slice_that_sees_little_takes_the_slope_of_the_series():
    ds = made.weather(12, ground=0.5)
    ds["h"] = ("lat", "lon"), made.rough((20, 24), 4, 9)
    ds["z"] = ds.z + 3 * ds.h
    few = np.zeros((20, 24), bool)
    few[9:11, 9:12] = True
    ds.z[5] = (ds.truth + 3 * ds.h)[5].where(few)
    model, grid = ds.frk.fit("z", trend="h", time=True), ds.drop_vars("z")
    slopes = (model.predict(grid.assign(h=grid.h + 1)).z - model.predict(grid).z).mean(
        ["lat", "lon"]
    )
    assert slopes[5] == pytest.approx(3, abs=0.5)
    alone = ds.frk.fit("z", trend="h")
    far = grid.assign(h=grid.h + 100)  # So far out, an error is that of the slope.
    assert model.predict(far).z_se[5].mean() < 0.7 * alone.predict(far).z_se[5].mean()


@pytest.mark.slow
def test_weather_along_tracks_does_not_pass_for_climate():
    generator = np.random.default_rng(0)
    track = np.arange(2000) // 50
    along = 2 * (np.arange(2000) % 50) + generator.uniform(0, 2, 40)[track]
    angles, starts = generator.uniform(0, np.pi, 12), generator.uniform(0, 100, (12, 2))
    heading = np.column_stack([np.cos(angles), np.sin(angles)])
    xy = (starts[track % 12] + along[:, None] * heading[track % 12]) % 100
    places, days = generator.uniform(5, 95, (40, 2)), np.arange(24) + 0.5
    when = 0.6 * track + along / 2000
    points = np.vstack([xy, np.tile(places, (24, 1))]) / 12
    points = np.column_stack([points, np.append(when, np.repeat(days, 40)) / 0.7])
    covariance = made.matern(cdist(points, points), 1) + 0.01 * np.eye(len(points))
    field = np.linalg.cholesky(covariance) @ generator.standard_normal(len(points))

    def located(dim, xy, times, time_dim):
        dates = np.datetime64("2020-01-01") + (86400 * times).astype("m8[s]")
        return xr.Dataset(
            coords={"x": (dim, xy[:, 0]), "y": (dim, xy[:, 1]), "time": (time_dim, dates)}
        )

    model = located("p", xy, when, "p").assign(z=("p", field[:2000])).frk.fit("z", time=True)
    whole = model.predict(located("q", places, days, "time"), period="all").isel(time=0)
    errors = whole.z - field[2000:].reshape(24, 40).mean(axis=0)
    assert 0.6 < made.rms(errors / whole.z_se) < 1.35  # It is near 2 if the weather leaks.
