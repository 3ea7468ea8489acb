"""Learning one series before its slices are fitted: which candidate, and what it is like."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import Data, thin
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import UsualTrend
from xfrk.core.series.anomalies.fields import FieldAnomalies
from xfrk.core.series.anomalies.model import AnomalyModel, independent_window
from xfrk.core.series.anomalies.persistent import longer
from xfrk.core.series.candidates import Candidate, FieldCandidates, of_sites
from xfrk.core.series.climate import Climate, fit_memory
from xfrk.core.series.comparison import Comparison
from xfrk.core.series.holdout import HoldOut, cut_clouds, cut_outages
from xfrk.core.series.periodic.factor import is_intermittent, learn_factor, may_be_intermittent
from xfrk.core.series.periodic.seasons import Seasons, learn_seasons, may_have_seasons
from xfrk.core.series.state import SeriesModel, SeriesState
from xfrk.core.series.time_slice import TimeSlice, pooled_count, shared_covariance, spread_out
from xfrk.errors import InputError

Layout: TypeAlias = Literal["stations", "small grid", "field"]
"""Stations are sites, a field has too many locations to be, and a small grid tries both ways."""

FirstFit: TypeAlias = Callable[[TimeSlice, CovarianceParameters | None], SliceFit]
"""Fits a slice by itself, under any shared parameters."""

# More places than the first number need tiles. The second is for a grid's cells, which are one
# neighbourhood, and for a family, under which every reading is solved for.
MOST_SITES, MOST_DENSE_SITES = 15_000, 1000
# The slices that give the unaided covariance, and the most in each part of a `Plan`.
_POOLED = 6
_CONSECUTIVE = 24
_SPREAD = 24
# The tried slices are solved together, so they hold about so many knots, but are at least so many.
_TRIED_KNOTS, _FEWEST_TRIED = 150_000, 5
# Sites learn from about so many values, and at least so many times, in runs spread over the series.
_SITE_VALUES = 320_000
_SITE_TIMES = 1500
_RUN = 100
# A periodic field is learnt from about so many values, and at least so many times.
_PERIODIC_VALUES, _PERIODIC_TIMES = 2_000_000, 96
# A candidate gives way to a later one only if that lowers the mean square error by this share.
_LEAST_GAIN = 0.04
_FEWEST_FOR_TREND = 5  # Fewer slices do not show how their coefficients vary.


class Plan(NamedTuple):
    """Indices of slices. Learning `read`s some of a series', whose `year` has so many steps.

    Among those, some show any `periodic` field, and some are `modelled`. The rest count among the
    modelled. `consecutive` is the best observed run. `tried` are those among them in which a grid's
    candidates are compared. `spread` come from the whole series, for its mean and its modes.
    """

    layout: Layout
    year: float
    read: Ints
    periodic: Ints
    modelled: Ints
    consecutive: Ints
    tried: Ints
    spread: Ints

    @property
    def summarised(self) -> Ints:
        """The consecutive and the spread slices."""
        return np.union1d(self.consecutive, self.spread)


def _richest(counts: Ints, length: int) -> Ints:
    length = min(length, len(counts))
    start = np.argmax(np.convolve(np.sqrt(counts), np.ones(length), "valid").round(6))
    return start + np.arange(length)


def plan(spec: Specification, steps: Floats, counts: Ints, layout: Layout, year: float) -> Plan:
    """Choose among slices at rising steps, that have so many observations."""
    knots = spec.prior.basis.size
    every = np.arange(len(counts))
    consecutive = _richest(counts, _CONSECUTIVE)
    tried = consecutive[_richest(counts[consecutive], max(_TRIED_KNOTS // knots, _FEWEST_TRIED))]
    fair = np.flatnonzero(counts >= 0.3 * np.median(counts))
    spread = np.sort(spread_out(fair)[:_SPREAD])
    modelled = np.union1d(consecutive, spread)
    if layout != "field":
        most = max(_SITE_TIMES, _SITE_VALUES // counts.max())
        one_run_in = math.ceil(len(counts) / most)
        modelled = np.union1d(modelled, every[every // _RUN % one_run_in == 0])
    periodic = every[:0]
    if may_be_intermittent(spec) or may_have_seasons(spec, float(np.ptp(steps) + 1) / year):
        most = max(_PERIODIC_TIMES, _PERIODIC_VALUES // counts.max())
        periodic = np.sort(spread_out(every)[:most])
    read = np.union1d(modelled, periodic)
    among_read = (np.searchsorted(read, part) for part in (periodic, modelled))
    among_modelled = (np.searchsorted(modelled, part) for part in (consecutive, tried, spread))
    return Plan(layout, year, read, *among_read, *among_modelled)


def _with_fits(
    slices: Sequence[TimeSlice], numbers: Iterable[int], fit: Callable[[TimeSlice], SliceFit]
) -> list[TimeSlice]:
    """Return the slices, some of which have been given a fit."""
    fitted = list(slices)
    numbers = list(numbers)
    for number, one in zip(numbers, parallel_map(fit, [slices[n] for n in numbers]), strict=True):
        fitted[number] = slices[number]._replace(fit=one)
    return fitted


def _unaided_covariance(
    spec: Specification, slices: Sequence[TimeSlice], spread: Ints, layout: Layout
) -> CovarianceParameters | None:
    """Return the covariance that suits a few slices by themselves; None if all are flat."""
    noise = 0.0 if spec.options.transform.family else None
    count = np.median([np.isfinite(slices[n].columns[rows.VALUE]).sum() for n in spread])
    most = min(_POOLED, max(len(slices) // 3, 3))
    most = most if layout == "field" else pooled_count(count, most)
    problems: list[Problem] = []
    for number in spread_out(spread):
        observations = slices[number].solved_rows(spec).observations
        if len(observations) >= len(spec.trend.names()) + 2 and len(problems) < most:
            problem = spec.engine.problem(Data.of(observations), noise)
            if not problem.is_flat:
                problems.append(problem)
    return shared_covariance(spec, problems) if problems else None


def _usual_trend(spec: Specification, slices: Sequence[TimeSlice]) -> UsualTrend | None:
    """Return what is usual for the coefficients of some slices, if the trend has terms."""
    if not spec.trend.terms or len(slices) < _FEWEST_FOR_TREND:
        return None
    samples = (time_slice.data(spec).sample for time_slice in slices)
    terms = np.vstack([spec.trend.matrix(one.covariates, len(one)) for one in samples])
    reports = [time_slice.fit.report for time_slice in slices]
    return UsualTrend.of(reports, terms.std(axis=0), elsewhere=False)


def _usable(slices: Sequence[TimeSlice], numbers: Iterable[int]) -> list[int]:
    return [int(number) for number in numbers if slices[number].fit.has_covariance]


def _candidates(
    spec: Specification,
    slices: Sequence[TimeSlice],
    chosen: Plan,
    unaided: CovarianceParameters,
    first_fit: Callable[[TimeSlice], SliceFit],
) -> list[Candidate]:
    """Cut gaps, and return the candidates that apply in the order in which they are preferred.

    Those with a lasting field come first, since their errors hold for means over time.
    """
    plain = FieldAnomalies(unaided, unaided, independent_window(spec.prior.basis.size))
    if chosen.layout == "stations":
        hold_out = cut_outages(spec, slices)
        if (sites := of_sites(spec, slices, hold_out, unaided, is_whole=False)) is not None:
            slices = _with_fits(slices, hold_out.scored, first_fit)
            hold_out = HoldOut.of(slices, hold_out.held)
            fields = FieldCandidates(spec, slices, hold_out, (), (), (), plain)
            return [sites, fields.with_seasons().independent()]

    slices = _with_fits(slices, chosen.summarised, first_fit)
    usable = _usable(slices, chosen.summarised)
    tried = _usable(slices, chosen.tried)
    hold_out = cut_clouds(spec, slices, tried)
    sites = None
    if chosen.layout == "small grid":  # A cloud can hide a whole neighbourhood.
        sites = of_sites(spec, slices, hold_out, unaided, is_whole=True)
    candidates = [sites] if sites else []
    if not hold_out.scored:
        return candidates
    plain = replace(plain, usual_trend=_usual_trend(spec, [slices[number] for number in usable]))
    for_patterns = _usable(slices, chosen.consecutive)
    fields = FieldCandidates(spec, slices, hold_out, usable, tried, for_patterns, plain)
    return _with_fields(candidates, fields)


def _with_fields(earlier: Sequence[Candidate], fields: FieldCandidates) -> list[Candidate]:
    """Return some candidates, and after them those whose anomalies are fields."""
    wanted = fields.spec.options.time_model
    has_persistence = wanted in (None, "persistence")
    as_given = fields.with_seasons()
    later = [as_given.independent()]
    if has_persistence:
        later.append(as_given.persistent(None, as_given.rho(None)))
    if wanted in (None, "patterns"):
        later.append((fields if fields.lasting else as_given).patterned())
    if not (has_persistence and fields.lasting):
        return [*earlier, *later]

    rho = fields.rho(fields.lasting)
    about_lasting = [fields.persistent(fields.lasting, rho)]
    # Normals from a few clear spells take up much of what lingers, so moments can miss it. A longer
    # memory costs a joint solve, and is tried only if this candidate leads.
    if _best(_allowed(fields.spec, [*earlier, *about_lasting, *later])) is about_lasting[0]:
        about_lasting.append(fields.persistent(fields.lasting, longer(rho, fields.lasting)))
    return [*earlier, *about_lasting, *later]


def _allowed(spec: Specification, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return those of any method that the user named, and that can have any seasons asked for."""
    options = spec.options
    named = [one for one in candidates if options.time_model in (None, one.name)]
    return [one for one in named if one.has_lasting or not options.seasons]


