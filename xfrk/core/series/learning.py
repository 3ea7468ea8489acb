"""What is learnt of one series before its slices are fitted: the method, and the climate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import Data, Observations, thin
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import UsualTrend
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.series.choice import Choice, choose, lasting_field, shared_parameters
from xfrk.core.series.climate import Climate, fit_memory
from xfrk.core.series.comparison import Comparison
from xfrk.core.series.grids import GridSeries, is_usable, solved_rows
from xfrk.core.series.method import Method, TimeSlice, as_parameters
from xfrk.core.series.patterns import SliceSummary
from xfrk.core.series.sites.learning import SiteTrial
from xfrk.core.series.sites.readings import SliceRows
from xfrk.core.series.sites.series import SiteSeries
from xfrk.errors import InputError

Layout: TypeAlias = Literal["stations", "small grid", "field"]
"""Stations are sites, a field has too many locations to be, and a small grid tries both ways."""

FitAlone: TypeAlias = Callable[[TimeSlice, Parameters | None], Parameters]
"""Fits a slice by itself, under any shared parameters."""

# Slices: to estimate shared parameters on, around those that methods are tried on, for the climate.
_POOLED = 6
_STRETCH = 24
_SPREAD = 24
_TRIED_KNOTS = 150_000
# Sites learn from about so many values, and at least so many times, in runs spread over the series.
_SITE_VALUES = 320_000
_SITE_TIMES = 1500
_RUN = 100
# Stations give way to independent slices only if those fill held-out gaps better by this share.
_MOST_HARM = 0.04
_FEWEST_FOR_TREND = 5  # Fewer slices do not show how their coefficients vary.


@dataclass(frozen=True, eq=False)
class Learnt:
    """How one series' slices inform one another, what it is like at other times, and why so."""

    method: Method
    climate: Climate
    comparison: Comparison


class Plan(NamedTuple):
    """The slices that learning reads, and among those: a rich stretch, its heart, and a spread."""

    layout: Layout
    read: Ints
    stretch: Ints
    tried: Ints
    spread: Ints


def _richest(counts: Ints, length: int) -> Ints:
    length = min(length, len(counts))
    start = np.argmax(np.convolve(np.sqrt(counts), np.ones(length), "valid").round(6))
    return start + np.arange(length)


