"""Learning the lasting field and the autoregression of sites from a series' slices."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Observations
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.series.anomalies.model import WindowSize
from xfrk.core.series.anomalies.sites import fields
from xfrk.core.series.anomalies.sites.estimation import (
    Filled,
    Learner,
    SiteModel,
    SpatialParts,
    completed,
)
from xfrk.core.series.anomalies.sites.lattice import lattice, on_lattice
from xfrk.core.series.anomalies.sites.normals import site_normals
from xfrk.core.series.anomalies.sites.readings import Readings
from xfrk.core.series.anomalies.sites.series import SiteAutoregression
from xfrk.core.series.holdout import Errors
from xfrk.core.series.lasting import LastingField, OwnLocations
from xfrk.core.series.time_slice import SliceRows, TimeSlice, spread_out

# The times whose anomalies give their shared covariance, and their coefficients' spreads.
_POOLED, _REGRESSED = 12, 48
# A window's halo reaches until the sites' memory falls to this, within these bounds.
_FORGOTTEN, _HALOS = 0.02, (2, 48)
# A window holds about this many sites² × times, within these bounds on the times.
_WINDOW_SIZE, _WINDOWS = 4_000_000, (16, 256)


def _sites(slice_rows: Sequence[SliceRows], count: int, vertical: str | None) -> OwnLocations:
    """Return those of so many rows that are ever read. Their terms are yet to be found."""
    xy = np.full((count, 2), np.nan)
    weights = np.ones(count)
    heights = np.zeros(count)
    counts = np.zeros(count)
    for observations, numbers in slice_rows:
        if vertical is not None:
            heights[numbers] = observations.covariates[vertical]
        xy[numbers] = observations.xy
        weights[numbers] = observations.weights()
        counts[numbers] += 1
    read = np.flatnonzero(counts)
    heights = np.empty(0) if vertical is None else heights[read]
    return OwnLocations(xy[read], counts[read], read, weights[read], heights)


def _window(sites: int, persistence: float) -> WindowSize:
    halo = int(np.clip(math.log(_FORGOTTEN) / math.log(max(persistence, 1e-9)), *_HALOS))
    core = int(np.clip(_WINDOW_SIZE // sites**2, *_WINDOWS))
    return WindowSize(max(core, 2 * halo), halo, past=halo)


@dataclass(frozen=True, eq=False)
class SiteTrial:
    """The autoregression of some `sites` with some readings `hidden`, and how it `filled` those.

    Σ includes the `noise` that nearly every reading has, so those need not count as unknown.
    """

    spec: Specification
    sites: OwnLocations
    readings: Readings
    noise: float
    learner: Learner
    model: SiteModel
    hidden: Bools
    filled: Filled

    @classmethod
    def of(
        cls, spec: Specification, slices: Sequence[TimeSlice], held: Mapping[int, Ints]
    ) -> Self | None:
        """Learn without the rows that are `held` out of some slices. None if few are read twice."""
        slice_rows = [time_slice.solved_rows(spec) for time_slice in slices]
        sites = _sites(slice_rows, len(slices[0].columns[rows.X]), spec.options.vertical)
        if len(sites.rows) < len(spec.trend.names()) + 2 or not np.ptp(sites.xy, axis=0).any():
            return None
        readings = Readings.of(spec, slices, slice_rows, sites.rows)
        seen = readings.seen
        if np.median(sites.counts) < 2 or not np.nanmax(np.nanstd(readings.values, axis=0)):
            return None

        every = np.broadcast_to(readings.terms, (*seen.shape, readings.terms.shape[2]))
        is_changing = np.any(np.nanmax(every, axis=0) > np.nanmin(every, axis=0), axis=0)
        terms = np.where(is_changing, np.nanmean(every, axis=0), np.nanmax(every, axis=0))
        sites = replace(sites, terms=terms, is_changing=is_changing)
        changes = np.nan_to_num(every[..., is_changing] - terms[:, is_changing])
        noise = 0.0 if spec.options.transform.family else np.quantile(readings.noises[seen], 0.1)
        beyond = replace(readings, noises=np.maximum(readings.noises - noise, 0))
        learner = Learner(
            beyond, changes, SpatialParts(spec.prior.basis.surface.embed(sites.xy), terms)
        )

        hidden = np.zeros(seen.shape, bool)
        for time, numbers in held.items():
            hidden[time] = np.isin(sites.rows, numbers)
        kept = learner.without(hidden)
        model = kept.improved(kept.start())
        filled = kept.filled(model, with_variances=True)
        return cls(spec, sites, readings, float(noise), learner, model, hidden, filled)

    def errors_at(self, time: int, row_numbers: Ints) -> Floats:
        """Return the errors at some hidden rows of one time."""
        sites = np.searchsorted(self.sites.rows, row_numbers)
        return self.filled.values[time, sites] - self.readings.values[time, sites]

    def errors(self) -> Errors:
        """Return all the held-out errors."""
        values, variances, scales = self.filled
        return Errors(
            (values - self.readings.values)[self.hidden],
            self.readings.steps[np.nonzero(self.hidden)[0]],
            (variances * scales / scales.mean())[self.hidden],
            self.learner.readings.noises[self.hidden],
        )

    def _samples(self, anomalies: Floats, terms: Floats) -> list[Observations]:
        """Return the anomalies that were read at some well observed times."""
        seen = self.readings.seen
        counts = seen.sum(axis=1)
        least = max(len(self.spec.trend.names()) + 2, 0.3 * np.median(counts))
        has_noises = self.readings.noises.any()

        def sample(time: int) -> Observations:
            noises = self.readings.noises[time] if has_noises else None
            return self.sites.observations(self.spec, anomalies[time], noises, terms[time])

        times = spread_out(np.flatnonzero(counts >= least))[:_POOLED]
        return [sample(time).take(seen[time]) for time in times]

    def _spreads(self, spatial: Floats, anomalies: Floats, terms: Floats) -> Floats:
        """Return how far the coefficients of the anomalies stray from time to time."""
        flat = np.full(terms.shape[2], np.inf)
        regressions = []
        for time in spread_out(np.flatnonzero(self.readings.seen.sum(axis=1) > 1))[:_REGRESSED]:
            seen = self.readings.seen[time]
            covariance = spatial[seen][:, seen] + np.diag(self.learner.readings.noises[time, seen])
            regressions.append(
                fields.Regression.of(covariance, terms[time, seen], anomalies[time, seen], flat)
            )
        return fields.coefficient_spreads(regressions)

    def _error_memory(self, spatial: Floats, spreads: Floats, filled: Floats) -> Floats:
        """Return how the sites' leave-one-out residuals last, given their filled anomalies."""
        projection = fields.Regression.of(spatial, self.sites.terms, filled[0], spreads).projection
        residuals = filled @ projection / np.sqrt(np.diag(projection).clip(1e-300))
        residuals[~self.readings.seen] = np.nan
        pauses = np.minimum(np.diff(self.readings.steps), _HALOS[1])
        places = lattice(np.append(0, np.cumsum(pauses)))
        return np.array(fields.residual_memory(on_lattice(residuals, places, np.nan)))

    def finished(
        self, unaided: CovarianceParameters
    ) -> tuple[SiteAutoregression, LastingField] | None:
        """Learn from all the readings. None if the anomalies are flat."""
        sites = self.sites
        model, persistence, weight = completed(self.learner, self.model)
        filled = self.learner.filled(model)
        expected = model.mean + self.learner.changes @ model.slopes
        terms = np.repeat(sites.terms[None], len(expected), axis=0)
        terms[..., sites.is_changing] += self.learner.changes
        read = self.readings.values - expected

        spec = fields.anomaly_specification(self.spec)
        if (covariance := fields.shared_anomalies(spec, self._samples(read, terms))) is None:
            return None
        covariance = replace(covariance, noise=self.noise or covariance.noise)
        spatial = fields.covariance_at(spec, covariance, sites.observations(spec, model.mean, None))
        spreads = self._spreads(spatial, read, terms)
        anomalies = SiteAutoregression(
            dynamics=model.dynamics,
            mean_root=np.linalg.cholesky(model.mean_covariance),
            weight=weight,
            usual_scale=float(filled.scales.mean()),
            covariance=covariance,
            spatial=spatial,
            spreads=spreads,
            error_memory=self._error_memory(spatial, spreads, filled.values - expected),
            size=_window(len(sites.rows), persistence),
        )
        normals = site_normals(self.spec, sites, self.learner, model, unaided)
        return anomalies, LastingField(self.spec, normals)