def _best(candidates: Sequence[Candidate]) -> Candidate:
    """Return the first candidate that no other beats clearly."""
    least = min(candidate.mean_square for candidate in candidates)
    return next(one for one in candidates if not one.mean_square > least * (1 + _LEAST_GAIN))


def _chosen_model(spec: Specification, candidates: Sequence[Candidate]) -> SeriesModel:
    """Finish the best candidate, among those of any method that the user named."""
    wanted = spec.options.time_model
    allowed = _allowed(spec, candidates)
    if allowed and (model := _best(allowed).finished()):
        return model
    if wanted not in (None, "independent"):
        cause = "too few slices have enough values to learn it from"
        if wanted == "sites":
            cause = "too few places are read more than once, or their values never vary"
        raise InputError(f'time_model="{wanted}" cannot apply, because {cause}. Leave it out.')
    if spec.options.seasons:
        raise InputError(
            f"seasons={spec.options.seasons} cannot apply, because too few places are read more "
            "than once to learn a lasting field from. Leave it out."
        )
    return SeriesModel(AnomalyModel())


def _design(spec: Specification, slices: Sequence[TimeSlice]) -> sparse.csr_array:
    """Return [x, a] at some of the places of the richest of some slices."""
    some = max((time_slice.data(spec).sample for time_slice in slices), key=len)
    some = some.take(thin(some.xy, 3000))
    x = spec.trend.matrix(some.covariates, len(some))
    basis_rows = spec.prior.basis.matrix(replace(some, corners=None))
    return sparse.hstack([sparse.csr_array(x), basis_rows], format="csr")


