"""The numbers behind `model.plot.diagnostics`: whether a model is adequate for its own data."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from xfrk.cf.target import own_target
from xfrk.core.arrays import Array, Floats
from xfrk.core.covariance.systems import square_root
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, Observations, thin
from xfrk.core.estimation.outliers import drawn_in
from xfrk.core.estimation.variogram import default_edges
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.trend.formula import Trend
from xfrk.fits.slices import Fit, SliceTask, stacked
from xfrk.operations.validate import at_observations

_PIT_BINS = 20
_ERROR_GROUPS = 8
# The variogram is of so many places in so many slices, and its envelope of so many simulations.
_PLACES, _SLICES, _SIMULATIONS, _LAGS = 700, 8, 99, 12


class Calibration(NamedTuple):
    """Each observation's position, standardised residual, predicted error, and the chances that its
    leave-one-out prediction gave to a smaller value and to one that is no greater.
    """

    x: Floats
    y: Floats
    residuals: Floats
    errors: Floats
    below: Floats
    at_most: Floats

    def _under(self, level: float) -> Floats:
        """Return each PIT's chance of being under a level. A count's or a dry day's is a range."""
        width = self.at_most - self.below
        return np.clip((level - self.below) / np.maximum(width, 1e-12), 0, 1)

    def histogram(self) -> Floats:
        """Return the PIT's density in even bins, without randomising (Czado et al., 2009)."""
        levels = np.arange(1, _PIT_BINS) / _PIT_BINS
        return _PIT_BINS * np.diff([0, *(self._under(level).mean() for level in levels), 1])

    def coverage(self) -> tuple[Floats, Floats, int]:
        """Return groups' median predicted errors, their 95% coverage, and the size of a group."""
        covered = self._under(0.975) - self._under(0.025)
        count = int(np.clip(len(covered) // 40, 1, _ERROR_GROUPS))
        groups = np.array_split(np.argsort(self.errors, kind="stable"), count)
        errors = np.array([np.median(self.errors[group]) for group in groups])
        return errors, np.array([covered[group].mean() for group in groups]), len(groups[-1])


def _calibrated(predictor: Predictor | None, columns: rows.Columns, wanted: Array) -> Floats:
    valid = rows.observed(columns)
    out = np.full((4, len(valid)), np.nan)
    if predictor is not None and valid.any():
        transform = predictor.transform
        observations = rows.observations(columns, transform)
        mean, variance = predictor.cavities(observations)
        out[0, valid] = transform.residual(observations, mean, variance)
        out[1, valid] = transform.observed(mean, variance, observations.sizes())[1]
        out[2:, valid] = transform.probabilities(observations, mean, variance)
    return out


def calibration(fit: Fit) -> Calibration:
    """Return it for the observations of all the slices."""
    values = np.asarray(at_observations(fit, _calibrated, 4))
    is_scored = np.isfinite(values).all(axis=0) & (values[1] > 0)
    columns = fit.field.table.columns
    x, y = (np.broadcast_to(columns[key], is_scored.shape)[is_scored] for key in (rows.X, rows.Y))
    return Calibration(x, y, *values[:, is_scored])


def _comparable(predictor: Predictor, observations: Observations, values: Floats) -> Floats:
    """Return values, a column a field, on a scale on which their variogram is steady."""
    if predictor.transform.family in ("poisson", "binomial"):
        return np.sqrt(values / observations.sizes()[:, None])
    return values


def _variograms(
    trend: Trend, edges: Floats, predictor: Predictor, task: SliceTask
) -> Floats | None:
    """Return each bin's pairs, then its sum of half squares for the data and each simulation."""
    transform = predictor.transform
    observations = rows.observations(task.rows.loaded().flat(), transform)
    if len(observations) < len(trend.names()) + 2:
        return None
    observations = observations.take(thin(observations.xy, _PLACES))
    mean, covariance = predictor.before_data(observations)
    generator = np.random.default_rng(task.white_noise(1, 0).streams[0][0])
    white = generator.standard_normal((len(mean), _SIMULATIONS))
    normal = mean[:, None] + square_root((covariance + covariance.T) / 2) @ white
    simulated = transform.sampled(generator, normal, observations.sizes()[:, None])
    seen = drawn_in(observations.value) if transform.family == "student" else observations.value
    values = _comparable(predictor, observations, np.column_stack([seen, simulated]))
    x = np.column_stack([trend.matrix(observations.covariates, len(mean)), mean])
    x = x / (np.linalg.norm(x, axis=0) + 1e-300)
    values = values - x @ np.linalg.lstsq(x, values, rcond=1e-8)[0]
    surface = predictor.basis.surface
    lag = np.searchsorted(edges, surface.arc(pdist(surface.embed(observations.xy))))
    columns = [None, *(pdist(column[:, None], "sqeuclidean") / 2 for column in values.T)]
    return np.array([np.bincount(lag, column, len(edges) + 1)[1:-1] for column in columns])


class Envelope(NamedTuple):
    """The data's variogram about the trend, and the middle and the 95% band of the model's."""

    distance: Floats
    data: Floats
    low: Floats
    middle: Floats
    high: Floats


def envelope(fit: Fit) -> Envelope:
    """Return it, pooled over slices spread along the longest extra dimension."""
    fit = fit.solved
    field = fit.field
    target = own_target(field)
    index = [np.arange(min(size, 2)) for size in field.extra_shape]
    if index:
        axis = int(np.argmax(field.extra_shape))
        has_data = np.vectorize(lambda one: one.report.count > 0)(fit.parameters)
        steps = np.flatnonzero(
            np.moveaxis(has_data, axis, 0).reshape(has_data.shape[axis], -1).any(1)
        )
        index[axis] = np.unique(steps[np.linspace(0, len(steps) - 1, _SLICES).round().astype(int)])
    edges = default_edges(field.system.surface, Data.of(field.source()).sample.xy, _LAGS)
    each = fit.each_slice(
        partial(_variograms, fit.spec.trend, edges),
        [slices[some] for slices, some in zip(target.slices, index, strict=True)],
        table=field.table.select(index),
    )
    sums = stacked(each, 2 + _SIMULATIONS, _LAGS).reshape(2 + _SIMULATIONS, -1, _LAGS)
    pairs, *halves = np.nansum(sums, axis=1)
    data, *simulated = np.array(halves)[:, pairs > 0] / pairs[pairs > 0]
    band = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
    return Envelope(((edges[1:] + edges[:-1]) / 2)[pairs > 0], data, *band)
