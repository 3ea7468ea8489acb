"""An append changes nothing but the times that it adds."""

import json
import os
import shutil
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr
from filelock import FileLock

import xfrk
from tests.io.test_archive import day, read
from xfrk.io.archives import store
from xfrk.io.archives.append import append

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore:Consolidated")]
both = pytest.mark.parametrize("name", ["archive.zarr", "archive.nc"])
PACKED = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}


def begin(name, numbers=(0, 1, 3), **settings):
    """Begin an archive with xarray, as a user may."""
    ds = xr.concat([day(number) for number in numbers], "time").assign_attrs(owner="us")
    ds["height"] = ds.z[0].drop_vars("time") + 5
    if name.endswith("zarr"):
        ds.to_zarr(name, **({"consolidated": False} | settings))
    else:
        ds.to_netcdf(name, **settings)


def described(group):
    """Return all that a NetCDF group says, but for the length of time."""
    return {
        "attrs": str(group.__dict__),
        "dims": {k: d.isunlimited() or k == "time" or len(d) for k, d in group.dimensions.items()},
        "variables": {
            k: (v.dtype, v.dimensions, v.filters(), v.chunking(), repr(sorted(v.__dict__.items())))
            for k, v in group.variables.items()
        },
        "static": {
            k: v[...].tolist() for k, v in group.variables.items() if "time" not in v.dimensions
        },
        "groups": {k: described(child) for k, child in group.groups.items()},
    }


