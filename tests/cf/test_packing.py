import netCDF4
import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from xfrk.cf.reading import read_field
from xfrk.core.options import FitOptions

CODES = np.random.default_rng(0).integers(20, 120, 150)


def written(codes, path="raw.nc", **attrs):
    made.stations()[["lon", "lat"]].to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        z = file.createVariable("z", codes.dtype, ("p",))
        z[:] = codes
        z.setncatts(attrs)
    return xr.load_dataset(path)


def read(ds):
    return np.asarray(read_field(ds, "z", FitOptions.read({})).table.columns["value"])


@pytest.mark.parametrize("kind", ["i2", "i4", "i8", "u2", "u4", "u8"])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.25, "add_offset": 273.0}])
def test_the_default_fill_of_each_type_is_missing_before_and_after_where(kind, packing, folder):
    codes = CODES.astype(kind)
    codes[:4] = netCDF4.default_fillvals[kind]
    ds = written(codes, **packing)
    for given in (ds, ds.where(ds.lat > 0), ds.chunk(p=40)):
        assert np.flatnonzero(np.isnan(read(given))).tolist() == [0, 1, 2, 3]


def test_a_packed_range_cuts_the_same_values_after_where(folder):
    codes = CODES.astype("i2")
    ds = written(codes, scale_factor=0.01, add_offset=5.0, valid_range=np.int16([22, 118]))
    for given in (ds, ds.where(ds.lat > 0)):
        assert np.array_equal(np.isnan(read(given)), (codes < 22) | (codes > 118))


@pytest.mark.parametrize("derive", [lambda z: z - z.mean(), lambda z: z * 9 / 5 + 32.01])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.1}])
def test_an_inherited_range_is_ignored_with_a_warning(derive, packing, folder):
    ds = written(CODES.astype("i2"), valid_range=np.int16([10, 130]), **packing)
    ds["z"] = derive(ds.z * (1 if packing else 1.001)).assign_attrs(ds.z.attrs)
    if packing and ds.z.min() > 10:
        assert np.isfinite(read(ds)).all()
        return
    with pytest.warns(xfrk.FRKWarning, match="valid_range"):
        assert np.isfinite(read(ds)).all()


def test_unsigned_values_and_ranges_are_read_unsigned(folder):
    codes = (CODES * 2).astype("u1")
    assert np.array_equal(read(written(codes.view("i1"), valid_range=np.int16([0, 250]))), codes)
    codes = (40_000 + CODES * 100).astype("u2")
    codes[0] = 9
    ends = np.uint16([40_000, 60_000]).view("i2")
    found = read(written(codes.view("i2"), "b.nc", _Unsigned="true", valid_range=ends))
    assert np.isnan(found[0])
    assert np.array_equal(found[1:], codes[1:])


@pytest.mark.parametrize("layout", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["p"]])
def test_a_classic_file_is_refused_if_and_only_if_it_is_cut(layout, unlimited, folder):
    made.points().to_netcdf("in.nc", format=layout, engine="netcdf4", unlimited_dims=unlimited)
    assert np.isfinite(read(xr.load_dataset("in.nc"))).all()
    (folder / "in.nc").write_bytes((folder / "in.nc").read_bytes()[:-8])
    with pytest.raises(xfrk.InputError, match="truncated"):
        read(xr.load_dataset("in.nc"))


@pytest.mark.parametrize(("name", "marker"), [("h", -999), ("z", 9999), ("z", -99.9)])
def test_markers_are_noticed_in_covariates_and_skewed_data(name, marker):
    ds = made.points()
    ds["z"] = 40 * np.exp(ds.z)
    ds[name][:3] = marker
    with pytest.warns(xfrk.FRKWarning) as caught:
        ds.frk.fit("z", trend="h", basis=ds.frk.basis(20))
    assert f"{name!r} holds the value {marker:g}" in str(caught[0].message)
