"""Series at fixed sites: their covariance is learnt from the series, and shrunk to a spatial model.

    y ~ N(μ, Σ)        Σ = (T Ŝ + ν Σ₀) / (T + ν)

EM gives μ and the expected sample covariance Ŝ of T times, with gaps as missing data. Σ₀ is a sum
of a constant, the covariates, Matérn covariances and a nugget, fitted to Ŝ. With Q = Σ⁻¹, a time
needs only the inverse of Q's block of missing sites. ν, and a factor on the variances, come from
hiding runs of the data. The spatial model carries the completed sites, with their errors, to other
places. One Σ serves the whole series, so seasons that differ much are not told apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import cKDTree

from xfrk._runtime.progress import tick
from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, Observations, Places, hashes
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.geometry import Surface, lonlat_of, match_places
from xfrk.core.noise.white import White
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.series.choice import inflation
from xfrk.core.series.method import Method, TimeSlice, as_parameters
from xfrk.core.series.patterns import SliceSummary

MOST_SITES = 1000
# ν over the number of sites.
_STRENGTHS = (0.1, 0.3, 1.0, 3.0, 10.0)
_RUN, _HIDDEN_RUNS = 10, 8  # One run in eight is hidden.
_LEAST_GAIN = 0.04


def _inverse(matrix: Floats) -> Floats:
    lower = linalg.lapack.dpotri(
        linalg.cholesky(matrix, lower=True, check_finite=False), lower=True
    )[0]
    return lower + np.tril(lower, -1).T


def _completed(precision: Floats, anomalies: Floats) -> tuple[Floats, Ints, Floats]:
    """Return one time's anomalies with their gaps filled, the gaps, and their covariance."""
    gaps = np.flatnonzero(np.isnan(anomalies))
    full = np.nan_to_num(anomalies)
    if not len(gaps):
        return full, gaps, np.empty((0, 0))
    band = precision[gaps]
    covariance = _inverse(band[:, gaps])
    full[gaps] = -covariance @ (band @ full)
    return full, gaps, covariance


