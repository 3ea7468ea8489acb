"""Each way of using time against dense kriging in space and time."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from tests import made
from tests.dense import assert_close
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.series import candidates, learn, normals
from xfrk.core.series.anomalies.joint import Accuracy, Sampler, solve_jointly
from xfrk.core.series.drift import Drift
from xfrk.core.series.tracks.engine import SpaceTimeResiduals
from xfrk.fits.slices import slice_data


@pytest.mark.usefixtures("without_ripples")
def test_persistence_equals_dense_kriging():
    ds, steps, rho = (
        made.weather(4, (7, 8), rho=0.8),
        np.array([0, 1, 3, 3.5]),
        np.array([0.9, 0.6]),
    )
    ds["z"] = ds.truth.where(made.rough((7, 8), 1, 5, 4) < 0.3)
    fixed = {"variance": 0.5, "range": [300, 100], "anisotropy": 1, "fine_scale_variance": 0.05}
    model = ds.frk.fit("z", fixed=fixed)
    fit, s, k = model._fit, model.basis.matrix(ds).toarray(), model.knot_covariance()[0]
    spec, tables = fit.spec, [fit.field.table.slice_at([n]) for n in range(4)]
    slices = [
        (spec.problem(slice_data(t, fit.field.transform)), p)
        for t, p in zip(tables, fit.parameters, strict=True)
    ]

    sampler = Sampler(spec.prior.basis)
    solved = solve_jointly(spec, steps, slices, rho, sampler, Accuracy(draws=600, residual=1e-9))
    places = Places(np.column_stack([tables[0].flat()[key] for key in "xy"]))
    mean, variance = np.hstack([solved(n).predict(places)[:2] for n in range(4)])

    lags, spans = abs(steps[:, None] - steps), spec.prior.basis.spans
    field = sum(
        np.kron(r**lags, s[:, at] @ k[at, at] @ s[:, at].T)
        for r, at in zip(rho, spans, strict=True)
    )
    x, seen = np.kron(np.eye(4), np.ones((56, 1))), np.isfinite(ds.z.values.ravel())
    system = np.block(
        [[field[seen][:, seen] + 0.05 * np.eye(seen.sum()), x[seen]], [x[seen].T, np.zeros((4, 4))]]
    )
    right = np.vstack([field[seen], x.T])
    weights = np.linalg.solve(system, right)
    assert_close(mean, ds.z.values.ravel()[seen] @ weights[:-4], 1e-6)
    np.testing.assert_allclose(
        variance, np.diag(field) - np.sum(weights * right, axis=0), rtol=4 * np.sqrt(2 / 600) / 2
    )

    np.testing.assert_allclose(solved(1).prior_variance()(places), np.diag(field)[:56] + 0.05, 1e-6)

    whites = [White(4000, 0, ((n, 1.0),), line=0) for n in range(4)]
    drawn = [solved(n).drawn_weights(white) for n, white in enumerate(whites)]
    draws = np.vstack([beta + s @ eta for beta, eta in drawn])
    covariance = field - weights.T @ right
    sd = np.sqrt(np.diag(covariance))
    errors = (np.cov(draws) - covariance) / np.outer(sd, sd)
    assert abs(covariance[:56, 56:112] / np.outer(sd[:56], sd[56:112])).max() > 0.25
    assert abs(errors).max() < 0.1
    assert made.rms(errors) < 1.2 / np.sqrt(4000)


def test_neighbours_equal_dense_kriging_and_their_slopes_are_exact():
    generator = np.random.default_rng(0)
    points, logs = generator.random((20, 4)), generator.normal(-1, 0.3, 11)
    residuals = SpaceTimeResiduals(
        points,
        1 + generator.random(20),
        0.1 * generator.random(20),
        generator.standard_normal(20),
        logs,
    )
    sigma = np.diag(np.exp(logs[10]) * residuals.shares + residuals.noises)
    for variance, reach, scale in np.exp(logs[:9]).reshape(3, 3):
        scaled = points / [reach, reach, reach / np.exp(logs[9]), scale]
        sigma += variance * made.matern(cdist(scaled, scaled), 1)
    precision, own = np.linalg.inv(sigma), np.arange(20)
    error, variance, slopes = residuals.left_out(own, slopes=True)
    assert_close(error, precision @ residuals.values / np.diag(precision))
    assert_close(variance, 1 / np.diag(precision))
    for at, step in enumerate(1e-6 * np.eye(11)):
        moved = replace(residuals, logs=logs + step).left_out(own)
        assert_close(slopes[:, :, at].T, (np.array(moved[:2]) - [error, variance]) / 1e-6, 1e-4)


def test_patterns_are_covariates_with_ridge_priors(monkeypatch):
    monkeypatch.setattr(candidates, "cell_means", lambda *_: None)
    ds = made.land(4, (16, 18))
    model = ds.frk.fit("z", time=True, time_model="patterns", stationary=True)
    fit = model._fit
    rows = model.basis.matrix(ds).toarray()
    values = ds.z.values.reshape(4, -1)

    def kriged(day, parameters, x, ridge):
        """Return the mean, and its part on the basis."""
        seen = np.isfinite(values[day])
        field = rows @ fit.spec.prior.at(parameters.theta).matrix() @ rows.T
        precision = np.linalg.inv(field[seen][:, seen] + parameters.fine * np.eye(seen.sum()))
        information = x[seen].T @ precision @ x[seen] + np.diag(ridge)
        beta = np.linalg.solve(information, x[seen].T @ precision @ values[day, seen])
        smooth = field[:, seen] @ precision @ (values[day, seen] - x[seen] @ beta)
        return x @ beta + smooth, smooth

    ones = np.ones((len(rows), 1))
    others = np.array([kriged(day, fit.first[day].covariance, ones, [0])[1] for day in (1, 3, 0)])
    x = np.column_stack([ones, others.mean(0), *(others - others.mean(0))])
    final = fit.parameters[2].covariance
    ridge = np.append(0, 1 / final.pattern_variances[[0, 1, 1, 2]])
    expected = kriged(2, final, x, ridge)[0]
    np.testing.assert_allclose(model.predict(ds).z[2].values.ravel(), expected, atol=1e-4)


def test_normals_equal_generalised_least_squares(monkeypatch):
    monkeypatch.setattr(normals, "_TOLERANCE", 1e-9)
    monkeypatch.setattr(normals, "_MOST_STEPS", 500)
    monkeypatch.setattr(normals, "_KEPT_KNOTS", 1000)  # Some slices factor again at each step.
    ds = made.weather(5, (7, 8), ground=1.0)
    ds["z"] = ds.truth.where(made.rough((7, 8), 1, 5, 5) < 0.5)
    fixed = {"variance": 0.5, "range": [300, 100], "anisotropy": 1, "fine_scale_variance": 0.05}
    model = ds.frk.fit("z", fixed=fixed)
    fit, s = model._fit, model.basis.matrix(ds).toarray()
    tables = [fit.field.table.slice_at([n]) for n in range(5)]
    series = [slice_data(table, fit.field.transform).gather() for table in tables]
    found = normals.cell_means(fit.spec.engine, series, fit.parameters[0].covariance)

    covariance = s @ model.knot_covariance()[0] @ s.T + 0.05 * np.eye(56)
    values = ds.z.values.reshape(5, -1)
    precisions = np.zeros((5, 56, 56))
    for precision, seen in zip(precisions, np.isfinite(values), strict=True):
        inverse = np.linalg.inv(covariance[np.ix_(seen, seen)])
        of_level = np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
        precision[np.ix_(seen, seen)] = inverse - of_level
    pulls = np.einsum("tij,tj->i", precisions, np.nan_to_num(values))
    xy = np.column_stack([tables[0].flat()[key] for key in "xy"])
    cell = cdist(found.xy, xy).argmin(axis=1)
    expected = np.linalg.lstsq(precisions.sum(0), pulls)[0][cell]
    assert_close(found.values - found.values.mean(), expected - expected.mean(), 1e-6)
    assert found.counts.tolist() == np.isfinite(values).sum(0)[cell].tolist()


@pytest.fixture
def no_persistence(monkeypatch):
    monkeypatch.setattr(
        candidates, "estimate_rho", lambda spec, *_: np.zeros(len(spec.prior.basis.terms))
    )
    monkeypatch.setattr(learn, "longer", lambda rho, lasting: rho)


def test_a_slice_is_the_lasting_field_plus_its_kriged_anomaly(no_persistence):
    ds = made.weather(20, (14, 16), ground=1.5)
    model = ds.frk.fit("z", time=True, time_model="persistence", stationary=True)
    assert model.predict(ds).attrs["xfrk_time_model"] == "a lasting field"
    fit, rows = model._fit, model.basis.matrix(ds).toarray()
    lasting = model.patterns(ds).z_mean.values.ravel()
    anomaly = ds.z.values[2].ravel() - lasting
    seen = np.isfinite(anomaly)
    parameters = fit.parameters[2].covariance
    field = rows @ fit.spec.prior.at(parameters.theta).matrix() @ rows.T
    precision = np.linalg.inv(field[seen][:, seen] + parameters.fine * np.eye(seen.sum()))
    usual = fit.states[0].lasting.normals.slopes
    (expected,), (variance,) = Drift.of(dict(enumerate(fit.parameters)), usual).priors[2]
    pull = precision.sum(0) @ anomaly[seen] + (expected - usual[0]) / variance
    level = pull / (precision.sum() + 1 / variance)
    expected = lasting + level + field[:, seen] @ precision @ (anomaly[seen] - level)
    np.testing.assert_allclose(model.predict(ds).z[2].values.ravel(), expected, atol=1e-3)


def dense_with_lasting(model, ds):
    """Return the mean and the errors' covariance when the lasting field is one more random part."""
    fit, state = model._fit, model._fit.states[0]
    rows = model.basis.matrix(ds).toarray()
    days, cells = ds.sizes["time"], len(rows)

    def among_cells(parameters):
        smooth = rows @ fit.spec.prior.at(parameters.theta).matrix() @ rows.T
        return smooth + parameters.fine * np.eye(cells)

    anomalies = block_diag(*[among_cells(one.covariance) for one in fit.parameters])
    lasting = np.tile(among_cells(state.lasting.normals.covariance), (days, days))
    field = state.variance_factor * anomalies + lasting
    x, seen = np.kron(np.eye(days), np.ones((cells, 1))), np.isfinite(ds.z.values.ravel())
    system = np.block([[field[seen][:, seen], x[seen]], [x[seen].T, np.zeros((days, days))]])
    right = np.vstack([field[seen], x.T])
    weights = np.linalg.solve(system, right)
    return ds.z.values.ravel()[seen] @ weights[:-days], field - weights.T @ right


