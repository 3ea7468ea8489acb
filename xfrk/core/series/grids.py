"""Series on grids and other dense places: patterns, or else a lasting field and persistence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.data.observations import Data, Observations
from xfrk.core.estimation.parameters import Parameters
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import UsualTrend
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.joint import solve_jointly
from xfrk.core.series.lasting import LastingColumn, LastingError, LastingField, WithLasting
from xfrk.core.series.method import Method, TimeSlice, as_parameters
from xfrk.core.series.offsets import OffsetPrior
from xfrk.core.series.patterns import Patterns, SliceSummary, UncertainCovariates, updated

# The other slices that a slice takes its patterns from.
_LIBRARY = 32
# Twice the widest halo of a window under persistence.
_PERSISTENT_SLICES = 10


def solved_rows(spec: Specification, time_slice: TimeSlice) -> Observations:
    """Return a slice's observations, or their pseudo-observations."""
    observations = time_slice.data(spec).gather()
    pseudo = time_slice.parameters.pseudo_observations
    return (
        observations if pseudo is None else replace(observations, value=pseudo[0], noise=pseudo[1])
    )


def limits(knots: int, is_persistent: bool) -> Ints:
    """Return a new series' `limits`. A window's factors must fit in memory together."""
    window = Method().window(knots)
    if is_persistent:
        window = (20, 5) if knots < 20_000 else (12, 4) if knots < 60_000 else (6, 2)
    return np.array([*window, _LIBRARY])


def is_usable(time_slice: TimeSlice) -> bool:
    """Say whether a slice has a field to share."""
    return time_slice.parameters.has_covariance


