"""Slices along time share their ranges, and few stations are fitted in their own space."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xfrk
from tests import made
from tests.dense import assert_same
from xfrk.core.estimation.pilots import Guide, pilot_count
from xfrk.core.estimation.stations import StationEngine
from xfrk.fitting.cubes import slice_data
from xfrk.fitting.guides import stations_of

OPTIONS = {
    "plain": {},
    "ml with errors": {"method": "ml", "noise_sd": "sd", "fine_scale_weights": "w"},
    "added terms": {"vertical": "h", "varying": "h"},
    "maps": {"stationary": False},
    "censored": {"family": "censored", "floor": 1.0},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_the_stations_space_has_the_likelihood_and_the_cavities_of_the_basis(options):
    fit = made.series(3, 60).frk.fit("z", trend="h", **options)._fit
    spec, own = fit.spec, fit.parameters[1]
    parameters = own.covariance
    data = slice_data(fit.field.table.slice_at([1]), spec.options.transform)
    problem = spec.solved(spec.problem(data), own)
    guide = Guide.of(spec.engine, parameters, stations_of(fit.field, spec))
    dense = guide._engine(spec.engine, data.sample)
    assert isinstance(dense, StationEngine)

    found, expected = (
        engine.terms(parameters.theta, parameters.fine, problem) for engine in (dense, spec.engine)
    )
    free = np.append(spec.prior.variances, True)
    assert found[0] == pytest.approx(expected[0])
    np.testing.assert_allclose(found[1][free], expected[1][free], atol=1e-6)
    np.testing.assert_allclose(found[2][free][:, free], expected[2][free][:, free], atol=1e-6)
    np.testing.assert_allclose(
        dense.cavities(problem, parameters), spec.engine.cavities(problem, parameters), rtol=1e-6
    )
    np.testing.assert_allclose(
        dense.coefficients(problem, own), spec.engine.coefficients(problem, own), rtol=1e-6
    )


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_points_from_the_stations_are_those_from_the_basis(options):
    model = made.series(14, 50).frk.fit("z", trend="h", **options)
    target = made.stations(30, 3, west=-30, width=50).drop_vars("z")
    on_basis = model.predict(target, max_distance="20000 km")  # That needs the whole posterior.
    assert_same(model.predict(target), on_basis, 1e-6)


def test_shared_variance_maps_are_in_predictions_from_the_stations():
    points = made.uneven(200)
    days = [points.z + made.signal(points.x + day, points.y) for day in range(14)]
    model = points.assign(z=xr.concat(days, "time")).frk.fit("z")
    assert model.parameters.local_variance.all()
    target = made.points(30, 3).drop_vars("z")
    assert_same(model.predict(target), model.predict(target, max_distance=9), 1e-6)


def test_slices_along_time_share_their_ranges_and_have_their_own_variances():
    found = made.series(6).frk.fit("z", trend="h").parameters
    assert (found["range"].std("time") < 1e-9 * found["range"].mean("time")).all()
    assert found.process_variance[-1] > 2 * found.process_variance[0]


def test_each_level_has_ranges_of_its_own_and_members_share_nothing():
    ds = made.series(4)
    rough = 1e4 * (made.signal(ds.lon / 5, ds.lat / 3) + 0.1 * ds.z).transpose(*ds.z.dims)
    ds["z"] = xr.concat([ds.z, rough], "height")
    ranges = ds.frk.fit("z").parameters["range"]
    assert np.ptp(ranges.values, axis=1).max() == 0
    assert (ranges[0] != ranges[1]).any()
    of_members = made.series(4).rename(time="member").drop_vars("member").frk.fit("z")
    assert of_members.parameters["range"].std("member").any()


def test_without_pooling_a_slice_is_fitted_as_if_alone(tmp_path):
    ds = made.series(4)
    model = ds.frk.fit("z", pool=False)
    alone = ds.isel(time=2).frk.fit("z", basis=model.basis)
    grid = made.lonlat_grid([-5, 0, 5], [43, 47])
    np.testing.assert_allclose(model.predict(grid).z[2], alone.predict(grid).z, atol=1e-6)
    model.save(tmp_path / "model.nc")
    loaded = xfrk.load(tmp_path / "model.nc")
    assert "its own search" in repr(loaded)
    assert loaded.predict(grid).xfrk_pool == "False"


def test_pool_true_is_refused_with_the_cure():
    with pytest.raises(xfrk.InputError, match='pool="time"'):
        made.series(3).frk.fit("z", pool=True)


@settings(max_examples=4, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1, 1e5]))
def test_the_order_of_stations_and_times_and_the_units_change_nothing(seed, factor):
    ds = made.series(10, 50)
    generator = np.random.default_rng(seed)
    other = ds.isel(p=generator.permutation(50), time=generator.permutation(10))
    grid = made.lonlat_grid([-5, 0, 5], [43, 47])
    found = other.assign(z=factor * other.z).frk.fit("z").predict(grid).sortby("time")
    assert_same(found[["z", "z_se"]] / factor, ds.frk.fit("z").predict(grid)[["z", "z_se"]], 1e-5)


def test_a_slice_a_thousand_times_as_large_has_errors_a_thousand_times_as_large():
    ds = made.series(12, 60)
    ds.z[5] = 1000 * ds.z[4].values
    errors = ds.frk.fit("z").predict(made.lonlat_grid([-5, 0, 5], [43, 47])).z_se
    np.testing.assert_allclose(errors[5], 1000 * errors[4], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*white noise")
def test_shared_ranges_are_more_accurate_in_a_small_network():
    ratios = []
    for seed in range(4):
        ds = made.network(30, 130, seed)
        ds["z"] = ds.z - ds.truth.mean("time")
        seen, others = ds.isel(p=slice(30)), ds.isel(p=slice(30, None))
        shared, apart = (
            made.rms(seen.frk.fit("z", pool=pool).predict(others.drop_vars("z")).z - others.z)
            for pool in (None, False)
        )
        ratios.append(shared / apart)
    assert np.mean(ratios) < 1


def test_a_long_series_at_a_small_network_takes_more_pilots():
    assert pilot_count(5000, 10_000) == 3
    assert pilot_count(40, 100) == 8
    assert 8 < pilot_count(40, 1000) <= 1000 / 50
