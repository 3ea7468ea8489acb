"""The anomalies of fixed sites: what was learnt of them, and conditioning on a window of times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np

from xfrk._runtime.caching import Latest, cached_property
from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit, SliceReport
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import scaled_by
from xfrk.core.noise.white import Memory
from xfrk.core.places import Places
from xfrk.core.series.anomalies.model import AnomalyModel, Run, Stretch, WindowSize
from xfrk.core.series.anomalies.sites.fields import anomaly_specification, regressed
from xfrk.core.series.anomalies.sites.kriging import Anomalies, SharedFactor
from xfrk.core.series.anomalies.sites.lattice import Span, on_lattice, spans
from xfrk.core.series.anomalies.sites.neighbourhoods import Neighbourhood, of_cores
from xfrk.core.series.anomalies.sites.predictor import AtSites, SiteConditioning
from xfrk.core.series.anomalies.sites.smoother import Smoother, inverse
from xfrk.core.series.anomalies.sites.spans import LocalAutoregression, LocalSpan, SolvedSpan
from xfrk.core.series.climate import UsualField, fit_memory
from xfrk.core.series.keys import place_keys
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.readings import Readings
from xfrk.core.series.time_slice import SliceRows, SliceSummary, TimeSlice

# A pause is solved step by step until the sites' memory has fallen to this, or until it holds so
# many sites² × times. Across a longer one they forget.
_FORGOTTEN, _PAUSE_SIZE = 0.002, 16_000_000


class SiteAnomalies(NamedTuple):
    """On (time, site): the anomalies, and their errors' variances beyond Σ. X has the terms too."""

    values: Floats
    noises: Floats
    terms: Floats


class _Known(NamedTuple):
    """What is known of one time: its fit, its rows, and the trend's terms at the sites."""

    fit: SliceFit
    rows: SliceRows
    terms: Floats


class _Time(NamedTuple):
    """A step, its `place` in a `span`, and the `number` of its slice if it has one."""

    step: float
    span: int
    place: int
    number: int | None


def _times(runs: Sequence[Span], steps: Floats, with_absent: bool) -> list[_Time]:
    """Return the times of some spans in order: their slices', and maybe the steps between."""
    times = []
    for at, span in enumerate(runs):
        if span.leads_in:
            times += [_Time(span.steps[place], at, place, None) for place in range(span.places[0])]
            continue
        for number, place in zip(span.numbers.tolist(), span.places.tolist(), strict=True):
            times.append(_Time(steps[number], at, place, number))
        if with_absent:
            absent = np.setdiff1d(np.arange(len(span.steps)), span.places).tolist()
            times += [_Time(span.steps[place], at, place, None) for place in absent]
    return sorted(times, key=lambda time: time.step)


