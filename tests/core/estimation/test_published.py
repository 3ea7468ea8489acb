"""Each published estimator against a literal, dense transcription of its equations."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from scipy.spatial.distance import cdist

import xfrk
from tests import made
from tests.dense import Dense, assert_close, internals
from xfrk.core.estimation.em import Iteration
from xfrk.core.estimation.moments import bin_centres
from xfrk.core.estimation.search import Held


def test_an_em_step_equals_equation_4():
    ds = made.points()
    model = ds.frk.fit(
        "z", trend="h", basis=ds.frk.basis(25), method="em", noise_sd="sd", fine_scale_weights="w"
    )
    problem, estimate = internals(model)
    step = Iteration(problem, Held()).visit(np.append(estimate.theta, estimate.fine)).next

    d = Dense(model, ds, covariates=["h"], noise="sd", weights="w")
    k, s, inverse, y = d.k, d.s, d.inverse, d.residual[:, None]
    eta = k @ s.T @ inverse @ y
    assert_close(step[:-1], k - k @ s.T @ inverse @ s @ k + eta @ eta.T)
    change = np.trace(inverse @ (y @ y.T @ inverse - np.eye(150)) @ np.diag(d.v))
    assert_close(step[-1], d.fine + d.fine**2 / 150 * change)


@pytest.mark.parametrize("covariance", ["full", "identity"])
@pytest.mark.parametrize("accelerate", [False, True])
def test_ems_likelihood_never_falls(covariance, accelerate):
    problem, _ = internals(
        made.points().frk.fit("z", trend="h", covariance=covariance, method="em")
    )
    values = [
        visit.value for visit in itertools.islice(Iteration(problem, Held()).climb(accelerate), 30)
    ]
    assert np.all(np.diff(values) > -1e-9)
    assert values[-1] > values[0] + 1


def test_em_for_identity_reaches_ml_and_acceleration_shortens_it():
    ds = made.points()
    options = {"trend": "h", "basis": ds.frk.basis(120), "covariance": "identity"}
    ml, fast, plain = (
        ds.frk.fit("z", method=m, **options).parameters
        for m in ("ml", "em", xfrk.EM(accelerate=False))
    )
    assert fast.log_likelihood == pytest.approx(float(ml.log_likelihood), abs=1e-6)
    assert fast.iterations < plain.iterations


def test_em_warns_if_it_stops_unconverged():
    with pytest.warns(xfrk.FRKWarning, match="did not converge"):
        model = made.points().frk.fit("z", method=xfrk.EM(max_iterations=2))
    assert not model.parameters.converged


@pytest.mark.parametrize("covariance", ["identity", "exponential"])
@pytest.mark.parametrize("errors", [{}, {"noise": "sd", "weights": "w"}])
@pytest.mark.parametrize("domain", [None, (-1, 0, 1, 1)], ids=["full rank", "knots without data"])
def test_the_reduced_likelihood_equals_equations_5_and_11(covariance, errors, domain):
    ds = made.points()
    model = ds.frk.fit(
        "z", trend="h", basis=ds.frk.basis(40, domain=domain), covariance=covariance,
        method="reduced",
        noise_sd=errors.get("noise", 0.1), fine_scale_weights=errors.get("weights"),
    )  # fmt: skip
    d = Dense(model, ds, covariates=["h"], **errors)
    q_x2 = linalg.qr(d.x)[0][:, 2:]
    q, r, order = linalg.qr(q_x2.T @ d.s, mode="economic", pivoting=True)
    rank = np.sum(np.abs(np.diag(r)) > 1e-9)
    assert (rank < len(order)) == (domain is not None)
    q1, r1 = q_x2 @ q[:, :rank], r[:rank, np.argsort(order)]
    y, sigma = q1.T @ d.y, r1 @ d.k @ r1.T + q1.T @ np.diag(d.d) @ q1
    expected = -0.5 * (
        y @ np.linalg.solve(sigma, y) + np.linalg.slogdet(sigma)[1] + rank * np.log(2 * np.pi)
    )
    assert_close(model.parameters.reduced_log_likelihood, expected)


@pytest.mark.parametrize("nu", [0.5, 1, 1.5])
def test_the_matern_k_equals_equation_10(nu):
    ds = made.points()
    model = ds.frk.fit("z", trend="h", basis=ds.frk.basis(25), covariance=xfrk.Matern(nu=nu))
    xy, found = np.column_stack([ds.x, ds.y]), model.parameters
    lag = np.maximum(cdist(xy, xy) / float(found.range), 1e-30)
    sigma = (
        float(found.process_variance)
        / (2 ** (nu - 1) * special.gamma(nu))
        * lag**nu
        * special.kv(nu, lag)
    )
    q1, r1 = np.linalg.qr(model.basis.matrix(ds).toarray())
    values, vectors = (part[..., -len(r1) :] for part in np.linalg.eigh(sigma))
    half = np.linalg.solve(r1, q1.T @ vectors)
    assert_close(model.knot_covariance(), half @ np.diag(values) @ half.T)


@pytest.mark.parametrize("weighted", [False, True])
def test_moments_equal_cressie_and_johannesson(weighted):
    ds = made.points(4000)
    model = ds.frk.fit(
        "z", trend="h", basis=ds.frk.basis(20), method=xfrk.Moments(weighted=weighted)
    )
    s, x = model.basis.matrix(ds).toarray(), np.column_stack([np.ones(4000), ds.h])
    residual = ds.z.values - x @ np.linalg.lstsq(x, ds.z.values)[0]
    centres = bin_centres(internals(model)[0], None)
    w = np.eye(len(centres))[cdist(np.column_stack([ds.x, ds.y]), centres).argmin(axis=1)].T
    counts = w.sum(axis=1)
    mean, square = w @ residual / counts, w @ residual**2 / counts
    sigma = np.outer(mean, mean) + np.diag(square - mean**2)
    a = np.diag(
        np.sqrt(np.sqrt(counts) / (np.sqrt(2) * square)) if weighted else np.ones(len(counts))
    )
    sigma, v, (q, r) = a @ sigma @ a, a @ a, np.linalg.qr(a @ (w @ s / counts[:, None]))

    def outside(matrix):
        return matrix - q @ q.T @ matrix @ q @ q.T

    fine = np.sum(outside(sigma) * outside(v)) / np.sum(outside(v) ** 2)
    values, vectors = np.linalg.eigh(q.T @ (sigma - fine * v) @ q)
    half = np.linalg.solve(r, vectors * np.sqrt(np.maximum(values, 1e-6 * values.max())))
    assert_close(model.parameters.fine_scale_variance, fine)
    assert_close(model.knot_covariance(), half @ half.T)
    assert np.linalg.eigvalsh(model.knot_covariance()).min() > 0


@pytest.mark.parametrize(
    ("lattice", "covariance", "ratio", "expected", "errors", "likelihood"),
    [
        ((6, 3), xfrk.SAR(a_wght=4.5, nu=1, normalize=True), 0.05,
         [6.777706, 4.5410078, 5.4104867], [0.3482337, 0.3592903, 0.211674], -97.2560316),
        ((12, 1), xfrk.SAR(a_wght=4.1, nu=1), 0.2,
         [6.7775796, 4.585602, 5.4261832], [0.3224675, 0.3307033, 0.1874027], -100.0444815),
    ],
)  # fmt: skip
def test_latticekrig_agrees_with_r(meuse, lattice, covariance, ratio, expected, errors, likelihood):
    """The figures are from R's LatticeKrig 9.3.0, by Nychka, Hammerling, Sain and others."""
    ds = meuse.assign(v=np.log(meuse.zinc))
    model = ds.frk.fit(
        "v", trend="x + y", basis=ds.frk.lattice(*lattice), method="ml", covariance=covariance,
        noise_sd="nugget", fixed={"nugget_ratio": ratio},
    )  # fmt: skip
    out = model.predict(
        pd.DataFrame({"x": [181180, 180700, 179700], "y": [333740, 331660, 330340]}).to_xarray()
    )
    np.testing.assert_allclose(out.v, expected, rtol=1e-7)
    np.testing.assert_allclose(out.v_se, errors, rtol=2e-6)
    assert model.parameters.log_likelihood == pytest.approx(likelihood, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "sar", "method": "em"}, "reml, ml.*identity, full"),
        ({"covariance": "full", "method": "reml"}, "em, moments"),
        ({"covariance": "identity", "method": "moments"}, "covariance full"),
        ({"method": "mle"}, "Use one of"),
        ({"trnd": "h"}, "Did you mean 'trend'"),
    ],
)
def test_senseless_options_are_refused_naming_what_works(options, message):
    with pytest.raises(xfrk.InputError, match=message):
        made.points().frk.fit("z", **options)


def test_a_dense_k_that_is_too_large_is_refused():
    ds = made.points()
    with pytest.raises(xfrk.InputError, match=r"dense K.*Lower knots.*sar"):
        ds.frk.fit("z", basis=ds.frk.basis(60_000), method="em")


def test_the_reduced_likelihood_refuses_more_knots_than_dense_algebra_can_take():
    ds = made.points(3000)
    with pytest.raises(xfrk.InputError, match=r'"reduced".* knots.*method="reml"'):
        ds.frk.fit("z", basis=ds.frk.basis(20_000), method="reduced")