def _climate(
    spec: Specification, model: SeriesModel, slices: Sequence[TimeSlice], chosen: Plan
) -> Climate | None:
    """Return what the anomalies are like; None if no slice could be fitted."""
    memory = model.anomalies.memory_of(spec, model.lasting, slices)
    numbers = chosen.summarised if memory is None else chosen.spread
    made = parallel_map(lambda number: model.summary(spec, slices[number]), numbers)
    summaries = {number: summary for number, summary in zip(numbers, made, strict=True) if summary}
    spread = [summaries[number] for number in chosen.spread if number in summaries]
    if not spread:
        return None
    design = _design(spec, [slices[number] for number in chosen.spread])
    climate = Climate.of(spread, design)
    consecutive = [summaries[number] for number in chosen.consecutive if number in summaries]

    def memory_from(first: int) -> Floats:
        """Return that of the fields on the columns of [x, a] from one on."""
        columns = design[:, first:]
        values = np.array([columns @ np.append(one.beta, one.eta)[first:] for one in consecutive])
        variance = float(np.sum((columns @ climate.weights[first:, 1:]) ** 2) / design.shape[0])
        return fit_memory(np.array([one.step for one in consecutive]), values, variance)

    if model.anomalies.has_drift(spec):
        climate = replace(climate, field_memory=memory_from(len(spec.trend.names())))
    climate = replace(climate, memory=memory_from(0) if memory is None else memory)
    return climate.centred() if model.lasting else climate


