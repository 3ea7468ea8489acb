"""The method for fixed sites: all that it learnt, and conditioning on a window of times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.geometry import Surface
from xfrk.core.locations import Locations
from xfrk.core.noise.white import Memory
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.method import Method, TimeSlice, as_parameters
from xfrk.core.series.network import Network, SiteClimate
from xfrk.core.series.patterns import SliceSummary
from xfrk.core.series.sites.fields import Regression, anomaly_specification, lasting_specification
from xfrk.core.series.sites.predictor import Anomalies, AtSites, SiteConditioning, Window, at_sites
from xfrk.core.series.sites.readings import Readings, SliceRows, lattice, on_lattice
from xfrk.core.series.sites.smoother import Dynamics, Smoother, inverse

MOST_SITES = 1000


def _with_maps(packed: Floats, maps: Floats, noise: float) -> Parameters:
    return replace(as_parameters(packed), noise=noise, variance_maps=maps if maps.size else None)


@dataclass(frozen=True, eq=False)
class SiteSeries(Method):
    """A lasting field, and the sites' autoregression. A first axis runs over the sites."""

    # The sites: their rows in the data or -1, positions, embedded points, Vδ and usual terms X̄.
    rows: Ints
    xy: Floats
    points: Floats
    fine_weights: Floats
    terms: Floats
    is_changing: Bools  # for each term
    counts: Floats

    # The autoregression: μ, a root of its covariance, γ, A, Σ⁻¹, Γ⁻¹, T + ν, and a factor on the
    # variances. `noise` is the part of the measurement error that Σ includes.
    mean: Floats
    mean_root: Floats
    slopes: Floats
    transition: Floats
    precision: Floats
    start_precision: Floats
    weight: Floats
    inflation: Floats
    noise: Floats

    # The lasting field: [θ, σδ²], any variance maps, the values that it is kriged from and their
    # variances, and its coefficients above their errors.
    lasting: Floats
    lasting_maps: Floats
    lasting_values: Floats
    mean_noise: Floats
    coefficients: Floats

    # The anomalies: [θ, σδ²], any variance maps, their covariance among the sites, their
    # coefficients' spreads, and the shares above the ρ of the kriging errors' `Memory`.
    anomaly: Floats
    anomaly_maps: Floats
    spatial: Floats
    spreads: Floats
    error_memory: Floats

    # The times that one task solves, and its halo.
    window_size: Ints

    # With `vertical`: each site's value of it.
    heights: Floats = field(default_factory=lambda: np.empty(0))

    # The slopes of the terms that change, at places that are no sites. Format 3 has only `slopes`.
    slopes_elsewhere: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def map_slopes(self) -> Floats:
        """The slopes of the terms that change, where their usual values are unknown."""
        return self.slopes_elsewhere if len(self.slopes_elsewhere) else self.slopes

    @property
    def name(self) -> str:
        return "sites"

    @property
    def variance_factor(self) -> float:
        return float(np.mean(self.inflation))

    @property
    def persistence(self) -> tuple[float, float]:
        sizes = abs(np.linalg.eigvals(self.transition))
        return float(sizes.max()), float(np.median(sizes))

    @property
    def summary(self) -> str:
        return f"a lasting field, and an autoregression of {len(self.rows):,} sites"

    @property
    def memory(self) -> int:
        return int(self.window_size[1])

    @property
    def site_rows(self) -> Ints:
        return self.rows

    def least_values(self, spec: Specification) -> int:
        return 0

    def fits_slices_alone(self, spec: Specification) -> bool:
        return bool(spec.options.transform.family)

    def window(self, knots: int) -> tuple[int, int]:
        core, halo = self.window_size.tolist()
        return core, halo

    def draw_memory(self, correlation: float) -> tuple[Memory, Memory]:
        memory = Memory(*map(tuple, self.error_memory.tolist()))
        return memory, memory

    def network(self, surface: Surface) -> Network:
        """Return what finds the sites."""
        return Network(self.rows, Locations(surface, self.points))

    def site_climate(self, surface: Surface) -> SiteClimate:
        variances = np.diag(inverse(self.start_precision))
        return SiteClimate(self.network(surface), self._offsets, variances, self.slopes)

    def on(self, surface: Surface, xy: Floats) -> Method:
        if np.all((self.rows >= 0) & (self.rows < len(xy))) and np.all(xy[self.rows] == self.xy):
            return self
        return replace(self, rows=Locations.of(surface, xy).match(Locations(surface, self.points)))

    @cached_property
    def dynamics(self) -> Dynamics:
        """A, Σ⁻¹ and Γ⁻¹."""
        return Dynamics(self.transition, self.precision, self.start_precision)

    def _places(self, spec: Specification) -> Places:
        vertical = spec.options.vertical
        return Places(self.xy, {vertical: self.heights} if vertical else {}, self.fine_weights)

    @property
    def _offsets(self) -> Floats:
        """μ - X̄γ."""
        return self.mean - self.terms @ self.slopes

    def lasting_field(self, spec: Specification) -> Posterior:
        """Krige the sites' means."""
        spec = lasting_specification(spec, self.is_changing)
        means = at_sites(self._places(spec), self.terms, self.lasting_values, self.mean_noise)
        problem = spec.problem(Data.of(means), 0.0)
        return spec.engine.posterior(problem, _with_maps(self.lasting, self.lasting_maps, 0.0))

    def anomalies(self, readings: Readings) -> tuple[Floats, Floats, Floats]:
        """Return the anomalies, their variances beyond `noise`, and X on (time, site, term)."""
        terms = self.terms + readings.changes(self.terms) * self.is_changing
        anomalies = readings.values - self._offsets - terms @ self.slopes
        noises = np.maximum(readings.noises - self.noise, 0)
        return anomalies, noises, np.broadcast_to(terms, (*anomalies.shape, terms.shape[2]))

    def conclude(
        self, spec: Specification, time_slice: TimeSlice, summaries: Sequence[SliceSummary]
    ) -> Parameters:
        """Give a time its scale and its coefficients, by dense kriging of its own readings."""
        slice_rows = SliceRows.of(spec, time_slice)
        readings = Readings.of(spec, [time_slice], [slice_rows], self.rows)
        seen = np.flatnonzero(readings.seen[0])
        anomalies, noises, terms = (part[0, seen] for part in self.anomalies(readings))
        observations = slice_rows.observations
        noise = self.noise.item()
        own = time_slice.parameters
        parameters = replace(
            _with_maps(self.anomaly, self.anomaly_maps, noise),
            status="fitted" if len(observations) else "borrowed",
            count=len(observations) if own.pseudo_observations is None else own.count,
            coefficients=self.coefficients[0],
            errors=self.coefficients[1],
            mean_noise=float(observations.noises(noise).mean()) if len(observations) else noise,
            variance=float(np.diag(self.spatial).mean()),
        )
        if own.pseudo_observations is not None:
            parameters = replace(
                parameters,
                pseudo_observations=own.pseudo_observations,
                fingerprint=own.fingerprint,
                mean_noise=own.mean_noise,
                ceiling=own.ceiling,
            )
        if len(seen) < 2:
            return parameters

        spatial = self.spatial[np.ix_(seen, seen)] + np.diag(noises)
        regression = Regression.of(spatial, terms, anomalies, self.spreads)
        scale = 1.0 if spec.options.held else regression.scale(anomalies)
        variances = self.coefficients[1] ** 2 + scale * np.diag(regression.covariance)
        parameters = replace(
            parameters,
            theta=spec.prior.times(parameters.theta, scale),
            fine=scale * parameters.fine,
            coefficients=self.coefficients[0] + regression.beta,
            errors=np.sqrt(variances),
        )
        precision = np.maximum(np.diag(regression.projection), 1e-300)
        read = Observations(self.xy[seen], value=readings.values[0, seen])
        left_out = read.value - regression.projection @ anomalies / precision
        about_trend = anomalies - terms @ regression.beta
        return spec.engine.screened(parameters, read, about_trend, left_out, scale / precision)

    def solve(
        self,
        spec: Specification,
        time_slices: Sequence[TimeSlice],
        summaries: Sequence[SliceSummary],
    ) -> Callable[[int], Predictor | None]:
        return self.predictors(spec, time_slices, self.lasting_field(spec))

    def predictors(
        self, spec: Specification, time_slices: Sequence[TimeSlice], lasting: Posterior
    ) -> Callable[[int], AtSites]:
        """Return what `solve` does, given the lasting field."""
        slice_rows = [SliceRows.of(spec, time_slice) for time_slice in time_slices]
        readings = Readings.of(spec, time_slices, slice_rows, self.rows)
        anomalies, noises, terms = self.anomalies(readings)
        places = lattice(readings.steps, max(self.memory, 8))
        window = Window(
            Smoother(
                self.dynamics, on_lattice(anomalies, places, np.nan), on_lattice(noises, places, 0)
            ),
            np.interp(np.arange(places[-1] + 1), places, readings.steps),
            self.mean_root,
            self.inflation.item(),
            self.weight.item(),
            self.counts,
        )
        network = self.network(spec.prior.basis.surface)
        of_anomalies = anomaly_specification(spec)
        sites = self._places(spec)

        def predictor(number: int) -> AtSites:
            step = int(places[number])
            parameters = time_slices[number].parameters
            observations, row_numbers = slice_rows[number]
            completed = at_sites(sites, terms[number], window.smoother.mean[step], None)
            own = AtSites(
                basis=lasting.basis,
                nugget=spec.engine.nugget(parameters),
                transform=replace(spec.options.transform, ceiling=parameters.ceiling),
                conditioning=SiteConditioning(Data.of(observations), window, step),
                network=network,
                lasting=lasting,
                means=self._offsets,
                slopes=self.slopes,
                map_slopes=self.map_slopes,
                anomalies=Anomalies(
                    of_anomalies,
                    parameters,
                    completed,
                    self.spreads,
                    window.smoother.unknown[step],
                    window.factor(step) * window.smoother.covariance(step).copy(),
                ),
                variances=window.variances(step),
            )
            is_new = ~np.isin(row_numbers, self.rows)
            return own.with_stations(observations.take(is_new)) if is_new.any() else own

        return predictor
