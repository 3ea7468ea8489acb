"""The method for fixed sites in models of format 2. Such models still predict as they did.

    y ~ N(μ, Σ)

Each time's gaps come from the other sites at that time. A slice's own spatial model carries the
completed sites, with their errors, to other places. New fits use `core.series.sites`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.geometry import Surface
from xfrk.core.locations import Locations
from xfrk.core.noise.white import Memory, White
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.series.method import Method, TimeSlice, as_parameters
from xfrk.core.series.network import Network, SiteClimate
from xfrk.core.series.patterns import SliceSummary
from xfrk.core.series.sites.smoother import inverse


def _completed(precision: Floats, anomalies: Floats) -> tuple[Floats, Ints, Floats]:
    """Return one time's anomalies with their gaps filled, the gaps, and their covariance."""
    gaps = np.flatnonzero(np.isnan(anomalies))
    full = np.nan_to_num(anomalies)
    if not len(gaps):
        return full, gaps, np.empty((0, 0))
    band = precision[gaps]
    covariance = inverse(band[:, gaps])
    full[gaps] = -covariance @ (band @ full)
    return full, gaps, covariance


@dataclass(frozen=True, eq=False, kw_only=True)
class _AtSites(Predictor):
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
        site = self.network.find(places)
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
        return partial(self.without_data()._drawn, self.spatial.draw(white), at_sites)

    def _drawn(
        self, spatial: Draws, at_sites: Floats, places: Places, numbers: Ints, members: slice
    ) -> Floats:
        values = spatial(places, numbers, members)
        hit, site = self._sites(places, gaps_only=True)
        values[hit] = at_sites[site, members]
        return values

    def prior_variance(self) -> Callable[[Places], Floats]:
        return self.spatial.prior_variance()

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        return self.spatial.before_data(observations)

    def without_data(self) -> "_AtSites":
        return replace(self, conditioning=None, spatial=self.spatial.without_data())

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
    def name(self) -> str:
        return "sites"

    @property
    def variance_factor(self) -> float:
        return float(np.mean(self.inflation))

    @property
    def summary(self) -> str:
        return f"the covariance of {len(self.rows):,} sites, learnt from the series"

    def draw_memory(self, correlation: float) -> tuple[Memory, Memory]:
        return Memory(rhos=(min(correlation, 0.5),)), Memory()

    def least_values(self, spec: Specification) -> int:
        return 1

    def site_climate(self, surface: Surface) -> SiteClimate:
        return SiteClimate(self.network(surface), self.mean, np.diag(inverse(self.precision)))

    def network(self, surface: Surface) -> Network:
        """Return what finds the sites."""
        return Network(self.rows, Locations(surface, self.points))

    @property
    def site_rows(self) -> Ints:
        return self.rows

    def on(self, surface: Surface, xy: Floats) -> Method:
        is_known = self.rows < len(xy)
        if is_known.all() and np.allclose(surface.embed(xy[self.rows]), self.points, 1e-12, 0):
            return self
        rows_of_sites = Locations.of(surface, xy).match(Locations(surface, self.points))
        kept = np.flatnonzero(rows_of_sites >= 0)
        kept = kept[np.argsort(rows_of_sites[kept])]
        if len(kept) < 2:
            return Method()
        return replace(
            self,
            rows=rows_of_sites[kept],
            points=self.points[kept],
            mean=self.mean[kept],
            precision=inverse(inverse(self.precision)[np.ix_(kept, kept)]),
            inflation=self.inflation[kept],
        )

    def _predictor(
        self, spec: Specification, time_slice: TimeSlice, network: Network
    ) -> Predictor | None:
        values = site_values(spec, time_slice.columns)
        parameters = time_slice.parameters
        if parameters.status == "empty":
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
            self._data(spec, time_slice, self.mean + full, gaps, root), parameters.noise
        )
        spatial = spec.engine.posterior(problem, parameters)
        return _AtSites(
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
        parameters = time_slice.parameters
        if parameters.status in ("empty", "exact") and parameters.count:
            spare = as_parameters(self.first)
            noise = spec.options.common_noise or 0.0
            parameters = replace(
                parameters,
                theta=spare.theta,
                fine=spare.fine,
                noise=noise,
                mean_noise=noise,
                status="fitted",
                converged=True,
                cause="",
            )
            parameters = replace(parameters, coefficients=np.zeros(len(parameters.errors)))
            predictor = self._predictor(
                spec,
                time_slice._replace(parameters=parameters),
                self.network(spec.prior.basis.surface),
            )
            assert isinstance(predictor, _AtSites)
            coefficients, errors = predictor.spatial.coefficients()  # type: ignore[attr-defined]
            parameters = replace(parameters, coefficients=coefficients, errors=errors)
        return parameters

    def solve(
        self,
        spec: Specification,
        time_slices: Sequence[TimeSlice],
        summaries: Sequence[SliceSummary],
    ) -> Callable[[int], Predictor | None]:
        network = self.network(spec.prior.basis.surface)
        return lambda number: self._predictor(spec, time_slices[number], network)
