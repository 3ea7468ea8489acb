"""What the slices of a model share, and the steps by which each one is fitted.

An `Engine` knows only normal data, and a `Specification` hands it those. A family overrides these
steps to put pseudo-observations in their place, so it works around any engine.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from xfrk.core.arrays import Floats
from xfrk.core.covariance.prior import Prior
from xfrk.core.data.observations import Data
from xfrk.core.estimation.engine import Engine
from xfrk.core.estimation.guide import GuidedEngine
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Group, Problem
from xfrk.core.estimation.search import Terms, search
from xfrk.core.estimation.usual import Usual, UsualTrend
from xfrk.core.options import FitOptions
from xfrk.core.prediction.predictor import Predictor
from xfrk.core.trend.formula import Trend


@dataclass(frozen=True, eq=False)
class Specification:
    """An engine, for normal data. A family may draw slices towards a `typical` [θ, log σδ²]."""

    engine: Engine
    typical: Floats | None = None

    @property
    def prior(self) -> Prior:
        """The model for K on the basis."""
        return self.engine.prior

    @property
    def trend(self) -> Trend:
        """The trend, with what it learnt of the covariates."""
        return self.engine.trend

    @property
    def options(self) -> FitOptions:
        """The options of the fit."""
        return self.engine.options

    @property
    def usual(self) -> Usual:
        """What a slice takes if it says too little, or is new to the model."""
        return self.engine.usual

    def changed(self, **fields: Any) -> Self:
        """Return the specification with some of its engine's fields replaced."""
        return replace(self, engine=replace(self.engine, **fields))

    def problem(self, data: Data, noise: float | None = None) -> Problem:
        """Return a slice ready for estimation; `noise` is its σε² if that is already known."""
        return self.engine.problem(data, noise)

    def estimate(
        self,
        problem: Problem,
        warm: CovarianceParameters | None = None,
        tolerance_factor: float = 1,
    ) -> SliceFit:
        """Estimate one slice's parameters."""
        return self.engine.estimate(problem, warm, tolerance_factor)

    def estimate_pooled(
        self,
        group: Group,
        warm: CovarianceParameters | None,
        terms: Terms | None = None,
        tolerance_factor: float = 1,
    ) -> SliceFit:
        """Estimate the parameters that some slices share, by their method or by some `terms`."""
        if terms is None:
            return self.engine.estimate_group(group, warm, tolerance_factor)
        return search(group, terms, self.engine.held, warm, tolerance_factor)

    def guided_by(self, engine: GuidedEngine) -> Self:
        """Return the specification of a slice whose ranges are those of an engine."""
        return replace(self, engine=engine)

    @property
    def guiding_rounds(self) -> int:
        """How many times the ranges and the pilots' pseudo-observations are fitted in turn."""
        return 1

    def is_telling(self, data: Data) -> bool:
        """Say whether a slice can serve as a pilot."""
        return True

    def conclude(self, problem: Problem, estimate: SliceFit, own: bool = True) -> SliceFit:
        """Return a slice's final parameters, from its `own` estimate or a shared one."""
        return self.engine.conclude(problem, estimate, own)

    def solved(self, problem: Problem, fit: SliceFit) -> Problem:
        """Return the problem that a concluded slice's predictor solves."""
        return self.engine.mapped(problem, fit.covariance)

    def predictor(self, problem: Problem, fit: SliceFit) -> Predictor:
        """Return what predicts a slice that has been concluded."""
        return self.engine.predictor(self.solved(problem, fit), fit)

    def _borrowed(self, problem: Problem) -> tuple[Problem, SliceFit]:
        """Return the usual fit for a slice, with the problem that it leads to."""
        return problem, self.engine.borrowed(problem)

    @property
    def needs_pilots(self) -> bool:
        """Whether `informed` needs other slices than the richest in any case."""
        return False

    def with_usual(self, usual: Usual) -> Self:
        """Return the specification for slices that are new to a model."""
        return self.changed(usual=usual)

    def for_pooling(self, data: Data, earlier: SliceFit | None) -> Problem:
        """Return a slice's term of a pooled likelihood, given any `earlier` fit of it."""
        return self.problem(data)

    @property
    def pooling_rounds(self) -> int:
        """How many times at most the pooled parameters and the slices are fitted in turn."""
        return 1

    def borrowing(self, usual: Usual, data: Data) -> Self:
        """Return a tile's specification, given the overview's. Its richest slice is `data`."""
        return self.changed(usual=usual)

    def informed(self, richest: SliceFit, pilots: Sequence[Data], spreads: Floats) -> Self:
        """Return a cube's specification, given its richest slice's estimate and other slices.

        `spreads` are the standard deviations of the trend's terms over all the slices.
        """
        if not richest.has_covariance:
            return self
        trend = self.usual.trend
        if pilots and trend is None:
            problems = (self.problem(data, richest.covariance.noise) for data in pilots)
            trend = UsualTrend.of(
                [self.engine.described(one, richest).report for one in problems], spreads
            )
        return self.changed(usual=Usual(richest.for_other_data(), trend))

    def conditioned(self, data: Data, known: SliceFit | None) -> tuple[Problem, SliceFit]:
        """Condition on a slice with no search: under parameters `known` for it, or the usual."""
        learnt = known or self.usual.parameters
        problem = self.problem(data, None if learnt is None else learnt.covariance.noise)
        if known is not None and known.report.status == "borrowed" and not problem.is_scant:
            known = None
        if learnt is None or problem.trend.is_exact:
            return problem, self.conclude(problem, self.estimate(problem))
        if known is None:
            return problem, self._settled(*self._borrowed(problem))
        return problem, self._settled(problem, known.for_other_data())

    def _settled(self, problem: Problem, fit: SliceFit) -> SliceFit:
        """Describe a slice under parameters that are final."""
        if not problem.is_scant:
            fit = self.engine.with_gross_errors(problem, fit)
        return self.engine.described(problem, fit)
