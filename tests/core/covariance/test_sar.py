"""K against the manual's equations, written out here, and against exact Matérn kriging."""

import numpy as np
import pytest
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

from tests import made
from tests.dense import assert_close, assert_same
from xfrk.core.linalg import scratch


def manuals_k(x, y, spacing, variance, reach, ratio, angle, is_open=False):
    """K on a full lattice, from the energy of B = κ² - ∇·H∇, an edge and a square at a time."""
    column, row = (np.round((v - v.min()) / spacing).astype(int) for v in (x, y))
    at = {pair: n for n, pair in enumerate(zip(column, row, strict=True))}
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    h = turn @ np.diag([ratio**2, 1]) @ turn.T * 2 / (1 + ratio**2)
    kappa2 = 8 * (spacing / reach) ** 2
    b = kappa2 * np.eye(len(at))

    def join(first, second, weight):
        ends = [at[first], at[second]]
        b[np.ix_(ends, ends)] += weight * np.array([[1, -1], [-1, 1]])

    for (i, j), knot in at.items():
        for axis, beside in enumerate([{(i - 1, j), (i + 1, j)}, {(i, j - 1), (i, j + 1)}]):
            absent = len(beside - at.keys())
            b[knot, knot] += is_open * absent * np.sqrt(kappa2 * h[axis, axis]) / 1.42
        if (i + 1, j) in at:
            join((i, j), (i + 1, j), h[0, 0])
        if (i, j + 1) in at:
            join((i, j), (i, j + 1), h[1, 1])
        if (i + 1, j + 1) in at:
            join((i, j), (i + 1, j + 1), h[0, 1] / 2)
            join((i + 1, j), (i, j + 1), -h[0, 1] / 2)
    return variance * kappa2 * (4 * np.pi + kappa2) * np.linalg.inv(b @ b)


def on_lattice(side, ratio, angle, spacings=8):
    ds = made.plane_grid(side, side).rename(h="z")
    basis = ds.frk.basis(side**2, function="bspline")
    spacing = float(np.diff(np.unique(basis.knots.x))[0])
    fixed = {
        "variance": 2,
        "range": spacings * spacing,
        "anisotropy": ratio,
        "anisotropy_angle": angle,
    }
    return ds.frk.fit("z", basis=basis, fixed=fixed | {"fine_scale_variance": 0.1}), spacing


@pytest.mark.parametrize(("ratio", "angle"), [(1, 0), (3, 25), (6, -70)])
def test_k_is_that_of_the_manual(ratio, angle):
    model, spacing = on_lattice(9, ratio, angle, 4)
    knots = model.basis.knots
    expected = manuals_k(
        knots.x.values, knots.y.values, spacing, 2, 4 * spacing, ratio, np.radians(angle)
    )
    assert_close(model.knot_covariance(), expected)


def finest_of_points(spacings, ratio, angle):
    """Return the default model's finest knots, their spacing, and K among them."""
    ds = made.points(150)
    knots = ds.frk.fit("z").basis.knots
    is_finest = (knots.level == knots.level.max()).values
    x, y = knots.x.values[is_finest], knots.y.values[is_finest]
    spacing = x[1] - x[0]
    fixed = {"variance": 2, "range": [1, spacings * spacing], "fine_scale_variance": 0.1}
    model = ds.frk.fit("z", fixed=fixed | {"anisotropy": ratio, "anisotropy_angle": angle})
    return x, y, spacing, model.knot_covariance()[np.ix_(is_finest, is_finest)]


@pytest.mark.parametrize(("ratio", "angle"), [(1, 0), (3, 25)])
def test_k_of_scattered_points_has_the_manuals_open_rim(ratio, angle):
    x, y, spacing, k = finest_of_points(6, ratio, angle)
    assert_close(k, manuals_k(x, y, spacing, 2, 6 * spacing, ratio, np.radians(angle), True))


@pytest.mark.parametrize(("spacings", "ratio"), [(4, 1), (10, 1), (25, 1), (10, 2)])
def test_an_open_rim_keeps_the_variance_that_a_free_one_doubles(spacings, ratio):
    x, y, spacing, k = finest_of_points(spacings, ratio, 0)
    free = manuals_k(x, y, spacing, 2, spacings * spacing, ratio, 0)
    middle = np.argmin(np.hypot(x - x.mean(), y - y.mean()))
    assert np.diag(free).max() > 2 * k[middle, middle]
    np.testing.assert_allclose(np.diag(k), k[middle, middle], rtol=0.2)


@pytest.mark.parametrize(("ratio", "angle"), [(1, 0), (2.5, 45), (3, 90)])
def test_the_reported_sd_ranges_and_angle_are_those_of_draws(ratio, angle):
    model, spacing = on_lattice(41, ratio, angle)
    xy, found = (
        np.column_stack([model.basis.knots.x, model.basis.knots.y]),
        model.parameters.isel(level=0),
    )
    k, middle = model.knot_covariance(), np.argmin(cdist(xy, [[0.5, 0.5]]))
    assert found.level_sd == pytest.approx(np.sqrt(k[middle, middle]), rel=0.005)
    draws = np.linalg.cholesky(k) @ np.random.default_rng(0).standard_normal((len(k), 3000))
    for turn, reach in ((0, found.longest_range), (90, found.shortest_range)):
        way = np.radians(float(found.anisotropy_angle) + turn)
        other = np.argmin(
            cdist(xy, [xy[middle] + float(reach) * np.array([np.cos(way), np.sin(way)])])
        )
        assert np.corrcoef(draws[middle], draws[other])[0, 1] == pytest.approx(0.14, abs=0.06)
    assert found.longest_range / found.shortest_range == pytest.approx(ratio)
    assert spacing * 8 == pytest.approx(float(found["range"]))


def test_the_default_is_near_exact_matern_kriging_with_the_true_parameters():
    generator = np.random.default_rng(0)
    xy = generator.random((700, 2))
    lag = np.maximum(cdist(xy, xy), 1e-9) / 0.1
    sigma = lag * special.k1(lag) + 0.04 * np.eye(700)
    z = np.linalg.cholesky(sigma) @ generator.standard_normal(700)
    ds = xr.Dataset({"z": ("p", z)}, {"x": ("p", xy[:, 0]), "y": ("p", xy[:, 1])})
    out = ds.isel(p=slice(500)).frk.fit("z").predict(ds.isel(p=slice(500, None)))
    weights = np.linalg.solve(sigma[:500, :500], sigma[:500, 500:])
    se = np.sqrt(1.04 - np.sum(weights * sigma[:500, 500:], axis=0))
    assert made.rms(out.z - z[:500] @ weights) < 0.15 * se.mean()
    np.testing.assert_allclose(out.z_se, se, rtol=0.2)
    assert out.z_se.mean() == pytest.approx(se.mean(), rel=0.08)


def test_dropping_large_factors_and_buffers_changes_nothing(monkeypatch):
    ds = made.cloudy()
    kept = ds.frk.fit("z", stationary=False).predict(ds)
    monkeypatch.setattr(scratch, "LARGE", 0)
    assert_same(ds.frk.fit("z", stationary=False).predict(ds), kept)
