"""Learning the ranges that slices along time share, from a few pilot slices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.engine import ROUGH, Engine, evidence_of_structure
from xfrk.core.estimation.guide import GuidedEngine, semivariance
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
# A long series can afford more, at the same share of its cost.
_SLICES_A_PILOT = 50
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


def pilot_count(observations: float, slices: int) -> int:
    """Return how many pilots of so many observations a series of so many slices takes."""
    fewest, most = _PILOTS
    most = max(most, slices // _SLICES_A_PILOT)
    return int(np.clip(math.ceil(_PILOT_VALUES / observations), fewest, most))


@dataclass(frozen=True, eq=False)
class Guide:
    """The `typical` parameters, for data of some `semivariance`; and any `stations`."""

    typical: CovarianceParameters
    semivariance: float
    stations: Stations | None = None

    @classmethod
    def of(
        cls, engine: Engine, typical: CovarianceParameters, places: Places | None, size: float = 1.0
    ) -> Self:
        """Return the guide of a series that is read at some places, if those are few."""
        return cls(typical, size, None if places is None else Stations.of(engine, typical, places))

    def _engine(self, engine: Engine, sample: Observations) -> GuidedEngine:
        plain = {one.name: getattr(engine, one.name) for one in fields(Engine)}
        plain |= {"typical": self.typical, "typical_semivariance": self.semivariance}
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


class _Pilots(NamedTuple):
    """Some `problems`, each of whose variances is the usual `variance` times its own scale.

    A scale of one is that of normal data with the `semivariance`.
    """

    problems: list[Problem]
    variance: float
    semivariance: float

    @classmethod
    def of(
        cls, spec: Specification, pilots: Sequence[Data], fits: Sequence[SliceFit | None]
    ) -> Self | None:
        """Return those that vary, if any do. One that has been fitted has its fit's scale."""
        problems = []
        sizes = []
        for data, fit in zip(pilots, fits, strict=True):
            try:
                problem = spec.for_pooling(data, fit)
            except InputError:  # The slice's own fit reports it.
                continue
            if problem.is_flat or problem.is_scant:
                continue
            problems.append(problem)
            if fit is not None and fit.has_covariance:
                variances = np.exp(fit.covariance.theta[spec.prior.variances])
                sizes.append(variances.sum() + fit.covariance.fine)
            else:
                sizes.append(semivariance(problem))
        if not problems:
            return None
        variance = float(np.median([problem.variance for problem in problems]))
        usual = float(np.median(sizes))
        each = zip(problems, sizes, strict=True)
        return cls(
            [replace(one, variance=variance * size / usual) for one, size in each], variance, usual
        )


def _shared_maps(engine: Engine, pilots: _Pilots, typical: CovarianceParameters) -> Floats | None:
    """Return the variance maps that the pilots show together, if any are worthwhile."""
    if engine.options.is_local(engine.prior.basis) is False:
        return None

    def evidence(problem: Problem) -> tuple[Floats]:
        own = scaled_by(engine.prior, typical, problem.variance / pilots.variance)
        return (engine.map_evidence(problem, replace(own, noise=problem.noise)),)

    (sums,) = Together(pilots.problems).total(evidence)
    maps = map_from(engine.prior.pyramid, sums, forced=False)
    return None if maps is None else np.maximum(maps.logs, maps.logs.max() - SAFE_SPREAD)


def _has_structure(engine: Engine, problems: Sequence[Problem], estimate: SliceFit) -> bool:
    if engine.options.transform.is_latent or engine.held.least_fine:
        return True
    white = sum(engine.white(problem)[0] for problem in problems)
    count = sum(problem.count for problem in problems)
    return evidence_of_structure(estimate.report.objective - white, count) > 1


def _squares(
    variance: float, parameters: CovarianceParameters, problem: Problem
) -> tuple[float, int]:
    """Return a pilot's residual sum of squares at its own scale, and its degrees of freedom."""
    own = scaled_by(problem.prior, parameters, problem.variance / variance)
    return problem.condition(own.theta, own.fine).quadratic, problem.count - len(problem.trend.beta)


def _start(spec: Specification, pilots: _Pilots) -> CovarianceParameters | None:
    """Return the richest slice's estimate, at the size that suits the pilots in any units."""
    usual = spec.usual.parameters
    if usual is None:
        return None
    shape = revived(usual.covariance, spec.prior)
    start = scaled_by(spec.prior, shape, pilots.variance / usual.report.variance)
    squares, freedom = Together(pilots.problems).total(partial(_squares, pilots.variance, start))
    return scaled_by(spec.prior, start, max(squares / freedom, 1e-3))


def _searched(
    spec: Specification, pilots: _Pilots, warm: CovarianceParameters | None, is_rough: bool
) -> SliceFit:
    """Return the estimate that suits the pilots, each at its own scale."""
    terms = partial(_at_own_scale, spec.engine, pilots.variance)
    warm = warm or _start(spec, pilots)
    fit = spec.estimate_pooled(Together(pilots.problems), warm, terms, ROUGH if is_rough else 1)
    return replace(fit, covariance=revived(fit.covariance, spec.prior))


def _if_few(spec: Specification, pilots: Sequence[Data], places: Places | None) -> Places | None:
    """Return a series' places, if its slices are best fitted in their space."""
    count = float(np.median([data.count for data in pilots]))
    is_cheaper = is_cheaper_at_stations(count, spec.prior.basis)
    return places if is_cheaper and spec.options.stationary is not False else None


def rough_guide(spec: Specification, slices: Sequence[Data], places: Places | None) -> Guide | None:
    """Return a guide from the first pseudo-observations of some slices; None if all are flat."""
    some = slices[:: max(len(slices) // _ROUGH_PILOTS, 1)]
    if (pilots := _Pilots.of(spec, some, [None] * len(some))) is None:
        return None
    fit = _searched(spec, pilots, None, is_rough=True)
    return Guide.of(spec.engine, fit.covariance, _if_few(spec, slices, places))


def learn_guide(spec: Specification, slices: Sequence[Data], places: Places | None) -> Guide | None:
    """Learn from some slices of a series. None if they show no field.

    `places` are all those at which it is read, unless they are more than `MOST_STATIONS`.
    """
    engine = spec.engine
    places = _if_few(spec, slices, places)
    warm = None
    if spec.typical is not None:
        warm = CovarianceParameters(spec.typical[:-1], float(np.exp(spec.typical[-1])))
    for _ in range(spec.guiding_rounds):
        fits: Sequence[SliceFit | None] = [None] * len(slices)
        if warm is not None:  # A family's pseudo-observations follow the parameters.
            fits = parallel_map(partial(Guide.of(engine, warm, places).fit, spec), slices)
        if (pilots := _Pilots.of(spec, slices, fits)) is None:
            return None
        # At a few stations the likelihood is flat in the ranges, and this search is most of a fit.
        fit = _searched(spec, pilots, warm, is_rough=places is not None)
        before = warm
        warm = fit.covariance
        if before is not None and abs(warm.theta - before.theta).max() < _SETTLED:
            break
    assert pilots is not None
    if not _has_structure(engine, pilots.problems, fit):
        return None
    maps = None if places is None else _shared_maps(engine, pilots, fit.covariance)
    return Guide.of(
        engine, replace(fit.covariance, variance_maps=maps), places, pilots.semivariance
    )
