"""Naming the method of `time`, and seeing why one was chosen."""

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says
from tests.dense import assert_whole
from xfrk.core.series.holdout import Errors

METHODS = ["independent", "persistence", "patterns", "sites"]
DATA = {"grid": made.weather(7, (10, 12), 0.8, 1.0)[["z"]], "network": made.network(10, 40)[["z"]]}


@pytest.mark.parametrize("layout", DATA)
@pytest.mark.parametrize("method", METHODS)
def test_a_method_that_is_named_is_used_saved_and_handed_down(method, layout, tmp_path):
    ds = DATA[layout]
    model = ds.isel(time=slice(-1)).frk.fit("z", time=True, time_model=method)
    assert model.series.chosen == method
    assert_whole(model, ds.isel(time=[2]), tmp_path)
    assert xfrk.load(tmp_path / "model.nc").series.identical(model.series)
    today = ds.isel(time=[-1])
    assert today.frk.fit("z", like=model, time_model=method).series.chosen == method
    with pytest.raises(xfrk.InputError, match="contradicts"):
        today.frk.fit("z", like=model, time_model="auto")


def test_naming_the_method_that_was_chosen_changes_nothing():
    for ds in (made.land(8, (14, 14))[["z"]], DATA["network"]):
        chosen = ds.frk.fit("z", time=True, time_model="auto")
        named = ds.frk.fit("z", time=True, time_model=chosen.series.chosen.item())
        xr.testing.assert_allclose(named.predict(ds), chosen.predict(ds))


def test_the_report_shows_the_scores_behind_the_choice():
    ds = made.weather(10, (14, 14), rho=0.95)
    report = ds.frk.fit("z", time=True).series
    assert report.score.sel(candidate=report.chosen) <= 1.02 * report.score.min()
    assert report.score.sel(candidate="persistence") < 0.75 * report.score.sel(
        candidate="independent"
    )
    assert report.score.sel(candidate="independent") < ds.z.std()
    assert report.score.sel(candidate="sites").isnull()
    assert 0.8 <= report.variance_factor <= 4
    named = ds.frk.fit("z", time=True, time_model="persistence").series
    assert named.persistence.sel(part="broad") > 0.5


@pytest.mark.slow
def test_persistence_scores_best_where_the_weather_lingers():
    series = [made.weather(20, rho=0.8, seed=seed) for seed in range(0, 20, 5)]
    scores = xr.concat([ds.frk.fit("z", time=True).series.score for ds in series], "seed")
    assert scores.mean("seed").idxmin("candidate") == "persistence"


def test_the_correlations_in_time_are_those_of_the_weather():
    each = [made.network(200, 15, seed).frk.fit("z", time=True).series for seed in range(3)]
    report = xr.concat([one.drop_vars("chosen") for one in each], "seed").mean("seed")
    np.testing.assert_allclose(report.persistence, 0.8, atol=0.1)
    np.testing.assert_allclose(report.correlation[:3], [0.8, 0.64, 0.51], atol=0.1)


@pytest.mark.parametrize("ground", [0, 1.5])
@pytest.mark.parametrize("rho", [0, 0.5, 0.8])
@pytest.mark.slow
def test_the_persistence_of_a_grid_is_that_of_its_weather(rho, ground):
    found = []
    for seed in range(0, 20, 5):
        ds = made.weather(20, (14, 16), rho, ground, seed)
        report = ds.frk.fit("z", time=True, time_model="persistence").series
        found.append(report.persistence.sel(part="broad"))
    assert np.mean(found) == pytest.approx(rho, abs=0.15)


@pytest.mark.parametrize("method", ["persistence", "patterns", "sites"])
def test_the_variance_factor_widens_the_errors_and_is_in_no_parameter(method, monkeypatch):
    ds = DATA["network" if method == "sites" else "grid"]
    models = []
    for factor in (1.0, 4.0):
        monkeypatch.setattr(Errors, "variance_factor", lambda self, factor=factor: factor)
        models.append(ds.frk.fit("z", time=True, time_model=method))
    plain, wide = models
    assert wide.series.variance_factor == 4
    assert wide.parameters.identical(plain.parameters)
    ratio = (wide.predict(ds).z_se / plain.predict(ds).z_se).where(ds.z.isnull())
    assert float(ratio.median()) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_one_more_slice_hardly_changes_the_errors_of_the_others():
    changes = []
    for seed in range(0, 30, 5):
        ds = made.weather(13, (16, 18), 0.3, 1.0, seed)[["z"]]
        fewer, more = (ds.isel(time=slice(n)).frk.fill("z", time=True).z_se[:12] for n in (12, 13))
        changes.append(abs(np.log(made.rms(more) / made.rms(fewer))))
    assert np.mean(changes) < 0.1


def test_each_member_has_a_report_of_its_own():
    each = [made.network(30, 20, seed).z.values for seed in range(2)]
    ds = made.network(30, 20).assign(z=(("member", "time", "p"), each))
    report = ds.frk.fit("z", time=True, time_model="sites").series
    assert report.score.dims == ("member", "candidate")
    alone = ds.isel(member=1).frk.fit("z", time=True, time_model="sites").series
    np.testing.assert_allclose(report.correlation[1], alone.correlation)


def test_tracks_report_their_time_scale_in_days():
    ds = made.tracks(300)
    hours = ("p", (ds.time - ds.time.min()).values / np.timedelta64(1, "h"))
    ds = ds.assign_coords(time=(*hours, {"units": "hours since 2020-01-01"}))
    model = ds.frk.fit("z", time=True)
    assert model.series.chosen == "tracks"
    assert model.series.time_scale.units == "days"
    assert model.series.time_scale == pytest.approx(model.parameters.moving_time_scale.item() / 24)


def once_each():
    ds = made.series(4, 120)
    return ds.assign(z=ds.z.where(np.arange(120) % 4 == np.arange(4)[:, None]))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (made.series, {"time": None, "time_model": "sites"}, "belongs to time=True"),
        (made.series, {"time_model": "kalman"}, "Use one of: auto, independent"),
        (made.tracks, {"time_model": "patterns"}, "time_model cannot be combined"),
        (made.weather, {"time_model": "sites", "support": "cells"}, 'with support="cells"'),
        (made.series, {"time_model": "sites", "sources": {"s": made.stations()}}, "with sources"),
        (lambda: made.weather(3, (150, 160)), {"time_model": "sites"}, "up to 15,000 places"),
        (once_each, {"time_model": "sites"}, "read more than once"),
        (lambda: made.series(3, 8), {"time_model": "patterns"}, '"patterns" cannot apply'),
    ],
)
def test_a_method_that_cannot_apply_is_refused_by_name(make, options, message):
    with pytest.raises(xfrk.InputError, match=message):
        make().frk.fit("z", **({"time": True} | options))


def test_a_model_without_time_has_no_report():
    with pytest.raises(xfrk.InputError, match="time=True"):
        made.stations().frk.fit("z").series  # noqa: B018


def test_the_command_takes_the_method(folder):
    DATA["grid"].to_netcdf("in.nc")
    assert (
        xfrk_says("fill", "in.nc", "z", "--time", "--time-model=patterns", "-o", "out.nc")[0] == ""
    )
    assert "patterns" in xr.load_dataset("out.nc").xfrk_time_model
