"""Learning the ranges that slices along time share, from a few pilot slices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.engine import ROUGH, Engine, evidence_of_structure
from xfrk.core.estimation.guide import GuidedEngine
from xfrk.core.estimation.local import SAFE_SPREAD, map_from
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem, Together
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.stations import (
    StationEngine,
    Stations,
    is_cheaper_at_stations,
)
from xfrk.core.estimation.usual import scaled_by
from xfrk.core.estimation.warm import revived
from xfrk.core.places import Places
from xfrk.errors import InputError

# The pilots have about so many observations in all, within these bounds on their number. Each step
# of their search solves them all.
_PILOT_VALUES, _PILOTS = 2_400, (3, 8)
_ROUGH_PILOTS = 4
# A basis with more knots has its parameters estimated on windows of a slice, which is cheaper.
_MOST_KNOTS = 150_000
# Log parameters that move less than this from round to round have settled.
_SETTLED = 0.3


def shares_ranges(spec: Specification) -> bool:
    """Say whether slices along time do: under the default model, with nothing held or merged."""
    options = spec.options
    basis = spec.prior.basis
    is_default = options.may_be_local and basis.is_automatic and not (options.held or basis.sensors)
    return options.shares_ranges and is_default and basis.size <= _MOST_KNOTS


def pilot_count(observations: float) -> int:
    """Return how many pilots of so many observations it takes."""
    return int(np.clip(math.ceil(_PILOT_VALUES / observations), *_PILOTS))


@dataclass(frozen=True, eq=False)
class Guide:
    """The `typical` parameters, for data of a `variance` about their trend; and any `stations`."""

    typical: CovarianceParameters
    variance: float
    stations: Stations | None = None

    @classmethod
    def of(
        cls, engine: Engine, typical: CovarianceParameters, variance: float, places: Places | None
    ) -> Self:
        """Return the guide of a series that is read at some places, if those are few."""
        return cls(
            typical, variance, None if places is None else Stations.of(engine, typical, places)
        )

    def _engine(self, engine: Engine, sample: Observations) -> GuidedEngine:
        plain = {one.name: getattr(engine, one.name) for one in fields(Engine)}
        plain |= {"typical": self.typical, "typical_variance": self.variance}
        if self.stations is None or (found := self.stations.find(sample)) is None:
            return GuidedEngine(**plain)
        parts = self.stations.among(found)
        weights = engine.nugget(replace(self.typical, fine=1.0)).fine_scale(sample)
        return StationEngine(**plain, parts=parts, fine_weights=weights)

    def fit(self, spec: Specification, data: Data) -> SliceFit:
        """Fit a slice. One that says too little borrows, as it would without a guide."""
        guided = spec.guided_by(self._engine(spec.engine, data.sample))
        problem = guided.problem(data)
        if problem.is_scant or problem.trend.is_exact:
            guided = spec
        return guided.conclude(problem, guided.estimate(problem))


def _at_own_scale(
    engine: Engine, variance: float, theta: Floats, fine: float, problem: Problem
) -> tuple[float, Floats, Floats]:
    """Return a pilot's terms under parameters that suit data of some variance."""
    scale = problem.variance / variance
    return engine.terms(engine.prior.times(theta, scale), scale * fine, problem)


def _problems(
    spec: Specification, pilots: Sequence[Data], fits: Sequence[SliceFit | None]
) -> list[Problem]:
    """Return those of the pilots that vary. One that has been fitted has its fit's variance."""
    problems = []
    for data, fit in zip(pilots, fits, strict=True):
        try:
            problem = spec.for_pooling(data, fit)
        except InputError:  # The slice's own fit reports it.
            continue
        if fit is not None and fit.has_covariance:
            variances = np.exp(fit.covariance.theta[spec.prior.variances])
            problem = replace(problem, variance=variances.sum() + fit.covariance.fine)
        if not (problem.is_flat or problem.is_scant):
            problems.append(problem)
    return problems