def plan(counts: Ints, layout: Layout, knots: int) -> Plan:
    """Choose among slices, in order of time, that have so many observations."""
    stretch = _richest(counts, _STRETCH)
    tried = stretch[_richest(counts[stretch], int(np.clip(_TRIED_KNOTS // knots, 5, 14)))]
    fair = np.flatnonzero(counts >= 0.3 * np.median(counts))
    # Steps of the golden ratio cannot fall in with a season.
    golden = np.argsort(np.arange(len(fair)) * (5**0.5 - 1) / 2 % 1, kind="stable")
    spread = np.sort(fair[golden[:_SPREAD]])
    read = np.union1d(stretch, spread)
    if layout != "field":
        every = np.arange(len(counts))
        most = max(_SITE_TIMES, _SITE_VALUES // counts.max())
        read = np.union1d(read, every[every // _RUN % -(-len(counts) // most) == 0])
    return Plan(layout, read, *(np.searchsorted(read, part) for part in (stretch, tried, spread)))


def summary(spec: Specification, time_slice: TimeSlice) -> SliceSummary | None:
    """Return what other slices need of one that was fitted by itself."""
    posterior = time_slice.alone(spec)
    return SliceSummary.of(time_slice.time, posterior) if isinstance(posterior, Posterior) else None


def _fitted(
    time_slices: Sequence[TimeSlice], numbers: Ints, fit: FitAlone, shared: Parameters | None
) -> list[TimeSlice]:
    """Return the slices, of which some now have their parameters."""
    fitted = list(time_slices)
    each = parallel_map(lambda number: fit(time_slices[number], shared), numbers)
    for number, parameters in zip(numbers, each, strict=True):
        fitted[number] = fitted[number]._replace(parameters=parameters)
    return fitted


def _shared(spec: Specification, time_slices: Sequence[TimeSlice], spread: Ints) -> Floats | None:
    """Return the [θ, σδ²] that suit a few slices by themselves; None if all are flat."""
    noise = 0.0 if spec.options.transform.family else None
    most = min(_POOLED, max(len(time_slices) // 3, 3))
    problems: list[Problem] = []
    for number in spread[np.argsort(np.arange(len(spread)) * 0.618 % 1)]:
        observations = solved_rows(spec, time_slices[number])
        if len(observations) >= len(spec.trend.names()) + 2 and len(problems) < most:
            problem = spec.engine.problem(Data.of(observations), noise)
            if not problem.is_flat:
                problems.append(problem)
    return shared_parameters(spec, problems, None) if problems else None


def _design(spec: Specification, time_slices: Sequence[TimeSlice]) -> sparse.csr_array:
    """Return [x, a] at some of the places of the richest of some slices."""
    some = max((time_slice.data(spec).sample for time_slice in time_slices), key=len)
    some = some.take(thin(some.xy, 3000))
    x = spec.trend.matrix(some.covariates, len(some))
    rows = spec.prior.basis.matrix(replace(some, corners=None))
    return sparse.hstack([sparse.csr_array(x), rows], format="csr")


def _usual_trend(spec: Specification, time_slices: Sequence[TimeSlice]) -> UsualTrend | None:
    """Return what is usual for the coefficients of some slices, if the trend has terms."""
    if not spec.trend.terms or len(time_slices) < _FEWEST_FOR_TREND:
        return None
    samples = (time_slice.data(spec).sample for time_slice in time_slices)
    terms = np.vstack([spec.trend.matrix(one.covariates, len(one)) for one in samples])
    fitted = [time_slice.parameters for time_slice in time_slices]
    return UsualTrend.of(fitted, terms.std(axis=0), elsewhere=False)


def _with_whole_lasting(
    spec: Specification, method: GridSeries, series: Mapping[float, Observations], climate: Climate
) -> tuple[Method, Climate]:
    """Give the lasting field the values that were held out too, and make it the climate's mean.

    Patterns do not predict from it, so the trial's will do for them, if it had one.
    """
    lasting = method.lasting_field
    is_stale = lasting is None if method.needs_summaries else lasting is not None
    if is_stale:
        lasting = lasting_field(spec, method.first, series, method)
    if lasting is None:
        return method, climate
    climate = climate.with_mean(lasting.coefficients, lasting.weights)
    climate = replace(climate, cells=lasting.cells, offsets=lasting.offsets)
    return replace(method, lasting_field=lasting), climate


def _against_slices_alone(
    spec: Specification, first: Floats, time_slices: Sequence[TimeSlice], trial: SiteTrial
) -> dict[str, float]:
    """Return the mean square errors in the sites' held-out gaps: theirs, and each slice's alone."""
    times = np.flatnonzero(trial.hidden.any(axis=1))
    of_sites = 0.0
    alone = 0.0
    total = 0.0
    for time in times[:: max(len(times) // _SPREAD, 1)]:
        observations, numbers = SliceRows.of(spec, time_slices[time])
        is_held = np.isin(numbers, trial.rows[trial.hidden[time]])
        if np.sum(~is_held) >= len(spec.trend.names()) + 2:
            problem = spec.engine.problem(Data.of(observations.take(~is_held)))
            parameters = replace(as_parameters(first), noise=problem.noise)
            held = observations.take(is_held)
            posterior = spec.engine.posterior(problem, parameters, variances=False)
            weights = 1 / (1 + held.noises(0.0) / np.nanvar(trial.readings.values))
            alone += weights @ (posterior.predict(held, False)[0] - held.value) ** 2
            of_sites += weights @ trial.errors[time, trial.hidden[time]] ** 2
            total += weights.sum()
    return {"sites": of_sites / total, "independent": alone / total} if total else {}


def _site_climate(
    spec: Specification, series: SiteSeries, time_slices: Sequence[TimeSlice], chosen: Plan
) -> Climate:
    """Return a climate whose mean is the lasting field, and whose modes are the anomalies'."""
    spread = [time_slices[number] for number in chosen.spread]
    spread = [one._replace(parameters=series.conclude(spec, one, ())) for one in spread]
    lasting = series.lasting_field(spec)

    def of_anomalies(time_slice: TimeSlice) -> SliceSummary:
        predictor = series.predictors(spec, [time_slice], lasting)(0)
        return SliceSummary.of(time_slice.time, predictor.anomalies.kriged().posterior)

    summaries = parallel_map(of_anomalies, spread)
    climate = Climate.of(summaries, _design(spec, spread))
    beta = np.nan_to_num(lasting.coefficients()[0]) * ~series.is_changing + series.map_slopes
    return climate.with_mean(beta, lasting.weights[:, 0])


def _at_sites(
    spec: Specification,
    time_slices: Sequence[TimeSlice],
    chosen: Plan,
    trial: SiteTrial,
    comparison: Comparison,
) -> Learnt | None:
    """Return the sites' method, learnt from all the readings; None if the anomalies are flat."""
    if (series := trial.series()) is None:
        return None
    anomalies = series.anomalies(trial.readings)[0]
    memory = fit_memory(trial.readings.steps, anomalies, float(np.nanmean(anomalies**2)))
    climate = replace(_site_climate(spec, series, time_slices, chosen), memory=memory)
    return Learnt(series, climate, comparison)


class _SitesTried(NamedTuple):
    """What the sites learnt if they won, and the comparison with them in it."""

    learnt: Learnt | None
    comparison: Comparison


def _try_stations(
    spec: Specification, first: Floats, time_slices: Sequence[TimeSlice], chosen: Plan
) -> _SitesTried | None:
    """Try the sites against independent slices. None if too few places are read twice."""
    if (trial := SiteTrial.of(spec, time_slices, {})) is None:
        return None
    squares = _against_slices_alone(spec, first, time_slices, trial)
    comparison = Comparison().with_squares(**squares)
    does_harm = squares and squares["sites"] > squares["independent"] * (1 + _MOST_HARM)
    if does_harm and spec.options.time_model != "sites":
        return _SitesTried(None, comparison)
    return _SitesTried(_at_sites(spec, time_slices, chosen, trial, comparison), comparison)


def _try_cells(
    spec: Specification, time_slices: Sequence[TimeSlice], chosen: Plan, choice: Choice
) -> _SitesTried:
    """Try a small grid's cells as sites, on the gaps of a choice among the other methods.

    They win what chance could explain, since they learn from all the times and of every cell.
    """
    comparison = choice.comparison
    if (trial := SiteTrial.of(spec, time_slices, choice.held)) is None:
        return _SitesTried(None, comparison)
    if choice.held:
        errors = trial.errors[np.isin(trial.readings.steps, list(choice.held))]
        mean_square = float(np.nanmean(errors**2))
        chance = 2 * np.sqrt(2 / np.isfinite(errors).sum())
        least = np.nanmin(comparison.errors) ** 2
        comparison = comparison.with_squares(sites=mean_square)
        if not mean_square < least * (1 + chance):
            return _SitesTried(None, comparison)
    return _SitesTried(_at_sites(spec, time_slices, chosen, trial, comparison), comparison)


def _field_climate(
    spec: Specification,
    time_slices: Sequence[TimeSlice],
    chosen: Plan,
    summaries: Mapping[int, SliceSummary],
) -> Climate:
    """Return the climate of slices that were each fitted by themselves."""
    stretch = [summaries[number] for number in chosen.stretch if number in summaries]
    spread = [summaries[number] for number in chosen.spread if number in summaries]
    design = _design(spec, [time_slices[number] for number in chosen.spread])
    climate = Climate.of(spread, design)
    values = np.array([design @ np.append(one.beta, one.eta) for one in stretch])
    variance = np.sum((design @ climate.weights[:, 1:]) ** 2) / design.shape[0]
    memory = fit_memory(np.array([one.time for one in stretch]), values, float(variance))
    return replace(climate, memory=memory)


def _check_as_named(spec: Specification, method: Method) -> None:
    """Refuse a series that cannot have the method that the user named."""
    wanted = spec.options.time_model
    if wanted not in (None, method.name):
        cause = "too few slices have enough values to learn it from"
        if wanted == "sites":
            cause = "too few places are read more than once, or their values never vary"
        raise InputError(f'time_model="{wanted}" cannot apply, because {cause}. Leave it out.')


def learn(
    spec: Specification, time_slices: Sequence[TimeSlice], chosen: Plan, fit: FitAlone
) -> Learnt | None:
    """Learn from the slices of a plan."""
    has_family = bool(spec.options.transform.family)
    wanted = np.union1d(chosen.stretch, chosen.spread)
    if has_family:  # The other slices see a slice's pseudo-observations.
        needed = wanted if chosen.layout == "field" else np.arange(len(time_slices))
        time_slices = _fitted(time_slices, needed, fit, None)
    first = _shared(spec, time_slices, chosen.spread)

    sites = None
    if first is not None and chosen.layout == "stations":
        sites = _try_stations(spec, first, time_slices, chosen)
        if sites and sites.learnt:
            return sites.learnt

    if not has_family:
        shared = None if first is None else as_parameters(first)
        time_slices = _fitted(time_slices, wanted, fit, shared)
    made = parallel_map(lambda number: summary(spec, time_slices[number]), wanted)
    summaries = {number: one for number, one in zip(wanted, made, strict=True) if one}
    if summaries.keys().isdisjoint(chosen.spread):
        return None

    usable = [time_slices[number] for number in summaries if is_usable(time_slices[number])]
    series = {time_slice.time: solved_rows(spec, time_slice) for time_slice in usable}
    method = Method()
    comparison = sites.comparison if sites else Comparison()
    is_open = sites is None and spec.options.time_model not in ("independent", "sites")
    if first is not None and is_open:
        tried = [time_slices[number] for number in chosen.tried]
        stretch = [summaries[number] for number in chosen.stretch if number in summaries]
        choice = choose(spec, first, tried, stretch, series, _usual_trend(spec, usable))
        method = choice.method
        comparison = choice.comparison
        if chosen.layout == "small grid":
            learnt, comparison = _try_cells(spec, time_slices, chosen, choice)
            if learnt:
                return learnt
    if first is not None:  # Slices that are all flat have nothing to share, under any method.
        _check_as_named(spec, method)

    climate = _field_climate(spec, time_slices, chosen, summaries)
    if isinstance(method, GridSeries):
        method, climate = _with_whole_lasting(spec, method, series, climate)
    return Learnt(method, climate, comparison)
