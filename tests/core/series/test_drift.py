"""Coefficients that persist in time."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag

from tests import made
from tests.dense import assert_close
from xfrk.core.places import Places
from xfrk.core.series.drift import Drift, Parts


def cooling(steps=24, seed=0, shape=(14, 16)):
    """A cloudy series whose level falls by a quarter each day."""
    ds = made.weather(steps, shape, ground=0.5, seed=seed)
    level = xr.DataArray(-0.25 * np.arange(steps), dims="time")
    return ds.assign(z=ds.z.copy(data=ds.z + level), truth=ds.truth + level)


@pytest.mark.usefixtures("without_ripples")
def test_with_its_parameters_a_drifting_level_is_that_of_dense_kriging_in_space_and_time():
    day = np.repeat(np.arange(8), [40, 40, 40, 40, 4, 40, 40, 40])  # No station is read twice.
    points = made.stations(len(day))
    points["z"] = points.z + 0.4 * day
    ds = points.where(xr.DataArray(np.arange(8), {"time": made.days(8)}) == points.z.copy(data=day))
    model = ds.frk.fit("z", time=True, time_model="persistence", stationary=True)
    fit = model._fit
    spec, state = fit.spec, fit.states[0]
    assert state.lasting is None
    object.__setattr__(state.anomalies, "rho", 0 * state.anomalies.rho)
    object.__setattr__(state, "variance_factor", 1.0)
    usual = state.climate.weights[:1, 0]
    path = Drift.of(dict(enumerate(fit.parameters)), usual).paths[0]
    parts = path.parts

    target = made.stations(6, 5).assign_coords(time=ds.time[[4]])
    steps = np.append(day, [4.0] * 6)
    xy = np.column_stack([np.append(ds[key], target[key]) for key in ("lon", "lat")])
    rows = spec.prior.basis.matrix(Places(xy)).toarray()
    covariance = state.anomalies.covariance
    spatial = rows @ spec.engine.covariance(covariance).times(rows.T.copy())
    tainted = (path.errors - path.noises)[steps.astype(int)] * (steps != 4)
    whole = (spatial + parts.white + tainted) * (steps[:, None] == steps)
    whole += parts.covariance(steps, steps)
    whole += covariance.fine * np.eye(len(steps))
    gain = np.linalg.solve(whole[:-6, :-6], whole[:-6, -6:]).T
    out = model.predict(target)
    assert_close(out.z, usual + gain @ (points.z.values - usual), 1e-6)
    assert_close(out.z_se**2, np.diag(whole[-6:, -6:] - gain @ whole[:-6, -6:]), 1e-5)


def test_the_slow_and_the_white_part_are_told_apart():
    found = []
    for seed in range(8):
        generator = np.random.default_rng(seed)
        steps = np.arange(60.0)
        true = Parts(4.0, 0.5, 12.0)
        covariance = true.covariance(steps, steps) + block_diag(*[true.white + 0.2] * 60)
        values = np.linalg.cholesky(covariance) @ generator.standard_normal(60)
        found.append(Parts.estimated(steps, values, np.full(60, 0.2)))
    slow, white, scale, _ = np.exp(np.mean(np.log(found), axis=0))
    assert white == pytest.approx(0.5, rel=0.5)
    assert slow / scale == pytest.approx(4 / 12, rel=0.5)


@pytest.mark.parametrize("method", [None, "persistence", "patterns"])
def test_an_empty_day_and_the_next_follow_the_recent_level(method):
    biases = []
    for seed in range(3):
        ds = cooling(seed=seed)
        seen = ds.assign(z=ds.z.where(~ds.time.isin(ds.time[[19, 20, 21, 23]])))
        out = seen.frk.fit("z", time=True, time_model=method).predict(ds.isel(time=[20, 23]))
        biases.append((out.z - ds.truth).mean(["lat", "lon"]))
    of_series_mean = 0.25 * (np.array([20, 23]) - np.mean([*range(19), 22]))
    assert np.all(abs(np.mean(biases, axis=0)) < of_series_mean / 3)


def test_a_few_tainted_pixels_do_not_move_a_whole_scene():
    ds = cooling(shape=(20, 24))
    is_day = ds.time == ds.time[12]
    corner = (ds.lat < 40.6) & (ds.lon < 0.6)
    ds["z"] = ds.z.where(~is_day, (ds.truth - 3).where(corner))
    far = ds.isel(time=[12], lat=slice(10, None), lon=slice(12, None))
    moved = {
        method: float(
            (ds.frk.fit("z", time=True, time_model=method).predict(far).z - far.truth).mean()
        )
        for method in ("persistence", "independent")
    }
    assert moved["independent"] < -2
    assert abs(moved["persistence"]) < 0.6 * abs(moved["independent"])


def test_a_slope_that_a_scene_cannot_tell_is_that_of_the_days_around():
    ds = cooling()
    ds["h"] = ("lat", "lon"), made.rough((14, 16), 1.0, 7)
    slopes = xr.DataArray(np.linspace(-3, 3, 24), dims="time")
    ds["z"] = ds.z + slopes * ds.h
    ds["z"] = ds.z.where((ds.time != ds.time[20]) | (abs(ds.h) < 0.05))
    model = ds.frk.fit("z", time=True, trend="h")
    for day in (ds.time.values[20], ds.time.values[23] + np.timedelta64(1, "D")):
        flat = ds.drop_dims("time").assign_coords(time=[day])
        slope = (model.predict(flat.assign(h=flat.h + 1)).z - model.predict(flat).z).mean()
        assert 1.6 < float(slope) < 3.6


def test_members_of_an_empty_day_have_the_error_of_its_level():
    ds = cooling()
    model = ds.drop_isel(time=[10, 11]).frk.fit("z", time=True)
    day = ds.isel(time=[10]).drop_vars("z")
    members = model.simulate(day, members=400, seed=0).z
    out = model.predict(day)
    assert made.rms(members.std("realization")) / made.rms(out.z_se) == pytest.approx(1, abs=0.05)
    assert made.rms(members.mean("realization") - out.z) < 0.12 * made.rms(out.z_se)