@pytest.mark.parametrize("number", [4, 2], ids=["later", "between"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_file_keeps_its_format_groups_compression_and_packing(kind, unlimited, number):
    filters = {"zlib": True, "complevel": 7, "chunksizes": (2, 5, 3)} if kind == "NETCDF4" else {}
    begin("archive.nc", format=kind, encoding={"z": PACKED | filters}, unlimited_dims=unlimited)
    if kind == "NETCDF4":
        notes = xr.Dataset({"who": ("k", np.array(["a", "bc"], object)), "count": 3})
        notes.to_netcdf("archive.nc", "a", group="notes/2020")
    with netCDF4.Dataset("archive.nc") as file:
        before = file.data_model, described(file)
    append(day(number).chunk(lat=2), Path("archive.nc"))
    with netCDF4.Dataset("archive.nc") as file:
        assert (file.data_model, described(file)) == before
    days, z = read("archive.nc")
    assert days == z.mean(["lat", "lon"]).round(6).values.tolist() == sorted([0, 1, 3, number])


def metadata(path):
    names = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")
    documents = {str(f): f.read_text() for f in Path(path).rglob("*") if f.name in names}
    without_shape = {"object_hook": lambda d: {k: v for k, v in d.items() if k != "shape"}}
    return {name: repr(json.loads(text, **without_shape)) for name, text in documents.items()}


@pytest.mark.parametrize("number", [4, 2], ids=["later", "between"])
@pytest.mark.parametrize(
    ("version", "layout"),
    [
        (2, {"chunks": (2, 5, 3)}),
        (3, {"chunks": (2, 5, 3)}),
        (3, {"chunks": (1, 5, 3), "shards": (2, 5, 6)}),
    ],
)
def test_a_store_keeps_all_its_metadata(version, layout, number):
    begin("archive.zarr", zarr_format=version, encoding={"z": PACKED | layout})
    xr.Dataset({"checked": ("k", [1, 2])}).to_zarr(
        "archive.zarr", group="notes", zarr_format=version
    )
    before = metadata("archive.zarr")
    append(day(number).chunk(lat=2), Path("archive.zarr"))
    assert metadata("archive.zarr") == before
    z = xr.open_zarr("archive.zarr", consolidated=True).z
    assert z.mean(["lat", "lon"]).round(6).values.tolist() == sorted([0, 1, 3, number])
    assert xr.open_zarr("archive.zarr", group="notes").checked.values.tolist() == [1, 2]


def test_a_later_time_leaves_the_files_of_earlier_ones_alone():
    for number in range(3):
        append(day(number), Path("archive.zarr"))
    chunks = [one for one in Path("archive.zarr/z/c").rglob("*") if one.is_file()]
    before = [(one.stat().st_ino, one.stat().st_ctime_ns) for one in chunks]
    append(day(3), Path("archive.zarr"))
    assert [(one.stat().st_ino, one.stat().st_ctime_ns) for one in chunks] == before


@both
def test_an_empty_day_replaces_a_full_one(name):
    begin(name, encoding={"z": {"chunks": (1, 5, 6)}} if name.endswith("zarr") else {})
    with pytest.warns(xfrk.FRKWarning, match="already had"):
        append(day(1, value=np.nan), Path(name))
    assert read(name)[1].count(["lat", "lon"]).values.tolist() == [30, 0, 30]


@both
def test_a_value_that_the_packing_cannot_hold_is_refused(name):
    begin(name, encoding={"z": PACKED})
    with pytest.raises(xfrk.InputError, match="packs 'z' as int16"):
        append(day(4, value=400).chunk(), Path(name))
    assert read(name)[0] == [0, 1, 3]


@both
@pytest.mark.parametrize(
    "later", ["2020-01-05T00:20", "2020-01-02T10:30:00.123", "2020-01-05T00:00:00.000000001"]
)
@pytest.mark.parametrize("encoding", [{}, {"units": "hours since 1900-01-01", "dtype": "float32"}])
def test_times_are_exact_whatever_held_the_earlier_ones(name, later, encoding):
    begin(name, encoding={"time": encoding})
    new = day(9).assign_coords(time=np.datetime64(later, "ns"))
    append(new, Path(name))
    with pytest.warns(xfrk.FRKWarning, match="already had"):
        append(new, Path(name))
    z = read(name)[1]
    assert z.sizes["time"] == 4
    assert z.sel(time=new.time).mean() == 9
    assert z.sel(time=day(3).time).mean() == 3


@both
def test_bounds_and_another_calendar_go_along(name):
    dates = [cftime.Datetime360Day(2020, 2, 28 + at) for at in range(3)]
    for at in (1, 0):
        one = day(at).assign_coords(time=((), dates[at], {"bounds": "ends"}))
        append(one.assign(ends=("nv", dates[at : at + 2])), Path(name))
    ds = xr.load_dataset(name, **({"consolidated": False} if name.endswith("zarr") else {}))
    assert ds.ends.values.tolist() == [dates[:2], dates[1:]]


@both
def test_what_is_single_in_each_result_gets_an_axis(name):
    for at in range(2):
        one = day(at).assign(z_status=np.int8(at)).assign_coords(lead=np.timedelta64(6 + at, "h"))
        append(one.assign_coords(lon=one.lon + 1e-5 * at, time_count=31 - at), Path(name))
    ds = xr.load_dataset(
        name, decode_timedelta=True, **({"consolidated": False} if name.endswith("zarr") else {})
    )
    assert ds.z_status.values.tolist() == [0, 1]
    assert ds.time_count.values.tolist() == [31, 30]
    assert (ds.lead / np.timedelta64(1, "h")).values.tolist() == [6, 7]


@both
def test_units_in_another_spelling_are_the_same(name):
    append(day(0), Path(name))
    append(day(1).assign(z=day(1).z.assign_attrs(units="kelvin")), Path(name))
    assert read(name)[1].units == "K"


@both
def test_a_group_that_shares_the_time_is_not_left_short(name):
    begin(name)
    flags = xr.Dataset({"checked": ("time", [1, 2, 3])})
    if name.endswith("zarr"):
        flags.to_zarr(name, group="notes", consolidated=False)
    else:
        with netCDF4.Dataset(name, "a") as file:
            file.createGroup("notes").createVariable("checked", "i4", ["time"])
    with pytest.raises(xfrk.InputError, match="notes/checked"):
        append(day(4), Path(name))


def test_only_drafts_are_cleared_away():
    append(day(0), Path("archive.zarr"))
    for copy in (".archive.zarr.20200101", ".archive.zarr.xfrk-draft-abcd1234"):
        shutil.copytree("archive.zarr", copy)
    append(day(1), Path("archive.zarr"))
    assert set(os.listdir()) - {".archive.zarr.lock"} == {".archive.zarr.20200101", "archive.zarr"}


@pytest.mark.parametrize("moves", range(4))
def test_the_next_run_finishes_a_change_that_was_cut_short(moves, monkeypatch):
    append(day(0), Path("archive.zarr"))
    real = os.replace
    done = []

    def dying(source, target):
        if store._COMMITTED in str(source):
            if len(done) == moves:
                raise SystemExit
            done.append(source)
        real(source, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        patch.setattr(os, "replace", dying)
        append(day(1), Path("archive.zarr"))
    append(day(2), Path("archive.zarr"))
    days, z = read("archive.zarr")
    assert days == z.mean(["lat", "lon"]).values.tolist() == [0, 1, 2]


def test_a_lock_that_is_held_gives_a_message_and_then_a_time_out(monkeypatch, capsys):
    monkeypatch.setenv("XFRK_LOCK_SECONDS", "0.1")
    with FileLock(".archive.nc.lock"), pytest.raises(TimeoutError, match="nothing was added"):
        append(day(0), Path("archive.nc"))
    assert "waiting for another run" in capsys.readouterr().err
