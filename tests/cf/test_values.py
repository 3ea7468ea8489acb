"""Values that are no plain numbers are understood or named."""

import re

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.command import xfrk_says
from tests.io.test_roles import TOWNS, table
from xfrk.cli.advice import in_flags

pytestmark = pytest.mark.usefixtures("folder")


def northerlies(name):
    rows = table(60)
    return rows.assign(**{name: (5 * rows.t % 360).round()})


@pytest.mark.parametrize(
    ("name", "declared"), [("wind_from_direction", None), ("dd", "wind_from_direction")]
)
def test_a_table_can_declare_a_direction(name, declared):
    ds = xfrk.open_dataset(northerlies(name), name, standard_name=declared)
    angles = ds.frk.fit(name).predict(TOWNS)[name]
    assert abs((angles + 180) % 360 - 180).max() < 45


@pytest.mark.parametrize("name", ["wind_dir", "WDIR", "mwd", "Windrichtung"])
def test_a_direction_that_is_not_declared_is_named(name):
    northerlies(name).to_csv("in.csv", index=False)
    assert (
        "--standard-name wind_from_direction" in xfrk_says("fit", "in.csv", name, "-o", "m.nc")[1]
    )


def with_non_detects(code):
    rows = table(60)
    rows["t"] = (rows.t + 3).round(2).clip(lower=0.5)
    rows.assign(t=rows.t.astype(str).mask(rows.t == 0.5, code)).to_csv("in.csv", index=False)
    return rows


@pytest.mark.parametrize("code", ["<0.5", "< 0.5", "≤0.50", "<=.5"])
def test_a_reading_below_a_limit_is_censored_or_refused(code):
    rows = with_non_detects(code)
    ds = xfrk.open_dataset("in.csv")
    for options in ({}, {"family": "censored", "floor": 0.2}):
        with pytest.raises(xfrk.InputError, match=r'family="censored" and floor=0.5'):
            ds.frk.fit("t", **options)
    found, right = (
        one.frk.fit("t", family="censored", floor=0.5).predict(TOWNS)
        for one in (ds, xfrk.open_dataset(rows))
    )
    xr.testing.assert_allclose(found, right)


def test_other_codes_of_a_laboratory_are_named():
    with_non_detects("ND")
    with pytest.warns(xfrk.FRKWarning, match="'ND'.*not detected"):
        xfrk.open_dataset("in.csv", "t")
    assert xfrk.open_dataset("in.csv", "t", missing="ND").t.isnull().any()
    for code in (">100", "BDL", "<LOD"):
        with_non_detects(code)
        with pytest.raises(xfrk.InputError, match=code):
            xfrk.open_dataset("in.csv").frk.fit("t")


@pytest.mark.parametrize("code", [-100, 0, 400.5])
def test_a_block_of_one_far_off_code_is_named(code):
    ds = made.cloudy()
    ds["z"] = ds.z + 285
    ds.z[2:6, 2:6] = code
    with pytest.warns(xfrk.FRKWarning) as said:
        ds.frk.fit("z", basis=ds.frk.basis(12))
    assert any(f"holds the value {code:g}," in str(one.message) for one in said)


LEVELS = {"flag_values": [0, 1, 2], "flag_meanings": "good_data not_bad bad_data"}
BITS = {"flag_masks": [1, 2], "flag_meanings": "coast retrieval_failed"}
ARGO = {"conventions": "Argo reference table 2"}


@pytest.mark.parametrize(
    ("name", "good", "bad", "attrs"),
    [
        ("quality_level", 1, 2, LEVELS),
        ("flags", 1, 3, BITS),
        ("z_QC", b"1", b"4", ARGO),
        ("Quality", "ok", "Suspect", {}),
    ],
)
def test_values_that_their_quality_flag_calls_bad_are_named(name, good, bad, attrs):
    ds = made.stations(80)
    ds[name] = "p", np.array([bad] * 20 + [good] * 60), attrs
    basis = ds.frk.basis(40)
    with pytest.warns(xfrk.FRKWarning, match=f"'{name}' marks 25.0%"):
        ds.frk.fit("z", basis=basis)
    ds.assign(z=ds.z.where(ds[name] == good)).frk.fit("z", basis=basis)
    ds.rename({name: "h_qc"}).frk.fit("z", basis=basis)


def test_a_trend_may_be_a_columns_exact_name():
    rows = table(60)
    rows["Elev (m)"] = np.random.default_rng(1).uniform(0, 2000, 60)
    rows["t"] -= 0.006 * rows["Elev (m)"]
    rows.to_csv("in.csv", index=False)
    assert xfrk_says("fit", "in.csv", "t", "--trend", "Elev (m)", "-o", "model.nc") == ("", "")
    for model in (xfrk.load("model.nc"), xfrk.open_dataset(rows).frk.fit("t", trend="Elev (m)")):
        assert model.coefficients.estimate[1] == pytest.approx(-0.006, abs=2e-4)


@pytest.mark.parametrize("name", ["h", "Elev (m)", "class"])
def test_the_advice_on_a_missing_covariate_is_python(name):
    model = made.points(30).rename(h=name).frk.fit("z", trend=[name])
    target = made.plane_grid().drop_vars("h")
    with pytest.raises(xfrk.InputError) as refusal:
        model.predict(target)
    (advice,) = re.findall(r"target\.assign\(.*\.\.\.\}?\)", str(refusal.value))
    assert model.predict(eval(advice.replace("...", "0.5"))).z.notnull().all()
    assert "assign" not in in_flags(refusal.value)
