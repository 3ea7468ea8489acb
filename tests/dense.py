"""Textbook universal kriging, with every n × n matrix written out."""

import numpy as np
import xarray as xr

import xfrk


class Dense:
    """Kriging from a model's own S, K and variances, and nothing else of xfrk."""

    def __init__(self, model, ds, name="z", covariates=(), noise=None, weights=None):
        self.model, self.covariates = model, covariates
        self.k, self.fine = model.knot_covariance(), float(model.parameters.fine_scale_variance)
        seen = np.isfinite(ds[name].values.ravel())
        self.s, self.x, self.y = (part[seen] for part in (*self.rows(ds), ds[name].values.ravel()))
        self.v = np.ones(len(self.y)) if weights is None else ds[weights].values[seen]
        errors = (
            float(model.parameters.noise_variance) if noise is None else ds[noise].values[seen] ** 2
        )
        self.d = self.fine * self.v + errors
        self.sigma = self.s @ self.k @ self.s.T + np.diag(self.d)
        self.inverse = np.linalg.inv(self.sigma)
        self.c = np.linalg.inv(self.x.T @ self.inverse @ self.x)
        self.beta = self.c @ self.x.T @ self.inverse @ self.y
        self.residual = self.y - self.x @ self.beta

    def rows(self, ds):
        s = self.model.basis.matrix(ds).toarray()
        return s, np.column_stack(
            [np.ones(len(s)), *(ds[key].values.ravel() for key in self.covariates)]
        )

    def joint(self, target, weights=1.0, shared_fine=0.0):
        """Return the mean and covariance at a target; `shared_fine` is Cov(δ there, y)."""
        a, x = self.rows(target)
        cross = a @ self.k @ self.s.T + shared_fine
        u = x - cross @ self.inverse @ self.x
        covariance = a @ self.k @ a.T - cross @ self.inverse @ cross.T + u @ self.c @ u.T
        mean = x @ self.beta + cross @ self.inverse @ self.residual
        sd = np.sqrt(self.fine * weights * np.ones(len(a)))
        return mean, covariance + np.outer(sd, sd) * fine_correlation(self.model, target)

    def log_likelihood(self, restricted):
        total = np.linalg.slogdet(self.sigma)[1] + self.residual @ self.inverse @ self.residual
        count = len(self.y) - restricted * len(self.beta)
        return -0.5 * (
            total + count * np.log(2 * np.pi) - restricted * np.linalg.slogdet(self.c)[1]
        )


def fine_correlation(model, target):
    """That of δ: the mean over four lattices of the correlation of interpolated white noise."""
    fit = model._fit
    level, first = fit.single[1].nugget.octaves
    names = fit.field.position_names
    columns = xr.broadcast(*(target[name] for name in names))
    order = [dim for dim in target.sizes if dim in columns[0].dims]
    if gridded := [one.dims for one in target.data_vars.values() if one.ndim == len(order)]:
        order = gridded[0]
    points = level.place(np.column_stack([one.transpose(*order).values.ravel() for one in columns]))
    if hasattr(level, "degree"):
        steps = level.in_cells(points) / (1 if level.degree == 1 else 1.155)
    else:
        steps = (points - level.nodes()[0]) / (1.155 * level.spacing)

    def along(positions):
        nodes = np.unique(np.floor(positions)[:, None] + [0, 1])
        hats = np.maximum(1 - abs(positions[:, None] - nodes), 0)
        hats /= np.linalg.norm(hats, axis=1, keepdims=True)
        return hats @ hats.T

    each = [np.prod([along(2**k * one) for one in steps.T], 0) for k in first + np.arange(4)]
    return np.mean(each, axis=0)


def assert_close(actual, expected, tolerance=1e-8):
    """Compare relative to the largest expected value."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(
        np.reshape(np.asarray(actual), expected.shape),
        expected,
        rtol=0,
        atol=tolerance * np.nanmax(np.abs(expected)),
    )


def internals(model):
    """Return a single-slice model's problem and estimate."""
    return model._fit.single[0].without_factor(), model._fit.parameters.item().covariance


def assert_same(first, second, tolerance=1e-7):
    xr.testing.assert_allclose(first.compute(), second.compute(), rtol=tolerance, atol=tolerance)


def assert_whole(model, target, path):
    """Check that a model comes back from its file with all that it could do."""
    model.save(path / "model.nc")
    loaded = xfrk.load(path / "model.nc")
    assert repr(loaded) == repr(model)
    for use in (
        lambda m: m.predict(target),
        lambda m: m.residuals(),
        lambda m: m.simulate(target, members=2, seed=0),
        lambda m: m.parameters,
    ):
        assert_same(use(loaded), use(model))
