import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says
from tests.process import started
from xfrk.io.archives import store
from xfrk.io.archives.append import append

pytestmark = pytest.mark.parametrize("name", ["archive.zarr", "archive.nc"])


def day(number, value=None, nx=6):
    """A map that is its own day's number everywhere."""
    ds = made.lonlat_grid(np.arange(nx), np.arange(5))
    values = np.full((5, nx), float(number if value is None else value))
    ds = ds.assign(z=(("lat", "lon"), values, made.KELVIN))
    return ds.assign_coords(time=made.days(1)[0] + np.timedelta64(int(24 * number), "h"))


def read(path):
    options = {"consolidated": False} if str(path).endswith("zarr") else {}
    ds = xr.load_dataset(path, **options)
    return ((ds.time - made.days(1)[0]) / np.timedelta64(1, "D")).values.tolist(), ds.z


def test_times_are_kept_in_order_and_never_doubled(name, folder):
    for number in (1, 2, 2.25, 0):
        append(day(number), Path(name))
    with pytest.warns(xfrk.FRKWarning, match="already had 2020-01-02"):
        append(day(1, value=7), Path(name))
    days, z = read(name)
    assert days == [0, 1, 2, 2.25]
    assert z.mean(["lat", "lon"]).values.tolist() == [0, 7, 2, 2.25]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (day(1, nx=7), "lies on"),
        (day(1).assign_coords(lon=np.arange(6) + 0.5), "another grid"),
        (day(1).assign(z_se=day(1).z), "variables"),
        (day(1).assign(z=day(1).z.assign_attrs(units="degC")), "in K, not degC"),
        (day(1).drop_vars("time"), "has none"),
    ],
)
def test_a_result_that_does_not_match_is_refused(name, other, message, folder):
    append(day(0), Path(name))
    with pytest.raises(xfrk.InputError, match=message):
        append(other, Path(name))
    assert read(name)[0] == [0]


def test_runs_at_once_all_arrive(name, folder):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda number: append(day(number), folder / name), range(6)))
    days, z = read(name)
    assert days == z.mean(["lat", "lon"]).values.tolist() == list(range(6))


@pytest.mark.slow
def test_a_run_that_is_killed_never_loses_or_garbles_a_time(name, folder):
    code = f"""
import itertools, sys
from pathlib import Path
from tests.io.test_archive import append, day
for number in itertools.count(int(sys.argv[1])):
    append(day(number), Path({name!r}))
    print(flush=True)
"""
    count = 0
    for pause in np.random.default_rng(0).uniform(0, 0.2, 20):
        with started(code, count) as process:
            assert process.stdout.readline()
            time.sleep(pause)
            process.kill()
        try:
            days, z = read(name)
        except ValueError:
            # Killed between its last renames, a store is refused until the next run finishes them.
            assert Path(name, store._COMMITTED).is_dir()
            store.finish_committed(Path(name))
            days, z = read(name)
        assert len(days) > count
        count = len(days)
        assert days == list(range(count))
        assert np.all(z == xr.DataArray(days, dims="time"))


def test_the_command_appends_and_says_when_it_replaces_a_store(name, folder):
    ds = made.series(3)
    ds.to_netcdf("in.nc")
    for date in ("2020-01-01", "2020-01-02"):
        words = "fill", "in.nc", "z", "--sel", f"time={date}", "-o", name
        assert xfrk_says(*words, "--append") == ("", "")
    np.testing.assert_allclose(read(name)[1].where(ds.z[:2].notnull()), ds.z[:2])
    assert ("--append" in xfrk_says(*words)[1]) == name.endswith("zarr")
