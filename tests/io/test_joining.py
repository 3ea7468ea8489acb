"""Several input files are one dataset, and a file's groups are opened once."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests import made
from tests.command import xfrk_says


def joined(parts, *words):
    names = [f"{number}.nc" for number in range(len(parts))]
    for name, part in zip(names, parts, strict=True):
        part.to_netcdf(name)
    error, said = xfrk_says("fill", *names, "z", *words, "-o", "out.nc")
    return (None if error else xr.load_dataset("out.nc")), error + said


@pytest.mark.parametrize("name", ["number", "realization", "depth"])
def test_a_file_for_each_member(name, folder):
    one = made.cloudy(12, 8)
    out, _ = joined([(one + 5 * n).assign_coords({name: n}) for n in (2, 0, 1)])
    shifts = (out.z - one.z).mean(["lon", "lat"])
    np.testing.assert_allclose(shifts, 5 * out[name], atol=1e-6)
    assert out.sizes[name] == 3


def test_a_file_for_each_variable_and_day(folder):
    ds = made.series(2, 40)
    ds["h"] = ds.h + xr.zeros_like(ds.time, float)
    parts = [ds[[name]].isel(time=[day]) for name in ("h", "z") for day in (0, 1)]
    out, _ = joined(parts, "--trend", "h")
    np.testing.assert_allclose(out.z, ds.frk.fill("z", trend="h").z, atol=1e-4)


def test_unlike_units_are_converted_or_named(folder):
    def day(number, scale, units):
        ds = (scale * made.cloudy(12, 8)).expand_dims(time=[number])
        return ds.assign(z=ds.z.assign_attrs(units=units))

    out, _ = joined([day(0, 1, "hPa"), day(1, 100, "Pa")])
    np.testing.assert_allclose(out.z[1], out.z[0], atol=1e-6)
    assert "(hPa, mm)" in joined([day(0, 1, "hPa"), day(1, 1, "mm")])[1]


def test_the_times_that_a_file_is_opened_do_not_grow_with_its_groups(folder, monkeypatch):
    from xarray.backends import netCDF4_

    opened, acquire = [], netCDF4_.NetCDF4DataStore.open.__func__

    def counted(cls, *arguments, **options):
        opened.append(1)
        return acquire(cls, *arguments, **options)

    def openings(groups):
        made.points(20).to_netcdf(name := f"{groups}.nc")
        with netCDF4.Dataset(name, "a") as file:
            for number in range(groups):
                file.createGroup(f"notes/{number}").createVariable("n", "i4")
        opened.clear()
        assert not xfrk_says("info", name)[0]
        return len(opened)

    monkeypatch.setattr(netCDF4_.NetCDF4DataStore, "open", classmethod(counted))
    assert 0 < openings(40) == openings(2)


@pytest.mark.parametrize("ending", [".grib", ".json", ".xls", ".png"])
def test_an_ending_never_lies_about_the_format(ending, folder):
    made.cloudy(12, 8).to_netcdf("in.nc")
    assert ending in xfrk_says("fill", "in.nc", "z", "-o", f"out{ending}")[0]
    assert not Path(f"out{ending}").exists()


def test_a_file_that_another_program_holds_open_stays_whole(folder, monkeypatch):
    made.cloudy(12, 8).to_netcdf("in.nc")
    Path("out.nc").write_text("earlier")

    def as_on_windows(*arguments):
        raise PermissionError("Access is denied")

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert "no program has it open" in xfrk_says("fill", "in.nc", "z", "-o", "out.nc")[0]
    assert Path("out.nc").read_text() == "earlier"


def test_a_geotiffs_old_statistics_go_with_it(folder):
    made.cloudy(12, 8).to_netcdf("in.nc")
    Path("out.tif").write_text("earlier")
    Path("out.tif.aux.xml").write_text("stale")
    Path("out.tif.msk").write_text("stale")
    assert not xfrk_says("fill", "in.nc", "z", "-o", "out.tif")[0]
    assert not any(path.read_bytes() == b"stale" for path in folder.iterdir())


def test_the_commands_advice_names_flags(folder):
    made.cloudy(12, 8).rename(lon="a", lat="b").drop_attrs().to_netcdf("in.nc")
    error = xfrk_says("fill", "in.nc", "z", "-o", "out.nc")[0]
    assert "--coords" in error
    assert "coords=" not in error
