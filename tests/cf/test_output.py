import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite

import xfrk
from tests import made


def assert_follows_cf(result, tmp_path):
    result.to_netcdf(tmp_path / "out.nc")
    assert_file_follows_cf(tmp_path / "out.nc")


def assert_file_follows_cf(path):
    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as file:
        results, crashes = suite.run_all(file, ["cf:1.8"])["cf:1.8"]
    assert len(results) > 5
    assert not crashes
    assert [r.msgs for r in results if r.weight == 3 and r.value[0] < r.value[1]] == []


def projected_target():
    crs = pyproj.CRS.from_epsg(32631)
    x, y = np.linspace(3e5, 7e5, 6), np.linspace(4.7e6, 5.3e6, 5)
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    axes = {
        name: (
            name,
            values,
            {"standard_name": f"projection_{name}_coordinate", "units": "m", "axis": name.upper()},
        )
        for name, values in (("y", y), ("x", x))
    }
    ds = xr.Dataset(
        {
            "h": (("y", "x"), np.full((5, 6), 0.5), {"grid_mapping": "crs"}),
            "crs": ((), np.int32(0), crs.to_cf()),
        },
        axes | {"lon": (("y", "x"), lon, made.LON), "lat": (("y", "x"), lat, made.LAT)},
    )
    ds["x_bnds"], ds.x.attrs["bounds"] = (
        (("x", "nv"), np.column_stack([x - 4e4, x + 4e4])),
        "x_bnds",
    )
    return ds.assign_coords(
        height=((), 2.0, {"units": "m", "standard_name": "height", "positive": "up"})
    )


@pytest.fixture(scope="module")
def model():
    return made.stations().frk.fit("z", trend="h")


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_packing_and_valid_range_are_not_inherited(tmp_path):
    ds = made.points()
    ds.z.attrs["valid_range"] = np.array([-30000, 30000], np.int16)
    ds.to_netcdf(
        tmp_path / "in.nc",
        encoding={"z": {"dtype": "int16", "scale_factor": 2e-4, "_FillValue": -32767}},
    )
    model = xr.load_dataset(tmp_path / "in.nc").frk.fit("z", trend="h")
    with pytest.warns(xfrk.FRKWarning, match="above 6, which"):
        out = model.predict(ds.assign(h=ds.h + 100))
    out.to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert not {"scale_factor", "valid_range"} & set(file["z"].ncattrs())
        np.testing.assert_array_equal(file["z"][:], out.z)
    assert out.z.min() > 150


def test_every_coordinate_returns_identical_and_inputs_are_unchanged():
    ds, target = made.stations(), projected_target()
    out = ds.frk.fit("z", trend="h").predict(target)
    for name in (*target.coords, "x_bnds", "crs"):
        assert out[name].identical(target[name])
    assert ds.identical(made.stations())
    assert target.identical(projected_target())
    assert not any(variable.encoding for variable in target.variables.values())


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_each_result_names_a_grid_mapping_that_is_in_the_file(model, tmp_path, decode_coords):
    projected_target().to_netcdf(tmp_path / "target.nc")
    model.predict(xr.load_dataset(tmp_path / "target.nc", decode_coords=decode_coords)).to_netcdf(
        tmp_path / "out.nc"
    )
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["z"].grid_mapping == file["z_se"].grid_mapping == "crs"
        assert file["crs"].grid_mapping_name == "transverse_mercator"
        assert not any("_FillValue" in file[name].ncattrs() for name in ("x", "y", "x_bnds"))
        assert (file["z"].units, file["z_se"].units, file["z"].ancillary_variables) == (
            "K",
            "K",
            "z_se",
        )
        assert file["z_se"].standard_name == "air_temperature standard_error"
        assert "xfrk" in file.history
        assert file.xfrk_trend == "1 + h"


RESULTS = {
    "lonlat": lambda ds: ds.frk.fit("z").predict(ds.frk.grid("100km"), quantiles=[0.1, 0.9]),
    "projected": lambda ds: ds.frk.fit("z").predict(projected_target()),
    "new projected": lambda ds: ds.frk.fit("z").predict(ds.frk.grid("100km", crs="EPSG:3035")),
    "oblique stereographic": lambda ds: ds.frk.fit("z").predict(
        ds.frk.grid("100km", crs="EPSG:28992")
    ),
    "points": lambda ds: ds.frk.fit("z").predict(ds),
    "filled": lambda ds: made.cloudy().frk.fill("z"),
    "series": lambda ds: (
        xfrk.tutorial.open_dataset("colorado_monthly")
        .isel(time=[-2, -1])
        .frk.fit("tmax")
        .predict(xfrk.tutorial.open_dataset("colorado_elevation"))
    ),
}


@pytest.mark.parametrize("kind", RESULTS)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_cf_checker_finds_no_error(kind, tmp_path):
    assert_follows_cf(RESULTS[kind](made.stations()), tmp_path)


def test_the_repr_shows_what_was_understood(april):
    text = repr(april.frk.fit("tmax", trend="elevation"))
    for part in (
        "tmax [degC], 258 observations (118 missing dropped)",
        "stereographic",
        "per m",
        "2 levels",
        "REML, converged",
    ):
        assert part in text


def test_the_html_repr_escapes_names_and_attributes():
    ds = made.points().rename(z="<b>z", h="<i>h")
    ds["<b>z"].attrs["units"] = "<script>"
    page = ds.frk.fit("<b>z", trend=["<i>h"])._repr_html_()
    assert "&lt;script&gt;" in page
    assert not any(tag in page for tag in ("<script>", "<b>z", "<i>"))


def test_a_model_cannot_be_changed(model):
    with pytest.raises(AttributeError):
        model.basis = None
    model.parameters["fine_scale_variance"].values[...] = -1
    assert model.parameters.fine_scale_variance > 0


def test_results_name_their_input_files_and_what_was_fixed(folder):
    made.stations().to_netcdf("readings.nc")
    xr.open_dataset("readings.nc").frk.fit("z", fixed={"nugget_ratio": 0.25}).save("model.nc")
    attrs = xfrk.load("model.nc").predict(made.stations()).attrs
    assert attrs["xfrk_inputs"] == "readings.nc"
    assert attrs["xfrk_fixed"] == "nugget_ratio=0.25"


def test_the_summary_names_a_parameter_that_ended_on_its_bound():
    ds = made.stations()
    stripes = ds.assign(z=np.sin(ds.lon) + np.random.default_rng(0).normal(0, 0.05, ds.z.size))
    assert "anisotropy ended at its upper bound" in repr(stripes.frk.fit("z"))
    assert "anisotropy ended" not in repr(stripes.frk.fit("z", fixed={"anisotropy": 1}))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_dates_that_xarray_wrote_as_wide_integers_pass_the_checker(calendar, tmp_path):
    times = xr.date_range("2001", periods=3, calendar=calendar)
    ds = made.stations(100)[["z"]].expand_dims(time=times)
    ds.time.attrs["standard_name"] = "time"
    ds.to_netcdf(tmp_path / "in.nc")
    ds = xr.load_dataset(tmp_path / "in.nc")
    assert ds.time.encoding["dtype"] == np.int64
    assert_follows_cf(ds.frk.fit("z").predict(made.lonlat_grid([0, 5], [43, 49])), tmp_path)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc").time, ds.time)
    assert ds.time.encoding["dtype"] == np.int64
