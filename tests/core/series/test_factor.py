"""Rain with `time`: what lasts at a place is a factor, and totals add up."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

from tests import made
from tests.dense import assert_close, assert_whole

RAIN = {"family": "censored", "transform": "sqrt"}


@cache
def network(seed=0):
    """A model of 50 gauges, their data, and 60 other gauges."""
    ds = made.rain(70, 110, seed)
    seen = ds.isel(p=slice(50))
    return seen.frk.fit("z", time=True, trend="h", **RAIN), seen, ds.isel(p=slice(50, None))


@pytest.mark.slow
def test_totals_at_other_gauges_are_unbiased_and_have_honest_errors():
    totals, covered, wettest = [], [], []
    for seed in range(8):
        model, _, others = network(seed)
        totals.append(model.predict(others).z.sum() / others.z.sum())
        members = model.simulate(others, members=80, seed=0).z
        low, high = members.sum("time").quantile([0.025, 0.975], "realization")
        covered.append(((low < others.z.sum("time")) & (others.z.sum("time") < high)).mean())
        wettest.append(members.max("time").mean() / others.z.max("time").mean())
    assert 0.95 < np.mean(totals) < 1.05
    assert 0.88 < np.mean(covered) < 0.99
    assert 0.88 < np.mean(wettest) < 1.12


def test_members_have_the_mean_and_the_spread_of_the_prediction():
    model, _, others = network()
    some = others.isel(time=slice(20))
    out, members = model.predict(some, exceed=0), model.simulate(some, members=600, seed=0).z
    assert float(members.mean() / out.z.mean()) == pytest.approx(1, abs=0.015)
    assert made.rms(members.std("realization")) / made.rms(out.z_se) == pytest.approx(1, abs=0.04)
    assert float((members > 0).mean()) == pytest.approx(float(out.z_exceedance.mean()), abs=0.01)


def test_a_wet_gauge_stays_wet_through_an_outage():
    ds = made.rain(120, 50)
    ds["z"] = ds.z * xr.where(ds.p == 7, 3, 1)
    is_out = (ds.p == 7) & (ds.time >= ds.time[80])
    seen = ds.assign(z=ds.z.where(~is_out))
    filled = (seen.frk.fill("z", trend="h", time=time, **RAIN).z for time in (True, None))
    with_time, without = (float(z.where(is_out).sum() / ds.z.where(is_out).sum()) for z in filled)
    assert without < 0.5
    assert with_time > 1.4 * without


def test_the_factor_is_reported_and_a_named_independent_model_has_none():
    model, seen, others = network()
    assert "a lasting factor" in model.predict(others).attrs["xfrk_time_model"]
    some = seen.isel(time=slice(12))
    named = some.frk.fit("z", time=True, time_model="independent", **RAIN)
    target = others.isel(time=slice(12))
    assert_close(named.predict(target).z, some.frk.fit("z", **RAIN).predict(target).z, 1e-5)


def test_what_seldom_falls_to_the_floor_keeps_its_memory():
    ds = made.network(40, 25)
    model = ds.assign(z=np.maximum(ds.z, -2)).frk.fit("z", time=True, family="censored", floor=-2)
    assert model.series.chosen == "sites"
    assert "factor" not in model.predict(ds).attrs["xfrk_time_model"]


def test_like_divides_a_new_day_by_the_same_factor():
    model, seen, others = network()
    day = [int(seen.z.mean("p").argmax("time"))]
    again = seen.isel(time=day).frk.fit("z", like=model)
    target = others.isel(time=day)
    assert_close(again.predict(target).z, model.predict(target).z, 1e-6)


def test_the_factor_does_not_depend_on_the_order_or_the_units():
    model, seen, others = network()
    order = {dim: np.random.default_rng(0).permutation(size) for dim, size in seen.sizes.items()}
    changed = seen.assign(z=seen.z / 86400).isel(order).chunk(time=25)
    out = changed.frk.fit("z", time=True, trend="h", **RAIN).predict(others)
    assert_close(86400 * out.z, model.predict(others).z, 1e-3)


def test_the_factor_may_have_seasons():
    ds = made.rain(150, 40)
    ds["time"] = xr.date_range("2001", periods=150, freq="10D")
    winter = np.cos(2 * np.pi * ds.time.dt.dayofyear / 365)
    ds["z"] = ds.z * np.exp(2 * winter * (ds.h - 0.5))
    state = ds.frk.fit("z", time=True, trend="h", **RAIN)._fit.states[0]
    assert state.periodic.harmonics >= 1
    january, july = state.periodic.amounts(np.array([0.0, 18.0])).T @ state.periodic.at_locations[0]
    assert np.polyfit(ds.h, january - july, 1)[0] == pytest.approx(2, rel=0.35)


def test_a_series_that_is_always_dry_stays_dry():
    ds = made.rain(8, 20)
    out = ds.assign(z=0 * ds.z).frk.fit("z", time=True, **RAIN).predict(ds)
    assert float(out.z.max()) < 1e-3


def test_a_model_with_a_factor_is_saved_whole(tmp_path):
    model, _, others = network()
    assert_whole(model, others.isel(time=slice(5)), tmp_path)
