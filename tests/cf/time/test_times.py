import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xfrk
from tests import made

DAYS = pd.date_range("2021-03-01", periods=2)
GRID = made.lonlat_grid(np.linspace(-8, 8, 4), np.linspace(41, 51, 3)).assign(h=0.5)


@pytest.fixture(scope="module")
def model():
    return made.series(3).frk.fit("z", trend="h")


@pytest.mark.parametrize("dim", ["time", "Time", "date", "depth"])
def test_positions_repeated_along_a_time_give_a_map_a_time(dim, model):
    ds = made.series(3).rename(time=dim)
    # A table of rows has no position where it has no value.
    ds = ds.assign_coords({k: ds[k].where(ds.z.notnull()).variable for k in ("lon", "lat")})
    out = ds.frk.fit("z", trend="h").predict(GRID)
    np.testing.assert_allclose(out.z, model.predict(GRID).z)


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("when", DAYS),
        ("when", DAYS.tz_localize("CET")),
        ("when", DAYS.date),
        ("when", DAYS.to_period()),
        ("Month", [1, 7]),
        ("SAMPLE_DATE", ["1/3/21", "2/3/21"]),
        ("yyyymmdd", [20210301, 20210302]),
        ("time", [b"2021 03 01", b"2021 03 02"]),
    ],
)
def test_times_of_any_name_or_type_are_not_pooled_in_silence(name, times):
    table = made.points().to_dataframe()
    table[name] = pd.Series(times).iloc[np.arange(150) % 2].array
    with pytest.warns(xfrk.FRKWarning, match="pooled"):
        table.to_xarray().frk.fit("z", trend="h")


@pytest.mark.parametrize(
    "given",
    [
        {"time": ["2020-01-02"]},
        {"valid_time": [np.datetime64("2020-01-02")]},
        {"time": np.datetime64("2020-01-02")},
    ],
)
def test_a_targets_time_is_honoured(given, model):
    out = model.predict(GRID.assign_coords(given))
    xr.testing.assert_allclose(out, model.predict(GRID).isel(time=[1]))


def test_a_time_that_was_not_fitted_is_refused_or_named(model):
    with pytest.raises(xfrk.InputError, match="not fitted"):
        model.predict(GRID.assign_coords(time=DAYS))
    one = made.series(3).isel(time=0).frk.fit("z", trend="h")
    with pytest.warns(xfrk.FRKWarning, match="fitted at time"):
        assert one.predict(GRID.assign_coords(time=DAYS[0])).time == np.datetime64("2020-01-01")


def test_dates_and_durations_are_numbers_in_a_trend():
    ds, steps = made.points(), np.arange(150) % 7
    days = xr.date_range("2000", periods=7, calendar="360_day", use_cftime=True).values
    slopes = [
        ds.assign(a=("p", a)).frk.fit("z", trend="h + a").coefficients.estimate.sel(term="a")
        for a in (steps, steps.astype("m8[D]"), days[steps])
    ]
    np.testing.assert_allclose(slopes, slopes[0], rtol=1e-5)
