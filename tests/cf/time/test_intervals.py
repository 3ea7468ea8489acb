"""The one rule for times, where users meet it: covariates, sources and targets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.cf.test_sampling import sampled
from xfrk.cf.time.clock import Clock
from xfrk.cf.time.intervals import Intervals

GRID = made.lonlat_grid([-20.0, 20], [30.0, 60])


def dates(*texts):
    return pd.to_datetime(list(texts), format="mixed")


def counting(times, **coords):
    """A covariate whose value is the number of its step."""
    steps = np.arange(len(times), dtype=float)[:, None, None] + np.zeros((2, 2))
    return GRID.assign(g=(("time", "lat", "lon"), steps)).assign_coords(time=times, **coords)


@pytest.mark.parametrize(
    ("own", "wanted", "values"),
    [
        (pd.date_range("2020-01-01T12", periods=4), dates("2020-01-02", "2020-01-03"), [1, 2]),
        (pd.date_range("2020-01-01", periods=4), dates("2020-01-02T09", "2020-01-03T22"), [1, 2]),
        (
            dates("2020-01-16", "2020-02-15", "2020-03-16"),
            dates("2020-01-31", "2020-02-01"),
            [0, 1],
        ),
        (
            pd.date_range("2020-01-01", periods=8, freq="6h"),
            dates("2020-01-01", "2020-01-02"),
            [1.5, 5.5],
        ),
        (
            pd.date_range("2020-01-01", periods=8, freq="6h"),
            dates("2020-01-01T03", "2020-01-01T10"),
            [0.5, 5 / 3],
        ),
    ],
    ids=["noon stamps", "hours in days", "days in months", "days of hours", "instants"],
)
def test_intervals_match_by_overlap_and_only_instants_are_interpolated(own, wanted, values):
    found = sampled(made.stations(2).assign_coords(time=wanted), counting(own))
    np.testing.assert_allclose(found.isel(p=0), values)


def test_a_forecast_is_at_its_valid_time():
    issued = pd.date_range("2020-01-01", periods=4)
    ahead = counting(
        issued, step=((), np.timedelta64(24, "h"), {"standard_name": "forecast_period"})
    )
    ahead.time.attrs["standard_name"] = "forecast_reference_time"
    found = sampled(made.stations(2).assign_coords(time=issued[1:3]), ahead)
    np.testing.assert_allclose(found.isel(p=0), [0, 1])


def test_a_reading_belongs_to_the_day_or_the_bounds_that_hold_it():
    days = xr.Dataset(coords={"time": pd.date_range("2020-01-02", periods=2)})
    readings = xr.Dataset(
        {"time": ("p", dates("2020-01-01T13:30", "2020-01-02T13:30", "2020-01-03T05"))}
    )
    ends = days.time.values + np.timedelta64(6, "h")
    gauges = days.assign(
        ends=(("time", "nv"), np.column_stack([ends - np.timedelta64(1, "D"), ends]))
    )
    gauges = gauges.assign_coords(time=("time", ends, {"bounds": "ends"}))
    clock = Clock.of(days.time.variable)
    for slices, owners in ((days, [[0, 0], [1, 0], [0, 1]]), (gauges, [[1, 0], [0, 1], [0, 1]])):
        own = Intervals.of(slices, "time", clock)
        assert own.owners(Intervals.of(readings, "time", clock)).toarray().tolist() == owners


@pytest.fixture(scope="module")
def series():
    return made.network(8, 20).frk.fit("z", time=True)


@pytest.mark.parametrize(
    "dated",
    [
        {"opened": ("p", dates("1961-02-13", "1978-01-01", "1999-05-25"))},
        {"valid_time": np.datetime64("1979-01-01")},
    ],
    ids=["a station's opening", "a file's stamp"],
)
def test_a_date_of_another_kind_or_period_is_no_time_to_predict_at(dated, series):
    places = made.stations(3)[["h"]]
    np.testing.assert_allclose(
        series.predict(places.assign_coords(dated)).z, series.predict(places).z
    )


def test_a_table_of_one_date_gives_its_map_that_date():
    rows = made.stations(80).to_dataframe().assign(time="2020-03-01")
    out = xfrk.open_dataset(rows).frk.fit("z").predict(GRID)
    assert out.time == np.datetime64("2020-03-01")
