"""A run of slices equals its slices taken one by one, under every method."""

import functools

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import made
from tests.dense import assert_same
from xfrk.core.basis.functions import Functions

pytestmark = pytest.mark.filterwarnings("ignore:.*white noise")

METHODS = ["no time", "sites", "persistence", "patterns"]


@functools.cache
def fitted(method):
    """Return a model with a covariate, and a finer grid that reaches past its data."""
    if method in ("no time", "sites"):
        ds = made.network(8, 40)
        grid = made.lonlat_grid(np.linspace(-25, 12, 45), np.linspace(39, 53, 31))
    else:
        ds = made.weather(8, (10, 12), rho=0.8, ground=1.0)
        ds["h"] = ("lat", "lon"), made.rough((10, 12), 1.0, 7)
        grid = made.lonlat_grid(np.linspace(-0.5, 3, 45), np.linspace(40, 42.25, 31))
    grid["h"] = ("lat", "lon"), 0.5 + 0.1 * made.rough((31, 45), 2.0)
    grid.h[:3, :4] = np.nan
    options = {} if method == "no time" else {"time": True, "time_model": method}
    return ds.frk.fit("z", trend="h", stationary=False, **options), grid


def one_by_one(use, grid):
    return xr.concat([use(grid.assign_coords(time=[day])) for day in made.days(8)], "time")


@pytest.mark.parametrize("method", METHODS)
def test_maps_members_and_regional_means_of_a_run_are_those_of_its_slices(method):
    model, grid = fitted(method)
    regions = 1 + (grid.lon > grid.lon.mean()) + 0 * grid.lat.astype(int)
    for use in (
        lambda target: model.predict(target, quantiles=[0.9])[["z", "z_se", "z_quantile"]],
        lambda target: model.simulate(target, members=3, seed=1).z,
        lambda target: model.average(target, regions)[["z", "z_se"]],
    ):
        each, together = one_by_one(use, grid), use(grid)
        assert_same(each.transpose("time", ...), together.transpose("time", ...), 1e-6)


@functools.cache
def whole(method):
    model, grid = fitted(method)
    return model.predict(grid), model.simulate(grid, members=2, seed=0)


@settings(max_examples=6, deadline=None)
@given(st.sampled_from(METHODS[:2]), st.integers(1, 8), st.integers(12, 31), st.integers(20, 45))
def test_chunks_change_no_value_and_are_those_asked_for(method, times, rows, columns):
    model, grid = fitted(method)
    chunks = {"time": times, "lat": rows, "lon": columns}
    lazy = (
        model.predict(grid, chunks=chunks),
        model.simulate(grid, members=2, seed=0, chunks=chunks),
    )
    for out, expected in zip(lazy, whole(method), strict=True):
        assert {dim: out.z.chunksizes[dim][0] for dim in chunks} == chunks
        assert_same(out, expected)


def test_chosen_chunks_hold_runs_and_are_even_for_zarr():
    model, _ = fitted("no time")
    grid = made.lonlat_grid(np.linspace(-10, 10, 1500), np.linspace(40, 52, 1001)).assign(h=0.5)
    chunks = model.predict(grid, chunks={}).z.chunksizes
    assert chunks["lon"] == (1500,)
    assert len(chunks["lat"]) > 1
    for sizes in chunks.values():
        assert set(sizes[:-1]) <= {sizes[0]}
        assert sizes[-1] <= sizes[0]


@pytest.mark.parametrize("method", ["sites", "patterns"])
def test_errors_over_a_period_in_closed_form_are_those_of_the_draws(method):
    model, grid = fitted(method)
    grid = grid.isel(lat=slice(5, None, 5), lon=slice(18, None, 5))
    draws = model.simulate(grid, members=1500, seed=2).z.resample(time="4D").mean()
    ratio = model.predict(grid, period="4D").z_se.values / draws.std("realization").values
    assert ratio.mean() == pytest.approx(1, abs=0.05)
    assert abs(ratio - 1).max() < 0.15

    of_region = draws.weighted(np.cos(np.radians(grid.lat))).mean(["lat", "lon"])
    found = model.average(grid, period="4D").z_se.values.ravel()
    np.testing.assert_allclose(found, of_region.std("realization"), rtol=0.15)


