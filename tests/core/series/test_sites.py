"""The series at sites, against dense kriging in space and time from the manual's equations."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import xfrk
from tests import made
from xfrk.core.noise.white import Memory
from xfrk.core.series.anomalies.sites.smoother import Dynamics, Smoother


def dense_covariance(transition, covariance, start, steps):
    """Return the covariance of u[0], ..., u[steps - 1], end to end."""
    spread = np.block(
        [
            [np.linalg.matrix_power(transition, max(t - s, 0)) * (s <= t) for s in range(steps)]
            for t in range(steps)
        ]
    )
    return spread @ block_diag(start, *[covariance] * (steps - 1)) @ spread.T


def kriged(covariance, values, noises):
    """Return the weights on the readings, and the covariance of the errors."""
    seen = np.isfinite(values)
    weights = covariance[:, seen] @ np.linalg.inv(covariance[seen][:, seen] + np.diag(noises[seen]))
    return weights, covariance - weights @ covariance[seen]


@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_smoother_is_dense_kriging(seed, steps):
    generator = np.random.default_rng(seed)
    covariance, start = (m @ m.T + np.eye(4) for m in generator.normal(size=(2, 4, 4)))
    transition = 0.3 * generator.normal(size=(4, 4))
    values = np.where(generator.random((steps, 4)) < 0.4, np.nan, generator.normal(size=(steps, 4)))
    noises = 1.0 * (generator.random((steps, 4)) < 0.3)
    dynamics = Dynamics(transition, np.linalg.inv(covariance), np.linalg.inv(start))
    smoother = Smoother(dynamics, values, noises)

    joint = dense_covariance(transition, covariance, start, steps)
    seen = np.isfinite(values.ravel())
    weights, errors = kriged(joint, values.ravel(), noises.ravel())
    np.testing.assert_allclose(smoother.mean.ravel(), weights @ values.ravel()[seen], atol=1e-8)

    unknown = smoother.is_unknown.ravel()
    white = np.eye(8 * steps).reshape(2, steps, 4, -1)
    root = np.vstack(smoother.draws(*white))
    np.testing.assert_allclose(root @ root.T, errors[unknown][:, unknown], atol=1e-8)

    shift = np.tile(np.eye(4), (steps, 1))
    readings = joint[seen][:, seen] + np.diag(noises.ravel()[seen])
    expected = shift[seen].T @ np.linalg.solve(readings, shift[seen])
    np.testing.assert_allclose(smoother.shift_precision(), expected, atol=1e-8)
    response = np.vstack(smoother.response(np.eye(4)))
    np.testing.assert_allclose(response, (shift - weights @ shift[seen])[unknown], atol=1e-8)

    for at in np.flatnonzero(seen):
        others = np.where(np.arange(values.size) == at, np.nan, values.ravel())
        weights, errors = kriged(joint, others, noises.ravel())
        mean, variance = np.array(smoother.left_out(at // 4))[:, at % 4]
        assert mean == pytest.approx(weights[at] @ others[np.isfinite(others)], abs=1e-7)
        assert variance == pytest.approx(errors[at, at])


def test_noise_in_time_has_the_correlation_that_is_asked_for():
    memory = Memory((0.5, 0.3, 0.2), (0.4, 0.98, 1.0))
    steps = np.array([-3, 0, 1, 1.25, 7, 64, 500])
    streams = [dict(memory.streams(0, step)) for step in steps]
    found = [[sum(w * b.get(key, 0) for key, w in a.items()) for a in streams] for b in streams]
    lags = abs(steps[:, None] - steps)
    expected = sum(share * rho**lags for share, rho in zip(*memory, strict=True))
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.fixture(scope="module")
def dense():
    """A model, a target of its sites and other places, and the dense mean and error covariance."""
    ds = made.network(12, 16)
    model = ds.frk.fit("z", time=True, time_model="sites", stationary=True)
    # The equations below leave out what δ takes on between the knots.
    model = xfrk.Model(model._fit.under(model._fit.spec.changed(is_even=False)))
    fit = model._fit
    state, prior = fit.states[0], fit.spec.prior
    series, (whole,), normals = state.anomalies, state.anomalies.parts, state.lasting.normals
    dynamics = whole.dynamics
    steps, sites = ds.z.shape
    places = xr.concat(
        [ds[["lon", "lat"]], made.stations(4, 5, -6, 43, 12, 6)[["lon", "lat"]]], "p"
    )
    rows = model.basis.matrix(places).toarray()

    def ordinary(theta, fine, noises):
        """Return the weights of the sites for the other places, and their errors' two parts."""
        field = rows @ prior.at(theta).matrix() @ rows.T
        among = field[:sites, :sites] + np.diag(fine + noises)
        system = np.block([[among, np.ones((sites, 1))], [np.ones(sites), 0]])
        weights = np.linalg.solve(system, np.vstack([field[:sites, sites:], np.ones(4)]))[:-1].T
        contrast = np.hstack([-weights, np.eye(4)])
        nugget = np.diag(np.append(fine + noises, np.full(4, fine)))
        return weights, np.diag(contrast @ (field + nugget) @ contrast.T)

    covariance, start = map(np.linalg.inv, (dynamics.precision, dynamics.start_precision))
    joint = dense_covariance(dynamics.transition, covariance, start, steps)
    anomalies = (ds.z.values - normals.means).ravel()
    seen = np.isfinite(anomalies)
    weights, errors = kriged(joint, anomalies, np.zeros(anomalies.size))
    filled = (weights @ anomalies[seen]).reshape(steps, sites)
    shift = np.tile(whole.mean_root, (steps, 1))
    of_mean = shift - weights @ shift[seen]
    scales = Smoother(dynamics, ds.z.values - normals.means, 0 * filled).scales
    size = np.sqrt(np.repeat(scales, sites) / whole.usual_scale)
    at_sites = state.variance_factor * size[:, None] * (errors + of_mean @ of_mean.T) * size

    to_mean, lasting = ordinary(normals.covariance.theta, normals.covariance.fine, normals.noise)
    each = [
        ordinary(one.covariance.theta, one.covariance.fine, np.zeros(sites))
        for one in fit.parameters
    ]
    carry = block_diag(*[weights for weights, _ in each])
    lags = abs(np.arange(steps)[:, None] - np.arange(steps))
    memory = sum(share * rho**lags for share, rho in series.error_memory.T)
    sd = np.sqrt([variance for _, variance in each])
    carried = (carry @ (size[:, None] * errors * size) @ carry.T).reshape(steps, 4, steps, 4)
    elsewhere = [
        lasting[p]
        + state.variance_factor * (np.outer(sd[:, p], sd[:, p]) * memory + carried[:, p, :, p])
        for p in range(4)
    ]
    mean = np.hstack(
        [
            filled + normals.means,
            to_mean @ normals.values + (carry @ filled.ravel()).reshape(steps, 4),
        ]
    )
    by_site = at_sites.reshape(steps, sites, steps, sites)
    covariances = np.array([by_site[:, p, :, p] for p in range(sites)] + elsewhere)
    is_gap = np.hstack([ds.z.isnull().values, np.ones((steps, 4), bool)])
    return model, places, mean, covariances, is_gap


def test_means_and_errors_are_those_of_the_equations(dense):
    model, places, mean, covariances, is_gap = dense
    out = model.predict(places)
    np.testing.assert_allclose(out.z.values[is_gap], mean[is_gap], atol=1e-5)
    errors = np.sqrt(abs(np.einsum("ptt->tp", covariances)))
    np.testing.assert_allclose(out.z_se.values[is_gap], errors[is_gap], rtol=1e-4)


def test_draws_and_means_over_time_have_the_covariance_of_the_equations(dense):
    model, places, _, covariances, is_gap = dense
    draws = model.simulate(places, members=3000, seed=0).z.values
    for place, covariance in enumerate(covariances):
        if (gaps := is_gap[:, place]).sum() > 1:
            expected = covariance[gaps][:, gaps]
            found = np.cov(draws[:, gaps, place].T)
            np.testing.assert_allclose(found, expected, atol=0.12 * expected.max())
    whole = model.predict(places, period="all").z_se.values[0, -4:]
    np.testing.assert_allclose(whole, np.sqrt(covariances[-4:].mean((1, 2))), rtol=0.08)