class _Learner:
    """The parts of Σ₀ on some sites, and EM with them."""

    def __init__(self, points: Floats, x: Floats) -> None:
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        lags = [distances / (share * distances.max()) for share in (0.02, 0.07, 0.25, 1.0)]
        self.parts = np.array(
            [
                np.eye(len(points)),
                *(np.outer(column, column) for column in x.T[:12]),
                *(np.exp(-lag) for lag in lags),
                *((1 + 2 * lag) * np.exp(-2 * lag) for lag in lags[:3]),
            ]
        )

    def _fitted(self, sample: Floats, weights: Floats, rounds: int) -> Floats:
        """Return weights of the parts that are likelier for a sample covariance."""
        flat = self.parts.reshape(len(weights), -1)
        for _ in range(rounds):
            precision = _inverse(np.tensordot(weights, self.parts, 1))
            ratio = (
                flat
                @ (precision @ sample @ precision).ravel()
                / (flat @ precision.ravel() + 1e-300)
            )
            weights = weights * np.maximum(ratio, 1e-4) ** 0.75
            weights[0] = max(weights[0], 1e-7 * weights.sum())
        return weights

    def start(self, values: Floats) -> "_State":
        """Return a first state, from each site's mean difference from the others."""
        level = np.nanmean(values, axis=1, keepdims=True)
        mean = (
            np.nansum(values - level, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
            + level.mean()
        )
        rest = np.nanvar(values - mean - level) + 1e-12 * np.nanvar(values) + 1e-300
        weights = np.full(len(self.parts), rest / len(self.parts))
        weights[1] += level.var()
        return _State(mean, np.tensordot(weights, self.parts, 1), weights)

    def improved(self, state: "_State", values: Floats, nu: float, rounds: int) -> "_State":
        """Return the state after some rounds of EM."""
        mean, covariance, weights = state
        counts = np.isfinite(values).sum(axis=0)
        for _ in range(rounds):
            precision = _inverse(covariance)
            sample = np.zeros(covariance.shape)
            full = values - mean
            for row in full:
                row[:], gaps, spread = _completed(precision, row)
                sample[np.ix_(gaps, gaps)] += spread
            # A site that is seldom seen would crawl to its mean, so it takes a longer step.
            alone = np.where(np.isfinite(values), full @ precision, 0).sum(axis=0) / np.diag(
                precision
            )
            step = full.mean(axis=0)
            mean = mean + step + 0.5 * alone * (1 / np.maximum(counts, 1) - 1 / len(values))
            sample = (sample + (full - step).T @ (full - step)) / max(len(values) - 1, 1)
            weights = self._fitted(sample, weights, 2)
            covariance = (len(values) * sample + nu * np.tensordot(weights, self.parts, 1)) / (
                len(values) + nu
            )
            tick()
        return _State(mean, covariance, weights)


class _State(NamedTuple):
    mean: Floats
    covariance: Floats
    weights: Floats


class Network(NamedTuple):
    """Finds which site a place is: by its row in the data if it has one, else by its position."""

    rows: Ints
    tree: cKDTree

    def find(self, places: Places, points: Floats) -> Ints:
        """Return each place's site, or -1."""
        if places.row is not None:
            at = np.minimum(np.searchsorted(self.rows, places.row), len(self.rows) - 1)
            return np.where(self.rows[at] == places.row, at, -1)
        distance, at = self.tree.query(
            points, distance_upper_bound=1e-6 * np.ptp(self.tree.data, axis=0).max()
        )
        return np.where(np.isfinite(distance), at, -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class AtSites(Predictor):
    """A slice whose gaps at the sites come from Σ, and whose other places come from `spatial`.

    `values` are the completed sites, and `root` the root of their covariance. `alone_of` has the
    mean and variance of each observed site, given the others.
    """

    spatial: Predictor
    network: Network
    values: Floats
    root: Floats
    alone_of: Floats

    def _sites(self, places: Places, gaps_only: bool) -> tuple[Bools, Ints]:
        site = self.network.find(places, self.basis.surface.embed(places.xy))
        hit = (site >= 0) & (np.isnan(self.alone_of[0, site]) | (not gaps_only))
        return hit, site[hit]

    def _overlaid(self, places: Places, variance: bool, gaps_only: bool) -> Normal:
        normal = self.spatial.at(places, variance)
        hit, site = self._sites(places, gaps_only)
        normal.mean[hit] = self.values[site]
        normal.fine[hit] = 0
        # Σ includes measurement error, which the field's own error leaves out.
        total = np.sum(self.root**2, axis=1)[site]
        error = self.nugget.split[1]
        normal.smooth[hit] = np.maximum(total - error, 0.1 * total)
        return normal

    def at(self, places: Places, variance: bool = True) -> Normal:
        return self._overlaid(places, variance, gaps_only=True)

    def anchor(self, places: Places) -> Normal:
        return self._overlaid(places, True, gaps_only=False)

    def draw(self, white: White) -> Draws:
        at_sites = (
            self.values[:, None]
            + self.root @ white.normal(4, len(self.values))[np.isnan(self.alone_of[0])]
        )
        return partial(self.alone()._drawn, self.spatial.draw(white), at_sites)

    def _drawn(
        self, spatial: Draws, at_sites: Floats, places: Places, numbers: Ints, members: slice
    ) -> Floats:
        values = spatial(places, numbers, members)
        hit, site = self._sites(places, gaps_only=True)
        values[hit] = at_sites[site, members]
        return values

    def prior_variance(self) -> Callable[[Places], Floats]:
        return self.spatial.prior_variance()

    def alone(self) -> "AtSites":
        return replace(self, conditioning=None, spatial=self.spatial.alone())

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        mean, variance = self.spatial.left_out(observations)
        hit, site = self._sites(observations, False)
        mean[hit], variance[hit] = self.alone_of[:, site]
        return mean, variance


def site_values(spec: Specification, columns: rows.Columns) -> Floats:
    """Return a slice's value in each row on the normal scale, or NaN."""
    values = np.full(len(columns[rows.X]), np.nan)
    seen = rows.observed(columns, rows.places(columns)[1])
    values[seen] = spec.options.transform.forward(columns[rows.VALUE][seen].astype(float))
    return values


@dataclass(frozen=True, eq=False)
class SiteCovariance(Method):
    """The sites' `rows` and embedded `points`, μ, Q, the factors on their variances, and T + ν.

    A slice with too few values for parameters of its own takes `first`, as [θ, σδ²].
    """

    first: Floats
    rows: Array
    points: Floats
    mean: Floats
    precision: Floats
    inflation: Floats
    weight: Floats

    @property
    def summary(self) -> str:
        return f"the covariance of {len(self.rows):,} sites, learnt from the series"

    def draw_correlation(self, correlation: float) -> float:
        return min(correlation, 0.5)

    @property
    def network(self) -> Network:
        """Finds the sites."""
        return Network(self.rows, cKDTree(self.points))

    @property
    def knows_sites(self) -> bool:
        return True

    def on(self, surface: Surface, xy: Floats, extent: float) -> Method:
        is_known = self.rows < len(xy)
        if is_known.all() and np.allclose(surface.embed(xy[self.rows]), self.points, 1e-12, 0):
            return self
        own = lonlat_of(self.points) if surface.spherical else self.points
        rows_of_sites = match_places(surface, xy, own, extent)
        kept = np.flatnonzero(rows_of_sites >= 0)
        kept = kept[np.argsort(rows_of_sites[kept])]
        if len(kept) < 2:
            return Method()
        return replace(
            self,
            rows=rows_of_sites[kept],
            points=self.points[kept],
            mean=self.mean[kept],
            precision=_inverse(_inverse(self.precision)[np.ix_(kept, kept)]),
            inflation=self.inflation[kept],
        )

    def _predictor(
        self, spec: Specification, time_slice: TimeSlice, network: Network
    ) -> Predictor | None:
        values = site_values(spec, time_slice.columns)
        found = time_slice.parameters
        if found.status == "empty":
            return None
        full, gaps, covariance = _completed(self.precision, values[self.rows] - self.mean)
        wider = np.sqrt(self.inflation)
        band = self.precision[gaps]
        root = np.zeros((len(full), len(gaps)))
        root[gaps] = wider[gaps, None] * np.linalg.cholesky(covariance)
        own = np.diag(self.precision) - np.einsum("ij,ij->j", band, covariance @ band)
        own[gaps] = np.nan
        # Σ has seen this time, so take it out again (Sherman and Morrison).
        pull = self.precision @ full
        rest = max(1 - float(full @ pull / self.weight), 0.1)
        own += pull**2 / (self.weight * rest)
        alone = np.array([self.mean + full - pull / (rest * own), self.inflation / own])
        problem = spec.problem(
            self._data(spec, time_slice, self.mean + full, gaps, root), found.noise
        )
        spatial = spec.posterior(problem, found)
        return AtSites(
            basis=spatial.basis,
            nugget=spatial.nugget,
            transform=spatial.transform,
            conditioning=spatial.conditioning,
            spatial=spatial,
            network=network,
            values=self.mean + full,
            root=root,
            alone_of=alone,
        )

    def _data(
        self, spec: Specification, time_slice: TimeSlice, full: Floats, gaps: Ints, root: Floats
    ) -> Data:
        """Return the observations, and the filled sites with their errors."""
        seen = time_slice.data(spec).gather()
        places, valid = rows.places(time_slice.columns)
        gaps = gaps[valid[self.rows[gaps]]]
        # Their errors are not independent, and the others already say part of what they do.
        errors = 2 * np.sum(root[gaps] ** 2, axis=1) + time_slice.parameters.noise
        filled = Observations(**vars(places.take(self.rows[gaps])), value=full[gaps], noise=errors)
        return Data.of(replace(seen, noise=seen.noises(time_slice.parameters.noise)).joined(filled))

    def conclude(
        self, spec: Specification, time_slice: TimeSlice, summaries: Sequence[SliceSummary]
    ) -> Parameters:
        found = time_slice.parameters
        if found.status in ("empty", "exact") and found.count:
            spare = as_parameters(self.first)
            noise = spec.options.common_noise or 0.0
            found = replace(
                found,
                theta=spare.theta,
                fine=spare.fine,
                noise=noise,
                mean_noise=noise,
                status="fitted",
                converged=True,
                cause="",
            )
            found = replace(found, coefficients=np.zeros(len(found.errors)))
            predictor = self._predictor(spec, time_slice._replace(parameters=found), self.network)
            assert isinstance(predictor, AtSites)
            coefficients, errors = predictor.spatial.coefficients()  # type: ignore[attr-defined]
            found = replace(found, coefficients=coefficients, errors=errors)
        return found

    def solve(
        self,
        spec: Specification,
        time_slices: Sequence[TimeSlice],
        summaries: Sequence[SliceSummary],
    ) -> Callable[[int], Predictor | None]:
        network = self.network
        return lambda number: self._predictor(spec, time_slices[number], network)


def _errors(state: _State, values: Floats, hidden: Bools, times: Ints) -> Floats:
    """Return the errors at hidden values and their variances, on (either, time, site)."""
    precision = _inverse(state.covariance)
    found = np.full((2, *values.shape), np.nan)
    kept = np.where(hidden, np.nan, values)
    wider = 1 + 1 / np.maximum(np.isfinite(kept).sum(axis=0), 1)  # For the error of μ.
    for time in times:
        full, gaps, covariance = _completed(precision, kept[time] - state.mean)
        found[:, time, gaps] = (
            (full + state.mean - values[time])[gaps],
            np.diag(covariance) * wider[gaps],
        )
    return found


def _spatial_loss(
    spec: Specification, first: Floats, time_slice: TimeSlice, hidden_rows: Ints
) -> float:
    """Return the squared error of a slice by itself at some of its rows."""
    values = time_slice.columns[rows.VALUE]
    is_hidden = np.isin(np.arange(len(values)), hidden_rows)
    kept, held = (
        time_slice._replace(
            columns={**time_slice.columns, rows.VALUE: np.where(out, np.nan, values)}
        ).data(spec)
        for out in (is_hidden, ~is_hidden)
    )
    if kept.count < len(spec.trend.names()) + 2 or not held.count:
        return np.nan
    problem = spec.problem(kept)
    parameters = replace(as_parameters(first), noise=problem.noise)
    mean = spec.posterior(problem, parameters, variances=False).predict(
        held.sample, variance=False
    )[0]
    return float(np.sum((mean - held.sample.value) ** 2))


def learn(spec: Specification, first: Floats, time_slices: Sequence[TimeSlice]) -> Method:
    """Return the sites' covariance, unless it fills hidden runs no better than each slice alone."""
    values = np.array([site_values(spec, time_slice.columns) for time_slice in time_slices])
    sites = np.flatnonzero(np.isfinite(values).any(axis=0))
    firsts = np.isfinite(values).argmax(axis=0)[sites]
    values = values[:, sites]
    xy = np.empty((len(sites), 2))
    x = np.empty((len(sites), len(spec.trend.names())))
    for time in np.unique(firsts):
        places = rows.places(time_slices[time].columns)[0].take(sites[firsts == time])
        xy[firsts == time] = places.xy
        x[firsts == time] = spec.trend.matrix(places.covariates, len(places))
    x[:, 1:] = (x[:, 1:] - x[:, 1:].mean(axis=0)) / (x[:, 1:].std(axis=0) + 1e-300)
    points = spec.prior.basis.surface.embed(xy)
    seen = np.isfinite(values)

    runs = np.arange(len(values)) // int(np.clip(len(values) // 12, 1, _RUN))
    hidden = seen & ((runs[:, None] + (hashes(*xy.T) % 997).astype(int)) % _HIDDEN_RUNS == 0)
    hidden &= np.any(seen & ~hidden, axis=0) & np.any(seen & ~hidden, axis=1, keepdims=True)
    if hidden.sum() < 5:
        return Method()
    learner = _Learner(points, x)
    kept = np.where(hidden, np.nan, values)
    times = np.flatnonzero(hidden.any(axis=1))
    start = learner.improved(learner.start(kept), kept, len(sites), 8)
    states = parallel_map(
        lambda strength: learner.improved(start, kept, strength * len(sites), 6), _STRENGTHS
    )
    errors = [_errors(state, values, hidden, times) for state in states]
    best = int(np.argmin([np.sum(error[0, hidden] ** 2) for error in errors]))

    some = times[:: -(-len(times) // 24)]
    alone = np.array([_spatial_loss(spec, first, time_slices[t], sites[hidden[t]]) for t in some])
    ours = np.array([np.sum(errors[best][0, t, hidden[t]] ** 2) for t in some])
    if np.sum(ours[np.isfinite(alone)]) * (1 + _LEAST_GAIN) > np.nansum(alone):
        return Method()
    nu = _STRENGTHS[best] * len(sites)
    state = learner.improved(states[best], values, nu, 6)
    factor = inflation(*errors[best][:, hidden]) * (1 + 1 / seen.sum(axis=0))
    return SiteCovariance(
        first,
        sites,
        points,
        state.mean,
        _inverse(state.covariance),
        factor,
        np.array(len(values) + nu),
    )
