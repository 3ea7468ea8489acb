"""Censoring at a floor and a ceiling, and the warning of results that are impossible."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats
from scipy.special import ndtr

import xfrk
from tests import made
from tests.command import xfrk_says
from tests.dense import assert_close, assert_same, assert_whole
from xfrk.core.data.observations import Observations
from xfrk.core.noise.censored import Bounded

BOUNDED = {"family": "censored", "ceiling": 100}
FAMILIES = [Bounded(None, 0, 100), Bounded(None, -5, 20, 2.0), Bounded("sqrt", 0, 100, 3.5)]


def cover(seed=0, sharp=True):
    """A grid in per cent with patches hidden, which lies at a limit in many cells."""
    field = made.rough((30, 36), 3.0, seed) + 0.03 * made.rough((30, 36), 0, seed + 1)
    share = 1.002 * ndtr(4 * field) - 0.001 if sharp else 0.5 + 0.6 * field
    truth = xr.DataArray(100 * share.clip(0, 1), dims=("y", "x"), attrs={"units": "%"})
    hidden = made.rough((30, 36), 1.2, seed + 2) > 0.5
    coords = {"y": np.arange(30.0), "x": np.arange(36.0)}
    return xr.Dataset({"z": truth.where(~hidden), "truth": truth}, coords)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("share", "spread"), [(0.5, 0.1), (-0.2, 0.3), (1.1, 0.05), (0.3, 3.0)])
def test_the_moments_are_those_of_numerical_integration(family, share, spread):
    width = family.top - family.level
    normal = stats.norm(family.level + share * width, spread * width)

    def raw(power):
        inside = integrate.quad(
            lambda f: family.inverse(np.array(f), 0.0) ** power * normal.pdf(f),
            family.level,
            family.top,
        )[0]
        at_floor = family.floor**power * normal.cdf(family.level)
        return inside + at_floor + family.ceiling**power * normal.sf(family.top)

    mean, sd = family.moments(np.array([normal.mean()]), np.array([normal.var()]), 0.0)
    assert mean[0] == pytest.approx(raw(1), abs=2e-3)
    assert sd[0] == pytest.approx(np.sqrt(raw(2) - raw(1) ** 2), abs=5e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_value_at_either_limit_tilts_its_cavity_as_numerical_integration_does(family):
    width = family.top - family.level
    cavity, noise = stats.norm(family.level + 0.7 * width, 0.4 * width), (0.1 * width) ** 2
    values = family.forward(np.array([family.floor, family.ceiling], float))
    mean, variance = family.tilted(
        Observations(np.zeros((2, 2)), value=values),
        np.full(2, noise),
        np.full(2, cavity.mean()),
        np.full(2, cavity.var()),
    )
    f = np.linspace(*cavity.ppf([1e-12, 1 - 1e-12]), 20_001)
    for at, beyond in enumerate([family.level - f, f - family.top]):
        weights = cavity.pdf(f) * ndtr(beyond / np.sqrt(noise))
        centre = np.average(f, weights=weights)
        assert mean[at] == pytest.approx(centre, abs=1e-6 * width)
        assert variance[at] == pytest.approx(np.average((f - centre) ** 2, weights=weights), 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_warp_goes_there_and_back_and_has_its_stated_slope(family):
    values = np.linspace(family.floor, family.ceiling, 41)
    assert_close(family.inverse(family.forward(values), 0.0), values, 1e-9)
    plain = np.linspace(family.level, family.top, 41)[1:-1]
    slope = (family.warped(plain + 1e-6) - family.warped(plain - 1e-6)) / 2e-6
    assert_close(family.stretch(family.warped(plain)), slope, 1e-5)


def test_a_sharp_edge_is_filled_within_its_limits_and_better_than_by_clipping():
    ratios, coverages = [], []
    for seed in range(3):
        ds = cover(seed)
        with pytest.warns(xfrk.FRKWarning, match="floor=0, ceiling=100"):
            plain = ds.frk.fill("z").z.clip(0, 100)
        model = ds.frk.fit("z", **BOUNDED)
        out = model.predict(ds, quantiles=[0.025, 0.975]).where(ds.z.isnull())
        assert 0 <= float(out.z_quantile.min()) <= float(out.z_quantile.max()) <= 100
        assert 0 <= float(out.z.min()) <= float(out.z.max()) <= 100
        ratios.append(made.rms(out.z - ds.truth) / made.rms((plain - ds.truth).where(out.z >= 0)))
        low, high = out.z_quantile
        coverages.append(((low <= ds.truth) & (ds.truth <= high)).sum() / out.z.count())
    assert np.mean(ratios) < 0.9
    assert 0.92 < np.mean(coverages) < 0.995


def test_the_likelihood_warps_a_sharp_edge_and_not_a_field_that_is_only_cut_off():
    sharp, plain = (cover(sharp=sharp).frk.fit("z", **BOUNDED) for sharp in (True, False))
    assert sharp._fit.field.transform.warp >= 2
    assert plain._fit.field.transform.warp <= 0.5


def test_members_exceedances_and_files_keep_both_limits(tmp_path):
    ds = cover()
    model = ds.frk.fit("z", **BOUNDED)
    members = model.simulate(ds, members=400, seed=0).z
    out = model.predict(ds, exceed=[-1, 15, 100])
    assert (float(members.min()), float(members.max())) == (0, 100)
    assert made.rms(members.mean("realization") - out.z) < 0.1 * made.rms(out.z_se)
    chances = (members > out.threshold).mean("realization")
    assert float(abs(chances - out.z_exceedance).max()) < 0.12
    assert out.attrs["xfrk_ceiling"] == "100.0"
    assert_whole(model, ds, tmp_path)
    assert_same(ds.frk.fit("z", like=tmp_path / "model.nc").predict(ds).z, out.z, 1e-6)


def test_validation_takes_a_value_beyond_the_ceiling_as_the_ceiling():
    ds = cover(sharp=False)
    beyond = ds.assign(z=ds.z.where(ds.z != 100, 140))
    scores = (one.frk.cross_validate("z", folds="loo", **BOUNDED).rmse for one in (ds, beyond))
    assert_same(*scores)


def test_the_command_takes_a_ceiling(folder):
    cover()[["z"]].to_netcdf("in.nc")
    assert xfrk_says(*"fill in.nc z --family censored --ceiling 100 -o out.nc".split())[0] == ""
    assert_same(xr.load_dataset("out.nc").z, cover().frk.fill("z", **BOUNDED).z, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ceiling": 100}, "belongs to family='censored'"),
        (BOUNDED | {"floor": 100}, "must lie above the floor"),
        (BOUNDED | {"ceiling": "top"}, "must be a number"),
    ],
)
def test_a_ceiling_that_cannot_apply_is_refused(options, message):
    with pytest.raises(xfrk.InputError, match=message):
        cover().frk.fit("z", **options)


@pytest.mark.parametrize(
    ("scale", "attrs", "message"),
    [
        (1, {"units": "percent"}, "below 0 or above 100.*floor=0, ceiling=100"),
        (0.01, {"units": "1", "standard_name": "sea_ice_area_fraction"}, "floor=0, ceiling=1\\."),
        (1, {"valid_range": [0.0, 100.0]}, "floor=0, ceiling=100"),
        (1, {"units": "kg m-2 s-1"}, "below 0, which.*floor=0\\."),
        (1, {"units": "mm", "standard_name": "lwe_thickness_of_precipitation_amount"}, "floor=0"),
        (2, {"units": "%"}, "below 0, which.*floor=0\\."),
    ],
)
def test_an_impossible_result_is_named_with_its_cure(scale, attrs, message, tmp_path):
    ds = cover()
    ds["z"] = ds.z.dims, scale * ds.z.values, attrs
    ds.frk.fit("z").save(tmp_path / "model.nc")
    model = xfrk.load(tmp_path / "model.nc")
    with pytest.warns(xfrk.FRKWarning, match=message):
        model.predict(ds)
    lazy = model.predict(ds.chunk())
    with pytest.warns(xfrk.FRKWarning, match=message):
        lazy.compute()


def test_a_quantity_that_may_be_negative_gets_no_such_warning():
    ds = cover()
    out = ds.assign(z=(ds.z - 50).assign_attrs(units="%")).frk.fill("z")
    assert float(out.z.min()) < -50
