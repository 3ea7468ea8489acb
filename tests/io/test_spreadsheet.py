import numpy as np
import pytest

import xfrk
from xfrk.io.reading.dialect import Dialect
from xfrk.io.reading.roles import Reader

CLEAN = (
    "lon,lat,höhe,date\n8.5,47.25,1022.5,2020-01-31\n9,46.125,,2020-02-01\n"
    "-7.75,45.5,640.25,2020-02-03\n"
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **dialect):
    (tmp_path / "in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Reader(Dialect(**dialect)).data(tmp_path / "in.csv", ["höhe", "date"])


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("1022,5", "1.022,5"),
        CLEAN.replace("1022.5", '"1,022.5"').replace("-7", "−7"),
        CLEAN.replace("höhe,date", "HÖHE,Date"),
        "Stations, spring 2020,,\n,,,\n# exported today\n"
        + CLEAN.replace("\n9", "\n\n,,,\n9")
        + "\nSource: survey\n",
        "# " + CLEAN,
        CLEAN.replace("\n", ",,\n"),
        *(
            CLEAN.replace(",,", f",{missing},")
            for missing in ("NA", "n/a", "#N/A", "NULL", "-", " ")
        ),
        CLEAN.replace("2020-01-31", "31/01/2020")
        .replace("2020-02-01", "1/2/2020")
        .replace("2020-02-03", "03/02/2020"),
        CLEAN.replace("2020-01-31", "1/31/20")
        .replace("2020-02-01", "2/1/20")
        .replace("2020-02-03", "2/3/20"),
        CLEAN.replace("2020-01-31", "31 Jan 2020")
        .replace("2020-02-01", '"Feb 1, 2020"')
        .replace("2020-02-03", "2020/02/03"),
    ],
)
def test_a_spreadsheets_variant_equals_the_clean_file(tmp_path, content):
    ds = read(tmp_path, content)
    assert ds.identical(read(tmp_path, CLEAN))
    np.testing.assert_array_equal(ds["höhe"], [1022.5, np.nan, 640.25])
    assert ds.date[1] == np.datetime64("2020-02-01")


def test_units_in_a_heading_become_an_attribute(tmp_path):
    assert read(tmp_path, CLEAN.replace("höhe", "Höhe (m)"))["höhe"].units == "m"


@pytest.mark.parametrize(
    ("content", "message", "dialect", "expected"),
    [
        ("x;y;höhe\n1;2;1,022\n3;4;640\n", r"'1,022'.*line 2.*decimal=", {"decimal": ","}, 1.022),
        ("x;y;höhe\n1;2;1.022\n3;4;640\n", r"'1.022'.*line 2.*decimal=", {"decimal": ","}, 1022),
        (
            "x,y,höhe,date\n1,2,3,01/02/2020\n3,4,5,03/02/2020\n",
            "day_first=",
            {"day_first": True},
            3,
        ),
    ],
)
def test_what_could_be_read_two_ways_is_asked_about(tmp_path, content, message, dialect, expected):
    with pytest.raises(xfrk.InputError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **dialect)["höhe"][0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("46.125", "46.1x"), r"'46.1x' in 'lat', line 3"),
        (CLEAN.replace("640.25", "640,25"), "line 4.*5 cells"),
        (CLEAN.replace("date", "lat"), "two columns"),
        ("1,2,3\n4,5,6\n", "header"),
        ("", "header"),
        (bytes(range(256)), "neither NetCDF"),
    ],
)
def test_a_broken_table_is_refused(tmp_path, content, message):
    with pytest.raises(xfrk.InputError, match=message):
        read(tmp_path, content)
