"""Learning the lasting field and the autoregression of sites from a series' slices."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data.observations import Observations
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.series.anomalies.model import WindowSize
from xfrk.core.series.anomalies.sites import fields
from xfrk.core.series.anomalies.sites.estimation import (
    Filled,
    Final,
    Learner,
    SiteModel,
    completed,
)
from xfrk.core.series.anomalies.sites.lattice import lattice, on_lattice
from xfrk.core.series.anomalies.sites.neighbourhoods import Neighbourhood, neighbourhoods, of_cores
from xfrk.core.series.anomalies.sites.normals import SiteMeans, site_normals
from xfrk.core.series.anomalies.sites.series import SiteAutoregression
from xfrk.core.series.anomalies.sites.spans import LocalAutoregression
from xfrk.core.series.holdout import Errors
from xfrk.core.series.lasting import LastingField, OwnLocations
from xfrk.core.series.readings import Readings, Records
from xfrk.core.series.time_slice import TimeSlice, pooled_count, spread_out

# The times whose anomalies give their shared covariance, and their coefficients' spreads.
_POOLED, _REGRESSED = 12, 48
# A window's halo reaches until the sites' memory falls to this, within these bounds.
_FORGOTTEN, _HALOS = 0.02, (2, 48)
# A window holds about this many sites² × times, within these bounds on the times.
_WINDOW_SIZE, _WINDOWS = 4_000_000, (64, 256)


def _window(around: Sequence[Neighbourhood], persistence: float) -> WindowSize:
    halo = int(np.clip(math.log(_FORGOTTEN) / math.log(max(persistence, 1e-9)), *_HALOS))
    core = int(np.clip(_WINDOW_SIZE // sum(len(one.sites) ** 2 for one in around), *_WINDOWS))
    return WindowSize(max(core, 2 * halo), halo, past=halo)


def _tried(learner: Learner, around: Sequence[Neighbourhood]) -> tuple[list[SiteModel], Filled]:
    """Return each neighbourhood's first model, and how those fill all the sites' gaps."""

    def of_one(one: Neighbourhood) -> tuple[SiteModel, Floats]:
        own = learner.at(one.sites)
        model = own.improved(own.start())
        return model, np.array(own.filled(model, with_variances=True))

    models, filled = zip(*parallel_map(of_one, around), strict=True)
    return list(models), Filled(*of_cores(around, filled))


def _local(
    mean: Floats, around: Neighbourhood, final: Final, filled: Filled, spatial: Floats
) -> LocalAutoregression:
    offsets = final.model.mean - mean[around.sites]
    mean_root = np.linalg.cholesky(final.model.mean_covariance)
    usual_scale = float(filled.scales.mean())
    return LocalAutoregression(
        around, final.model.dynamics, offsets, mean_root, final.weight, usual_scale, spatial
    )


@dataclass(frozen=True, eq=False)
class SiteTrial:
    """The autoregression of some `sites` with some readings `hidden`, and how it `filled` those.

    Each neighbourhood `around` has one of the `models`. Σ includes the `noise` that nearly every
    reading has, so those need not count as unknown.
    """

    spec: Specification
    sites: OwnLocations
    readings: Readings
    noise: float
    learner: Learner
    around: Sequence[Neighbourhood]
    models: Sequence[SiteModel]
    hidden: Bools
    filled: Filled

    @classmethod
    def of(
        cls,
        spec: Specification,
        slices: Sequence[TimeSlice],
        held: Mapping[int, Ints],
        is_whole: bool,
    ) -> Self | None:
        """Learn without the rows that are `held` out of some slices. None if few are read twice.

        A network that `is_whole` is one neighbourhood, whatever its size.
        """
        records = Records.of(spec, slices, [one.solved_rows(spec) for one in slices])
        if records is None:
            return None
        sites, readings, changes = records
        terms = sites.terms
        seen = readings.seen
        noise = 0.0 if spec.options.transform.family else np.quantile(readings.noises[seen], 0.1)
        beyond = replace(readings, noises=np.maximum(readings.noises - noise, 0))
        basis = spec.prior.basis
        variance = float(np.nanvar(readings.values))
        learner = Learner(beyond, changes, basis.surface.embed(sites.xy), terms, variance)

        hidden = np.zeros(seen.shape, bool)
        for time, numbers in held.items():
            hidden[time] = np.isin(sites.rows, numbers)
        around = [Neighbourhood.whole(len(terms))] if is_whole else neighbourhoods(basis, sites.xy)
        models, filled = _tried(learner.without(hidden), around)
        return cls(spec, sites, readings, float(noise), learner, around, models, hidden, filled)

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
            (variances * scales / scales.mean(axis=0))[self.hidden],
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

        times = spread_out(np.flatnonzero(counts >= least))[
            : pooled_count(np.median(counts), _POOLED)
        ]
        return [sample(time).take(seen[time]) for time in times]

    def _spreads(
        self, parts: Sequence[LocalAutoregression], anomalies: Floats, terms: Floats
    ) -> Floats:
        """Return how far the coefficients of the anomalies stray from time to time."""
        flat = np.full(terms.shape[2], np.inf)
        noises = self.learner.readings.noises
        times = spread_out(np.flatnonzero(self.readings.seen.sum(axis=1) > 1))[:_REGRESSED]
        return fields.coefficient_spreads(
            [fields.regressed(parts, anomalies[t], noises[t], terms[t], flat) for t in times]
        )

    def _error_memory(
        self, parts: Sequence[LocalAutoregression], spreads: Floats, filled: Floats
    ) -> Floats:
        """Return how the sites' leave-one-out residuals last, given their filled anomalies."""

        def left_out(part: LocalAutoregression) -> Floats:
            sites = part.around.sites
            precision = fields.projection(part.spatial, self.sites.terms[sites], spreads)[0]
            return filled[:, sites] @ precision / np.sqrt(np.diag(precision).clip(1e-300))

        residuals = of_cores(self.around, parallel_map(left_out, parts))
        residuals[~self.readings.seen] = np.nan
        pauses = np.minimum(np.diff(self.readings.steps), _HALOS[1])
        places = lattice(np.append(0, np.cumsum(pauses)))
        return np.array(fields.residual_memory(on_lattice(residuals, places, np.nan)))

    def _completed(self, number: int) -> tuple[Final, Filled]:
        learner = self.learner.at(self.around[number].sites)
        final = completed(learner, self.models[number])
        return final, learner.filled(final.model)

    def finished(
        self, unaided: CovarianceParameters
    ) -> tuple[SiteAutoregression, LastingField] | None:
        """Learn from all the readings. None if the anomalies are flat."""
        sites = self.sites
        finals, filled = zip(*parallel_map(self._completed, range(len(self.around))), strict=True)
        means = SiteMeans.of(sites, self.learner, self.around, [one.model for one in finals])
        values = of_cores(self.around, [one.values for one in filled])
        if len(self.around) > 1:
            means = means.moved_to(np.mean(values - self.learner.changes @ means.slopes, axis=0))
        expected = means.mean + self.learner.changes @ means.slopes
        terms = np.repeat(sites.terms[None], len(expected), axis=0)
        terms[..., sites.is_changing] += self.learner.changes
        read = self.readings.values - expected

        spec = fields.anomaly_specification(self.spec)
        if (covariance := fields.shared_anomalies(spec, self._samples(read, terms))) is None:
            return None
        covariance = replace(covariance, noise=self.noise or covariance.noise)
        places = sites.observations(spec, means.mean, None)
        spatial = fields.covariances_at(
            spec, covariance, [places.take(one.sites) for one in self.around]
        )
        parts = list(map(partial(_local, means.mean), self.around, finals, filled, spatial))
        spreads = self._spreads(parts, read, terms)
        anomalies = SiteAutoregression(
            parts=parts,
            covariance=covariance,
            spreads=spreads,
            error_memory=self._error_memory(parts, spreads, values - expected),
            size=_window(self.around, max(one.persistence for one in finals)),
        )
        return anomalies, LastingField(self.spec, site_normals(self.spec, sites, means, unaided))
