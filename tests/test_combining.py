import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

import xfrk
from tests import made
from tests.cf.test_output import assert_follows_cf
from xfrk.combining.ordering import in_order

GRID = made.lonlat_grid(np.linspace(-9, 9, 7), np.linspace(41, 51, 5))


@pytest.fixture(scope="module")
def models():
    ds = made.network(12, 20)
    ds = ds.assign(low=ds.z, high=ds.z.copy(data=ds.z + 1.5), rain=ds.z.assign_attrs(units="mm"))
    ds.time.attrs["standard_name"] = "time"
    del ds.rain.attrs["standard_name"]
    return {name: ds.frk.fit(name, time=True) for name in ("low", "high", "rain")}


@pytest.fixture(scope="module")
def ordered(models):
    return xfrk.combine(list(models.values()), order=("low", "high"))


@given(st.integers(0, 1000), st.integers(2, 4))
def test_crossings_are_mended_as_by_isotonic_regression(seed, count):
    generator = np.random.default_rng(seed)
    values, variances = generator.normal(size=(count, 20)), generator.gamma(2, size=(count, 20))
    expected = [
        isotonic_regression(own, weights=1 / variance).x
        for own, variance in zip(values.T, variances.T, strict=True)
    ]
    np.testing.assert_allclose(np.transpose(in_order(values, variances)), expected)


def test_a_missing_value_takes_no_part_in_the_order():
    values = np.array([[3.0], [np.nan], [1.0]])
    np.testing.assert_allclose(np.ravel(in_order(values, np.ones((3, 1)))), [2, np.nan, 2])


def test_members_in_order_never_cross_and_the_others_are_unchanged(models, ordered, tmp_path):
    free = xfrk.combine(list(models.values())).simulate(GRID, members=30, seed=4)
    members = ordered.simulate(GRID, members=30, seed=4)
    crossed = free.low > free.high
    assert crossed.any()
    assert (members.low <= members.high).all()
    xr.testing.assert_equal(members.where(~crossed).low, free.where(~crossed).low)
    xr.testing.assert_equal(members.rain, free.rain)
    assert members.attrs["xfrk_seed"] == "4"
    assert_follows_cf(members, tmp_path)


def test_each_variable_has_its_own_numbers_whatever_it_is_combined_with(models):
    both = xfrk.combine([models["low"], models["rain"]]).simulate(GRID, members=200, seed=0)
    assert abs(xr.corr(both.low, both.rain, "realization").mean()) < 0.03
    alone = xfrk.combine([models["rain"]]).simulate(GRID, members=200, seed=0)
    xr.testing.assert_equal(alone.rain, both.rain)


def test_members_are_lazy_and_chunks_change_nothing(ordered):
    lazy = ordered.simulate(GRID, members=4, seed=1, chunks={"lon": 3, "realization": 3})
    assert lazy.low.chunksizes["realization"] == (3, 1)
    xr.testing.assert_allclose(lazy, ordered.simulate(GRID, members=4, seed=1))


@pytest.mark.parametrize("verb", ["predict", "average"])
def test_results_are_those_of_each_model(models, ordered, verb, tmp_path):
    out = getattr(ordered, verb)(GRID, period="all", statistic={"rain": "sum"})
    for name, statistic in (("low", "mean"), ("rain", "sum")):
        own = getattr(models[name], verb)(GRID, period="all", statistic=statistic)
        xr.testing.assert_allclose(out[list(own)], own)
    assert_follows_cf(out, tmp_path)


def test_errors_can_be_left_out(ordered):
    assert set(ordered.predict(GRID, se=False)) - {"crs"} == {"low", "high", "rain"}


@pytest.mark.parametrize(
    ("names", "order", "words"),
    [
        ([], None, "one or more models"),
        (["low", "low"], None, "two of the models"),
        (["low", "high"], ("low", "tmax"), "order must name"),
        (["low", "rain"], ("low", "rain"), "same units"),
    ],
)
def test_what_cannot_be_combined_is_named(models, names, order, words):
    with pytest.raises(xfrk.InputError, match=words):
        xfrk.combine([models[name] for name in names], order)


def test_models_of_other_times_are_not_silently_aligned(models):
    shorter = made.network(8, 20).frk.fit("z", time=True)
    with pytest.raises(xfrk.InputError, match="different times"):
        xfrk.combine([models["low"], shorter]).predict(GRID)
