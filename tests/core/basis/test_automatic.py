import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from xfrk.core.basis import automatic
from xfrk.core.estimation import engine
from xfrk.core.geometry import Surface


def ray(start, direction, length):
    xy = np.array(start) + np.outer(np.geomspace(1e-3, length, 400), direction)
    return xr.Dataset(coords={"x": ("p", xy[:, 0]), "y": ("p", xy[:, 1])})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("start", "direction"), [((1, 0.5), (1, 0)), ((0, 0), (-1, -1)), ((0.3, 1), (0.3, 1))]
)
def test_standard_error_grows_away_from_data(seed, start, direction):
    ds = made.points(seed=seed)
    ds["z"] = ds.z - 2 * ds.h
    model = ds.frk.fit("z")
    out = model.predict(ray(start, direction, 50))
    se = out.z_se.values
    # B-splines ripple a little from knot to knot.
    assert np.all(se >= 0.995 * np.maximum.accumulate(se))
    assert se[-1] == se.max() > ds.z.std()
    assert out.z[-1] == pytest.approx(float(model.coefficients.estimate[0]))


def test_a_regular_grid_has_a_knot_on_each_cell():
    ds = made.cloudy()
    basis = ds.frk.fit("z").basis
    finest = basis.matrix(ds)[:, (basis.knots.level == basis.knots.level.max()).values]
    np.testing.assert_array_equal(finest.data, np.ones(ds.z.size))


def test_anisotropy_is_found_where_it_exists_and_not_elsewhere():
    ds = made.points(500)
    noise = np.random.default_rng(0).normal(0, 0.1, 500)
    ds["ridges"] = np.sin(14 * (ds.x - ds.y)) + noise
    ds["bowl"] = np.cos(14 * np.hypot(ds.x - 0.5, ds.y - 0.5)) + noise
    ridges = ds.frk.fit("ridges").parameters
    strongest = ridges.isel(level=int(ridges.variance.argmax("level")))
    assert strongest.anisotropy > 3
    assert strongest.anisotropy_angle == pytest.approx(45, abs=5)
    assert (ds.frk.fit("bowl").parameters.anisotropy == 1).all()


def test_noisy_data_stop_refining_long_before_six_knots_an_observation():
    assert len(made.points(20_000, noise=1).frk.fit("z", trend="h").basis) < 30_000


def test_distant_clusters_keep_only_the_knots_around_them():
    near, far = made.points(400), made.points(400, seed=1)
    ds = xr.concat([near, far.assign_coords(x=far.x + 30, y=far.y + 20)], "p")
    model, check = ds.frk.fit("z", trend="h"), made.points(seed=2, noise=0)
    assert len(model.basis) < 20_000
    assert np.sqrt(((model.predict(check).z - check.z) ** 2).mean()) < 0.15


def test_a_binding_memory_budget_is_announced(monkeypatch):
    monkeypatch.setattr(automatic, "knot_budget", lambda is_global=False: 300)
    with pytest.warns(xfrk.FRKWarning, match="memory limits the basis"):
        made.points().frk.fit("z", tiles=False, trend="h")


@pytest.mark.slow
def test_parameters_from_a_part_of_the_data_give_nearly_the_same_map(monkeypatch):
    ds = made.cloudy(220, 200)
    whole = ds.frk.fit("z")
    monkeypatch.setattr(engine, "_START_FROM_PART", 1000)
    monkeypatch.setattr(engine, "_ESTIMATE_ON_PART", 1000)
    monkeypatch.setattr(engine, "_FINAL_PART", 12_000)
    part = ds.frk.fit("z")
    assert part.parameters.n_observations == whole.parameters.n_observations
    assert part.parameters.log_likelihood < whole.parameters.log_likelihood
    assert abs(part.predict(ds).z - whole.predict(ds).z).max() < 0.03


@pytest.mark.parametrize(
    ("side", "most", "keeps"), [(400, 60_000, True), (400, 50_000, False), (200, 15_000, False)]
)
def test_a_large_tile_keeps_its_cells_where_a_small_one_is_coarsened(side, most, keeps):
    xy = np.indices((side, side), float).reshape(2, -1).T
    grid = automatic.Grid(np.zeros(2), np.ones(2), (side, side))
    survey = automatic.Survey(
        Surface(False), xy, len(xy), grid, lambda level: level.steps_to(xy), most=most
    )
    assert (survey.ladder()[0] == [1]) == keeps
