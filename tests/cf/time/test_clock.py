"""However a time is written, it is one instant, and comes back as it was written."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xfrk
from tests import made

pytestmark = pytest.mark.filterwarnings("ignore:.*white noise")

HOURS = pd.date_range("2021-11-07 03:00", periods=6, freq="h")  # Summer time ends in New York.
SPELLINGS = {
    "nanoseconds": HOURS.values.astype("M8[ns]"),
    "seconds": HOURS.values.astype("M8[s]"),
    "UTC": HOURS.tz_localize("UTC"),
    "New York": HOURS.tz_localize("UTC").tz_convert("America/New_York"),
    "Kathmandu": HOURS.tz_localize("UTC").tz_convert("Asia/Kathmandu"),
    "cftime": xr.date_range(HOURS[0], periods=6, freq="h", use_cftime=True),
    "no leap": xr.date_range(HOURS[0], periods=6, freq="h", calendar="noleap"),
    "minutes": ("time", 60 * np.arange(6), {"units": "minutes since 2021-11-07 03:00"}),
    "an offset": ("time", np.arange(6.0), {"units": "hours since 2021-11-07 05:00 +02:00"}),
    "unix": ("time", HOURS.values.astype("M8[s]").astype(int), {"units": "seconds since 1970-1-1"}),
}


def rising(times):
    """Stations whose values rise by ten at each time."""
    ds = made.stations(25)
    noise = np.random.default_rng(1).normal(0, 0.1, (6, 25))
    values = ds.z.values + 10 * np.arange(6)[:, None] + noise
    return ds.assign(z=(("time", "p"), values)).assign_coords(time=times)


def steps_of(out):
    return np.round((out.z.mean("p").values - made.stations(25).z.values.mean()) / 10).tolist()


@pytest.mark.filterwarnings("ignore:.*noleap calendar")
@pytest.mark.parametrize("time", [None, True])
@pytest.mark.parametrize("fitted", ["UTC", "New York", "Kathmandu", "an offset"])
def test_every_spelling_of_a_time_finds_its_slice(fitted, time):
    model = rising(SPELLINGS[fitted]).frk.fit("z", time=time)
    for name, spelling in SPELLINGS.items():
        is_bare = name in ("nanoseconds", "seconds", "cftime", "no leap")
        if is_bare and fitted == "Kathmandu":  # A date without a zone is on the model's clock.
            continue
        target = rising(spelling).drop_vars("z").isel(time=[1, 4])
        assert steps_of(model.predict(target)) == [1, 4], name


def test_a_zone_that_the_fitted_times_lacked_is_pointed_out():
    model = rising(SPELLINGS["seconds"]).frk.fit("z", time=True)
    with pytest.warns(xfrk.FRKWarning, match="time zone Asia/Kathmandu"):
        model.predict(rising(SPELLINGS["Kathmandu"]).drop_vars("z"))


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_saved_model_shows_its_times_as_before(name, tmp_path):
    ds = rising(SPELLINGS[name])
    model = ds.frk.fit("z", stationary=True, pool="time")
    model.save(tmp_path / "model.nc")
    places = ds.drop_dims("time")
    before = model.predict(places)
    after = xfrk.load(tmp_path / "model.nc").predict(places)
    assert after.time.dtype == before.time.dtype
    assert after.time.values.tolist() == before.time.values.tolist()
    assert steps_of(after) == list(range(6))


@pytest.mark.parametrize("start", ["1450-01-01", "2500-01-01"])
def test_tracks_are_stepped_through_in_any_century(start):
    ds = made.tracks(150)
    seconds = (ds.time - ds.time.min()).values.astype("m8[s]")
    model = ds.assign_coords(time=("p", np.datetime64(start, "s") + seconds)).frk.fit(
        "z", time=True, time_step="2D"
    )
    out = model.predict(made.lonlat_grid([0], [45]))
    assert out.time.values.astype(str).tolist() == [f"{start[:8]}0{d}T00:00:00" for d in (2, 4, 6)]


def test_a_targets_time_under_another_name_is_honoured():
    ds = rising(SPELLINGS["seconds"])
    target = ds.drop_dims("time").assign_coords(valid_time=ds.time.values[[3]])
    assert steps_of(ds.frk.fit("z").predict(target)) == [3]
