"""What the models of anomalies on grids and other dense places share: each slice's own solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import UsualTrend, scaled_by
from xfrk.core.places import Places
from xfrk.core.series.anomalies.model import AnomalyModel, WindowSize
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.time_slice import SliceSummary, TimeSlice

# The prior precision of the lasting field's coefficient, which is one.
_CERTAIN = 1e6


class Columns(NamedTuple):
    """Further columns of a slice's X, and the prior means and precisions of their coefficients."""

    at: Callable[[Places], Floats]
    means: Floats
    precisions: Floats

    def given_to(self, problem: Problem) -> Problem:
        """Return a problem whose X ends with these columns."""
        design = problem.trend.design
        centre = np.append(design.centres[: design.of_trends], self.means)
        ridge = np.append(design.ridge[: design.of_trends], self.precisions)
        return problem.with_design(replace(design, ridge=ridge, centre=centre, learnt=self.at))


@dataclass(frozen=True)
class _LastingAt:
    """m as a column. Those of one field are equal, so their slices are mapped together."""

    lasting: LastingField

    def __call__(self, places: Places) -> Floats:
        return self.lasting.without_slopes(places)[:, None]


def lasting_column(lasting: LastingField) -> Columns:
    """Return m as a column, so that a further source sees it at its own scale."""
    return Columns(_LastingAt(lasting), np.ones(1), np.array([_CERTAIN]))


def leverages(lasting: LastingField, rho: float) -> Floats:
    """Return the error of each cell's normal, as a share of a slice's own variance.

    It is 1 / n for n sightings. Neighbours in time of correlation ρ share that error, and cancel
    all of it but about (1 - ρ) / (1 + ρ).
    """
    return (1 - rho) / (1 + rho) / lasting.locations.counts


@dataclass(frozen=True, eq=False)
class FieldAnomalies(AnomalyModel):
    """Anomalies that are fields on the basis, with one `covariance` and their own variance maps.

    `unaided` is the covariance of slices by themselves, under which each is first fitted. Each
    slice's coefficients are drawn towards the `usual_trend`. The normals took some degrees of
    freedom, so the anomalies' variance is `freedom_factor` times that of the residuals about them.
    """

    unaided: CovarianceParameters
    covariance: CovarianceParameters
    size: WindowSize
    usual_trend: UsualTrend | None = None
    freedom_factor: float = 1.0

    def window(self, knots: int) -> WindowSize:
        return self.size

    def has_drift(self, spec: Specification) -> bool:
        return True

    def shared(self, spec: Specification) -> CovarianceParameters | None:
        return None if spec.options.transform.family else self.unaided

    def problem(
        self, spec: Specification, lasting: LastingField | None, time_slice: TimeSlice
    ) -> Problem:
        """Return the problem of a slice, given the lasting field."""
        observations = time_slice.solved_rows(spec).observations
        problem = spec.engine.problem(Data.of(observations), time_slice.fit.covariance.noise)
        design = problem.trend.design
        if self.usual_trend:
            x = spec.trend.matrix(observations.covariates, len(observations))
            design = self.usual_trend.lend(design, x, to_all=True)
        problem = time_slice.leaning(replace(problem.with_design(design), is_fleeting=True))
        return lasting_column(lasting).given_to(problem) if lasting else problem

    def summary(
        self, spec: Specification, lasting: LastingField | None, time_slice: TimeSlice
    ) -> SliceSummary | None:
        if lasting is None:
            return super().summary(spec, lasting, time_slice)
        if time_slice.fit.is_empty:
            return None
        problem = self.problem(spec, lasting, time_slice)
        posterior = spec.engine.posterior(problem, replace(self.covariance, noise=problem.noise))
        return SliceSummary.of(time_slice.step, posterior)

    def with_freedom(
        self, spec: Specification, parameters: CovarianceParameters
    ) -> CovarianceParameters:
        """Return the parameters of anomalies, given those of their residuals about the normals."""
        scaled = scaled_by(spec.prior, parameters, self.freedom_factor)
        if parameters.pattern_variances is None:
            return scaled
        return replace(scaled, pattern_variances=self.freedom_factor * parameters.pattern_variances)


def localised(
    spec: Specification, problem: Problem, shared: CovarianceParameters
) -> CovarianceParameters:
    """Return shared parameters with a slice's own noise, and its variance maps if it needs any."""
    return spec.engine.localised(problem, SliceFit(replace(shared, noise=problem.noise))).covariance
