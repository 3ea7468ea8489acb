import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xfrk
from tests import made
from tests.dense import assert_close, assert_same, assert_whole
from xfrk.core.geometry import Surface
from xfrk.core.tiles import Tiling
from xfrk.fitting import tiling


def cloudy_grid(seed):
    ds = made.weather(1, (60, 80), seed=seed).isel(time=0)
    ds["truth"] = ds.truth + 3 * made.rough((60, 80), 12, seed + 9)
    return ds.assign(z=ds.truth.where(made.rough((60, 80), 2, seed + 3) < 0.5))


@pytest.fixture(scope="module")
def grid():
    return cloudy_grid(0)


@pytest.fixture(scope="module")
def model(grid):
    return grid.frk.fit("z", tiles=1200)


@given(seed=st.integers(0, 99), spherical=st.booleans())
def test_the_weights_add_to_one_inside_the_windows(seed, spherical):
    ds, new = made.globe(3000, seed), made.globe(500, seed + 1)
    xy, wanted = (np.column_stack([one.lon, one.lat]) for one in (ds, new))
    tiles = Tiling.of(Surface(spherical), xy, np.ones(3000), 150)
    wanted = np.vstack([wanted, [[180, 0], [-180, 0], [0, 90], [77, -89.9]]])
    weights = np.array([tiles.weights(tile, wanted) for tile in range(len(tiles))])
    assert_close(weights.sum(axis=0), tiles.trust(wanted))
    assert all(tiles.holds(tile, *wanted[own > 0].T).all() for tile, own in enumerate(weights))


@pytest.mark.parametrize("most", [1000, 10_000, 40_000])
def test_the_overview_takes_over_before_a_tiles_basis_has_faded_out(most):
    xy = np.indices((400, 400)).reshape(2, -1).T.astype(float)
    tiles = Tiling.of(Surface(False), xy, np.ones(len(xy)), most)
    side = 400 / np.sqrt(len(tiles))
    # The coarsest level has a dozen knots across, and runs 4.5 spacings past the data.
    near, far = tiles.trust(np.array([[200, -side / 12], [200, -4.5 * side / 12]]))
    assert near == 1
    assert far < 0.05


