"""Files as they are downloaded: workbooks, archives, rasters of dates, GRIB and Parquet."""

import datetime
import gzip
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says
from tests.io import files
from tests.io.test_roles import DAYS, TOWNS, daily, model, table, with_trend

pytestmark = pytest.mark.usefixtures("folder")

IMAGE = files.image()
STEPS = xr.concat([IMAGE + at for at in range(3)], pd.Index(DAYS, name="time"))


def north_up(array):
    return array.values[..., ::-1, :]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


ROWS = [["id", "lon", "lat", "t"], [7, 6.125, 45.5, 1.234], [8, 7.5, 46.5, 2], [9, 8.5, 47.5, 3]]


def test_a_workbooks_cells_keep_their_types():
    book = workbook(data=[[*row, day] for row, day in zip(ROWS, ["date", *DAYS.date], strict=True)])
    for cell in book["data"]["A"][1:]:
        cell.number_format = "000"
    book.save("in.xlsx")
    for decimal in (None, ","):
        ds = xfrk.open_dataset("in.xlsx", decimal=decimal)
        assert ds.id.values.tolist() == ["007", "008", "009"]
        assert ds.t.values.tolist() == [1.234, 2, 3]
        assert ds.date.values.tolist() == list(DAYS)


def test_a_merged_cell_labels_all_its_rows():
    book = workbook(data=ROWS)
    book["data"].merge_cells("A2:A4")
    book.save("in.xlsx")
    assert xfrk.open_dataset("in.xlsx").id.values.tolist() == [7, 7, 7]


def test_a_formula_without_a_saved_result_is_named():
    workbook(data=[*ROWS, [10, 9.5, 48.5, "=D2+D3"]]).save("in.xlsx")
    with pytest.raises(xfrk.InputError, match=r"formula.*line 5"):
        xfrk.open_dataset("in.xlsx", "t")


def test_the_sheet_is_chosen_only_if_no_other_could_be_meant():
    workbook(notes=[["Read me"]], data=ROWS).save("one.xlsx")
    assert xfrk.open_dataset("one.xlsx").sizes["point"] == 3
    workbook(may=ROWS, june=ROWS[:3]).save("two.xlsx")
    assert xfrk.open_dataset("two.xlsx", sheet="june").sizes["point"] == 2
    for sheet in (None, "july"):
        with pytest.raises(xfrk.InputError, match=r"'may', 'june'.*sheet="):
            xfrk.open_dataset("two.xlsx", "t", sheet=sheet)


def test_values_and_stations_may_be_sheets_of_one_workbook():
    rows = daily()
    with pd.ExcelWriter("in.xlsx") as writer:
        table().drop(columns="t").to_excel(writer, sheet_name="sites", index=False)
        rows.pivot(index="time", columns="id", values="t").to_excel(writer, sheet_name="values")
    ds = xfrk.open_dataset("in.xlsx", "t", stations="in.xlsx")
    np.testing.assert_allclose(ds.t.sel(station="S4"), rows[rows.id == "S4"].t)
    assert ds.lon.sel(station="S4") == table().lon[4]


