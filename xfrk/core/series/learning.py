"""What is learnt of one series before its slices are fitted: the method, and the climate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Ints
from xfrk.core.data.observations import Data, thin
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.series import sites
from xfrk.core.series.choice import choose, shared_parameters
from xfrk.core.series.climate import Climate, fit_memory
from xfrk.core.series.grids import gaussian_specification, solved_rows
from xfrk.core.series.method import Method, TimeSlice, as_parameters
from xfrk.core.series.patterns import SliceSummary

# Slices: to estimate shared parameters on, around those that methods are tried on, for the climate.
_POOLED = 6
_STRETCH = 24
_SPREAD = 24
_TRIED_KNOTS = 150_000
# Sites learn from this many times at most, in runs spread over the series.
_MOST_TIMES = 1500
_RUN = 50


@dataclass(frozen=True, eq=False)
class Learnt:
    """How one series' slices inform one another, and what it is like at other times."""

    method: Method
    climate: Climate


class Plan(NamedTuple):
    """The slices that learning reads, and among those: a rich stretch, its heart, and a spread."""

    read: Ints
    stretch: Ints
    tried: Ints
    spread: Ints


def _richest(counts: Ints, length: int) -> Ints:
    length = min(length, len(counts))
    return np.argmax(np.convolve(np.sqrt(counts), np.ones(length), "valid").round(6)) + np.arange(
        length
    )


def plan(counts: Ints, at_sites: bool, knots: int) -> Plan:
    """Choose among slices, in order of time, that have so many observations."""
    stretch = _richest(counts, _STRETCH)
    tried = stretch[_richest(counts[stretch], int(np.clip(_TRIED_KNOTS // knots, 5, 14)))]
    fair = np.flatnonzero(counts >= 0.3 * np.median(counts))
    # Steps of the golden ratio cannot fall in with a season.
    golden = np.argsort(np.arange(len(fair)) * (5**0.5 - 1) / 2 % 1, kind="stable")
    spread = np.sort(fair[golden[: _SPREAD * (1 + at_sites)]])
    read = np.union1d(stretch, spread)
    if at_sites:
        every = np.arange(len(counts))
        read = np.union1d(read, every[every // _RUN % -(-len(counts) // _MOST_TIMES) == 0])
    return Plan(read, *(np.searchsorted(read, part) for part in (stretch, tried, spread)))


def summary(spec: Specification, time_slice: TimeSlice) -> SliceSummary | None:
    """Return what other slices need of one that was fitted by itself."""
    posterior = time_slice.alone(spec)
    return SliceSummary.of(time_slice.time, posterior) if isinstance(posterior, Posterior) else None


def learn(
    spec: Specification,
    time_slices: Sequence[TimeSlice],
    chosen: Plan,
    at_sites: bool,
    fit: Callable[[TimeSlice, Parameters | None], Parameters],
) -> Learnt | None:
    """Learn from the slices of a plan. `fit` fits one by itself, under any shared parameters."""
    time_slices = list(time_slices)
    has_family = bool(spec.options.transform.family)
    wanted = np.union1d(chosen.stretch, chosen.spread)

    def fitted(numbers: Ints, shared: Parameters | None) -> None:
        found = parallel_map(lambda n: fit(time_slices[n], shared), numbers)
        for n, one in zip(numbers, found, strict=True):
            time_slices[n] = time_slices[n]._replace(parameters=one)

    if has_family:
        fitted(wanted, None)
    least = len(spec.trend.names()) + 2
    problems: list[Problem] = []
    for n in chosen.spread[np.argsort(np.arange(len(chosen.spread)) * 0.618 % 1)]:
        observations = solved_rows(spec, time_slices[n])
        if len(observations) >= least and len(problems) < min(
            _POOLED * (1 + 2 * at_sites), max(len(time_slices) // 3, 3)
        ):
            problem = gaussian_specification(spec).problem(
                Data.of(observations), 0.0 if has_family else None
            )
            if not problem.is_flat:
                problems.append(problem)
    first = shared_parameters(spec, problems, None) if problems else None
    del problems
    if not has_family:
        fitted(wanted, None if first is None else as_parameters(first))
    made = dict(
        zip(wanted, parallel_map(lambda n: summary(spec, time_slices[n]), wanted), strict=True)
    )
    stretch, spread = (
        [s for n in part if (s := made[n])] for part in (chosen.stretch, chosen.spread)
    )
    if not spread:
        return None
    method = Method()
    if first is not None and at_sites:
        method = sites.learn(spec, first, time_slices)
    elif first is not None:
        method = choose(spec, first, [time_slices[n] for n in chosen.tried], stretch)

    some = max((time_slices[n].data(spec).sample for n in chosen.spread), key=len)
    some = some.take(thin(some.xy, 3000))
    x = spec.trend.matrix(some.covariates, len(some))
    design = sparse.hstack([sparse.csr_array(x), spec.prior.basis.matrix(some.xy)], format="csr")
    climate = Climate.of(spread, design)
    if isinstance(method, sites.SiteCovariance):
        values = np.array(
            [sites.site_values(spec, time_slice.columns)[method.rows] for time_slice in time_slices]
        )
        steps = [time_slice.time for time_slice in time_slices]
        variance = np.nanmean((values - method.mean) ** 2)
    else:
        values = np.array([design @ np.append(s.beta, s.eta) for s in stretch])
        steps = [s.time for s in stretch]
        variance = np.sum((design @ climate.weights[:, 1:]) ** 2) / len(some)
    return Learnt(
        method, replace(climate, memory=fit_memory(np.array(steps), values, float(variance)))
    )
