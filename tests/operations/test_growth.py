"""Memory follows the result."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

from tests import made


def peak_of(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def scattered(count, times):
    places = made.stations(count, seed=1).drop_vars(["z", "h", "sd", "w"])
    return places.assign_coords(time=("p", np.resize(times, count)))


@pytest.mark.slow
def test_a_track_through_a_series_needs_no_map_for_each_day():
    ds = made.network(64, 10)
    model = ds.frk.fit("z", time=True)
    few = peak_of(lambda: model.predict(scattered(60_000, ds.time.values[:4])))
    many = peak_of(lambda: model.predict(scattered(60_000, ds.time.values)))
    assert many < 2 * few


@pytest.mark.slow
def test_draws_on_tracks_do_not_hold_every_places_neighbours():
    ds = made.tracks(200)
    model = ds.frk.fit("z", time=True, stationary=True)
    peaks = [
        peak_of(lambda n=n: model.simulate(scattered(n, ds.time.values), members=2, seed=0))
        for n in (2_000, 12_000)
    ]
    assert peaks[1] < 2 * peaks[0]


def test_a_regional_mean_under_a_transform_does_not_hold_every_cells_draws():
    ds = made.stations(60)
    model = xr.Dataset({"z": np.exp(ds.z)}).frk.fit("z", transform="log")
    grids = [made.lonlat_grid(np.linspace(-9, 9, n), np.linspace(41, 51, 80)) for n in (60, 300)]
    peaks = [peak_of(lambda grid=grid: model.average(grid)) for grid in grids]
    assert peaks[1] < 1.5 * peaks[0]