@dataclass(frozen=True, eq=False)
class SiteAutoregression(AnomalyModel):
    """A vector autoregression of the lasting field's locations, and a field between them.

    The autoregression has `parts`, one for each neighbourhood. The field has a `covariance`, whose
    `noise` their Σ includes, and its coefficients have prior `spreads`. `error_memory` has the
    shares above the ρ of its kriging errors' `Memory`.
    """

    parts: Sequence[LocalAutoregression]
    covariance: CovarianceParameters
    spreads: Floats
    error_memory: Floats
    size: WindowSize
    _factor: Latest[SharedFactor] = field(default_factory=Latest, init=False)

    name = "sites"
    solves_absent_times: ClassVar[bool] = True

    @cached_property
    def persistence(self) -> tuple[float, float]:
        each = [np.linalg.eigvals(part.dynamics.transition) for part in self.parts]
        sizes = np.abs(np.concatenate(each))
        return float(sizes.max()), float(np.median(sizes))

    @property
    def _around(self) -> list[Neighbourhood]:
        return [part.around for part in self.parts]

    def described(self, lasting: LastingField | None) -> str:
        count = sum(len(one.core) for one in self._around)
        parts = f" in {len(self.parts):,} neighbourhoods" if len(self.parts) > 1 else ""
        return f"a lasting field, and an autoregression of {count:,} sites{parts}"

    def least_values(self, spec: Specification) -> int:
        return 0

    def needs_first_fits(self, spec: Specification) -> bool:
        return bool(spec.options.transform.family)

    def has_drift(self, spec: Specification) -> bool:
        return False  # The autoregression's largest pattern carries the level.

    def window(self, knots: int) -> WindowSize:
        return self.size

    @property
    def passing_memory(self) -> Memory:
        return Memory(*map(tuple, self.error_memory.tolist()))

    def draw_memory(self, correlation: float) -> tuple[Memory, Memory]:
        return self.passing_memory, self.passing_memory

    @cached_property
    def _variances(self) -> Floats:
        each = [np.diag(inverse(part.dynamics.start_precision)) for part in self.parts]
        return of_cores(self._around, each)

    @cached_property
    def _field_variance(self) -> float:
        return float(of_cores(self._around, [np.diag(part.spatial) for part in self.parts]).mean())

    def at_sites(
        self, spec: Specification, lasting: LastingField | None, places: Places, usual: UsualField
    ) -> UsualField:
        assert lasting is not None
        site = lasting.network.find(places)
        return usual.with_variances(site >= 0, self._variances[site[site >= 0]])

    def _anomalies(
        self,
        spec: Specification,
        lasting: LastingField,
        slices: Sequence[TimeSlice],
        slice_rows: Sequence[SliceRows],
    ) -> SiteAnomalies:
        sites = lasting.locations
        readings = Readings.of(spec, slices, slice_rows, sites.rows)
        terms = sites.terms + readings.changes(sites.terms) * sites.is_changing
        values = readings.values - lasting.normals.means - terms @ lasting.normals.own_slopes
        noises = np.maximum(readings.noises - self.covariance.noise, 0)
        return SiteAnomalies(
            values, noises, np.broadcast_to(terms, (*values.shape, terms.shape[2]))
        )

    def memory_of(
        self, spec: Specification, lasting: LastingField | None, slices: Sequence[TimeSlice]
    ) -> Floats:
        assert lasting is not None
        slice_rows = [time_slice.solved_rows(spec) for time_slice in slices]
        values = self._anomalies(spec, lasting, slices, slice_rows).values
        steps = np.array([time_slice.step for time_slice in slices])
        return fit_memory(steps, values, float(np.nanmean(values**2)))

    def summary(
        self, spec: Specification, lasting: LastingField | None, time_slice: TimeSlice
    ) -> SliceSummary:
        concluded = time_slice._replace(fit=self.conclude(spec, lasting, time_slice, ()))
        predictor = self.condition(spec, lasting, Stretch([concluded])).predictor(0)
        assert isinstance(predictor, AtSites)
        return SliceSummary.of(time_slice.step, predictor.anomalies.as_if_known())

    def _unscaled(self, lasting: LastingField, first: SliceFit, read: Observations) -> SliceFit:
        """Return the fit of a time that has the series' own scale and coefficients."""
        coefficients, errors = lasting.coefficients
        noise = self.covariance.noise
        report = SliceReport(
            status="fitted" if len(read) else "borrowed",
            count=len(read),
            variance=self._field_variance,
            mean_noise=float(read.noises(noise).mean()) if len(read) else noise,
            coefficients=coefficients,
            errors=errors,
        )
        if first.rows.pseudo_observations is None:
            return SliceFit(self.covariance, report=report)
        report = replace(report, count=first.report.count, mean_noise=first.report.mean_noise)
        return SliceFit(self.covariance, first.rows, report)

    def conclude(
        self,
        spec: Specification,
        lasting: LastingField | None,
        time_slice: TimeSlice,
        summaries: Sequence[SliceSummary],
    ) -> SliceFit:
        """Give a time its scale and its coefficients, by dense kriging of its own readings."""
        assert lasting is not None
        slice_rows = time_slice.solved_rows(spec)
        fit = self._unscaled(lasting, time_slice.fit, slice_rows.observations)
        if (season := time_slice.season) is not None:
            seasonal = season.coefficients(time_slice.step)
            fit = fit.with_report(coefficients=fit.report.coefficients + seasonal)
        every = self._anomalies(spec, lasting, [time_slice], [slice_rows])
        if len(seen := np.flatnonzero(np.isfinite(every.values[0]))) < 2:
            return fit

        anomalies, noises, terms = (part[0] for part in every)
        regression = regressed(self.parts, anomalies, noises, terms, self.spreads)
        anomalies = anomalies[seen]
        terms = terms[seen]
        scale = 1.0 if spec.options.held else regression.scale
        fit = replace(fit, covariance=scaled_by(spec.prior, fit.covariance, scale)).with_report(
            coefficients=fit.report.coefficients + regression.beta,
            errors=np.sqrt(fit.report.errors**2 + scale * regression.variances),
        )
        values = anomalies + lasting.normals.means[seen] + terms @ lasting.normals.own_slopes
        if season is not None:
            values += season.at_rows[lasting.locations.rows[seen]]
        read = Observations(lasting.locations.xy[seen], value=values)
        precision = np.maximum(regression.precisions[seen], 1e-300)
        left_out = values - regression.pulls[seen] / precision
        about_trend = anomalies - terms @ regression.beta
        return spec.engine.screened(fit, read, about_trend, left_out, scale / precision)

    @property
    def _longest_pause(self) -> int:
        until_forgotten = math.log(_FORGOTTEN) / math.log(max(self.persistence[0], 1e-9))
        affordable = _PAUSE_SIZE // sum(len(one.sites) ** 2 for one in self._around)
        return max(math.ceil(min(until_forgotten, affordable)), self.size.halo, 8)

    def solved(self, lasting: LastingField, span: Span, anomalies: SiteAnomalies) -> SolvedSpan:
        """Fill the gaps of a span."""
        length = len(span.steps)
        values = on_lattice(anomalies.values[span.numbers], span.places, np.nan, length)
        noises = on_lattice(anomalies.noises[span.numbers], span.places, 0.0, length)

        def solved(part: LocalAutoregression) -> LocalSpan:
            own, errors = (np.take(whole, part.around.sites, axis=1) for whole in (values, noises))
            return LocalSpan(part, Smoother(part.dynamics, own - part.offsets, errors), span.steps)

        sites = lasting.locations
        keys = place_keys(lasting.spec.prior.basis, sites.xy)
        return SolvedSpan(parallel_map(solved, self.parts), sites.counts, keys)

    def _shared_factor(self, spec: Specification, lasting: LastingField) -> SharedFactor | None:
        """Return the factor of all the times, unless they differ in more than a scale."""
        sites = lasting.locations
        if self.covariance.noise or (spec.prior.basis.added and sites.is_changing.any()):
            return None

        def made() -> SharedFactor:
            read = sites.observations(spec, np.zeros(len(sites.xy)), None)
            return SharedFactor(anomaly_specification(spec), self.covariance, read)

        return self._factor.get((spec.prior, sites.xy), made)

    def condition(self, spec: Specification, lasting: LastingField | None, stretch: Stretch) -> Run:
        assert lasting is not None
        slices = stretch.slices
        slice_rows = [time_slice.solved_rows(spec) for time_slice in slices]
        anomalies = self._anomalies(spec, lasting, slices, slice_rows)
        steps = np.array([time_slice.step for time_slice in slices])
        wanted = np.array(stretch.wanted if self.solves_absent_times else ())
        runs = spans(steps, wanted, self._longest_pause)
        solved = cache(lambda number: self.solved(lasting, runs[number], anomalies))
        times = _times(runs, steps, self.solves_absent_times)

        def predictor(number: int) -> AtSites:
            time = times[number]
            if time.number is None:
                nothing = slice_rows[0].take(np.zeros(len(slice_rows[0].numbers), bool))
                fit = SliceFit(self.covariance)
                known = _Known(fit, nothing, lasting.locations.terms)
            else:
                at = time.number
                known = _Known(slices[at].fit, slice_rows[at], anomalies.terms[at])
            return self._predictor(spec, lasting, solved(time.span), time.place, known)

        is_absent = np.array([time.number is None for time in times])
        return Run(np.array([time.step for time in times]), is_absent, predictor)

    def _predictor(
        self,
        spec: Specification,
        lasting: LastingField,
        span: SolvedSpan,
        place: int,
        known: _Known,
    ) -> AtSites:
        sites = lasting.locations
        anomalies = Anomalies(
            anomaly_specification(spec),
            known.fit.covariance,
            sites.observations(spec, span.mean[place], None, known.terms),
            self.spreads,
            span.gaps(place),
            self._shared_factor(spec, lasting),
        )
        observations, row_numbers = known.rows
        own = AtSites(
            basis=spec.prior.basis,
            nugget=spec.engine.nugget(known.fit.covariance),
            transform=replace(spec.options.transform, cutoff=known.fit.rows.cutoff),
            conditioning=SiteConditioning(Data.of(observations), span, place),
            lasting=lasting,
            anomalies=anomalies,
            variances=span.variances(place),
        )
        is_new = ~np.isin(row_numbers, sites.rows)
        return own.with_stations(observations.take(is_new)) if is_new.any() else own
