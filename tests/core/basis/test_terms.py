"""Height and varying coefficients."""

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.dense import Dense, assert_close, assert_whole


def hills(count, seed):
    """Stations where the valleys have one pattern of weather, and the summits another."""
    ds = made.points(count, seed)
    weather = made.signal(ds.x, ds.y) * np.cos(np.pi * ds.h)
    noise = np.random.default_rng(seed + 9).normal(0, 0.1, count)
    return ds.assign(z=weather + noise, h=(1000 * ds.h).assign_attrs(units="m"))


def slope(ds):
    return 2 + 1.5 * np.sin(4 * ds.x)


def radar(count, seed):
    ds = made.points(count, seed)
    noise = np.random.default_rng(seed + 9).normal(0, 0.1, count)
    return ds.assign(z=slope(ds) * ds.h + 0.3 * made.signal(ds.x, ds.y) + noise)


CASES = {"vertical": hills, "varying": radar}


@pytest.mark.parametrize("option", CASES)
@pytest.mark.usefixtures("without_ripples")
def test_a_term_equals_dense_kriging(option, tmp_path):
    ds, target = CASES[option](120, 0), CASES[option](40, 1)
    model = ds.frk.fit("z", trend="h", stationary=True, **{option: "h"})
    dense, out = Dense(model, ds, covariates=["h"]), model.predict(target)
    mean, covariance = dense.joint(target)
    assert_close(out.z, mean, 1e-7)
    assert_close(out.z_se**2, np.diag(covariance), 1e-7)
    assert_close(model.parameters.log_likelihood, dense.log_likelihood(True), 1e-7)
    assert_whole(model, target, tmp_path)
    again = ds.frk.fit("z", trend="h", basis=model.basis, fixed=model.parameters, **{option: "h"})
    assert_close(again.predict(target).z, mean, 1e-6)


@pytest.mark.usefixtures("without_ripples")
def test_a_coefficient_map_equals_dense_kriging_of_the_slope():
    ds, target = radar(120, 0), radar(40, 1)
    model = ds.frk.fit("z", trend="h", varying="h", stationary=True)
    pair = xr.concat([target.assign(h=0 * target.h + h) for h in (0, 1)], "p")
    dense = Dense(model, ds, covariates=["h"])
    mean, covariance = dense.joint(pair, weights=0)
    difference = np.hstack([-np.eye(40), np.eye(40)])
    out = model.coefficient_map(target.drop_vars("h"))
    assert_close(out.h_coefficient, difference @ mean, 1e-7)
    assert_close(out.h_coefficient_se**2, np.diag(difference @ covariance @ difference.T), 1e-6)


@pytest.mark.filterwarnings("ignore:.*white noise")
@pytest.mark.parametrize("option", CASES)
def test_a_term_gains_where_it_is_real(option):
    ds, target = CASES[option](400, 0), CASES[option](500, 1)
    flat, out = (ds.frk.fit("z", trend="h", **o).predict(target) for o in ({}, {option: "h"}))
    assert made.rms(out.z - target.z) < 0.6 * made.rms(flat.z - target.z)
    assert 0.9 < made.covered(target.z, out) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("option", CASES)
def test_a_term_does_no_harm_on_a_flat_field(option):
    errors = np.zeros(2)
    for seed in range(24):  # The ratio varies by 1% from seed to seed, which is the whole margin.
        ds, target = made.points(200, seed), made.points(1000, 10 + seed)
        for at, options in enumerate(({}, {option: "h"})):
            errors[at] += made.rms(
                ds.frk.fit("z", trend="h", **options).predict(target).z - target.z
            )
    assert errors[1] < 1.01 * errors[0]


def test_a_varying_coefficient_is_recovered_and_drawn():
    model, target = radar(400, 0).frk.fit("z", trend="h", varying="h"), made.plane_grid()
    out = model.coefficient_map(target)
    assert made.rms(out.h_coefficient - slope(target)) < 0.15
    assert made.covered(slope(target).broadcast_like(target.h), out, "h_coefficient") > 0.9
    assert len(model.plot.coefficient_map().axes) == 2


def test_the_fine_scale_grows_with_the_covariate_where_the_data_show_that():
    ds = radar(400, 0)
    ds["z"] += ds.h * np.random.default_rng(5).normal(0, 0.8, 400)
    model = ds.frk.fit("z", trend="h", varying="h", stationary=True)
    low, high = (model.predict(ds.assign(h=0 * ds.h + h)).z_se.mean() for h in (0.05, 1))
    assert high > 2.2 * low


def test_height_may_be_in_any_units_and_need_not_be_in_the_trend():
    ds, target = hills(200, 0), hills(30, 1)
    model = ds.frk.fit("z", vertical="h")
    assert "4 layers" in repr(model)
    assert "m of it counts as 1" in repr(model)
    in_km = ds.assign(h=(ds.h / 1000 + 3).assign_attrs(units="km")).frk.fit("z", vertical="h")
    same = in_km.predict(target.assign(h=(target.h + 3000).assign_attrs(units="m")))
    xr.testing.assert_allclose(same, model.predict(target), atol=1e-5)
    assert model.predict(target).attrs["xfrk_vertical"] == "h"


def test_layers_are_dropped_if_every_height_is_the_same():
    ds = made.points()
    model = ds.assign(h=0 * ds.h).frk.fit("z", vertical="h")
    assert "dropped" in repr(model)
    xr.testing.assert_allclose(model.predict(ds), ds.frk.fit("z").predict(ds))


def test_levels_along_a_dimension_must_be_stacked():
    ds = made.points(60).drop_vars("h").expand_dims(depth=[0.0, 50, 200])
    ds["z"] = ds.z * np.cos(ds.depth / 100) + np.random.default_rng(0).normal(0, 0.1, (3, 60))
    with pytest.raises(xfrk.InputError, match=r"ds.stack\(point=\['depth', 'p'\]\)"):
        ds.frk.fit("z", vertical="depth")
    points = ds.stack(point=["depth", "p"]).reset_index("point")
    out = points.frk.fit("z", trend="depth", vertical="depth").predict(ds)
    assert made.rms(out.z - ds.z) < 0.6 * float(ds.z.std())


@pytest.mark.parametrize("option", CASES)
def test_terms_work_on_the_globe(option):
    ds = made.globe(300)
    out = ds.frk.fit("z", trend="h", **{option: "h"}).predict(new := made.globe(300, seed=5))
    assert made.rms(out.z - new.z) < 0.35


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vertical": "height"}, "'height', which the data lacks"),
        ({"vertical": 3}, "name of a variable"),
        ({"vertical": "label"}, "holds text"),
        ({"varying": "h"}, "Add it to the trend"),
        ({"varying": "h", "trend": "bs(h, df=4)"}, "one column of the trend"),
        ({"vertical": "h", "covariance": "exponential"}, "vertical cannot be combined"),
    ],
)
def test_bad_options_are_named(options, message):
    ds = made.points().assign(label=("p", ["a", "b"] * 75))
    with pytest.raises(xfrk.InputError, match=message):
        ds.frk.fit("z", **options)
