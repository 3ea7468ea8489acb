"""Further sources against dense cokriging."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.core.estimation.test_likelihood import differences
from tests.dense import assert_close, fine_correlation, internals
from xfrk.core.estimation.likelihood import likelihood_terms

GIVEN = {"a_scale": 0.8, "a_noise_variance": 0.03, "b_scale": 1.3, "b_noise_variance": 0.07}


def merged_model():
    ds, first, second = made.points(50), made.points(70, seed=1), made.points(40, seed=2)
    sources = {"a": xfrk.Source(first.assign(z=first.z + 1), noise_sd="sd"), "b": second}
    return ds, ds.frk.fit("z", trend="h", sources=sources, fixed=GIVEN, stationary=True)


@pytest.fixture(scope="module")
def merged():
    return merged_model()


class Cokriging:
    """Every set's rows, written out from the equation in the manual."""

    def __init__(self, ds, model):
        self.problem, self.parameters = internals(model)
        self.knots = model.basis.knots
        self.sets = [self.problem.data.sample, *self.problem.data.sample.beside]
        self.y = np.concatenate([one.value for one in self.sets])
        h = [np.column_stack([np.ones(len(one)), one.covariates["h"]]) for one in self.sets]
        self.x = np.block([[x * (a == b) for b in range(3)] for a, x in enumerate(h)])

    def rows(self, number, scale):
        basis, one = self.problem.prior.basis, replace(self.sets[number], source=0)
        field = basis.matrix(one).toarray()
        return scale * field + basis.matrix(replace(one, source=number)).toarray() - field

    def parts(self, x):
        """Return S, K and D at [θ, log σδ²]."""
        s, d = self.rows_and_noises(x)
        return s, self.problem.prior.at(x[:-1]).matrix(), d

    def rows_and_noises(self, x):
        prior = self.problem.prior
        scales = [1, *(1 + x[at.scale] for at in prior.sources)]
        noises = np.exp([x[-1], *(x[at.noise] for at in prior.sources)])
        s = np.vstack([self.rows(number, scale) for number, scale in enumerate(scales)])
        d = [noise + one.noises(0.0) for noise, one in zip(noises, self.sets, strict=True)]
        return s, np.concatenate(d)

    def sigma_times(self, x, vector):
        """Return Σ times a vector, without the cost of a dense K."""
        s, d = self.rows_and_noises(x)
        k_times = self.problem.prior.at(x[:-1]).times((s.T @ vector)[:, None])[:, 0]
        return s @ k_times + d * vector

    def sigma(self, x):
        s, k, d = self.parts(x)
        return s @ k @ s.T + np.diag(d)

    @property
    def estimate(self):
        return np.append(self.parameters.theta, np.log(self.parameters.fine))


@pytest.mark.usefixtures("without_ripples")
def test_a_merged_prediction_equals_dense_cokriging():
    ds, model = merged_model()
    assert model.sources.scale.values.tolist() == pytest.approx([0.8, 1.3])
    dense, target = Cokriging(ds, model), made.plane_grid()
    s, k, _ = dense.parts(dense.estimate)
    inverse = np.linalg.inv(dense.sigma(dense.estimate))
    c = np.linalg.inv(dense.x.T @ inverse @ dense.x)
    beta = c @ dense.x.T @ inverse @ dense.y
    a = model.basis.matrix(target).toarray()
    assert not a[:, np.char.count(dense.knots.term.values.astype(str), "bias") > 0].any()
    x = np.column_stack([np.ones(len(a)), target.h.values.ravel(), np.zeros((len(a), 4))])
    cross = a @ k @ s.T
    u = x - cross @ inverse @ dense.x
    covariance = a @ k @ a.T - cross @ inverse @ cross.T + u @ c @ u.T
    out = model.predict(target)
    assert_close(out.z, x @ beta + cross @ inverse @ (dense.y - dense.x @ beta), 1e-4)
    assert_close(out.z_se**2, np.diag(covariance) + dense.parameters.fine, 1e-4)
    whole = covariance.mean() + dense.parameters.fine * fine_correlation(model, target).mean()
    assert_close(model.average(target).z_se ** 2, [whole], 1e-3)


@pytest.mark.parametrize("restricted", [True, False])
def test_the_gradient_equals_finite_differences(merged, restricted):
    dense = Cokriging(*merged)
    x = dense.estimate.clip(-5, 1) + np.random.default_rng(0).uniform(
        -0.2, 0.2, len(dense.estimate)
    )

    def terms(x):
        return likelihood_terms(restricted, x[:-1], np.exp(x[-1]), dense.problem)

    assert_close(terms(x)[1], differences(lambda at: terms(at)[0], x), 1e-4)


def test_the_information_equals_the_dense_average_information(merged):
    dense = Cokriging(*merged)
    x = dense.estimate.clip(-5, 1)
    inverse = np.linalg.inv(dense.sigma(x))
    weighted = inverse @ dense.x
    projector = inverse - weighted @ np.linalg.solve(dense.x.T @ weighted, weighted.T)
    pulls = projector @ dense.y
    working = differences(lambda at: dense.sigma_times(at, pulls), x)
    information = likelihood_terms(True, x[:-1], np.exp(x[-1]), dense.problem)[2]
    assert_close(information, working @ projector @ working.T / 2, 1e-3)


def test_a_source_of_cell_means_beside_points_is_recovered():
    edges = np.linspace(0, 1, 17)
    middles = (edges[1:] + edges[:-1]) / 2
    fine = np.linspace(0, 1, 161)[:-1] + 1 / 320
    means = made.signal(3 * fine, 3 * fine[:, None]).reshape(16, 10, 16, 10).mean(axis=(1, 3))
    values = 5 + 2 * means + np.random.default_rng(0).normal(0, 0.2, means.shape)
    cells = xr.DataArray(values, {"y": middles, "x": middles}, name="other")
    ds = made.points(250).drop_vars("z")
    ds["z"] = made.signal(3 * ds.x, 3 * ds.y)
    learnt = ds.frk.fit("z", sources={"cells": xfrk.Source(cells, support="cells")}).sources
    assert learnt["count"].item() == 256
    assert learnt.scale.item() == pytest.approx(2, rel=0.06)
    assert learnt.bias.item() == pytest.approx(5, abs=0.06)
    assert learnt.noise.item() == pytest.approx(0.2, rel=0.25)
