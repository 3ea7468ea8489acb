"""Every pair of features, under every verb, gives right values or is refused by name."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.pairs import FEATURES, case

LIKELIHOODS = ("poisson", "binomial", "censored", "ceiling")
REFUSED = {
    frozenset(pair)
    for firsts, seconds in [
        (["cells"], ["log", "sqrt", "tracks", *LIKELIHOODS]),
        (["poisson", "binomial"], ["log", "sqrt", "noise"]),
        (["tracks"], ["tiles", *LIKELIHOODS]),
        (["tiles"], ["pool", "basis", "sources"]),
        (["seasons"], ["tiles", "sources", "cells"]),
    ]
    for pair in itertools.product(firsts, seconds)
}
PAIRS = [
    pair
    for pair in itertools.combinations(FEATURES, 2)
    if FEATURES[pair[0]].kind != FEATURES[pair[1]].kind
]
WORKING = [(name,) for name in FEATURES] + [
    pytest.param(pair, marks=pytest.mark.slow) for pair in PAIRS if frozenset(pair) not in REFUSED
]


@pytest.mark.parametrize(
    "names", [pair for pair in PAIRS if frozenset(pair) in REFUSED], ids="+".join
)
def test_a_refused_pair_is_named_and_is_in_the_manual(names):
    ds, options = case(set(names))
    with pytest.raises(xfrk.InputError, match="cannot be combined") as refusal:
        ds.frk.fit("z", **options)
    words = [FEATURES[name].word for name in names]
    assert all(word in str(refusal.value) for word in words)
    limits = (Path(__file__).parents[1] / "docs" / "limits.md").read_text()
    lines = re.findall(r"^\|.*", limits, re.MULTILINE)
    assert any(all(word in line for word in words) for line in lines)


def check_prediction(out, ds):
    """The gaps are filled with skill, and their errors are of the right size."""
    error = (out.z - ds.truth).where(ds.hidden)
    assert made.rms(error) < 0.75 * float(ds.truth.std())
    assert 0.55 < made.rms(error) / made.rms(out.z_se.where(ds.hidden)) < 1.6


def check_draws(model, target, out, grids):
    """Draws have the prediction's mean and spread, and regional means agree with both."""
    draws = model.simulate(target, members=150, seed=0, **grids).z.compute()
    assert made.rms(draws.mean("realization") - out.z) < 0.2 * made.rms(out.z_se)
    assert 0.85 < made.rms(draws.std("realization")) / made.rms(out.z_se) < 1.15
    if "row" not in target.dims:
        space = [dim for dim in out.z.dims if dim != "time"]
        mean = model.average(target.drop_vars(["x_b", "y_b"], errors="ignore"), **grids).squeeze(
            "region"
        )
        np.testing.assert_allclose(mean.z, out.z.mean(space), atol=0.01 * float(out.z.std()))
        ratio = made.rms(draws.mean(space).std("realization")) / made.rms(mean.z_se)
        assert 0.7 < ratio < 1.4
    if "xfrk_time_model" in out.attrs and "row" not in target.dims:
        whole = model.predict(target, period="all", **grids).compute().isel(time=0)
        np.testing.assert_allclose(whole.z, out.z.mean("time"), atol=1e-6)
        assert 0.8 < made.rms(draws.mean("time").std("realization")) / made.rms(whole.z_se) < 1.25


@pytest.mark.parametrize("names", WORKING, ids="+".join)
def test_features_work_together(names, tmp_path):
    ds, options = case(set(names))
    model, target = ds.frk.fit("z", **options), ds.drop_vars("z")
    grids = {"covariates": options.get("covariates")}
    again = grids | {"sources": options.get("sources")}
    out = model.predict(target, **grids).compute()
    as_observed = model.predict(target, support=options.get("support", "points"), **grids).compute()
    check_prediction(as_observed, ds)
    check_draws(model, target, out, grids)
    if "sources" in names:
        assert -3 < float(model.sources.scale.median()) < -1
    if "varying" in names:
        slopes = model.coefficient_map(target).compute()
        assert float(slopes.h_coefficient.mean()) > 0.1
        assert 0 < float(slopes.h_coefficient_se.mean()) < 0.5

    model.save(tmp_path / "model.nc")
    like = ds.frk.fit("z", like=tmp_path / "model.nc", **again)
    for twin in (xfrk.load(tmp_path / "model.nc"), like):
        same = twin.predict(target, **grids).compute()
        xr.testing.assert_allclose(same, out, rtol=1e-4, atol=1e-5)

    filled = ds.frk.fill("z", like=model, **again).compute()
    np.testing.assert_allclose(filled.z, as_observed.z.where(ds.hidden, ds.z), rtol=1e-3, atol=1e-3)

    residuals = abs(model.residuals().compute())
    assert int(residuals.count()) == int(ds.z.count())
    if "floor" in options:  # A value far beyond a limit says nothing, so has no residual.
        values = ds.z.compute()
        is_inside = (values > options["floor"]) & (values < options.get("ceiling", np.inf))
        residuals = residuals.where(is_inside)
    assert 0.45 < float(residuals.median()) < 0.95  # That of a standard normal is 0.67.


@pytest.mark.slow
@pytest.mark.parametrize("name", FEATURES)
def test_each_feature_makes_a_data_set(name):
    """Combined models, masked members, totals and the report on stations, or a named refusal."""
    ds, options = case({name})
    target, grids = ds.drop_vars("z"), {"covariates": options.get("covariates")}
    model = ds.frk.fit("z", **options)
    twin = ds.rename(z="twin").frk.fit("twin", **options)
    east = target.x > 12
    both = xfrk.combine([model, twin], order=("z", "twin"))
    members = both.simulate(target, members=4, seed=0, where=east, **grids).compute()
    assert (members.z.notnull() == east).all()
    assert not (members.z > members.twin).any()
    assert (members.z < members.twin).any()

    if options.get("time") and "row" not in ds.dims:
        totals = model.predict(target, period="all", statistic="sum", **grids).z.isel(time=0)
        each = model.predict(target, **grids).z
        np.testing.assert_allclose(totals, each.sum("time").transpose(*totals.dims), atol=1e-5)

    if {"site", "row"} & set(ds.dims) and name != "tracks":
        report = model.stations()
        assert int(report["count"].sum()) == int(ds.z.count())
        assert report.suspect.mean() <= 0.05
    else:
        with pytest.raises(xfrk.InputError, match="fixed stations"):
            model.stations()
