"""Simulated series with a lasting field, against kriging that knows their true covariance."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

from benchmarks.harness import isolated, print_table, rms

_SIDE, _DAYS, _NOISE = 36, 30, 0.1
_SEEDS = 8
_METHODS = ("auto", "patterns")  # On these grids the choice falls on persistence, or on neither.


def _matern(distances, scale):
    return (1 + distances / scale) * np.exp(-distances / scale)


def _root(covariance):
    return np.linalg.cholesky(covariance + 1e-6 * np.eye(len(covariance)))


def _scores(model, target, truth, best, is_scored):
    """Compare single values where `is_scored`, and every place's mean over time."""
    each, whole = model.predict(target), model.predict(target, period="all")
    errors = each.z.values.reshape(truth.shape) - truth
    of_means = whole.z.values.ravel() - truth.mean(axis=0)
    return {
        "RMSE over the best": rms(errors[is_scored]) / rms((best - truth)[is_scored]),
        "Real error over stated": rms((errors / each.z_se.values.reshape(truth.shape))[is_scored]),
        "Means: RMSE over the best": rms(of_means) / rms((best - truth).mean(axis=0)),
        "Means: real over stated": rms(of_means / whole.z_se.values.ravel()),
    }


def _grid(lasting_sd, rho, seed):
    """Half of each day is cloudy, and two round holes are never seen."""
    generator = np.random.default_rng(seed)
    xy = np.indices((_SIDE, _SIDE), float).reshape(2, -1).T
    distances, days = cdist(xy, xy), np.arange(_DAYS)
    lasting = lasting_sd**2 * (_matern(distances, 2) + 0.1 * np.eye(len(xy)))
    in_space, in_time = _matern(distances, 4), rho ** abs(days[:, None] - days)
    weather, clouds, noise = generator.standard_normal((3, _DAYS, len(xy)))
    truth = _root(in_time) @ weather @ _root(in_space).T + _NOISE * noise
    truth += _root(lasting) @ generator.standard_normal(len(xy))
    seen = (clouds @ _root(in_space).T < 0) & (cdist(xy, [[10, 10], [26, 24]]).min(axis=1) > 4.5)

    def spread(weights):
        full = np.zeros(truth.shape)
        full[seen] = weights
        return full.sum(axis=0) @ lasting + in_time @ full @ in_space + _NOISE**2 * full

    one_day = in_space + _NOISE**2 * np.eye(len(xy)) + lasting / _DAYS
    inverses = [np.linalg.inv(one_day[np.ix_(own, own)]) for own in seen]

    def day_by_day(values):
        each = np.split(values, np.cumsum(seen.sum(axis=1))[:-1])
        return np.concatenate([inverse @ own for inverse, own in zip(inverses, each, strict=True)])

    shape = (seen.sum(),) * 2
    system = LinearOperator(shape, lambda weights: spread(weights)[seen])
    best = spread(cg(system, truth[seen], rtol=2e-3, M=LinearOperator(shape, day_by_day))[0])
    values = np.where(seen, truth, np.nan).reshape(_DAYS, _SIDE, _SIDE)
    axis = np.arange(float(_SIDE))
    coords = {"time": pd.date_range("2000", periods=_DAYS), "y": axis, "x": axis}
    ds = xr.Dataset({"z": (("time", "y", "x"), values)}, coords)
    models = {method: ds.frk.fit("z", time=True, time_model=method) for method in _METHODS}
    return {k: _scores(one, ds.drop_vars("z"), truth, best, ~seen) for k, one in models.items()}


def _located(xy, days, time_dim):
    dates = np.datetime64("2000-01-01") + (86400 * days).astype("m8[s]")
    coords = {"x": ("p", xy[:, 0]), "y": ("p", xy[:, 1]), "time": (time_dim, dates)}
    return xr.Dataset(coords=coords)


def _tracks(lasting_sd, reach, seed):
    """Fifty passes repeat twelve straight tracks, under weather that lasts about a day."""
    generator = np.random.default_rng(seed)
    number, along = np.divmod(np.arange(2500), 50)
    starts, angles = generator.uniform(0, 100, (12, 2)), generator.uniform(0, np.pi, 12)
    headings = np.column_stack([np.cos(angles), np.sin(angles)])
    travelled = 2 * along + generator.uniform(0, 2, 50)[number]
    xy = (starts[number % 12] + travelled[:, None] * headings[number % 12]) % 100
    when = 0.6 * number + along / 1000
    places, days = generator.uniform(5, 95, (60, 2)), np.arange(_DAYS) + 0.5
    distances = cdist(*[np.vstack([xy, np.tile(places, (_DAYS, 1))])] * 2)
    times = np.append(when, np.repeat(days, len(places)))
    covariance = _matern(np.hypot(distances / 12, (times[:, None] - times) / 0.7), 1)
    covariance += lasting_sd**2 * _matern(distances, reach) + _NOISE**2 * np.eye(len(times))
    values, truth = np.split(_root(covariance) @ generator.standard_normal(len(times)), [len(xy)])
    of_values = covariance[:, : len(xy)]
    best = of_values[len(xy) :] @ np.linalg.solve(of_values[: len(xy)], values)
    truth, best = truth.reshape(_DAYS, -1), best.reshape(_DAYS, -1)
    model = _located(xy, when, "p").assign(z=("p", values)).frk.fit("z", time=True)
    return {"auto": _scores(model, _located(places, days, "time"), truth, best, np.isfinite(truth))}


_RUNS = {
    "Grid: rough ground": (_grid, 1.0, 0.0),
    "Grid: rough ground, lingering weather": (_grid, 1.0, 0.8),
    "Grid: faint ground": (_grid, 0.3, 0.0),
    "Grid: lingering weather alone": (_grid, 0.0, 0.8),
    "Tracks: rough ground": (_tracks, 1.0, 2),
    "Tracks: smooth ground": (_tracks, 1.0, 25),
    "Tracks: weather alone": (_tracks, 0.0, 2),
}


def _over_seeds(label):
    function, *settings = _RUNS[label]
    runs = [function(*settings, seed) for seed in range(_SEEDS)]
    return {
        "means": {
            method: pd.DataFrame([run[method] for run in runs]).mean().to_dict()
            for method in runs[0]
        }
    }


def scores():
    """Yield each series under each method, and its scores as means over the seeds."""
    for label in _RUNS:
        for method, found in isolated(_over_seeds, label)["means"].items():
            yield (label if method == "auto" else f"{label}, by {method}"), found


def table(data):
    found = dict(scores())
    keys = list(next(iter(found.values())))
    print_table(["", *keys], ([label, *map(row.get, keys)] for label, row in found.items()))
