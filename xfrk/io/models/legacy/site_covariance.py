"""The method for fixed sites in models of format 2. Such models still predict as they did.

    y ~ N(μ, Σ)

Each time's gaps come from the other sites at that time. A slice's own spatial model carries the
completed sites, with their errors, to other places. New fits use an autoregression.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xfrk.core.arrays import Array, Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.specification import Specification
from xfrk.core.geometry import Surface
from xfrk.core.locations import Locations
from xfrk.core.noise.white import Memory, Use, White
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.series.anomalies.model import AnomalyModel, Run, Stretch
from xfrk.core.series.anomalies.sites.smoother import inverse
from xfrk.core.series.climate import UsualField
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.network import Network
from xfrk.core.series.time_slice import SliceSummary, TimeSlice
from xfrk.io.models.legacy.series import covariance_of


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

    `values` are the completed sites, and `root` the root of their covariance. `given_others` has
    the mean and variance of each observed site, given the others.
    """

    spatial: Predictor
    network: Network
    values: Floats
    root: Floats
    given_others: Floats

    def _sites(self, places: Places, gaps_only: bool) -> tuple[Bools, Ints]:
        site = self.network.find(places)
        hit = (site >= 0) & (np.isnan(self.given_others[0, site]) | (not gaps_only))
        return hit, site[hit]

    def _overlaid(self, places: Places, variance: bool, gaps_only: bool) -> Normal:
        normal = self.spatial.at(places, variance)
        hit, site = self._sites(places, gaps_only)
        normal.mean[hit] = self.values[site]
        normal.fine[hit] = 0
        # Σ includes measurement error, which the field's own error leaves out.
        total = np.sum(self.root**2, axis=1)[site]
        error = self.nugget.measurement_variance
        normal.smooth[hit] = np.maximum(total - error, 0.1 * total)
        return normal

    def at(self, places: Places, variance: bool = True) -> Normal:
        return self._overlaid(places, variance, gaps_only=True)

    def anchor(self, places: Places) -> Normal:
        return self._overlaid(places, True, gaps_only=False)

    def draw(self, white: White) -> Draws:
        at_sites = (
            self.values[:, None]
            + self.root
            @ white.normal(Use.SITE_INNOVATIONS, len(self.values))[np.isnan(self.given_others[0])]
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
        mean[hit], variance[hit] = self.given_others[:, site]
        return mean, variance


def site_values(spec: Specification, columns: rows.Columns) -> Floats:
    """Return a slice's value in each row on the normal scale, or NaN."""
    values = np.full(len(columns[rows.X]), np.nan)
    seen = rows.observed(columns)
    values[seen] = spec.options.transform.forward(columns[rows.VALUE][seen].astype(float))
    return values


@dataclass(frozen=True, eq=False)
class SiteCovariance(AnomalyModel):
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

    name = "sites"

    def described(self, lasting: LastingField | None) -> str:
        return f"the covariance of {len(self.rows):,} sites, learnt from the series"

    def draw_memory(self, correlation: float) -> tuple[Memory, Memory]:
        return Memory(rhos=(min(correlation, 0.5),)), Memory()

    @property
    def passing_memory(self) -> None:
        return None

    def least_values(self, spec: Specification) -> int:
        return 1

    def at_sites(
        self, spec: Specification, lasting: LastingField | None, places: Places, usual: UsualField
    ) -> UsualField:
        site = self.network(spec.prior.basis.surface).find(places)
        usual = usual._replace(mean=np.where(site >= 0, self.mean[site], usual.mean))
        return usual.with_variances(site >= 0, np.diag(inverse(self.precision))[site[site >= 0]])

    def network(self, surface: Surface) -> Network:
        """Return what finds the sites."""
        return Network(self.rows, Locations(surface, self.points))

    @property
    def site_rows(self) -> Ints:
        return self.rows

    def on(self, surface: Surface, xy: Floats) -> AnomalyModel:
        is_known = self.rows < len(xy)
        if is_known.all() and np.allclose(surface.embed(xy[self.rows]), self.points, 1e-12, 0):
            return self
        rows_of_sites = Locations.of(surface, xy).match(Locations(surface, self.points))
        kept = np.flatnonzero(rows_of_sites >= 0)
        kept = kept[np.argsort(rows_of_sites[kept])]
        if len(kept) < 2:
            return AnomalyModel()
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
        fit = time_slice.fit
        parameters = fit.covariance
        if fit.is_empty:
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
        given_others = np.array([self.mean + full - pull / (rest * own), self.inflation / own])
        problem = spec.problem(
            self._data(spec, time_slice, self.mean + full, gaps, root), parameters.noise
        )
        spatial = spec.engine.posterior(problem, parameters, rows=fit.rows)
        return _AtSites(
            basis=spatial.basis,
            nugget=spatial.nugget,
            transform=spatial.transform,
            conditioning=spatial.conditioning,
            spatial=spatial,
            network=network,
            values=self.mean + full,
            root=root,
            given_others=given_others,
        )

    def _data(
        self, spec: Specification, time_slice: TimeSlice, full: Floats, gaps: Ints, root: Floats
    ) -> Data:
        """Return the observations, and the filled sites with their errors."""
        seen = time_slice.data(spec).gather()
        places = rows.as_places(time_slice.columns)
        valid = rows.usable(time_slice.columns)
        gaps = gaps[valid[self.rows[gaps]]]
        # Their errors are not independent, and the others already say part of what they do.
        errors = 2 * np.sum(root[gaps] ** 2, axis=1) + time_slice.fit.covariance.noise
        filled = Observations(**vars(places.take(self.rows[gaps])), value=full[gaps], noise=errors)
        return Data.of(
            replace(seen, noise=seen.noises(time_slice.fit.covariance.noise)).joined(filled)
        )

    def conclude(
        self,
        spec: Specification,
        lasting: LastingField | None,
        time_slice: TimeSlice,
        summaries: Sequence[SliceSummary],
    ) -> SliceFit:
        fit = time_slice.fit
        if fit.has_covariance or not fit.report.count:
            return fit
        noise = spec.options.common_noise or 0.0
        fit = replace(fit, covariance=covariance_of(self.first, noise=noise))
        fit = fit.with_report(mean_noise=noise, status="fitted", converged=True, cause="")
        network = self.network(spec.prior.basis.surface)
        predictor = self._predictor(spec, time_slice._replace(fit=fit), network)
        assert isinstance(predictor, _AtSites)
        assert isinstance(predictor.spatial, Posterior)
        coefficients, errors = predictor.spatial.coefficients()
        return fit.with_report(coefficients=coefficients, errors=errors)

    def condition(self, spec: Specification, lasting: LastingField | None, stretch: Stretch) -> Run:
        network = self.network(spec.prior.basis.surface)
        slices = stretch.slices
        return Run.of_fitted(slices, lambda number: self._predictor(spec, slices[number], network))
