"""Anomalies with patterns: other slices' anomalies are covariates, with ridge priors.

    u = a₀ (m + F̄) + Σ aⱼ (Fⱼ - F̄) + Sη + δ

Fⱼ is the anomaly that slice j shows by itself, and F̄ the mean of those used. A slice's own is never
among them, or its errors would collapse. Nor is it in m + F̄, which is the others' mean field. The
aⱼ have one variance for the nearest two slices, one for the next two, and one for the rest, each by
MacKay's update. Fⱼ is uncertain where it was itself filled, and that is added to the error.

Patterns never go with persistence. A neighbour's residual would then hold this slice's own first
fill, and persistence would hand that back to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Floats, Ints
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import Observations
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem, Together
from xfrk.core.estimation.solve import Solve
from xfrk.core.estimation.specification import Specification
from xfrk.core.places import Places
from xfrk.core.prediction.linear import LinearFields
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.series.anomalies.fields import (
    Columns,
    FieldAnomalies,
    lasting_column,
    leverages,
    localised,
)
from xfrk.core.series.anomalies.model import Run, Stretch, independent_window
from xfrk.core.series.drift import OwnTrend
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.predictor import LastingShares
from xfrk.core.series.time_slice import SliceSummary, TimeSlice, shared_covariance

# Where MacKay's updates start: the variance of a₀, and of each group of the aⱼ.
_FIRST_VARIANCES = np.array([1.0, 0.05, 0.02, 0.005])
# A slice's variances are drawn towards the series' by this many degrees of freedom.
_SHRINKAGE = 2.0
# The other slices that a slice takes its patterns from. Each is a column of every solve.
_LIBRARY = 32


@dataclass(frozen=True, eq=False)
class Patterns:
    """The columns of one slice: any lasting field, then m + F̄, then each Fⱼ - F̄, nearest first.

    `weights` has F̄ and the rest on the basis, and `variances` the errors of the Fⱼ.
    """

    basis: Functions
    weights: Floats
    variances: Sequence[Floats]
    lasting: Columns | None

    @classmethod
    def of(cls, basis: Functions, others: Sequence[SliceSummary], lasting: Columns | None) -> Self:
        """Take the patterns of some other slices."""
        etas = np.array([summary.eta for summary in others]).reshape(-1, basis.size)
        mean = etas.sum(axis=0) / max(len(others), 1)
        weights = np.ascontiguousarray(np.vstack([mean, etas - mean]).T)
        return cls(basis, weights, [summary.variance for summary in others], lasting)

    def __call__(self, places: Places) -> Floats:
        """Return the columns at places."""
        basis_rows = self.basis.evaluate(replace(places, source=0))[0]
        columns = basis_rows.to_csr(self.basis.size) @ self.weights
        if self.lasting is None:
            return columns
        lasting = self.lasting.at(places)
        columns[:, :1] += lasting
        return np.hstack([lasting, columns])

    def absorbed(self, fields: LinearFields) -> LinearFields:
        """Return the same fields with the patterns among the weights of the knots."""
        design = fields.design
        count = self.weights.shape[1]
        on_x = fields.on_x[:-count].copy()
        on_patterns = fields.on_x[-count:]
        if self.lasting is not None:
            on_x[-1] += on_patterns[0]
        is_field = self.basis.per_knot([term.is_field for term in self.basis.terms])
        on_knots = fields.on_knots + is_field[:, None] * (self.weights @ on_patterns)
        learnt = None if self.lasting is None else self.lasting.at
        plain = replace(design, ridge=design.ridge[:-count], learnt=learnt, centre=None)
        return LinearFields(plain, on_x, on_knots)

    @property
    def groups(self) -> Ints:
        """Which variance each pattern's coefficient has."""
        return np.minimum((np.arange(self.weights.shape[1]) + 1) // 2, len(_FIRST_VARIANCES) - 1)

    def given_to(self, problem: Problem, variances: Floats) -> Problem:
        """Return a problem whose X ends with the patterns, whose groups have these variances."""
        means = np.zeros(len(self.groups))
        precisions = 1 / variances[self.groups]
        if self.lasting is not None:
            means = np.append(self.lasting.means, means)
            precisions = np.append(self.lasting.precisions, precisions)
        return Columns(self, means, precisions).given_to(problem)

    def evidence(self, solve: Solve, variances: Floats) -> Floats:
        """Return the energy and the degrees of freedom of each group of coefficients."""
        groups = self.groups
        known = 1 - np.sum(solve.trend_root[-len(groups) :] ** 2, axis=1) / variances[groups]
        each = (solve.beta[-len(groups) :] ** 2, known)
        return np.array([np.bincount(groups, part, len(variances)) for part in each])

    def covariate_variance(self, beta: Floats) -> Floats:
        """Return the variance at the finest knots that the other slices' own errors bring."""
        own = beta[-self.weights.shape[1] :]
        amounts = own[1:] + (own[0] - own[1:].sum()) / max(len(own) - 1, 1)
        return sum(
            (a * a * v for a, v in zip(amounts, self.variances, strict=True)),
            np.zeros(self.basis.levels[-1].size),
        )


def _patterns_of(problem: Problem) -> Patterns:
    assert isinstance(problem.trend.design.learnt, Patterns)
    return problem.trend.design.learnt


def _correlation(summaries: Sequence[SliceSummary]) -> float:
    """Return that of the anomalies of consecutive slices, or zero if it is negative."""
    if len(summaries) < 2:
        return 0.0
    etas = np.array([summary.eta for summary in summaries], float)
    return max(float(np.vdot(etas[1:], etas[:-1]) / (np.vdot(etas, etas) + 1e-300)), 0.0)


def _evidence(parameters: CovarianceParameters, problem: Problem) -> tuple[Floats]:
    assert parameters.pattern_variances is not None
    solve = problem.condition(parameters.theta, parameters.fine)
    return (_patterns_of(problem).evidence(solve, parameters.pattern_variances),)


def _updated(parameters: CovarianceParameters, evidence: Floats) -> CovarianceParameters:
    """Return the parameters after one of MacKay's updates of the patterns' variances."""
    assert parameters.pattern_variances is not None
    energy, freedom = evidence
    variances = (energy + _SHRINKAGE * parameters.pattern_variances) / (
        np.maximum(freedom, 0) + _SHRINKAGE
    )
    return replace(parameters, pattern_variances=variances)


@dataclass(frozen=True, eq=False, kw_only=True)
class WithUncertainPatterns(Posterior):
    """A posterior whose patterns have a `covariate_variance`, given at the finest knots."""

    covariate_variance: Floats

    def as_linear(self, beta: Floats, eta: Floats) -> LinearFields:
        fields = super().as_linear(beta, eta)
        patterns = self.design.learnt
        return patterns.absorbed(fields) if isinstance(patterns, Patterns) else fields

    def unreached(self, places: Places, lost: Floats) -> Floats:
        level = self.basis.levels[-1]

        def interpolation() -> sparse.csr_array:
            basis_rows = level.rows(level.place(places.xy)).to_csr(level.size)
            return sparse.csr_array(basis_rows / np.maximum(basis_rows.sum(axis=1), 1)[:, None])

        added = places.shared(level, interpolation) @ self.covariate_variance
        return np.vstack([super().unreached(places, lost), added])

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        # The solve knew nothing of that variance, so it is no part of a row's leverage.
        return Posterior.left_out(
            replace(self, covariate_variance=0 * self.covariate_variance), observations
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Patterned(FieldAnomalies):
    """`residual` is the covariance of what patterns leave, and has their own variances.

    Any normals rest on so many `slices`. The anomalies have a `correlation` a step apart.
    """

    residual: CovarianceParameters
    slices: int = 1
    correlation: float = 0.0

    name = "patterns"

    @classmethod
    def learn(
        cls,
        spec: Specification,
        plain: FieldAnomalies,
        lasting: LastingField | None,
        stretch: Stretch,
    ) -> Self:
        """Estimate on a few slices, given the model of their anomalies without patterns."""
        start = replace(plain.covariance, pattern_variances=_FIRST_VARIANCES)
        size = independent_window(spec.prior.basis.size)._replace(past=_LIBRARY)
        model = cls(
            plain.unaided,
            plain.covariance,
            size,
            plain.usual_trend,
            plain.freedom_factor,
            residual=start,
            correlation=_correlation(stretch.summaries),
        )
        problems = [
            model.with_patterns(spec, lasting, time_slice, stretch.summaries, start)
            for time_slice in stretch.slices
        ]
        residual = shared_covariance(spec, problems, plain.covariance)
        residual = replace(residual, pattern_variances=_FIRST_VARIANCES)
        (evidence,) = Together(problems).total(partial(_evidence, residual))
        return replace(model, residual=_updated(residual, evidence))

    @property
    def library(self) -> int:
        return self.size.past

    def described(self, lasting: LastingField | None) -> str:
        return "patterns from the other slices"

    def lasting_shares(self, lasting: LastingField) -> LastingShares:
        leverage = leverages(lasting, self.correlation)
        return LastingShares(leverage, 1 / self.slices, 0 * leverage)

    def patterns(
        self, spec: Specification, lasting: LastingField | None, others: Sequence[SliceSummary]
    ) -> Patterns:
        """Return the patterns of some other slices."""
        return Patterns.of(spec.prior.basis, others, lasting_column(lasting) if lasting else None)

    def with_patterns(
        self,
        spec: Specification,
        lasting: LastingField | None,
        time_slice: TimeSlice,
        summaries: Sequence[SliceSummary],
        parameters: CovarianceParameters,
    ) -> Problem:
        """Return a slice's problem with the patterns of the nearest others."""
        assert parameters.pattern_variances is not None
        step = time_slice.step
        others = [summary for summary in summaries if summary.step != step]
        others.sort(key=lambda summary: (abs(summary.step - step), summary.step))
        patterns = self.patterns(spec, lasting, others[: self.library])
        return patterns.given_to(self.problem(spec, None, time_slice), parameters.pattern_variances)

    def conclude(
        self,
        spec: Specification,
        lasting: LastingField | None,
        time_slice: TimeSlice,
        summaries: Sequence[SliceSummary],
    ) -> SliceFit:
        if not time_slice.fit.has_covariance:
            return time_slice.fit
        problem = self.with_patterns(spec, lasting, time_slice, summaries, self.residual)
        fit = time_slice.fit.with_rows(own_trend=np.array(OwnTrend.of(problem, self.residual)))
        parameters = localised(spec, problem, self.residual)
        parameters = _updated(parameters, *_evidence(parameters, problem))
        return replace(fit, covariance=self.with_freedom(spec, parameters))

    def with_uncertain_patterns(self, posterior: Posterior, patterns: Patterns) -> Posterior:
        """Add the errors of a posterior's patterns."""
        variance = patterns.covariate_variance(posterior.beta)
        return WithUncertainPatterns(**vars(posterior), covariate_variance=variance)

    def condition(self, spec: Specification, lasting: LastingField | None, stretch: Stretch) -> Run:
        def predictor(number: int) -> Predictor | None:
            time_slice = stretch.slices[number]
            fit = time_slice.fit
            if not fit.has_covariance:
                return time_slice.by_itself(spec)
            problem = self.with_patterns(
                spec, lasting, time_slice, stretch.summaries, fit.covariance
            )
            posterior = spec.engine.posterior(problem, fit.covariance, stretch.has_errors, fit.rows)
            return self.with_uncertain_patterns(posterior, _patterns_of(problem))

        return Run.of_fitted(stretch.slices, predictor)
