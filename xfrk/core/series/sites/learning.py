"""Learning a `SiteSeries` from a series' slices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, Observations, hashes
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.places import Places
from xfrk.core.series.method import TimeSlice
from xfrk.core.series.sites import estimation, fields
from xfrk.core.series.sites.estimation import Learner, SiteModel, SpatialParts
from xfrk.core.series.sites.predictor import at_sites
from xfrk.core.series.sites.readings import Readings, SliceRows, lattice, on_lattice
from xfrk.core.series.sites.series import SiteSeries
from xfrk.core.series.trial import inflation

# About this share of the readings is held out.
_HIDDEN_SHARE = 1 / 8
_LONGEST_HIDDEN_RUN = 10
# The times whose anomalies give their shared covariance, and their coefficients' spreads.
_POOLED, _REGRESSED = 12, 48
# A window's halo reaches until the sites' memory falls to this, within these bounds.
_FORGOTTEN, _HALOS = 0.02, (2, 48)
# A window holds about this many sites² × times, within these bounds on the times.
_WINDOW_SIZE, _WINDOWS = 4_000_000, (16, 256)


def _gaps_to_cut(seen: Bools, xy: Floats) -> Bools:
    """Mark readings to hold out: the real gaps of another time, and runs if those are too few."""
    times = len(seen)
    blocks = np.arange(times) // max(times // 12, 1)
    hidden = seen & np.roll(~seen, max(times // 3, 1), axis=0)
    every = max(round(hidden.sum() / seen.sum() / _HIDDEN_SHARE), 1)
    hidden[blocks % every > 0] = False
    if hidden.sum() < _HIDDEN_SHARE / 2 * seen.sum():
        runs = np.arange(times) // int(np.clip(times // 12, 1, _LONGEST_HIDDEN_RUN))
        turns = (hashes(*xy.T) % 997).astype(int)
        hidden |= seen & ((runs[:, None] + turns) % round(1 / _HIDDEN_SHARE) == 0)
    return hidden


def _sites(
    slice_rows: Sequence[SliceRows], count: int, vertical: str | None
) -> tuple[Ints, Places]:
    """Return those of so many rows that are ever read, and their places."""
    xy = np.full((count, 2), np.nan)
    weights = np.ones(count)
    heights = np.zeros(count)
    for observations, numbers in slice_rows:
        if vertical is not None:
            heights[numbers] = observations.covariates[vertical]
        xy[numbers] = observations.xy
        weights[numbers] = observations.weights()
    numbers = np.flatnonzero(np.isfinite(xy[:, 0]))
    covariates = {} if vertical is None else {vertical: heights[numbers]}
    return numbers, Places(xy[numbers], covariates, weights[numbers])


def _evenly(numbers: Ints, count: int) -> Ints:
    """Return so many of some times. Steps of the golden ratio cannot fall in with a season."""
    return numbers[np.argsort(np.arange(len(numbers)) * (5**0.5 - 1) / 2 % 1)[:count]]


def _packed(parameters: Parameters) -> tuple[Floats, Floats]:
    maps = np.empty((2, 0)) if parameters.variance_maps is None else parameters.variance_maps
    return np.append(parameters.theta, parameters.fine), maps


@dataclass(frozen=True, eq=False)
class SiteTrial:
    """The autoregression with some readings `hidden`, and its `errors` there, on (time, site)."""

    spec: Specification
    rows: Ints
    places: Places
    readings: Readings
    terms: Floats
    is_changing: Bools
    noise: float
    learner: Learner
    model: SiteModel
    hidden: Bools
    is_like_real: Bools  # the hidden readings that lie in gaps like the real ones
    errors: Floats
    variances: Floats

    @classmethod
    def of(
        cls, spec: Specification, time_slices: Sequence[TimeSlice], held: dict[float, Ints]
    ) -> Self | None:
        """Try the sites, without the rows `held` at some steps too. None if few are read twice."""
        slice_rows = [SliceRows.of(spec, time_slice) for time_slice in time_slices]
        count = len(time_slices[0].columns[rows.X])
        site_rows, places = _sites(slice_rows, count, spec.options.vertical)
        if len(site_rows) < len(spec.trend.names()) + 2 or not np.ptp(places.xy, axis=0).any():
            return None
        readings = Readings.of(spec, time_slices, slice_rows, site_rows)
        seen = readings.seen
        if np.median(seen.sum(axis=0)) < 2 or not np.nanmax(np.nanstd(readings.values, axis=0)):
            return None

        every = np.broadcast_to(readings.terms, (*seen.shape, readings.terms.shape[2]))
        is_changing = np.any(np.nanmax(every, axis=0) > np.nanmin(every, axis=0), axis=0)
        terms = np.where(is_changing, np.nanmean(every, axis=0), np.nanmax(every, axis=0))
        changes = np.nan_to_num(every[..., is_changing] - terms[:, is_changing])
        # Σ includes the error that nearly every reading has, so those need not count as unknown.
        noise = 0.0 if spec.options.transform.family else np.quantile(readings.noises[seen], 0.1)
        beyond = replace(readings, noises=np.maximum(readings.noises - noise, 0))
        points = spec.prior.basis.surface.embed(places.xy)
        learner = Learner(beyond, changes, SpatialParts(points, terms))

        hidden = _gaps_to_cut(seen, places.xy)
        hidden &= np.any(seen & ~hidden, axis=0)
        is_like_real = hidden & ~np.isin(readings.steps, list(held))[:, None]
        for step, numbers in held.items():
            hidden[readings.steps == step] = np.isin(site_rows, numbers)
        model = estimation.tried(learner, hidden)
        filled = learner.without(hidden).filled(model, with_variances=True)
        return cls(
            spec,
            site_rows,
            places,
            readings,
            terms,
            is_changing,
            float(noise),
            learner,
            model,
            hidden,
            is_like_real,
            np.where(hidden, filled.values - readings.values, np.nan),
            filled.variances * filled.scales / filled.scales.mean() + beyond.noises,
        )

    def _inflation(self) -> Floats:
        if self.spec.options.transform.family or self.is_like_real.sum() < 5:
            return np.ones(1)
        return inflation(self.errors[self.is_like_real], self.variances[self.is_like_real])

    def _samples(self, anomalies: Floats, terms: Floats, count: int) -> list[Observations]:
        """Return the anomalies that were read at some well observed times."""
        seen = self.readings.seen
        counts = seen.sum(axis=1)
        least = max(len(self.spec.trend.names()) + 2, 0.3 * np.median(counts))
        has_noises = self.readings.noises.any()
        return [
            at_sites(
                self.places,
                terms[time],
                anomalies[time],
                self.readings.noises[time] if has_noises else None,
            ).take(seen[time])
            for time in _evenly(np.flatnonzero(counts >= least), count)
        ]

    def _map_slopes(self, model: SiteModel) -> Floats:
        """Return the slopes of the terms that change, for places whose usual values are unknown.

        Such a term is its mean at a site, with the slope b of the sites' means on it, plus its
        departures from that, with the slope γ. If B and W are the covariances of those two parts,
        the best slope on their sum is (B + W)⁻¹(Bb + Wγ). So a height that is resurveyed by a metre
        keeps the slope that it has between sites.
        """
        if not self.is_changing.any():
            return np.empty(0)
        usual = self.terms[:, self.is_changing]
        steady = self.terms[:, ~self.is_changing]
        usual = usual - steady @ np.linalg.lstsq(steady, usual)[0]
        between = usual.T @ usual / len(usual)
        departures = self.learner.changes[self.readings.seen]
        within = departures.T @ departures / len(departures)
        sizes = np.sqrt(np.diag(between + within)) + 1e-300

        root = np.linalg.cholesky(self.learner.parts.covariance(model.mean_weights))
        white = np.linalg.solve(root, np.column_stack([usual / sizes, steady, model.own_mean]))
        of_means = np.linalg.lstsq(white[:, :-1], white[:, -1])[0][: len(sizes)] / sizes
        pull = (between @ of_means + within @ model.slopes) / sizes
        return np.linalg.lstsq((between + within) / np.outer(sizes, sizes), pull)[0] / sizes

    def series(self) -> SiteSeries | None:
        """Learn from all the readings, and fit the two fields. None if the anomalies are flat."""
        model, persistence, weight = estimation.completed(self.learner, self.model)
        slopes = np.zeros(len(self.is_changing))
        slopes[self.is_changing] = model.slopes
        terms = np.repeat(self.terms[None], len(self.readings.steps), axis=0)
        terms[..., self.is_changing] += self.learner.changes
        filled = self.learner.filled(model)
        anomalies = filled.values - model.mean - (terms - self.terms) @ slopes
        read = self.readings.values - model.mean - (terms - self.terms) @ slopes

        # The anomalies' field.
        spec = fields.anomaly_specification(self.spec)
        shared = fields.shared_anomalies(spec, self._samples(read, terms, _POOLED))
        if shared is None:
            return None
        shared = replace(shared, noise=self.noise or shared.noise)
        sites = at_sites(self.places, self.terms, model.mean, None)
        spatial = fields.covariance_at(spec, shared, sites)
        flat = np.full(len(slopes), np.inf)
        regressions = []
        for time in _evenly(np.flatnonzero(self.readings.seen.sum(axis=1) > 1), _REGRESSED):
            seen = self.readings.seen[time]
            covariance = spatial[seen][:, seen] + np.diag(self.learner.readings.noises[time, seen])
            regressions.append(
                fields.Regression.of(covariance, terms[time, seen], read[time, seen], flat)
            )
        spreads = fields.coefficient_spreads(regressions)
        projection = fields.Regression.of(spatial, self.terms, model.mean, spreads).projection
        residuals = anomalies @ projection / np.sqrt(np.diag(projection).clip(1e-300))
        residuals[~self.readings.seen] = np.nan
        halo = int(np.clip(math.log(_FORGOTTEN) / math.log(max(persistence, 1e-9)), *_HALOS))
        memory = fields.residual_memory(
            on_lattice(residuals, lattice(self.readings.steps, _HALOS[1]), np.nan)
        )

        # The lasting field.
        spec = fields.lasting_specification(self.spec, self.is_changing)
        # What is left of the anomalies in a whole record's mean lasts as long as the series does.
        mean_noise = np.maximum(1 / model.information - 1 / np.quantile(model.information, 0.9), 0)
        map_slopes = np.zeros(len(slopes))
        map_slopes[self.is_changing] = self._map_slopes(model)
        lasting_values = model.own_mean - self.terms @ map_slopes
        means = at_sites(self.places, self.terms, lasting_values, mean_noise)
        problem = spec.problem(Data.of(means), 0.0)
        lasting = fields.widened(spec, problem, spec.conclude(problem, spec.estimate(problem)))
        coefficients = np.array([lasting.coefficients, lasting.errors])
        coefficients[:, self.is_changing] = [map_slopes[self.is_changing], 0 * model.slopes]

        core = int(np.clip(_WINDOW_SIZE // len(self.rows) ** 2, *_WINDOWS))
        lasting_parameters, lasting_maps = _packed(lasting)
        anomaly_parameters, anomaly_maps = _packed(shared)
        return SiteSeries(
            rows=self.rows,
            xy=self.places.xy,
            points=spec.prior.basis.surface.embed(self.places.xy),
            fine_weights=self.places.weights(),
            heights=self.places.covariates.get(self.spec.options.vertical or "", np.empty(0)),
            terms=self.terms,
            is_changing=self.is_changing,
            counts=self.readings.seen.sum(axis=0).astype(float),
            mean=model.mean,
            mean_root=np.linalg.cholesky(model.mean_covariance),
            slopes=slopes,
            slopes_elsewhere=map_slopes,
            transition=model.dynamics.transition,
            precision=model.dynamics.precision,
            start_precision=model.dynamics.start_precision,
            weight=np.array(weight),
            # The model has seen these innovations, so their scales are too small on the whole.
            inflation=self._inflation() / filled.scales.mean(),
            noise=np.array(shared.noise),
            lasting=lasting_parameters,
            lasting_maps=lasting_maps,
            lasting_values=lasting_values,
            mean_noise=mean_noise,
            coefficients=coefficients,
            anomaly=anomaly_parameters,
            anomaly_maps=anomaly_maps,
            spatial=spatial,
            spreads=spreads,
            error_memory=np.array(memory),
            window_size=np.array([max(core, 2 * halo), halo]),
        )