def _compared(
    spec: Specification,
    slices: Sequence[TimeSlice],
    chosen: Plan,
    seasons: Seasons | None,
    fit: FirstFit,
) -> SeriesState | None:
    """Learn from the modelled slices, which have their first fits under a family."""
    has_family = bool(spec.options.transform.family)
    unaided = _unaided_covariance(spec, slices, chosen.spread, chosen.layout)
    if seasons is not None:
        slices = [seasons.taken_from(time_slice) for time_slice in slices]
    by_step = {time_slice.step: time_slice for time_slice in slices}

    @cache
    def fit_at(step: float) -> SliceFit:
        return by_step[step].fit if has_family else fit(by_step[step], unaided)

    def first_fit(time_slice: TimeSlice) -> SliceFit:
        return fit_at(time_slice.step)

    candidates = []
    model = SeriesModel(AnomalyModel())
    if unaided is not None:  # Slices that are all flat have nothing to share, under any method.
        candidates = _candidates(spec, slices, chosen, unaided, first_fit)
        model = _chosen_model(spec, candidates)
    comparison = Comparison.of([(one.name, one.mean_square) for one in candidates])
    del candidates

    if model.lasting is None:
        seasons = None
        slices = [time_slice._replace(season=None) for time_slice in slices]
    if model.anomalies.needs_first_fits(spec):
        slices = _with_fits(slices, chosen.summarised, first_fit)
    if (climate := _climate(spec, model, slices, chosen)) is None:
        return None
    return SeriesState(**vars(model), climate=climate, comparison=comparison, periodic=seasons)


def _of_rain(
    spec: Specification, slices: Sequence[TimeSlice], chosen: Plan, fit: FirstFit
) -> SeriesState | None:
    """Return the state of slices that keep their own fits, since rain seldom lasts for a step."""
    slices = _with_fits(slices, chosen.summarised, lambda time_slice: fit(time_slice, None))
    model = SeriesModel(AnomalyModel())
    if (climate := _climate(spec, model, slices, chosen)) is None:
        return None
    return SeriesState(**vars(model), climate=climate)


def learn(
    spec: Specification,
    read: Sequence[TimeSlice],
    chosen: Plan,
    fit_among: Callable[[Sequence[TimeSlice]], FirstFit],
) -> SeriesState | None:
    """Learn from the slices of a plan. Given the modelled ones, a function says how to fit each."""
    factor = None
    if is_rain := is_intermittent(spec, read):
        factor = learn_factor(spec, [read[number] for number in chosen.periodic], chosen.year)
    modelled = [read[number] for number in chosen.modelled]
    if factor is not None:
        modelled = [factor.taken_from(time_slice) for time_slice in modelled]
    fit = fit_among(modelled)
    if is_rain and spec.options.time_model is None:
        state = _of_rain(spec, modelled, chosen, fit)
        return state and replace(state, periodic=factor)

    def fitted(slices: Sequence[TimeSlice], numbers: Iterable[int]) -> Sequence[TimeSlice]:
        if not spec.options.transform.family:
            return slices
        # The other slices see a slice's pseudo-observations.
        return _with_fits(slices, numbers, lambda time_slice: fit(time_slice, None))

    seasons = None
    years = (read[-1].step - read[0].step + 1) / chosen.year
    if not is_rain and may_have_seasons(spec, years):
        showing = [read[number] for number in chosen.periodic]
        seasons = learn_seasons(spec, fitted(showing, range(len(showing))), chosen.year)
    needed = chosen.summarised if chosen.layout == "field" else range(len(modelled))
    state = _compared(spec, fitted(modelled, needed), chosen, seasons, fit)
    return replace(state, periodic=factor) if state and factor else state
