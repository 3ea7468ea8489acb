import subprocess
import sys

import numpy as np
import pytest

from tests import made
from xfrk.cf.units import are_same, rescaling


@pytest.mark.parametrize(
    ("units", "wanted", "factor", "offset"),
    [
        ("MPa", "dbar", 100, 0),
        ("mPa", "Pa", 1e-3, 0),
        ("mb", "Pa", 100, 0),
        ("mm/day", "m s-1", 1e-3 / 86400, 0),
        ("knots", "m s**-1", 1852 / 3600, 0),
        ("C", "K", 1, 273.15),
        ("°F", "degC", 5 / 9, -160 / 9),
        ("%", "1", 0.01, 0),
    ],
)
def test_a_conversion_is_that_of_udunits_and_of_common_usage(units, wanted, factor, offset):
    assert rescaling(units, wanted) == pytest.approx((factor, offset))
    assert rescaling(units, wanted, is_difference=True) == pytest.approx((factor, 0))


@pytest.mark.parametrize(
    ("units", "other"), [("mm", "kg m-2"), ("s", "Hz"), ("dBZ", "mm"), ("psu", "1")]
)
def test_other_quantities_are_not_converted(units, other):
    assert rescaling(units, other) is None


def test_spellings_of_one_unit_are_one():
    assert are_same("mm day-1", "mm/d")
    assert are_same("K", "degC", is_difference=True)
    assert not are_same("K", "degC")


def test_an_anomaly_takes_no_offset_and_stays_marked():
    marks = {"units_metadata": "temperature: difference"}
    ds = made.stations(40)
    ds["h"] = ds.h.assign_attrs(marks, units="degC")
    ds.z.attrs |= marks
    model = ds.frk.fit("z", trend="h", basis=ds.frk.basis(12))
    out = model.predict(ds.assign(h=ds.h.drop_attrs(deep=False).assign_attrs(units="K")))
    np.testing.assert_allclose(out.z, model.predict(ds).z)
    assert out.z.units_metadata == marks["units_metadata"]


def test_udunits_is_loaded_only_when_two_spellings_differ():
    code = (
        "import sys; from xfrk.cf.units import *; "
        "print(are_same('K', 'K'), length_in('a', '4km', 1.0), 'cf_units' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "True",
        "4000.0",
        "False",
    ]
