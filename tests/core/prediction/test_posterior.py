"""Every fast path against dense kriging."""

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.dense import Dense, assert_close, internals
from xfrk.core.covariance.lags import dips
from xfrk.core.noise import weighting
from xfrk.settings import PAIRINGS

VALID = [(covariance, method) for covariance, methods in PAIRINGS.items() for method in methods]


def check(model, ds, target, restricted, covariates=("h",), **errors):
    dense = Dense(model, ds, covariates=covariates, **errors)
    mean, covariance = dense.joint(target, target.w.values if "weights" in errors else 1)
    out = model.predict(target)
    assert_close(out.z, mean)
    np.testing.assert_allclose(out.z_se.values.ravel(), np.sqrt(np.diag(covariance)), rtol=1e-8)
    assert_close(model.parameters.log_likelihood, dense.log_likelihood(restricted))
    assert_close(model.coefficients.estimate, dense.beta)
    assert_close(model.coefficients.se, np.sqrt(np.diag(dense.c)))


@pytest.mark.parametrize(("covariance", "method"), VALID)
@pytest.mark.parametrize("make", [made.points, made.globe])
@pytest.mark.parametrize("unequal", [False, True])
def test_each_pairing_equals_dense_kriging(covariance, method, make, unequal):
    ds = make(200)
    errors = {"noise": "sd", "weights": "w"} if unequal else {}
    model = ds.frk.fit(
        "z", trend="h", basis=ds.frk.basis([12, 32]), covariance=covariance, method=method,
        noise_sd=errors.get("noise"), fine_scale_weights=errors.get("weights"),
    )  # fmt: skip
    check(model, ds, make(40, seed=1), method == "reml", **errors)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("noise_sd", [None, 0.1, "nugget", "variogram"])
@pytest.mark.parametrize("make", [made.points, made.stations, made.globe])
@pytest.mark.usefixtures("without_ripples")
def test_the_default_model_equals_dense_kriging(method, noise_sd, make):
    ds = make()
    model = ds.frk.fit("z", trend="h", method=method, noise_sd=noise_sd)
    check(model, ds, make(40, seed=1), method == "reml")


@pytest.mark.usefixtures("without_ripples")
def test_the_default_model_of_a_grid_equals_dense_kriging():
    ds = made.cloudy()
    check(
        ds.frk.fit("z"),
        ds,
        ds.isel(lat=slice(None, None, 3), lon=slice(None, None, 2)),
        True,
        covariates=(),
    )


@pytest.mark.parametrize("function", ["wendland", "gaussian", "bspline"])
def test_each_function_equals_dense_kriging(function):
    ds = made.stations()
    model = ds.frk.fit("z", trend="h", basis=ds.frk.basis([16, 300], function=function))
    check(model, ds, made.stations(40, seed=1), True)


def test_normalised_latticekrig_has_unit_variance_and_equals_dense_kriging():
    ds = made.points()
    covariance = xfrk.SAR(a_wght=4.5, nu=1, normalize=True)
    model = ds.frk.fit("z", trend="h", basis=ds.frk.lattice(5, 2, buffer=2), covariance=covariance)
    check(model, ds, made.points(40, seed=1), True)
    s = model.basis.matrix(ds).toarray()
    assert_close(
        np.diag(s @ model.knot_covariance() @ s.T), np.full(150, model.parameters.process_variance)
    )


def test_errors_too_varied_to_interpolate_give_the_same_fit(monkeypatch):
    ds, options = made.points(), {"trend": "h", "noise_sd": "sd", "fine_scale_weights": "w"}
    interpolated = ds.frk.fit("z", **options)
    monkeypatch.setattr(weighting, "_MAX_LOG_SPREAD", 0)
    direct = ds.frk.fit("z", **options)
    assert isinstance(direct._fit.single[0].statistics, weighting.Repeated)
    xr.testing.assert_allclose(direct.predict(ds), interpolated.predict(ds), rtol=1e-7)


def test_fine_scale_at_observed_places_equals_dense_kriging():
    ds = made.points()
    model = ds.frk.fit(
        "z", trend="h", basis=ds.frk.basis(30), noise_sd="sd", fine_scale_weights="w"
    )
    dense = Dense(model, ds, covariates=["h"], noise="sd", weights="w")
    mean, covariance = dense.joint(ds, ds.w.values, np.diag(dense.fine * dense.v))
    out = model.predict(ds, fine_scale=True)
    assert_close(out.z, mean)
    assert_close(out.z_se, np.sqrt(np.diag(covariance)))
    elsewhere = made.points(20, seed=1)
    assert model.predict(elsewhere, fine_scale=True).equals(model.predict(elsewhere))


def test_fine_scale_at_a_repeated_place_is_the_mean_of_its_readings():
    ds = made.points()
    ds = xr.concat([ds, ds.isel(p=[0]).assign(z=lambda one: one.z + 0.3)], "p")
    model = ds.frk.fit("z", trend="h", basis=ds.frk.basis(30), noise_sd=0.1)
    dense, place = Dense(model, ds, covariates=["h"]), ds.isel(p=[0])
    mean, covariance = dense.joint(place, 0.5, dense.fine / 2 * (ds.x == place.x.item()).values)
    out = model.predict(place, fine_scale=True)
    assert_close(out.z, mean)
    assert_close(out.z_se, np.sqrt(covariance[0]))


def test_targets_beyond_a_users_basis_get_the_trend_and_one_warning():
    ds = made.points()
    model = ds.frk.fit("z", trend="h", basis=ds.frk.basis(30))
    far = ds.assign_coords(x=ds.x + 10)
    with pytest.warns(xfrk.FRKWarning, match="no basis function reaches") as caught:
        out = model.predict(far, chunks=20).compute()
    assert len(caught) == 1
    assert_close(out.z, Dense(model, ds, covariates=["h"]).joint(far)[0])


def test_far_beyond_the_default_basis_the_error_is_the_fields_and_the_trends():
    model = made.stations().frk.fit("z", stationary=True)
    with pytest.warns(xfrk.FRKWarning, match="far from the data"):
        found, out = model.parameters, model.predict(made.lonlat_grid([170.0], [-40.0]))
    known = found.fine_scale_variance + model.coefficients.se.item() ** 2
    prior = np.diag(model.knot_covariance())
    basis = model.basis._functions
    coarse, fine = basis.spans
    # The fine level keeps the variance that its field has at a knot where it begins to fade.
    level = basis.levels[1]
    rim = np.flatnonzero((level.taper > 0.5) & (level.taper < 1))
    rows = level.rows(level.nodes()[rim]).to_csr(level.size).toarray() / level.taper
    rows /= rows.sum(axis=1, keepdims=True)
    at_rim = np.median(np.sum(rows @ model.knot_covariance()[fine, fine] * rows, axis=1))
    of_fine = out.z_se.item() ** 2 - float(known) - prior[coarse].max()
    assert of_fine == pytest.approx(at_rim, rel=0.15)

    # Exactly: K at the rim's median knot by B⁻¹, which is K's root, less the least dip.
    values, vectors = np.linalg.eigh(model.knot_covariance()[fine, fine])
    median = rim[np.argsort((vectors**2 @ np.sqrt(values))[rim])[len(rim) // 2]]
    covariance = model._fit.spec.prior.at(internals(model)[1].theta)
    least_dip = dips(level, covariance.semivariances(1)).min()
    stand_ins = prior[coarse].max() + prior[fine][median] - least_dip
    assert out.z_se.item() ** 2 == pytest.approx(float(known) + stand_ins, rel=1e-6)