@pytest.mark.slow
def test_the_error_of_a_grids_lasting_field_is_near_that_of_dense_kriging(no_persistence):
    """xfrk estimates the normals first and then the slices, so the two agree only nearly."""
    shape, days = (12, 14), 14
    holes = np.zeros(shape, bool)
    holes[4:8, 5:9] = True
    ratios = []
    for seed in range(0, 20, 5):
        ds = made.weather(days, shape, ground=1.5, seed=seed)
        ds["z"] = ds.truth.where(~holes & (made.rough(shape, 1.5, seed + 3, days) < 0.4))
        model = ds.frk.fit("z", time=True, time_model="persistence", stationary=True)
        mean, covariance = dense_with_lasting(model, ds)
        errors = np.sqrt(abs(np.diag(covariance))).reshape(ds.z.shape)
        by_cell = covariance.reshape(days, holes.size, days, holes.size)
        of_means = np.sqrt(abs(np.einsum("sctc->c", by_cell))).reshape(shape) / days

        target, gaps = ds.drop_vars("z"), ds.z.isnull().values
        out, whole = model.predict(target), model.predict(target, period="all")
        assert made.rms((out.z.values - mean.reshape(gaps.shape))[gaps] / errors[gaps]) < 0.5
        ratios.append(
            [
                made.rms(out.z_se.values[:, holes]) / made.rms(errors[:, holes]),
                made.rms(out.z_se.values[gaps & ~holes]) / made.rms(errors[gaps & ~holes]),
                made.rms(whole.z_se.values[0, holes]) / made.rms(of_means[holes]),
            ]
        )
        region = model.average(target, ds.z[0].copy(data=holes).drop_vars("time")).z_se
        dense = np.einsum("tatb->tab", by_cell)[:, holes.ravel()][..., holes.ravel()].mean((1, 2))
        ratios[-1].append(made.rms(region) / np.sqrt(dense.mean()))
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.15)


