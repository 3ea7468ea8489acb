import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xfrk
from tests import made
from tests.dense import assert_close, assert_same, assert_whole


@pytest.fixture(scope="module")
def model():
    return made.uneven(500).frk.fit("z", noise_sd=0.01)


def test_errors_are_right_in_calm_and_in_rough_country():
    ds, new = made.uneven(), made.uneven(2000, seed=5)
    local, even = (ds.frk.fit("z", stationary=choice).predict(new) for choice in (None, True))
    for part in (new.x < 0.3, new.x > 0.8):
        assert 0.88 < made.covered(new.z.where(part), local) < 0.995
    assert made.covered(new.z.where(new.x > 0.8), even) < 0.8


def test_one_variance_is_kept_where_the_data_support_no_more():
    ds = made.points(400)
    model = ds.frk.fit("z", trend="h")
    assert not model.parameters.local_variance
    assert_same(model.predict(ds), ds.frk.fit("z", trend="h", stationary=True).predict(ds))
    assert ds.frk.fit("z", trend="h", stationary=False).parameters.local_variance


@pytest.mark.usefixtures("without_ripples")
def test_with_its_maps_the_model_equals_dense_kriging():
    ds, new = made.uneven(500), made.points(40, seed=3)
    model = ds.frk.fit("z", noise_sd=0.01)
    s, k = [model.basis.matrix(one).toarray() for one in (ds, new)], model.knot_covariance()
    # What local_sd holds beyond the basis is the fine scale.
    fine = [
        model.local_sd(one).values ** 2 - np.sum(a @ k * a, axis=1)
        for one, a in zip((ds, new), s, strict=True)
    ]
    assert fine[0].max() > 10 * fine[0].min() > 0
    sigma, cross = s[0] @ k @ s[0].T + np.diag(fine[0] + 1e-4), s[1] @ k @ s[0].T
    system = np.block([[sigma, np.ones((500, 1))], [np.ones((1, 500)), np.zeros((1, 1))]])
    right = np.vstack([cross.T, np.ones(40)])
    weights, out = np.linalg.solve(system, right), model.predict(new)
    assert_close(out.z, ds.z.values @ weights[:-1], 1e-6)
    variance = np.sum(s[1] @ k * s[1], axis=1) + fine[1] - np.sum(weights * right, axis=0)
    assert_close(out.z_se, np.sqrt(variance), 1e-6)


def test_draws_residuals_and_regions_use_the_maps(model):
    ds, grid = made.uneven(500), made.plane_grid()
    draws, out = model.simulate(grid, members=800, seed=0).z, model.predict(grid)
    np.testing.assert_allclose(draws.std("realization"), out.z_se, rtol=0.12)
    halves = model.average(grid, (grid.x > 0.5) * 1.0)
    assert halves.z_se[0] == pytest.approx(
        float(draws.where(grid.x < 0.5).mean(["x", "y"]).std()), rel=0.1
    )
    z = model.residuals()
    assert 0.6 < z.where(ds.x < 0.3).std() / z.where(ds.x > 0.7).std() < 1.4


def test_its_own_parameters_and_basis_give_the_same_map(model, tmp_path):
    ds = made.uneven(500)
    assert_same(
        ds.frk.fit("z", fixed=model.parameters, basis=model.basis).predict(ds), model.predict(ds)
    )
    assert_whole(model, ds, tmp_path)


@given(seed=st.integers(0, 99), scale=st.sampled_from([1e-3, 50.0]))
def test_the_maps_depend_on_neither_row_order_nor_units(seed, scale):
    ds = made.uneven(200)
    other = ds.assign(z=ds.z * scale).isel(p=np.random.default_rng(seed).permutation(200))
    first, second = (one.frk.fit("z", stationary=False).local_sd(ds) for one in (ds, other))
    np.testing.assert_allclose(second / scale, first, rtol=1e-4)


def test_a_flat_region_does_not_spoil_the_factor():
    ds = made.weather(1, (60, 60)).isel(time=0)
    truth = np.maximum(ds.truth.copy(data=made.rough((60, 60), 8)), 0)
    out = truth.where(ds.z.notnull()).rename("z").frk.fill()
    assert made.rms(out.z - truth) < 0.1


def test_published_methods_keep_one_variance():
    with pytest.raises(xfrk.InputError, match="stationary=False cannot be combined"):
        made.points().frk.fit("z", method="em", stationary=False)