@pytest.mark.parametrize("kind", ["German gzip", "xz", "zipped csv", "xlsx", "parquet"])
def test_a_truncated_download_is_named(kind):
    path = Path(files.TABLES[kind](table(200), "in"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(xfrk.InputError, match=rf"{path}.*truncated"):
        xfrk.open_dataset(path)


def test_a_zip_of_several_files_is_joined_and_its_paperwork_ignored():
    names = [f"day{at}.nc" for at in range(3)]
    for name, step in zip(names, STEPS, strict=True):
        step.to_netcdf(name)
    Path("README.txt").write_text("Three days.")
    found = xfrk.open_dataset(files.zipped("in.zip", "README.txt", *names))
    np.testing.assert_array_equal(found.t, STEPS)


def test_a_tar_archive_is_named():
    Path("in.tar.gz").write_bytes(gzip.compress(bytes(257) + b"ustar" + bytes(300)))
    with pytest.raises(xfrk.InputError, match="tar archive"):
        xfrk.open_dataset("in.tar.gz")


@pytest.mark.parametrize(
    "spelling",
    [
        "lst_%Y-%m-%d",
        "%Y%m%d_LST",
        "chirps-v2.0.%Y.%m.%d",
        "MOD11A1.A%Y%j.h18v04.061.2021007",
        "lst_%Y_%m_%d",
    ],
)
@pytest.mark.parametrize("layout", ["files", "bands"])
def test_rasters_are_stacked_by_the_dates_in_their_names(spelling, layout):
    names = DAYS.strftime(spelling)[::-1]
    if layout == "bands":
        files.raster("lst.tif", STEPS[::-1], names=names)
    for name, step in zip(names, STEPS[::-1], strict=True) if layout == "files" else ():
        files.raster(f"{name}.tif", step)
    ds = xfrk.open_dataset("*.tif")
    (values,) = ds.data_vars.values()
    assert ds.time.values.tolist() == list(DAYS)
    np.testing.assert_array_equal(values, north_up(STEPS))


def test_hours_in_the_names_of_rasters_are_kept():
    for hour in (6, 18):
        files.raster(f"radar_20200311T{hour:02}30.tif", IMAGE)
    found = xfrk.open_dataset("radar_*.tif", "rain").rain.time.values.tolist()
    assert found == [datetime.datetime(2020, 3, 11, hour, 30) for hour in (6, 18)]


def test_a_band_can_still_be_asked_for_by_its_own_name():
    files.raster("in.tif", STEPS, names=DAYS.strftime("lst_%Y%m%d"))
    found = xfrk.open_dataset("in.tif", "lst_20200312").lst_20200312
    np.testing.assert_array_equal(found, north_up(STEPS[1]))


def test_a_series_that_the_command_wrote_is_read_back():
    STEPS.where(STEPS > -4).to_netcdf("in.nc")
    assert xfrk_says("fill", "in.nc", "t", "-o", "out.tif")[0] == ""
    ds = xfrk.open_dataset("out.tif")
    assert ds.time.values.tolist() == list(DAYS)
    assert ds.t.dims == ds.t_se.dims == ("time", "y", "x")


def test_rasters_of_one_place_without_dates_are_refused():
    for name in ("a", "b"):
        files.raster(f"{name}.tif", IMAGE, names=["t"])
    with pytest.raises(xfrk.InputError, match=r"twice.*date in its name"):
        xfrk.open_dataset("*.tif", "t")


@pytest.mark.parametrize("layout", ["files", "bands", "netcdf"])
def test_monthly_normals_serve_dated_places(layout):
    normals = xr.concat(
        [IMAGE + month / 8 for month in range(12)], pd.Index(range(1, 13), name="month")
    )
    path = {"files": "tavg_*.tif", "bands": "tavg.tif", "netcdf": "tavg.nc"}[layout]
    normals.to_netcdf("tavg.nc")
    files.raster(
        "tavg.tif", normals, names=pd.date_range("2000", periods=12, freq="MS").strftime("%b")
    )
    for month in normals:
        files.raster(f"tavg_{int(month.month):02}.tif", month)
    target = TOWNS.assign_coords(time=pd.to_datetime(["2020-10-31", "2021-02-01"]))
    found = with_trend().predict(target, covariates={"h": path}).t
    for at, month in enumerate((10, 2)):
        right = with_trend().predict(TOWNS, covariates={"h": normals.sel(month=month, drop=True)})
        np.testing.assert_allclose(found.isel(time=at), right.t, atol=1e-6)


def test_tiles_with_other_steps_are_one_covariate():
    plane = xr.zeros_like(IMAGE) + IMAGE.lat / 4 - 12
    files.raster("N45.tif", plane.isel(lat=slice(6)))
    files.raster("N48.tif", plane.isel(lat=slice(6, None), lon=slice(None, None, 2)))
    found, right = (with_trend().predict(TOWNS, covariates={"h": h}).t for h in ("N*.tif", plane))
    np.testing.assert_allclose(found, right, atol=1e-6)


def test_an_ascii_grid_without_a_crs_is_in_the_degrees_of_the_data():
    Path("dem.txt").write_text(
        "NCOLS 3\nNROWS 2\nXLLCENTER 6\nYLLCENTER 45\nCELLSIZE 4\nNODATA_VALUE -9999\n"
        "1 1 -9999\n1 1 1.5\n"
    )
    assert xfrk.open_dataset("dem.txt").dem.fillna(0).values.tolist() == [[1, 1, 0], [1, 1, 1.5]]
    places = TOWNS.isel(lon=[0, 1])
    found = with_trend().predict(places, covariates={"h": "dem.txt"})
    np.testing.assert_allclose(found.t, with_trend().predict(places.assign(h=1.0)).t)


def test_a_palette_marks_a_raster_of_classes():
    classes = xr.where(IMAGE > 0, 10, 20).astype("uint8")
    with rasterio.open(files.raster("cover.tif", classes, photometric="palette"), "r+") as file:
        file.write_colormap(1, {10: (0, 99, 0), 20: (99, 99, 0)})
    fitted = xfrk.open_dataset(table()).frk.fit("t", trend="cover", covariates="cover.tif")
    assert fitted.coefficients.term.values.tolist() == ["Intercept", "cover[20]"]


def grib(*messages):
    Path("in.grib").write_bytes(b"".join(messages))
    return "in.grib"


def test_a_grib_message_may_run_down_its_columns_or_follow_a_heading():
    by_columns = files.grib_message(IMAGE, north_up(IMAGE).T, jPointsAreConsecutive=1)
    heading = b"\x01\r\r\n001\r\r\nHTXA98 KWBC 010000\r\r\n"
    np.testing.assert_allclose(xfrk.open_dataset(grib(heading, by_columns)).t, north_up(IMAGE))


SUM = {"productDefinitionTemplateNumber": 8, "stepType": "accum", "paramId": 228228}


def test_grib_sums_have_their_bounds():
    path = grib(*(files.grib_message(IMAGE, **SUM, stepRange=span) for span in ("0-6", "6-9")))
    ds = xfrk.open_dataset(path, "tp")
    hours = (ds[ds.valid_time.bounds] - ds.time) / np.timedelta64(1, "h")
    assert hours.values.tolist() == [[0, 6], [6, 9]]
    assert xfrk.open_dataset(path, "tp", sel={"step": "9h"}).step == np.timedelta64(9, "h")


def test_grib_messages_that_would_be_dropped_are_named():
    sums = files.grib_message(IMAGE, **SUM, stepRange="0-6")
    with pytest.raises(xfrk.InputError, match="stepRange is 0-6, 5-6"):
        xfrk.open_dataset(grib(sums, files.grib_message(IMAGE / 6, **SUM, stepRange="5-6")), "tp")
    assert xfrk.open_dataset(grib(sums, sums), "tp").tp.shape == IMAGE.shape


def test_a_grib_control_stands_among_its_members():
    keys = {"productDefinitionTemplateNumber": 1}
    members = [
        files.grib_message(IMAGE + n, **keys, number=n, typeOfProcessedData=4 if n else 3)
        for n in range(3)
    ]
    np.testing.assert_allclose(xfrk.open_dataset(grib(*members), "t").t, north_up(STEPS))


def test_a_grib_variable_of_another_day_is_named():
    july = files.grib_message(IMAGE, paramId=134, dataDate=20200701)
    with pytest.warns(xfrk.FRKWarning, match="'sp'.* valid at 2020-07-01"):
        xfrk.open_dataset(grib(files.grib_message(IMAGE), july), ["t", "sp"])


@pytest.mark.parametrize("path", ["in.parquet", "in.parquet/*/*.parquet"])
def test_parquet_keeps_its_decimals_and_the_dates_of_its_partitions(path):
    rows = daily()
    decimals = [Decimal(f"{value:.4f}") for value in rows.t]
    stored = rows.assign(t=decimals, time=rows.time.astype(str))
    stored.to_parquet("in.parquet", partition_cols=["time"], index=False)
    ds = xfrk.open_dataset(path)
    np.testing.assert_allclose(ds.t, rows.t)
    assert list(pd.to_datetime(ds.time.values)) == list(rows.time)


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_times_keep_their_zone_in_a_table(ending):
    rows = daily()
    rows.assign(time=rows.time.dt.tz_localize("Asia/Tokyo")).to_parquet("in.parquet")
    assert xfrk_says("fill", "in.parquet", "t", "--time", "-o", f"out.{ending}")[0] == ""
    written = getattr(pd, f"read_{ending}")(f"out.{ending}").time
    assert set(pd.to_datetime(written, utc=True)) == set(DAYS.tz_localize("Asia/Tokyo"))


LABELS = {
    "state": ["ND", "NA", "SD"],
    "town": ["Nan", "None", "Minot"],
    "code": ["12E3", "100", "7"],
    "gauge": ["1.10", "1.1", "2"],
    "zip": ["00501", "10001", "99950"],
    "cell": ["608533827635118079", "608533827651895295", "608533827651895297"],
    "serial": ["92233720368547758079", "92233720368547758078", "1"],
}


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("ending", ["csv", "parquet", "nc"])
def test_labels_come_back_as_they_were(kind, ending):
    model().save("model.nc")
    path = files.TABLES[kind](table(3)[["lon", "lat"]].assign(**LABELS), "towns")
    assert xfrk_says("predict", "model.nc", "--onto", path, "-o", f"out.{ending}")[0] == ""
    out = xfrk.open_dataset(f"out.{ending}")
    assert {name: list(map(str, out[name].values)) for name in LABELS} == LABELS


def test_ids_keep_their_spelling_when_files_are_joined():
    for at, ids in enumerate((["7", "8"], ["007", "A1"], ["NA", "9"])):
        table(2, at).assign(id=ids, depth=["NA", "NA"] if at else [1, 2]).to_csv(
            f"{at}.csv", index=False
        )
    ds = xfrk.open_dataset("*.csv")
    assert ds.id.values.tolist() == ["7", "8", "007", "A1", "NA", "9"]
    assert ds.depth.fillna(0).values.tolist() == [1, 2, 0, 0, 0, 0]


@pytest.mark.parametrize(("classes", "kept"), [(["ND", "SD"], "ND"), (["NA", "forest"], "")])
def test_a_class_is_missing_unless_it_is_a_code_like_the_others(classes, kept):
    table(4).assign(kind=2 * classes).to_csv("in.csv", index=False)
    assert xfrk.open_dataset("in.csv", ["t", "kind"]).kind[0] == kept


def test_two_commented_rows_are_names_and_units():
    lines = [
        f"{41000 + row.Index} {row.lat:7.3f} {row.lon:8.3f} {row.t:5.1f}"
        for row in table().itertuples()
    ]
    Path("in.txt").write_text(
        "\n".join(["#STN     LAT      LON  WTMP", "#text    deg      deg  degC", *lines])
    )
    ds = xfrk.open_dataset("in.txt")
    assert ds.WTMP.units == "degC"
    np.testing.assert_allclose(ds.WTMP, table().t, atol=0.051)


def test_joined_files_convert_errors_without_an_offset_and_share_rounded_axes():
    for at, (units, kind) in enumerate([("K", "f8"), ("degC", "f4")]):
        ds = STEPS[[at]].assign_attrs(units=units).to_dataset()
        attrs = {"units": units, "standard_name": "air_temperature standard_error"}
        ds["error"] = xr.full_like(ds.t, 0.2).assign_attrs(attrs)
        ds.assign_coords(lon=("lon", (ds.lon.values + 0.1).astype(kind), made.LON)).to_netcdf(
            f"{at}.nc"
        )
    ds = xfrk.open_dataset("*.nc")
    np.testing.assert_allclose(ds.t[1], STEPS[1] + 273.15)
    np.testing.assert_allclose(ds.error, 0.2)


def test_a_row_of_dashes_for_no_units_is_no_place():
    Path("in.csv").write_text("id,lon,lat\n,-,-\nA,6.5,46.5\nB,7.5,47.5\n")
    assert xfrk.open_dataset("in.csv").id.values.tolist() == ["A", "B"]