def _shared_maps(
    engine: Engine, problems: Sequence[Problem], typical: CovarianceParameters, variance: float
) -> Floats | None:
    """Return the variance maps that the pilots show together, if any are worthwhile."""
    if engine.options.is_local(engine.prior.basis) is False:
        return None

    def evidence(problem: Problem) -> tuple[Floats]:
        own = scaled_by(engine.prior, typical, problem.variance / variance)
        return (engine.map_evidence(problem, replace(own, noise=problem.noise)),)

    maps = map_from(engine.prior.pyramid, *Together(problems).total(evidence), forced=False)
    return None if maps is None else np.maximum(maps.logs, maps.logs.max() - SAFE_SPREAD)


def _has_structure(engine: Engine, problems: Sequence[Problem], estimate: SliceFit) -> bool:
    if engine.options.transform.is_latent or engine.held.least_fine:
        return True
    white = sum(engine.white(problem)[0] for problem in problems)
    count = sum(problem.count for problem in problems)
    return evidence_of_structure(estimate.report.objective - white, count) > 1


def _start(spec: Specification, variance: float) -> CovarianceParameters | None:
    """Return the richest slice's estimate, for data of some variance."""
    usual = spec.usual.parameters
    if usual is None:
        return None
    factor = variance / usual.report.variance
    return scaled_by(spec.prior, revived(usual.covariance, spec.prior), factor)


def _searched(
    spec: Specification,
    problems: Sequence[Problem],
    warm: CovarianceParameters | None,
    is_rough: bool,
) -> tuple[SliceFit, float]:
    """Return the estimate that suits the pilots at their own scales, and their usual variance."""
    variance = float(np.median([problem.variance for problem in problems]))
    terms = partial(_at_own_scale, spec.engine, variance)
    warm = warm or _start(spec, variance)
    fit = spec.estimate_pooled(Together(problems), warm, terms, ROUGH if is_rough else 1)
    return replace(fit, covariance=revived(fit.covariance, spec.prior)), variance


def _if_few(spec: Specification, pilots: Sequence[Data], places: Places | None) -> Places | None:
    """Return a series' places, if its slices are best fitted in their space."""
    count = float(np.median([data.count for data in pilots]))
    is_cheaper = is_cheaper_at_stations(count, spec.prior.basis)
    return places if is_cheaper and spec.options.stationary is not False else None


def rough_guide(spec: Specification, pilots: Sequence[Data], places: Places | None) -> Guide | None:
    """Return a guide from the first pseudo-observations of some slices; None if all are flat."""
    some = pilots[:: max(len(pilots) // _ROUGH_PILOTS, 1)]
    if not (problems := _problems(spec, some, [None] * len(some))):
        return None
    fit, variance = _searched(spec, problems, None, is_rough=True)
    return Guide.of(spec.engine, fit.covariance, variance, _if_few(spec, pilots, places))


def learn_guide(spec: Specification, pilots: Sequence[Data], places: Places | None) -> Guide | None:
    """Learn from some slices of a series. None if they show no field.

    `places` are all those at which it is read, unless they are more than `MOST_STATIONS`.
    """
    engine = spec.engine
    places = _if_few(spec, pilots, places)
    warm = None
    if spec.typical is not None:
        warm = CovarianceParameters(spec.typical[:-1], float(np.exp(spec.typical[-1])))
    for _ in range(spec.guiding_rounds):
        fits: Sequence[SliceFit | None] = [None] * len(pilots)
        if warm is not None:  # A family's pseudo-observations follow the parameters.
            fits = parallel_map(partial(Guide.of(engine, warm, 1.0, places).fit, spec), pilots)
        if not (problems := _problems(spec, pilots, fits)):
            return None
        # At a few stations the likelihood is flat in the ranges, and this search is most of a fit.
        fit, variance = _searched(spec, problems, warm, is_rough=places is not None)
        before = warm
        warm = fit.covariance
        if before is not None and abs(warm.theta - before.theta).max() < _SETTLED:
            break
    if not _has_structure(engine, problems, fit):
        return None
    maps = None if places is None else _shared_maps(engine, problems, fit.covariance, variance)
    return Guide.of(engine, replace(fit.covariance, variance_maps=maps), variance, places)