@pytest.mark.parametrize("steps", [4, 6])
def test_a_time_between_slices_is_kriged_from_them_and_the_mean(steps):
    """Four slices are too few to show a drift of their level, and six are enough."""
    ds = made.weather(steps, (10, 12), rho=0.9)
    model, grid = ds.frk.fit("z", time=True), ds.drop_dims("time")
    state = model._fit.states[0]
    scale, power = state.climate.memory
    level, of_ends = 0, 0
    if steps == 6:
        scale, power = state.climate.field_memory
        of_lasting = state.lasting.normals.slopes if state.lasting else 0
        usual = state.climate.weights[:1, 0] + of_lasting
        (path,) = Drift.of(dict(enumerate(model._fit.parameters)), usual).paths
        ends = np.array([2.0, 3.0])
        level = path.slow(np.array([2.25])) + [0.75, 0.25] @ path.white(ends)
        of_ends = (path.slow(ends) + path.white(ends))[:, None, None]
    one, near, far = np.exp(-((np.array([1, 0.25, 0.75]) / scale) ** power))
    weights = np.linalg.solve([[1, one], [one, 1]], [near, far])
    mean = model.patterns(grid).z_mean.values
    anomalies = model.predict(grid).z.values[2:4] - mean - of_ends
    expected = mean + level + np.tensordot(weights, anomalies, 1)
    later = grid.assign_coords(time=ds.time[[2]] + np.timedelta64(6, "h"))
    np.testing.assert_allclose(model.predict(later).z[0], expected, atol=1e-6)