@dataclass(frozen=True, eq=False)
class GridSeries(Method):
    """`first` and `second` are the shared [θ, σδ²] of slices alone, and of what the others leave.

    `ridges` holds the variances of the patterns' coefficients, and is empty without patterns. `rho`
    has a value a level. `inflation` multiplies every variance, so that held-out values are covered.
    `limits` are the slices of a window, those of its halo, and those that give patterns.
    `offset_prior` is an `OffsetPrior`, or empty if the cells have no offsets of their own.
    Each slice's coefficients are drawn towards the `usual_trend`.
    """

    first: Floats
    second: Floats
    ridges: Floats
    rho: Floats
    inflation: Floats
    limits: Ints
    offset_prior: Floats = field(default_factory=lambda: np.empty(0))
    lasting_field: LastingField | None = None
    usual_trend: UsualTrend | None = None

    @property
    def name(self) -> str:
        return "patterns" if self.needs_summaries else "persistence"

    @property
    def variance_factor(self) -> float:
        return float(self.inflation.item())

    @property
    def persistence(self) -> tuple[float, float]:
        return float(self.rho[0]), float(self.rho[-1])

    @property
    def summary(self) -> str:
        if self.needs_summaries:
            return "patterns from the other slices"
        parts = ["a lasting field"] if self.lasting_field else []
        if self.rho.any() or not parts:
            coarse, finest = self.persistence
            parts.append(
                f"persistence of {coarse:g} (coarse levels) and {finest:g} (finest) a step"
            )
        return ", and ".join(parts)

    @property
    def needs_summaries(self) -> bool:
        return bool(len(self.ridges))

    @property
    def memory(self) -> int:
        return int(self.limits[2]) if self.needs_summaries else _PERSISTENT_SLICES

    def window(self, knots: int) -> tuple[int, int]:
        return int(self.limits[0]), int(self.limits[1])

    def shared(self, spec: Specification) -> Parameters | None:
        return None if spec.options.transform.family else as_parameters(self.first)

    def lasting_error(self, spec: Specification) -> LastingError | None:
        """Return the error of the lasting field, if there is one."""
        if self.lasting_field is None:
            return None
        return LastingError(spec, self.lasting_field, self.rho[-1], not self.needs_summaries)

    def problem(
        self,
        spec: Specification,
        time: float,
        observations: Observations,
        noise: float,
        summaries: Sequence[SliceSummary],
    ) -> tuple[Problem, Patterns | None]:
        """Return a slice's problem, with the series' variances on its patterns."""
        problem = spec.engine.problem(Data.of(observations), noise)
        problem.trend = problem.trend._replace(is_exact=False)
        problem.observe(problem.data)
        if self.usual_trend:
            x = spec.trend.matrix(observations.covariates, len(observations))
            problem.redesign(self.usual_trend.lend(problem.trend.design, x, to_all=True))
        if not self.needs_summaries:
            if self.lasting_field:
                LastingColumn(spec.prior.basis, self.lasting_field).give(problem)
            return problem, None
        prior = OffsetPrior(*self.offset_prior) if len(self.offset_prior) else None
        patterns = Patterns.of(spec.prior.basis, time, summaries, self.memory, prior)
        patterns.give(problem, self.ridges)
        return problem, patterns

    def estimated(
        self, spec: Specification, problem: Problem, patterns: Patterns | None
    ) -> Parameters:
        """Return the shared parameters with a slice's own variance maps and ridges."""
        parameters = replace(as_parameters(self.second), noise=problem.noise)
        parameters = spec.engine.localised(problem, parameters)
        if patterns:
            evidence = patterns.evidence(
                problem.condition(parameters.theta, parameters.fine), self.ridges
            )
            variances = updated(self.ridges, evidence)
            patterns.give(problem, variances)
            parameters = replace(parameters, pattern_variances=variances)
        return parameters

    def conclude(
        self, spec: Specification, time_slice: TimeSlice, summaries: Sequence[SliceSummary]
    ) -> Parameters:
        parameters = time_slice.parameters
        factor = self.inflation.item()
        if not is_usable(time_slice):
            return parameters
        if self.needs_summaries or self.lasting_field or spec.options.transform.family:
            observations = solved_rows(spec, time_slice)
            problem, patterns = self.problem(
                spec, time_slice.time, observations, parameters.noise, summaries
            )
            second = self.estimated(spec, problem, patterns)
            parameters = replace(
                parameters,
                theta=second.theta,
                fine=second.fine,
                variance_maps=second.variance_maps,
                pattern_variances=second.pattern_variances,
            )
        if parameters.pattern_variances is not None:
            parameters = replace(
                parameters, pattern_variances=parameters.pattern_variances * factor
            )
        return replace(
            parameters,
            theta=spec.prior.times(parameters.theta, factor),
            fine=parameters.fine * factor,
        )

    def solve(
        self,
        spec: Specification,
        time_slices: Sequence[TimeSlice],
        summaries: Sequence[SliceSummary],
    ) -> Callable[[int], Predictor | None]:
        usable = [number for number, time_slice in enumerate(time_slices) if is_usable(time_slice)]

        def ready(number: int) -> tuple[Problem, Parameters]:
            time, _, parameters = time_slice = time_slices[number]
            observations = solved_rows(spec, time_slice)
            problem, patterns = self.problem(spec, time, observations, parameters.noise, summaries)
            if patterns and parameters.pattern_variances is not None:
                patterns.give(problem, parameters.pattern_variances)
            return problem, parameters

        joint = None
        if self.rho.any() and usable:
            steps = np.array([time_slices[number].time for number in usable])
            joint = solve_jointly(spec, steps, parallel_map(ready, usable), self.rho)

        error = self.lasting_error(spec)

        def predictor(number: int) -> Predictor | None:
            if number not in usable:
                return time_slices[number].alone(spec)
            if joint:
                own = joint(usable.index(number))
            else:
                own = with_covariate_variance(spec.engine.posterior(*ready(number)))
            return WithLasting.of(own, error) if error else own

        return predictor


def with_covariate_variance(posterior: Posterior) -> Posterior:
    """Add the uncertainty of a posterior's patterns, if it has any."""
    patterns = posterior.design.learnt
    if not isinstance(patterns, Patterns):
        return posterior
    return UncertainCovariates(
        **vars(posterior),
        covariate_variance=patterns.covariate_variance(posterior.beta),
        offsets=patterns.offsets,
    )
