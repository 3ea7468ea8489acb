"""A slice or a tile that says too little never gives an error of zero, or a wild value."""

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from xfrk.fits import tiled

pytestmark = pytest.mark.filterwarnings("ignore::xfrk.FRKWarning")


@pytest.mark.parametrize("options", [{}, {"pool": "time"}, {"time": True}, {"transform": "log"}])
def test_a_few_equal_values_borrow_their_error(options):
    ds = made.series(6, 60)
    ds["z"] = np.exp(ds.z / 2)
    ds.z[2] = np.nan
    ds.z[2, :4] = 2.0
    errors = ds.frk.fill("z", **options).z_se
    assert errors[2, 4:].min() > 0.2 * errors[1].where(ds.z[1].isnull()).min()


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"transform": "log"}])
def test_a_sharp_edge_gives_nothing_far_beyond_what_was_seen(options):
    ds = made.points(250, seed=3)
    counts = np.random.default_rng(0).poisson(500 * (ds.x > 0.7))
    ds["z"] = "p", counts + 0.01 * ("transform" in options)
    out = ds.frk.fit("z", **options).predict(made.plane_grid(40, 10))
    assert 300 < out.z.max() < 2 * counts.max()


def test_a_day_without_counts_borrows_its_coefficient():
    ds = made.series(8, 60)
    ds["h"] = (2 * ds.h + xr.zeros_like(ds.time, float)).transpose("time", "p").copy(deep=True)
    ds["z"] = ds.h.copy(data=np.random.default_rng(0).poisson(np.exp(ds.h)).astype(float))
    ds.z[3] = 0
    ds.h[3] *= 0.02
    model = ds.frk.fit("z", trend="h", family="poisson")
    assert model.predict(ds.isel(time=[3]).assign(h=2.0).drop_vars("z")).z.max() < 3


def test_a_tile_takes_a_coefficient_that_it_cannot_determine_from_the_overview():
    ds = made.lonlat_grid(np.arange(56) / 8, 45 + np.arange(20) / 8)
    dims = ("lat", "lon")
    hidden = ((ds.lat < 46) & (ds.lon < 1)).transpose(*dims)
    ds["h"] = (dims, np.abs(made.rough((20, 56), 1, seed=1)))
    ds["h"] = ds.h * (hidden | (ds.lon > 5))
    truth = 4 * ds.h + xr.DataArray(0.3 * made.rough((20, 56), 3), dims=dims)
    out = ds.assign(z=truth.where(~hidden)).frk.fill("z", trend="h", tiles=350)
    assert made.rms((out.z - truth).where(hidden)) < 0.6


def test_tiles_that_fail_are_counted_and_the_overview_serves(monkeypatch):
    ds, fit_within = made.cloudy(50, 20), tiled.fit_within

    def refusing(field, options, trend, wanted, most, overview=None):
        if overview is not None:
            raise xfrk.InputError("this needs too much memory")
        return fit_within(field, options, trend, wanted, most)

    monkeypatch.setattr(tiled, "fit_within", refusing)
    with pytest.warns(xfrk.FRKWarning, match=r"(\d+) of \1 tiles .* too much memory"):
        model = ds.frk.fit("z", tiles=300)
    assert made.rms(model.predict(ds).z - ds.z) < 0.1


def test_each_slice_of_a_tiled_cube_has_random_numbers_of_its_own():
    ds = made.weather(20, (6, 26))[["truth"]].rename(truth="z")
    model = ds.frk.fit("z", tiles=100, stationary=True)
    draws = model.simulate(made.lonlat_grid(np.arange(0.1, 6, 0.5), [40.6]), members=60, seed=1).z
    scores = (draws - draws.mean("realization")) / draws.std("realization")
    alike = np.corrcoef(scores.transpose("time", ...).values.reshape(20, -1))
    assert np.abs(alike - np.eye(20)).max() < 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xfrk.FRKWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_faint_field_comes_out_of_white_noise_gradually(seed):
    ds = made.points(100, seed)
    noise = np.random.default_rng(seed).normal(size=100)

    def fitted(strength):
        return ds.assign(z=strength * made.signal(ds.x, ds.y) + noise).frk.fit("z")

    white, clear = 0.0, 3.0
    for _ in range(10):
        middle = (white + clear) / 2
        is_white = fitted(middle).parameters.process_variance < 0.02
        white, clear = (middle, clear) if is_white else (white, middle)
    before, after = (fitted(strength).predict(made.plane_grid()) for strength in (white, clear))
    assert made.rms((after.z - before.z) / after.z_se) < 0.15
