"""The fine scale of members and of regional means."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import xfrk
from tests import made
from tests.dense import assert_close, assert_same, fine_correlation
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places


@pytest.fixture(scope="module")
def model():
    return made.points(noise=0.6).frk.fit("z", stationary=True)


def square(size, width=0.1):
    axis = 0.4 + width * (np.arange(size) + 0.5) / size
    return xr.Dataset(coords={"y": axis, "x": axis})


@pytest.mark.parametrize("make", [made.points, made.globe, made.cloudy])
def test_draws_and_sums_have_the_correlation_of_four_lattices(make):
    ds = make()
    model = ds.frk.fit("z")
    level, _ = octaves = model._fit.single[1].nugget.octaves
    first, second = level.positions()[level.size // 2 :][:2]
    xy = first + np.random.default_rng(0).random((30, 2)) * abs(second - first).max()
    names = model._fit.field.position_names
    target = xr.Dataset(coords={name: ("p", one) for name, one in zip(names, xy.T, strict=True)})
    expected = fine_correlation(model, target)
    assert np.sort(expected, axis=None)[-31] > 0.5

    root = octaves.root(Places(xy)).toarray()
    assert_close(root @ root.T, expected, 1e-6)
    white = White(20_000, 0, ((0, 1.0),))
    (draws,) = octaves.drawn([white], Use.FINE_SCALE, Places(xy), slice(None))
    assert_close(draws.T @ draws / 20_000, expected, 5 * np.sqrt(2 / 20_000))


def test_the_cells_of_the_data_s_own_grid_are_independent():
    ds = made.cloudy().isel(lon=slice(12), lat=slice(10))
    assert_close(fine_correlation(ds.frk.fit("z"), ds), np.eye(120), 1e-6)


def test_the_error_of_a_small_region_does_not_follow_the_resolution(model):
    coarse, fine = (model.average(square(size)).z_se.item() for size in (12, 96))
    assert coarse == pytest.approx(fine, rel=0.02)
    members = model.simulate(square(24), members=4000, seed=0).z.mean(["x", "y"])
    assert float(members.std()) == pytest.approx(fine, rel=0.05)


def test_the_error_of_a_cell_is_that_of_its_points(model):
    cells = model.predict(square(2, 0.2), support="cells").z_se
    assert cells[0, 0].item() == pytest.approx(model.average(square(48)).z_se.item(), rel=0.05)


@given(st.permutations(range(12)))
def test_a_member_at_a_place_does_not_depend_on_the_other_places(model, order):
    places = made.points(12, 3)
    whole = model.simulate(places, members=2, seed=0)
    assert_same(
        model.simulate(places.isel(p=order[:5]), members=2, seed=0), whole.isel(p=order[:5])
    )


def test_members_are_as_rough_as_the_terrain_that_was_sampled():
    terrain = xfrk.tutorial.open_dataset("colorado_elevation").elevation

    def roughness(field):
        return float((field.diff("lon") ** 2).mean() + (field.diff("lat") ** 2).mean())

    ratios = []
    for seed in range(4):
        is_station = np.random.default_rng(seed).random(terrain.shape) < 300 / terrain.size
        members = terrain.where(is_station).frk.fit().simulate(terrain, members=3, seed=seed)
        ratios.append(roughness(members.elevation) / roughness(terrain))
    assert 0.6 < np.mean(ratios) < 1.6


def test_members_of_rain_have_patches():
    model = made.rain(6).isel(time=3).frk.fit("z", family="censored", transform="sqrt")
    grid = made.lonlat_grid(np.linspace(-4, 4, 200), np.linspace(43, 49, 200))
    is_wet = model.simulate(grid, members=6, seed=0).z.values > 0
    assert 0.05 < is_wet.mean() < 0.95
    neighbours = ndimage.uniform_filter(9.0 * is_wet, (1, 3, 3)).round() - is_wet
    assert np.mean(neighbours[is_wet] == 0) < 0.005