def test_a_thin_sample_of_a_fine_grid_gets_about_the_halo_of_a_full_one():
    def laid(step, thinned=1):
        xy = np.indices((1600 // step,) * 2).reshape(2, -1).T * float(step)
        return Tiling.of(Surface(False), xy, np.full(len(xy), step**2), 40_000, thinned)

    full, thin = laid(10), laid(40, 4)
    assert thin.halos.max() < 1.5 * full.halos.min()
    assert_close(thin.trust(thin.marks[:, :2] + 20), np.ones(1600))
    # Data that are themselves so far apart need a halo that reaches their neighbours.
    assert laid(40).halos.min() > 2 * 40


@pytest.mark.slow
def test_tiles_agree_with_one_solve():
    ratios = []
    for seed in range(0, 60, 10):
        ds = cloudy_grid(seed)
        tiled, whole = (ds.frk.fill("z", tiles=tiles).z - ds.truth for tiles in (1200, False))
        ratios.append(made.rms(tiled) / made.rms(whole))
    assert np.mean(ratios) < 1.03


def test_tiles_have_honest_errors_and_show_no_seam(grid, model):
    assert "tiles       4" in repr(model)
    gaps, out = grid.truth.where(grid.z.isnull()), model.predict(grid)
    assert 0.9 < made.covered(gaps, out) < 0.995
    line = model.predict(made.lonlat_grid(np.linspace(0, 19.7, 6000), [47.4]))
    assert max(abs(np.diff(line.z)).max(), abs(np.diff(line.z_se)).max()) < 0.03


def test_a_globe_has_no_seam_at_the_date_line_or_the_poles():
    ds = made.lonlat_grid(np.arange(1.5, 360, 3), np.arange(-88.5, 90, 3))
    truth = made.global_signal(ds.lon, ds.lat).transpose("lat", "lon") + 0.03 * made.rough(
        (60, 120), 0
    )
    ds["z"] = truth.where(made.rough((60, 120), 1.5, 1) < 0.5)
    model = ds.frk.fit("z", tiles=1500)
    assert made.rms(model.predict(ds).z - truth) < 0.04
    ends = model.predict(made.lonlat_grid([-180, -1e-6, 1e-6, 180], [-90, 10, 90])).to_array()
    assert_close(ends[..., [0, 1]], ends[..., [3, 2]], 1e-4)
    assert_close(ends[:, [0, 2], 0], ends[:, [0, 2], 1], 1e-3)


def test_chunks_change_nothing_and_fill_is_lazy(grid, model):
    lazy, gaps = grid.chunk(lat=25, lon=33).frk.fill("z", tiles=1200), grid.z.isnull()
    assert lazy.z.chunks == ((25, 25, 10), (33, 33, 14))
    assert_same(lazy[["z", "z_se"]].where(gaps), model.predict(grid).where(gaps), 1e-5)


def test_a_tiled_model_is_a_model(grid, model, tmp_path):
    out, regions = model.predict(grid), (grid.lon // 7).rename("zone")
    means, whole = model.average(grid, regions), grid.frk.fit("z").average(grid, regions)
    assert abs(means.z - whole.z).max() < 3 * whole.z_se.max()
    np.testing.assert_allclose(means.z_se, whole.z_se, rtol=0.3)
    draws = model.simulate(grid, members=100, seed=0).z
    assert (draws.std("realization") / out.z_se).sel(
        lon=slice(9.5, 10.3)
    ).median() == pytest.approx(1, abs=0.08)
    assert 0.8 < model.residuals().std() < 1.2
    assert model.parameters.n_observations == grid.z.count()
    assert model.predict(grid, max_distance="10km").z.isnull().equals(grid.z.isnull())
    with pytest.warns(xfrk.FRKWarning, match="not held"):
        assert_same(grid.frk.fit("z", basis=model.basis, fixed=model.parameters).predict(grid), out)
    assert_whole(model, grid.frk.grid("90km", crs="EPSG:3035"), tmp_path)


def test_points_are_tiled_with_a_trend_a_family_and_validation():
    ds = made.stations(1200)
    ds.z[::200] += 9
    held = ds.frk.cross_validate("z", trend="h", family="student", tiles=2500, folds=2)
    assert made.rms((held.z - ds.z).where(ds.z - held.z < 5)) < 0.25
    assert ds.frk.fit("z", trend="h", family="student", tiles=2500).outliers().sum() == 6


@pytest.mark.parametrize("time", [None, True])
@pytest.mark.slow
def test_a_series_is_tiled(time, tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "_RUNS", ((3, 0), (2, 2)))
    ds = made.weather(7, (14, 34), rho=0.95)
    model, gaps = ds.frk.fit("z", time=time, tiles=250), ds.truth.where(ds.z.isnull())
    out = model.predict(ds)
    assert made.rms(out.z - gaps) < (0.8 if time else 1.1) * made.rms(ds.frk.fill("z").z - gaps)
    assert_same(model.predict(ds.isel(time=[6, 1])), out.isel(time=[6, 1]))
    model.save(tmp_path / "model.nc")
    assert_same(xfrk.load(tmp_path / "model.nc").predict(ds), out)


def test_size_chooses_tiles_unless_an_option_needs_one_solve(grid, monkeypatch):
    monkeypatch.setattr(tiling, "ONE_SOLVE", 2000)
    monkeypatch.setattr(tiling, "_TILE", 2500)
    assert grid.frk.fill("z").xfrk_tile_count == "2"
    assert "xfrk_tile_count" not in grid.frk.fill("z", tiles=False).attrs
    with pytest.raises(xfrk.InputError, match="tiles cannot be combined with fixed"):
        grid.frk.fit("z", tiles=1000, fixed={"nugget_ratio": 0.1})


def test_there_are_no_fine_knots_far_from_data_and_wanted_gaps():
    ds = made.weather(1, (110, 110)).isel(time=0)
    sea = ds.lon < 8
    out = ds.where(sea).frk.fill("z", where=sea)
    assert int(out.xfrk_basis.split()[-1]) < 0.4 * 118**2
    whole = ds.sel(lon=slice(7.9)).frk.fill("z")
    assert made.rms(out.z - ds.truth) < 1.03 * made.rms(whole.z - ds.truth)
