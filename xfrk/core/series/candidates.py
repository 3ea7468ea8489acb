"""The candidates for a series, each learnt without the held-out values and scored on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.anomalies.fields import FieldAnomalies
from xfrk.core.series.anomalies.model import AnomalyModel, Stretch
from xfrk.core.series.anomalies.patterns import Patterned
from xfrk.core.series.anomalies.persistent import Persistent, estimate_rho, persistent_window
from xfrk.core.series.anomalies.sites.learning import SiteTrial
from xfrk.core.series.drift import Drift
from xfrk.core.series.holdout import Errors, HoldOut
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.normals import CellMeans, cell_means, freedom_factor
from xfrk.core.series.state import SeriesModel
from xfrk.core.series.time_slice import SliceSummary, TimeSlice, shared_covariance, stationary

# The slices on which a shared covariance is estimated. Each step of its search solves them all.
_POOLED = 4


class Candidate(NamedTuple):
    """A method's `name`, its held-out mean square error, and what learns it from all the data.

    Only one that `has_lasting` field can have seasons.
    """

    name: str
    mean_square: float
    finished: Callable[[], SeriesModel | None]
    has_lasting: bool


def _is_calibrated(spec: Specification) -> bool:
    """Say whether held-out errors may scale the variances: not those of a user or of a family."""
    return not (spec.options.held or spec.options.transform.family)


def of_sites(
    spec: Specification,
    slices: Sequence[TimeSlice],
    hold_out: HoldOut,
    unaided: CovarianceParameters,
    is_whole: bool,
) -> Candidate | None:
    """Return the autoregression of sites; None if too few places are read twice."""
    held = {number: one.numbers for number, one in hold_out.held.items()}
    if (trial := SiteTrial.of(spec, slices, held, is_whole)) is None:
        return None

    def finished() -> SeriesModel | None:
        if (learnt := trial.finished(unaided)) is None:
            return None
        is_calibrated = held and _is_calibrated(spec)
        return SeriesModel(*learnt, trial.errors().variance_factor() if is_calibrated else 1.0)

    errors = [trial.errors_at(number, held[number]) for number in hold_out.scored]
    return Candidate("sites", hold_out.mean_square(errors), finished, True)


@dataclass(frozen=True, eq=False)
class FieldCandidates:
    """The candidates whose anomalies are fields on the basis.

    `slices` are whole, and the `hold_out` has them with gaps. The rest are numbers of slices: those
    that normals rest on, the consecutive ones that are solved together, and those that give
    patterns. `plain` is the model of slices by themselves.
    """

    spec: Specification
    slices: Sequence[TimeSlice]
    hold_out: HoldOut
    for_normals: Sequence[int]
    tried: Sequence[int]
    for_patterns: Sequence[int]
    plain: FieldAnomalies

    def with_seasons(self) -> Self:
        """Return the candidates that leave any seasons in the data."""
        if all(time_slice.season is None for time_slice in self.slices):
            return self
        slices = [time_slice._replace(season=None) for time_slice in self.slices]
        return replace(self, slices=slices, hold_out=self.hold_out.with_seasons())

    def _usual(self, model: SeriesModel) -> Floats:
        """Return the usual coefficients of the trend."""
        if model.lasting is not None:
            return model.lasting.normals.slopes
        each = [self.slices[number].fit.report.coefficients for number in self.for_normals]
        return np.nan_to_num(each).mean(axis=0)

    def _predictors(
        self,
        spec: Specification,
        model: SeriesModel,
        summaries: Sequence[SliceSummary],
        has_errors: bool,
    ) -> Callable[[int], Predictor]:
        """Return what gives the predictor of a slice with gaps, by its number."""
        numbers = list(self.tried if any(model.anomalies.persistence) else self.hold_out.scored)

        def concluded(number: int) -> TimeSlice:
            time_slice = self.hold_out.slices[number]
            return time_slice._replace(fit=model.conclude(spec, time_slice, summaries))

        slices = parallel_map(concluded, numbers)
        if has_errors:  # They are smaller for what the other slices say of the coefficients.
            priors = Drift.of({one.step: one.fit for one in slices}, self._usual(model)).priors
            slices = [one._replace(trend_prior=priors.get(one.step)) for one in slices]
        stretch = Stretch(slices, summaries, has_errors=has_errors, is_trial=True)
        run = model.condition(spec, stretch)
        return lambda number: run.predictor(numbers.index(number))

    def _mean_square(self, model: SeriesModel, summaries: Sequence[SliceSummary] = ()) -> float:
        predictor = self._predictors(stationary(self.spec), model, summaries, has_errors=False)

        def errors(number: int) -> Floats:
            held = self.hold_out.held[number].observations
            return predictor(number).at(held, variance=False).mean - held.value

        return self.hold_out.mean_square(parallel_map(errors, self.hold_out.scored))

    def _variance_factor(self, model: SeriesModel, summaries: Sequence[SliceSummary] = ()) -> float:
        if not _is_calibrated(self.spec):
            return 1.0
        predictor = self._predictors(self.spec, model, summaries, has_errors=True)

        def errors(number: int) -> Floats:
            held = self.hold_out.held[number].observations
            whole = predictor(number)
            mean, smooth, fine = whole.at(held)[:3]
            declared = held.noises(whole.nugget.noise)
            of_anomalies = smooth + fine + whole.nugget.of_measurement(held) - declared
            return np.array([mean - held.value, np.full(len(held), number), of_anomalies, declared])

        return Errors(*np.hstack(parallel_map(errors, self.hold_out.scored))).variance_factor()

    def _cell_means(self, slices: Sequence[TimeSlice]) -> CellMeans | None:
        series = [slices[number].solved_rows(self.spec).observations for number in self.for_normals]
        parameters = replace(self.plain.unaided, noise=self.spec.options.common_noise or 0.0)
        return cell_means(self.spec.engine, series, parameters)

    @cached_property
    def lasting(self) -> LastingField | None:
        """The lasting field without the held-out values, if cells are seen often enough."""
        if self.spec.options.support != "points":
            return None
        means = self._cell_means(self.hold_out.slices)
        return means and means.as_lasting(self.spec)

    @property
    def _pooled(self) -> list[TimeSlice]:
        """The slices with gaps on which covariances are estimated."""
        richest = sorted(self.hold_out.scored, key=lambda n: -self.slices[n].fit.report.count)
        return [self.hold_out.slices[number] for number in richest[:_POOLED]]

    @cached_property
    def _about_lasting(self) -> FieldAnomalies:
        """The model of anomalies about the lasting field, each by itself."""
        if self.lasting is None:
            return self.plain
        problems = [self.plain.problem(self.spec, self.lasting, one) for one in self._pooled]
        covariance = shared_covariance(self.spec, problems)
        return replace(
            self.plain, covariance=covariance, freedom_factor=freedom_factor(self.lasting)
        )

    def independent(self) -> Candidate:
        """Return slices by themselves. They are scored under one covariance, which is cheaper."""
        rho = np.zeros(len(self.spec.prior.basis.terms))
        mean_square = self._mean_square(SeriesModel(Persistent(**vars(self.plain), rho=rho)))
        return Candidate("independent", mean_square, partial(SeriesModel, AnomalyModel()), False)

    def rho(self, lasting: LastingField | None) -> Floats:
        """Return the estimate of ρ, about the lasting field or about none."""
        each = self.plain if lasting is None else self._about_lasting
        tried = [self.hold_out.slices[number] for number in self.tried]
        return estimate_rho(
            self.spec,
            np.array([time_slice.step for time_slice in tried]),
            [each.problem(self.spec, lasting, time_slice) for time_slice in tried],
            each.covariance,
            np.inf if lasting is None else float(np.mean(lasting.locations.counts)),
        )

    def persistent(self, lasting: LastingField | None, rho: Floats) -> Candidate:
        """Return persistence, about the lasting field or about none."""
        each = self.plain if lasting is None else self._about_lasting
        each = replace(each, size=persistent_window(self.spec.prior.basis.size, rho))
        steps = np.array([self.slices[number].step for number in self.for_normals])
        model = SeriesModel(Persistent(**vars(each), rho=rho, steps=steps), lasting)
        finished = partial(self._finished, model)
        return Candidate("persistence", self._mean_square(model), finished, lasting is not None)

    def patterned(self) -> Candidate:
        """Return patterns, about any lasting field."""
        each = self._about_lasting
        summarise = partial(each.summary, self.spec, self.lasting)
        made = parallel_map(summarise, [self.slices[number] for number in self.for_patterns])
        summaries = [summary for summary in made if summary]
        anomalies = Patterned.learn(self.spec, each, self.lasting, Stretch(self._pooled, summaries))
        model = SeriesModel(replace(anomalies, slices=len(self.for_normals)), self.lasting)
        finished = partial(self._finished, model, summaries)
        mean_square = self._mean_square(model, summaries)
        return Candidate("patterns", mean_square, finished, self.lasting is not None)

    def _finished(self, model: SeriesModel, summaries: Sequence[SliceSummary] = ()) -> SeriesModel:
        """Return a model with its variance factor, and with normals that rest on all the values."""
        anomalies = model.anomalies
        if model.lasting is None:
            return replace(model, variance_factor=self._variance_factor(model, summaries))
        assert isinstance(anomalies, FieldAnomalies)
        means = self._cell_means(self.slices)
        if means is None:  # The held-out values were of cells that are seen once.
            return replace(model, variance_factor=self._variance_factor(model, summaries))
        lasting = means.as_lasting(self.spec, model.lasting.normals.covariance) or model.lasting
        if isinstance(anomalies, Persistent):
            least = means.least_in_gaps()
            location = lasting.network.find(Places(model.lasting.locations.xy))
            model = replace(model, anomalies=replace(anomalies, least_in_gaps=least[location]))
            anomalies = replace(anomalies, least_in_gaps=least)
        del means  # It holds the slices' factors.
        anomalies = replace(anomalies, freedom_factor=freedom_factor(lasting))
        return SeriesModel(anomalies, lasting, self._variance_factor(model, summaries))