def test_a_period_of_one_time_has_that_times_error():
    model, grid = fitted("sites")
    np.testing.assert_allclose(model.predict(grid, period="1D").z_se, whole("sites")[0].z_se)


def test_regional_means_at_sites_have_the_errors_of_the_draws():
    model, grid = fitted("sites")
    grid = grid.isel(lat=slice(5, None, 3), lon=slice(18, None, 3))
    draws = model.simulate(grid, members=1500, seed=3).z
    spread = draws.weighted(np.cos(np.radians(grid.lat))).mean(["lat", "lon"]).std("realization")
    np.testing.assert_allclose(model.average(grid).z_se.values.ravel(), spread, rtol=0.08)


@functools.cache
def with_changing_covariate(method):
    """Return a model whose covariate `c` changes in time, and a grid on which it has gaps."""
    _, grid = fitted(method)
    ds = made.network(8, 40)
    ds["c"] = 0.3 * ds.truth + made.rough((8, 40), 0, 4)
    values = made.rough((31, 45), 2.0, 5, steps=8)
    values[values > 1.5] = np.nan
    grid = grid.assign_coords(time=ds.time).assign(c=(("time", "lat", "lon"), values))
    options = {} if method == "no time" else {"time": True, "time_model": method}
    return ds.frk.fit("z", trend="h + c", **options), grid


@pytest.mark.filterwarnings("ignore:.*cover only a part")
@pytest.mark.parametrize("method", METHODS[:2])
def test_a_run_with_a_changing_covariate_equals_its_slices(method):
    model, grid = with_changing_covariate(method)
    regions = 1 + (grid.lon > grid.lon.mean()) + 0 * grid.lat.astype(int)
    for use in (
        lambda target: model.predict(target)[["z", "z_se"]],
        lambda target: model.simulate(target, members=3, seed=1).z,
        lambda target: model.average(target, regions)[["z", "z_se"]].reset_coords(drop=True),
    ):
        each = xr.concat([use(grid.isel(time=[at])) for at in range(8)], "time")
        assert_same(each.transpose("time", ...), use(grid).transpose("time", ...), 1e-6)


@pytest.mark.parametrize("method", ["persistence", "patterns"])
def test_gaps_that_differ_by_slice_get_the_values_of_the_whole_map(method):
    ds = made.weather(8, (10, 12), rho=0.8, ground=1.0)
    options = {"time": True, "time_model": method}
    filled, mapped = ds.frk.fill("z", **options), ds.frk.fit("z", **options).predict(ds)
    for name in ("z", "z_se"):
        gaps = ds.z.isnull().values
        np.testing.assert_allclose(filled[name].values[gaps], mapped[name].values[gaps], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*cover only a part")
@pytest.mark.parametrize("verb", ["predict", "average"])
def test_slices_that_differ_evaluate_the_basis_once_at_each_cell(verb, monkeypatch):
    model, grid = with_changing_covariate("no time")
    at_cells = []
    evaluated = Functions._evaluated

    def counted(basis, places):
        if len(places) > 40:  # More than the stations.
            at_cells.append(len(places))
        return evaluated(basis, places)

    monkeypatch.setattr(Functions, "_evaluated", counted)
    monkeypatch.setattr("xfrk.fits.slices.may_serve", lambda *_: False)
    monkeypatch.setattr("xfrk.fits.slices.run_chunks", lambda *_: ((8,),))
    with dask.config.set(num_workers=1):
        getattr(model, verb)(grid)
    assert 0 < sum(at_cells) <= grid.h.size
