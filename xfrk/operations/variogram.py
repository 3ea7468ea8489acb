"""Variograms as labelled data: of the observations, and of a fitted model."""

import numbers
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.threads import blocks
from xfrk.cf.field import Field
from xfrk.cf.reading import read_field
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data, thin
from xfrk.core.data.statistics import Design
from xfrk.core.estimation.problem import least_squares
from xfrk.core.estimation.variogram import Variogram, default_edges, empirical_variogram
from xfrk.core.geometry import Surface
from xfrk.core.options import FitOptions
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, check_count, refuse_pair
from xfrk.fits.slices import Fit, SliceTask, boxed, stacked
from xfrk.fitting.cubes import slice_data
from xfrk.lazy.slices import over_slices, run_chunks
from xfrk.lazy.table import Table

_BINS = 15
_MOST_BINS = 10_000
_MOST_DIRECTIONS = 180
_PAIRS_A_LAG = 100
_MOST_POINTS = 5_000_000


def _edges(bins: Any, field: Field, xy: Floats) -> Floats:
    if bins is None or isinstance(bins, numbers.Integral):
        return default_edges(
            field.system.surface,
            xy,
            check_count("bins", _BINS if bins is None else bins, 1, _MOST_BINS),
        )
    try:
        edges = np.array(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if (
        edges.ndim != 1
        or not 2 <= len(edges) <= _MOST_BINS + 1
        or not (edges[0] >= 0 and np.all(np.diff(edges) > 0) and np.isfinite(edges[-1]))
    ):
        raise InputError(
            f"bins must be a count, or edges that rise from zero or more; not {bins!r}."
        )
    return edges


def _labelled(
    field: Field, edges: Floats, each: Any, names: tuple[str, ...], directions: int | None = None
) -> xr.Dataset:
    """Return one array of variogram columns a slice, None for an empty one, as a Dataset."""
    values = stacked(each, len(names), (directions or 1) * (len(edges) - 1))
    out = field.slice_frame()
    dims = (*field.extra_dims, "lag")
    if directions is not None:
        values = values.reshape(*values.shape[:-1], directions, -1)
        dims = (*field.extra_dims, "direction", "lag")
        label = {"long_name": "middle of the sector, anticlockwise from east", "units": "degree"}
        out = out.assign_coords(
            direction=("direction", np.arange(directions) * 180 / directions, label)
        )
    length = {"units": field.system.distance_units} if field.system.distance_units else {}
    units = field.attrs.get("units") if field.transform.name is None else None
    attrs = {
        "semivariance": {"long_name": f"semivariance of {field.name}"}
        | ({"units": f"({units})2"} if units else {}),
        "pairs": {"long_name": "pairs counted"},
        "distance": {"long_name": "mean distance of the pairs"} | length,
    }
    for name, column in zip(names, values, strict=True):
        column = np.nan_to_num(column).astype(np.int64) if name == "pairs" else column
        out[name] = dims, column, attrs[name]
    return out.assign_coords(
        lag=("lag", (edges[1:] + edges[:-1]) / 2, {"long_name": "middle of the bin"} | length)
    )


def _residuals(data: Data, design: Design, beta: Floats) -> tuple[Floats, Floats]:
    """Return positions, and the residuals from a trend there."""
    points = data.gather() if data.count <= _MOST_POINTS else data.sample
    return points.xy, design.z(points) @ np.append(-beta, 1)


def _empirical(
    surface: Surface, trend: Trend, edges: Floats, robust: bool, directions: int, data: Data
) -> Any:
    fit = least_squares(trend, data)
    xy, residuals = _residuals(data, fit.design, fit.beta)
    return np.array(empirical_variogram(surface, xy, residuals, edges, robust, directions))


def _of_slice(transform: Any, estimate: Any, table: Table) -> Any:
    try:
        return estimate(slice_data(table, transform))
    except InputError:
        return None


def variogram(
    ds: xr.Dataset, name: str, options: FitOptions, bins: Any, robust: bool, directions: int | None
) -> xr.Dataset:
    """Return the variogram of each slice's least-squares residuals."""
    if directions is not None:
        directions = check_count("directions", directions, 1, _MOST_DIRECTIONS)
    field = read_field(ds, name, options)
    trend = options.trend
    data = Data.of(field.source())
    if data.count < 3:
        raise InputError(
            f"{field.name!r} has {data.count} usable observations, and a variogram needs 3 or more."
        )
    edges = _edges(bins, field, data.sample.xy)
    estimate = partial(
        _empirical,
        field.system.surface,
        trend.learn(data.sample.covariates, field.flags),
        edges,
        robust,
        directions or 1,
    )
    if field.is_single:
        each = boxed(estimate(data), field.extra_shape)
    else:
        chunks = run_chunks(field.extra_shape, field.table.size // int(np.prod(field.extra_shape)))
        each = over_slices(partial(_of_slice, field.transform, estimate), chunks, table=field.table)
    return _labelled(field, edges, each, ("semivariance", "pairs", "distance"), directions)


def residual_variograms(fit: Fit, bins: Any) -> list[Variogram]:
    """Return the classical and the robust variogram of one field, less the model's own trend."""
    assert fit.single is not None
    field = fit.field
    posterior = fit.spec.engine.posterior(
        fit.single[0].without_factor(), fit.parameters.item().covariance, False
    )
    data = Data.of(field.source())
    edges = _edges(bins, field, data.sample.xy)
    xy, residuals = _residuals(data, posterior.design, posterior.beta)
    return [
        empirical_variogram(field.system.surface, xy, residuals, edges, robust)
        for robust in (False, True)
    ]


def _implied(edges: Floats, posterior: Predictor, task: SliceTask) -> Floats:
    """Return half the model's variance of y(s) - y(t), over pairs of observations in each bin."""
    sample = posterior.data.sample
    sample = sample.take(thin(sample.xy, 20_000))
    points = posterior.basis.surface.embed(sample.xy)
    nugget = posterior.nugget.diagonal(sample)
    generator = np.random.default_rng(0)
    pairs = []
    for i in thin(sample.xy, _PAIRS_A_LAG):
        others = generator.permutation(np.delete(np.arange(len(points)), i))
        distance = posterior.basis.surface.arc(np.linalg.norm(points[others] - points[i], axis=1))
        lags, first = np.unique(np.searchsorted(edges, distance), return_index=True)
        pairs += [
            (i, others[at], lag, distance[at])
            for lag, at in zip(lags, first, strict=True)
            if 0 < lag < len(edges)
        ]
    i, j, lag = np.array([pair[:3] for pair in pairs], dtype=int).reshape(-1, 3).T
    gamma = (nugget[i] + nugget[j]) / 2
    if (covariance := posterior.conditioned_on.covariance()) is not None:
        first, second = (posterior.basis.matrix(sample.take(ends)) for ends in (i, j))
        differences = first - second
        for some in blocks(0, len(i), max(1, 10_000_000 // posterior.basis.size)):
            d = differences[some].T.toarray(order="C")
            gamma[some] += np.einsum("ij,ij->j", d, covariance.times(d)) / 2
    counts = np.bincount(lag, minlength=len(edges))[1:]
    sums = [
        np.bincount(lag, column, len(edges))[1:] for column in (gamma, [pair[3] for pair in pairs])
    ]
    return np.array(sums) / np.where(counts > 0, counts, np.nan)


def model_variogram(fit: Fit, bins: Any) -> xr.Dataset:
    """Return the result of `Model.variogram`."""
    field = fit.field
    if field.transform.is_latent:
        refuse_pair("the model's variogram", f"family={field.transform.family!r}")
    if field.time_name is not None:
        refuse_pair("the model's variogram", "time")
    edges = _edges(bins, field, Data.of(field.source()).sample.xy)
    each = fit.each_slice(
        partial(_implied, edges),
        [np.arange(n) for n in field.extra_shape],
    )
    return _labelled(field, edges, each, ("semivariance", "distance"))
