"""The tools that xfrk is compared with, each at its own defaults."""

import itertools

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from benchmarks.harness import timed


def on_sphere(lon, lat):
    lon, lat = np.radians(np.asarray(lon, float)), np.radians(np.asarray(lat, float))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def gpboost(points, values, targets, response=True):
    """Return the mean, standard error and seconds of GPBoost's Vecchia fit and prediction."""
    from gpboost import GPModel

    def run():
        model = GPModel(gp_coords=points, cov_function="exponential", gp_approx="vecchia")
        model.fit(y=np.asarray(values, float), X=np.ones((len(points), 1)))
        ones = np.ones((len(targets), 1))
        return model.predict(
            gp_coords_pred=targets, X_pred=ones, predict_var=True, predict_response=response
        )

    out, seconds = timed(run)
    return out["mu"], np.sqrt(out["var"]), seconds


def gridpp_once(seen, wanted, name, terms, setting):
    """Return gridpp's optimal interpolation about a linear trend, with height in its structure."""
    import gridpp

    across, up, ratio = setting
    x, at = (
        np.column_stack([np.ones(ds[name].size), *map(ds.get, terms)]) for ds in (seen, wanted)
    )
    beta = np.linalg.lstsq(x, seen[name].values)[0]
    ours, theirs = (
        gridpp.Points(ds.lat.values, ds.lon.values, ds.elevation.values) for ds in (seen, wanted)
    )
    structure = gridpp.BarnesStructure(across, up)
    ratios = np.full(len(x), ratio)
    return gridpp.optimal_interpolation(
        theirs, at @ beta, ours, seen[name].values, ratios, x @ beta, structure, 30
    )


def gridpp(train, name, terms, test):
    """It estimates nothing itself, so it gets the best of 24 settings by three folds."""

    def squares(setting):
        folds = np.arange(train.sizes["station"]) % 3
        pairs = ((train.isel(station=folds != k), train.isel(station=folds == k)) for k in range(3))
        errors = (gridpp_once(a, b, name, terms, setting) - b[name].values for a, b in pairs)
        return sum(np.sum(error**2) for error in errors)

    settings = itertools.product((25e3, 50e3, 100e3, 200e3), (300, 1000, 3000), (0.15, 0.6))
    return gridpp_once(train, test, name, terms, min(settings, key=squares))


def inverse_distance(points, values, targets):
    """Return the better-known forms of four-neighbour weighting: by 1/d, and by 1/d²."""
    distance, nearest = cKDTree(points).query(targets, k=4)
    weights = [np.maximum(distance, 1e-12) ** -power for power in (1, 2)]
    return [np.sum(w * values[nearest], axis=1) / w.sum(axis=1) for w in weights]


def matern(distance, length, nu):
    lag = np.maximum(distance / length, 1e-10)
    return lag**nu * special.kv(nu, lag) / (2 ** (nu - 1) * special.gamma(nu))


def exact_matern(points, x, y, targets, target_x):
    """Return dense universal kriging by REML, with the likeliest of smoothness 0.5, 1 and 1.5."""
    distances = cdist(points, points)

    def solved(log_parameters, nu):
        length, nugget = np.exp(log_parameters)
        factor = linalg.cho_factor(matern(distances, length, nu) + nugget * np.eye(len(y)))
        weighted = linalg.cho_solve(factor, x)
        beta = np.linalg.solve(x.T @ weighted, weighted.T @ y)
        alpha = linalg.cho_solve(factor, y - x @ beta)
        deviance = (len(y) - len(beta)) * np.log(alpha @ y) + 2 * np.log(np.diag(factor[0])).sum()
        return deviance + np.linalg.slogdet(x.T @ weighted)[1], beta, alpha

    start, fits = np.log([distances.mean() / 3, 0.1]), []
    bounds = [(start[0] - 5, start[0] + 4), (-14, 4)]
    for nu in (0.5, 1.0, 1.5):
        best = optimize.minimize(lambda p, nu=nu: solved(p, nu)[0], start, bounds=bounds)
        fits.append((best.fun, nu, best.x))
    _, nu, parameters = min(fits, key=lambda fit: fit[0])
    _, beta, alpha = solved(parameters, nu)
    return target_x @ beta + matern(cdist(targets, points), np.exp(parameters[0]), nu) @ alpha


def iterated_svd(values, ranks=(1, 2, 3, 5, 8, 12, 20), rounds=12):
    """Fill a (time, place) matrix as DINEOF does, at the rank that best fills hidden values."""
    seen = np.isfinite(values)
    hidden = seen & (np.random.default_rng(0).random(values.shape) < 0.05)

    def fills(known):
        mean = values[known].mean()
        full = np.where(known, values - mean, 0)
        for rank in (rank for rank in ranks if rank < min(values.shape)):
            for _ in range(rounds):
                modes = np.linalg.eigh(full @ full.T)[1][:, -rank:]
                full = np.where(known, full, modes @ (modes.T @ full))
            yield full + mean

    best = np.argmin([np.mean((full - values)[hidden] ** 2) for full in fills(seen & ~hidden)])
    return next(full for number, full in enumerate(fills(seen)) if number == best)


def gpboost_family(likelihood, points, values, targets, offsets=None):
    """Return the expected values for an exposure of one, and the seconds that GPBoost takes."""
    from gpboost import GPModel

    def run():
        model = GPModel(
            gp_coords=points, cov_function="exponential", gp_approx="vecchia", likelihood=likelihood
        )
        model.fit(y=np.asarray(values, float), X=np.ones((len(points), 1)), offset=offsets)
        none = {} if offsets is None else {"offset": offsets, "offset_pred": np.zeros(len(targets))}
        return model.predict(gp_coords_pred=targets, X_pred=np.ones((len(targets), 1)), **none)[
            "mu"
        ]

    return timed(run)
