import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says


def filled(ds, *words):
    ds.to_netcdf("in.nc")
    assert not xfrk_says("fill", "in.nc", "z", *words, "-o", "out.nc")[0]
    return xr.load_dataset("out.nc")


@pytest.mark.parametrize(
    ("first", "choice", "expected"),
    [
        (-180, "lon=150:210", range(150, 211, 10)),
        (-180, "lon=150:-150", range(150, 211, 10)),
        (0, "lon=-20:20", range(-20, 21, 10)),
        (20, "lon=0:40", range(0, 41, 10)),
    ],
)
def test_a_range_of_longitudes_crosses_any_seam(first, choice, expected, folder):
    ds = made.lonlat_grid(first + np.arange(0, 360, 10), np.arange(10, 60, 10))
    ds["z"] = made.global_signal(ds.lon, ds.lat)
    out = filled(ds, "--sel", choice)
    assert np.all(np.diff(out.lon) > 0)
    np.testing.assert_array_equal(out.lon % 360, np.array(expected) % 360)


def test_one_name_may_be_selected_several_times(folder):
    ds = made.series(5, 30).assign_coords(time=[10, 20, 30, 40, 50]).rename(time="level")
    out = filled(ds, "--sel", "level=10", "--sel", "level=40:50")
    assert out.level.values.tolist() == [10, 40, 50]


def test_a_flag_selects_among_unsigned_integers(folder):
    ds = made.cloudy(12, 8)
    ds["qc"] = (ds.z > 0.5).astype("uint8")
    ds["z"] = (100 * ds.z + 300).astype("uint16")
    out = filled(ds, "--sel", "qc=0")
    np.testing.assert_array_equal(out.z_filled, ds.qc)


def test_a_target_with_longitude_and_latitude_swapped_is_named():
    ds = made.stations(60)
    with pytest.warns(xfrk.FRKWarning, match="far"):
        ds.frk.fit("z").predict(made.lonlat_grid(ds.lat[:3] + 60, ds.lon[:3]))


def test_a_variable_of_flags_is_categories():
    ds = made.points()
    codes = np.array([1, 2, 4])
    ds["cover"] = (
        "p",
        codes[(3 * ds.h).astype(int)],
        {"flag_values": codes, "flag_meanings": "a b c"},
    )
    assert ds.frk.fit("z", trend="cover").coefficients.sizes["term"] == 3
