from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import made
from tests.dense import assert_close

METHODS = st.sampled_from(["reml", "reduced", "moments"])
SEEDS = st.integers(0, 20)


def mapped(ds, target, method):
    out = ds.frk.fit("z", trend="h", method=method).predict(target)
    return np.array([out.z, out.z_se])


@given(SEEDS, METHODS)
def test_row_order_does_not_matter(seed, method):
    ds, grid = made.points(seed=seed), made.plane_grid()
    shuffled = ds.isel(p=np.random.default_rng(seed).permutation(150))
    assert_close(mapped(shuffled, grid, method), mapped(ds, grid, method), 1e-7)


@given(SEEDS, METHODS, st.sampled_from([(1e-8, 0), (1, 1e6), (-3e9, 5)]))
def test_units_of_the_values_do_not_matter(seed, method, change):
    (scale, offset), ds, grid = change, made.points(seed=seed), made.plane_grid()
    mean, se = mapped(ds.assign(z=scale * ds.z + offset), grid, method)
    assert_close([(mean - offset) / scale, se / abs(scale)], mapped(ds, grid, method), 1e-6)


@given(SEEDS, METHODS, st.sampled_from([(1e3, 5e6), (1e-3, 0), (1, -4e4)]))
def test_units_of_positions_and_covariates_do_not_matter(seed, method, change):
    (scale, offset), ds, grid = change, made.points(seed=seed), made.plane_grid()

    def moved(data):
        return data.assign(h=scale * data.h + offset).assign_coords(
            x=scale * data.x + offset, y=scale * data.y - offset
        )

    assert_close(mapped(moved(ds), moved(grid), method), mapped(ds, grid, method), 1e-6)


@given(st.integers(7, 150), st.integers(1, 12), st.integers(1, 10), st.sampled_from([None, "sd"]))
def test_chunks_do_not_matter(rows, nx, ny, noise_sd):
    ds, grid = made.points(), made.plane_grid()
    eager = ds.frk.fit("z", trend="h", noise_sd=noise_sd).predict(grid)
    lazy = (
        ds.chunk(p=rows).frk.fit("z", trend="h", noise_sd=noise_sd).predict(grid.chunk(x=nx, y=ny))
    )
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-9)


SERIES = {
    "sites": made.network(14, 25)[["z"]],
    "persistence": made.weather(6, (10, 12), 0.8, 1.0)[["z"]],
    "patterns": made.land(6, (10, 12))[["z"]],
    "tracks": made.tracks(200)[["z"]],
}
each_method = pytest.mark.parametrize("method", SERIES)


def as_series(ds, method):
    """Return the mean and the error at a series' places and times, or beside its tracks."""
    named = {} if method == "tracks" else {"time_model": method}
    target = ds.assign_coords(lon=ds.lon + 0.3) if method == "tracks" else ds
    out = ds.frk.fit("z", time=True, **named).predict(target).compute()
    return xr.concat([out.z, out.z_se], "output", combine_attrs="drop")


@cache
def plain_series(method):
    return as_series(SERIES[method], method)


@each_method
@settings(max_examples=2)
@given(SEEDS)
def test_the_order_of_a_series_times_and_places_does_not_matter(method, seed):
    ds, generator = SERIES[method], np.random.default_rng(seed)
    order = {
        dim: np.arange(size)[::-1] if dim in ("lat", "lon") else generator.permutation(size)
        for dim, size in ds.sizes.items()
    }
    assert_close(as_series(ds.isel(order), method), plain_series(method).isel(order), 1e-4)


@each_method
@settings(max_examples=2)
@given(st.sampled_from([(1e-3, 0), (1.8, 273.15)]))
def test_the_units_of_a_series_do_not_matter(method, change):
    scale, offset = change
    mean, se = as_series(scale * SERIES[method] + offset, method)
    assert_close((mean - offset) / scale, plain_series(method)[0], 1e-4)
    assert_close(se / scale, plain_series(method)[1], 1e-4)


@each_method
def test_the_convention_of_a_series_longitudes_does_not_matter(method):
    ds = SERIES[method]
    turned = ds.assign_coords(lon=ds.lon.copy(data=ds.lon.values + 360))
    assert_close(as_series(turned, method), plain_series(method), 1e-4)


@each_method
@settings(max_examples=2)
@given(st.integers(1, 5))
def test_the_chunks_of_a_series_do_not_matter(method, parts):
    ds = SERIES[method]
    chunks = {dim: -(-size // parts) for dim, size in ds.sizes.items()}
    assert_close(as_series(ds.chunk(chunks), method), plain_series(method), 1e-6)


@each_method
@pytest.mark.parametrize("spelling", ["numbers with an epoch", "another name"])
def test_the_spelling_of_a_series_times_does_not_matter(method, spelling):
    ds = SERIES[method]
    hours = (ds.time - np.datetime64("2019-01-01")) / np.timedelta64(1, "h")
    counted = ds.assign_coords(time=hours.variable.copy())
    counted.time.attrs["units"] = "hours since 2019-01-01"
    spelt = counted if "epoch" in spelling else ds.rename(time="date")
    assert_close(as_series(spelt, method), plain_series(method), 1e-4)
