from functools import partial

import numpy as np
import pytest
import xarray as xr

import xfrk
from tests import made
from tests.dense import Dense, assert_close, internals
from xfrk.core.estimation.likelihood import likelihood_terms
from xfrk.core.estimation.reduced import reduced_terms

TERMS = {
    "reml": partial(likelihood_terms, True),
    "ml": partial(likelihood_terms, False),
    "reduced": reduced_terms,
}


def somewhere(problem):
    """Return parameters away from the optimum, anisotropy included."""
    start = np.array([parameter.start for parameter in problem.prior.parameters] + [-3])
    return start + np.random.default_rng(0).uniform(-0.5, 0.5, len(start))


def differences(function, x, step=1e-5):
    return np.array(
        [(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(len(x))]
    )


@pytest.mark.parametrize(
    ("make", "knots", "covariance", "method"),
    [
        (made.points, None, "sar", "reml"),
        (made.points, None, "sar", "ml"),
        (made.cloudy, None, "sar", "reml"),
        (made.globe, None, "sar", "reml"),
        (made.points, [12, 40], xfrk.SAR(nu=1), "reml"),
        (made.points, [12, 40], xfrk.SAR(a_wght=6.5), "ml"),
        *(
            (made.points, [12, 40], c, m)
            for c in ("identity", "exponential", "matern")
            for m in TERMS
        ),
        (made.points, [40], "identity", "reduced"),
    ],
)
@pytest.mark.parametrize("unequal", [False, True])
def test_gradient_equals_finite_differences(make, knots, covariance, method, unequal):
    ds = make()
    options = {"trend": "h" if "h" in ds else "lat", "basis": knots and ds.frk.basis(knots)}
    options |= {"noise_sd": "sd", "fine_scale_weights": "w"} if unequal and "sd" in ds else {}
    problem, _ = internals(ds.frk.fit("z", covariance=covariance, method=method, **options))

    def terms(x):
        return TERMS[method](x[:-1], np.exp(x[-1]), problem)

    x = somewhere(problem)
    assert_close(terms(x)[1], differences(lambda at: terms(at)[0], x), 2e-6)


def test_information_equals_the_dense_average_information():
    ds = made.points(80)
    model = ds.frk.fit("z", trend="h", noise_sd="sd", fine_scale_weights="w")
    problem, dense = internals(model)[0], Dense(model, ds, covariates=["h"])

    def sigma(x):
        return dense.s @ problem.prior.at(x[:-1]).matrix() @ dense.s.T + np.diag(
            np.exp(x[-1]) * ds.w + ds.sd**2
        )

    x = somewhere(problem)
    inverse = np.linalg.inv(sigma(x))
    weighted = inverse @ dense.x
    projector = inverse - weighted @ np.linalg.solve(dense.x.T @ weighted, weighted.T)
    working = differences(sigma, x) @ projector @ dense.y
    assert_close(
        likelihood_terms(True, x[:-1], np.exp(x[-1]), problem)[2],
        working @ projector @ working.T / 2,
        1e-6,
    )


@pytest.mark.parametrize(
    "options", [{}, {"noise_sd": 0.1}, {"noise_sd": "nugget"}, {"covariance": "exponential"}]
)
def test_a_models_own_parameters_can_be_fixed(options):
    ds = made.points()
    model = ds.frk.fit("z", trend="h", **options)
    again = ds.frk.fit("z", trend="h", fixed=model.parameters, **options)
    assert again.parameters.iterations == 1
    xr.testing.assert_allclose(again.predict(ds), model.predict(ds), rtol=1e-8)


def test_fixed_parameters_are_held_and_the_rest_estimated():
    fixed = {"nugget_ratio": 0.05, "range": [None, 0.2], "anisotropy": 2, "anisotropy_angle": -30}
    found = made.points().frk.fit("z", trend="h", fixed=fixed).parameters
    assert_close(
        [found.nugget_ratio, found.range[1], found.anisotropy[0], found.anisotropy_angle[1]],
        [0.05, 0.2, 2, -30],
    )
    assert found.iterations > 1


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"sill": 1}, "this model has.*range"),
        ({"range": -1}, "positive"),
        ({"nugget_ratio": 0}, "cannot be zero"),
        ({"anisotropy": 2}, "together"),
    ],
)
def test_bad_fixed_parameters_are_refused(fixed, message):
    with pytest.raises(xfrk.InputError, match=message):
        made.points().frk.fit("z", fixed=fixed)
