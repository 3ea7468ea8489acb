"""Conditioning on new data with what a model has learnt."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says
from xfrk.core.estimation import engine

pytestmark = pytest.mark.filterwarnings("ignore:.*white noise")

STORED = Path(__file__).parents[1] / "storage"


@pytest.fixture(scope="module")
def network():
    return made.network(50, 26)


@pytest.fixture(scope="module")
def history(network):
    return network.isel(time=slice(42)).frk.fit("z", time=True)


def gap_error(out, ds):
    return made.rms((out.z - ds.truth).where(ds.z.isnull()))


def test_a_new_field_is_kriged_with_the_models_covariance_and_no_search(monkeypatch):
    old, new, grid = made.points(), made.points(120, seed=1), made.plane_grid()
    model = old.frk.fit("z", trend="h", stationary=True)
    same = new.frk.fit("z", trend="h", basis=model.basis, fixed=model.parameters).predict(grid)
    monkeypatch.setattr(engine, "search", None)
    out = new.frk.fit("z", like=model).predict(grid)
    np.testing.assert_allclose(out.z, same.z, atol=1e-6)
    np.testing.assert_allclose(out.z_se / same.z_se, float((out.z_se / same.z_se).mean()), 1e-6)


def test_a_new_slice_has_a_scale_of_its_own_unless_the_slices_were_pooled():
    ds = made.series(5)
    new = ds.isel(time=4)
    for pool, ratio in ((None, 3), ("time", 1)):
        model = ds.isel(time=slice(4)).frk.fit("z", pool=pool)
        plain, wide = (new.assign(z=k * new.z).frk.fill("z", like=model).z_se.max() for k in (1, 3))
        assert wide / plain == pytest.approx(ratio, rel=0.05)


@pytest.mark.parametrize(
    "option", [{"trend": "lon"}, {"family": "student"}, {"time": False}, {"noise_sd": 0.2}]
)
def test_an_option_that_contradicts_the_model_is_named(option, history, network):
    with pytest.raises(xfrk.InputError, match=f"{next(iter(option))}=.*contradicts"):
        network.frk.fit("z", like=history, **option)


def test_a_chain_of_mornings_is_as_good_as_a_refit_and_does_not_grow(history, network, tmp_path):
    history.save(path := tmp_path / "model.nc")
    is_out = (network.time >= network.time[42]) & (network.p % 4 == 0)
    network = network.assign(z=network.z.where(network.time < network.time[42], network.truth))
    network = network.assign(z=network.z.where(~is_out))
    maps, sizes = [], []
    for day in range(42, 50):
        model = network.isel(time=day).frk.fit("z", like=path)
        model.save(path)
        maps.append(model.predict(network.drop_dims("time")))
        sizes.append(path.stat().st_size)
    mornings, new = xr.concat(maps, "time"), network.isel(time=slice(42, None))
    np.testing.assert_array_equal(mornings.time, new.time)
    assert gap_error(mornings, new) < 1.25 * gap_error(network.frk.fill("z", time=True), new)
    assert gap_error(mornings, new) < 0.6 * gap_error(new.frk.fill("z"), new)
    assert max(sizes[3:]) < 1.02 * sizes[3]


def test_stations_come_go_and_change_their_order(history, network):
    day = network.isel(time=[42])
    silent = day.assign(z=day.z.where(day.p >= 5))
    expected = silent.frk.fit("z", like=history).predict(day.drop_vars("z"))
    out = day.isel(p=slice(None, 4, -1)).frk.fit("z", like=history).predict(day.drop_vars("z"))
    np.testing.assert_allclose(out.z, expected.z, atol=1e-6)


def test_a_new_station_moves_the_map_around_it():
    """Its own normal is unknown, so most of its departure is put down to that."""
    effects = []
    for seed in range(4):
        ds = made.network(43, 26, seed)
        history = ds.isel(time=slice(42)).frk.fit("z", time=True, time_model="sites")
        day = ds.isel(time=[42])
        silent = day.assign(z=day.z.where(day.p >= 5))
        place = day.isel(p=[0]).drop_vars("z")
        place = place.assign_coords(lon=("p", [0.0], made.LON), lat=("p", [46.0], made.LAT))
        guess = silent.frk.fit("z", like=history).predict(place).z
        more = xr.concat([silent, place.assign(z=guess + 3)], "p")
        effects.append((more.frk.fit("z", like=history).predict(place).z - guess).item())
    assert np.mean(effects) > 0.1


def test_a_time_that_comes_again_replaces_its_data(history, network):
    day, places = network.isel(time=[42]), network.drop_dims("time")
    wrong = day.assign(z=day.z + 50).frk.fit("z", like=history)
    mended = day.frk.fit("z", like=wrong).predict(places)
    np.testing.assert_allclose(
        mended.z, day.frk.fit("z", like=history).predict(places).z, atol=0.02
    )


CLOUDY = {
    "persistence": lambda seed: made.weather(10, (16, 18), rho=0.95, seed=seed),
    "patterns": lambda seed: made.land(10, (16, 18), seed),
    "lasting field": lambda seed: made.weather(10, (16, 18), ground=1.5, seed=seed),
}


@pytest.mark.parametrize("kind", CLOUDY)
@pytest.mark.slow
def test_a_new_cloudy_day_is_filled_about_as_well_as_by_a_refit(kind):
    options = {"time": True, "time_model": "patterns" if kind == "patterns" else "persistence"}
    ratios = []
    for seed in range(0, 15, 5):
        ds = CLOUDY[kind](seed)
        model, day = ds.isel(time=slice(9)).frk.fit("z", **options), ds.isel(time=[9])
        refit = gap_error(ds.frk.fill("z", **options), day)
        ratios.append(gap_error(day.frk.fill("z", like=model), day) / refit)
    assert np.mean(ratios) < 1.25


def test_cross_validation_conditions_each_fold(history, network):
    new = network.isel(time=slice(42, 46))
    alone = new.frk.cross_validate("z", folds=3).rmse.mean()
    assert new.frk.cross_validate("z", like=history, folds=3).rmse.mean() < 0.6 * alone


@pytest.mark.filterwarnings("ignore::xfrk.FRKWarning")
@pytest.mark.parametrize(
    ("folder", "name"),
    [("format_1", "sphere"), ("format_2", "local"), ("format_2", "rain"), ("format_2", "tiles")],
)
def test_a_model_of_an_earlier_format_takes_new_data(folder, name):
    new = xr.load_dataset(STORED / folder / "expected.nc", group=name)
    path = STORED / folder / f"{name}.nc"
    shifted = new.assign(z=new.z + 20).drop_vars("z_se")
    out = shifted.frk.fit("z", like=path).predict(new.drop_vars(["z", "z_se"]))
    assert float((out.z - new.z).mean()) == pytest.approx(20, abs=1)


def test_observations_in_a_target_at_an_unseen_time_are_pointed_out(history, network):
    with pytest.warns(xfrk.FRKWarning, match="like"):
        history.predict(network.isel(time=[45]))


def test_the_command_takes_a_mornings_table(history, network, folder):
    history.save("model.nc")
    day = network.isel(time=[42])
    day.z.to_dataframe().dropna().to_csv("today.csv")
    network.drop_dims("time").to_netcdf("places.nc")
    assert not xfrk_says("fit", "today.csv", "z", "--like", "model.nc", "-o", "model.nc")[0]
    assert not xfrk_says("predict", "model.nc", "--onto", "places.nc", "-o", "out.nc")[0]
    expected = day.frk.fit("z", like=history).predict(day.drop_vars("z"))
    np.testing.assert_allclose(xr.load_dataset("out.nc").z, expected.z, atol=1e-4)


@pytest.mark.parametrize("time", [True, None])
@pytest.mark.parametrize("count", [1, 2])
def test_a_gross_error_in_new_data_is_named(time, count):
    ds = made.network(21, 60)[["z"]]
    model = ds.isel(time=slice(20)).frk.fit("z", time=time, pool=None if time else "time")
    today = ds.isel(time=[20]).copy(deep=True)
    today.z[0, :count] = 85
    with pytest.warns(xfrk.FRKWarning, match="contradicted by their neighbours: 85"):
        today.frk.fit("z", like=model)


def test_each_of_two_sensors_at_one_site_is_filled_as_itself():
    ds = made.network(30, 30)[["z"]]
    twin = ds.isel(p=[0]) + 3 + np.random.default_rng(0).normal(0, 0.05, (30, 1))
    truth = xr.concat([ds, twin], "p")
    gaps = xr.zeros_like(truth.z, bool)
    gaps[5::10, 0] = gaps[10::10, -1] = True
    filled = truth.where(~gaps).frk.fill("z", time=True)
    assert made.rms((filled.z - truth.z).where(gaps)) < 1
